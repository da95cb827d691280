//! Refusals in place of the calls of `unix.rs`. What makes a file durable on other systems has not
//! been tested, so the engine runs there only on a [`FileSystem`](super::FileSystem) that it is given.

use std::fs::{File, Metadata};
use std::io;
use std::path::Path;

fn refuse<T>() -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::Unsupported, "a store on real files needs Unix"))
}

pub(super) trait FileExt {
    fn read_at(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        refuse()
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<usize> {
        refuse()
    }
}

impl FileExt for File {}

pub(super) fn copy_permissions(_: &Path, _: &Path) -> io::Result<()> {
    refuse()
}

pub(super) fn open_dir(_: &Path) -> io::Result<File> {
    refuse()
}

pub(super) fn is_same_file(_: &Metadata, _: &Metadata) -> bool {
    false
}
