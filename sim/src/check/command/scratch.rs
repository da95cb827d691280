//! Where scratch copies go, and how one is written in full.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::path::Path;

use brownout_model::tree::Tree;
use brownout_tracer::directory::{self, at};
use brownout_tracer::temp_dir_on_disk;
use rustix::fs::{StatVfsMountFlags, statvfs};
use tempfile::TempDir;

use crate::check::saved::TopFolder;

/// `/dev/shm` is used if it has this much room. A container's often has 64 MiB.
const ROOMY_BYTES: u64 = 1 << 30;
/// A larger directory's copies go to a disk.
const MAX_BYTES_IN_MEMORY: u64 = 128 << 20;
/// What an entry takes up besides its bytes.
const ENTRY_BYTES: u64 = 4096;

/// A temporary directory, which is removed whatever has become of the permissions in it.
pub(crate) struct ScratchSpace {
    directory: TempDir,
}

impl ScratchSpace {
    /// For small files.
    pub fn new() -> io::Result<Self> {
        Self::for_copies_of(&Tree::default())
    }

    /// In memory if a copy for each core fits well, and `$TMPDIR` names no other place.
    pub fn for_copies_of(tree: &Tree) -> io::Result<Self> {
        let bytes = tree.max_stored_bytes().saturating_add(ENTRY_BYTES * tree.entry_count() as u64);
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let (memory, is_small) = (Path::new("/dev/shm"), bytes <= MAX_BYTES_IN_MEMORY);
        let roomy = is_small
            && std::env::var_os("TMPDIR").is_none()
            && free_executable_bytes(memory) >= Some(ROOMY_BYTES.max(2 * cores * bytes));
        let in_memory = roomy.then(|| Self::under(memory).ok()).flatten();
        let elsewhere = || if is_small { std::env::temp_dir() } else { temp_dir_on_disk() };
        in_memory.map_or_else(|| Self::under(&elsewhere()), Ok)
    }

    pub fn under(parent: &Path) -> io::Result<Self> {
        let parent = parent.canonicalize().map_err(at(parent))?;
        let directory = tempfile::Builder::new().prefix("brownout-exec-").tempdir_in(parent)?;
        Ok(Self { directory })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }
}

impl Drop for ScratchSpace {
    fn drop(&mut self) {
        let _ = directory::remove(self.path());
    }
}

/// Makes the directory `dir` and fills it. PostgreSQL, for one, checks its mode and its owner.
pub(crate) fn write_copy(tree: &Tree, top: Option<TopFolder>, dir: &Path) -> io::Result<()> {
    directory::write(tree, dir)?;
    let Some(TopFolder { mode, owner }) = top else { return Ok(()) };
    // The copy's owner must be able to use it and to remove it.
    fs::set_permissions(dir, Permissions::from_mode(mode & 0o777 | 0o700)).map_err(at(dir))?;
    if let Some((user, group)) = owner.filter(|_| rustix::process::geteuid().is_root()) {
        let paths = tree.iter().map(|entry| dir.join(OsStr::from_bytes(&entry.path.0)));
        for path in paths.chain([dir.to_owned()]) {
            lchown(&path, Some(user), Some(group)).map_err(at(&path))?;
        }
    }
    Ok(())
}

/// The free bytes of the file system at `path`, if it allows programs to be run from it.
fn free_executable_bytes(path: &Path) -> Option<u64> {
    let space = statvfs(path).ok()?;
    (!space.f_flag.contains(StatVfsMountFlags::NOEXEC)).then(|| space.f_bavail * space.f_frsize)
}
