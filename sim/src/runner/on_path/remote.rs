//! A hosted subject as the runner sees it: each call becomes a question to the store's process.

use std::sync::{Arc, Mutex, MutexGuard};

use serde::Serialize;
use serde_json::value::{RawValue, to_raw_value};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::session::{History, Session};
use crate::case::transcript::{Answer, Question, interned};
use crate::check::invariant::HARNESS;
use crate::locks::locked;
use crate::subject::Hosted;
use crate::{Ack, Claims, Error, Fault, Mismatch, Profile, Restart, Result, Rng, RunOf, Subject};

/// The faults that real files cannot be given: the tracer sees no reads, and no clock.
const OUT_OF_REACH: &[Fault] = &[
    Fault::ShortRead,
    Fault::ShortWrite,
    Fault::ClockForward,
    Fault::ClockBackward,
    Fault::UnreadableSector,
    Fault::LostWrite,
    Fault::MisdirectedWrite,
];

/// A run keeps every byte that its store writes.
const MAX_OPERATIONS: usize = 2000;

pub(super) fn claims(subject: &impl Hosted, profile: Profile) -> Claims {
    let mut claims = subject.claims(profile).without(OUT_OF_REACH);
    claims.crash_points.clear();
    claims.has_costly_operations = true;
    claims
}

pub(super) struct Remote<S> {
    subject: Arc<S>,
    session: Arc<Mutex<Session>>,
}

/// An open store. Dropping it kills its process.
pub(super) struct Life(Arc<Mutex<Session>>);

impl Drop for Life {
    fn drop(&mut self) {
        locked(&self.0).end_life();
    }
}

fn json(value: &impl Serialize) -> Result<Box<RawValue>> {
    to_raw_value(value).map_err(|error| {
        Error::violation(HARNESS, format!("an operation cannot be written as JSON: {error}"))
    })
}

impl<S: Hosted> Remote<S> {
    pub fn new(subject: Arc<S>, session: Session) -> Self {
        Self { subject, session: Arc::new(Mutex::new(session)) }
    }

    pub fn session(&self) -> MutexGuard<'_, Session> {
        locked(&self.session)
    }

    fn ask(
        &self,
        question: Question,
        data: Option<&RawValue>,
        model: Option<&History>,
        run: &mut RunOf<Self>,
    ) -> Result<Ack> {
        let reply = self.session().ask(question, data, model, run)?;
        reply.counters.into_iter().for_each(|(name, count)| run.tally.counters.add(name, count));
        for (name, count) in reply.faults {
            (0..count).for_each(|_| run.fault(interned(&name)));
        }
        match reply.answer.into_result()? {
            Answer::Durable => {}
            Answer::DurableThenPowerLoss => run.restart_after(Restart::PowerLoss),
            Answer::DurableThenLossOfAll => run.restart_after(Restart::PowerLossLosingAll),
            _ => return Ok(Ack::Buffered),
        }
        Ok(Ack::Durable)
    }

    /// For the questions whose caller takes no error.
    fn compare(&self, question: Question, model: &History, run: &RunOf<Self>) -> Option<Answer> {
        let mut session = self.session();
        let answer = session.ask(question, None, Some(model), run);
        let answer = answer.and_then(|reply| reply.answer.into_result());
        answer.map_err(|error| session.postponed = Some(error)).ok()
    }

    fn absorb(&self, value: &impl Serialize) {
        let mut session = self.session();
        let bytes = serde_json::to_vec(value).unwrap_or_default();
        session.digest = xxh3_64_with_seed(&bytes, session.digest);
    }
}

impl<S: Hosted> Subject for Remote<S> {
    type Config = S::Config;
    type Op = S::Op;
    type Store = Life;
    type Model = History;
    /// It stays in the store's process.
    type Observed = ();
    type Scratch = ();

    fn claims(&self, profile: Profile) -> Claims {
        claims(&*self.subject, profile)
    }

    fn config(&self, rng: &mut Rng) -> S::Config {
        self.subject.config(rng)
    }

    fn workload(&self, config: &S::Config, rng: &mut Rng, len: usize) -> Vec<S::Op> {
        let ops = self.subject.workload(config, rng, len.min(MAX_OPERATIONS));
        self.absorb(&(config, &ops));
        ops
    }

    fn epilogue(&self, config: &S::Config, rng: &mut Rng) -> Vec<S::Op> {
        self.subject.epilogue(config, rng)
    }

    fn model(&self, _: &S::Config) -> History {
        Vec::new()
    }

    fn update(&self, model: &mut History, op: &S::Op) {
        // An operation that JSON cannot hold has already failed the run.
        model.extend(json(op).ok().map(Arc::from));
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<Life> {
        let life = Life(self.session.clone());
        if run.fresh && run.disk.machine().life == 0 {
            self.session().forget();
        }
        let begun = self.session().begin_life(&run.disk, run.fresh);
        begun.map_err(|error| Error::violation(HARNESS, error.to_string()))?;
        let config = json(&run.config)?;
        if run.fresh {
            let disk = run.disk.clone();
            disk.undisturbed(|| self.ask(Question::Create, Some(&config), None, run))?;
            disk.machine().image.settle_all();
        }
        self.ask(Question::Open, Some(&config), None, run).map(|_| life)
    }

    fn apply(&self, _: &mut Life, op: &S::Op, run: &mut RunOf<Self>) -> Result<Ack> {
        self.ask(Question::Apply, Some(&json(op)?), None, run)
    }

    fn observe(&self, _: &mut Life, run: &mut RunOf<Self>) -> Result<()> {
        self.ask(Question::Observe, None, None, run).map(drop)
    }

    /// If the process fails, this says yes, so that `after_recovery` comes and raises the failure.
    fn matches(&self, model: &History, (): &(), run: &RunOf<Self>) -> bool {
        self.compare(Question::Matches, model, run) != Some(Answer::Matches(false))
    }

    fn mismatch(&self, model: &History, (): &(), run: &RunOf<Self>) -> Mismatch {
        match self.compare(Question::Mismatch, model, run) {
            Some(Answer::States(expected, found)) => Mismatch::new(expected, found),
            _ => Mismatch::new("(unknown)", "(the store's process could not say)"),
        }
    }

    fn close(&self, _life: Life, run: &mut RunOf<Self>) -> Result<Ack> {
        self.ask(Question::Close, None, None, run)
    }

    fn after_apply(
        &self,
        _: &mut Life,
        op: &S::Op,
        model: &History,
        run: &mut RunOf<Self>,
    ) -> Result<()> {
        if S::CHECKS_EACH_OPERATION {
            self.ask(Question::AfterApply, Some(&json(op)?), Some(model), run)?;
        }
        Ok(())
    }

    fn after_recovery(
        &self,
        _: &mut Life,
        model: &History,
        (): &(),
        run: &mut RunOf<Self>,
    ) -> Result<()> {
        self.ask(Question::AfterRecovery, None, Some(model), run).map(drop)
    }

    fn accepts_error(&self, _: &Error, run: &RunOf<Self>) -> bool {
        self.session().accepted || !run.disk().damage().is_empty()
    }

    fn finish(&self, _life: Life, run: &mut RunOf<Self>) -> Result<()> {
        self.ask(Question::Finish, None, None, run).map(drop)
    }

    fn simplify(&self, op: &S::Op) -> Vec<S::Op> {
        self.subject.simplify(op)
    }
}
