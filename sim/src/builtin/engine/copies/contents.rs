//! All that a ledger store holds for its user.

use std::collections::BTreeMap;

use brownout::storage::{Tag, parse_key};
use brownout::{CheckpointInfo, Engine, Status};

use crate::Result;
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::expect::same;

pub(super) type OwnKeys = BTreeMap<Vec<u8>, Vec<u8>>;

pub(super) struct Contents {
    pub entries: Vec<OwnedEntry>,
    pub bookmark: Option<Vec<u8>>,
    /// None on a read-only engine.
    pub ids: Vec<u128>,
    pub checkpoints: Vec<CheckpointInfo>,
    pub status: Status,
    pub signals: usize,
}

impl Contents {
    pub fn of(engine: &Engine) -> Self {
        Self {
            entries: OwnedEntry::all_of(engine),
            bookmark: engine.bookmark(),
            ids: engine.event_ids(),
            checkpoints: engine.checkpoints(),
            status: engine.status(),
            signals: engine.schema().signals().len(),
        }
    }

    /// Whether nothing was ever deleted or rolled back. Each of those takes a sequence number.
    pub fn only_grew(&self) -> bool {
        self.status.wal_sequence.get() == self.status.events
    }

    /// Compares what a checkpoint holds. `whose` names the expected contents.
    pub fn check_ledger(&self, invariant: &'static str, whose: &str, found: &Self) -> Result<()> {
        check_same_bits(whose, &self.entries, &found.entries)?;
        let what = format_args!("the bookmark and the ids are not {whose}");
        same(invariant, what, (&self.bookmark, &self.ids), (&found.bookmark, &found.ids))
    }

    pub fn check_all(&self, invariant: &'static str, whose: &str, found: &Self) -> Result<()> {
        self.check_ledger(invariant, whose, found)?;
        let rest = |it: &Self| (it.status.wal_sequence, it.signals, it.checkpoints.clone());
        let what = format_args!("the sequence number, signals and checkpoints are not {whose}");
        same(invariant, what, rest(self), rest(found))
    }
}

/// The keys in the backend that are not the engine's.
pub(super) fn own_keys(engine: &Engine) -> Result<OwnKeys> {
    let mut own = OwnKeys::new();
    for key in engine.storage().scan_keys(&[]) {
        let key = key?;
        if !matches!(parse_key(&key), Ok((_, Tag::Sig, _))) {
            own.extend(engine.storage().get(&key)?.map(|value| (key, value)));
        }
    }
    Ok(own)
}
