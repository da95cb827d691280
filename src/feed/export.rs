//! Exporting a feed store.

use std::path::Path;

use super::{SnapshotReader, SnapshotStore, Summary};
use crate::directory::DATA;
use crate::export::{self, Stamp};
use crate::storage::{BulkWriter, LogBackend, LogOptions};
use crate::{Backend, Env, Identity, Result, StorageEngine, StoreKind};

impl From<Summary> for Stamp {
    fn from(Summary { cursor, digest, .. }: Summary) -> Self {
        Self { cursor, digest }
    }
}

/// What the feed store in `dir` holds.
pub(crate) fn stamp(env: &Env, dir: &Path) -> Result<Stamp> {
    Ok(SnapshotStore::builder().env(env.clone()).read_only(true).open(dir)?.summary()?.into())
}

impl SnapshotReader {
    /// Makes `dest`, which must be missing or empty, an export. Batches wait while the data is copied,
    /// and reads go on. A store on a backend of the caller's is exported on the log backend.
    /// [`import`](crate::transfer::import) makes a store of it again, and has an example.
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](crate::Error::InvalidInput) if `dest` is not empty, or is inside the store.
    /// [`Locked`](crate::Error::Locked) if another export or import is making `dest`.
    /// [`Io`](crate::Error::Io) if it cannot be written, and the errors of [`get`](Self::get).
    pub fn export(&self, dest: impl AsRef<Path>) -> Result<Stamp> {
        let (shared, kind) = (&*self.0, StoreKind::Feed);
        let custom = self.backend() == Backend::Custom;
        let backend = if custom { Backend::Log } else { self.backend() };
        if let Some(dir) = &shared.dir {
            shared.env.check_outside(dest.as_ref(), dir.path())?;
        }
        export::write(
            &shared.env,
            dest.as_ref(),
            kind,
            backend,
            |env, dir, _| stamp(env, dir),
            |dir| {
                Identity { kind, backend }.stage(&shared.env, dir)?;
                let state = shared.state();
                let (cursor, entries) = (state.cursor, shared.scan(b"")?);
                if custom {
                    copy_pairs(&shared.env, &*shared.storage, &dir.join(DATA))?;
                } else {
                    shared.storage.copy_to(&dir.join(DATA))?;
                }
                drop(state);
                Ok(entries.summarise(cursor)?.into())
            },
        )
    }
}

fn copy_pairs(env: &Env, storage: &dyn StorageEngine, dir: &Path) -> Result<()> {
    let copy = LogBackend::open(env.clone(), dir, LogOptions::default())?;
    let mut bulk = BulkWriter::new(env, &copy);
    for pair in storage.scan_prefix(b"") {
        let (key, value) = pair?;
        bulk.put(key, value)?;
    }
    Ok(bulk.finish()?)
}
