//! The profiles under which a cause can happen: those under which its crash is made to fail again.

use std::io;

use brownout_model::image::{Choice, Tear};
use brownout_model::profile::Profile;
use brownout_model::states::{Replay, Rules};

use super::grouping::FailureGroup;
use super::losses::Losses;
use crate::check::Rejection;
use crate::minimise::{CrashMinimiser, FailingCrash};

/// A list for each group, which always holds the profile that it was found under.
pub(super) fn reproducing(
    minimiser: &mut CrashMinimiser,
    groups: &[FailureGroup],
) -> io::Result<Vec<Vec<Profile>>> {
    let rules = minimiser.replay.rules();
    let mut lists = vec![Vec::new(); groups.len()];
    for &profile in Profile::ALL {
        let mut replay = Replay::new(minimiser.replay.recording, Rules { profile, ..rules })?;
        for (group, list) in groups.iter().zip(&mut lists) {
            for crash in group.crashes() {
                if profile == rules.profile || recurs(minimiser, &mut replay, crash)? {
                    list.push(profile);
                    break;
                }
            }
        }
    }
    Ok(lists)
}

/// The profiles under which a crash can leave what `choice` leaves, at the point of `replay`.
pub(crate) fn leaving(replay: &Replay, choice: &Choice) -> io::Result<Vec<Profile>> {
    let (losses, state) = (Losses::of(&replay.pending, choice), replay.crashed(choice).digest());
    let mut profiles = Vec::new();
    for &profile in Profile::ALL {
        let mut other = Replay::new(replay.recording, Rules { profile, ..replay.rules() })?;
        other.seek(replay.point)?;
        let can_tear = |tear: Tear| other.pending.tears().any(|it| it.effect == tear.effect);
        let is_same =
            |it: &Choice| it.torn.is_none_or(can_tear) && other.crashed(it).digest() == state;
        if profile == replay.rules().profile || losses.variants(&other.pending).iter().any(is_same)
        {
            profiles.push(profile);
        }
    }
    Ok(profiles)
}

/// Whether `other` has a state that fails for the reason that `crash` does.
fn recurs(
    minimiser: &mut CrashMinimiser,
    other: &mut Replay,
    crash: &FailingCrash,
) -> io::Result<bool> {
    minimiser.replay.seek(crash.point)?;
    other.seek(crash.point)?;
    let losses = Losses::of(&minimiser.replay.pending, &crash.choice);
    // A checker may end in another way on zeros than on a short file.
    let alike = |r: &Rejection| (r.kind, &r.file) == (crash.rejection.kind, &crash.rejection.file);
    let fails_whole = minimiser.rejects(&other.crashed(&Choice::default()), alike)?.is_some();
    if losses.calls.is_empty() || fails_whole {
        return Ok(losses.calls.is_empty() && fails_whole);
    }
    // Where the last call is lost along with the others, it did not come too early.
    let last_fate = |losses: &Losses| losses.calls.get(&crash.point).map(|loss| loss.torn);
    for choice in losses.variants(&other.pending) {
        if last_fate(&Losses::of(&other.pending, &choice)) == last_fate(&losses)
            && minimiser.rejects(&other.crashed(&choice), alike)?.is_some()
        {
            return Ok(true);
        }
    }
    Ok(false)
}
