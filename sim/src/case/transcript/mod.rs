//! All that a store on a path did in one run: each question, the calls that it led to, and the answer.
//!
//! Threads and clocks make such a store differ from run to run. With its transcript in place of the
//! store, a run is the same every time. A case file holds one under the key `trace`, in the form that
//! `codec` gives it.

mod codec;

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use brownout_model::trace::{Call, RecordedNode};
use serde::{Deserialize, Serialize};

use crate::check::Violation;
use crate::locks::locked;
use crate::{Error, Mismatch, Result};

#[derive(Clone, Debug)]
pub(crate) struct Transcript {
    pub exchanges: Vec<Arc<Exchange>>,
    /// The last lines that the last process printed.
    pub output: Vec<String>,
    /// Identifies the executable that made it.
    pub build: String,
    /// Whether the last process failed again whenever it was given the same directory and steps.
    pub recurs: bool,
    /// Whether the steps alone failed again whenever they were run.
    pub repeats: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Exchange {
    pub question: Question,
    /// The files, directories and links that are new. Each process numbers its own.
    pub nodes: Vec<RecordedNode>,
    /// By any thread, since the last exchange.
    pub calls: Vec<Call>,
    /// How many syncs the thread that was asked made itself.
    pub own_syncs: u32,
    /// How many nodes there must be by now. Only a file can get that wrong.
    pub nodes_needed: usize,
    pub answer: Answer,
}

/// Each is the subject's method with that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Question {
    Create,
    Open,
    Apply,
    AfterApply,
    Observe,
    Matches,
    Mismatch,
    AfterRecovery,
    Close,
    Finish,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Answer {
    Done,
    Durable,
    /// And the subject asks for a power loss.
    DurableThenPowerLoss,
    /// The same, for one that keeps nothing unsynced.
    DurableThenLossOfAll,
    Matches(bool),
    /// What was expected, and what was found.
    States(String, String),
    /// The store's error, and whether the subject accepts it.
    Error {
        message: String,
        accepted: bool,
    },
    Broken {
        invariant: String,
        message: String,
        states: Option<(String, String)>,
    },
}

impl Transcript {
    pub fn new(exchanges: Vec<Arc<Exchange>>, output: Vec<String>) -> Self {
        Self { exchanges, output, build: String::new(), recurs: false, repeats: false }
    }

    /// The index of the exchange with which the last process began.
    pub fn last_life(&self) -> usize {
        self.lives().last().unwrap_or(0)
    }

    /// The index of each process's first exchange.
    pub fn lives(&self) -> impl Iterator<Item = usize> {
        let is = |at: usize, question| self.exchanges[at].question == question;
        (0..self.exchanges.len()).filter(move |&at| {
            is(at, Question::Create)
                || (is(at, Question::Open) && (at == 0 || !is(at - 1, Question::Create)))
        })
    }
}

impl Exchange {
    pub fn new(question: Question, answer: Answer) -> Self {
        let (nodes, calls) = (Vec::new(), Vec::new());
        Self { question, nodes, calls, own_syncs: 0, nodes_needed: 0, answer }
    }
}

impl Question {
    /// Whether its answer collects the calls so far. The others leave them to the next that does.
    pub fn is_marked(self) -> bool {
        !matches!(self, Self::AfterApply | Self::Matches | Self::Mismatch)
    }
}

impl Answer {
    pub fn broken(Violation { invariant, message, mismatch }: Violation) -> Self {
        let states = mismatch.map(|states| (states.expected, states.found));
        Self::Broken { invariant: invariant.to_owned(), message, states }
    }

    pub fn into_result(self) -> Result<Self> {
        match self {
            Self::Error { message, .. } => Err(Error::new(message)),
            Self::Broken { invariant, message, states: None } => {
                Err(Error::violation(interned(&invariant), message))
            }
            Self::Broken { invariant, message, states: Some((expected, found)) } => {
                Err(Error::mismatch(interned(&invariant), message, Mismatch::new(expected, found)))
            }
            other => Ok(other),
        }
    }
}

/// A name that was a literal in another process. Each is kept once, for good.
pub(crate) fn interned(name: &str) -> &'static str {
    static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut names = locked(&NAMES);
    names.get(name).copied().unwrap_or_else(|| {
        let name = &*name.to_owned().leak();
        names.insert(name);
        name
    })
}
