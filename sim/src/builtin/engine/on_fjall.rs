//! The same workloads and oracle on real files and real fjall, in a process for each life.
//!
//! The engine's subject runs unchanged inside that process, on a run of its own whose disk is only a
//! clock. What it must remember across a crash travels in the [`Notes`].

use std::path::Path;
use std::sync::Arc;

use brownout::env::RealFileSystem;
use brownout::{EntityId, Env, Generation, flat};
use brownout_model::text::Bytes;
use serde::{Deserialize, Serialize};

use super::compare::{self, EngineState};
use super::entity::{EntitySpec, OwnedEntry};
use super::ops::{CheckpointDamage, EngineConfig, EngineOp};
use super::oracle::EngineModel;
use super::scratch::{Attempt, DB, EngineRun, EngineScratch, Planted, Transfers};
use super::store::EngineStore;
use super::{EngineSubject, damage};
use crate::builtin::knobs::DrawnKnobs;
use crate::case::transcript::interned;
use crate::subject::{Home, Hosted};
use crate::{Ack, Claims, Error, Fault, Mismatch, Profile, Result, Rng, Run, RunOf, Subject};

const FLUSHED: &str = "runs_in_which_fjall_flushed";
const COMPACTED: &str = "runs_in_which_fjall_compacted";
/// Only a checkpoint writes to fjall, so one operation in this many becomes one.
const CHECKPOINT_ONE_IN: u64 = 20;

pub(super) struct OnFjall(EngineSubject);

pub(super) struct Life {
    store: EngineStore,
    run: EngineRun,
}

/// An error that is a fair answer to the harm that the subject has done.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Accepted(String);

type FlatEntries = Vec<(EntitySpec, Bytes)>;

#[derive(Default, Serialize, Deserialize)]
struct Notes {
    has_harmed: bool,
    planted: Option<(u64, String)>,
    transfers: u32,
    /// The entries, and whether they were exported and imported.
    attempt: Option<(FlatEntries, bool, bool)>,
}

impl Notes {
    fn save(scratch: &EngineScratch, home: &mut Home) -> Result<()> {
        let flat = |it: &OwnedEntry| (it.entity.clone(), Bytes(it.flat_bytes(EntityId::new(1))));
        let attempt = scratch.transfers.attempt.as_ref();
        home.notes = serde_json::to_value(Self {
            has_harmed: scratch.has_harmed,
            planted: scratch.planted.map(|it| (it.id.get(), it.reason.to_owned())),
            transfers: scratch.transfers.number,
            attempt: attempt
                .map(|it| (it.entries.iter().map(flat).collect(), it.exported, it.imported)),
        })?;
        Ok(())
    }

    fn load(home: &Home) -> Result<EngineScratch> {
        let notes = Option::<Self>::deserialize(&home.notes)?.unwrap_or_default();
        let happened = !home.was_cut_short;
        let planted = notes.planted.filter(|_| happened);
        let planted = planted
            .map(|(id, reason)| Planted { id: Generation::new(id), reason: interned(&reason) });
        let owned = |(entity, bytes): (EntitySpec, Bytes)| {
            Ok::<_, Error>(OwnedEntry { entity, entry: flat::decode_entry(&bytes.0)? })
        };
        let attempt = notes.attempt.map(|(entries, exported, imported)| {
            let entries = entries.into_iter().map(owned).collect::<Result<_>>()?;
            let (exported, imported) = (exported && happened, imported && happened);
            Ok::<_, Error>(Attempt { entries, exported, imported })
        });
        let transfers = Transfers { number: notes.transfers, attempt: attempt.transpose()? };
        let (has_harmed, may_have_names) = (notes.has_harmed, true);
        Ok(EngineScratch { has_harmed, may_have_names, planted, transfers, ..Default::default() })
    }
}

impl OnFjall {
    pub fn new() -> Self {
        Self(EngineSubject::through(|clock| {
            Env::new(Arc::new(clock.clone()), Arc::new(RealFileSystem))
        }))
    }

    /// Makes one of the engine's subject's calls, and passes on what that counts and asks for.
    fn pass<T>(
        &self,
        inner: &mut EngineRun,
        outer: &mut RunOf<Self>,
        call: impl FnOnce(&mut EngineRun) -> Result<T>,
    ) -> Result<T> {
        (inner.faulted, inner.in_epilogue) = (outer.faulted, outer.in_epilogue);
        std::mem::swap(&mut inner.tally, &mut outer.tally);
        let result = call(inner);
        std::mem::swap(&mut inner.tally, &mut outer.tally);
        outer.requested = inner.requested.take();
        result.map_err(|error| match self.0.accepts_error(&error, inner) {
            true => Accepted(error.to_string()).into(),
            false => error,
        })
    }
}

impl Hosted for OnFjall {
    const CHECKS_EACH_OPERATION: bool = true;
}

impl Subject for OnFjall {
    type Config = EngineConfig;
    type Op = EngineOp;
    type Store = Life;
    type Model = EngineModel;
    type Observed = EngineState;
    type Scratch = Home;

    fn claims(&self, _: Profile) -> Claims {
        Claims::new()
            .with(&[Fault::TornSector])
            .own_faults([damage::VALUE_DAMAGED, damage::BACKEND_REWOUND])
            .counters([FLUSHED, COMPACTED, "fallback_checks"])
    }

    fn config(&self, rng: &mut Rng) -> EngineConfig {
        let config = self.0.config(rng);
        let fjall_memtable_bytes = Some(*rng.pick(&[512, 1024, 2048, 4096]));
        // The releases that wrote flat checkpoints are not under test, and here a crash could hit them.
        let flat = None;
        // fjall's threads are writers, so a reader needs all its attempts.
        EngineConfig { fjall_memtable_bytes, flat, knobs: DrawnKnobs::draw(rng), ..config }
    }

    fn workload(&self, config: &EngineConfig, rng: &mut Rng, len: usize) -> Vec<EngineOp> {
        let ops = self.0.workload(config, rng, len).into_iter().map(above_fjall);
        ops.map(|op| if rng.one_in(CHECKPOINT_ONE_IN) { EngineOp::Checkpoint } else { op })
            .collect()
    }

    fn epilogue(&self, config: &EngineConfig, rng: &mut Rng) -> Vec<EngineOp> {
        self.0.epilogue(config, rng).into_iter().map(above_fjall).collect()
    }

    fn model(&self, config: &EngineConfig) -> EngineModel {
        self.0.model(config)
    }

    fn update(&self, model: &mut EngineModel, op: &EngineOp) {
        self.0.update(model, op);
    }

    fn open(&self, outer: &mut RunOf<Self>) -> Result<Life> {
        // The engine's subject uses relative paths, and this process is its own.
        std::env::set_current_dir(&outer.scratch.dir)?;
        let mut run = Run::new(outer.config.clone(), outer.disk.clone(), outer.profile);
        (run.scratch, run.fresh) = (Notes::load(&outer.scratch)?, false);
        let store = self.pass(&mut run, outer, |run| self.0.open(run));
        Notes::save(&run.scratch, &mut outer.scratch)?;
        Ok(Life { store: store?, run })
    }

    fn apply(&self, life: &mut Life, op: &EngineOp, outer: &mut RunOf<Self>) -> Result<Ack> {
        let Life { store, run } = life;
        let harms = matches!(
            op,
            EngineOp::Damage { .. }
                | EngineOp::RewindBackend { .. }
                | EngineOp::NameAfterRot { .. }
                | EngineOp::DeleteAfterRot { .. }
        );
        let exports = matches!(op, EngineOp::Export);
        // An export first checks the one before it, which faults must not disturb. A recovery does that.
        if exports && run.scratch.transfers.attempt.is_some() {
            return Ok(Ack::Durable);
        }
        let result = self.pass(run, outer, |run| self.0.apply(store, op, run));
        // The harm may be done although a call of it has failed.
        run.scratch.has_harmed |= harms;
        if harms || exports {
            Notes::save(&run.scratch, &mut outer.scratch)?;
        }
        result
    }

    fn observe(&self, life: &mut Life, outer: &mut RunOf<Self>) -> Result<EngineState> {
        self.pass(&mut life.run, outer, |run| self.0.observe(&mut life.store, run))
    }

    fn matches(&self, model: &EngineModel, observed: &EngineState, _: &RunOf<Self>) -> bool {
        compare::matches(model, observed)
    }

    fn mismatch(&self, model: &EngineModel, observed: &EngineState, _: &RunOf<Self>) -> Mismatch {
        compare::mismatch(model, observed)
    }

    fn close(&self, mut life: Life, outer: &mut RunOf<Self>) -> Result<Ack> {
        self.pass(&mut life.run, outer, |run| self.0.close(life.store, run))
    }

    fn after_apply(
        &self,
        life: &mut Life,
        op: &EngineOp,
        model: &EngineModel,
        outer: &mut RunOf<Self>,
    ) -> Result<()> {
        if !matches!(op, EngineOp::Rollback { .. }) {
            let Life { store, run } = life;
            return self.pass(run, outer, |run| self.0.after_apply(store, op, model, run));
        }
        // The checkpoint's exact bits may have died with an earlier process, so the oracle judges.
        let observed = self.observe(life, outer)?;
        if compare::matches(model, &observed) {
            return Ok(());
        }
        let message = "a rollback did not give the state of its checkpoint";
        Err(Error::mismatch("rollback", message, compare::mismatch(model, &observed)))
    }

    fn after_recovery(
        &self,
        Life { store, run }: &mut Life,
        model: &EngineModel,
        observed: &EngineState,
        outer: &mut RunOf<Self>,
    ) -> Result<()> {
        let result =
            self.pass(run, outer, |run| self.0.after_recovery(store, model, observed, run));
        Notes::save(&run.scratch, &mut outer.scratch).and(result)
    }

    fn accepts_error(&self, error: &Error, _: &RunOf<Self>) -> bool {
        error.downcast_ref::<Accepted>().is_some()
    }

    fn finish(&self, mut life: Life, outer: &mut RunOf<Self>) -> Result<()> {
        count_tables(outer)?;
        self.pass(&mut life.run, outer, |run| self.0.finish(life.store, run))
    }
}

/// The subject cannot flip a bit of a file that fjall has cached, so it flips one of the value.
fn above_fjall(mut op: EngineOp) -> EngineOp {
    if let EngineOp::Damage { harm: harm @ CheckpointDamage::FlipInFile, .. } = &mut op {
        *harm = CheckpointDamage::FlipInValue;
    }
    op
}

/// fjall numbers a keyspace's tables from 0, and only a compaction takes one from below the highest.
fn count_tables(run: &mut RunOf<OnFjall>) -> Result<()> {
    let mut numbers = Vec::new();
    for table in std::fs::read_dir(Path::new(DB).join("data/keyspaces/1/tables"))? {
        numbers.extend(table?.file_name().to_str().and_then(|name| name.parse::<usize>().ok()));
    }
    if let Some(&highest) = numbers.iter().max() {
        run.count(FLUSHED);
        if highest >= numbers.len() {
            run.count(COMPACTED);
        }
    }
    Ok(())
}
