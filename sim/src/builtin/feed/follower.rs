//! A feed store that follows a simulated stream.
//!
//! What the store should hold depends on how far the follower has got, so the stream is the model: the
//! store must be its fold up to the store's own cursor, and that cursor no older than what was durable.

use brownout::feed::SnapshotStore;
use brownout::storage::LogOptions;
use brownout::{Backend, CrashPoint};

use super::ops::{FeedConfig, FeedOp};
use super::store::{DB, FeedScratch, FeedStore, LONG_WAIT};
use super::stream::StreamEvent;
use super::transfers::Transfer;
use super::{BACKEND_CRASH_POINTS, FeedDamage};
use crate::builtin::knobs::with_probes;
use crate::{Ack, Claims, Fault, Mismatch, Profile, Result, Rng, RunOf, Subject};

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

pub(super) struct FeedSubject;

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
        FeedConfig::draw(rng)
    }

    fn workload(&self, config: &FeedConfig, rng: &mut Rng, len: usize) -> Vec<FeedOp> {
        (0..len).map(|_| FeedOp::draw(config, rng)).collect()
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
        Ok(FeedStore::new(store))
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
