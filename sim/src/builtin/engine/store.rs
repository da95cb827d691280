//! Opening the engine on the simulated disk, and applying operations to it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use brownout::feed::{SnapshotStore, Update};
use brownout::storage::{FjallOptions, LogBackend};
use brownout::{
    Applied, Batch, CheckpointInfo, CheckpointMeta, Engine, Env, Event, NoopWal, Preview, Receipt,
    Schema, Sequence, SignalLedger, StorageEngine, flat,
};

use super::compare::Entries;
use super::copies::{self, Harming};
use super::copy_ops::Trial;
use super::entity::{EntitySpec, OwnedEntry};
use super::ops::{
    CheckpointDamage, EngineConfig, EngineOp, EventSpec, FIRST_SIGNALS, Flat, SIGNALS, builder,
    checkpoint_name, schema,
};
use super::scratch::{DB, EngineRun, Planted, Transfers};
use super::{damage, lookups, replies};
use crate::builtin::tampering::Tampering;
use crate::{Ack, Error, Restart, Result};

const FEED: &str = "feed";

pub(crate) struct EngineStore {
    pub(super) engine: Engine,
    pub(super) feed: Option<SnapshotStore>,
    pub(super) env: Env,
    /// The harm that this opening had to notice.
    pub(super) planted: Option<Planted>,
    pub(super) receipt: Option<Receipt>,
    signals: usize,
    answer: Arc<AtomicBool>,
}

/// Writes a store as releases with flat checkpoints did.
fn write_flat(env: &Env, config: &EngineConfig, Flat { v1, events }: &Flat) -> Result<()> {
    env.fs().create_dir(Path::new(DB))?;
    env.fs().sync_dir(Path::new("."))?;
    let storage = LogBackend::open(env.clone(), &Path::new(DB).join("data"), config.log_options())?;
    let ledger = SignalLedger::new(schema(FIRST_SIGNALS), NoopWal);
    for event in events
        .iter()
        .filter(|event| event.entity.has_valid_id())
        .map(|event| event.for_engine(FIRST_SIGNALS))
    {
        ledger.record_signal(event.signal, event.entity, event.weight, event.time)?;
    }
    let meta = CheckpointMeta::new(env.now(), Sequence::new(ledger.event_count()));
    ledger.checkpoint(&storage, meta)?;
    if *v1 {
        storage.put(&flat::meta_key(), &flat::encode_meta(&meta))?;
    }
    Ok(storage.flush()?)
}

/// Lets one expected refusal pass as a success that changed nothing.
fn unless_refused<T>(result: brownout::Result<T>, expected: bool) -> brownout::Result<()> {
    match result {
        Err(brownout::Error::Refused | brownout::Error::InvalidInput(_)) if expected => Ok(()),
        Err(error) if damage::is_one_too_many(&error) => Ok(()),
        other => other.map(drop),
    }
}

impl EngineStore {
    pub(super) fn open(env: Env, first_schema: &Schema, run: &mut EngineRun) -> Result<Self> {
        run.scratch.needs_one_checkpoint = false;
        let env = run.config.knobs.apply(env.with_self_checks(true));
        let planted = run.scratch.planted.take();
        if let Some(flat) = run.config.flat.as_ref().filter(|_| run.is_fresh()) {
            run.disk().undisturbed(|| write_flat(&env, &run.config, flat))?;
            copies::check_flat(run)?;
        }
        if std::mem::take(&mut run.scratch.is_cleaning) && run.config.follows_up {
            copies::check_with_torn_end(run)?;
        }
        let answer = Arc::new(AtomicBool::new(false));
        let asked = Arc::clone(&answer);
        let builder = builder(DB, &env, &run.config).confirmation(move |preview: &Preview| {
            replies::check_preview(preview);
            asked.load(Relaxed)
        });
        let engine = builder.schema(first_schema.clone()).open()?;
        let feed = |config: &EngineConfig| {
            let feed = SnapshotStore::builder().env(env.clone()).backend(config.backend());
            let feed = feed.fjall_options(config.fjall_options(FjallOptions::for_feed()));
            feed.log_options(config.log_options()).open(FEED)
        };
        let feed = Self::has_feed(run).then(|| feed(&run.config));
        let signals = engine.schema().signals().len();
        Ok(Self { engine, feed: feed.transpose()?, env, planted, receipt: None, signals, answer })
    }

    /// A feed that media faults have hit may have to resynchronise, which the `feed` subject checks.
    /// And if they take the ledger's last commit, the two stores are no longer one prefix.
    /// It then stays out, whatever becomes of the damaged file's name.
    pub(super) fn has_feed(run: &mut EngineRun) -> bool {
        let parts_them = |path: &Path| path.starts_with(FEED) || damage::is_in_a_log(path);
        run.scratch.feed_is_out |=
            damage::media_damage(run).iter().any(|hit| parts_them(&hit.path));
        run.config.feed && !run.scratch.feed_is_out
    }

    pub(super) fn apply(&mut self, op: &EngineOp, run: &mut EngineRun) -> Result<Ack> {
        run.scratch.needs_one_checkpoint = matches!(
            op,
            EngineOp::Rollback { .. }
                | EngineOp::Damage { .. }
                | EngineOp::NameAfterRot { .. }
                | EngineOp::DeleteAfterRot { .. }
        );
        run.scratch.is_cleaning = !matches!(op, EngineOp::Commit { .. } | EngineOp::Read { .. });
        if let EngineOp::Commit { events, .. } = op {
            run.scratch.may_have_names |= events.iter().any(|it| !it.entity.has_valid_id());
        }
        if let EngineOp::Name { .. }
        | EngineOp::Delete { .. }
        | EngineOp::Rollback { .. }
        | EngineOp::NameAfterRot { .. }
        | EngineOp::DeleteAfterRot { .. }
        | EngineOp::RewindBackend { .. } = op
        {
            let Entries { sequence, all } = Entries::of(&self.engine);
            run.scratch.at_checkpoints.insert(sequence, all);
        }
        let engine = &self.engine;
        let result = match *op {
            EngineOp::Commit { ref events, bookmark } => self.commit(events, bookmark),
            EngineOp::Read { .. } => Ok(()),
            EngineOp::Lookup { ref entity } => {
                return lookups::beside(engine, &self.env, entity, run).map(|()| Ack::Durable);
            }
            EngineOp::PowerLoss => {
                run.restart_after(Restart::PowerLossLosingAll);
                Ok(())
            }
            EngineOp::Tick { seconds, steps } => {
                run.disk().advance(Duration::from_secs(seconds.into()));
                return self.background(run, |store| store.tick(steps));
            }
            EngineOp::Checkpoint => return self.background(run, |store| store.engine.checkpoint()),
            EngineOp::AddSignal => {
                engine.add_signals(&schema(SIGNALS.len())).map(|()| self.signals = SIGNALS.len())
            }
            EngineOp::Name { name } => {
                unless_refused(engine.create_checkpoint(Some(&checkpoint_name(name))), false)
            }
            EngineOp::Pin { nth, pinned } => {
                self.nth(nth).map_or(Ok(()), |it| engine.pin_checkpoint(it.id, pinned))
            }
            EngineOp::Forget { nth, yes } => self
                .nth(nth)
                .map_or(Ok(()), |it| self.answering(yes, || engine.delete_checkpoint(it.id))),
            EngineOp::Delete { ref target, yes } => {
                self.counting(yes, || engine.delete(&target.selection(self.signals)))?
            }
            EngineOp::Rollback { nth, yes } => {
                run.scratch.has_tried_rollback = true;
                return self.roll_back(nth, yes).map(|()| Ack::Durable);
            }
            EngineOp::Export => {
                return Transfers::export_and_import(self, run).map(|()| Ack::Durable);
            }
            EngineOp::Feed { ref updates } => self.feed(updates),
            EngineOp::Damage { harm, object, at } => {
                // This also replaces any checkpoint that was harmed before.
                engine.checkpoint()?;
                if !run.disk().is_halted() {
                    damage::harm_checkpoint(engine, run, harm, object, at)?;
                }
                Ok(())
            }
            EngineOp::HarmCopy { sealed, repairs, ref harms, ref objects, own_keys, trouble } => {
                if sealed {
                    engine.checkpoint()?;
                }
                let (after_checkpoint, own_keys) = (sealed, own_keys.unwrap_or(0));
                Harming { after_checkpoint, own_keys, objects, files: harms, repairs, trouble }
                    .check(engine, run)?;
                Ok(())
            }
            EngineOp::Trial(ref trial) => return trial.check(run).map(|()| Ack::Durable),
            EngineOp::NameAfterRot { name, object, at } => {
                self.rot(object, at, run)?;
                unless_refused(engine.create_checkpoint(Some(&checkpoint_name(name))), false)
            }
            EngineOp::DeleteAfterRot { ref target, object, at } => {
                self.rot(object, at, run)?;
                self.counting(true, || engine.delete(&target.selection(self.signals)))?
            }
            EngineOp::RewindBackend { name } => {
                engine.checkpoint()?;
                damage::rewind_backend(engine, run, &checkpoint_name(name))?;
                Ok(())
            }
        };
        result.map(|()| Ack::Durable).map_err(|error| self.after_error(error, run))
    }

    /// Takes a checkpoint, and flips a bit of it.
    fn rot(&self, object: u8, at: u16, run: &mut EngineRun) -> Result<()> {
        self.engine.checkpoint()?;
        if !run.disk().is_halted() {
            damage::harm_checkpoint(&self.engine, run, CheckpointDamage::FlipInValue, object, at)?;
        }
        // The next recovery has nothing to reject if the lane is replaced or dropped before that.
        run.scratch.planted = None;
        Ok(())
    }

    fn commit(&mut self, events: &[EventSpec], bookmark: Option<u8>) -> brownout::Result<()> {
        let result = match (events, bookmark) {
            ([spec @ EventSpec { id: None, .. }], None) => {
                let Event { signal, entity, weight, time, .. } = spec.for_engine(self.signals);
                match &spec.entity {
                    EntitySpec::Id(_) => self.engine.record(signal, entity, weight, time),
                    EntitySpec::Name(name) => self.engine.record_named(signal, name, weight, time),
                }
            }
            _ => {
                let mut batch: Batch =
                    events.iter().map(|it| it.for_engine(self.signals)).collect();
                bookmark.into_iter().for_each(|bookmark| batch.set_bookmark([bookmark]));
                self.engine.commit(batch)
            }
        };
        self.receipt = result.as_ref().ok().copied();
        unless_refused(result, events.iter().any(|event| event.entity == EntitySpec::REFUSED))
    }

    fn tick(&mut self, steps: u8) -> brownout::Result<()> {
        for _ in 0..steps {
            let feed_has_more = self.feed.as_mut().map_or(Ok(false), SnapshotStore::tick)?;
            if !self.engine.tick()? && !feed_has_more {
                break;
            }
        }
        Ok(())
    }

    /// Background work changes no state, so the run goes on with the same engine after it fails.
    fn background(
        &mut self,
        run: &mut EngineRun,
        work: impl FnOnce(&mut Self) -> brownout::Result<()>,
    ) -> Result<Ack> {
        match work(self) {
            Err(error)
                if run.call_has_failed() && !matches!(error, brownout::Error::Poisoned(_)) =>
            {
                run.count("went_on_after_failed_background_work");
                Ok(Ack::Durable)
            }
            other => Ok(other.map(|()| Ack::Durable)?),
        }
    }

    fn nth(&self, nth: u8) -> Option<CheckpointInfo> {
        let mut all = self.engine.checkpoints();
        usize::from(nth).checked_rem(all.len()).map(|at| all.swap_remove(at))
    }

    fn answering<T>(
        &self,
        yes: bool,
        operation: impl FnOnce() -> brownout::Result<T>,
    ) -> brownout::Result<()> {
        self.answer.store(yes, Relaxed);
        unless_refused(operation(), !yes)
    }

    /// The outer error is a wrong reply, and the inner one the operation's own.
    fn counting(
        &self,
        yes: bool,
        operation: impl FnOnce() -> brownout::Result<Applied>,
    ) -> Result<brownout::Result<()>> {
        let (before, mut applied) = (OwnedEntry::all_of(&self.engine), None);
        let result = self.answering(yes, || operation().map(|it| applied = Some(it)));
        applied.map_or(Ok(()), |it| replies::check_applied(&self.engine, &before, &it))?;
        Ok(result)
    }

    fn roll_back(&self, nth: u8, yes: bool) -> Result<()> {
        let Some(target) = self.nth(nth) else { return Ok(()) };
        let state = || (self.engine.status().wal_sequence, self.engine.checkpoints());
        let before = state();
        match self.counting(yes, || self.engine.rollback(target.id))? {
            Err(error) if error.is_damage() && state() != before => Err(Error::violation(
                "rollback",
                format!("a rollback that failed changed the store: {error}"),
            )),
            other => Ok(other?),
        }
    }

    fn feed(&mut self, updates: &[(u8, Option<u16>)]) -> brownout::Result<()> {
        let Some(feed) = &mut self.feed else { return Ok(()) };
        let cursor = feed.cursor() + 1;
        let update = |&(key, value): &(u8, Option<u16>)| match value {
            Some(value) => Update::put([key], value.to_le_bytes(), cursor),
            None => Update::delete([key]),
        };
        feed.apply(updates.iter().map(update), cursor)
    }

    /// The operation's error, unless the engine deals wrongly with a failed sync.
    fn after_error(&self, error: brownout::Error, run: &mut EngineRun) -> Error {
        let failed_sync = matches!(&error, brownout::Error::Io { action: "sync", path, .. } if path.starts_with(DB));
        if failed_sync
            && !matches!(self.engine.commit(Batch::new()), Err(brownout::Error::Poisoned(_)))
        {
            return Error::violation(
                "failed-sync",
                format!("the engine still takes writes after this: {error}"),
            );
        }
        // What that sync has dropped can still be read, and must not get into an export.
        if failed_sync
            && run.config.follows_up
            && let Err(violation) = Trial::Export(Tampering::Nothing).check(run)
        {
            return violation;
        }
        error.into()
    }
}
