//! What each kind of sync makes durable.
//!
//! Under `posix` that is a file's bytes and size, or a directory's names. ext4 and XFS commit their
//! journal up to the inode's last change, with all that came before it. btrfs logs the inode with
//! its names, ahead of the transaction that holds everything else.

use std::collections::BTreeSet;
use std::io;

use super::inode::{Change, Edit, Inode};
use super::log::Log;
use super::names::DirEntry;
use super::{Durability, Image, Ino, Name, NameKind, NameOp, Node, Volume};
use crate::profile::{BLOCK_BYTES, Platform, Profile};

/// How much of a file's metadata a sync covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncKind {
    /// `fsync`, or `O_SYNC`.
    Full,
    /// `fdatasync`, `msync` or `O_DSYNC`: only what it takes to read the data back.
    Data,
}

/// A write that has not returned.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unfinished {
    pub ino: Ino,
    start: u64,
    end: u64,
    sync: Option<SyncKind>,
}

impl Unfinished {
    pub fn spans_pages(&self) -> bool {
        self.end > (self.start + 1).next_multiple_of(BLOCK_BYTES)
    }
}

impl Image {
    /// Whether names and sizes land in the order in which they were made.
    pub(super) fn has_one_journal(&self, volume: Volume) -> bool {
        match self.platform.profile {
            Profile::Ext4Ordered | Profile::Xfs => true,
            Profile::Btrfs => self.log(volume).synced.is_none(),
            Profile::Posix | Profile::ProcessKill => false,
        }
    }

    /// Syncs a file or a directory.
    #[inline]
    pub fn sync(&mut self, ino: Ino, kind: SyncKind) {
        let sector_size = self.platform.sector_size;
        match self.platform.profile {
            Profile::Ext4Ordered | Profile::Xfs => self.commit_journal_for(ino, kind, 0, u64::MAX),
            _ if self.name_ops.is_empty() => {}
            Profile::Btrfs => self.log_inode(ino),
            Profile::Posix | Profile::ProcessKill => self.sync_by_posix(ino),
        }
        if self.platform.profile == Profile::Btrfs {
            let log = self.log_mut(self.volumes.of(ino));
            let before = std::mem::replace(log, Log { synced: Some(ino), named: None });
            self.loosenings += u64::from(before.synced.is_none());
        }
        if let Node::File(file) = self.node_mut(ino) {
            file.sync(sector_size);
        }
    }

    /// Syncs the bytes of a file from `start` up to `end`, and the size that it takes to read them.
    /// Its other writes stay undecided, but for those in the same sectors.
    pub fn sync_range(&mut self, ino: Ino, start: u64, end: u64, kind: SyncKind) -> io::Result<()> {
        let Platform { profile, sector_size, .. } = self.platform;
        let end = end.min(self.content(ino)?.len());
        match profile {
            Profile::Ext4Ordered | Profile::Xfs => self.commit_journal_for(ino, kind, start, end),
            Profile::Btrfs => self.sync(ino, kind),
            Profile::Posix | Profile::ProcessKill => self.sync_by_posix(ino),
        }
        let stamp = self.stamp();
        let file = self.file_mut(ino)?;
        let remapped = file.changes.iter().any(|change| matches!(change.edit, Edit::Remap { .. }));
        if start < end && (remapped || end > file.synced_len()) {
            file.commit(u64::MAX, is_layout);
        }
        for (from, to) in file.commit_writes_within(start, end) {
            file.write(stamp, from, &file.content.slice(from, to), Durability::Committed);
        }
        if file.changes.iter().all(|change| change.durability == Durability::Committed) {
            file.sync(sector_size);
        }
        Ok(())
    }

    /// Begins a write that [`finish_write`](Self::finish_write) ends. A crash between the two
    /// comes inside the call: a kill can cut it short, and its `sync` has not yet happened.
    pub fn begin_write(
        &mut self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        sync: Option<SyncKind>,
    ) -> io::Result<()> {
        self.finish_write()?;
        if self.platform.profile == Profile::ProcessKill {
            self.sync(ino, SyncKind::Data);
        }
        self.write(ino, offset, data)?;
        self.unfinished =
            Some(Unfinished { ino, start: offset, end: offset + data.len() as u64, sync });
        Ok(())
    }

    /// Lets the write that was begun return, if there is one.
    pub fn finish_write(&mut self) -> io::Result<()> {
        match self.unfinished.take() {
            Some(Unfinished { ino, start, end, sync: Some(kind) }) => {
                self.sync_range(ino, start, end, kind)
            }
            _ => Ok(()),
        }
    }

    /// An `fsync` that fails.
    pub fn fail_sync(&mut self, ino: Ino) {
        if let Node::File(file) = self.node_mut(ino) {
            file.fail_sync();
        }
    }

    /// Shows readers the disk's `bytes` in place of those that a failed sync has dropped.
    pub fn revert(&mut self, ino: Ino, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file_mut(ino).map(|file| file.content.overwrite(offset, bytes))
    }

    /// `sync`.
    pub fn sync_all(&mut self) {
        self.volumes.all().for_each(|volume| self.sync_volume(volume));
    }

    /// `syncfs`.
    pub fn sync_volume(&mut self, volume: Volume) {
        // XFS flushes the disk's cache only by writing its log, where an overwrite need leave nothing.
        self.settle(volume, self.platform.profile == Profile::Xfs);
    }

    /// Makes all that there is durable, under any profile.
    pub fn settle_all(&mut self) {
        self.volumes.all().for_each(|volume| self.settle(volume, false));
    }

    fn settle(&mut self, volume: Volume, misses_last_overwrites: bool) {
        let sector_size = self.platform.sector_size;
        for file in self.files_on(volume) {
            if misses_last_overwrites && file.changes.last().is_some_and(is_overwrite) {
                let logged = file.changes.iter().rfind(|change| !is_overwrite(change));
                file.commit(logged.map_or(0, |change| change.stamp.order), |_| true);
            } else {
                file.sync(sector_size);
            }
        }
        self.retire_names_on(volume, u64::MAX);
        if self.volumes.all().any(|used| used == volume) {
            *self.log_mut(volume) = Log::default();
        }
    }

    /// The kernel may have committed by itself at any moment, so all that is sure to be durable
    /// afterwards is what came before the inode's own last entry in the journal.
    fn commit_journal_for(&mut self, ino: Ino, kind: SyncKind, start: u64, end: u64) {
        let Platform { profile, first_model, .. } = self.platform;
        let is_ext4 = profile == Profile::Ext4Ordered;
        let changes_inode = |op: &&NameOp| match op.kind {
            NameKind::Create => op.ino == ino,
            _ if first_model => op.ino == ino,
            _ if is_ext4 => kind == SyncKind::Full && (op.ino == ino || op.target.old == Some(ino)),
            NameKind::Exchange => op.touches(ino),
            _ => op.ino == ino || op.touches(ino),
        };
        let named = self.name_ops.iter().rev().find(|op| changes_inode(op) || op.touches(ino));
        let named = named.map(|op| op.stamp.order);
        let through = match self.node(ino) {
            Node::File(file) if first_model && file.synced_len() != file.content.len() => {
                Some(u64::MAX)
            }
            Node::File(file) => {
                let changes_size = |change: &&Change| match change.edit {
                    Edit::Write { offset, len, .. } => {
                        !first_model
                            && offset.max(start).max(change.old_len) < end.min(offset + len)
                    }
                    _ => true,
                };
                file.changes.iter().rev().find(changes_size).map(|it| it.stamp.order).max(named)
            }
            _ if is_ext4 => Some(u64::MAX),
            _ => named,
        };
        let Some(through) = through else { return };
        if first_model {
            self.commit_replacing_data(through);
        }
        let volume = self.volumes.of(ino);
        self.files_on(volume).for_each(|file| file.commit_layout(through, is_ext4));
        self.retire_names_on(volume, through);
    }

    /// The first model took a rename over a file to wait for the new file's data.
    fn commit_replacing_data(&mut self, through: u64) {
        let committed = self.name_ops.iter().filter(|op| op.stamp.order <= through);
        let replacing: Vec<_> =
            committed.filter(|op| op.replaces()).map(|op| (op.ino, op.stamp.order)).collect();
        for (source, order) in replacing {
            if let Node::File(file) = self.node_mut(source) {
                file.commit(order, |_| true);
            }
        }
    }

    fn sync_by_posix(&mut self, ino: Ino) {
        if !self.platform.first_model {
            self.split_moves(ino);
        }
        if self.is_dir(ino) {
            self.settle_names(|_, entry| entry.dir == ino, Vec::new());
        } else if !self.platform.first_model {
            self.free_latest_name(ino);
        }
    }

    /// btrfs logs an inode's names, a directory's entries, and the new directories above.
    fn log_inode(&mut self, ino: Ino) {
        let home = self.slots[ino.0 as usize].home.as_ref();
        if home.is_some_and(|(dir, name)| self.child(*dir, name).ok() != Some(Some(ino))) {
            return;
        }
        self.split_moves(ino);
        let above = self.ancestry(ino).map(|(dir, _)| dir).collect();
        let freed = if self.is_dir(ino) { None } else { self.free_latest_name(ino) };
        if let Some(at) = freed {
            self.name_ops[at].committed = true;
            // A file that had the name, and is to live on, takes its new name along.
            let (name, order) = (self.name_ops[at].target.clone(), self.name_ops[at].stamp.order);
            let created = self.name_ops.iter().filter(|op| op.kind == NameKind::Create);
            let new: Vec<_> = created.map(|op| op.ino).collect();
            let moves_out = |op: &NameOp, entry: &DirEntry| {
                op.stamp.order < order
                    && entry.is(&name)
                    && entry.old == Some(op.ino)
                    && !new.contains(&op.ino)
            };
            self.settle_names(moves_out, above);
        } else if !self.name_ops.iter().any(|op| op.committed && op.ino == ino) || self.is_dir(ino)
        {
            self.settle_names(
                |op, entry| entry.dir == ino || (op.ino == ino && op.kind != NameKind::Remove),
                above,
            );
        }
    }

    /// Makes the changes to the `wanted` entries durable, with what made them possible, and the
    /// creation of the directories in `created`.
    fn settle_names(&mut self, wanted: impl Fn(&NameOp, &DirEntry) -> bool, mut created: Vec<Ino>) {
        let in_first_dir =
            |op: &NameOp| op.entries().all(|it| it.dir == self.name_ops[0].target.dir);
        if created.is_empty() && self.name_ops.iter().all(in_first_dir) {
            return self.retire_names(|op| wanted(op, &op.target));
        }
        let mut settled: BTreeSet<(Ino, &Name)> = BTreeSet::new();
        let (mut emptied, mut moved, mut last_order) = (Vec::new(), Vec::new(), None);
        let mut durable = vec![false; self.name_ops.len()];
        for (op, durable) in self.name_ops.iter().zip(&mut durable).rev() {
            let is_due = |entry: &DirEntry| {
                wanted(op, entry)
                    || emptied.contains(&entry.dir)
                    || settled.contains(&(entry.dir, &entry.name))
                    || entry.new.is_some_and(|new| moved.contains(&new))
            };
            *durable = op.entries().any(is_due)
                || (op.kind == NameKind::CreateDir && created.contains(&op.ino))
                || last_order == Some(op.stamp.order);
            if *durable {
                settled.extend(op.entries().map(|entry| (entry.dir, &entry.name)));
            }
            if *durable && !self.platform.first_model {
                last_order = Some(op.stamp.order);
                emptied.extend(
                    op.target.old.filter(|&old| op.kind != NameKind::Exchange && self.is_dir(old)),
                );
                created.extend(&op.above);
                moved.extend(op.above.iter().filter(|_| op.moves_dir));
            }
        }
        let mut durable = durable.into_iter();
        self.retire_names(|_| durable.next() == Some(true));
    }

    fn retire_names_on(&mut self, volume: Volume, through: u64) {
        let volumes = std::mem::take(&mut self.volumes);
        self.retire_names(|op| op.stamp.order <= through && volumes.of(op.ino) == volume);
        self.volumes = volumes;
    }

    fn retire_names(&mut self, mut durable: impl FnMut(&NameOp) -> bool) {
        self.name_ops.retain(|op| {
            let retired = durable(op);
            if retired && op.kind != NameKind::Exchange {
                self.removed = op.target.old.or(self.removed);
            }
            !retired
        });
    }
}

impl Inode {
    fn commit(&mut self, through: u64, wanted: impl Fn(&Edit) -> bool) {
        for change in self.changes.iter_mut().take_while(|change| change.stamp.order <= through) {
            if change.durability == Durability::Undecided && wanted(&change.edit) {
                change.durability = Durability::Committed;
            }
        }
    }

    /// Commits what goes through the journal, and if asked the zeros that came with a truncation.
    fn commit_layout(&mut self, through: u64, with_zeros: bool) {
        self.commit(through, is_layout);
        for at in (1..self.changes.len()).filter(|_| with_zeros) {
            let (zeros, order) = (&self.changes[at - 1], self.changes[at].stamp.order);
            if zeros.stamp.order == order && order <= through && zeros.is_sound() {
                self.changes[at - 1].durability = Durability::Committed;
            }
        }
    }

    /// Commits the writes that lie in `start..end`. Returns its overlaps with those that jut out.
    fn commit_writes_within(&mut self, start: u64, end: u64) -> Vec<(u64, u64)> {
        let mut overlaps = Vec::new();
        for change in &mut self.changes {
            if let (Durability::Undecided, &Edit::Write { offset, len, .. }) =
                (change.durability, &change.edit)
            {
                let (from, to) = (offset.max(start), end.min(offset + len));
                if (from, to) == (offset, offset + len) {
                    change.durability = Durability::Committed;
                } else if from < to {
                    overlaps.push((from, to));
                }
            }
        }
        overlaps
    }
}

fn is_overwrite(change: &Change) -> bool {
    matches!(change.edit, Edit::Write { offset, len, .. } if offset + len <= change.old_len)
}

fn is_layout(edit: &Edit) -> bool {
    !matches!(edit, Edit::Write { .. })
}
