//! Whole runs of a hosted subject: seeds, shrinking and the search, each through the usual runner.

use std::cell::Cell;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use brownout_model::profile::Platform;

use super::rig::{Rig, Setup, Tried};
use super::session::Source;
use super::verdict::is_costly;
use super::{child, remote, verdict};
use crate::case::transcript::Transcript;
use crate::case::{Case, CaseError, CaseOf, RawCase};
use crate::check::Violation;
use crate::locks::locked;
use crate::minimise::workload::{Attempt, CaseFor, Rerun, shrink};
use crate::runner::driver::RunOutcome;
use crate::runner::exhaustive::{Explored, Search};
use crate::runner::origin::Origin;
use crate::runner::relaunch::{self, WayBack};
use crate::runner::{Harness, Limits, watch};
use crate::subject::{Hosted, Tally};
use crate::{Claims, Profile};

// What an attempt costs the shrinker's budget, in calls on a simulated disk.
const CALL_COST: u64 = 16;
const PROCESS_COST: u64 = 2000;
const HANG_COST: u64 = 400_000;

pub(crate) struct PathHarness<S> {
    subject: Arc<S>,
    setup: OnceLock<Setup>,
    /// For each kind of failure, the run with the lowest seed. It may never happen again.
    failures: Mutex<Vec<Caught>>,
}

struct Caught {
    seed: u64,
    violation: Violation,
    case: RawCase,
    transcript: Arc<Transcript>,
    digest: u64,
}

impl<S: Hosted> PathHarness<S> {
    pub fn new(subject: S) -> Self {
        Self { subject: Arc::new(subject), setup: OnceLock::new(), failures: Mutex::default() }
    }

    fn rig(&self, platform: Platform) -> Rig<'_, S> {
        Rig::new(self.subject.clone(), platform, self.setup.get())
    }

    fn failures(&self) -> MutexGuard<'_, Vec<Caught>> {
        locked(&self.failures)
    }

    fn keep_failure(&self, seed: u64, tried: &Tried<S>) {
        let Some(violation) = &tried.outcome.violation else { return };
        if watch::is_abandoned() {
            return;
        }
        let mut failures = self.failures();
        let is_alike = |known: &Caught| known.violation.resembles(violation);
        if !failures.iter().any(|known| is_alike(known) && known.seed <= seed)
            && let Some(Ok(case)) = tried.case.as_ref().map(Case::raw)
        {
            let (transcript, digest) = (tried.transcript.clone(), tried.outcome.digest);
            failures.retain(|known| !is_alike(known));
            failures.push(Caught { seed, violation: violation.clone(), case, transcript, digest });
        }
    }

    /// The failure of this seed that a campaign met, with a trace.
    fn recall(&self, rig: &Rig<S>, seed: u64) -> Option<Tried<S>> {
        let Caught { case, transcript, digest, .. } =
            self.failures().extract_if(.., |caught| caught.seed == seed).next()?;
        let mut tried = rig.case(&case.typed().ok()?, Source::Transcript(transcript), true);
        tried.outcome.digest = digest;
        Some(tried)
    }
}

impl<S: Hosted> Harness for PathHarness<S> {
    fn prepare(&self, limits: Limits, way_back: WayBack) -> Result<(), String> {
        if relaunch::folder().is_some() {
            return Err("a store's own process cannot start a simulation on a path".to_owned());
        }
        let setup = Setup::new(way_back()?, limits).map_err(|error| error.to_string())?;
        self.setup.set(setup).map_err(|_| "the subject is in use already".to_owned())
    }

    fn serve(&self) {
        if let Some(folder) = relaunch::folder() {
            child::serve(&*self.subject, &folder)
        }
    }

    fn claims(&self, profile: Profile) -> Claims {
        remote::claims(&*self.subject, profile)
    }

    fn worker(
        &self,
        platform: Platform,
        _: u64,
    ) -> Box<dyn Fn(u64, &mut Tally) -> RunOutcome + '_> {
        let rig = self.rig(platform);
        Box::new(move |seed, tally| {
            let tried = rig.seed(Origin::Seed(seed), false, tally);
            self.keep_failure(seed, &tried);
            tried.outcome
        })
    }

    fn exhaust(&self, platform: Platform, seed: u64, search: Search) -> Option<Explored> {
        let rig = self.rig(platform);
        let (mut explored, transcript) = rig.exhaust(seed, search)?;
        if let Some((violation, Some(case))) = &mut explored.failure
            && let Ok(typed) = case.typed()
        {
            *case = verdict::sealed(&rig, &typed, transcript, violation).ok()?;
        }
        Some(explored)
    }

    fn examine(&self, platform: Platform, seed: u64) -> (RunOutcome, Option<RawCase>) {
        let rig = self.rig(platform);
        let Tried { outcome, case, transcript } = self
            .recall(&rig, seed)
            .unwrap_or_else(|| rig.seed(Origin::Seed(seed), true, &mut Tally::default()));
        let case = case.and_then(|case| match &outcome.violation {
            Some(violation) => verdict::sealed(&rig, &case, transcript, violation).ok(),
            None => case.raw().ok(),
        });
        (outcome, case)
    }

    /// Only the generator can hang here. A store that does is killed, and its run ends as usual.
    fn approach(&self, _: Platform, _: u64, _: Option<&RawCase>, _: u64) -> RunOutcome {
        RunOutcome::default()
    }

    fn play_edited(
        &self,
        platform: Platform,
        seed: u64,
        edits: &[[u8; 5]],
    ) -> (RunOutcome, Option<RawCase>) {
        let tried =
            self.rig(platform).seed(Origin::Edited(seed, edits), false, &mut Tally::default());
        let case = tried.case.filter(|_| tried.outcome.violation.is_some());
        (tried.outcome, case.and_then(|case| case.raw().ok()))
    }

    fn validate(&self, case: &RawCase) -> Result<(), CaseError> {
        case.typed::<S::Config, S::Op>().and(verdict::transcript_of(case)).map(drop)
    }

    fn replay(&self, platform: Platform, case: &RawCase) -> Result<RunOutcome, CaseError> {
        let (typed, transcript) = (case.typed()?, verdict::transcript_of(case)?);
        Ok(verdict::replay(&self.rig(platform), &typed, transcript).outcome)
    }

    fn shrink(&self, platform: Platform, case: &RawCase) -> Result<Option<RawCase>, CaseError> {
        let rig = self.rig(platform);
        let typed = case.typed()?;
        let first = match verdict::transcript_of(case)? {
            Some(transcript) => rig.case(&typed, Source::Transcript(transcript), false),
            None => rig.case(&typed, Source::Live, false),
        };
        let Some(violation) = first.outcome.violation.filter(|it| !is_costly(it)) else {
            return Ok(None);
        };
        let shrinking = Shrinking { rig: &rig, has_begun: Cell::new(false) };
        let case = with_transcript::<S>(typed, first.transcript);
        let Some(Case { config: (config, transcript), steps, epilogue, .. }) =
            shrink(&shrinking, &case)
        else {
            return Ok(None);
        };
        let case = Case { config, steps, epilogue, trace: None };
        Ok(verdict::sealed(&rig, &case, transcript, &violation).ok())
    }
}

/// Each case carries the transcript of the run that it came from, so the best one comes with its own.
struct Shrinking<'b, 'h, S: Hosted> {
    rig: &'b Rig<'h, S>,
    /// The first run is that of the case as it was given, which its transcript repeats for sure.
    has_begun: Cell<bool>,
}

type Traced<S> = Case<(<S as crate::Subject>::Config, Arc<Transcript>), <S as crate::Subject>::Op>;

fn with_transcript<S: Hosted>(case: CaseOf<S>, transcript: Arc<Transcript>) -> Traced<S> {
    let Case { config, steps, epilogue, .. } = case;
    Case { config: (config, transcript), steps, epilogue, trace: None }
}

impl<S: Hosted> Rerun for Shrinking<'_, '_, S> {
    type Config = (S::Config, Arc<Transcript>);
    type Op = S::Op;

    fn rerun(&self, case: &CaseFor<Self>) -> Attempt<Self> {
        let Case { config: (config, transcript), steps, epilogue, .. } = case.clone();
        let source = if self.has_begun.replace(true) {
            Source::Live
        } else {
            Source::Transcript(transcript)
        };
        let plain = Case { config, steps, epilogue, trace: None };
        let (Tried { outcome, case, transcript }, choices) = self.rig.attempt(&plain, source);
        let hung = outcome.violation.as_ref().is_some_and(is_costly);
        let io_calls = outcome.io_calls * CALL_COST
            + (outcome.crashes + 1) * PROCESS_COST
            + u64::from(hung) * HANG_COST;
        let failure =
            outcome.violation.zip(case.map(|case| with_transcript::<S>(case, transcript)));
        Attempt { failure, choices, crashes: outcome.crashes, io_calls }
    }

    fn simplify(&self, op: &S::Op) -> Vec<S::Op> {
        self.rig.simplify(op)
    }
}
