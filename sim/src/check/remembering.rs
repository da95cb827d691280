//! A judge that is asked about each state only once, whichever recording the state came from.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::sync::{Mutex, MutexGuard};

use brownout_model::states::CrashState;
use xxhash_rust::xxh3::Xxh3;

use super::{Check, Verdict};
use crate::locks::locked;

pub(crate) struct Remembering<'a> {
    judge: &'a dyn Check,
    verdicts: Mutex<HashMap<u128, Verdict>>,
}

impl<'a> Remembering<'a> {
    pub fn new(judge: &'a dyn Check) -> Self {
        Self { judge, verdicts: Mutex::default() }
    }

    pub fn insert(&self, state: &CrashState, verdict: Verdict) {
        let key = key(state);
        self.verdicts().insert(key, verdict);
    }

    pub fn has_accepted(&self, state: &CrashState) -> bool {
        let key = key(state);
        self.verdicts().get(&key).is_some_and(Vec::is_empty)
    }

    fn verdicts(&self) -> MutexGuard<'_, HashMap<u128, Verdict>> {
        locked(&self.verdicts)
    }
}

impl Check for Remembering<'_> {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        let key = key(state);
        if let Some(verdict) = self.verdicts().get(&key) {
            return Ok(verdict.clone());
        }
        let verdict = self.judge.check(state)?;
        self.verdicts().insert(key, verdict.clone());
        Ok(verdict)
    }
}

/// A state's own digest depends on which entries its recording leaves alone. This one does not.
fn key(state: &CrashState) -> u128 {
    fn digest(value: impl Hash) -> u128 {
        let mut hasher = Xxh3::new();
        value.hash(&mut hasher);
        hasher.digest128()
    }
    state.tree.iter().map(digest).fold(digest((state.stdout, state.exited)), u128::wrapping_add)
}
