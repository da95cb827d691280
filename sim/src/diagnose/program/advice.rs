//! Tries the sync that a cause seems to lack, by putting it into a copy of the recording.

use std::collections::BTreeSet;
use std::io;

use brownout_model::image::SyncKind;
use brownout_model::states::Replay;
use brownout_model::trace::{Op, Recording};

use super::blame::{Blame, Defect, to_sync};
use super::grouping::FailureGroup;
use super::losses::Losses;
use super::site::Sites;
use crate::check::Rejection;
use crate::minimise::CrashMinimiser;

/// Whether the group's crashes pass with the sync. `None` if no sync is missing.
pub(super) fn try_sync(
    minimiser: &mut CrashMinimiser,
    sites: &mut Sites,
    group: &FailureGroup,
) -> io::Result<Option<bool>> {
    if !group.blame.defect.lacks_sync() {
        return Ok(None);
    }
    let end = group.crashes().map(|crash| crash.point).max().unwrap_or(0);
    let mended = with_syncs(minimiser.replay.recording, end, sites, &group.blame);
    let mut mended = Replay::new(&mended, minimiser.replay.rules())?;
    for (rank, crash) in group.crashes().enumerate() {
        let alike = |rejection: &Rejection| rejection.resembles(&crash.rejection);
        minimiser.replay.seek(crash.point)?;
        let losses = Losses::of(&minimiser.replay.pending, &crash.choice);
        // A later crash may also lie where another cause has already done harm.
        if rank > 0
            && minimiser.rejects(&minimiser.replay.crashed(&Default::default()), alike)?.is_some()
        {
            continue;
        }
        // The crash may as well come before the sync has returned.
        let earlier = (rank == 0).then_some(group.blame.fix_after.min(crash.point - 1));
        for point in earlier.into_iter().chain([crash.point]) {
            mended.seek(point)?;
            let state = mended.crashed(&losses.repeat(&mended.pending));
            if minimiser.rejects(&state, alike)?.is_some() {
                return Ok(Some(false));
            }
        }
    }
    Ok(Some(true))
}

/// The first `end` calls, with a sync after each that comes from the blamed site. A sync becomes
/// the first part of the next call, so that every call keeps its number.
fn with_syncs(recording: &Recording, end: usize, sites: &mut Sites, blame: &Blame) -> Recording {
    let mut mended = recording.clone();
    mended.calls.truncate(end);
    if blame.relied_on_by.is_some() {
        // The recovery cannot know what the killed process had synced, and so syncs it all.
        let before = &recording.calls[..blame.fix_after];
        let nodes: BTreeSet<_> = before.iter().flat_map(|it| to_sync(it, blame.defect)).collect();
        let syncs = nodes.into_iter().map(|node| Op::Sync(node, SyncKind::Full));
        mended.calls[blame.fix_after].ops.splice(..0, syncs);
        return mended;
    }
    for number in (1..=end).filter(|&number| sites.same(number, blame.fix_after)) {
        let call = &recording.calls[number - 1];
        let syncs =
            to_sync(call, blame.defect).into_iter().map(|node| Op::Sync(node, SyncKind::Full));
        match (blame.defect, call.ops.last()) {
            // A file that is moved in has to be synced before it gets its name.
            (Defect::UnsyncedData, Some(Op::Link(..))) => {
                let ops = &mut mended.calls[number - 1].ops;
                ops.splice(ops.len() - 1..ops.len() - 1, syncs);
            }
            _ => _ = mended.calls.get_mut(number).map(|next| next.ops.splice(..0, syncs).count()),
        }
    }
    mended
}
