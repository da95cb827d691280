//! The simulated disk, on which a thread may lose its turn before each call.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use brownout::Env;
use brownout::env::{CrashPoint, File, FileKind, FileSystem, OpenMode, RarePath, Sometimes};

use super::coroutine::Request;
use super::scheduler::request;
use crate::{Disk, SectorSize};

/// Whose calls these are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Process {
    Writer,
    /// Another process, which opens the store read-only. Its syncs meet no fault: Linux would report
    /// the failure to the writer too, and the simulated disk reports it only once.
    Reader,
}

struct Preempting<T> {
    inner: T,
    /// Set where syncs are to be out of the faults' reach.
    shield: Option<Disk>,
}

/// `inner` has the files of `disk`.
pub(super) fn env(disk: &Disk, inner: Env, process: Process) -> Env {
    let shield = (process == Process::Reader).then(|| disk.clone());
    let files = Arc::new(Preempting { inner, shield });
    let env = Env::new(Arc::new(disk.clone()), files).with_self_checks(true);
    if disk.sector_size() == SectorSize::Bytes4096 { env.with_4k_sectors() } else { env }
}

impl<T> Preempting<T> {
    fn in_turn(&self) -> &T {
        request(Request::Io);
        &self.inner
    }
}

impl FileSystem for Preempting<Env> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let inner = self.in_turn().fs().open(path, mode)?;
        Ok(Box::new(Preempting { inner, shield: self.shield.clone() }))
    }

    fn kind(&self, path: &Path) -> io::Result<Option<FileKind>> {
        self.in_turn().fs().kind(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.in_turn().fs().list(dir)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.in_turn().fs().create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.in_turn().fs().remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.in_turn().fs().remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.in_turn().fs().rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.in_turn().fs().hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.in_turn().fs().sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        self.in_turn().fs().lock(dir)
    }

    fn crash_point(&self, point: CrashPoint) {
        self.inner.fs().crash_point(point);
    }

    fn sometimes(&self, what: Sometimes) {
        self.inner.fs().sometimes(what);
    }

    fn buggify(&self, path: RarePath) -> bool {
        self.inner.fs().buggify(path)
    }
}

impl File for Preempting<Box<dyn File>> {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.in_turn().read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.in_turn().write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.in_turn().size()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.in_turn().set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        let file = self.in_turn();
        self.shield.as_ref().map_or_else(|| file.sync(), |disk| disk.undisturbed(|| file.sync()))
    }
}
