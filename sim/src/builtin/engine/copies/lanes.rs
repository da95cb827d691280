//! With chunks gone from both lanes, `repair` has exactly the entries that one of them still holds.
//!
//! The run's own entries lie in chunks that only the engine knows. These lie four to a chunk, in order.

use brownout::{CheckpointPolicy, Engine, Selection};

use super::StoreCopy;
use super::objects::destroy;
use super::repair::{REPAIRED, SALVAGE};
use super::upkeep::SPARE;
use crate::Result;
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::copy_ops::{Between, LaneLoss};
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::scratch::DB;
use crate::builtin::expect::require;

const CHUNKS: usize = 4;
const CHUNK_ENTRIES: usize = 4;
const ENTRIES: u64 = (CHUNKS * CHUNK_ENTRIES) as u64;

impl StoreCopy<'_> {
    pub fn check_lane_loss(&self, loss: LaneLoss) -> Result<()> {
        // Small segments are soon trimmed. A large one keeps the events that a rollback has undone.
        let segment_bytes = if loss.between == Between::Rollback { 1 << 20 } else { 1024 };
        let tuning =
            self.run.config.tuning().chunk_entries(CHUNK_ENTRIES).segment_bytes(segment_bytes);
        let engine = self.store(DB).tuning(tuning).policy(CheckpointPolicy::minimal()).open()?;
        let lanes = self.fill_both_lanes(&engine, loss.between)?;
        let mut expected = OwnedEntry::all_of(&engine);
        let [older, mut newer] = loss.chunks.map(|it| usize::from(it) % CHUNKS);
        if loss.between == Between::Rollback {
            newer = older;
        }
        let objects = if loss.loses_manifests { [0, 0] } else { [1 + older, 1 + newer] };
        for value in [&lanes[0][objects[0]], &lanes[1][objects[1]]] {
            destroy(self, value)?;
        }
        self.disk.kill();

        let losses = self.store(DB).repair(REPAIRED)?.losses;
        let mut found = OwnedEntry::all_of(&self.store(REPAIRED).read_only(true).open()?);
        let is_whole = older != newer && !loss.loses_manifests;
        require!(SALVAGE, losses.is_empty() == is_whole, "{loss:?} has cost {losses:?}");
        if !is_whole && !loss.loses_manifests {
            let start = CHUNK_ENTRIES * newer;
            let gone: Vec<_> = expected.drain(start..start + CHUNK_ENTRIES).collect();
            // The log may hold some of their events, unless a rollback has undone those.
            let is_partial = |it: &OwnedEntry| gone.iter().any(|gone| gone.key() == it.key());
            found.retain(|it| loss.between == Between::Rollback || !is_partial(it));
        }
        check_same_bits("those that a lane still holds", &expected, &found)
    }

    /// Empties the store first. Returns the older lane's objects, and the newer's.
    fn fill_both_lanes(&self, engine: &Engine, between: Between) -> Result<[Vec<Vec<u8>>; 2]> {
        let newest = || {
            let keys = engine.checkpoint_keys(engine.status().checkpoint.unwrap_or_default())?;
            let values = keys.iter().map(|key| Ok(engine.storage().get(key)?.unwrap_or_default()));
            values.collect::<Result<Vec<_>>>()
        };
        engine.checkpoints().iter().try_for_each(|named| engine.delete_checkpoint(named.id))?;
        engine.delete(&Selection::KeyPrefix(Vec::new()))?;
        for _lane in 0..2 {
            self.fill(engine, SPARE, ENTRIES)?;
            engine.checkpoint()?;
        }
        let older = newest()?;
        let named = (between == Between::Rollback).then(|| engine.create_checkpoint(None));
        self.fill(engine, SPARE, ENTRIES + u64::from(between != Between::Events))?;
        match named.transpose()? {
            Some(named) => drop(engine.rollback(named.id)?),
            // Every entry has changed, so this lane too gets a new base.
            None => {
                engine.delete(&Selection::Name((SPARE + ENTRIES).to_string()))?;
                engine.checkpoint()?;
            }
        }
        Ok([older, newest()?])
    }
}
