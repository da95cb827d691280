//! Reduces a failing crash to a few lost calls, at the first point where losing them matters.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap};
use std::io;

use brownout_model::image::{Choice, Tear};
use brownout_model::states::{CrashState, Replay};
use brownout_model::trace::CallKind;

use super::search::remove_runs;
use crate::check::{Check, Rejection, Verdict};

/// The checker runs that one reduction may spend, and the fewer if each runs out of time.
const MAX_CHECKS: usize = 150;
const MAX_CHECKS_OF_A_HANG: usize = 6;
/// The groups of losses that it may try to spare, counting those that need no checker.
const MAX_ATTEMPTS: usize = 16 * MAX_CHECKS;

/// A call's number, and the rank of one of its effects. Unlike an index into the pending effects,
/// it means the same at every crash point.
type EffectId = (u64, usize);

#[derive(Clone, PartialEq)]
struct Trial {
    point: usize,
    lost: BTreeSet<EffectId>,
    stale: bool,
    torn: Option<(EffectId, Tear)>,
}

impl Trial {
    /// The number of the first call that is lost or torn.
    fn first_loss(&self) -> Option<usize> {
        let harmed = self.lost.first().copied().into_iter().chain(self.torn.map(|torn| torn.0));
        harmed.min().map(|(call, _)| call as usize)
    }
}

/// A crash just after call number `point`, and one thing that is wrong with its state.
#[derive(Clone)]
pub(crate) struct FailingCrash {
    pub point: usize,
    pub choice: Choice,
    pub rejection: Rejection,
}

pub(crate) struct CrashMinimiser<'r, 'a> {
    pub replay: &'r mut Replay<'a>,
    pub check: &'r dyn Check,
    /// The verdicts so far, by the state's digest.
    pub verdicts: HashMap<u128, Verdict>,
}

/// The search for one failure. Each step keeps the checker's exit status, so that it does not
/// drift to another failure.
struct CrashSearch<'s, 'r, 'a> {
    minimiser: &'s mut CrashMinimiser<'r, 'a>,
    best: Trial,
    rejection: Rejection,
    checks_left: usize,
    attempts_left: usize,
}

impl CrashMinimiser<'_, '_> {
    /// Leaves the replay at the point of the reduced crash.
    pub fn reduce(&mut self, crash: &FailingCrash) -> io::Result<FailingCrash> {
        let rejection = &crash.rejection;
        self.replay.seek(crash.point)?;
        let best = self.trial(&crash.choice);
        let checks_left = if rejection.timed_out() { MAX_CHECKS_OF_A_HANG } else { MAX_CHECKS };
        let mut search = CrashSearch {
            minimiser: self,
            best,
            rejection: rejection.clone(),
            checks_left,
            attempts_left: MAX_ATTEMPTS,
        };
        search.attempt(|trial| trial.torn = None)?;
        search.attempt(|trial| trial.lost.clear())?;
        search.attempt(|trial| trial.stale = false)?;
        search.restore(|(call, _)| (call, 0))?;
        search.crash_earlier()?;
        search.restore(|(call, _)| (call, 0))?;
        search.simplify_tears()?;
        search.leave_rewrite()?;
        let CrashSearch { best, rejection, .. } = search;
        Ok(FailingCrash { point: best.point, choice: self.choice(&best)?, rejection })
    }

    /// The state's first rejection that is `wanted`. A state is judged only once.
    pub fn rejects(
        &mut self,
        state: &CrashState,
        wanted: impl Fn(&Rejection) -> bool,
    ) -> io::Result<Option<Rejection>> {
        let verdict = match self.verdicts.entry(state.digest()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.check.check(state)?),
        };
        Ok(verdict.iter().find(|rejection| wanted(rejection)).cloned())
    }

    fn ids(&self) -> Vec<EffectId> {
        let calls = self.replay.pending.effects.chunk_by(|a, b| a.call == b.call);
        calls.flat_map(|effects| effects.iter().map(|effect| effect.call).zip(0..)).collect()
    }

    /// All that `choice` loses, directly or not.
    fn trial(&self, choice: &Choice) -> Trial {
        let fates = self.ids().into_iter().zip(self.replay.pending.landed(choice));
        let lost = fates.filter(|(_, landed)| !landed).map(|(id, _)| id).collect();
        let torn = choice.torn.map(|tear| (self.ids()[tear.effect], tear));
        Trial { point: self.replay.point, lost, stale: choice.stale, torn }
    }

    fn choice(&mut self, trial: &Trial) -> io::Result<Choice> {
        self.replay.seek(trial.point)?;
        let ids = self.ids();
        let choice = self.replay.pending.losing(|index, _| trial.lost.contains(&ids[index]));
        let place =
            |(id, tear)| Some(Tear { effect: ids.iter().position(|it| *it == id)?, ..tear });
        Ok(Choice { stale: trial.stale, torn: trial.torn.and_then(place), ..choice })
    }
}

fn calls(lost: &BTreeSet<EffectId>) -> BTreeSet<u64> {
    lost.iter().map(|(call, _)| *call).collect()
}

impl CrashSearch<'_, '_, '_> {
    /// Keeps the change if the checker still fails in the same way, with no further call lost.
    fn attempt(&mut self, change: impl FnOnce(&mut Trial)) -> io::Result<bool> {
        let mut trial = self.best.clone();
        change(&mut trial);
        let choice = self.minimiser.choice(&trial)?;
        let trial = self.minimiser.trial(&choice);
        if trial == self.best || !calls(&trial.lost).is_subset(&calls(&self.best.lost)) {
            return Ok(false);
        }
        let state = self.minimiser.replay.crashed(&choice);
        let digest = state.digest();
        if !self.minimiser.verdicts.contains_key(&digest) && self.checks_left > 0 {
            self.checks_left -= 1;
            let verdict = self.minimiser.check.check(&state)?;
            self.minimiser.verdicts.insert(digest, verdict);
        }
        let mut verdict = self.minimiser.verdicts.get(&digest).into_iter().flatten();
        match verdict.find(|rejection| rejection.resembles(&self.rejection)) {
            Some(rejection) => {
                (self.best, self.rejection) = (trial, rejection.clone());
                Ok(true)
            }
            _ => Ok(false),
        }
    }

    /// Lets lost effects land, in ever smaller groups of the units that `unit` sorts them into.
    fn restore(&mut self, unit: fn(EffectId) -> EffectId) -> io::Result<()> {
        let units = |search: &Self| {
            let mut units: Vec<_> = search.best.lost.iter().copied().map(unit).collect();
            units.dedup();
            units
        };
        let len = |search: &Self| {
            (search.checks_left > 0 && search.attempts_left > 0).then(|| units(search).len())
        };
        // Oldest first, since a later effect may need an earlier one in order to land.
        remove_runs(self, len, |search, run| {
            search.attempts_left -= 1;
            let group = &units(search)[run];
            let spared = |id| group.binary_search(&unit(id)).is_ok();
            search.attempt(|trial| trial.lost.retain(|&id| !spared(id))).map(drop)
        })
    }

    /// Finds a point that fails while the one before it does not. The call between the two is the
    /// one that relied on what was lost. The steps back start small, so as not to leap over points
    /// that pass and into another bug's failures.
    fn crash_earlier(&mut self) -> io::Result<()> {
        let first_loss = self.best.first_loss();
        let mut low = first_loss.unwrap_or(0).max(self.minimiser.replay.recording.possible_from);
        let start = self.best.point;
        while low < self.best.point {
            let step = ((start - self.best.point) / 2).max(1);
            let earlier = low.midpoint(self.best.point).max(self.best.point.saturating_sub(step));
            let kept = (self.best.clone(), self.rejection.clone());
            if !self.attempt(|trial| trial.point = earlier)?
                || (first_loss.is_some() && self.fails_with_nothing_lost()?)
            {
                (self.best, self.rejection) = kept;
                low = earlier + 1;
            }
        }
        Ok(())
    }

    /// Such a point is another bug's, which would hide the one that the losses show.
    fn fails_with_nothing_lost(&mut self) -> io::Result<bool> {
        self.minimiser.replay.seek(self.best.point)?;
        let state = self.minimiser.replay.crashed(&Choice::default());
        Ok(self.minimiser.rejects(&state, |other| other.resembles(&self.rejection))?.is_some())
    }

    /// If the last call is a write or is the one that is lost, and the state was wrong just before
    /// it anyway, the crash came in the middle of a rewrite. The losses are then not the cause.
    fn leave_rewrite(&mut self) -> io::Result<()> {
        let earliest = self.minimiser.replay.recording.possible_from;
        let before = self.best.point.checked_sub(1).filter(|&before| before >= earliest);
        let Some(before) = before else { return Ok(()) };
        let last = self.minimiser.replay.recording.calls[before].kind;
        let whole = Trial { point: before, lost: BTreeSet::new(), stale: false, torn: None };
        if (matches!(last, CallKind::Write | CallKind::SetLen)
            || self.best.first_loss() == Some(self.best.point))
            && self.attempt(|trial| *trial = whole)?
        {
            self.crash_earlier()?;
        }
        Ok(())
    }

    /// A write that is lost whole is easier to think about than a torn one. Where the tear
    /// matters, it is made as small as it can be.
    fn simplify_tears(&mut self) -> io::Result<()> {
        self.minimiser.replay.seek(self.best.point)?;
        let lost = calls(&self.best.lost);
        let whole: BTreeSet<_> =
            self.minimiser.ids().into_iter().filter(|id| lost.contains(&id.0)).collect();
        if whole != self.best.lost && !self.attempt(|trial| trial.lost = whole)? {
            self.restore(|id| id)?;
        }
        Ok(())
    }
}
