//! Which crashes have their recovery crashed in turn: all if they fit, and otherwise some of each sort.

use std::io;

use brownout_model::image::Choice;
use brownout_model::profile::Profile;
use brownout_model::rng::Rng;
use brownout_model::states::{CrashState, PlannedCrash, Replay, Restart};
use brownout_model::trace::{CallKind, CrashOutcome, Event, Trace};

use super::save::losses;
use crate::case::exec::SavedFirstCrash;
use crate::check::Verdict;
use crate::diagnose::diagnose;
use crate::diagnose::program::profiles_leaving;

pub(super) struct FirstCrash {
    pub point: usize,
    /// What it loses. `None` is a kill, after which the unsynced changes can still be lost.
    choice: Option<Choice>,
}

/// Up to `limit` crashes, the simplest first, and whether those are all. A state that has been
/// rejected has nothing more to show.
pub(super) fn choose(
    replay: &mut Replay,
    checked: &[(PlannedCrash, Verdict)],
    limit: usize,
    seed: u64,
) -> io::Result<(Vec<FirstCrash>, bool)> {
    let mut rng = Rng::new(seed);
    let (kills, all_kills) = kills(replay, limit, &mut rng)?;
    let mut sorts = [kills, Vec::new(), Vec::new(), Vec::new(), Vec::new()];
    for (PlannedCrash { point, choice, .. }, _) in checked.iter().filter(|it| it.1.is_empty()) {
        let sort = match (choice.torn, choice.lost.is_empty()) {
            (None, true) => 1,
            (None, false) => 2,
            // Only the last write is torn, so all that its old bytes refer to is still there.
            (Some(tear), true) => {
                replay.seek(*point)?;
                if replay.pending.effects[tear.effect].call == *point as u64 { 3 } else { 4 }
            }
            (Some(_), false) => 4,
        };
        sorts[sort].push(FirstCrash { point: *point, choice: Some(choice.clone()) });
    }
    let mut chosen = Vec::new();
    while chosen.len() < limit && sorts.iter().any(|sort| !sort.is_empty()) {
        for sort in sorts.iter_mut().filter(|sort| !sort.is_empty()).take(limit - chosen.len()) {
            chosen.push(sort.swap_remove(rng.index(sort.len())));
        }
    }
    // A recovery that fails after a clean start needs no kill to explain it.
    chosen.sort_by_key(|FirstCrash { point, choice }| {
        (choice.as_ref().map_or(usize::MAX, |it| usize::from(*it != Choice::default())), *point)
    });
    Ok((chosen, all_kills && sorts.iter().all(Vec::is_empty)))
}

/// Of up to `limit` points, those at which a killed process leaves something unsynced.
fn kills(replay: &mut Replay, limit: usize, rng: &mut Rng) -> io::Result<(Vec<FirstCrash>, bool)> {
    if replay.rules().profile == Profile::ProcessKill {
        return Ok((Vec::new(), true));
    }
    let recording = replay.recording;
    // After a sync there is only less to lose than before it.
    let calls = recording.calls.iter().filter(|call| {
        !matches!(call.kind, CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll)
    });
    let points = calls.map(|call| call.number as usize);
    let mut points: Vec<_> = points.filter(|&point| point >= recording.tried_from).collect();
    let all = points.len() <= limit;
    while points.len() > limit {
        points.swap_remove(rng.index(points.len()));
    }
    points.sort_unstable();
    let mut kills = Vec::new();
    for point in points {
        replay.seek(point)?;
        if !replay.pending.effects.is_empty() || replay.disk.dropped_writes().next().is_some() {
            kills.push(FirstCrash { point, choice: None });
        }
    }
    Ok((kills, all))
}

impl FirstCrash {
    /// What the recovery finds.
    pub fn state<'a>(&self, replay: &mut Replay<'a>) -> io::Result<CrashState<'a>> {
        replay.seek(self.point)?;
        Ok(self.choice.as_ref().map_or_else(|| replay.visible(), |choice| replay.crashed(choice)))
    }

    pub fn restart(&self) -> Restart {
        if self.choice.is_some() { Restart::Settled } else { Restart::Killed }
    }

    pub fn is_kill(&self, profile: Profile) -> bool {
        self.choice.is_none() || profile == Profile::ProcessKill
    }

    /// The profiles under which it can happen.
    pub fn profiles(&self, replay: &mut Replay) -> io::Result<Vec<Profile>> {
        replay.seek(self.point)?;
        let choice = self.choice.as_ref();
        choice.map_or_else(|| Ok(Profile::ALL.to_vec()), |choice| profiles_leaving(replay, choice))
    }

    /// As a case holds it.
    pub fn saved(&self, replay: &mut Replay) -> io::Result<SavedFirstCrash> {
        replay.seek(self.point)?;
        let mut trace = Trace::of_calls(&replay.recording.calls[..self.point]);
        let choice = self.choice.clone().unwrap_or_default();
        trace.push(Event::Crash(CrashOutcome::of_choice(&replay.disk, &replay.pending, &choice)));
        Ok(SavedFirstCrash {
            crash_after: self.point as u64,
            power_loss: !self.is_kill(replay.rules().profile),
            lost: losses(&diagnose(&trace)),
        })
    }
}
