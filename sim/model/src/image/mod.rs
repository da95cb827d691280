//! The tree of files, by inode, with everything that is not yet durable. It has no faults and no
//! handles, and a clone shares its bytes.

// From the bottom up: `content` holds bytes, `inode` a file's unsynced changes, and `names` those of
// directories. `syncs` and `log` say what each kind of sync settles. `pieces` cuts the rest into what lands as
// one, `pending` and `prerequisites` order those, `choice` picks, and `landing` builds the result.
// `frozen` keeps the bytes of large files out of memory.
mod choice;
mod content;
mod frozen;
#[cfg(test)]
mod frozen_tests;
mod inode;
mod landing;
mod log;
mod names;
mod pending;
mod pieces;
mod prerequisites;
mod syncs;
#[cfg(test)]
mod tests;
mod volumes;
mod walk;

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::sync::Arc;

pub use self::choice::{Choice, Loss, Tear};
pub use self::content::Content;
pub(crate) use self::frozen::MAX_BYTES_IN_MEMORY;
pub(crate) use self::inode::Durability;
use self::inode::{Inode, Stamp};
use self::log::Log;
pub use self::names::{NameKind, NameOp};
pub use self::pending::{Effect, EffectKind, Pending};
pub use self::syncs::SyncKind;
use self::syncs::Unfinished;
use self::volumes::Volumes;
pub use self::volumes::{MAX_VOLUMES, Volume};
use crate::profile::{BLOCK_BYTES, Platform, Profile};

/// The smallest sector, and the unit in which reports draw files.
pub const SECTOR_BYTES: u64 = 512;

/// ext4's limit, with 4 KiB blocks.
const MAX_FILE_BYTES: u64 = 1 << 44;

/// Names a file, directory or link. A number is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u32);

impl Ino {
    pub const ROOT: Self = Self(0);
}

pub type Name = Arc<OsStr>;

#[derive(Clone, Debug)]
pub enum Node {
    File(Inode),
    /// Its entries, sorted by name.
    Dir(Vec<(Name, Ino)>),
    /// Its target, which is never followed.
    Symlink(Name),
    /// A crash left it with no name.
    Freed,
}

#[derive(Clone, Debug)]
struct Slot {
    pub node: Node,
    /// The directory and name that it was last given, for messages.
    pub home: Option<(Ino, Name)>,
}

#[derive(Clone, Debug)]
pub struct Image {
    pub platform: Platform,
    slots: Vec<Slot>,
    /// The unsynced directory operations, oldest first.
    name_ops: Vec<NameOp>,
    /// The last file whose removal became durable: the source of stale bytes.
    removed: Option<Ino>,
    /// Of the first volume.
    log: Log,
    volumes: Volumes,
    /// Counts the times that a sync has made a new state possible.
    pub(crate) loosenings: u64,
    unfinished: Option<Unfinished>,
    now: Stamp,
}

impl Image {
    pub fn new(platform: impl Into<Platform>) -> Self {
        let mut slots = Vec::with_capacity(8);
        slots.push(Slot { node: Node::Dir(Vec::new()), home: None });
        Self {
            platform: platform.into(),
            slots,
            name_ops: Vec::new(),
            removed: None,
            log: Log::default(),
            volumes: Volumes::default(),
            loosenings: 0,
            unfinished: None,
            now: Stamp { order: 0, call: 0 },
        }
    }

    /// Tags the changes that follow with this I/O call's number.
    pub fn set_call(&mut self, call: u64) {
        self.now.call = call;
    }

    /// Makes stale bytes noise, rather than a removed file's.
    pub fn forget_removed(&mut self) {
        self.removed = None;
    }

    fn stamp(&mut self) -> Stamp {
        self.now.order += 1;
        self.now
    }

    pub fn node(&self, ino: Ino) -> &Node {
        &self.slots[ino.0 as usize].node
    }

    fn node_mut(&mut self, ino: Ino) -> &mut Node {
        &mut self.slots[ino.0 as usize].node
    }

    fn add(&mut self, node: Node) -> Ino {
        self.slots.push(Slot { node, home: None });
        Ino(self.slots.len() as u32 - 1)
    }

    /// A new file with no name, as from `O_TMPFILE`.
    pub fn create_unnamed(&mut self) -> Ino {
        self.add(Node::File(Inode::default()))
    }

    #[inline]
    pub fn file(&self, ino: Ino) -> io::Result<&Inode> {
        match self.node(ino) {
            Node::File(file) => Ok(file),
            other => Err(not_a_file(other)),
        }
    }

    #[inline]
    pub(crate) fn file_mut(&mut self, ino: Ino) -> io::Result<&mut Inode> {
        match self.node_mut(ino) {
            Node::File(file) => Ok(file),
            other => Err(not_a_file(other)),
        }
    }

    pub(crate) fn files(&self) -> impl Iterator<Item = (Ino, &Inode)> {
        self.slots.iter().zip(0..).filter_map(|(slot, ino)| match &slot.node {
            Node::File(file) => Some((Ino(ino), file)),
            _ => None,
        })
    }

    fn files_mut(&mut self) -> impl Iterator<Item = &mut Inode> {
        self.slots.iter_mut().filter_map(|slot| match &mut slot.node {
            Node::File(file) => Some(file),
            _ => None,
        })
    }

    fn files_on(&mut self, volume: Volume) -> impl Iterator<Item = &mut Inode> {
        let Self { slots, volumes, .. } = self;
        slots.iter_mut().zip(0..).filter_map(move |(slot, ino)| match &mut slot.node {
            Node::File(file) if volumes.of(Ino(ino)) == volume => Some(file),
            _ => None,
        })
    }

    /// What a reader of the file sees.
    pub fn content(&self, ino: Ino) -> io::Result<&Content> {
        self.file(ino).map(Inode::content)
    }

    pub fn write(&mut self, ino: Ino, offset: u64, data: &[u8]) -> io::Result<()> {
        self.write_with(ino, offset, data, Durability::Undecided)
    }

    #[inline]
    pub(crate) fn write_with(
        &mut self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        durability: Durability,
    ) -> io::Result<()> {
        within_limit(offset.saturating_add(data.len() as u64))?;
        let stamp = self.stamp();
        let file = self.file_mut(ino)?;
        if !data.is_empty() {
            file.write(stamp, offset, data, durability);
            file.mend_sectors(offset, data.len() as u64);
        }
        Ok(())
    }

    /// How many of the `len` bytes at `offset` a write stores on a disk with room for `room` of them.
    ///
    /// Linux finds room page by page. ext4 and XFS need none for a block that a file already has.
    /// POSIX lets the part past a file's end stop at any byte.
    pub fn fitting(&self, ino: Ino, offset: u64, len: u64, room: u64) -> io::Result<u64> {
        let (content, mut end) = (self.content(ino)?, offset.saturating_add(room.min(len)));
        within_limit(offset.saturating_add(len))?;
        let may_stop = self.platform.profile == Profile::Posix || self.platform.first_model;
        if room < len && !(may_stop && end > content.len()) {
            end = offset.max(end - end % BLOCK_BYTES);
        }
        if self.platform.is_linux() && self.platform.profile != Profile::Btrfs {
            // A block of zeros may be a hole.
            let is_held = |at: u64| {
                let start = at - at % BLOCK_BYTES;
                content
                    .stored(start, start + BLOCK_BYTES)
                    .any(|(_, bytes)| bytes.iter().any(|&it| it != 0))
            };
            while end < offset + len && is_held(end) {
                end = (offset + len).min((end + 1).next_multiple_of(BLOCK_BYTES));
            }
        }
        Ok(end - offset)
    }

    /// Takes the start of `data` into the write that a fault has just cut short at `offset`, up to
    /// the end of the page. Linux never lets a crash come between the two.
    pub(crate) fn complete_page(&mut self, ino: Ino, offset: u64, data: &[u8]) {
        let room = (offset.next_multiple_of(BLOCK_BYTES) - offset) as usize;
        if let Ok(file) = self.file_mut(ino) {
            file.lengthen_last_write(offset, &data[..room.min(data.len())]);
        }
    }

    pub fn set_len(&mut self, ino: Ino, len: u64) -> io::Result<()> {
        within_limit(len)?;
        let Platform { profile, first_model, .. } = self.platform;
        let stamp = self.stamp();
        let file = self.file_mut(ino)?;
        // Linux fills the rest of the last block with zeros, which is a write like any other.
        let block_end = len.next_multiple_of(BLOCK_BYTES).min(file.content.len());
        if len < block_end && !first_model && profile != Profile::ProcessKill {
            let tail = file.content.slice(len, block_end);
            if let Some(last) = tail.iter().rposition(|&byte| byte != 0) {
                file.write(stamp, len, &vec![0; last + 1], Durability::Undecided);
            }
        }
        file.resize(stamp, len);
        Ok(())
    }

    /// Fills `start..end` with zeros. Only stored bytes are written over, so that a hole stays one.
    pub fn zero(&mut self, ino: Ino, start: u64, end: u64) -> io::Result<()> {
        let stored = self.content(ino)?.stored(start, end);
        let runs: Vec<_> = stored.map(|(at, bytes)| (at, bytes.len())).collect();
        runs.into_iter().try_for_each(|(at, len)| self.write(ino, at, &vec![0; len]))
    }

    /// Puts `inserted` in place of `removed` bytes at `offset`, by moving or sharing extents: a
    /// collapse, an insert or a clone of a range. It lands whole or not at all.
    pub fn remap(
        &mut self,
        ino: Ino,
        offset: u64,
        removed: u64,
        inserted: &Content,
    ) -> io::Result<()> {
        let old_len = self.content(ino)?.len();
        within_limit(old_len.max(offset).saturating_add(inserted.len()))?;
        let stamp = self.stamp();
        self.file_mut(ino)?.remap(stamp, offset, removed, inserted);
        Ok(())
    }
}

fn within_limit(len: u64) -> io::Result<()> {
    if len > MAX_FILE_BYTES { Err(ErrorKind::FileTooLarge.into()) } else { Ok(()) }
}

#[cold]
fn not_a_file(node: &Node) -> io::Error {
    match node {
        Node::Dir(_) => ErrorKind::IsADirectory.into(),
        _ => ErrorKind::InvalidInput.into(),
    }
}
