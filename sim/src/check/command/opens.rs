//! Noticing which directory a checker looks at: its copy, or the real one by mistake.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use brownout_model::tree::{Tree, TreeNode};
use brownout_tracer::directory::Root;
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

/// A watch for any process opening a directory, or something under it.
pub(super) struct Opens(OwnedFd);

impl Opens {
    /// `root` holds `tree`. `None` if the kernel has no watches to spare.
    pub fn watch(root: &Root, tree: &Tree) -> Option<Self> {
        let watches = inotify::init(CreateFlags::CLOEXEC).ok()?;
        let below = tree.iter().filter(|entry| matches!(entry.content, TreeNode::Directory));
        let below = below.map(|entry| Path::new(OsStr::from_bytes(&entry.path.0)));
        for directory in below.chain([Path::new("")]).filter(|inside| root.holds(inside)) {
            inotify::add_watch(&watches, root.path.join(directory), WatchFlags::OPEN).ok()?;
        }
        Some(Self(watches))
    }

    pub fn any(&self) -> bool {
        rustix::io::ioctl_fionread(&self.0).is_ok_and(|bytes| bytes > 0)
    }
}
