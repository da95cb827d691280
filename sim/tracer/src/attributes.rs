//! Reads and sets a real file's modification time and extended attributes.

use std::ffi::OsStr;
use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use brownout_model::attributes::Attributes;
use brownout_model::text::Bytes;
use rustix::fs::{
    AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT, XattrFlags, getxattr, listxattr, removexattr,
    setxattr, utimensat,
};
use rustix::io::Errno;

/// The kernel's limit on a value, and on the list of names.
const MAX_BYTES: usize = 64 << 10;

pub(crate) fn read(path: &Path, metadata: &Metadata) -> Attributes {
    // A symbolic link can have none of those that are kept.
    let extended = if metadata.is_symlink() { Vec::new() } else { extended(path) };
    Attributes { modified: modified(metadata), extended }
}

pub(crate) fn modified(metadata: &Metadata) -> Option<(i64, u32)> {
    Some((metadata.mtime(), metadata.mtime_nsec() as u32))
}

/// Those that a copy keeps, and that can be read.
pub(crate) fn extended(path: &Path) -> Vec<(Bytes, Bytes)> {
    // Most files have none, and no name fits in one byte.
    if listxattr(path, &mut [0u8; 1][..]) != Err(Errno::RANGE) {
        return Vec::new();
    }
    let (mut list, mut value) = (vec![0u8; MAX_BYTES], vec![0u8; MAX_BYTES]);
    let len = listxattr(path, &mut list[..]).unwrap_or(0);
    let mut names: Vec<_> = list[..len].split(|&byte| byte == 0).collect();
    names.retain(|name| Attributes::keeps(name));
    names.sort_unstable();
    let attribute = |name: &[u8]| {
        let len = getxattr(path, OsStr::from_bytes(name), &mut value[..]).ok()?;
        Some((Bytes(name.to_vec()), Bytes(value[..len].to_vec())))
    };
    names.into_iter().filter_map(attribute).collect()
}

/// Gives a file or a directory these, and no others. It may change the mode.
pub(crate) fn set_extended(path: &Path, wanted: &[(Bytes, Bytes)]) -> io::Result<()> {
    let held = extended(path);
    if held == wanted {
        return Ok(());
    }
    // They take the permission to write, which an access list may withdraw: that comes last.
    fs::set_permissions(path, Permissions::from_mode(0o700))?;
    for (name, _) in &held {
        removexattr(path, OsStr::from_bytes(&name.0))?;
    }
    for (name, value) in wanted.iter().rev() {
        match setxattr(path, OsStr::from_bytes(&name.0), &value.0, XattrFlags::empty()) {
            // The copy's file system has none of this kind.
            Ok(()) | Err(Errno::NOTSUP) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Of a symbolic link, it sets the link's own.
pub(crate) fn set_modified(path: &Path, time: Option<(i64, u32)>) -> io::Result<()> {
    let Some((seconds, nanoseconds)) = time else { return Ok(()) };
    let times = Timestamps {
        last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        last_modification: Timespec { tv_sec: seconds, tv_nsec: nanoseconds.into() },
    };
    Ok(utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
