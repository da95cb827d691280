//! The file system, as far as the engine uses one.

use std::ffi::OsString;
use std::io;
use std::path::Path;

use super::{CrashPoint, RarePath, Sometimes};

/// How [`FileSystem::open`] treats the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// An existing file, for reading. It can still be synced.
    Read,
    /// An existing file, for reading and writing.
    Write,
    /// An empty file, for reading and writing: created, or else truncated.
    Create,
}

/// What a path names. Symbolic links are not followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link, a device, a pipe or a socket.
    Other,
}

/// An open file with positional I/O. A write is volatile until [`File::sync`] returns.
pub trait File: Send + Sync {
    /// Reads up to `buf.len()` bytes. Zero means the end of the file.
    ///
    /// # Errors
    /// If the bytes at `offset` cannot be read. A short count is no error.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Writes a prefix of `buf`, and returns its length.
    ///
    /// # Errors
    /// If nothing can be written, as on a full disk. A short count is no error.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize>;

    /// The file's length in bytes.
    ///
    /// # Errors
    /// If the file system cannot tell it.
    fn size(&self) -> io::Result<u64>;

    /// Truncates the file, or extends it with zeros.
    ///
    /// # Errors
    /// If the file is not open for writing, or cannot have that length.
    fn set_len(&self, len: u64) -> io::Result<()>;

    /// Makes the file's content and length durable, but not its name.
    ///
    /// # Errors
    /// If the disk fails. The unsynced writes may then stay readable and yet never reach the disk,
    /// even if a later sync succeeds.
    fn sync(&self) -> io::Result<()>;

    /// Fills `buf`.
    ///
    /// # Errors
    /// As for [`read_at`](Self::read_at), and [`io::ErrorKind::UnexpectedEof`] if the file ends
    /// first.
    fn read_exact_at(&self, mut buf: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buf.is_empty() {
            match self.read_at(buf, offset) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(n) => (buf, offset) = (&mut buf[n..], offset + n as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Writes all of `buf`.
    ///
    /// # Errors
    /// As for [`write_at`](Self::write_at). A part of `buf` may have been written.
    fn write_all_at(&self, mut buf: &[u8], mut offset: u64) -> io::Result<()> {
        while !buf.is_empty() {
            match self.write_at(buf, offset) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(n) => (buf, offset) = (&buf[n..], offset + n as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// Files and directories. A create, link, rename or removal is volatile until
/// [`FileSystem::sync_dir`] returns for the directory that holds the name.
///
/// Any call may fail with an error of the system's. Where a method names an error's kind, the engine
/// may act on it, so an implementation must give that kind.
pub trait FileSystem: Send + Sync {
    /// Opens a file.
    ///
    /// # Errors
    /// [`io::ErrorKind::NotFound`] if its directory is missing, or if the file is and `mode` does
    /// not create it.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>>;

    /// What is at `path`, or `None` if nothing is.
    ///
    /// # Errors
    /// If the path cannot be examined. A missing one is no error.
    fn kind(&self, path: &Path) -> io::Result<Option<FileKind>>;

    /// The names in a directory, sorted.
    ///
    /// # Errors
    /// [`io::ErrorKind::NotFound`] if the directory is missing.
    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>>;

    /// Creates one directory.
    ///
    /// # Errors
    /// [`io::ErrorKind::AlreadyExists`] if the name is taken.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes an empty directory.
    ///
    /// # Errors
    /// If it is missing or not empty.
    fn remove_dir(&self, path: &Path) -> io::Result<()>;

    /// Removes a file's name.
    ///
    /// # Errors
    /// [`io::ErrorKind::NotFound`] if it is missing.
    fn remove_file(&self, path: &Path) -> io::Result<()>;

    /// Renames atomically. It replaces a file, or an empty directory, at `to`.
    ///
    /// # Errors
    /// If `from` is missing, or `to` cannot be replaced.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Gives the file at `from` the second name `to`.
    ///
    /// # Errors
    /// If `to` is taken, or the file system cannot link the two.
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Makes a directory's names durable.
    ///
    /// # Errors
    /// If the disk fails. The names may then be durable or not.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;

    /// Takes a directory's exclusive lock until the guard is dropped or the process ends.
    ///
    /// # Errors
    /// [`io::ErrorKind::WouldBlock`] if the lock is held, and [`io::ErrorKind::NotFound`] if the
    /// directory is removed or replaced during the call.
    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>>;

    /// Gives the directory `to` the permissions of the directory `from`, and its owner and group as
    /// far as the process may. A file system that has no permissions does nothing.
    ///
    /// # Errors
    /// If the permissions cannot be read or set.
    fn copy_permissions(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        Ok(())
    }

    /// Announces a crash point. A simulator may crash here, after which every call fails.
    fn crash_point(&self, _point: CrashPoint) {}

    /// Announces a rare branch. Not a stable interface.
    #[doc(hidden)]
    fn sometimes(&self, _what: Sometimes) {}

    /// Whether the engine is to take a path that it seldom takes by itself. Not a stable interface.
    #[doc(hidden)]
    fn buggify(&self, _path: RarePath) -> bool {
        false
    }

    /// Reads a whole file.
    ///
    /// # Errors
    /// As for [`open`](Self::open) and [`File::read_exact_at`], or if the file does not fit in
    /// memory.
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let file = self.open(path, OpenMode::Read)?;
        let len = usize::try_from(file.size()?).map_err(|_| io::ErrorKind::FileTooLarge)?;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(len)?;
        bytes.resize(len, 0);
        file.read_exact_at(&mut bytes, 0)?;
        Ok(bytes)
    }
}
