//! The calls on real files that the standard library has only on Unix.

#![allow(clippy::disallowed_methods)]

use std::fs::{File, Metadata};
use std::io;
pub(super) use std::os::unix::fs::FileExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

pub(super) use super::permissions::copy as copy_permissions;

pub(super) fn open_dir(dir: &Path) -> io::Result<File> {
    File::open(dir)
}

pub(super) fn is_same_file(a: &Metadata, b: &Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}
