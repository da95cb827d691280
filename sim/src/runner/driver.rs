//! One whole run of a subject, from a seed or from a case.

use brownout_model::disk::Trigger;
use brownout_model::profile::Platform;
use brownout_model::trace::Trace;

use super::execution::{Execution, Keep, Kept, StepPlan};
use super::origin::{Origin, RngStream};
use super::panics::catch;
use super::planner::{FaultPlanner, certain};
use super::watch;
use crate::case::{Case, CaseOf};
use crate::check::Violation;
use crate::check::invariant::{DETERMINISM, PANIC};
use crate::minimise::workload::{Attempt, Rerun};
use crate::subject::Tally;
use crate::{Claims, Fault, Profile, Subject};

/// How a run went.
#[derive(Debug, Default)]
pub(crate) struct RunOutcome {
    pub digest: u64,
    pub operations: u64,
    pub crashes: u64,
    pub io_calls: u64,
    pub violation: Option<Violation>,
    /// Empty unless it was asked for.
    pub trace: Trace,
    /// The trace stops before the run did, so its crashes explain nothing.
    pub cut_short: bool,
    pub notes: Vec<String>,
}

/// A subject on one platform.
pub(super) struct Runner<'s, S> {
    pub subject: &'s S,
    pub platform: Platform,
    pub faults: Vec<Fault>,
    claims: Claims,
}

pub(super) struct Ran<S: Subject> {
    pub outcome: RunOutcome,
    /// If the steps were kept: a case that does the same, and stops where this run did.
    pub case: Option<CaseOf<S>>,
    pub kept: Kept<S::Op>,
}

impl<'s, S: Subject> Runner<'s, S> {
    pub fn new(subject: &'s S, platform: Platform) -> Self {
        let claims = Subject::claims(subject, platform.profile);
        let mut faults: Vec<_> = claims.faults_under(platform.profile).collect();
        // btrfs shows only a file's own truncated bytes: too rare for a campaign to have to reach.
        if platform.profile == Profile::Btrfs {
            faults
                .extend(claims.faults_under(Profile::Posix).filter(|&it| it == Fault::StaleBytes));
        }
        Self { subject, platform, faults, claims }
    }

    /// A seed's configuration, operations and epilogue.
    #[expect(clippy::type_complexity, reason = "the parts are named above")]
    pub fn generate(
        &self,
        origin: Origin,
        len: usize,
    ) -> Result<(S::Config, Vec<S::Op>, Vec<S::Op>), Violation> {
        watch::begin_run();
        guarded(|| {
            let config = self.subject.config(&mut origin.stream(RngStream::Config));
            let ops = self.subject.workload(&config, &mut origin.stream(RngStream::Workload), len);
            let epilogue = self.subject.epilogue(&config, &mut origin.stream(RngStream::Epilogue));
            Ok((config, ops, epilogue))
        })
    }

    #[inline(never)]
    pub fn drive(&self, origin: Origin, keep: Keep, tally: &mut Tally) -> Ran<S> {
        let mut planner = FaultPlanner::new(origin, &self.faults, &self.claims.crash_points);
        planner.has_costly_operations = self.claims.has_costly_operations;
        match self.generate(origin, planner.operations) {
            Ok((config, ops, epilogue)) => self.execute(config, &epilogue, keep, tally, |run| {
                run.branches = true;
                planner.drive(run, &ops)
            }),
            Err(violation) => Ran::not_started(violation),
        }
    }

    /// The determinism guard.
    pub fn seed_twice(&self, seed: u64, keep: Keep, tally: &mut Tally) -> Ran<S> {
        let mut first = self.drive(Origin::Seed(seed), Keep { digests: true, ..keep }, tally);
        let keep = Keep { digests: true, ..Keep::default() };
        let second = self.drive(Origin::Seed(seed), keep, &mut Tally::default());
        let verdict = |ran: &Ran<S>| (ran.outcome.digest, ran.outcome.violation.is_some());
        if verdict(&first) != verdict(&second) {
            let (ours, theirs) = (&first.kept.digests, &second.kept.digests);
            let step = 1 + ours.iter().zip(theirs).take_while(|(a, b)| a == b).count();
            let message = format!(
                "two runs of this seed first differ in step {step}; look for a wall clock, a \
                 thread, a hash map's order or state kept between runs"
            );
            first.outcome.violation = Some(Violation::new(DETERMINISM, message));
            first.outcome.trace.end_after(step);
            (first.outcome.cut_short, first.case) = (true, None);
        }
        first
    }

    #[inline(never)]
    pub fn case(&self, case: &CaseOf<S>, keep: Keep, tally: &mut Tally) -> Ran<S> {
        watch::begin_run();
        self.execute(case.config.clone(), &case.epilogue, keep, tally, |run| {
            case.steps.iter().try_for_each(|step| {
                let crash = step.crash.as_ref().map(|c| (Trigger::At(c.at.clone()), &c.by));
                let plan = StepPlan { rare: &step.rare, ..certain(&step.faults, crash) };
                run.step(step.action.as_ref(), plan).map(drop)
            })
        })
    }

    fn execute<'a>(
        &self,
        config: S::Config,
        epilogue: &'a [S::Op],
        keep: Keep,
        tally: &mut Tally,
        steps: impl FnOnce(&mut Execution<'a, S>) -> Result<(), Violation>,
    ) -> Ran<S>
    where
        's: 'a,
    {
        let continues = self.claims.continues_after_errors;
        let started =
            guarded(|| Ok(Execution::new(self.subject, config, self.platform, keep, continues)));
        let mut execution = match started {
            Ok(execution) => execution,
            Err(violation) => return Ran::not_started(violation),
        };
        let before = (tally.operations, tally.crashes);
        std::mem::swap(tally, &mut execution.run.tally);
        let result = guarded(|| steps(&mut execution).and_then(|()| execution.end(epilogue)));
        std::mem::swap(tally, &mut execution.run.tally);

        let mut machine = execution.run.disk.machine();
        machine.halted = true;
        tally.io_calls += machine.calls;
        for &(name, happened) in &machine.probes.sometimes {
            tally.sometimes.add(name, happened.into());
        }
        let outcome = RunOutcome {
            digest: machine.digest,
            operations: tally.operations - before.0,
            crashes: tally.crashes - before.1,
            io_calls: machine.calls,
            violation: result.err(),
            trace: machine.trace.take().map(|trace| *trace).unwrap_or_default(),
            ..RunOutcome::default()
        };
        drop(machine);
        execution.drop_store();
        let Execution { run, mut kept, .. } = execution;
        let case = keep.steps.then(|| Case {
            config: run.config,
            steps: std::mem::take(&mut kept.steps),
            epilogue: if run.in_epilogue { epilogue.to_vec() } else { Vec::new() },
            trace: None,
        });
        Ran { outcome, case, kept }
    }
}

impl<S: Subject> Rerun for Runner<'_, S> {
    type Config = S::Config;
    type Op = S::Op;

    fn rerun(&self, case: &CaseOf<S>) -> Attempt<Self> {
        let keep = Keep { steps: true, ..Keep::default() };
        let Ran { outcome, case, kept } = self.case(case, keep, &mut Tally::default());
        let RunOutcome { violation, crashes, io_calls, .. } = outcome;
        Attempt { failure: violation.zip(case), choices: kept.choices, crashes, io_calls }
    }

    fn simplify(&self, op: &S::Op) -> Vec<S::Op> {
        catch(|| Ok(self.subject.simplify(op))).unwrap_or_default()
    }
}

impl<S: Subject> Ran<S> {
    fn not_started(violation: Violation) -> Self {
        let outcome = RunOutcome { violation: Some(violation), ..RunOutcome::default() };
        Self { outcome, case: None, kept: Kept::default() }
    }
}

/// Catches a panic in the generator or the model.
fn guarded<T>(body: impl FnOnce() -> Result<T, Violation>) -> Result<T, Violation> {
    catch(|| Ok(body())).unwrap_or_else(|panic| {
        Err(Violation::raise(panic).map_or_else(|v| v, |e| Violation::new(PANIC, e.to_string())))
    })
}
