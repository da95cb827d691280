//! Finds what may have been changed in a copy since it was restored.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime};

use brownout_model::tree::{TreeNode, join, parent};
use rustix::fs::inotify::ReadFlags;

use super::events::News;
use super::{EXT4, Held, WorkingCopy, change_time};
use crate::nodes::inode;
use crate::watch::{Footprint, WHOLE_FILE};

/// Two changes this close together may get the same time.
const CLOCK_TICK: Duration = Duration::from_millis(20);
/// The same, where times are whole seconds.
const COARSE_CLOCK_TICK: Duration = Duration::from_secs(2);
/// On these, the first store to a mapping sets the file's times. On tmpfs it need not.
const TIMING_STORES: [u32; 3] =
    [EXT4, libc::XFS_SUPER_MAGIC as u32, libc::BTRFS_SUPER_MAGIC as u32];

#[derive(Default)]
pub(super) struct Changes {
    /// Paths at which there may be anything, or nothing.
    pub names: BTreeSet<Vec<u8>>,
    /// Entries whose times may be others, and their bytes in these ranges.
    pub inodes: BTreeMap<Vec<u8>, Vec<Range<u64>>>,
    /// Those of them whose other attributes may be others too.
    pub attributes: BTreeSet<Vec<u8>>,
}

impl Changes {
    pub fn of_root() -> Self {
        let (inodes, attributes) = ([(Vec::new(), Vec::new())].into(), [Vec::new()].into());
        Self { inodes, attributes, names: BTreeSet::new() }
    }

    /// Whether `path`, or a directory above it, is among the names.
    fn is_displaced(&self, path: &[u8]) -> bool {
        !path.is_empty() && (self.names.contains(path) || self.is_displaced(parent(path)))
    }
}

impl WorkingCopy {
    /// An error means that nothing can be kept.
    pub(super) fn changes(&mut self) -> io::Result<Changes> {
        let top = fs::symlink_metadata(&self.root)?;
        if !top.is_dir() || inode(&top) != self.held[&[][..]].id {
            return Err(io::ErrorKind::NotFound.into());
        }
        let mut events = self.events.take();
        let may_be_written = |id| {
            self.footprint.as_ref().is_none_or(|footprint| footprint.written.contains_key(&id))
        };
        let news = events.as_mut().and_then(|events| events.take(may_be_written));
        let told = news.map(|news| self.told(news));
        let lost = told.is_none();
        let mut changes = told.unwrap_or_else(|| self.searched())?;
        // A new inode may have taken an old one's number, but not its watch.
        let unsure = changes.inodes.keys().filter(|path| lost && !changes.is_displaced(path));
        self.events = events.and_then(|mut events| {
            let unsure = unsure.map(|path| (self.real(path), &self.held[path]));
            unsure
                .map(|(real, held)| events.watch(&real, &held.entry, held.id))
                .all(|watched| watched.is_ok())
                .then_some(events)
        });
        if self.moved {
            changes.names.extend(self.inside_links.iter().cloned());
        }
        Ok(changes)
    }

    fn told(&mut self, news: News) -> io::Result<Changes> {
        let mut changes = Changes { names: news.names.into_iter().collect(), ..Changes::default() };
        let is_bare = |events: ReadFlags| events == ReadFlags::CLOSE_WRITE;
        let watched = self.footprint.as_ref().map(|footprint| &footprint.written);
        for (path, events) in news.inodes {
            let Some(held) = self.held.get(path) else { continue };
            let ranges = match watched.map(|written| written.get(&held.id)) {
                // Its number may have gone to another inode.
                _ if events.contains(ReadFlags::IGNORED) => {
                    changes.names.insert(path.to_vec());
                    vec![WHOLE_FILE]
                }
                Some(Some(ranges)) => ranges.clone(),
                _ if events.contains(ReadFlags::MODIFY) => vec![WHOLE_FILE],
                None if is_bare(events) => {
                    self.work.inspected += 1;
                    let found = self.shows_stores().then(|| fs::symlink_metadata(self.real(path)));
                    if found.is_some_and(|found| found.is_ok_and(|it| self.is_as_left(held, &it))) {
                        continue;
                    }
                    vec![WHOLE_FILE]
                }
                None if events.contains(ReadFlags::CLOSE_WRITE) => vec![WHOLE_FILE],
                _ => Vec::new(),
            };
            changes.inodes.insert(path.to_vec(), ranges);
            changes.attributes.extend(events.contains(ReadFlags::ATTRIB).then(|| path.to_vec()));
        }
        match changes.names.contains(&[][..]) {
            true => Err(io::ErrorKind::NotFound.into()),
            false => Ok(changes),
        }
    }

    /// Looks at every entry.
    fn searched(&mut self) -> io::Result<Changes> {
        let (mut changes, mut present) = (Changes::of_root(), BTreeSet::from([Vec::new()]));
        let mut ahead = vec![Vec::new()];
        while let Some(directory) = ahead.pop() {
            for entry in fs::read_dir(self.real(&directory))? {
                let (found, name) = entry.and_then(|it| Ok((it.metadata()?, it.file_name())))?;
                let path = join(&directory, name.as_bytes());
                self.work.inspected += 1;
                let Some(held) = self.held.get(&path).filter(|held| is_same(held, &found)) else {
                    changes.names.insert(path);
                    continue;
                };
                let is_written = |it: &Footprint| it.written.contains_key(&held.id);
                let may_hide_stores = found.is_file()
                    && self.footprint.as_ref().map_or(!self.shows_stores(), is_written);
                if !self.is_as_left(held, &found) || may_hide_stores {
                    if found.is_symlink() {
                        changes.names.insert(path);
                        continue;
                    }
                    changes.inodes.insert(path.clone(), vec![WHOLE_FILE]);
                    changes.attributes.insert(path.clone());
                }
                ahead.extend(found.is_dir().then(|| path.clone()));
                present.insert(path);
            }
        }
        for path in self.held.keys().filter(|path| !present.contains(*path)) {
            changes.inodes.insert(path.clone(), vec![WHOLE_FILE]);
            changes.names.extend(present.contains(parent(path)).then(|| path.clone()));
        }
        Ok(changes)
    }

    fn shows_stores(&self) -> bool {
        TIMING_STORES.contains(&self.file_system)
    }

    /// No call can set the time of an inode's last change.
    fn is_as_left(&self, held: &Held, found: &Metadata) -> bool {
        let (seconds, nanoseconds) = held.changed;
        let tick = if nanoseconds == 0 { COARSE_CLOCK_TICK } else { CLOCK_TICK };
        let changed = Duration::new(seconds.max(0) as u64, nanoseconds as u32);
        (inode(found), change_time(found)) == (held.id, held.changed)
            && SystemTime::UNIX_EPOCH + changed + tick < self.restored_at
    }
}

fn is_same(held: &Held, found: &Metadata) -> bool {
    held.id == inode(found)
        && match held.entry.content {
            TreeNode::Directory => found.is_dir(),
            TreeNode::Symlink(_) => found.is_symlink(),
            TreeNode::File(_) | TreeNode::HardLink(_) => found.is_file(),
        }
}
