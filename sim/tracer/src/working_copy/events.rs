//! What inotify tells of a copy.
//!
//! Each inode has a watch of its own. One on its directory would miss a change that is made through
//! another hard link.

use std::collections::HashMap;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::Path;

use brownout_model::tree::{TreeEntry, TreeNode, join};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};
use rustix::io::Errno;

const BUFFER_BYTES: usize = 32 << 10;

pub(super) struct Events {
    queue: OwnedFd,
    paths: HashMap<i32, Vec<u8>>,
    buffer: Vec<MaybeUninit<u8>>,
}

/// What has happened since the last time.
#[derive(Default)]
pub(super) struct News<'a> {
    /// Paths at which a name was made, removed or moved.
    pub names: Vec<Vec<u8>>,
    /// By the path that each inode was given.
    pub inodes: HashMap<&'a [u8], ReadFlags>,
}

impl Events {
    /// `None` if the kernel has no queue to spare.
    pub fn new() -> Option<Self> {
        let queue = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        let buffer = vec![MaybeUninit::uninit(); BUFFER_BYTES];
        Some(Self { queue, paths: HashMap::new(), buffer })
    }

    pub fn watch(&mut self, real: &Path, entry: &TreeEntry) -> io::Result<()> {
        let wanted = match entry.content {
            TreeNode::HardLink(_) => return Ok(()),
            TreeNode::Directory => WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE,
            // A store to a mapping has no event, but the file was open for writing.
            _ => WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE,
        };
        let flags = wanted | WatchFlags::ATTRIB | WatchFlags::DONT_FOLLOW;
        self.paths.insert(inotify::add_watch(&self.queue, real, flags)?, entry.path.0.clone());
        Ok(())
    }

    /// `None` if some events were lost.
    pub fn take(&mut self) -> Option<News<'_>> {
        let (mut news, mut whole) = (News::default(), true);
        let mut by_watch: HashMap<i32, ReadFlags> = HashMap::new();
        let mut reader = Reader::new(&self.queue, &mut self.buffer);
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => break,
                Err(_) => return None,
            };
            whole &= !event.events().contains(ReadFlags::QUEUE_OVERFLOW);
            match (event.file_name(), self.paths.get(&event.wd())) {
                // The entry's own watch tells of its attributes.
                (Some(_), _) if event.events().contains(ReadFlags::ATTRIB) => {}
                (Some(name), Some(directory)) => news.names.push(join(directory, name.to_bytes())),
                _ => *by_watch.entry(event.wd()).or_insert(event.events()) |= event.events(),
            }
        }
        for (watch, events) in by_watch {
            if let Some(path) = self.paths.get(&watch) {
                *news.inodes.entry(path).or_insert(events) |= events;
            }
        }
        whole.then_some(news)
    }

    /// Drops the events of our own changes.
    pub fn discard(&mut self) {
        let mut reader = Reader::new(&self.queue, &mut self.buffer);
        while let Ok(event) = reader.next() {
            if event.events().contains(ReadFlags::IGNORED) {
                self.paths.remove(&event.wd());
            }
        }
    }
}
