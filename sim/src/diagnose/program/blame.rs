//! Which call of a minimal crash is at fault, and in what way.

use brownout_model::states::Replay;
use brownout_model::trace::{Call, CallKind, NodeId, Op};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::losses::Losses;
use super::site::Sites;
use crate::minimise::FailingCrash;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Defect {
    /// A later call relied on a file's bytes, which had not been synced.
    UnsyncedData,
    /// A later call relied on a change to a directory, which had not been synced.
    UnsyncedName,
    /// The crash came during a write, which may have made its file longer.
    TornWrite { grew: bool },
    /// The calls lead through a state that is wrong although nothing is lost.
    NotAtomic,
    /// That state follows an injected error.
    MishandledError,
}

impl Defect {
    /// Ids start with these, so they never change.
    fn name(self) -> &'static str {
        match self {
            Self::UnsyncedData => "unsynced-data",
            Self::UnsyncedName => "unsynced-name",
            Self::TornWrite { .. } => "torn-write",
            Self::NotAtomic => "not-atomic",
            Self::MishandledError => "mishandled-error",
        }
    }

    pub fn lacks_sync(self) -> bool {
        matches!(self, Self::UnsyncedData | Self::UnsyncedName)
    }
}

/// Calls are given by their numbers, and 0 is the start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Blame {
    pub defect: Defect,
    /// The call that was lost or torn, that failed, or that left the wrong state.
    pub call: usize,
    /// The call after which the fix belongs. One sync covers all the writes to a file, so for lost
    /// bytes it is the last write before the call that relied on them.
    pub fix_after: usize,
    /// If `call` is a killed process's: the call of its recovery that relied on it. The fix then
    /// belongs at the recovery's start.
    pub relied_on_by: Option<usize>,
}

impl Blame {
    pub(super) fn on(defect: Defect, call: usize) -> Self {
        Self { defect, call, fix_after: call, relied_on_by: None }
    }

    /// `replay` is at the crash's point.
    pub(super) fn of(replay: &Replay, sites: &Sites, crash: &FailingCrash) -> Self {
        let (blame, recording) = (Self::of_loss(replay, sites, crash), replay.recording);
        if !blame.defect.lacks_sync() {
            return blame;
        }
        let needed = to_sync(&recording.calls[blame.call - 1], blame.defect);
        let is_needed = |op: &Op| matches!(op, Op::FailedSync(node) if needed.contains(node));
        let later = &recording.calls[blame.call..crash.point];
        let restart = recording.restart_before(crash.point);
        match later.iter().rfind(|call| call.ops.iter().any(is_needed)) {
            _ if blame.call < restart => {
                Self { fix_after: restart, relied_on_by: Some(crash.point), ..blame }
            }
            // The sync is not missing. It failed, and the program went on.
            Some(sync) => Self::on(Defect::MishandledError, sync.number as usize),
            None => blame,
        }
    }

    /// An injected error is blamed for whatever follows it. But that may be one of the `earlier`
    /// bugs: another call that a full disk refused, or a state that is wrong with no error too.
    /// `replay` is at the crash's point.
    pub(super) fn or_earlier(self, earlier: &[&str], replay: &Replay, sites: &mut Sites) -> Self {
        if self.defect != Defect::MishandledError || earlier.is_empty() {
            return self;
        }
        let failed = replay.recording.calls[..replay.point].iter().filter(|it| it.fault.is_some());
        let failed = failed.map(|call| Self::on(Defect::MishandledError, call.number as usize));
        let mut suspects =
            [self, Self::on(Defect::NotAtomic, replay.point)].into_iter().chain(failed);
        suspects.find(|suspect| earlier.contains(&&*suspect.id(sites))).unwrap_or(self)
    }

    fn of_loss(replay: &Replay, sites: &Sites, crash: &FailingCrash) -> Self {
        let on = Self::on;
        let Some((call, loss)) = Losses::of(&replay.pending, &crash.choice).calls.pop_first()
        else {
            return match replay.recording.injected.filter(|&index| index < crash.point) {
                Some(index) => on(Defect::MishandledError, index + 1),
                None => on(Defect::NotAtomic, crash.point),
            };
        };
        // A file that is moved in brings its unsynced bytes with it.
        let arrives =
            matches!(replay.recording.calls[call - 1].kind, CallKind::Create | CallKind::Rename);
        if loss.name {
            on(Defect::UnsyncedName, call)
        } else if arrives {
            on(Defect::UnsyncedData, call)
        } else if call == crash.point {
            on(Defect::TornWrite { grew: loss.grew }, call)
        } else {
            let writes = sites.files.of_call(call).map_or(&[][..], |file| &file.writes);
            let last = writes.iter().copied().rfind(|&write| (call..crash.point).contains(&write));
            Self { fix_after: last.unwrap_or(call), ..on(Defect::UnsyncedData, call) }
        }
    }

    /// Whether one fix mends both.
    pub(super) fn is_same_bug(&self, other: &Self, sites: &mut Sites) -> bool {
        self.defect.name() == other.defect.name()
            && self.relied_on_by.is_some() == other.relied_on_by.is_some()
            && match (self.site_call(), other.site_call()) {
                (0, other) | (other, 0) => other == 0,
                (a, b) => sites.same(a, b),
            }
    }

    /// Projects keep ids in files, so what goes into one must not change.
    pub(super) fn id(&self, sites: &mut Sites) -> String {
        match (self.site_call(), self.relied_on_by) {
            (0, _) => self.named(""),
            (call, None) => self.named(&sites.identity(call)),
            (call, Some(_)) => self.named(&format!("after a kill\n{}", sites.identity(call))),
        }
    }

    /// Ids did not always tell a failed write from a failed sync, and files may still hold those.
    pub(super) fn former_id(&self, sites: &mut Sites) -> Option<String> {
        (self.defect == Defect::MishandledError)
            .then(|| self.named(&sites.identity_of_any_failure(self.call)))
    }

    pub(super) fn place(&self, sites: &mut Sites) -> u64 {
        let site = if self.site_call() == 0 { 0 } else { sites.digest(self.site_call()) };
        xxh3_64_with_seed(self.defect.name().as_bytes(), site)
            ^ u64::from(self.relied_on_by.is_some())
    }

    /// The call by whose place in the program the bug is known.
    fn site_call(&self) -> usize {
        self.relied_on_by.unwrap_or(self.fix_after)
    }

    fn named(&self, site: &str) -> String {
        format!("{}-{:08x}", self.defect.name(), xxh3_64(site.as_bytes()) as u32)
    }
}

/// The files that `call` wrote to, or the directories in which it changed a name.
pub(super) fn to_sync(call: &Call, defect: Defect) -> Vec<NodeId> {
    let nodes = call.ops.iter().flat_map(|op| match (defect, op) {
        (Defect::UnsyncedName, Op::Link(place, _) | Op::Unlink(place) | Op::MoveOut(place)) => {
            vec![place.directory]
        }
        // A sync of the new directory alone can leave the file with both names.
        (Defect::UnsyncedName, Op::Rename { from, to } | Op::Exchange(from, to)) => {
            vec![to.directory, from.directory]
        }
        (
            Defect::UnsyncedData,
            Op::Write { node, .. }
            | Op::Zero { node, .. }
            | Op::SetLen { node, .. }
            | Op::Remap { node, .. },
        ) => vec![*node],
        _ => Vec::new(),
    });
    nodes.collect()
}
