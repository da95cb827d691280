//! The backend on fjall, an LSM tree that does its own I/O.

mod create;
mod failure;
pub(crate) mod format;
mod marks;
mod mend;
mod options;
mod read;
mod read_only;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};
use std::time::Duration;
use std::{fmt, iter};

use fjall::{Database, Guard, PersistMode, Readable, Snapshot};
pub use options::FjallOptions;
pub(crate) use read::{FjallFiles, Purpose};

use super::tree::Named;
use super::{BatchOp, MAX_KEY_BYTES, Scan, StorageEngine, StorageError, WriteBatch, limits};
use crate::env::{FileSystem, RealFileSystem};

/// One of the isolated keyspaces of a [`FjallBackend`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Keyspace {
    /// Items. The backend itself reads and writes this one.
    Items,
    /// Users.
    Users,
    /// Creators.
    Creators,
}

/// In the order of [`Keyspace`].
const KEYSPACE_NAMES: [&str; 3] = ["items", "users", "creators"];

/// A backend for stores that hold more than fits in memory. As a [`StorageEngine`] it is the
/// [`Keyspace::Items`] keyspace. Dropping it flushes it.
pub struct FjallBackend {
    keyspaces: Vec<fjall::Keyspace>,
    /// Held across a commit, so that only one is under way.
    writer: Mutex<()>,
    /// While a commit is under way, the state before it. A flush that ends meanwhile raises fjall's
    /// visible sequence number past the batch, so a new snapshot could show half of it.
    before_commit: RwLock<Option<Snapshot>>,
    /// Whether that is set, for reads that take no lock.
    is_committing: AtomicBool,
    database: Database,
    options: FjallOptions,
    damage: Vec<String>,
    lost_writes: bool,
    /// Whether a call has said why the backend takes no more writes.
    has_failed: AtomicBool,
    /// The damaged table that a read met, which is slow to find.
    unreadable: OnceLock<String>,
    /// Last, so that it is dropped once fjall has closed.
    dir: Directory,
}

/// The locked directory, which is marked as closed when this is dropped.
struct Directory {
    path: PathBuf,
    /// The first keyspace's id, once the journal is synced for the last time.
    closing: Option<u64>,
    /// Keeps a second writer from mending the journal before fjall's own lock refuses it.
    _lock: Box<dyn Send + Sync>,
}

impl Drop for Directory {
    fn drop(&mut self) {
        if let Some(items_id) = self.closing {
            let _ = mend::after_closing(&self.path, items_id);
        }
    }
}

/// A directory that is locked and checked, and that fjall has not touched.
pub(crate) struct Locked {
    pub files: Arc<FjallFiles>,
    options: FjallOptions,
    lock: Box<dyn Send + Sync>,
}

impl Locked {
    pub fn new(dir: &Path, options: FjallOptions, purpose: Purpose) -> Result<Self, StorageError> {
        let lock = RealFileSystem.lock(dir).named("lock", dir)?;
        Ok(Self { files: Arc::new(FjallFiles::open(dir, options, purpose)?), options, lock })
    }

    /// Lets fjall open the directory, which changes it.
    pub fn open(self) -> Result<FjallBackend, StorageError> {
        let Self { files, options, lock } = self;
        mend::before_opening(&files)?;
        let path = files.dir.clone();
        drop(files);
        let failed = |error| failure::convert(&path, error);
        let database = options.open(&path).map_err(failed)?;
        let keyspaces =
            KEYSPACE_NAMES.iter().map(|name| database.keyspace(name, || options.keyspace()));
        Ok(FjallBackend {
            keyspaces: keyspaces.collect::<Result<_, _>>().map_err(failed)?,
            writer: Mutex::default(),
            before_commit: RwLock::default(),
            is_committing: AtomicBool::new(false),
            database,
            options,
            damage: marks::damage_on_record(&path)?,
            lost_writes: marks::has_lost_writes(&path),
            has_failed: AtomicBool::new(false),
            unreadable: OnceLock::new(),
            dir: Directory { path, closing: None, _lock: lock },
        })
    }
}

impl FjallBackend {
    /// Opens the backend in `dir`, and creates it there if that is missing or empty.
    ///
    /// # Errors
    ///
    /// [`StorageError::Damaged`] names a file that is missing or that fjall could not load, and
    /// [`StorageError::Backend`] one of a later format. The directory is then as it was.
    pub fn open(dir: &Path, options: FjallOptions) -> Result<Self, StorageError> {
        create::if_missing(dir, options)?;
        Locked::new(dir, options, Purpose::WriteAny)?.open()
    }

    /// One keyspace, as a storage engine.
    pub fn keyspace(&self, keyspace: Keyspace) -> FjallKeyspace<'_> {
        FjallKeyspace { backend: self, keyspace }
    }

    /// Applies batches to several keyspaces, all or none.
    ///
    /// # Errors
    ///
    /// As for [`StorageEngine::write_batch`].
    pub fn write_across(
        &self,
        batches: impl IntoIterator<Item = (Keyspace, WriteBatch)>,
    ) -> Result<(), StorageError> {
        let mut batches = batches.into_iter().peekable();
        let capacity = batches.peek().map_or(0, |(_, batch)| batch.len());
        let mut combined = fjall::OwnedWriteBatch::with_capacity(self.database.clone(), capacity)
            .durability(Some(PersistMode::Buffer));
        for (keyspace, batch) in batches {
            let keyspace = &self.keyspaces[keyspace as usize];
            for op in batch {
                limits::check(&op)?;
                match op {
                    BatchOp::Put { key, value } => combined.insert(keyspace, key, value),
                    BatchOp::Delete { key } => combined.remove(keyspace, key),
                }
            }
        }
        let _writer = self.writer.lock().map_err(|_| StorageError::Closed)?;
        self.set_before_commit(Some(self.database.snapshot()));
        let committed = combined.commit();
        self.set_before_commit(None);
        self.written(committed)
    }

    fn set_before_commit(&self, snapshot: Option<Snapshot>) {
        let mut before = self.before_commit.write().unwrap_or_else(PoisonError::into_inner);
        self.is_committing.store(snapshot.is_some(), Ordering::SeqCst);
        *before = snapshot;
    }

    /// A snapshot of whole batches. It does not wait for a commit, and no commit starts under it.
    fn snapshot(&self) -> Snapshot {
        let before = self.before_commit.read().unwrap_or_else(PoisonError::into_inner);
        before.clone().unwrap_or_else(|| self.database.snapshot())
    }

    /// fjall takes no write after one has failed. The first call to meet that gives the cause.
    fn written(&self, result: fjall::Result<()>) -> Result<(), StorageError> {
        result.map_err(|error| match (error, self.has_failed.swap(true, Ordering::SeqCst)) {
            (fjall::Error::Poisoned, false) => failure::background_cause(&self.dir.path),
            (error, _) => failure::convert(&self.dir.path, error),
        })
    }

    fn read<T>(&self, result: fjall::Result<T>) -> Result<T, StorageError> {
        result.map_err(|error| match (self.unreadable.get(), error) {
            (Some(known), fjall::Error::Storage(fjall::LsmError::ChecksumMismatch { .. })) => {
                StorageError::Damaged(known.clone())
            }
            (_, error) => match failure::convert(&self.dir.path, error) {
                StorageError::Damaged(found) => {
                    StorageError::Damaged(self.unreadable.get_or_init(|| found).clone())
                }
                other => other,
            },
        })
    }

    fn get_in(&self, keyspace: Keyspace, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        if key.is_empty() || key.len() > MAX_KEY_BYTES {
            return Ok(None);
        }
        let keyspace = &self.keyspaces[keyspace as usize];
        let mut value = keyspace.get(key);
        // A plain read can see half a batch. A snapshot cannot, but is slower.
        if self.is_committing.load(Ordering::SeqCst) {
            value = self.snapshot().get(keyspace, key);
        }
        Ok(self.read(value)?.map(|value| value.to_vec()))
    }

    fn scan_in<T: 'static>(
        &self,
        keyspace: Keyspace,
        prefix: &[u8],
        load: fn(Guard) -> fjall::Result<T>,
    ) -> Scan<'_, T> {
        if prefix.len() > MAX_KEY_BYTES {
            return Box::new(iter::empty());
        }
        let entries = self.snapshot().prefix(&self.keyspaces[keyspace as usize], prefix);
        Box::new(entries.map(move |entry| self.read(load(entry))))
    }

    /// Waits until the memtable is in tables. fjall's own wait never ends once a worker has failed.
    #[allow(clippy::disallowed_methods)]
    fn drain_memtable(&self, keyspace: &fjall::Keyspace) -> fjall::Result<()> {
        keyspace.rotate_memtable()?;
        while keyspace.sealed_memtable_count() > 0 {
            self.database.persist(PersistMode::Buffer)?;
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }
}

fn pair(entry: Guard) -> fjall::Result<(Vec<u8>, Vec<u8>)> {
    entry.into_inner().map(|(key, value)| (key.to_vec(), value.to_vec()))
}

fn key(entry: Guard) -> fjall::Result<Vec<u8>> {
    entry.key().map(|key| key.to_vec())
}

impl StorageEngine for FjallBackend {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        self.get_in(Keyspace::Items, key)
    }

    fn scan_prefix(&self, prefix: &[u8]) -> Scan<'_> {
        self.scan_in(Keyspace::Items, prefix, pair)
    }

    fn scan_keys(&self, prefix: &[u8]) -> Scan<'_, Vec<u8>> {
        self.scan_in(Keyspace::Items, prefix, key)
    }

    fn write_batch(&self, batch: WriteBatch) -> Result<(), StorageError> {
        self.write_across([(Keyspace::Items, batch)])
    }

    fn flush(&self) -> Result<(), StorageError> {
        self.written(self.database.persist(PersistMode::SyncData))
    }

    fn compact(&self) -> Result<(), StorageError> {
        self.written(self.keyspaces.iter().try_for_each(|keyspace| {
            self.drain_memtable(keyspace)?;
            if keyspace.table_count() == 0 { Ok(()) } else { keyspace.major_compact() }
        }))?;
        if marks::has_lost_writes(&self.dir.path) {
            marks::remove(&self.dir.path, marks::LOST_WRITES)?;
        }
        Ok(())
    }

    fn copy_to(&self, dir: &Path) -> Result<(), StorageError> {
        // fjall's workers replace files at any time, so the copy is made from a snapshot's pairs.
        let snapshot = self.snapshot();
        create::copy(dir, self.options, |position| {
            Box::new(snapshot.iter(&self.keyspaces[position]).map(|entry| self.read(pair(entry))))
        })
    }

    fn damage(&self) -> Vec<String> {
        self.damage.clone()
    }

    fn lost_writes(&self) -> bool {
        self.lost_writes
    }
}

impl Drop for FjallBackend {
    fn drop(&mut self) {
        if self.database.persist(PersistMode::SyncData).is_err() {
            return;
        }
        self.dir.closing = Some(self.keyspaces[0].id());
        if self.database.write_buffer_size() > self.options.unflushed_at_close {
            // The journal holds it all, so a failure here loses nothing.
            let _ = self.keyspaces.iter().try_for_each(|keyspace| self.drain_memtable(keyspace));
        }
    }
}

impl fmt::Debug for FjallBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FjallBackend").field("dir", &self.dir.path).finish_non_exhaustive()
    }
}

/// One keyspace of a [`FjallBackend`]. Flushing and compacting it, and its damage, are the backend's.
#[derive(Clone, Copy, Debug)]
pub struct FjallKeyspace<'a> {
    backend: &'a FjallBackend,
    keyspace: Keyspace,
}

impl StorageEngine for FjallKeyspace<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        self.backend.get_in(self.keyspace, key)
    }

    fn scan_prefix(&self, prefix: &[u8]) -> Scan<'_> {
        self.backend.scan_in(self.keyspace, prefix, pair)
    }

    fn write_batch(&self, batch: WriteBatch) -> Result<(), StorageError> {
        self.backend.write_across([(self.keyspace, batch)])
    }

    fn flush(&self) -> Result<(), StorageError> {
        self.backend.flush()
    }

    fn compact(&self) -> Result<(), StorageError> {
        self.backend.compact()
    }

    fn damage(&self) -> Vec<String> {
        self.backend.damage()
    }

    fn lost_writes(&self) -> bool {
        self.backend.lost_writes()
    }
}
