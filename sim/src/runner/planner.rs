//! Expanding a seed into steps.
//!
//! Where a crash or a fault can fall depends on what the store does, so the planner decides while
//! the run goes on. Either stays armed from step to step until one gets far enough to meet it. A
//! crash planned for a ninth call thereby finds the rare operation that makes nine.

use brownout_model::disk::Trigger;
use brownout_model::fault::Injection;
use brownout_model::image::Loss;
use brownout_model::trace::At;

use super::aiming::Aimer;
use super::execution::{Execution, Happened, StepPlan};
use super::origin::{Origin, RngStream};
use crate::case::{Action, CrashKind};
use crate::check::Violation;
use crate::{Fault, Rng, Subject};

const MIN_OPERATIONS: u64 = 100;
const MIN_CRASHES: usize = 3;
/// A seed of a subject with costly operations has one of these times as many.
const CRASH_DENSITIES: [usize; 4] = [1, 4, 8, 12];
/// One seed in this many is long, and runs this many times the operations.
const LONG_ONE_IN: u64 = 500;
const LONG_FACTOR: u64 = 100;
/// A long run has this many times the faults, which leaves its state time to grow.
const LONG_FAULT_FACTOR: u64 = 5;
/// How many steps a fault waits for a call that it can hit.
const FAULT_PATIENCE: u32 = 24;
const MAX_FAULTY_OPENS: u32 = 3;

pub(super) struct FaultPlanner {
    rng: Rng,
    aimer: Aimer,
    pub operations: usize,
    pub has_costly_operations: bool,
    long: bool,
    /// The faults that this seed has turned on, and their odds in each step.
    faults: Vec<Fault>,
    fault_one_in: u64,
    stale: bool,
    garble: bool,
    tear: bool,
    open_crash_one_in: u64,
    reopen_one_in: u64,
    has_points: bool,
    /// One declared crash point, watched for in every step that has no other crash armed. However
    /// rare it is, it thereby gets its share of the seeds that reach it.
    target_point: Option<(&'static str, CrashKind)>,
    /// The fault that is waiting, and for how many more steps.
    armed: Option<(Injection, u32)>,
    /// The page cache may hold what the disk does not, so a power loss soon would be telling.
    cache_suspect: bool,
}

/// A crash that is armed from step `from`, and comes in step `until` at the latest.
struct Planned {
    from: usize,
    until: usize,
    trigger: Trigger,
    kind: CrashKind,
}

impl FaultPlanner {
    pub fn new(origin: Origin, claimed: &[Fault], points: &[&'static str]) -> Self {
        let mut rng = origin.stream(RngStream::Faults);
        let long = rng.one_in(LONG_ONE_IN);
        let operations =
            ((MIN_OPERATIONS + rng.skewed(5)) * if long { LONG_FACTOR } else { 1 }) as usize;
        let (calm, media) = (rng.one_in(4), rng.one_in(3));
        let mut faults = claimed.to_vec();
        faults.retain(|fault| !calm && (media || Fault::ORDINARY.contains(fault)) && rng.one_in(2));
        let [stale, garble, tear] = [Fault::StaleBytes, Fault::GarbledSector, Fault::TornSector]
            .map(|it| faults.contains(&it));
        faults.retain(|fault| !fault.comes_with_crash());
        let sparser = if long { LONG_FACTOR / LONG_FAULT_FACTOR } else { 1 };
        let mut planner = Self {
            operations,
            has_costly_operations: false,
            long,
            faults,
            fault_one_in: rng.pick(&[16, 40, 100]) * sparser,
            stale,
            garble,
            tear,
            open_crash_one_in: *rng.pick(&[2, 8, 32, 32]),
            reopen_one_in: rng.pick(&[50, 400, 4000, 4000]) * sparser,
            has_points: !points.is_empty(),
            target_point: None,
            armed: None,
            cache_suspect: false,
            aimer: Aimer::new(origin.stream(RngStream::Aim), claimed),
            rng,
        };
        if planner.has_points {
            planner.target_point = Some((*planner.rng.pick(points), planner.crash_kind()));
        }
        planner
    }

    pub fn drive<'a, S: Subject>(
        &mut self,
        execution: &mut Execution<'a, S>,
        ops: &'a [S::Op],
    ) -> Result<(), Violation> {
        let mut crashes = self.plan_crashes(ops.len());
        for (index, op) in ops.iter().enumerate() {
            if execution.is_spent() {
                // A crash here stands in for the next planned one, if that is not the last.
                if self.restart_after_error(execution)? && crashes.len() > 1 {
                    crashes.pop();
                }
            } else if execution.store.is_some() && self.rng.one_in(self.reopen_one_in) {
                self.close(execution)?;
            }
            self.open(execution)?;

            if self.armed.is_none() && self.rng.one_in(self.fault_one_in) {
                self.armed = self.injection(3).map(|injection| (injection, FAULT_PATIENCE));
            }
            let fault = self.armed.map(|(injection, _)| injection);
            let planned = crashes.last().filter(|planned| planned.from <= index);
            let happened = match planned {
                Some(Planned { until, trigger, kind, .. }) => {
                    let crash = Some((trigger.clone(), kind));
                    let plan =
                        StepPlan { certain: *until <= index, ..certain(fault.as_slice(), crash) };
                    self.step(execution, Action::Op(op), plan)?
                }
                None => self.step_or_crash_at_target(execution, Action::Op(op), fault)?,
            };
            let has_come = |it: &Injection| happened.faults.iter().any(|hit| hit.seed == it.seed);
            let waiting = self.armed.filter(|(armed, left)| !has_come(armed) && *left > 0);
            self.armed = waiting.map(|(injection, left)| (injection, left - 1));
            // A crash on a cue stands in for the next planned one, if that is not the last.
            if happened.crashed && (planned.is_some() || (happened.cued && crashes.len() > 1)) {
                crashes.pop();
            }
            // What a recovery got wrong, or a fault damaged, is soon written over. So the next crash
            // sometimes comes early, unless it is the last.
            let damaged = happened.faults.iter().any(|hit| Fault::MEDIA.contains(&hit.fault));
            if let [_, .., next] = &mut crashes[..]
                && (damaged || (happened.crashed && self.rng.one_in(2)))
            {
                next.from = index + 1;
                next.until =
                    next.until.min(index + if damaged { 2 } else { FAULT_PATIENCE as usize });
            }
        }
        // A workload shorter than was asked for still gets its crashes.
        for Planned { kind, .. } in crashes {
            self.open(execution)?;
            execution.step(Action::Idle, certain(&[], Some((Trigger::At(At::End), &kind))))?;
        }
        self.open(execution)
    }

    /// One crash in each of a few stretches of the workload, the last first.
    fn plan_crashes(&mut self, len: usize) -> Vec<Planned> {
        let extra = if self.rng.one_in(8) { 1 + self.rng.index(4) } else { 0 };
        let count = (MIN_CRASHES + extra) * if self.long { LONG_FAULT_FACTOR as usize } else { 1 };
        let density = if self.has_costly_operations { *self.rng.pick(&CRASH_DENSITIES) } else { 1 };
        let mut ends: Vec<usize> = (1..count * density).map(|_| self.rng.index(len)).collect();
        ends.extend([0, len.saturating_sub(1)]);
        ends.sort_unstable();
        let plan = |stretch: &[usize]| {
            let (start, until) = (stretch[0], stretch[1]);
            let anywhere = start + self.rng.index(until - start + 1);
            let early = start + self.rng.index((until - start) / 2 + 1);
            let (from, until, trigger) = match self.rng.below(if self.has_points { 12 } else { 9 })
            {
                0 => (anywhere, anywhere, Trigger::At(At::End)),
                1 => (anywhere, until, Trigger::At(At::Call(self.rng.range(1..=2) as u32))),
                2..=3 => (anywhere, until, Trigger::Sync(0)),
                4..=5 => (early, until, Trigger::At(At::Call(self.rng.range(2..=7) as u32))),
                6 => (early, until, Trigger::At(At::Call(self.rng.skewed(6) as u32))),
                7..=8 => (early, until, Trigger::Sync(1 + self.rng.skewed(3) as u32)),
                _ => (early, until, self.some_point(&[4, 8, 16])),
            };
            match self.crash_kind() {
                // This draws no number, so that it leaves the seed's other choices as they are.
                CrashKind::Kill if anywhere % 4 == 3 => {
                    let trigger = Trigger::LongWrite(early as u32);
                    Planned { from: early, until, trigger, kind: CrashKind::Kill }
                }
                kind => Planned { from, until, trigger, kind },
            }
        };
        ends.windows(2).rev().map(plan).collect()
    }

    fn open<S: Subject>(&mut self, execution: &mut Execution<S>) -> Result<(), Violation> {
        for _ in 0..MAX_FAULTY_OPENS {
            if execution.store.is_some() {
                return Ok(());
            }
            let fault = self.rng.one_in(6).then(|| self.injection(4)).flatten();
            let crash = if std::mem::take(&mut self.cache_suspect) && self.rng.one_in(3) {
                Some((Trigger::At(At::End), self.power_loss()))
            } else {
                self.rng.one_in(self.open_crash_one_in).then(|| (self.trigger(), self.crash_kind()))
            };
            self.step_with(execution, Action::Open, fault, crash)?;
        }
        execution.step(Action::Open, StepPlan::default()).map(drop)
    }

    fn close<S: Subject>(&mut self, execution: &mut Execution<S>) -> Result<bool, Violation> {
        let fault = self.rng.one_in(6).then(|| self.injection(3)).flatten();
        let crash = self.rng.one_in(2).then(|| (self.trigger(), self.crash_kind()));
        self.step_with(execution, Action::Close, fault, crash)
    }

    fn restart_after_error<S: Subject>(
        &mut self,
        execution: &mut Execution<S>,
    ) -> Result<bool, Violation> {
        let kind = match self.rng.below(3) {
            0 => {
                self.cache_suspect = true;
                return self.close(execution);
            }
            1 => CrashKind::Kill,
            _ => self.power_loss(),
        };
        self.step_with(execution, Action::Idle, None, Some((Trigger::At(At::End), kind)))
    }

    /// Returns whether the step crashed.
    fn step_with<'a, S: Subject>(
        &mut self,
        execution: &mut Execution<'a, S>,
        action: Action<&'a S::Op>,
        fault: Option<Injection>,
        crash: Option<(Trigger, CrashKind)>,
    ) -> Result<bool, Violation> {
        let Some((trigger, kind)) = crash else {
            return Ok(self.step_or_crash_at_target(execution, action, fault)?.crashed);
        };
        Ok(self.step(execution, action, certain(fault.as_slice(), Some((trigger, &kind))))?.crashed)
    }

    fn step_or_crash_at_target<'a, S: Subject>(
        &mut self,
        execution: &mut Execution<'a, S>,
        action: Action<&'a S::Op>,
        fault: Option<Injection>,
    ) -> Result<Happened, Violation> {
        let target = self.target_point.take();
        let crash = target.as_ref().map(|(point, kind)| (Trigger::Point(point), kind));
        let plan = StepPlan { faults: fault.as_slice(), crash, ..StepPlan::default() };
        let happened = self.step(execution, action, plan)?;
        self.target_point = target.filter(|_| !happened.crashed || happened.cued);
        Ok(happened)
    }

    /// Carries out a step, with what the aimer adds to it.
    fn step<'a, S: Subject>(
        &mut self,
        execution: &mut Execution<'a, S>,
        action: Action<&'a S::Op>,
        plan: StepPlan,
    ) -> Result<Happened, Violation> {
        let is_fresh = execution.run.fresh;
        let mut aimed = match action {
            Action::Open | Action::Op(_) if !is_fresh => {
                self.aimer.damage(matches!(action, Action::Open))
            }
            _ => Vec::new(),
        };
        let faults = if aimed.is_empty() {
            plan.faults
        } else {
            aimed.extend(plan.faults);
            &aimed
        };
        // Every run creates its store, so no branch is rare there.
        let (dice, cue) = (self.aimer.dice, self.aimer.cue.as_ref().filter(|_| !is_fresh));
        let happened = execution.step(action, StepPlan { faults, dice, cue, ..plan })?;
        if happened.crashed {
            self.cache_suspect = happened.killed;
        }
        if happened.cued {
            self.aimer.reload();
        }
        Ok(happened)
    }

    /// A fault that lets fewer than `2^skip_bits` calls by.
    fn injection(&mut self, skip_bits: u32) -> Option<Injection> {
        let fault = *self.faults.get(self.rng.index(self.faults.len()))?;
        Some(Injection {
            fault,
            skip: self.rng.skewed(skip_bits) as u32,
            seed: self.rng.u64() as u32,
            aim: None,
        })
    }

    /// A place in an open or a close.
    fn trigger(&mut self) -> Trigger {
        match self.rng.below(if self.has_points { 5 } else { 3 }) {
            0 => Trigger::At(At::Call(self.rng.range(1..=5) as u32)),
            1 => Trigger::Sync(self.rng.below(4) as u32),
            // Real stores make many calls to create or repair themselves.
            2 if self.has_costly_operations && self.rng.one_in(3) => {
                Trigger::At(At::Call(self.rng.below(128) as u32))
            }
            2 => Trigger::At(At::Call(self.rng.below(20) as u32)),
            _ => self.some_point(&[2, 4, 8]),
        }
    }

    fn some_point(&mut self, odds: &[u64]) -> Trigger {
        let (salt, only_new) = (self.rng.u64(), self.rng.one_in(2));
        Trigger::SomePoint {
            salt,
            one_in: if only_new { 3 } else { *self.rng.pick(odds) },
            only_new,
        }
    }

    fn crash_kind(&mut self) -> CrashKind {
        if self.rng.one_in(4) { CrashKind::Kill } else { self.power_loss() }
    }

    fn power_loss(&mut self) -> CrashKind {
        let seed = self.rng.u64() as u32;
        CrashKind::PowerLoss(Loss::Random {
            seed,
            stale: self.stale,
            garble: self.garble,
            tear: self.tear,
        })
    }
}

pub(super) fn certain<'t>(
    faults: &'t [Injection],
    crash: Option<(Trigger, &'t CrashKind)>,
) -> StepPlan<'t> {
    StepPlan { faults, crash, certain: true, ..StepPlan::default() }
}
