//! One run, a step at a time.

use std::time::Duration;

use brownout_model::disk::{Cue, RareDice, RarePath, Trigger};
use brownout_model::fault::Injection;
use brownout_model::image::{Choice, Image};
use brownout_model::profile::Platform;
use brownout_model::trace::{At, Event, StepKind};

use super::panics::{MAX_CALLS_PER_STEP, catch};
use super::watch;
use crate::case::{Action, Crash, CrashKind, Step};
use crate::check::invariant::{DETERMINISM, ENDLESS_LOOP, LIVENESS};
use crate::check::{Oracle, Violation};
use crate::subject::Tally;
use crate::{Ack, Disk, Result, Run, RunOf, Subject};

const STEP_TIME: Duration = Duration::from_millis(1);
/// Each failed operation doubles the states that a recovery may show.
const MAX_ERRORS_PER_LIFE: u8 = 3;
const MAX_STEP_TEXT_CHARS: usize = 200;

/// What may go wrong in a step.
#[derive(Default)]
pub(super) struct StepPlan<'t> {
    pub faults: &'t [Injection],
    pub crash: Option<(Trigger, &'t CrashKind)>,
    /// The crash comes at the end of the step, if it has not come before.
    pub certain: bool,
    /// The rare paths that a case takes, or what decides those of a seed.
    pub rare: &'t [RarePath],
    pub dice: Option<RareDice>,
    /// If it comes and has a crash, that replaces `crash` and is certain.
    pub cue: Option<&'t (Cue, CrashKind)>,
}

/// What did.
#[derive(Default)]
pub(super) struct Happened {
    pub faults: Vec<Injection>,
    pub crashed: bool,
    /// The crash was a kill.
    pub killed: bool,
    pub cued: bool,
}

/// What came of a step's plan.
struct Disarmed {
    faults: Vec<Injection>,
    rare: Vec<RarePath>,
    halted_at: Option<At>,
    cued: bool,
}

/// What to keep of a run, beyond its digest and its counts.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Keep {
    pub trace: bool,
    pub steps: bool,
    pub digests: bool,
    /// The disk as the first planned crash found it.
    pub crash_image: bool,
    /// Ends the run where this step, counting implied ones, would call the subject.
    pub until: Option<u64>,
}

/// What was kept.
pub(super) struct Kept<Op> {
    /// The steps so far, with only the faults that came to pass.
    pub steps: Vec<Step<Op>>,
    /// What the power loss in each such step took.
    pub choices: Vec<(usize, Choice)>,
    /// The digest after each step.
    pub digests: Vec<u64>,
    pub crash_image: Option<Image>,
}

impl<Op> Default for Kept<Op> {
    fn default() -> Self {
        Self { steps: Vec::new(), choices: Vec::new(), digests: Vec::new(), crash_image: None }
    }
}

pub(super) struct Execution<'a, S: Subject> {
    pub subject: &'a S,
    pub run: RunOf<S>,
    pub store: Option<S::Store>,
    pub oracle: Oracle<'a, S>,
    pub keep: Keep,
    pub kept: Kept<S::Op>,
    /// How many operations may fail before the store must be restarted.
    pub errors_allowed: u8,
    pub errors: u8,
    pub steps: usize,
    /// The steps begun, with the implied ones.
    pub begun: u64,
    /// How often the run has started again on an empty disk.
    pub wipes: u32,
    /// Whether a random power loss is checked in other outcomes too.
    pub branches: bool,
}

impl<'a, S: Subject> Execution<'a, S> {
    pub fn new(
        subject: &'a S,
        config: S::Config,
        platform: Platform,
        keep: Keep,
        continues: bool,
    ) -> Self {
        let disk = Disk::on(platform, 0);
        disk.machine().trace = keep.trace.then(Box::default);
        let oracle = Oracle::new(subject, &config);
        let run = Run {
            config,
            scratch: S::Scratch::default(),
            disk,
            profile: platform.profile,
            tally: Tally::default(),
            in_epilogue: false,
            faulted: false,
            fresh: true,
            requested: None,
        };
        let kept = Kept::default();
        let errors_allowed = if continues { MAX_ERRORS_PER_LIFE } else { 1 };
        Self {
            subject,
            run,
            store: None,
            oracle,
            keep,
            kept,
            errors_allowed,
            errors: 0,
            steps: 0,
            begun: 0,
            wipes: 0,
            branches: false,
        }
    }

    /// Whether the store must be restarted before its next operation.
    pub fn is_spent(&self) -> bool {
        self.store.is_some() && self.errors >= self.errors_allowed
    }

    /// Carries out a step of the case.
    pub fn step(
        &mut self,
        action: Action<&'a S::Op>,
        plan: StepPlan,
    ) -> Result<Happened, Violation> {
        if self.keep.steps {
            self.kept.steps.push(Step::plain(action.cloned()));
        }
        self.steps += 1;
        let happened = self.perform(Some(self.steps), action, plan)?;
        if self.keep.digests {
            self.kept.digests.push(self.run.disk.digest());
        }
        Ok(happened)
    }

    /// Carries out a step that follows from the case, with no faults.
    pub fn implied(&mut self, action: Action<&'a S::Op>) -> Result<(), Violation> {
        self.perform(None, action, StepPlan::default()).map(drop)
    }

    pub fn ensure_open(&mut self) -> Result<(), Violation> {
        if self.is_spent() {
            self.implied(Action::Close)?;
        }
        // The first attempt may be refused for damage, after which the disk is empty.
        for _ in 0..2 {
            if self.store.is_none() {
                self.implied(Action::Open)?;
            }
        }
        let refused = || Violation::new(LIVENESS, "the store refuses to open on an empty disk");
        self.store.as_ref().map(drop).ok_or_else(refused)
    }

    fn perform(
        &mut self,
        number: Option<usize>,
        action: Action<&'a S::Op>,
        plan: StepPlan,
    ) -> Result<Happened, Violation> {
        let action = match (action, self.store.is_some()) {
            (Action::Open, true) | (Action::Close, false) => Action::Idle,
            (Action::Op(_), _) => self.ensure_open().map(|()| action)?,
            _ => action,
        };
        self.arm(number, action, &plan);
        if self.keep.until == Some(self.begun) || watch::is_abandoned() {
            return Err(Violation::new(ENDLESS_LOOP, "the run was stopped"));
        }
        let result = self.call_subject(action);
        self.run.fresh &= !matches!(action, Action::Open);
        let Disarmed { faults, rare, halted_at, cued } = self.disarm();
        let (kind, certain) = match plan.cue {
            Some((Cue { crash_after: Some(_), .. }, kind)) if cued => (Some(kind), true),
            _ => (plan.crash.map(|(_, kind)| kind), plan.certain),
        };

        let halted = halted_at.is_some();
        let at = halted_at.or(kind.filter(|_| certain).map(|_| At::End));
        if self.keep.steps
            && number.is_some()
            && let Some(step) = self.kept.steps.last_mut()
        {
            step.faults.clone_from(&faults);
            step.rare = rare;
            step.crash = at.clone().zip(kind).map(|(at, by)| Crash { at, by: by.clone() });
        }
        // Whatever the store did after the halt, a real process would not have lived to do.
        let result = if halted { Ok(Ack::Buffered) } else { result };
        if let Action::Op(op) = action {
            self.run.tally.operations += 1;
            self.oracle.submit(op, result.is_err());
        }
        if !halted {
            self.judge(action, result)?;
        }

        let requested = self.run.requested.take();
        if let Some(at) = &at {
            self.count_crash(action, at);
            if self.keep.crash_image && self.kept.crash_image.is_none() {
                self.kept.crash_image = Some(self.run.disk.machine().image.clone());
            }
            self.planned_crash(kind.unwrap_or(&CrashKind::Kill))?;
        } else if let (Some(how), Action::Op(_)) = (requested, action) {
            self.restart(how)?;
        }
        Ok(Happened {
            faults,
            crashed: at.is_some(),
            killed: at.is_some() && kind == Some(&CrashKind::Kill),
            cued,
        })
    }

    fn planned_crash(&mut self, kind: &CrashKind) -> Result<(), Violation> {
        self.end_life();
        let failing = self.branches.then(|| self.failing_branch(kind)).flatten();
        let stats = self.begin_life(failing.as_ref().unwrap_or(kind));
        if self.keep.steps {
            self.kept.choices.push((self.steps - 1, stats.spelt_out()));
        }
        let Some(failing) = failing else { return Ok(()) };
        if let Some(crash) = self.kept.steps.last_mut().and_then(|step| step.crash.as_mut()) {
            crash.by = failing;
        }
        self.step(Action::Open, StepPlan::default())?;
        let message = "a recovery failed, and then passed from the same disk; look for a wall \
                       clock, a thread, a hash map's order or state kept between openings";
        Err(Violation::new(DETERMINISM, message))
    }

    fn arm(&mut self, number: Option<usize>, action: Action<&S::Op>, plan: &StepPlan) {
        self.begun += 1;
        watch::begin_step(self.begun);
        let disk = &self.run.disk;
        disk.advance(STEP_TIME);
        let machine = &mut *disk.machine();
        machine.record(|_| announce(number, action));
        machine.call_limit = machine.calls + MAX_CALLS_PER_STEP;
        machine.plan.changes = 0;
        machine.plan.crash = plan.crash.as_ref().map(|(trigger, _)| trigger.clone());
        machine.plan.probes.dice = plan.dice;
        machine.plan.probes.asked.extend_from_slice(plan.rare);
        plan.faults.iter().for_each(|&injection| disk.arm(machine, injection));
        if let Some(&(cue, _)) = plan.cue {
            machine.arm_cue(cue);
        }
    }

    fn call_subject(&mut self, action: Action<&S::Op>) -> Result<Ack> {
        let (subject, run, store) = (self.subject, &mut self.run, &mut self.store);
        catch(|| match (action, store.as_mut()) {
            (Action::Op(op), Some(store)) => subject.apply(store, op, run),
            (Action::Open, _) => {
                run.faulted = false;
                *store = Some(subject.open(run)?);
                Ok(Ack::Buffered)
            }
            (Action::Close, _) => store.take().map_or(Ok(Ack::Buffered), |s| subject.close(s, run)),
            _ => Ok(Ack::Buffered),
        })
    }

    fn disarm(&mut self) -> Disarmed {
        let plan = &mut self.run.disk.machine().plan;
        plan.waiting.clear();
        plan.touched.clear();
        (plan.crash, plan.disk_full) = (None, false);
        for injection in &plan.fired {
            self.run.faulted |= injection.fault.is_error();
            self.run.tally.faults.add(injection.fault.name(), 1);
        }
        let (cued, rare) = (plan.probes.is_cued, plan.probes.finish());
        rare.iter().for_each(|taken| self.run.tally.rare_paths.add(taken.path.clone(), 1));
        let (faults, halted_at) = (std::mem::take(&mut plan.fired), plan.crashed_at.clone());
        Disarmed { faults, rare, halted_at, cued }
    }

    pub fn record(&self, event: Event) {
        self.run.disk.machine().record(|_| event);
    }
}

#[cold]
fn announce(number: Option<usize>, action: Action<&impl std::fmt::Debug>) -> Event {
    let (kind, mut text) = match action {
        Action::Op(op) => (StepKind::Operation, format!("{op:?}")),
        Action::Open => (StepKind::Open, "open".to_owned()),
        Action::Close => (StepKind::Close, "close".to_owned()),
        Action::Idle => (StepKind::Idle, "wait".to_owned()),
    };
    if let Some((cut, _)) = text.char_indices().nth(MAX_STEP_TEXT_CHARS) {
        text.replace_range(cut.., "...");
    }
    Event::Step { number, kind, text }
}
