//! What the engine's subject remembers across crashes.

use std::collections::BTreeMap;

use brownout::Generation;

use super::compare::Entries;
use super::entity::OwnedEntry;
use super::ops::EngineConfig;
use crate::Run;

/// The store's directory.
pub(super) const DB: &str = "db";

pub(super) type EngineRun = Run<EngineConfig, EngineScratch>;

#[derive(Clone, Debug, Default)]
pub(crate) struct EngineScratch {
    /// The entries that the engine last had in memory.
    pub(super) live: Option<Entries>,
    /// The entries at each named checkpoint, by sequence number.
    pub(super) at_checkpoints: BTreeMap<u64, Vec<OwnedEntry>>,
    /// The oracle's count of commits, as far as they are acknowledged.
    pub(super) commits: u64,
    /// How many of those the log can no longer take for a torn write.
    pub(super) sealed: u64,
    /// The sequence numbers at which commits have ended, rising.
    pub(super) commit_ends: Vec<u64>,
    /// Whether the last call could throw segments or chunks away.
    pub(super) is_cleaning: bool,
    /// Whether the engine has been given an event with a name.
    pub(super) may_have_names: bool,
    /// Whether a rollback was begun. One that fails may leave checkpoints that only the log disowns.
    pub(super) has_tried_rollback: bool,
    pub(super) planted: Option<Planted>,
    pub(super) has_harmed: bool,
    pub(super) feed_is_out: bool,
    /// Whether the call under way needs one particular checkpoint, for which no fallback can stand in.
    pub(super) needs_one_checkpoint: bool,
    pub(super) transfers: Transfers,
}

impl EngineScratch {
    pub(super) fn note_commit_end(&mut self, sequence: u64) {
        if self.commit_ends.last() < Some(&sequence) {
            self.commit_ends.push(sequence);
        }
    }
}

/// Damage that the next recovery must notice.
#[derive(Clone, Copy, Debug)]
pub(super) struct Planted {
    pub(super) id: Generation,
    /// Words that the reason for rejecting it must hold.
    pub(super) reason: &'static str,
}

/// The latest export and its import. A new name is used once the last one is taken, so an attempt
/// after a crash meets what that crash left.
#[derive(Clone, Debug, Default)]
pub(super) struct Transfers {
    pub(super) number: u32,
    pub(super) attempt: Option<Attempt>,
}

#[derive(Clone, Debug)]
pub(super) struct Attempt {
    pub(super) entries: Vec<OwnedEntry>,
    pub(super) exported: bool,
    pub(super) imported: bool,
}
