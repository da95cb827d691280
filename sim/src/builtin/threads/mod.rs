//! Our engine under several threads at once.
//!
//! An operation is a [`Round`] of threads. What it does depends on how they interleave, so the
//! runner's model cannot follow it. The subject keeps its own: the states that the replies so far
//! allow. A recovery must show one of them.

mod client;
mod coroutine;
mod files;
mod history;
mod model;
mod ops;
mod round;
mod scheduler;
#[cfg(test)]
mod tests;
mod workload;

use std::cell::Cell;
use std::rc::Rc;

use brownout::{CrashPoint, Env};

use self::client::{Journal, Shared};
use self::files::Process;
use self::history::{NEVER, Record};
use self::model::State;
use self::ops::{DB, FIRST_SIGNALS, Round, ThreadsConfig};
use super::SubjectEntry;
use crate::check::invariant::LIVENESS;
use crate::{Ack, Claims, Disk, Error, Fault, Mismatch, Profile, Result, Rng, Run, Subject};

const IN_DOUBT_RECOVERED: &str = "recovered_with_calls_in_doubt";

pub(super) fn entries() -> Vec<SubjectEntry> {
    let description =
        "the brownout engine with concurrent writers, readers, checkpoints and rollbacks";
    vec![SubjectEntry::new("engine-threads", description, ThreadsSubject { env: Disk::env })]
}

struct ThreadsSubject {
    /// Tests put something between the engine and the disk here.
    env: fn(&Disk) -> Env,
}

type ThreadsRun = Run<ThreadsConfig, Possible>;

/// What the store may hold.
struct Possible {
    /// After the last round in which every call returned.
    states: Vec<State>,
    /// The round since then, which a crash or an error has ended.
    unsettled: Vec<Record>,
    exports: Rc<Cell<u32>>,
}

impl Default for Possible {
    fn default() -> Self {
        Self { states: vec![State::default()], unsettled: Vec::new(), exports: Rc::default() }
    }
}

/// Moves a round's journal to the subject's notes, also when a thread panics after a crash.
struct Filing<'a>(&'a Shared, &'a mut ThreadsRun);

impl Drop for Filing<'_> {
    fn drop(&mut self) {
        let Self(shared, run) = self;
        let mut records = std::mem::take(&mut shared.journal.borrow_mut().records);
        if run.call_has_failed() {
            // Another process can read a group whose sync has failed, and which then never lands.
            records.retain(|record| record.returned != NEVER || record.is_in_doubt());
        }
        round::count_overlaps(&records, run);
        run.scratch.unsettled = records;
    }
}

impl Subject for ThreadsSubject {
    type Config = ThreadsConfig;
    type Op = Round;
    type Store = Rc<Shared>;
    type Model = ();
    /// How the recovered state differs from the nearest possible one, if it is none of them.
    type Observed = Option<Mismatch>;
    type Scratch = Possible;

    fn claims(&self, _profile: Profile) -> Claims {
        let is_reached =
            |name: &&str| !["Upgrade", "Feed"].iter().any(|absent| name.starts_with(absent));
        Claims::new()
            .with(&[Fault::GarbledSector, Fault::TornSector])
            .crash_points(CrashPoint::ALL.iter().map(|point| point.name()).filter(is_reached))
            .counters(round::COUNTERS)
            .counters([IN_DOUBT_RECOVERED])
    }

    fn config(&self, rng: &mut Rng) -> ThreadsConfig {
        workload::config(rng)
    }

    fn workload(&self, _config: &ThreadsConfig, rng: &mut Rng, len: usize) -> Vec<Round> {
        workload::workload(rng, len)
    }

    fn epilogue(&self, _config: &ThreadsConfig, rng: &mut Rng) -> Vec<Round> {
        workload::epilogue(rng)
    }

    fn model(&self, _config: &ThreadsConfig) {}

    fn update(&self, _model: &mut (), _round: &Round) {}

    fn open(&self, run: &mut ThreadsRun) -> Result<Rc<Shared>> {
        let (disk, config) = (run.disk().clone(), run.config.clone());
        let env = |process| files::env(&disk, (self.env)(&disk), process);
        let builder = config.builder(DB, &env(Process::Writer));
        Ok(Rc::new(Shared {
            engine: builder.schema(ops::schema(FIRST_SIGNALS)).open()?,
            reader: env(Process::Reader),
            journal: Default::default(),
            exports: Rc::clone(&run.scratch.exports),
            disk,
            config,
        }))
    }

    fn apply(&self, shared: &mut Rc<Shared>, round: &Round, run: &mut ThreadsRun) -> Result<Ack> {
        round::play(shared, round, Filing(shared, run).1)?;
        let Journal { errors, .. } = shared.journal.take();
        // After background work has failed, the run goes on with the same engine.
        let goes_on = |is_background| is_background && run.call_has_failed();
        if let Some((error, _)) = errors.into_iter().find(|&(_, background)| !goes_on(background)) {
            return Err(error.into());
        }
        if !run.disk().is_halted() {
            let Possible { states, unsettled, .. } = &mut run.scratch;
            *states = history::outcomes(states, &std::mem::take(unsettled), &run.config)?;
        }
        Ok(Ack::Durable)
    }

    fn observe(&self, shared: &mut Rc<Shared>, run: &mut ThreadsRun) -> Result<Option<Mismatch>> {
        let mut facts = client::everything(&shared.engine);
        facts.push(client::values(&shared.engine)?);
        let Possible { states, unsettled, .. } = &mut run.scratch;
        let possible = history::outcomes(states, unsettled, &run.config)?;
        let mut shown: Vec<_> = possible.iter().filter(|it| it.shows(&facts)).cloned().collect();
        if shown.is_empty() {
            return Ok(Some(history::difference(&possible[0], &facts)));
        }
        shown.iter_mut().for_each(|state| state.learn_ids(&facts));
        *states = shown;
        if std::mem::take(unsettled).iter().any(Record::is_in_doubt) {
            run.count(IN_DOUBT_RECOVERED);
        }
        Ok(None)
    }

    fn matches(&self, _model: &(), difference: &Option<Mismatch>, _run: &ThreadsRun) -> bool {
        difference.is_none()
    }

    fn mismatch(&self, _model: &(), difference: &Option<Mismatch>, _run: &ThreadsRun) -> Mismatch {
        difference.clone().unwrap_or_else(|| Mismatch::new("", ""))
    }

    fn close(&self, shared: Rc<Shared>, _run: &mut ThreadsRun) -> Result<Ack> {
        let shared =
            Rc::into_inner(shared).ok_or_else(|| Error::new("a thread is still running"))?;
        Ok(shared.engine.close().map(|()| Ack::Durable)?)
    }

    fn branch(&self, Possible { states, unsettled, exports }: &Possible) -> Option<Possible> {
        let exports = Rc::new(Cell::clone(exports));
        Some(Possible { states: states.clone(), unsettled: unsettled.clone(), exports })
    }

    /// No fault here damages a checkpoint, so a fallback would hide a race that has.
    fn after_recovery(
        &self,
        shared: &mut Rc<Shared>,
        _model: &(),
        _difference: &Option<Mismatch>,
        run: &mut ThreadsRun,
    ) -> Result<()> {
        let rejected = &shared.engine.recovery_report().rejected;
        if rejected.is_empty() || run.call_has_failed() {
            return Ok(());
        }
        let message = format!("nothing was damaged, and yet recovery rejected {rejected:?}");
        Err(Error::violation("whole-checkpoints", message))
    }

    /// A garbled sector excuses nothing: the engine never writes into one that holds acknowledged data.
    fn accepts_error(&self, _error: &Error, _run: &ThreadsRun) -> bool {
        false
    }

    fn finish(&self, shared: Rc<Shared>, run: &mut ThreadsRun) -> Result<()> {
        if !run.config.audit {
            run.disk().halt();
            return Ok(());
        }
        let builder = run.config.builder(DB, &shared.reader);
        self.close(shared, run)?;
        let report = builder.verify()?;
        if report.recovers && report.findings.is_empty() && report.torn_tail.is_none() {
            return Ok(());
        }
        Err(Error::violation(LIVENESS, format!("a closed store does not verify: {report:?}")))
    }

    fn simplify(&self, round: &Round) -> Vec<Round> {
        workload::simplify(round)
    }
}
