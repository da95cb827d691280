//! What watched commands did. Files go by their inodes, so a rename does not hide them.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::PathBuf;
use std::time::Duration;

use crate::nodes::FileId;

pub(crate) const WHOLE_FILE: Range<u64> = 0..u64::MAX;

/// At least all that the commands read and wrote, if it [is complete](Self::is_complete).
#[derive(Default)]
pub struct Footprint {
    /// Each directory and name, whether or not it was there.
    pub(crate) looked_up: HashSet<(FileId, Vec<u8>)>,
    pub(crate) listed: HashSet<FileId>,
    /// Those whose times may have been seen.
    pub(crate) timed: HashSet<FileId>,
    pub(crate) read: HashMap<FileId, Vec<Range<u64>>>,
    /// Appends may be missing.
    pub(crate) written: HashMap<FileId, Vec<Range<u64>>>,
    /// Files that are mapped so that `mprotect` can make them writable, by inode number.
    pub(super) protected: HashMap<u64, FileId>,
    pub(super) bound: HashSet<Address>,
    pub(super) contacted: HashSet<Address>,
    /// Whether a command used files in a way that cannot be followed.
    pub(super) blind: bool,
    /// Whether a command did something that does not work under a tracer, so that its result
    /// means nothing.
    pub disturbed: bool,
    /// How often a command was stopped.
    pub stops: u64,
    /// The processor time that watching took.
    pub cost: Duration,
}

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Address {
    Port(u16),
    Path(PathBuf),
    Abstract(Vec<u8>),
}

impl Footprint {
    /// Whether `name` was looked up in the directory that has this device and inode number.
    pub fn has_looked_up(&self, directory: FileId, name: &[u8]) -> bool {
        self.looked_up.contains(&(directory, name.to_vec()))
    }

    /// False if a command talked to a process that was not watched, which may have acted for it.
    pub fn is_complete(&self) -> bool {
        !self.blind && !self.disturbed && self.contacted.is_subset(&self.bound)
    }
}

/// Adds `range`, and joins it to the last one if they touch.
pub(super) fn add_range(ranges: &mut Vec<Range<u64>>, range: Range<u64>) {
    match ranges.last_mut() {
        Some(last) if range.start <= last.end && last.start <= range.end => {
            *last = last.start.min(range.start)..last.end.max(range.end);
        }
        _ => ranges.push(range),
    }
}
