//! A feed store that follows a simulated stream.
//!
//! What the store should hold depends on how far the follower has got, so the stream is the model: the
//! store must be its fold up to the store's own cursor, and that cursor no older than what was durable.

use std::collections::BTreeMap;

use brownout::feed::{Follower, Progress, Snapshot, SnapshotStore};
use brownout::storage::LogOptions;
use brownout::{Backend, CrashPoint};
use serde::{Deserialize, Serialize};

use super::stream::{Connection, Delivery, Position, Stream, StreamEvent};
use super::transfers::Transfer;
use super::{BACKEND_CRASH_POINTS, FeedDamage, repairs};
use crate::builtin::harm::Harm;
use crate::builtin::knobs::{DrawnKnobs, with_probes};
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
/// With full pages, more than a resynchronisation and an audit of the longest stream take.
const STEPS_TO_CATCH_UP: usize = 1000;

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
}

#[derive(Clone, Default)]
pub(super) struct FeedScratch {
    stream: Stream,
    /// No recovery may go back before this.
    floor: Position,
    transfer: Transfer,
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
        let mut source = Connection { stream: &mut run.scratch.stream, delivery, burst };
        let progress = match self.follower.step(&mut self.store, &mut source) {
            Err(brownout::Error::Feed(_)) => {
                run.fault("disconnect");
                return Ok(false);
            }
            progress => progress?,
        };
        self.step_failed = false;
        let before = std::mem::replace(&mut self.progress, progress);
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
        for _ in 0..STEPS_TO_CATCH_UP {
            let delivery = Delivery { extra: u8::MAX, redeliver: 0, calls: None, hides_end: false };
            if self.step(delivery, &[], run)? {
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
                7 => FeedOp::CatchUp,
                8 => FeedOp::Tick,
                9 => FeedOp::Flush,
                10 => FeedOp::Settle,
                _ if rng.one_in(4) => FeedOp::Repair(Harm::draw_some(rng)),
                _ => FeedOp::Transfer,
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
            .open("db")?;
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
            FeedOp::Repair(ref harms) => {
                durable = store.store.flush().map(|()| true)?;
                let disk = run.disk();
                if !run.call_has_failed()
                    && !disk.is_halted()
                    && FeedDamage::on(disk) == FeedDamage::None
                {
                    let content = disk.undisturbed(|| store.store.load())?;
                    if repairs::check(disk, "db", &content, harms, |env| {
                        run.config.knobs.apply(env)
                    })? {
                        run.count("repair_checked");
                    }
                }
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
