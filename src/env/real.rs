//! The operating system's clock, files and threads.

#![allow(clippy::disallowed_methods)]

use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};
use std::{fs, io, thread};

#[cfg(not(unix))]
use super::not_unix::{self as os, FileExt};
#[cfg(unix)]
use super::unix::{self as os, FileExt};
use super::{Clock, File, FileKind, FileSystem, OpenMode, Timestamp};

/// The system's wall clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let since_epoch = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Timestamp::from_nanos(u64::try_from(since_epoch.as_nanos()).unwrap_or(u64::MAX))
    }
}

/// The operating system's file system. It needs Unix, and elsewhere refuses to open a store.
#[derive(Clone, Copy, Debug, Default)]
pub struct RealFileSystem;

struct RealFile(fs::File);

impl File for RealFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.0.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.0.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

struct DirectoryLock(fs::File);

impl DirectoryLock {
    /// Locks `handle`, which was opened from `dir`.
    fn take(handle: fs::File, dir: &Path) -> io::Result<Self> {
        handle.try_lock()?;
        let lock = Self(handle);
        // The last holder may have removed the directory since it was opened. A lock on that one would
        // not keep out whoever makes and locks the next.
        if !os::is_same_file(&lock.0.metadata()?, &fs::metadata(dir)?) {
            return Err(io::Error::new(io::ErrorKind::NotFound, "it has just been replaced"));
        }
        Ok(lock)
    }
}

impl Drop for DirectoryLock {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the descriptor.
        let _ = self.0.unlock();
    }
}

impl FileSystem for RealFileSystem {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let create = mode == OpenMode::Create;
        let file = fs::OpenOptions::new()
            .read(true)
            .write(mode != OpenMode::Read)
            .create(create)
            .truncate(create)
            .open(path)?;
        Ok(Box::new(RealFile(file)))
    }

    fn kind(&self, path: &Path) -> io::Result<Option<FileKind>> {
        match fs::symlink_metadata(path) {
            Ok(meta) if meta.is_file() => Ok(Some(FileKind::File)),
            Ok(meta) if meta.is_dir() => Ok(Some(FileKind::Directory)),
            Ok(_) => Ok(Some(FileKind::Other)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        let names = fs::read_dir(dir)?.map(|entry| Ok(entry?.file_name()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        os::open_dir(dir)?.sync_all()
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        // Locking the directory itself leaves no file behind, and works on a read-only disk.
        Ok(Box::new(DirectoryLock::take(os::open_dir(dir)?, dir)?))
    }

    fn copy_permissions(&self, from: &Path, to: &Path) -> io::Result<()> {
        os::copy_permissions(from, to)
    }
}

/// The absolute path with no link or `..`, as far as it exists.
pub(super) fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let mut resolved = PathBuf::new();
    for part in absolute.components() {
        match part {
            Component::ParentDir => drop(resolved.pop()),
            _ => resolved.push(part),
        }
        resolved = resolved.canonicalize().unwrap_or(resolved);
    }
    resolved
}

pub(super) fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

pub(super) fn map_on_threads<T: Sync, U: Send>(
    threads: usize,
    items: &[T],
    f: impl Fn(&T) -> U + Sync,
) -> Vec<U> {
    let map = |part: &[T]| part.iter().map(&f).collect::<Vec<U>>();
    let mut parts = items.chunks(items.len().div_ceil(threads));
    let own = parts.next().unwrap_or_default();
    thread::scope(|scope| {
        let spawn = |part| (part, thread::Builder::new().spawn_scoped(scope, move || map(part)));
        let others: Vec<_> = parts.map(spawn).collect();
        let mut results = map(own);
        for (part, worker) in others {
            results.extend(match worker {
                Ok(worker) => {
                    worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                }
                Err(_) => map(part),
            });
        }
        results
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_that_was_removed_after_it_was_opened_is_not_locked() {
        let parent = tempfile::tempdir().unwrap();
        let dir = parent.path().join("lock");
        fs::create_dir(&dir).unwrap();
        let [removed, replaced] = [(); 2].map(|()| fs::File::open(&dir).unwrap());
        let take = |handle| DirectoryLock::take(handle, &dir).map(drop).map_err(|it| it.kind());
        fs::remove_dir(&dir).unwrap();
        assert_eq!(take(removed), Err(io::ErrorKind::NotFound));
        fs::create_dir(&dir).unwrap();
        assert_eq!(take(replaced), Err(io::ErrorKind::NotFound));
        assert_eq!(take(fs::File::open(&dir).unwrap()), Ok(()));
    }
}
