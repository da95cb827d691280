//! The disk as the `brownout` engine's file system and clock.

use std::ffi::OsString;
use std::io;
use std::path::Path;
use std::sync::Arc;

use brownout::env::{self, CrashPoint, FileKind, FileSystem, OpenMode, RarePath, Sometimes};
use brownout::{Clock, Env, Timestamp};

use super::file::Access;
use super::{Disk, File};
use crate::image::Node;
use crate::profile::SectorSize;

impl Disk {
    /// This disk and its clock, for the engine.
    pub fn env(&self) -> Env {
        let shared = Arc::new(self.clone());
        let env = Env::new(shared.clone(), shared);
        if self.sector_size() == SectorSize::Bytes4096 { env.with_4k_sectors() } else { env }
    }
}

impl Clock for Disk {
    fn now(&self) -> Timestamp {
        Timestamp::from_nanos(self.nanos())
    }
}

impl FileSystem for Disk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn env::File>> {
        let access = if mode == OpenMode::Read { Access::Read } else { Access::Write };
        let create = mode == OpenMode::Create;
        Ok(Box::new(self.open_with(path, access, create, create)?))
    }

    fn kind(&self, path: &Path) -> io::Result<Option<FileKind>> {
        self.stat(path, |node| match node {
            Node::File(_) => FileKind::File,
            Node::Dir(_) => FileKind::Directory,
            _ => FileKind::Other,
        })
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.read_dir(dir)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.hard_link(from, to)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.sync_dir(dir)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        Ok(Box::new(self.lock(dir)?))
    }

    fn crash_point(&self, point: CrashPoint) {
        self.crash_point(point.name());
    }

    fn sometimes(&self, what: Sometimes) {
        self.sometimes(what.name(), true);
    }

    fn buggify(&self, path: RarePath) -> bool {
        self.buggify(path.name())
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.read(path)
    }
}

impl env::File for File {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        self.size()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
