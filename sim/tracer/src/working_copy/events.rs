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

use crate::nodes::FileId;

const BUFFER_BYTES: usize = 32 << 10;

pub(super) struct Events {
    queue: OwnedFd,
    /// The path and the inode that each watch was given.
    watched: HashMap<i32, (Vec<u8>, FileId)>,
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
        Some(Self { queue, watched: HashMap::new(), buffer })
    }

    pub fn watch(&mut self, real: &Path, entry: &TreeEntry, id: FileId) -> io::Result<()> {
        let wanted = match entry.content {
            TreeNode::HardLink(_) => return Ok(()),
            TreeNode::Directory => WatchFlags::CREATE | WatchFlags::DELETE | WatchFlags::MOVE,
            // A store to a mapping has no event, but the file was open for writing.
            _ => WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE,
        };
        let flags = wanted | WatchFlags::ATTRIB | WatchFlags::DONT_FOLLOW;
        let watch = inotify::add_watch(&self.queue, real, flags)?;
        self.watched.insert(watch, (entry.path.0.clone(), id));
        Ok(())
    }

    /// `None` if some events were lost. That a file was open for writing is told only if it
    /// `may_be_written`: a database's recovery can open thousands, just to sync them.
    pub fn take(&mut self, may_be_written: impl Fn(FileId) -> bool) -> Option<News<'_>> {
        let (mut news, mut whole) = (News::default(), true);
        let mut reader = Reader::new(&self.queue, &mut self.buffer);
        loop {
            let event = match reader.next() {
                Ok(event) => event,
                Err(Errno::AGAIN) => return whole.then_some(news),
                Err(_) => return None,
            };
            let events = event.events();
            whole &= !events.contains(ReadFlags::QUEUE_OVERFLOW);
            let Some((path, id)) = self.watched.get(&event.wd()) else { continue };
            match event.file_name() {
                // The entry's own watch tells of its attributes.
                Some(_) if events.contains(ReadFlags::ATTRIB) => {}
                Some(name) => news.names.push(join(path, name.to_bytes())),
                None if events == ReadFlags::CLOSE_WRITE && !may_be_written(*id) => {}
                None => *news.inodes.entry(path).or_insert(events) |= events,
            }
        }
    }

    /// Drops the events of our own changes.
    pub fn discard(&mut self) {
        let mut reader = Reader::new(&self.queue, &mut self.buffer);
        while let Ok(event) = reader.next() {
            if event.events().contains(ReadFlags::IGNORED) {
                self.watched.remove(&event.wd());
            }
        }
    }
}
