//! A feed store that follows a simulated stream.
//!
//! What the store should hold depends on how far the follower has got, so the stream is the model: the
//! store must be its fold up to the store's own cursor, and that cursor no older than what was durable.

use std::collections::BTreeMap;
use std::time::Duration;

use brownout::feed::{Follower, Page, Progress, Snapshot, SnapshotStore, Summary};
use brownout::storage::LogOptions;
use brownout::{Backend, CrashPoint};
use serde::{Deserialize, Serialize};

use super::repairs::FlushedCopy;
use super::stream::{Connection, Delivery, Position, STEPS_TO_CATCH_UP, Stream, StreamEvent};
use super::transfers::Transfer;
use super::{BACKEND_CRASH_POINTS, FeedDamage, misuse, reads, restores};
use crate::builtin::expect::{require, same, unexcused};
use crate::builtin::harm::{Harm, copy_of};
use crate::builtin::knobs::{DrawnKnobs, with_probes};
use crate::builtin::tampering::Tampering;
use crate::{Ack, Claims, Error, Fault, Mismatch, Profile, Result, Rng, RunOf, Subject};

const CRASH_POINTS: [CrashPoint; 9] = [
    CrashPoint::FeedPreApply,
    CrashPoint::FeedPreFlush,
    CrashPoint::FeedPostFlush,
    CrashPoint::ExportPostStage,
    CrashPoint::ExportPreRename,
    CrashPoint::ExportPostRename,
    CrashPoint::ImportPostStage,
    CrashPoint::ImportPreRename,
    CrashPoint::ImportPostRename,
];
const DB: &str = "db";
/// Longer than any pause between two audits, and than any wait for a flush.
const LONG_WAIT: Duration = Duration::from_secs(3600);

pub(super) struct FeedSubject;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct FeedConfig {
    sync: bool,
    compacted: bool,
    file_bytes: u64,
    keys: u8,
    /// Of the events, and then of the other operations.
    weights: [u32; 12],
    #[serde(default, skip_serializing_if = "DrawnKnobs::are_usual")]
    knobs: DrawnKnobs,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FeedOp {
    Source(StreamEvent),
    Step(Delivery),
    /// A step during whose read these keys are overwritten, which drops their earlier changes.
    RacingStep(Delivery, Vec<u8>),
    /// A new follower runs until it has caught up.
    CatchUp,
    Tick,
    Flush,
    Settle,
    Transfer,
    /// Flushes, and repairs a harmed copy of the store.
    Repair(Vec<Harm>),
    /// After a long wait, the same follower runs until it has caught up.
    Resume,
    /// A tick after a long wait, which must flush.
    LateTick,
    /// Reads the store in every way.
    Read,
    /// These four work on a copy of the disk.
    Misuse,
    /// The stream loses its last changes, and takes others.
    Restore {
        lost: u8,
        others: u8,
    },
    Ship(Tampering),
    ShipFromMemory,
}

#[derive(Clone, Default)]
pub(super) struct FeedScratch {
    stream: Stream,
    /// No recovery may go back before this.
    floor: Position,
    transfer: Transfer,
    last_read: Option<(Snapshot, Summary)>,
    /// Whether a page has begun past the store's cursor.
    has_outrun: bool,
}

pub(super) struct FeedStore {
    store: SnapshotStore,
    follower: Follower,
    progress: Progress,
    /// Whether the last step failed. It may have ended a resynchronisation that `progress` lacks.
    step_failed: bool,
}

impl FeedStore {
    /// Returns whether the follower has caught up.
    fn step(
        &mut self,
        delivery: Delivery,
        burst: &[u8],
        run: &mut RunOf<FeedSubject>,
    ) -> Result<bool> {
        let last_failed = std::mem::replace(&mut self.step_failed, true);
        let live = run.scratch.stream.versions();
        let cursor = self.store.cursor();
        let mut source = Connection::new(&mut run.scratch.stream, delivery, burst);
        let (stepped, page) = (self.follower.step(&mut self.store, &mut source), source.page);
        run.scratch.has_outrun |=
            cursor > 0 && page.as_ref().is_some_and(|it| it.first > cursor + 1);
        let progress = match stepped {
            Err(brownout::Error::Feed(_)) => {
                run.fault("disconnect");
                return Ok(false);
            }
            progress => progress?,
        };
        self.step_failed = false;
        let before = std::mem::replace(&mut self.progress, progress);
        if let Some(page) = page.filter(|_| !last_failed) {
            self.check_progress(before, cursor, &page, run)?;
        }
        if delivery.redeliver > 0 {
            run.fault("redelivery");
        }
        if progress.resyncs > before.resyncs {
            run.count("resynchronised");
        }
        if progress.pruned > before.pruned {
            run.count("dropped_key_removed");
        }
        if burst.iter().any(|key| live.get(key).is_some_and(|&it| it > before.position)) {
            run.fault("superseded_in_read");
        }
        if progress.caught_up || (progress.resyncs > before.resyncs && !last_failed) {
            self.check_fresh(&live, run)?;
        }
        Ok(progress.caught_up)
    }

    /// While nothing has called for a resynchronisation, a step applies just what is new.
    fn check_progress(
        &self,
        before: Progress,
        cursor: u64,
        page: &Page,
        run: &RunOf<FeedSubject>,
    ) -> Result<()> {
        let was_recreated = run.scratch.stream.end().0 > 0;
        if was_recreated || run.scratch.has_outrun || FeedDamage::on(run.disk()) > FeedDamage::None
        {
            return Ok(());
        }
        let new = page.changes.iter().filter(|(sequence, _)| *sequence > cursor).count() as u64;
        let expected = (before.applied + new, page.through.max(cursor), page.last, 0);
        let Progress { applied, position, last, resyncs, caught_up, .. } = self.progress;
        let what = "the changes applied, the position, the end or the resynchronisations are wrong";
        same("true-reply", what, expected, (applied, position, last, resyncs))?;
        require!("true-reply", !caught_up || position >= last, "the follower has caught up early");
        Ok(())
    }

    /// Each key that was `live` when the step began must be there, at that version or a later one.
    fn check_fresh(&self, live: &BTreeMap<u8, u64>, run: &RunOf<FeedSubject>) -> Result<()> {
        let snapshot = match run.disk().undisturbed(|| self.store.load()) {
            // `check` decides whether there is a cause for damage.
            Err(error) if error.is_damage() => return Ok(()),
            snapshot => snapshot?,
        };
        let held = |key: u8| snapshot.entries.get(&[key][..]).map(|it| it.version);
        let Some((key, version)) = live.iter().find(|&(&key, &it)| held(key) < Some(it)) else {
            return Ok(());
        };
        let message = format!(
            "the follower has caught up without version {version} of key {key}, with {}",
            describe(&snapshot)
        );
        Err(Error::violation("feed-has-live-keys", message))
    }

    fn catch_up(&mut self, run: &mut RunOf<FeedSubject>) -> Result<()> {
        (self.follower, self.progress) = Default::default();
        self.resume(run)
    }

    /// An audit that was under way may have listed the changes too early, so it takes a second one.
    fn resume_after_a_wait(&mut self, run: &mut RunOf<FeedSubject>) -> Result<()> {
        for _ in 0..STEPS_TO_CATCH_UP {
            if self.step(Delivery::FULL, &[], run)? {
                break;
            }
        }
        run.disk().advance(LONG_WAIT);
        self.resume(run)
    }

    fn read(&self, run: &mut RunOf<FeedSubject>) -> Result<()> {
        let (store, disk) = (&self.store, run.disk().clone());
        disk.undisturbed(|| {
            let content = match store.load() {
                Err(error) if error.is_damage() => None,
                content => Some(content?),
            };
            reads::check_verdict(
                store,
                content.is_some(),
                FeedDamage::on(&disk) > FeedDamage::None,
            )?;
            if let Some(content) = content {
                let earlier = run.scratch.last_read.as_ref();
                run.scratch.last_read = Some(reads::check(store, &content, earlier)?);
            }
            Ok(())
        })
    }

    /// The store must just have been flushed.
    fn on_a_copy(&self, op: &FeedOp, run: &mut RunOf<FeedSubject>) -> Result<()> {
        let is_calm = !run.call_has_failed() && FeedDamage::on(run.disk()) == FeedDamage::None;
        if !is_calm || run.disk().is_halted() {
            return Ok(());
        }
        let (disk, stream) = (&copy_of(run.disk()), &run.scratch.stream);
        let env = &run.config.knobs.apply(disk.env());
        let checked = match op {
            FeedOp::Repair(harms) => {
                let content = &run.disk().undisturbed(|| self.store.load())?;
                if (FlushedCopy { disk, env, dir: DB, content, stream }).check_repair(harms)? {
                    run.count("repair_checked");
                }
                Ok(())
            }
            FeedOp::Ship(tampering) => tampering.check(disk, env, |dest| {
                SnapshotStore::builder().env(env.clone()).open(DB)?.export(dest)
            }),
            &FeedOp::Restore { lost, others } => {
                restores::of_the_stream(env, DB, stream.clone(), lost, others)
            }
            FeedOp::ShipFromMemory => misuse::export_from_memory(disk, env, stream.clone()),
            _ => misuse::of_the_feed(disk, env, DB, stream.clone()),
        };
        unexcused("liveness", format_args!("on a copy of the store, {op:?} failed"), checked)
    }

    fn resume(&mut self, run: &mut RunOf<FeedSubject>) -> Result<()> {
        for _ in 0..STEPS_TO_CATCH_UP {
            if self.step(Delivery::FULL, &[], run)? {
                let snapshot = run.disk().undisturbed(|| self.store.load())?;
                if run.scratch.stream.is_mirrored_by(&snapshot) {
                    return Ok(());
                }
                let message = format!("the follower has caught up, with {}", describe(&snapshot));
                return Err(Error::violation("feed-equals-source", message));
            }
        }
        Err(Error::violation("liveness", "the follower never catches up"))
    }

    /// Checks the content against the stream. If it is `durable`, no recovery may take it back.
    fn check(&self, durable: bool, run: &mut RunOf<FeedSubject>) -> Result<()> {
        let harm = FeedDamage::on(run.disk());
        if harm == FeedDamage::Head || (harm > FeedDamage::None && self.store.needs_resync()) {
            run.scratch.floor = Position::default();
        }
        let snapshot = match run.disk().undisturbed(|| self.store.load()) {
            Err(error) if error.is_damage() && harm > FeedDamage::None => {
                run.count("damage_refused");
                return Ok(());
            }
            snapshot => snapshot?,
        };
        let FeedScratch { stream, floor, .. } = &mut run.scratch;
        let Some(position) = stream.locate(&snapshot, *floor) else {
            let expected =
                format!("the fold of incarnation {} to cursor {} or later", floor.0, floor.1);
            let states = Mismatch::new(expected, describe(&snapshot));
            return Err(Error::mismatch("feed-is-fold", "the stream never held this", states));
        };
        if durable {
            *floor = position;
        }
        Ok(())
    }
}

fn describe(snapshot: &Snapshot) -> String {
    let versions: Vec<_> = snapshot.entries.iter().map(|(key, it)| (key[0], it.version)).collect();
    format!("cursor {} and (key, version) {versions:?}", snapshot.cursor)
}

impl Subject for FeedSubject {
    type Config = FeedConfig;
    type Op = FeedOp;
    type Store = FeedStore;
    type Model = ();
    type Observed = ();
    type Scratch = FeedScratch;

    fn claims(&self, _: Profile) -> Claims {
        with_probes(Claims::new(), |name| {
            name.starts_with("Feed")
                || name.starts_with("Backend")
                || name == "TransferDiscardsStaging"
        })
        .with(Fault::ALL)
        .crash_points(CRASH_POINTS.iter().chain(&BACKEND_CRASH_POINTS).map(|it| it.name()))
        .own_faults(["disconnect", "redelivery", "superseded_in_read"])
        .counters([
            "resynchronised",
            "dropped_key_removed",
            "damage_refused",
            "transfer_checked",
            "repair_checked",
        ])
        .continues_after_errors()
    }

    fn config(&self, rng: &mut Rng) -> FeedConfig {
        let weights = [40, 10, 4, 3, 3, 1, 40, 3, 10, 5, 2, 3];
        FeedConfig {
            sync: rng.one_in(2),
            compacted: rng.one_in(3),
            file_bytes: 512 << rng.below(7),
            keys: rng.range(1..=16) as u8,
            weights: weights.map(|weight| if weight < 40 && rng.one_in(3) { 0 } else { weight }),
            knobs: DrawnKnobs::draw_with_limits(rng),
        }
    }

    fn workload(&self, config: &FeedConfig, rng: &mut Rng, len: usize) -> Vec<FeedOp> {
        let op = |_| {
            let key = rng.below(config.keys.into()) as u8;
            match rng.weighted(&config.weights) {
                0 => FeedOp::Source(StreamEvent::Put { key, len: rng.skewed(10) as u16 }),
                1 => FeedOp::Source(StreamEvent::Delete { key }),
                2 => FeedOp::Source(StreamEvent::Purge { key }),
                3 => FeedOp::Source(StreamEvent::Erase { key }),
                4 => FeedOp::Source(StreamEvent::Expire { keep: rng.skewed(4) as u8 }),
                5 => FeedOp::Source(StreamEvent::Recreate),
                6 => {
                    let delivery = Delivery {
                        extra: rng.skewed(3) as u8,
                        redeliver: if rng.one_in(4) { rng.skewed(4) as u8 } else { 0 },
                        calls: rng.one_in(8).then(|| rng.below(2) as u8),
                        hides_end: rng.one_in(2),
                    };
                    if rng.one_in(3) {
                        let burst = (0..=rng.below(4)).map(|_| rng.below(config.keys.into()) as u8);
                        FeedOp::RacingStep(delivery, burst.collect())
                    } else {
                        FeedOp::Step(delivery)
                    }
                }
                7 if rng.one_in(2) => FeedOp::Resume,
                7 => FeedOp::CatchUp,
                8 if rng.one_in(4) => FeedOp::LateTick,
                8 => FeedOp::Tick,
                9 if rng.one_in(3) => FeedOp::Read,
                9 => FeedOp::Flush,
                10 => FeedOp::Settle,
                _ => match rng.below(32) {
                    0 => FeedOp::Misuse,
                    1 => FeedOp::ShipFromMemory,
                    2..4 => {
                        FeedOp::Restore { lost: rng.skewed(3) as u8, others: rng.skewed(3) as u8 }
                    }
                    4..8 => FeedOp::Ship(Tampering::draw(rng)),
                    8..20 => FeedOp::Repair(Harm::draw_some(rng)),
                    _ => FeedOp::Transfer,
                },
            }
        };
        (0..len).map(op).collect()
    }

    fn epilogue(&self, _: &FeedConfig, _: &mut Rng) -> Vec<FeedOp> {
        vec![
            FeedOp::Source(StreamEvent::Put { key: 0, len: 0 }),
            FeedOp::CatchUp,
            FeedOp::Transfer,
            FeedOp::Flush,
        ]
    }

    fn model(&self, _: &FeedConfig) {}

    fn update(&self, (): &mut (), _: &FeedOp) {}

    fn open(&self, run: &mut RunOf<Self>) -> Result<FeedStore> {
        let store = SnapshotStore::builder()
            .env(run.config.knobs.apply(run.env()))
            .backend(Backend::Log)
            .log_options(LogOptions::default().file_bytes(run.config.file_bytes))
            .sync(run.config.sync)
            .open(DB)?;
        Ok(FeedStore {
            store,
            follower: Follower::new(),
            progress: Progress::default(),
            step_failed: false,
        })
    }

    fn apply(&self, store: &mut FeedStore, op: &FeedOp, run: &mut RunOf<Self>) -> Result<Ack> {
        // A step that only retries after a failed call has synced nothing.
        let mut durable = run.config.sync && !run.call_has_failed();
        match *op {
            FeedOp::Source(event) => {
                run.scratch.stream.happen(event, run.config.compacted);
                return Ok(Ack::Buffered);
            }
            FeedOp::Step(delivery) => drop(store.step(delivery, &[], run)?),
            FeedOp::RacingStep(delivery, ref burst) => drop(store.step(delivery, burst, run)?),
            FeedOp::CatchUp => store.catch_up(run)?,
            FeedOp::Tick => drop(store.store.tick()?),
            FeedOp::Flush => durable = store.store.flush().map(|()| true)?,
            FeedOp::Settle => durable = store.store.settle().map(|()| true)?,
            FeedOp::Resume => store.resume_after_a_wait(run)?,
            FeedOp::LateTick => {
                run.disk().advance(LONG_WAIT);
                store.store.tick()?;
                durable = !run.call_has_failed();
            }
            FeedOp::Read => store.read(run)?,
            FeedOp::Repair(_)
            | FeedOp::Restore { .. }
            | FeedOp::Misuse
            | FeedOp::Ship(_)
            | FeedOp::ShipFromMemory => {
                durable = store.store.flush().map(|()| true)?;
                store.on_a_copy(op, run)?;
            }
            FeedOp::Transfer => {
                let disk = run.disk().clone();
                run.scratch.transfer.run(
                    &store.store,
                    &disk,
                    &run.config.knobs.apply(disk.env()),
                )?;
                if !run.call_has_failed() && FeedDamage::on(&disk) == FeedDamage::None {
                    disk.undisturbed(|| Transfer::check_tidy(&disk))?;
                }
            }
        }
        store.check(durable, run)?;
        Ok(if durable { Ack::Durable } else { Ack::Buffered })
    }

    fn observe(&self, store: &mut FeedStore, run: &mut RunOf<Self>) -> Result<()> {
        store.check(true, run)?;
        if FeedDamage::on(run.disk()) == FeedDamage::None
            && run.scratch.transfer.check(run.disk())?
        {
            run.count("transfer_checked");
        }
        Ok(())
    }

    fn branch(&self, scratch: &FeedScratch) -> Option<FeedScratch> {
        Some(scratch.clone())
    }

    fn matches(&self, (): &(), (): &(), _: &RunOf<Self>) -> bool {
        // `observe` has made the comparison.
        true
    }

    fn mismatch(&self, (): &(), (): &(), _: &RunOf<Self>) -> Mismatch {
        Mismatch::between(&(), &())
    }
}
