//! The causes of a recorded program's failing crash states: one for each bug.
//!
//! `grouping` minimises failing states until each has a cause. `blame` says which call of a minimal
//! crash is at fault, and `site` which calls come from one place in the program: by their `frames`,
//! and else by the `pattern` of the names of their `files`. For each cause, `advice` then tries the
//! missing sync, and `profiles` the other file systems.

mod advice;
mod blame;
mod files;
mod frames;
mod grouping;
mod losses;
mod pattern;
mod profiles;
mod site;
#[cfg(test)]
mod tests;

use std::io;

use brownout_model::profile::Profile;
use brownout_model::states::PlannedCrash;
use brownout_model::trace::Recording;

pub(crate) use self::blame::{Blame, Defect};
pub(crate) use self::frames::{made_by, source, store_frames, store_source};
pub(crate) use self::profiles::leaving as profiles_leaving;
use self::site::Sites;
use crate::case::source::SourceFrame;
use crate::check::Rejection;
use crate::minimise::{CrashMinimiser, FailingCrash};

/// One bug.
pub(crate) struct Bug {
    /// The same in every run of the program.
    pub id: String,
    /// What earlier releases called it, if that differs.
    pub former_id: Option<String>,
    /// The same in every recording of one build, whatever the order of its calls.
    pub place: u64,
    /// Its simplest crash of the worst kind.
    pub example: FailingCrash,
    pub blame: Blame,
    /// Where the fix goes: after the first frame and before the second.
    pub between: [Option<SourceFrame>; 2],
    /// If a sync is missing, whether the bug is gone with that sync in the recording.
    pub sync_helps: Option<bool>,
    pub profiles: Vec<Profile>,
    /// The files that it harms, if the judge names any.
    pub files: Vec<String>,
    /// Every code with which the judge has ended on it.
    pub exit_codes: Vec<i32>,
    pub states: usize,
}

pub(crate) struct Bugs {
    pub found: Vec<Bug>,
    /// The failing states that were left over at a limit, and may hide more.
    pub unexplained_states: usize,
}

/// The [`place`](Bug::place) that a bug has in another `recording`, which has the blamed call too.
pub(crate) fn place_in(recording: &Recording, blame: &Blame) -> u64 {
    blame.place(&mut Sites::new(recording))
}

/// `earlier` has the ids of the bugs that other recordings have shown. `progress` is told how many
/// of `failing` are done.
pub(crate) fn find_bugs(
    minimiser: &mut CrashMinimiser,
    failing: &[(&PlannedCrash, &Rejection)],
    earlier: &[&str],
    progress: &dyn Fn(usize),
) -> io::Result<Bugs> {
    if failing.is_empty() {
        return Ok(Bugs { found: Vec::new(), unexplained_states: 0 });
    }
    let mut sites = Sites::new(minimiser.replay.recording);
    let (groups, unexplained_states) =
        grouping::group(minimiser, &mut sites, failing, earlier, progress)?;
    let profiles = profiles::reproducing(minimiser, &groups)?;
    let mut found = Vec::new();
    for (group, profiles) in groups.into_iter().zip(profiles) {
        let sync_helps = advice::try_sync(minimiser, &mut sites, &group)?;
        found.push(Bug {
            id: group.blame.id(&mut sites),
            former_id: group.blame.former_id(&mut sites),
            place: group.blame.place(&mut sites),
            between: sites.between(group.blame.fix_after, group.example.point),
            example: group.example,
            blame: group.blame,
            sync_helps,
            profiles,
            files: group.files.into_iter().collect(),
            exit_codes: group.exit_codes.into_iter().collect(),
            states: group.states.len(),
        });
    }
    found.sort_by_key(|bug| std::cmp::Reverse(bug.example.rejection.kind));
    Ok(Bugs { found, unexplained_states })
}
