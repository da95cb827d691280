//! The engine looks after its files: it checkpoints in time, finds rot, and keeps no more than it needs.

use std::time::Duration;

use brownout::env::Knob;
use brownout::{AlwaysYes, Batch, Engine, EntityId, Event, Selection};

use super::StoreCopy;
use crate::Result;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::leaks::{self, finish_background_work};
use crate::builtin::engine::ops::{EventSpec, SIGNALS};
use crate::builtin::engine::scratch::DB;
use crate::builtin::expect::{refuses, require, same};

const INVARIANT: &str = "upkeep";
const INTERVAL: Duration = Duration::from_secs(600);
/// The first of two ranges of 256 entities that no workload uses.
pub(super) const SPARE: u64 = 0x5eed << 32;
/// A layer with more chunks has an index.
const CHUNKS_WITHOUT_INDEX: usize = 4;

impl StoreCopy<'_> {
    pub fn fill(&self, engine: &Engine, first: u64, count: u64) -> Result<()> {
        let event = |at| Event::new(SIGNALS[0].0, EntityId::new(first + at), 1.0, self.env.now());
        Ok(engine.commit((0..count).map(event).collect()).map(drop)?)
    }

    fn checkpoint_both_lanes(&self, engine: &Engine) -> Result<()> {
        (0..2).try_for_each(|_| Ok(self.touch(engine).and_then(|()| engine.checkpoint())?))
    }

    pub fn check_nothing_to_replay(&self, when: &str) -> Result<()> {
        let replayed = self.store(DB).read_only(true).open()?.recovery_report().replayed;
        same(INVARIANT, format_args!("the log is replayed {when}"), 0, replayed)
    }

    /// Ticks take a checkpoint once the interval has passed, and not before.
    pub fn check_background(&self) -> Result<()> {
        let engine = self.store(DB).checkpoint_interval(INTERVAL).open()?;
        for _ in 0..2 {
            let before = engine.status().checkpoint;
            self.touch(&engine)?;
            self.disk.advance(INTERVAL - Duration::from_nanos(1));
            finish_background_work(&engine)?;
            same(INVARIANT, "a checkpoint has come early", before, engine.status().checkpoint)?;
            self.disk.advance(Duration::from_nanos(1));
            finish_background_work(&engine)?;
            self.check_nothing_to_replay("after the interval")?;
        }
        leaks::check_objects(&engine)
    }

    /// What a call has made garbage of is gone when it returns.
    pub fn check_cleaning(&self) -> Result<()> {
        let engine = self.open()?;
        self.touch(&engine)?;
        let named = engine.create_checkpoint(None)?;
        leaks::check_objects(&engine)?;
        let mut bytes = 0;
        for key in &engine.checkpoint_keys(named.id)?[1..] {
            bytes += engine.storage().get(key)?.map_or(0, |chunk| chunk.len() as u64);
        }
        same(INVARIANT, "a checkpoint gives another size than its chunks'", bytes, named.bytes)?;
        engine.pin_checkpoint(named.id, true)?;
        engine.delete(&Selection::Entity(EntityId::new(1)))?;
        leaks::check_objects(&engine)?;
        engine.rollback(named.id)?;
        leaks::check_objects(&engine)?;
        engine.delete_checkpoint(named.id)?;
        leaks::check_objects(&engine)?;
        drop(engine);
        self.check_refused_checkpoint()
    }

    /// A checkpoint that is one too many has been stored by the time that it is refused.
    fn check_refused_checkpoint(&self) -> Result<()> {
        let env = self.run.config.knobs.with(Knob::NamedCheckpoints, 1).apply(self.env.clone());
        let engine = self.store(DB).env(env).confirmation(AlwaysYes).open()?;
        engine.checkpoints().iter().try_for_each(|named| engine.delete_checkpoint(named.id))?;
        engine.create_pinned_checkpoint(None)?;
        self.fill(&engine, SPARE, 40)?;
        refuses!(engine.create_checkpoint(None), brownout::Error::InvalidInput(_));
        self.fill(&engine, SPARE, 40)?;
        engine.checkpoint()?;
        leaks::check_objects(&engine)
    }

    /// Once every entry has changed, a checkpoint holds each just once, in chunks of the chosen size.
    pub fn check_rewriting(&self) -> Result<()> {
        let engine = self.open()?;
        self.checkpoint_both_lanes(&engine)?;
        let again = |it: OwnedEntry| {
            let (signal, nanos) = (it.signal() as u8, it.entry.last_update().as_nanos());
            EventSpec { signal, entity: it.entity, weight: 1.0, nanos, id: None }
        };
        let events: Vec<_> = OwnedEntry::all_of(&engine).into_iter().map(again).collect();
        engine.commit(events.iter().map(|it| it.for_engine(SIGNALS.len())).collect::<Batch>())?;
        let id = engine.create_checkpoint(None)?.id;
        let chunks = events.len().div_ceil(self.run.config.chunk_entries.max(1).into());
        let others = 1 + usize::from(!engine.event_ids().is_empty());
        let expected = (chunks + others, chunks > CHUNKS_WITHOUT_INDEX);
        let found =
            (engine.checkpoint_keys(id)?.len(), !engine.checkpoint_index_keys(id)?.is_empty());
        same(INVARIANT, "a checkpoint has other objects, or another index", expected, found)
    }

    /// A lane does not go on building on a chunk that has rotted, nor on a chain of any length.
    pub fn check_scrubbing(&self) -> Result<()> {
        let knobs = &self.run.config.knobs;
        let rounds = knobs.get(Knob::DeltasBetweenScrubs).min(knobs.get(Knob::LaneLayers)) + 1;
        let engine = self.open()?;
        self.fill(&engine, SPARE, 2 * rounds as u64)?;
        self.checkpoint_both_lanes(&engine)?;
        let newest = || engine.checkpoint_keys(engine.status().checkpoint.unwrap_or_default());
        let rotten = newest()?.swap_remove(1);
        engine.storage().put(&rotten, b"rot")?;
        (0..rounds).try_for_each(|_| self.checkpoint_both_lanes(&engine))?;
        let is_rotten = engine.storage().get(&rotten)?.is_some_and(|it| it == b"rot");
        let is_in_use = is_rotten && newest()?.contains(&rotten);
        require!(
            INVARIANT,
            !is_in_use,
            "a lane still has a rotten chunk after {rounds} checkpoints"
        );
        Ok(())
    }

    /// A lookup finds the removals in a delta that has an index.
    pub fn check_removals(&self) -> Result<()> {
        let tuning = self.run.config.tuning().chunk_entries(4);
        let engine = self.store(DB).tuning(tuning).confirmation(AlwaysYes).open()?;
        self.fill(&engine, SPARE, 20)?;
        self.fill(&engine, SPARE + 256, 40)?;
        self.checkpoint_both_lanes(&engine)?;
        engine.delete(&Selection::KeyPrefix(SPARE.to_be_bytes()[..7].to_vec()))?;
        engine.checkpoint()?;
        let now = self.env.now();
        for entity in [SPARE, SPARE + 19, SPARE + 256].map(|id| id.to_string()) {
            let found = self.store(DB).lookup(&entity, now)?.readings;
            let what = format_args!("a lookup of entity {entity} is not what the engine has");
            same("INV-CR-2", what, engine.read_named(&entity, now), found)?;
        }
        Ok(())
    }
}
