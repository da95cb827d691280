//! Scratch copies of crash states.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use brownout_model::states::CrashState;
use brownout_model::tree::Tree;
use brownout_tracer::directory::{self, at};
use rustix::fs::{StatVfsMountFlags, statvfs};
use tempfile::TempDir;

use crate::check::saved::TopFolder;

/// `/dev/shm` is used if it has this much room. A container's often has 64 MiB.
const ROOMY_BYTES: u64 = 1 << 30;

/// A temporary directory, which is removed whatever has become of the permissions in it.
pub(crate) struct ScratchSpace {
    directory: TempDir,
    uses: AtomicU64,
}

/// One state written out. Dropping it removes it.
pub(super) struct StateCopy {
    place: PathBuf,
    pub dir: PathBuf,
    pub printed: PathBuf,
}

impl ScratchSpace {
    pub fn new() -> io::Result<Self> {
        let memory = Path::new("/dev/shm");
        let roomy = std::env::var_os("TMPDIR").is_none()
            && free_executable_bytes(memory).is_some_and(|free| free >= ROOMY_BYTES);
        let in_memory = roomy.then(|| Self::under(memory).ok()).flatten();
        in_memory.map_or_else(|| Self::under(&std::env::temp_dir()), Ok)
    }

    pub fn under(parent: &Path) -> io::Result<Self> {
        let parent = parent.canonicalize().map_err(at(parent))?;
        let directory = tempfile::Builder::new().prefix("brownout-exec-").tempdir_in(parent)?;
        Ok(Self { directory, uses: AtomicU64::new(0) })
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    pub(super) fn copy(&self, state: &CrashState, top: Option<TopFolder>) -> io::Result<StateCopy> {
        // All paths are equally long, so that a column that holds one has the same width each time.
        let place = self.path().join(format!("{:08}", self.uses.fetch_add(1, Relaxed)));
        let copy = StateCopy { dir: place.join("dir"), printed: place.join("stdout"), place };
        fs::create_dir(&copy.place)
            .and_then(|()| fs::write(&copy.printed, state.stdout))
            .map_err(at(&copy.place))?;
        write_copy(&state.tree, top, &copy.dir)?;
        Ok(copy)
    }
}

impl Drop for ScratchSpace {
    fn drop(&mut self) {
        let _ = directory::remove(self.path());
    }
}

impl Drop for StateCopy {
    fn drop(&mut self) {
        // What stays goes with the whole scratch space.
        let _ = directory::remove(&self.place);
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
