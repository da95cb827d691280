//! Fewer faults and milder crashes, so that the explanation names only what matters.

use std::convert::Infallible;

use brownout_model::image::{Choice, Loss};
use brownout_model::trace::At;

use super::{Rerun, Shrinker};
use crate::case::{Action, Crash, CrashKind, Step};
use crate::minimise::search::remove_runs;

impl<S: Rerun> Shrinker<'_, S> {
    pub(super) fn simplify_faults(&mut self) {
        let mut index = 0;
        while let Some(step) = self.best.steps.get(index).cloned() {
            // An accepted attempt may end sooner than the case that it was made from.
            let mut edit = |change: &dyn Fn(&mut Step<S::Op>)| {
                index < self.best.steps.len() && self.attempt(|case| change(&mut case.steps[index]))
            };
            for fault in &step.faults {
                edit(&|step| step.faults.retain(|other| other != fault));
            }
            for path in &step.rare {
                edit(&|step| step.rare.retain(|other| other != path));
            }
            if let Some(Crash { at, .. }) = step.crash
                && !edit(&|step| step.crash = None)
            {
                if at != At::End {
                    edit(&|step| step.crash.iter_mut().for_each(|crash| crash.at = At::End));
                }
                self.simplify_crash(index);
            }
            let has_faults = step.faults.len() + usize::from(self.crash_of(index).is_some()) > 0;
            if has_faults && index < self.best.steps.len() && matches!(step.action, Action::Op(_)) {
                self.attempt(|case| case.steps[index].action = Action::Idle);
            }
            index += 1;
        }
    }

    fn simplify_crash(&mut self, index: usize) {
        let Some(Crash { by, .. }) = self.crash_of(index).cloned() else { return };
        let simpler = [Loss::All, Loss::Data, Loss::Names].map(CrashKind::PowerLoss);
        let mut simpler =
            [CrashKind::Kill].into_iter().chain(simpler).take_while(|kind| *kind != by);
        simpler.any(|kind| self.try_crash(index, kind));
    }

    fn crash_of(&self, index: usize) -> Option<&Crash> {
        self.best.steps.get(index)?.crash.as_ref()
    }

    /// Tries another kind of crash in a step that has one.
    fn try_crash(&mut self, index: usize, by: CrashKind) -> bool {
        self.attempt(|case| case.steps[index].crash.iter_mut().for_each(|c| c.by = by.clone()))
    }

    /// Makes the runner's own crashes part of the case, so that they can be made milder too.
    pub(super) fn adopt_crashes(&mut self) {
        for with_epilogue in [false, true] {
            if self.crashes == self.choices.len() as u64 {
                return;
            }
            let before = (self.best.clone(), self.choices.clone(), self.crashes);
            self.attempt(|case| {
                if with_epilogue {
                    let ops = case.epilogue.drain(..);
                    case.steps.extend(ops.map(|op| Step::plain(Action::Op(op))));
                }
                if case.steps.last().is_none_or(|step| step.crash.is_some()) {
                    case.steps.push(Step::plain(Action::Open));
                }
                let crash = Crash { at: At::End, by: CrashKind::PowerLoss(Loss::All) };
                case.steps.last_mut().into_iter().for_each(|step| step.crash = Some(crash.clone()));
            });
            if self.crashes > before.2 || self.choices.len() <= before.1.len() {
                (self.best, self.choices, self.crashes) = before;
            }
        }
        if let Some(last) = self.best.steps.len().checked_sub(1) {
            self.simplify_crash(last);
        }
    }

    /// Names the effects that each power loss takes, and spares those that do not matter. An effect
    /// cannot be spared before those that it needs, so the oldest go first.
    pub(super) fn pin_losses(&mut self) {
        for nth in 0..self.choices.len() {
            if !self.pin(nth, |choice| choice.stale = false) && !self.pin(nth, |_| {}) {
                continue;
            }
            let lost = |this: &Self| this.choices.get(nth).map_or(Vec::new(), |c| c.1.lost.clone());
            let len = |this: &Self| (this.spent <= this.budget).then(|| lost(this).len());
            let Ok(()) = remove_runs(self, len, |this, run| {
                this.pin(nth, |choice| drop(choice.lost.drain(run)));
                Ok::<_, Infallible>(())
            });
        }
    }

    /// Tries the `nth` crash, if it is a power loss, with exactly its outcome as edited.
    fn pin(&mut self, nth: usize, edit: impl FnOnce(&mut Choice)) -> bool {
        let Some((index, mut choice)) = self.choices.get(nth).cloned() else { return false };
        edit(&mut choice);
        let by = CrashKind::PowerLoss(Loss::Exactly(choice));
        self.crash_of(index).is_some_and(|crash| crash.by != CrashKind::Kill)
            && self.try_crash(index, by)
    }
}
