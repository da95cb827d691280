//! The log-structured backend.
//!
//! The log is one address space, cut into segment files. A batch is appended as a frame, and an
//! index in memory says where each key's value is. A flush syncs the frames, and then commits their
//! range to the file `head`. Opening ignores whatever lies past the commit, so it never has to tell
//! a torn write from damage.

pub(crate) mod commit;
mod compaction;
pub(crate) mod frame;
mod head;
mod index;
mod open;
mod replay;
mod salvage;
mod segment;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fmt, iter};

use self::frame::{SECTOR, Value};
use self::index::Index;
use self::open::Leftovers;
use self::replay::Findings;
use self::writer::Writer;
use super::memory::with_prefix;
use super::{BatchOp, Scan, StorageEngine, StorageError, WriteBatch, limits};
use crate::env::Env;
use crate::sync::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard, held};

/// Settings of a [`LogBackend`]. They may differ from one open to the next.
#[derive(Clone, Copy, Debug)]
pub struct LogOptions {
    file_bytes: u64,
    read_only: bool,
}

impl Default for LogOptions {
    fn default() -> Self {
        Self { file_bytes: 64 << 20, read_only: false }
    }
}

impl LogOptions {
    /// The size at which a new segment file is begun: 64 MiB by default, and at least 512 bytes.
    #[must_use]
    pub fn file_bytes(self, bytes: u64) -> Self {
        Self { file_bytes: bytes.max(SECTOR), ..self }
    }

    /// Opens an existing backend without writing anything, and refuses writes. It also opens
    /// past batches that cannot be read, and lists them as damage.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }
}

/// A backend written on [`FileSystem`](crate::FileSystem), so that it runs under simulation. It keeps
/// its keys in memory and its values on disk. Dropping it flushes it.
pub struct LogBackend {
    env: Env,
    dir: PathBuf,
    options: LogOptions,
    /// Taken before `index`, which is never held for writing during I/O.
    writer: Mutex<Writer>,
    index: RwLock<Index>,
    closed: AtomicBool,
    findings: Findings,
    leftovers: Leftovers,
}

impl LogBackend {
    fn index(&self) -> RwLockReadGuard<'_, Index> {
        held(self.index.read())
    }

    fn index_mut(&self) -> RwLockWriteGuard<'_, Index> {
        held(self.index.write())
    }

    fn check_open(&self) -> Result<(), StorageError> {
        if self.closed.load(Ordering::Relaxed) { Err(StorageError::Closed) } else { Ok(()) }
    }

    fn check_writable(&self) -> Result<(), StorageError> {
        if self.options.read_only {
            return Err(StorageError::Backend(format!("{} is open read-only", self.dir.display())));
        }
        Ok(())
    }

    fn writer(&self) -> Result<MutexGuard<'_, Writer>, StorageError> {
        let writer = self.writer.lock().map_err(|_| StorageError::Closed)?;
        self.check_open().map(|()| writer)
    }
}

impl StorageEngine for LogBackend {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        self.check_open()?;
        let index = self.index();
        let Some(&location) = index.keys.get(key) else { return Ok(None) };
        let segment = index.segment(location);
        drop(index);
        segment.read(key, location).map(Some)
    }

    fn scan_prefix(&self, prefix: &[u8]) -> Scan<'_> {
        if let Err(error) = self.check_open() {
            return Box::new(iter::once(Err(error)));
        }
        let index = self.index();
        // An open segment stays readable after compaction has removed its name.
        let records: Vec<_> = with_prefix(&index.keys, prefix)
            .into_iter()
            .map(|(key, location)| (key, location, index.segment(location)))
            .collect();
        Box::new(records.into_iter().map(|(key, location, segment)| {
            segment.read(&key, location).map(|value| (key.to_vec(), value))
        }))
    }

    fn scan_keys(&self, prefix: &[u8]) -> Scan<'_, Vec<u8>> {
        if let Err(error) = self.check_open() {
            return Box::new(iter::once(Err(error)));
        }
        let records = with_prefix(&self.index().keys, prefix);
        Box::new(records.into_iter().map(|(key, _)| Ok(key.to_vec())))
    }

    fn write_batch(&self, batch: WriteBatch) -> Result<(), StorageError> {
        self.check_writable()?;
        batch.ops().iter().try_for_each(limits::check)?;
        let changes = batch.ops().iter().map(BatchOp::parts);
        let changes: Vec<_> = changes.map(|(key, value)| (key, value.map(Value::new))).collect();
        let mut writer = self.writer()?;
        if changes.is_empty() { Ok(()) } else { self.append(&mut writer, &changes) }
    }

    fn flush(&self) -> Result<(), StorageError> {
        self.commit(&mut *self.writer()?)
    }

    fn maintain(&self) -> Result<bool, StorageError> {
        Ok(!self.options.read_only && self.compaction_step(&mut *self.writer()?)?)
    }

    fn compact(&self) -> Result<(), StorageError> {
        self.check_writable()?;
        self.writer()?.compaction.requested = true;
        while self.maintain()? {}
        Ok(())
    }

    fn copy_to(&self, dir: &Path) -> Result<(), StorageError> {
        let mut writer = self.writer()?;
        self.commit(&mut writer)?;
        self.copy_committed(&writer, dir)
    }

    fn damage(&self) -> Vec<String> {
        self.findings.damage.clone()
    }

    fn lost_writes(&self) -> bool {
        !self.findings.losses.is_empty()
    }
}

impl Drop for LogBackend {
    fn drop(&mut self) {
        // A caller that needs to know whether this works calls `flush` first.
        let _ = self.flush();
    }
}

impl fmt::Debug for LogBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LogBackend").field("dir", &self.dir).finish_non_exhaustive()
    }
}
