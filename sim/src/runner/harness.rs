//! Running a subject's seeds and cases, with its types hidden from the callers.

use brownout_model::profile::Platform;

use super::driver::{Ran, RunOutcome, Runner};
use super::execution::Keep;
use super::exhaustive::{Explored, Search};
use super::origin::Origin;
use super::relaunch::WayBack;
use super::watch::Limits;
use crate::case::{CaseError, RawCase};
use crate::minimise::workload::shrink;
use crate::subject::Tally;
use crate::{Claims, Profile, Subject};

/// One seed in this many runs twice, as does a campaign's first.
const DETERMINISM_ONE_IN: u64 = 64;

type Worker<'s> = Box<dyn Fn(u64, &mut Tally) -> RunOutcome + 's>;

/// Any [`Subject`].
pub(crate) trait Harness: Send + Sync {
    /// Comes once, before any run. A store on a path then starts its processes.
    fn prepare(&self, _limits: Limits, _way_back: WayBack) -> Result<(), String> {
        Ok(())
    }

    /// Hosts a store on a path and never returns, if this process was relaunched to do so.
    fn serve(&self) {}

    fn claims(&self, profile: Profile) -> Claims;

    /// Something that runs seed after seed, with nothing kept but the counts.
    fn worker(&self, platform: Platform, first_seed: u64) -> Worker<'_>;

    /// Crashes a short workload everywhere, in every way. `None` if it was told not to go on.
    fn exhaust(&self, platform: Platform, seed: u64, search: Search) -> Option<Explored>;

    /// Runs a seed with a trace, and returns the case that it amounts to.
    fn examine(&self, platform: Platform, seed: u64) -> (RunOutcome, Option<RawCase>);

    /// Runs a case, or else a seed, with a trace, and stops where it would begin a step.
    fn approach(
        &self,
        platform: Platform,
        seed: u64,
        case: Option<&RawCase>,
        step: u64,
    ) -> RunOutcome;

    /// Runs a seed with a fuzzer's edits to its numbers, and returns the case if it fails.
    fn play_edited(
        &self,
        platform: Platform,
        seed: u64,
        edits: &[[u8; 5]],
    ) -> (RunOutcome, Option<RawCase>);

    /// Whether the case's configuration and operations are this subject's.
    fn validate(&self, case: &RawCase) -> Result<(), CaseError>;

    /// Runs a case with a trace.
    fn replay(&self, platform: Platform, case: &RawCase) -> Result<RunOutcome, CaseError>;

    /// A smaller case that fails in the same way. `None` if this one passes.
    fn shrink(&self, platform: Platform, case: &RawCase) -> Result<Option<RawCase>, CaseError>;
}

impl<S: Subject> Harness for S {
    fn claims(&self, profile: Profile) -> Claims {
        Subject::claims(self, profile)
    }

    fn worker(&self, platform: Platform, first_seed: u64) -> Worker<'_> {
        let runner = Runner::new(self, platform);
        Box::new(move |seed, tally| {
            if seed == first_seed || seed.is_multiple_of(DETERMINISM_ONE_IN) {
                runner.seed_twice(seed, Keep::default(), tally).outcome
            } else {
                runner.drive(Origin::Seed(seed), Keep::default(), tally).outcome
            }
        })
    }

    fn exhaust(&self, platform: Platform, seed: u64, search: Search) -> Option<Explored> {
        Runner::new(self, platform).exhaust(seed, search)
    }

    fn examine(&self, platform: Platform, seed: u64) -> (RunOutcome, Option<RawCase>) {
        let keep = Keep { trace: true, steps: true, ..Keep::default() };
        let Ran { mut outcome, case, .. } =
            Runner::new(self, platform).seed_twice(seed, keep, &mut Tally::default());
        let case = case.map(|case| case.raw()).transpose().unwrap_or_else(|error| {
            outcome.notes.push(format!(
                "this run can be neither shrunk nor saved, since its operations or its \
                 configuration do not come back from JSON: {error}"
            ));
            None
        });
        (outcome, case)
    }

    fn approach(
        &self,
        platform: Platform,
        seed: u64,
        case: Option<&RawCase>,
        step: u64,
    ) -> RunOutcome {
        let keep = Keep { trace: true, until: Some(step), ..Keep::default() };
        let (runner, tally) = (Runner::new(self, platform), &mut Tally::default());
        match case.map(RawCase::typed) {
            None => runner.drive(Origin::Seed(seed), keep, tally).outcome,
            Some(Ok(case)) => runner.case(&case, keep, tally).outcome,
            Some(Err(_)) => RunOutcome::default(),
        }
    }

    fn play_edited(
        &self,
        platform: Platform,
        seed: u64,
        edits: &[[u8; 5]],
    ) -> (RunOutcome, Option<RawCase>) {
        let runner = Runner::new(self, platform);
        let play = |keep| runner.drive(Origin::Edited(seed, edits), keep, &mut Tally::default());
        let outcome = play(Keep::default()).outcome;
        let case = outcome
            .violation
            .as_ref()
            .and_then(|_| play(Keep { steps: true, ..Keep::default() }).case);
        (outcome, case.and_then(|case| case.raw().ok()))
    }

    fn validate(&self, case: &RawCase) -> Result<(), CaseError> {
        case.typed::<S::Config, S::Op>().map(drop)
    }

    fn replay(&self, platform: Platform, case: &RawCase) -> Result<RunOutcome, CaseError> {
        let keep = Keep { trace: true, steps: true, ..Keep::default() };
        let case = case.typed()?;
        let ran = Runner::new(self, platform).case(&case, keep, &mut Tally::default());
        let notes = ran.case.map(|happened| case.missed_in(&happened)).unwrap_or_default();
        Ok(RunOutcome { notes, ..ran.outcome })
    }

    fn shrink(&self, platform: Platform, case: &RawCase) -> Result<Option<RawCase>, CaseError> {
        Ok(shrink(&Runner::new(self, platform), &case.typed()?).and_then(|case| case.raw().ok()))
    }
}
