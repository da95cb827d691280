//! Names that overtake others because of a sync.
//!
//! btrfs answers a sync by writing inodes to a log, each with the names that it has then, and it
//! replays that log over its last transaction. So a new name can be durable while the steps that
//! led to it are not. `posix` allows whatever that leaves.

use super::names::DirEntry;
use super::{Image, Ino, NameKind, NameOp, Node};

/// How far back a sync looks for names to overtake. Looking at all would make a run quadratic.
const RECENT_OPERATIONS: usize = 64;

/// What is known of the log.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Log {
    /// The latest inode to be synced since everything was.
    pub synced: Option<Ino>,
    /// The order of the latest operation that gave that inode a new name, which is logged at once.
    pub named: Option<u64>,
}

impl Log {
    /// Takes note of an operation, and returns the one in the log that it follows.
    pub fn add(&mut self, kind: NameKind, ino: Ino, order: u64) -> Option<u64> {
        let logged = self.synced == Some(ino) && matches!(kind, NameKind::Rename | NameKind::Link);
        if logged { self.named.replace(order) } else { self.named }
    }
}

impl Image {
    /// A sync of a directory, or of a file that was linked or renamed, logs whole directories. A file
    /// that was moved into one of them can then keep its old name as well.
    pub(super) fn split_moves(&mut self, synced: Ino) {
        let is_exposed = |image: &Self, op: &NameOp| {
            let elsewhere = |source: &DirEntry| source.dir != op.target.dir && source.dir != synced;
            op.kind == NameKind::Rename
                && !op.moves_dir
                && image.volumes.of(op.ino) == image.volumes.of(synced)
                && op.source.as_ref().is_some_and(elsewhere)
        };
        let renamed = |op: &NameOp| op.ino == synced && op.kind != NameKind::Create;
        if !self.name_ops.iter().any(|op| is_exposed(self, op)) {
            return;
        }
        let is_dir = self.is_dir(synced);
        if is_dir || self.name_ops.iter().any(renamed) {
            for at in (0..self.name_ops.len()).rev() {
                if is_exposed(self, &self.name_ops[at]) && self.name_ops[at].ino != synced {
                    self.split_rename(at);
                }
            }
        }
    }

    /// Frees the latest name of a synced file from the names that it had on its way there, and from
    /// new files that had this name before it. Returns its operation, if that changes anything.
    pub(super) fn free_latest_name(&mut self, ino: Ino) -> Option<usize> {
        let first = self.name_ops.len().saturating_sub(RECENT_OPERATIONS);
        let recent = &self.name_ops[first..];
        let at = recent.iter().rposition(|op| op.entries().any(|it| it.new == Some(ino)))?;
        let (earlier, latest) = (&recent[..at], &recent[at]);
        let is_new = |file| self.is_new_file(file);
        let was_synced = |file| matches!(self.node(file), Node::File(file) if file.was_synced);
        let own = || recent[..=at].iter().filter(|op| op.ino == ino);
        let passed: Vec<_> = own().filter_map(|op| op.source.as_ref()).collect();
        let is_bypassed = |op: &NameOp| match op.ino == ino {
            true => op.target.old.is_some(),
            false if op.entries().any(|entry| passed.iter().any(|it| it.is(entry))) => {
                !(was_synced(op.ino) && is_new(op.ino))
            }
            false => {
                op.entries().any(|entry| entry.is(&latest.target))
                    && !was_synced(op.ino)
                    && is_new(op.ino)
            }
        };
        if latest.kind == NameKind::Exchange || latest.overtakes || !earlier.iter().any(is_bypassed)
        {
            return None;
        }
        let at = first + at;
        self.split_rename(at);
        self.name_ops[at].overtakes = true;
        self.loosenings += 1;
        Some(at)
    }

    /// Whether it is a file whose creation is undecided.
    fn is_new_file(&self, ino: Ino) -> bool {
        let created = self.file(ino).ok().and_then(|file| file.created);
        created.is_some_and(|order| {
            self.name_ops.binary_search_by_key(&order, |op| op.stamp.order).is_ok()
        })
    }

    /// Makes a rename two operations of one order: the new name, and then the old one's removal.
    fn split_rename(&mut self, at: usize) {
        let op = &mut self.name_ops[at];
        if let Some(target) = op.source.take() {
            let removal = NameOp { kind: NameKind::Remove, target, ..op.clone() };
            (op.kind, op.above) = (NameKind::Link, Vec::new());
            self.name_ops.insert(at + 1, removal);
            self.loosenings += 1;
        }
    }
}
