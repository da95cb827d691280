//! A file system that stands between the engine and the disk, and breaks one of its promises.

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use brownout::Env;
use brownout::env::{CrashPoint, File, FileKind, FileSystem, OpenMode};

use crate::Disk;
use crate::builtin::engine::EngineSubject;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WrapperBug {
    DropsLogSync,
    DropsOtherSyncs,
    DropsDirSync,
    SwallowsFailedSync,
    SwallowsNoSpace,
    ShortWriteIsWhole,
    ShortReadIsWhole,
}

pub fn engine_with(bug: Option<WrapperBug>) -> EngineSubject {
    // The subject takes a plain function, which cannot capture the bug.
    EngineSubject::through(match bug {
        None => |disk| env(disk, None),
        Some(WrapperBug::DropsLogSync) => |disk| env(disk, Some(WrapperBug::DropsLogSync)),
        Some(WrapperBug::DropsOtherSyncs) => |disk| env(disk, Some(WrapperBug::DropsOtherSyncs)),
        Some(WrapperBug::DropsDirSync) => |disk| env(disk, Some(WrapperBug::DropsDirSync)),
        Some(WrapperBug::SwallowsFailedSync) => {
            |disk| env(disk, Some(WrapperBug::SwallowsFailedSync))
        }
        Some(WrapperBug::SwallowsNoSpace) => |disk| env(disk, Some(WrapperBug::SwallowsNoSpace)),
        Some(WrapperBug::ShortWriteIsWhole) => {
            |disk| env(disk, Some(WrapperBug::ShortWriteIsWhole))
        }
        Some(WrapperBug::ShortReadIsWhole) => |disk| env(disk, Some(WrapperBug::ShortReadIsWhole)),
    })
}

pub fn env(disk: &Disk, bug: Option<WrapperBug>) -> Env {
    Env::new(Arc::new(disk.clone()), Arc::new(Wrapper { disk: disk.clone(), bug }))
}

struct Wrapper {
    disk: Disk,
    bug: Option<WrapperBug>,
}

struct WrappedFile {
    file: Box<dyn File>,
    in_log: bool,
    bug: Option<WrapperBug>,
}

impl File for WrappedFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        match (self.file.read_at(buf, offset)?, self.bug) {
            (1.., Some(WrapperBug::ShortReadIsWhole)) => {
                Ok(self.size()?.saturating_sub(offset).min(buf.len() as u64) as usize)
            }
            (len, _) => Ok(len),
        }
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        match (self.file.write_at(buf, offset), self.bug) {
            (Ok(_), Some(WrapperBug::ShortWriteIsWhole)) => Ok(buf.len()),
            (Err(error), Some(WrapperBug::SwallowsNoSpace))
                if error.kind() == ErrorKind::StorageFull =>
            {
                Ok(buf.len())
            }
            (written, _) => written,
        }
    }

    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        match self.bug {
            Some(WrapperBug::DropsLogSync) if self.in_log => Ok(()),
            Some(WrapperBug::DropsOtherSyncs) if !self.in_log => Ok(()),
            // Only EIO: a crashed machine's refusal stands for the end of the process.
            Some(WrapperBug::SwallowsFailedSync) => match self.file.sync() {
                Err(error) if error.raw_os_error().is_some() => Ok(()),
                synced => synced,
            },
            _ => self.file.sync(),
        }
    }
}

impl FileSystem for Wrapper {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = FileSystem::open(&self.disk, path, mode)?;
        let in_log = path.iter().any(|part| part == "wal");
        Ok(Box::new(WrappedFile { file, in_log, bug: self.bug }))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        if self.bug == Some(WrapperBug::DropsDirSync) { Ok(()) } else { self.disk.sync_dir(dir) }
    }

    fn kind(&self, path: &Path) -> io::Result<Option<FileKind>> {
        self.disk.kind(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<OsString>> {
        self.disk.list(dir)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.disk.create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        self.disk.remove_dir(path)
    }

    fn remove_file(&self, path: &Path) -> io::Result<()> {
        self.disk.remove_file(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.rename(from, to)
    }

    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.disk.hard_link(from, to)
    }

    fn lock(&self, dir: &Path) -> io::Result<Box<dyn Send + Sync>> {
        FileSystem::lock(&self.disk, dir)
    }

    fn crash_point(&self, point: CrashPoint) {
        self.disk.crash_point(point.name());
    }
}
