//! One file of the log. Its name is the address of its first byte.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use super::frame::{Location, SECTOR, Value};
use crate::env::{File, FileName, FileSystem, OpenMode, child};
use crate::storage::StorageError;
use crate::storage::tree::Named;

pub(super) struct Segment {
    pub start: u64,
    pub path: PathBuf,
    pub file: Box<dyn File>,
}

pub(super) fn path(dir: &Path, start: u64) -> PathBuf {
    child(dir, FileName::new().number::<16>(start, 16).text(".seg"))
}

/// The address in a segment's name.
pub(super) fn parse_name(name: &OsStr) -> Option<u64> {
    let digits = name.to_str()?.strip_suffix(".seg")?;
    let canonical =
        digits.len() == 16 && digits.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
    u64::from_str_radix(digits, 16).ok().filter(|start| canonical && start % SECTOR == 0)
}

impl Segment {
    pub fn open(
        fs: &dyn FileSystem,
        dir: &Path,
        start: u64,
        mode: OpenMode,
    ) -> Result<Self, StorageError> {
        let path = path(dir, start);
        let file = fs.open(&path, mode).named("open", &path)?;
        Ok(Self { start, path, file })
    }

    /// The bytes at a location, unchecked. `None` if the file has been cut short of them.
    pub fn read_raw(&self, location: Location) -> Result<Option<Vec<u8>>, StorageError> {
        let mut bytes = vec![0; location.len as usize];
        match self.file.read_exact_at(&mut bytes, location.address - self.start) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
            result => result.named("read", &self.path).map(|()| Some(bytes)),
        }
    }

    pub fn read(&self, key: &[u8], location: Location) -> Result<Vec<u8>, StorageError> {
        let intact = |bytes: &Vec<u8>| Value::new(bytes).checksum == location.checksum;
        self.read_raw(location)?.filter(intact).ok_or_else(|| {
            StorageError::Damaged(format!(
                "{} is damaged at byte {}: the value of key \"{}\" fails its checksum",
                self.path.display(),
                location.address - self.start,
                key[..key.len().min(64)].escape_ascii(),
            ))
        })
    }
}
