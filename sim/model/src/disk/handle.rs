//! The disk as a store sees it: calls by path.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::file::Access;
use super::{File, Machine};
use crate::image::{Ino, Node, SyncKind};
use crate::profile::{Platform, Profile, SectorSize};
use crate::text::shown_from_root;
use crate::trace::{Call, CallKind};

/// 2026-01-01T00:00:00Z.
const FIRST_NANOS: u64 = 1_767_225_600_000_000_000;

/// A simulated disk and clock. Clones are handles to the same one.
///
/// Most methods have the names of `std::fs`. Relative paths start at the root, which always exists. Symbolic
/// links are stored and never followed.
///
/// A test can crash it by hand. This one shows why a file is synced before it is renamed:
///
/// ```
/// # use brownout_model::{disk::Disk, profile::Profile};
/// let disk = Disk::new(Profile::Posix, 0);
/// disk.write("config.tmp", "new")?;
/// disk.rename("config.tmp", "config")?;
/// disk.sync_dir("/")?;
///
/// disk.crash_losing_all();
/// assert_eq!(disk.read("config")?, b"");
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// Any I/O call, here or on a [`File`], fails while the disk is halted, and when an injected fault
/// hits it: with ENOSPC for a full disk, and otherwise with EIO. A call by path also fails with
/// `NotFound` or `NotADirectory` if the directory that holds the name is not there.
#[derive(Clone, Debug)]
pub struct Disk(pub(super) Arc<DiskState>);

#[derive(Debug)]
pub(super) struct DiskState {
    machine: Mutex<Machine>,
    pub nanos: AtomicU64,
}

impl Disk {
    /// An empty disk. `seed` decides what each [`crash`](Self::crash) loses.
    pub fn new(profile: Profile, seed: u64) -> Self {
        Self::on(profile.into(), seed)
    }

    /// Like [`new`](Self::new), which gives 512-byte sectors.
    pub fn with_sector_size(profile: Profile, sector_size: SectorSize, seed: u64) -> Self {
        Self::on(Platform { sector_size, ..profile.into() }, seed)
    }

    #[doc(hidden)]
    pub fn on(platform: Platform, seed: u64) -> Self {
        let machine = Mutex::new(Machine::new(platform, seed));
        Self(Arc::new(DiskState { machine, nanos: AtomicU64::new(FIRST_NANOS) }))
    }

    /// Another disk in the same state, with no trace. The two share pages until one writes them.
    #[doc(hidden)]
    pub fn branch(&self) -> Self {
        let machine = &mut *self.machine();
        let trace = machine.trace.take();
        let copy = Mutex::new(machine.clone());
        machine.trace = trace;
        Self(Arc::new(DiskState { machine: copy, nanos: self.0.nanos.load(Relaxed).into() }))
    }

    /// The size of its sectors, to which a store may want to align its writes.
    pub fn sector_size(&self) -> SectorSize {
        self.machine().image.platform.sector_size
    }

    #[inline]
    #[doc(hidden)]
    pub fn machine(&self) -> MutexGuard<'_, Machine> {
        // The only unwinding under this lock starts before a call has changed anything.
        self.0.machine.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn call<T>(
        &self,
        kind: CallKind,
        path: &Path,
        to: Option<&Path>,
        body: impl FnOnce(&mut Machine) -> io::Result<T>,
    ) -> io::Result<T> {
        let machine = &mut *self.machine();
        let fault = machine.admit(kind, None)?;
        machine.absorb_bytes(path.as_os_str().as_encoded_bytes());
        if let Some(to) = to {
            machine.absorb_bytes(to.as_os_str().as_encoded_bytes());
        }
        let result = match fault {
            Some(injection) => Err(injection.fault.error()),
            None => body(machine),
        };
        if machine.trace.is_some() {
            let call =
                Call { to: to.map(shown_from_root), ..Call::new(kind, shown_from_root(path)) };
            machine.record_call(call, fault, result.as_ref().err());
        }
        result
    }

    pub(super) fn open_with(
        &self,
        path: &Path,
        access: Access,
        create: bool,
        truncate: bool,
    ) -> io::Result<File> {
        let kind = if create { CallKind::Create } else { CallKind::Open };
        self.call(kind, path, None, |machine| {
            let ino = match machine.image.lookup(path) {
                Err(_) if create => machine.image.create_file(path)?,
                found => found?,
            };
            machine.image.file(ino)?;
            if truncate {
                machine.image.set_len(ino, 0)?;
            }
            Ok(File::new(self.clone(), ino, machine.life, access))
        })
    }

    /// Opens an existing file for reading and writing.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `IsADirectory`.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_with(path.as_ref(), Access::Write, false, false)
    }

    /// Opens a file for reading and writing: created, or else truncated.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `IsADirectory`.
    pub fn create(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_with(path.as_ref(), Access::Write, true, true)
    }

    /// Creates a new file for reading and writing.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `AlreadyExists` if the name is taken.
    pub fn create_new(&self, path: impl AsRef<Path>) -> io::Result<File> {
        let path = path.as_ref();
        self.call(CallKind::Create, path, None, |machine| {
            let ino = machine.image.create_file(path)?;
            Ok(File::new(self.clone(), ino, machine.life, Access::Write))
        })
    }

    /// Opens a file for reading and writing, and creates it if it is missing.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `IsADirectory`.
    pub fn open_or_create(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_with(path.as_ref(), Access::Write, true, false)
    }

    /// Like [`open_or_create`](Self::open_or_create), but [`io::Write`] always writes at the end.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `IsADirectory`.
    pub fn append(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_with(path.as_ref(), Access::Append, true, false)
    }

    /// Reads a whole file.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `IsADirectory`.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        io::Read::read_to_end(&mut self.open(path)?, &mut bytes)?;
        Ok(bytes)
    }

    /// Creates or truncates a file and writes `bytes`. Like `std::fs::write`, it syncs nothing.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `IsADirectory`. The file may then hold a part of `bytes`.
    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        self.create(path)?.write_all_at(bytes.as_ref(), 0)
    }

    /// Whether anything has this name.
    ///
    /// # Errors
    /// [As any call](Disk#errors), except that a missing name or directory gives `Ok(false)`.
    pub fn exists(&self, path: impl AsRef<Path>) -> io::Result<bool> {
        Ok(self.stat(path.as_ref(), |_| ())?.is_some())
    }

    /// Whether a directory has this name.
    ///
    /// # Errors
    /// As for [`exists`](Self::exists).
    pub fn is_dir(&self, path: impl AsRef<Path>) -> io::Result<bool> {
        Ok(self.stat(path.as_ref(), |node| matches!(node, Node::Dir(_)))? == Some(true))
    }

    pub(super) fn stat<T>(&self, path: &Path, look: fn(&Node) -> T) -> io::Result<Option<T>> {
        self.call(CallKind::Stat, path, None, |Machine { image, .. }| match image.lookup(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(look(image.node(found?)))),
        })
    }

    /// The names in a directory, sorted.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `NotADirectory`.
    pub fn read_dir(&self, dir: impl AsRef<Path>) -> io::Result<Vec<OsString>> {
        let dir = dir.as_ref();
        self.call(CallKind::List, dir, None, |Machine { image, .. }| {
            Ok(image.entries(image.lookup(dir)?)?.iter().map(|e| e.0.to_os_string()).collect())
        })
    }

    /// Creates one directory.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `AlreadyExists`.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.call(CallKind::CreateDir, path, None, |m| m.image.create_dir(path).map(drop))
    }

    /// Creates a directory and any that are missing above it. It syncs none of them.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `AlreadyExists` if a file is in the way.
    pub fn create_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let mut so_far = PathBuf::new();
        for part in path.as_ref() {
            so_far.push(part);
            if !self.is_dir(&so_far)? {
                self.create_dir(&so_far)?;
            }
        }
        Ok(())
    }

    /// Removes an empty directory.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound`, `NotADirectory` or `DirectoryNotEmpty`.
    pub fn remove_dir(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.call(CallKind::Remove, path, None, |machine| machine.image.remove_dir(path))
    }

    /// Removes a directory and all that it holds, with a call for each name. It syncs nothing.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `NotADirectory`. Some names may be gone by
    /// then.
    pub fn remove_dir_all(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        for child in self.read_dir(path)?.into_iter().map(|name| path.join(name)) {
            if self.is_dir(&child)? {
                self.remove_dir_all(child)
            } else {
                self.remove_file(child)
            }?;
        }
        self.remove_dir(path)
    }

    /// Removes a file's name. Open handles go on working.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `IsADirectory`.
    pub fn remove_file(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        self.call(CallKind::Remove, path, None, |machine| machine.image.remove_file(path))
    }

    /// Renames a file or a directory atomically.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` if `from` is missing. It also fails if `to` is of
    /// another kind, is a directory that is not empty, or is inside `from`.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        self.call(CallKind::Rename, from, Some(to), |machine| machine.image.rename(from, to))
    }

    /// Gives the file at `from` the second name `to`.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound`, `AlreadyExists`, or `PermissionDenied` if `from`
    /// is a directory.
    pub fn hard_link(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
        let (from, to) = (from.as_ref(), to.as_ref());
        self.call(CallKind::Link, from, Some(to), |m| m.image.link(m.image.lookup(from)?, to))
    }

    /// Creates a symbolic link at `link` that holds `target`.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `AlreadyExists`.
    pub fn symlink(&self, target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        let (target, link) = (target.as_ref(), link.as_ref());
        self.call(CallKind::Link, target, Some(link), |machine| {
            machine.image.symlink(target.as_os_str(), link).map(drop)
        })
    }

    /// What a symbolic link holds.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound`, or `InvalidInput` if it is no symbolic link.
    pub fn read_link(&self, link: impl AsRef<Path>) -> io::Result<PathBuf> {
        let link = link.as_ref();
        self.call(CallKind::Stat, link, None, |m| match m.image.node(m.image.lookup(link)?) {
            Node::Symlink(target) => Ok(PathBuf::from(&**target)),
            _ => Err(ErrorKind::InvalidInput.into()),
        })
    }

    /// Makes a directory's names durable.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound` or `NotADirectory`. After a failed sync the names
    /// may still land or not.
    pub fn sync_dir(&self, dir: impl AsRef<Path>) -> io::Result<()> {
        let dir = dir.as_ref();
        self.call(CallKind::SyncDir, dir, None, |Machine { image, .. }| {
            let ino = image.lookup(dir)?;
            image.entries(ino)?;
            image.sync(ino, SyncKind::Full);
            Ok(())
        })
    }

    /// Makes every file and name durable, like `syncfs`. Under `xfs` it misses the overwrites
    /// that came after a file's last change of size, as Linux can.
    ///
    /// # Errors
    /// If the disk is halted.
    pub fn sync_all(&self) -> io::Result<()> {
        self.call(CallKind::SyncAll, Path::new("/"), None, |machine| {
            machine.image.sync_all();
            Ok(())
        })
    }

    /// Locks a file or a directory, without waiting.
    ///
    /// # Errors
    /// [As any call](Disk#errors), and `NotFound`, or `WouldBlock` if the lock is held.
    pub fn lock(&self, path: impl AsRef<Path>) -> io::Result<Lock> {
        let path = path.as_ref();
        self.call(CallKind::Lock, path, None, |machine| {
            let ino = machine.image.lookup(path)?;
            if machine.locks.contains(&ino) {
                return Err(ErrorKind::WouldBlock.into());
            }
            machine.locks.push(ino);
            Ok(Lock { disk: self.clone(), ino, life: machine.life })
        })
    }

    /// Announces a named moment at which the simulator may crash.
    pub fn crash_point(&self, name: &'static str) {
        self.machine().reach(name);
    }
}

/// An exclusive, advisory lock. It is held until it is dropped, or until a crash.
#[derive(Debug)]
#[must_use]
pub struct Lock {
    disk: Disk,
    ino: Ino,
    life: u64,
}

impl Drop for Lock {
    fn drop(&mut self) {
        let mut machine = self.disk.machine();
        if machine.life == self.life {
            machine.locks.retain(|&ino| ino != self.ino);
        }
    }
}
