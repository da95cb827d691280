//! Making a failing case smaller: fewer steps, less trouble, smaller values, the same failure.

mod trouble;

use super::case::{Action, Blow, Case, CaseOf, Crash, Step};
use super::execution::Keep;
use super::harness::Rig;
use super::panics::catch;
use super::{Tally, Violation};
use crate::Subject;
use crate::disk::{Choice, Loss};

/// The operations and I/O calls that one shrink may spend. It counts work rather than time, so
/// that the result is the same on every machine.
const BUDGET: u64 = 1_500_000;
/// A long run gets this many times its own cost on top, up to a limit.
const BUDGET_IN_RUNS: u64 = 60;
const MAX_RUN_COST: u64 = 100_000;
/// What an attempt costs besides those.
const ATTEMPT_COST: u64 = 50;
/// Up to this many steps, an attempt that passes is tried again with other outcomes of its crashes.
const MAX_STEPS_TO_REROLL: usize = 32;
const REROLLS: u32 = 8;

struct Shrinker<'r, 's, S: Subject> {
    rig: &'r Rig<'s, S>,
    violation: Violation,
    best: CaseOf<S>,
    /// What each power loss in `best` took, by step.
    choices: Vec<(usize, Choice)>,
    /// The crashes in a run of `best`, with those that the runner adds.
    crashes: u64,
    spent: u64,
    budget: u64,
}

const KEEP: Keep = Keep { trace: false, steps: true, digests: false, wreck: false, until: None };

impl<S: Subject> Rig<'_, S> {
    pub fn shrink(&self, case: &CaseOf<S>) -> Option<CaseOf<S>> {
        let ran = self.case(case, KEEP, &mut Tally::default());
        let budget =
            BUDGET + BUDGET_IN_RUNS * (case.len() as u64 + ran.outcome.io_calls).min(MAX_RUN_COST);
        let (violation, best) = (ran.outcome.violation?, ran.case?);
        let (choices, crashes) = (ran.kept.choices, ran.outcome.crashes);
        let mut shrinker =
            Shrinker { rig: self, violation, best, choices, crashes, spent: 0, budget };
        shrinker.keep_tail();
        shrinker.drop_steps(false);
        loop {
            shrinker.simplify_trouble();
            let len = shrinker.best.len();
            shrinker.drop_steps(false);
            shrinker.drop_steps(true);
            shrinker.drop_pairs();
            shrinker.merge_steps();
            if shrinker.best.len() == len && !shrinker.simplify_operations() {
                break;
            }
        }
        shrinker.spent = shrinker.spent.min(budget - BUDGET / 10);
        shrinker.adopt_crashes();
        shrinker.pin_losses();
        Some(shrinker.best)
    }
}

impl<S: Subject> Shrinker<'_, '_, S> {
    /// Keeps the edited case if it fails in the same way.
    #[inline]
    fn attempt(&mut self, edit: impl FnOnce(&mut CaseOf<S>)) -> bool {
        // One copy of the rest serves every edit, which keeps each subject quick to compile.
        let mut edit = Some(edit);
        self.attempt_once(&mut |case| edit.take().into_iter().for_each(|edit| edit(case)))
    }

    #[inline(never)]
    fn attempt_once(&mut self, edit: &mut dyn FnMut(&mut CaseOf<S>)) -> bool {
        if self.spent > self.budget {
            return false;
        }
        let mut case = self.best.clone();
        edit(&mut case);
        let ran = self.rig.case(&case, KEEP, &mut Tally::default());
        self.spent += ATTEMPT_COST + case.len() as u64 + ran.outcome.io_calls;
        match (ran.outcome.violation, ran.case) {
            (Some(violation), Some(case)) if violation.resembles(&self.violation) => {
                (self.best, self.choices) = (case, ran.kept.choices);
                self.crashes = ran.outcome.crashes;
                true
            }
            _ => false,
        }
    }

    /// An edit moves every later byte, so the dice that tore the right sector may no longer do so.
    fn attempt_rerolling(&mut self, edit: &dyn Fn(&mut CaseOf<S>)) -> bool {
        let has_dice = |step: &Step<S::Op>| {
            matches!(step.crash, Some(Crash { by: Blow::PowerLoss(Loss::Random { .. }), .. }))
                || !step.faults.is_empty()
        };
        let worth_it =
            self.best.len() <= MAX_STEPS_TO_REROLL && self.best.steps.iter().any(has_dice);
        (0..=if worth_it { REROLLS } else { 0 }).any(|roll| {
            self.attempt(|case| {
                edit(case);
                for step in &mut case.steps {
                    step.faults.iter_mut().for_each(|fault| fault.dice ^= roll);
                    if let Some(Crash { by: Blow::PowerLoss(Loss::Random { dice, .. }), .. }) =
                        &mut step.crash
                    {
                        *dice ^= roll;
                    }
                }
            })
        })
    }

    /// Most failures have their cause nearby, and a short attempt costs little.
    fn keep_tail(&mut self) {
        let len = self.best.steps.len();
        let mut tails = (3..usize::BITS).map(|bits| 1 << bits).take_while(|&tail| tail < len / 2);
        tails.any(|tail| self.attempt(|case| drop(case.steps.drain(..len - tail))));
    }

    /// Drops runs of steps, long ones first.
    fn drop_steps(&mut self, reroll: bool) {
        for index in (0..self.best.epilogue.len()).rev() {
            if index < self.best.epilogue.len() {
                self.attempt(|case| drop(case.epilogue.remove(index)));
            }
        }
        let mut span = self.best.steps.len().next_power_of_two();
        while span > 0 {
            let mut start = 0;
            while start < self.best.steps.len() && self.spent <= self.budget {
                let range = start..self.best.steps.len().min(start + span);
                let cut = |case: &mut CaseOf<S>| drop(case.steps.drain(range.clone()));
                if !if reroll { self.attempt_rerolling(&cut) } else { self.attempt(cut) } {
                    start += span;
                }
            }
            span /= 2;
        }
    }

    /// Some steps can go only together, such as two that flip between the slots of a superblock.
    fn drop_pairs(&mut self) {
        if self.best.len() > MAX_STEPS_TO_REROLL {
            return;
        }
        for second in (1..self.best.steps.len()).rev() {
            for first in (0..second).rev() {
                if second < self.best.steps.len() {
                    self.attempt(|case| {
                        case.steps.remove(second);
                        case.steps.remove(first);
                    });
                }
            }
        }
    }

    /// Hands a step's trouble to an earlier step, and drops those from there to it.
    fn merge_steps(&mut self) {
        for index in (1..self.best.steps.len()).rev() {
            let troubled = |step: &Step<S::Op>| step.crash.is_some() || !step.faults.is_empty();
            for earlier in (index.saturating_sub(MAX_STEPS_TO_REROLL)..index).rev() {
                if !self.best.steps.get(index).is_some_and(troubled) {
                    break;
                }
                let merged = self.attempt_rerolling(&|case| {
                    let step = case.steps.drain(earlier + 1..=index).next_back();
                    if let (Some(step), Some(heir)) = (step, case.steps.get_mut(earlier)) {
                        heir.faults.extend(step.faults);
                        heir.crash = step.crash.or(heir.crash.take());
                    }
                });
                if merged {
                    break;
                }
            }
        }
    }

    /// Returns whether any operation became simpler.
    fn simplify_operations(&mut self) -> bool {
        let mut simplified = false;
        let mut index = 0;
        while let Some(op) =
            operation(&mut self.best, index).cloned().filter(|_| self.spent <= self.budget)
        {
            let candidates = catch(|| Ok(self.rig.subject.simplify(&op))).unwrap_or_default();
            let replace = |op| {
                self.attempt(|case| {
                    if let Some(slot) = operation(case, index) {
                        *slot = op;
                    }
                })
            };
            if candidates.into_iter().any(replace) {
                simplified = true;
            } else {
                index += 1;
            }
        }
        simplified
    }
}

/// The `index`-th operation, counting on into the epilogue.
fn operation<Config, Op>(case: &mut Case<Config, Op>, index: usize) -> Option<&mut Op> {
    let in_steps = case.steps.iter_mut().filter_map(|step| match &mut step.action {
        Action::Op(op) => Some(op),
        _ => None,
    });
    in_steps.chain(&mut case.epilogue).nth(index)
}
