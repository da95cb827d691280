//! What a round's threads asked and were told, and the search for an order that explains it.
//!
//! A history is linearizable if each call can be given one instant, between its start and its return,
//! at which the model gives its reply. A change that failed, or that a crash cut short, is in doubt:
//! it takes effect at any later instant, or never.

use std::fmt;

use super::model::{Change, Fact, Reply, State};
use super::ops::{MAX_CALLS, MAX_THREADS, ThreadsConfig};
use crate::check::invariant::LINEARIZABILITY;
use crate::{Error, Mismatch, Result};

/// One bit for each record. A call makes at most two: it may list the checkpoints first.
type Set = u64;
const _: () = assert!(2 * MAX_THREADS * MAX_CALLS <= Set::BITS as usize);

/// The return of a call that may take effect at any time after its start.
pub(super) const NEVER: u32 = u32::MAX;

#[derive(Clone, Debug)]
pub(super) enum Effect {
    Read(Vec<Fact>),
    /// It is in doubt while it has no reply.
    Change(Change, Option<Reply>),
}

#[derive(Clone, Debug)]
pub(super) struct Record {
    pub thread: usize,
    /// These two count the starts and returns of all calls.
    pub started: u32,
    pub returned: u32,
    pub effect: Effect,
}

impl Record {
    pub fn is_in_doubt(&self) -> bool {
        matches!(self.effect, Effect::Change(_, None))
    }
}

impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.thread)?;
        match &self.effect {
            Effect::Read(facts) => write!(f, " saw {facts:?}"),
            Effect::Change(change, Some(reply)) => write!(f, " got {reply:?} for {change:?}"),
            Effect::Change(change, None) => write!(f, " got no reply for {change:?}"),
        }
    }
}

/// The states in which `records` can leave a store that was in one of `starts`. There are several
/// where calls are in doubt, or where no read has told two orders apart.
///
/// # Errors
/// A violation if no order explains the records.
pub(super) fn outcomes(
    starts: &[State],
    records: &[Record],
    config: &ThreadsConfig,
) -> Result<Vec<State>> {
    let mut search = Search { records, config, visited: Vec::new(), ends: Vec::new() };
    starts.iter().for_each(|state| search.visit(0, state.clone()));
    if search.ends.is_empty() { Err(search.complaint()) } else { Ok(search.ends) }
}

struct Search<'a> {
    records: &'a [Record],
    config: &'a ThreadsConfig,
    visited: Vec<(Set, State)>,
    ends: Vec<State>,
}

impl<'a> Search<'a> {
    fn left(&self, done: Set) -> impl Iterator<Item = (Set, &'a Record)> + use<'a> {
        let all = self.records.iter().enumerate().map(|(index, record)| (1 << index, record));
        all.filter(move |(bit, _)| done & bit == 0)
    }

    /// The records that may come next: those which started before any that is left returned.
    fn next(&self, done: Set) -> impl Iterator<Item = (Set, &'a Record)> + use<'a> {
        let first_return = self.left(done).map(|(_, record)| record.returned).min();
        self.left(done).filter(move |(_, record)| Some(record.started) < first_return)
    }

    fn visit(&mut self, mut done: Set, state: State) {
        // A read changes nothing, so no order is lost by placing it as soon as it fits.
        let fits = |record: &Record| matches!(&record.effect, Effect::Read(it) if state.shows(it));
        while let Some((bit, _)) = self.next(done).find(|(_, record)| fits(record)) {
            done |= bit;
        }
        if self.visited.iter().any(|(set, seen)| *set == done && *seen == state) {
            return;
        }
        self.visited.push((done, state.clone()));
        if self.left(done).all(|(_, record)| record.is_in_doubt()) {
            let end = state.settled();
            if !self.ends.iter_mut().any(|other| other.absorb(&end)) {
                self.ends.push(end);
            }
        }
        for (bit, record) in self.next(done) {
            if let Effect::Change(change, reply) = &record.effect {
                for after in state.after(change, *reply, self.config) {
                    self.visit(done | bit, after);
                }
            }
        }
    }

    /// Names the call at which the longest order comes to a stop.
    #[cold]
    fn complaint(&self) -> Error {
        let unexplained = |done| self.left(done).filter(|(_, record)| !record.is_in_doubt());
        let longest = self.visited.iter().min_by_key(|(done, _)| unexplained(*done).count());
        let stop = longest.and_then(|(done, state)| {
            Some((unexplained(*done).min_by_key(|(_, record)| record.returned)?.1, state))
        });
        let Some((record, state)) = stop else { unreachable!("a store is always in some state") };
        let states = match &record.effect {
            Effect::Read(facts) => difference(state, facts),
            Effect::Change(change, reply) => {
                let expected = state.clone().apply(change, None, self.config);
                Mismatch::between(&Some(expected), reply)
            }
        };
        let message = format!("in no order of this round's calls could it be that {record}");
        Error::mismatch(LINEARIZABILITY, message, states)
    }
}

/// The facts that `state` does not show, beside those that it does.
pub(super) fn difference(state: &State, facts: &[Fact]) -> Mismatch {
    let pairs = facts.iter().map(|fact| (state.answer(fact), fact));
    let (expected, found): (Vec<_>, Vec<_>) = pairs.filter(|(ours, fact)| ours != *fact).unzip();
    Mismatch::between(&expected, &found)
}

#[cfg(test)]
mod tests;
