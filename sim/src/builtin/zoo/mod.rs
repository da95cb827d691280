//! Planted bugs, each with a correct twin, which measure what the simulator can find.
//!
//! Each store is written once. Its `Bug` changes a line or two, and without one it is the twin. No
//! store knows when it has gone wrong: only the simulator's crashes, faults and checks show that.

mod catalogue;
mod chunks;
mod files;
mod heap;
mod kv;
mod log;
mod replace;
mod scanned_log;
mod superblock;
mod value;
pub(super) mod wrapper;

pub(crate) use catalogue::families;
pub(super) use value::{Blob, Value};

use super::SubjectEntry;
use crate::Subject;

/// A correct store, and the bugs planted in it.
pub(crate) struct Family {
    pub twin: SubjectEntry,
    pub bugs: Vec<SubjectEntry>,
}

impl Family {
    /// A bug's name is the twin's, a hyphen, and its own part.
    fn new<Bug: Copy, S: Subject>(
        (name, description): (&str, &str),
        subject: impl Fn(Option<Bug>) -> S,
        bugs: &[(Bug, &str, &str)],
    ) -> Self {
        let plant = |&(bug, part, mistake): &(Bug, &str, &str)| {
            SubjectEntry::new(format!("{name}-{part}"), mistake, subject(Some(bug))).planted()
        };
        Self {
            twin: SubjectEntry::new(name, description, subject(None)),
            bugs: bugs.iter().map(plant).collect(),
        }
    }
}

pub(super) fn entries() -> Vec<SubjectEntry> {
    let members = |Family { twin, bugs }| std::iter::once(twin).chain(bugs);
    families().into_iter().flat_map(members).collect()
}
