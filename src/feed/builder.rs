//! Opening a feed store.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::layout::{STATE_KEY, State};
use super::{SnapshotReader, SnapshotStore};
use crate::bytes::DecodeError;
use crate::directory::{Access, BackendOptions, Stage, StoreDir};
use crate::env::Sometimes;
use crate::storage::{InMemoryBackend, LogOptions, StorageError};
use crate::{Backend, Env, Result, StorageEngine, StoreKind};

/// The settings with which a [`SnapshotStore`] is opened.
///
/// ```
/// use brownout::Backend;
/// use brownout::feed::{SnapshotStore, Update};
///
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("settings.db");
/// let mut store = SnapshotStore::builder().backend(Backend::Log).sync(false).open(&path)?;
/// store.apply([Update::put("colour", "green", 1)], 1)?;
/// store.flush()?;
/// drop(store);
/// assert_eq!(SnapshotStore::builder().read_only(true).open(&path)?.cursor(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct SnapshotStoreBuilder {
    pub(super) env: Env,
    backend: Option<Backend>,
    pub(super) options: BackendOptions,
    sync: bool,
    create: bool,
    read_only: bool,
}

impl SnapshotStore {
    /// The default settings: real files, a sync for each batch, and creation where there is no store.
    pub fn builder() -> SnapshotStoreBuilder {
        SnapshotStoreBuilder {
            env: Env::real(),
            backend: None,
            options: BackendOptions::default(),
            sync: true,
            create: true,
            read_only: false,
        }
    }

    /// Opens the store at `path` with the default settings.
    ///
    /// # Errors
    ///
    /// Those of [`SnapshotStoreBuilder::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder().open(path)
    }

    /// An empty store that keeps nothing on disk.
    pub fn in_memory() -> Self {
        Self::builder().assemble(Arc::new(InMemoryBackend::new()), None, State::default())
    }
}

impl SnapshotStoreBuilder {
    /// The clock and the file system.
    pub fn env(self, env: Env) -> Self {
        Self { env, ..self }
    }

    /// The backend of a new store, which an existing one must match. By default an existing store
    /// keeps its own, and a new one takes fjall where that can run.
    pub fn backend(self, backend: Backend) -> Self {
        Self { backend: Some(backend), ..self }
    }

    /// The settings of the log backend, if that is the one in use.
    pub fn log_options(mut self, options: LogOptions) -> Self {
        self.options.log = options;
        self
    }

    /// The settings of the fjall backend, if that is the one in use. The default is
    /// [`FjallOptions::for_feed`](crate::storage::FjallOptions::for_feed).
    #[cfg(feature = "fjall")]
    pub fn fjall_options(mut self, options: crate::storage::FjallOptions) -> Self {
        self.options.fjall = Some(options);
        self
    }

    /// Whether each batch is durable when `apply` returns. Without that a crash may move the cursor
    /// back, together with the data.
    pub fn sync(self, sync: bool) -> Self {
        Self { sync, ..self }
    }

    /// Whether a missing or empty directory becomes a new store.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Refuses writes, and never creates a store. That changes no file and takes no lock, so it works
    /// on a read-only disk and beside a writer. The store shows every batch that was durable before it
    /// was opened, and does not follow later ones.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Opens the store in a directory. A writer locks it until the store and its readers are dropped.
    ///
    /// # Errors
    ///
    /// [`NotAStore`](crate::Error::NotAStore) if the directory holds something else, or nothing
    /// where no store may be created. [`Locked`](crate::Error::Locked) if another writer has it.
    /// [`NewerFormat`](crate::Error::NewerFormat) if a later release wrote it.
    /// [`Io`](crate::Error::Io), [`Storage`](crate::Error::Storage) or
    /// [`Damaged`](crate::Error::Damaged) if its files cannot be used.
    pub fn open(self, path: impl AsRef<Path>) -> Result<SnapshotStore> {
        let access = Access::new(self.read_only, self.create);
        let mut dir =
            StoreDir::open(&self.env, path.as_ref(), StoreKind::Feed, self.backend, access)?;
        let is_wiped = dir.stage() == Stage::Whole && dir.lacks_data()?;
        let backend = dir.inspect_backend(self.options, false)?;
        let found = read_state(&*backend.storage, &dir.path().display(), is_wiped)?;
        let storage = backend.take_over()?;
        let state = self.record(&*storage, found)?;
        if !self.read_only {
            dir.finish()?;
        }
        Ok(self.assemble(storage, Some(dir), state))
    }

    /// Opens the store in a backend of the caller's, which must hold nothing else.
    ///
    /// # Errors
    ///
    /// [`NewerFormat`](crate::Error::NewerFormat) if a later release wrote it, and
    /// [`Storage`](crate::Error::Storage) if the backend fails.
    pub fn open_on(self, storage: Arc<dyn StorageEngine>) -> Result<SnapshotStore> {
        let state = self.record(&*storage, read_state(&*storage, &"the feed store", false)?)?;
        Ok(self.assemble(storage, None, state))
    }

    /// Makes a newly found loss durable, as compaction will erase the backend's evidence.
    fn record(&self, storage: &dyn StorageEngine, found: Found) -> Result<State> {
        if found.is_new_loss && !self.read_only {
            self.env.sometimes(Sometimes::FeedRecordsLoss, true);
            storage.put(STATE_KEY, &found.state.encode())?;
            storage.flush()?;
        }
        Ok(found.state)
    }

    fn assemble(
        self,
        storage: Arc<dyn StorageEngine>,
        dir: Option<StoreDir>,
        state: State,
    ) -> SnapshotStore {
        let reader = SnapshotReader::new(self.env, storage, dir, state);
        SnapshotStore::new(reader, self.sync, self.read_only)
    }
}

struct Found {
    state: State,
    is_new_loss: bool,
}

fn read_state(
    storage: &dyn StorageEngine,
    name: &dyn fmt::Display,
    is_wiped: bool,
) -> Result<Found> {
    Ok(match stored_state(storage, name)? {
        Some(state) if !storage.lost_writes() && !is_wiped => Found { state, is_new_loss: false },
        doubtful => {
            tracing::warn!(store = %name, "writes were lost to damage, so the store must resynchronise");
            let state = State { lost_writes: true, cursor: 0, ..doubtful.unwrap_or_default() };
            Found { state, is_new_loss: true }
        }
    })
}

/// `None` if it is damaged.
pub(super) fn stored_state(
    storage: &dyn StorageEngine,
    name: &dyn fmt::Display,
) -> Result<Option<State>> {
    match storage.get(STATE_KEY) {
        Ok(Some(bytes)) => match State::decode(&bytes) {
            Err(error @ DecodeError::Newer(_)) => Err(error.of(name)),
            decoded => Ok(decoded.ok()),
        },
        Ok(None) => Ok(Some(State::default())),
        Err(StorageError::Damaged(_)) => Ok(None),
        Err(error) => Err(error.into()),
    }
}
