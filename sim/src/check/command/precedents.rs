//! What a command gave for earlier states, each with all that it saw of that state. A later state
//! that agrees in all of it needs no run of its own.

use std::collections::HashMap;

use brownout_model::states::{CrashState, Observation, Observer};

use crate::check::read::ReaderOutput;

/// Past these limits no more are kept, and other states are simply checked.
const MAX_FACTS: usize = 1 << 20;
const MAX_PRECEDENTS: usize = 1 << 14;
const MAX_OUTPUT_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Precedents {
    observations: Vec<Observation>,
    numbers: HashMap<Observation, usize>,
    all: Vec<Precedent>,
    facts: usize,
    output_bytes: usize,
}

struct Precedent {
    /// The number of each observation, and its digest.
    facts: Vec<(usize, u128)>,
    output: ReaderOutput,
}

impl Precedents {
    pub fn is_full(&self) -> bool {
        self.facts >= MAX_FACTS
            || self.all.len() >= MAX_PRECEDENTS
            || self.output_bytes >= MAX_OUTPUT_BYTES
    }

    pub fn add(&mut self, facts: Vec<(Observation, u128)>, output: ReaderOutput) {
        let mut number = |observation| {
            *self.numbers.entry(observation).or_insert_with_key(|observation| {
                self.observations.push(observation.clone());
                self.observations.len() - 1
            })
        };
        let mut facts: Vec<_> =
            facts.into_iter().map(|(it, digest)| (number(it), digest)).collect();
        // With the shared ones first, a search works out few that are new to it.
        facts.sort_unstable();
        self.facts += facts.len();
        self.output_bytes += output.as_ref().map_or(0, |output| output.len());
        self.all.push(Precedent { facts, output });
    }

    pub fn find(&self, state: &CrashState) -> Option<ReaderOutput> {
        let (observer, mut digests) = (Observer::new(state), vec![None; self.observations.len()]);
        let mut holds = |&(number, digest): &(usize, u128)| {
            let observe = || observer.digest(&self.observations[number]);
            *digests[number].get_or_insert_with(observe) == digest
        };
        let found = self.all.iter().rev().find(|it| it.facts.iter().all(&mut holds));
        found.map(|precedent| precedent.output.clone())
    }
}
