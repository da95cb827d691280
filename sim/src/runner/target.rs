//! One seed or case, looked at closely: replayed with a trace, shrunk, and explained.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use brownout_model::profile::Platform;

use super::driver::RunOutcome;
use super::watch::{self, Halt, Stuck};
use super::{Harness, Limits};
use crate::case::{CaseError, CaseFile, Expect, RawCase};
use crate::check::Violation;
use crate::diagnose::diagnose;
use crate::report::{FailureRecord, RunReport, explanation};

/// A subject, and how to run it.
#[derive(Clone)]
pub(crate) struct Target {
    pub name: String,
    pub harness: Arc<dyn Harness>,
    pub platform: Platform,
    pub limits: Limits,
    /// The command that reproduces a seed's failure.
    pub reproduce: Arc<dyn Fn(u64) -> String + Send + Sync>,
}

impl Target {
    /// Runs a seed with a trace.
    pub fn replay_seed(&self, seed: u64) -> io::Result<RunReport> {
        match self.watched(seed, move |harness, platform| harness.examine(platform, seed))? {
            Ok((outcome, case)) => Ok(self.report(seed, outcome, case)),
            Err(stuck) => self.retrace(stuck, None),
        }
    }

    /// Runs a stuck seed or case again, as far as the step that did not return.
    pub(super) fn retrace(&self, stuck: Stuck, case: Option<RawCase>) -> io::Result<RunReport> {
        let Stuck { seed, step, violation } = stuck;
        let mut outcome = RunOutcome::default();
        if step > 0 {
            let sent = case.clone();
            let approach = move |harness: &dyn Harness, platform| {
                harness.approach(platform, seed, sent.as_ref(), step)
            };
            outcome = self.watched(seed, approach)?.unwrap_or_default();
        }
        let outcome = RunOutcome { violation: Some(violation), cut_short: true, ..outcome };
        Ok(self.report(seed, outcome, case))
    }

    /// Runs a case with a trace. `seed` is where it came from.
    pub fn replay_case(&self, seed: u64, case: RawCase) -> Result<RunReport, CaseError> {
        let sent = case.clone();
        match self.watched(seed, move |harness, platform| harness.replay(platform, &sent))? {
            Ok(outcome) => Ok(self.report(seed, outcome?, Some(case))),
            Err(stuck) => Ok(self.retrace(stuck, Some(case))?),
        }
    }

    /// The report of a smaller case that fails alike, or else `report` itself: a run that hangs or
    /// differs each time has no case, and a smaller case may hang.
    pub fn shrink(&self, report: RunReport) -> RunReport {
        let shrunk = || {
            let (failure, case) = (report.failure.as_ref()?, report.case.as_ref()?.case.clone());
            let steps = case.len();
            let shrunk =
                self.watched(report.seed, move |harness, platform| harness.shrink(platform, &case));
            let mut smaller = self.replay_case(report.seed, shrunk.ok()?.ok()?.ok()??).ok()?;
            let found =
                smaller.failure.as_mut().filter(|found| found.invariant == failure.invariant)?;
            found.shrunk_from = Some(steps);
            Some(smaller)
        };
        shrunk().unwrap_or(report)
    }

    fn watched<T: Send + 'static>(
        &self,
        seed: u64,
        job: impl FnOnce(&dyn Harness, Platform) -> T + Send + 'static,
    ) -> io::Result<Result<T, Stuck>> {
        let (harness, platform) = (self.harness.clone(), self.platform);
        let job = move || {
            watch::working_on(seed);
            job(&*harness, platform)
        };
        match watch::supervise([job], self.limits, || ControlFlow::Continue(())) {
            Ok(mut results) => Ok(Ok(results.remove(0))),
            Err(halt) => Ok(Err(self.stuck(halt)?)),
        }
    }

    /// The seed and the failure of a stuck worker. One that is still allocating ends the process.
    pub(super) fn stuck(&self, halt: Halt) -> io::Result<Stuck> {
        match halt {
            Halt::NoThread(error) => Err(error),
            Halt::Stuck(stuck) => Ok(stuck),
            Halt::StillGrowing(Stuck { seed, violation, .. }) => {
                // A test harness would lose what `eprintln!` had captured.
                let _ = writeln!(
                    io::stderr(),
                    "{}The process ends here, since only brownout_sim::AllocationGuard can stop such a run.",
                    self.failure(seed, violation)
                );
                std::process::exit(1)
            }
        }
    }

    pub(super) fn failure(&self, seed: u64, violation: Violation) -> FailureRecord {
        let (expected, found) = violation.mismatch.map(|m| (m.expected, m.found)).unzip();
        FailureRecord {
            seed: Some(seed),
            expected,
            found,
            reproduce: Some((self.reproduce)(seed)),
            ..FailureRecord::new(violation.invariant, violation.message)
        }
    }

    fn report(&self, seed: u64, outcome: RunOutcome, case: Option<RawCase>) -> RunReport {
        let explained = || {
            if outcome.cut_short {
                Vec::new()
            } else {
                explanation::lines(&diagnose(&outcome.trace))
            }
        };
        let failure = outcome.violation.map(|violation| FailureRecord {
            steps: case.as_ref().map(RawCase::len),
            history: explanation::history(&outcome.trace),
            explanation: [explained(), outcome.notes.clone()].concat(),
            ..self.failure(seed, violation)
        });
        let case = case.map(|case| CaseFile {
            subject: self.name.clone(),
            platform: self.platform,
            seed,
            expect: failure.as_ref().map_or(Expect::Pass, |f| Expect::Fail(f.invariant.clone())),
            note: failure.as_ref().map(|failure| failure.message.clone()).unwrap_or_default(),
            case,
        });
        RunReport {
            seed,
            subject: self.name.clone(),
            profile: self.platform.profile,
            passed: failure.is_none(),
            operations: outcome.operations,
            crashes: outcome.crashes,
            digest: format!("{:016x}", outcome.digest),
            failure,
            notes: outcome.notes,
            trace: outcome.trace,
            case,
        }
    }
}
