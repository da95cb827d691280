//! The subjects for the change feed, and for the log-structured backend under it.

mod follower;
mod log_backend;
mod misuse;
mod ops;
mod reads;
mod repairs;
mod restores;
mod store;
mod stream;
mod transfers;

use std::io;
use std::path::Path;

use brownout::CrashPoint;

use super::SubjectEntry;
use crate::{Disk, Fault};

const BACKEND_CRASH_POINTS: [CrashPoint; 5] = [
    CrashPoint::BackendPreSync,
    CrashPoint::BackendPostSync,
    CrashPoint::CompactionPostCopy,
    CrashPoint::CompactionPreRemove,
    CrashPoint::CompactionPostRemove,
];

pub(super) fn entries() -> Vec<SubjectEntry> {
    let feed = "A feed store that follows a stream, with export and import";
    let log = "The log-structured storage backend by itself";
    vec![
        SubjectEntry::new("feed", feed, follower::FeedSubject),
        SubjectEntry::new("log-backend", log, log_backend::LogSubject),
    ]
}

/// The worst that media faults have done, by what the log backend promises about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum FeedDamage {
    None,
    /// It costs one value at most.
    OneBit,
    /// Batches may be lost, but the backend must say so.
    Sectors,
    /// The record of the last commit is hit, so the backend may go back in time unawares.
    Head,
}

impl FeedDamage {
    fn on(disk: &Disk) -> Self {
        let mut damage = disk.damage();
        damage.retain(|it| Fault::MEDIA.contains(&it.fault));
        let in_head = |path: &Path| path.file_stem().is_some_and(|stem| stem == "head");
        match &damage[..] {
            [] => Self::None,
            [only] if only.fault == Fault::BitFlip => Self::OneBit,
            _ if damage.iter().any(|it| in_head(&it.path)) => Self::Head,
            _ => Self::Sectors,
        }
    }
}

/// Durably removes `path`, if it is there.
fn remove_tree(disk: &Disk, path: &Path) -> io::Result<()> {
    if disk.exists(path)? {
        if disk.is_dir(path)? { disk.remove_dir_all(path) } else { disk.remove_file(path) }?;
    }
    let parent = Path::new("/").join(path).with_file_name("");
    if disk.exists(&parent)? { disk.sync_dir(parent) } else { Ok(()) }
}
