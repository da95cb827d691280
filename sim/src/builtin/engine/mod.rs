//! Our own engine as a subject, with its oracle. It uses only the engine's public interface.

mod compare;
mod copies;
mod copy_ops;
mod damage;
mod entity;
mod leaks;
mod lookups;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod on_fjall;
mod ops;
mod oracle;
mod real_files;
mod replies;
mod reserves;
mod scratch;
mod store;
mod stretches;
mod transfers;
mod workload;

use std::sync::Arc;

use brownout::storage::StorageError;
use brownout::{CrashPoint, Env, Schema};

use self::compare::{EngineState, Entries};
use self::entity::{EntitySpec, OwnedEntry};
use self::ops::{EngineConfig, EngineOp, EventSpec, FIRST_SIGNALS, SIGNALS};
use self::oracle::{EngineModel, LastChange};
pub use self::real_files::bench_on_real_files;
use self::scratch::{EngineRun, EngineScratch, Transfers};
use self::store::EngineStore;
use super::knobs::with_probes;
use super::{EventRow, Events, SubjectEntry};
use crate::{Ack, Claims, Disk, Error, Fault, Mismatch, Profile, Result, Rng, Subject};

const RECOVERY_PATHS: [&str; 15] = [
    "fallback_checks",
    "fallback_verified",
    "recovered_from_checkpoint",
    "recovered_from_older_checkpoint",
    "recovered_from_log_alone",
    "recovered_past_torn_tail",
    "upgraded_from_v1",
    "upgraded_from_v2",
    "went_on_after_failed_background_work",
    "duplicates_dropped",
    "recovered_names",
    "repaired_whole",
    "repaired_with_losses",
    "looked_up_with_an_index",
    "trials_on_a_copy",
];

pub(super) fn entries(events: Option<Arc<Events>>) -> Vec<SubjectEntry> {
    let event = |row: &EventRow| EventSpec {
        signal: (row.signal % SIGNALS.len()) as u8,
        entity: row.name.clone().map_or(EntitySpec::Id(row.entity.get()), EntitySpec::of_text),
        weight: row.weight,
        nanos: row.time.as_nanos(),
        id: None,
    };
    let real_events = events.iter().flat_map(|events| &events.rows).map(event).collect();
    let description =
        "the brownout engine on its log-structured backend, with rollback, export and a feed";
    vec![
        SubjectEntry::new(
            "engine",
            description,
            EngineSubject { real_events, ..EngineSubject::new() },
        )
        .taking_events(),
        #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
        SubjectEntry::hosted(
            "engine-fjall",
            "the engine on real files and real fjall, in a child process",
            on_fjall::OnFjall::new(),
        ),
    ]
}

pub(crate) struct EngineSubject {
    env: fn(&Disk) -> Env,
    schema: Schema,
    real_events: Arc<[EventSpec]>,
}

impl EngineSubject {
    pub fn new() -> Self {
        Self::through(Disk::env)
    }

    /// The engine with something between it and the disk.
    pub fn through(env: fn(&Disk) -> Env) -> Self {
        Self { env, schema: ops::schema(FIRST_SIGNALS), real_events: Arc::new([]) }
    }
}

impl Subject for EngineSubject {
    type Config = EngineConfig;
    type Op = EngineOp;
    type Store = EngineStore;
    type Model = EngineModel;
    type Observed = EngineState;
    type Scratch = EngineScratch;

    fn claims(&self, profile: Profile) -> Claims {
        // The `feed` subject has a follower, and this one only a feed store.
        let is_reached = |name: &str| !name.starts_with("Feed");
        // Where a torn write is rare, two of them in a run are too rare to ask for.
        let tears_often = !matches!(profile, Profile::ProcessKill | Profile::Btrfs);
        with_probes(Claims::new(), |name| {
            is_reached(name) && (tears_often || name != "WalDropsTornFile")
        })
        .with(Fault::ALL)
        .crash_points(CrashPoint::ALL.iter().map(|point| point.name()))
        .own_faults([damage::VALUE_DAMAGED, damage::FILE_DAMAGED, damage::BACKEND_REWOUND])
        .counters(RECOVERY_PATHS)
    }

    fn config(&self, rng: &mut Rng) -> EngineConfig {
        workload::config(rng)
    }

    fn workload(&self, config: &EngineConfig, rng: &mut Rng, len: usize) -> Vec<EngineOp> {
        workload::workload(config, rng, len, &self.real_events)
    }

    fn epilogue(&self, _config: &EngineConfig, rng: &mut Rng) -> Vec<EngineOp> {
        workload::epilogue(rng)
    }

    fn model(&self, config: &EngineConfig) -> EngineModel {
        EngineModel::new(config)
    }

    fn update(&self, model: &mut EngineModel, op: &EngineOp) {
        model.update(op);
    }

    fn open(&self, run: &mut EngineRun) -> Result<EngineStore> {
        EngineStore::open((self.env)(run.disk()), &self.schema, run)
    }

    fn apply(&self, store: &mut EngineStore, op: &EngineOp, run: &mut EngineRun) -> Result<Ack> {
        store.apply(op, run)
    }

    fn observe(&self, store: &mut EngineStore, run: &mut EngineRun) -> Result<EngineState> {
        let engine = &store.engine;
        store.feed = store.feed.take().filter(|_| EngineStore::has_feed(run));
        Ok(EngineState {
            entries: Entries::of(engine),
            events: engine.event_count(),
            signals: engine.schema().signals().len(),
            bookmark: engine.bookmark(),
            checkpoints: engine.checkpoints(),
            feed: store.feed.as_ref().map(|feed| feed.load()).transpose()?,
        })
    }

    fn matches(&self, model: &EngineModel, observed: &EngineState, _run: &EngineRun) -> bool {
        compare::matches(model, observed)
    }

    fn mismatch(&self, model: &EngineModel, observed: &EngineState, _run: &EngineRun) -> Mismatch {
        compare::mismatch(model, observed)
    }

    fn close(&self, mut store: EngineStore, run: &mut EngineRun) -> Result<Ack> {
        self.before_crash(&mut store, run);
        (run.scratch.needs_one_checkpoint, run.scratch.is_cleaning) = (false, true);
        store.engine.close()?;
        if !run.disk().is_halted() {
            run.scratch.sealed = run.scratch.commits;
        }
        Ok(Ack::Durable)
    }

    fn after_apply(
        &self,
        store: &mut EngineStore,
        op: &EngineOp,
        model: &EngineModel,
        run: &mut EngineRun,
    ) -> Result<()> {
        let has_changed =
            std::mem::replace(&mut run.scratch.commits, model.commits) != model.commits;
        run.scratch.note_commit_end(model.sequence);
        let has_sealed = match op {
            EngineOp::Checkpoint => true,
            EngineOp::Name { .. } | EngineOp::Delete { .. } | EngineOp::Rollback { .. } => {
                has_changed
            }
            _ => false,
        };
        if has_sealed && !run.call_has_failed() {
            run.scratch.sealed = model.commits;
        }
        match (op, store.receipt.take(), &model.last_change) {
            (EngineOp::Commit { .. }, Some(receipt), _) => {
                let (expected, found) = (
                    (model.sequence, model.ledger.events),
                    (receipt.sequence.get(), receipt.total_events),
                );
                if expected != found {
                    let message = "a receipt has the wrong sequence number or total of events";
                    return Err(Error::mismatch(
                        "live-read",
                        message,
                        Mismatch::between(&expected, &found),
                    ));
                }
                if receipt.duplicates > 0 {
                    run.count("duplicates_dropped");
                }
                Ok(())
            }
            (EngineOp::NameAfterRot { .. }, ..) if has_changed => {
                reserves::check_newest_named(store, run)
            }
            (&EngineOp::Read { signal, ref entity, nanos }, ..) => {
                compare::check_reads(&store.engine, model, signal, entity, nanos)
            }
            (EngineOp::Rollback { .. }, _, LastChange::RollbackTo { sequence }) if has_changed => {
                let expected =
                    run.scratch.at_checkpoints.get(sequence).map_or(&[][..], Vec::as_slice);
                compare::check_same_bits(
                    "those of the checkpoint",
                    expected,
                    &OwnedEntry::all_of(&store.engine),
                )
            }
            _ => Ok(()),
        }
    }

    fn before_crash(&self, store: &mut EngineStore, run: &mut EngineRun) {
        run.scratch.live = Some(Entries::of(&store.engine));
    }

    fn branch(&self, scratch: &EngineScratch) -> Option<EngineScratch> {
        Some(scratch.clone())
    }

    fn after_recovery(
        &self,
        store: &mut EngineStore,
        model: &EngineModel,
        observed: &EngineState,
        run: &mut EngineRun,
    ) -> Result<()> {
        let lost = std::mem::replace(&mut run.scratch.commits, model.commits)
            .saturating_sub(model.commits);
        if lost > 0 && lost > damage::commits_at_risk(run) {
            let message = format!(
                "{lost} acknowledged commits are gone, which the damage to the log does not explain"
            );
            return Err(Error::violation("no-silent-loss", message));
        }
        run.scratch.note_commit_end(model.sequence);
        let sealed = std::mem::replace(&mut run.scratch.sealed, model.commits);
        if model.commits < sealed && damage::media_damage(run).len() < 2 {
            let message = "one fault took a commit without an error, although a checkpoint, a \
                           closing or a recovery had followed it";
            return Err(Error::violation("no-silent-loss", message));
        }
        if let Some(live) = run.scratch.live.take() {
            compare::check_against_live(
                &live,
                &run.scratch.at_checkpoints,
                model,
                &observed.entries,
            )?;
        }
        run.scratch
            .at_checkpoints
            .retain(|&sequence, _| model.saved.iter().any(|it| it.sequence == sequence));

        let report = store.engine.recovery_report();
        if let Some(planted) = store.planted {
            damage::check_fallback(planted, report, run)?;
        }
        run.count(match (report.upgraded_from, report.checkpoint, report.rejected.is_empty()) {
            (Some(1), ..) => "upgraded_from_v1",
            (Some(_), ..) => "upgraded_from_v2",
            (None, Some(_), true) => "recovered_from_checkpoint",
            (None, Some(_), false) => "recovered_from_older_checkpoint",
            (None, None, _) => "recovered_from_log_alone",
        });
        if observed.entries.all.last().is_some_and(|last| !last.entity.has_valid_id()) {
            run.count("recovered_names");
        }
        if report.torn_tail.is_some() {
            run.count("recovered_past_torn_tail");
        }
        replies::check_recovered(&store.engine, &observed.entries.all, run)?;
        if run.config.reserves {
            reserves::check(store, run)?;
        }
        Transfers::check(&store.env, run)
    }

    fn accepts_error(&self, error: &Error, run: &EngineRun) -> bool {
        let is_damage =
            error.downcast_ref::<brownout::Error>().is_some_and(brownout::Error::is_damage)
                || matches!(error.downcast_ref(), Some(StorageError::Damaged(_)));
        let is_damaged = run.scratch.has_harmed || !damage::media_damage(run).is_empty();
        (run.scratch.needs_one_checkpoint && is_damage && is_damaged) || !damage::is_tolerated(run)
    }

    fn may_lose(
        &self,
        acknowledged: &[&EngineOp],
        _observed: &EngineState,
        run: &EngineRun,
    ) -> usize {
        // Only the oracle knows which operations were commits, so `after_recovery` counts them.
        if damage::commits_at_risk(run) > 0 { acknowledged.len() } else { 0 }
    }

    fn finish(&self, store: EngineStore, run: &mut EngineRun) -> Result<()> {
        leaks::check(store, run)
    }
}
