//! What the reader prints for a directory. Each directory is read once, and only when it is needed.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex};

use brownout_model::states::{CrashState, Replay};

use crate::check::Rejection;
use crate::locks::locked;

/// What the reader printed, or how it failed.
pub(crate) type ReaderOutput = Result<Arc<[u8]>, Rejection>;

/// Runs the reader on a copy of a state.
pub(crate) trait ReadState: Sync {
    fn read(&self, state: &CrashState) -> io::Result<ReaderOutput>;

    /// Like `read`, but no earlier run may stand for this one.
    fn read_again(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        self.read(state)
    }
}

pub(super) struct Readings<'a> {
    reader: &'a dyn ReadState,
    replay: Mutex<Replay<'a>>,
    by_point: Mutex<HashMap<usize, ReaderOutput>>,
    /// A thread holds an entry's lock while it reads, so that the others wait for its result.
    by_tree: Mutex<HashMap<u128, Arc<Mutex<Option<ReaderOutput>>>>>,
    /// Many directories give the same output, which is kept once.
    outputs: Mutex<HashSet<Arc<[u8]>>>,
}

impl<'a> Readings<'a> {
    pub fn new(reader: &'a dyn ReadState, replay: Replay<'a>) -> Self {
        let replay = Mutex::new(replay);
        Self {
            reader,
            replay,
            by_point: Mutex::default(),
            by_tree: Mutex::default(),
            outputs: Mutex::default(),
        }
    }

    pub fn of_state(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        std::hash::Hash::hash(&state.tree, &mut hasher);
        let entry = locked(&self.by_tree).entry(hasher.digest128()).or_default().clone();
        let mut entry = locked(&entry);
        if let Some(reading) = &*entry {
            return Ok(reading.clone());
        }
        let reading = self.reader.read(state)?.map(|output| {
            let mut outputs = locked(&self.outputs);
            let kept = outputs.get(&output).cloned().unwrap_or(output);
            outputs.insert(kept.clone());
            kept
        });
        Ok(entry.insert(reading).clone())
    }

    /// With no crash, after `point` calls.
    pub fn at(&self, point: usize) -> io::Result<ReaderOutput> {
        if let Some(reading) = locked(&self.by_point).get(&point) {
            return Ok(reading.clone());
        }
        let reading = self.of_state(&self.uncrashed(point)?)?;
        locked(&self.by_point).insert(point, reading.clone());
        Ok(reading)
    }

    /// Like [`Self::at`], but it runs the reader whether or not it has before.
    pub fn again_at(&self, point: usize) -> io::Result<ReaderOutput> {
        self.reader.read_again(&self.uncrashed(point)?)
    }

    pub fn uncrashed(&self, point: usize) -> io::Result<CrashState<'a>> {
        let mut replay = locked(&self.replay);
        replay.seek(point)?;
        Ok(replay.visible())
    }
}
