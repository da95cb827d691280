//! Noticing which directory a checker looks at: its copy, or the real one by mistake.

use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::image::{Content, Image};
use super::sys;

/// A watch for any process opening a directory, or something under it.
pub(super) struct Opens(OwnedFd);

impl Opens {
    /// `root` holds `image`. `None` if the kernel has no watches to spare.
    pub fn watch(root: &Path, image: &Image) -> Option<Self> {
        let watches = inotify::init(CreateFlags::CLOEXEC).ok()?;
        let below =
            image.entries.iter().filter(|entry| matches!(entry.content, Content::Directory));
        let below = below.map(|entry| root.join(OsStr::from_bytes(&entry.path.0)));
        for directory in below.chain([root.to_owned()]) {
            inotify::add_watch(&watches, directory, WatchFlags::OPEN).ok()?;
        }
        Some(Self(watches))
    }

    pub fn any(&self) -> bool {
        sys::readable([Some(self.0.as_fd()), None], Duration::ZERO)[0]
    }
}
