//! The record of one run: what `--trace` prints, a diagnosis reads and `--html` draws. Paths in it
//! are already safe to print on a terminal.
//!
//! A seeded run builds its [`Trace`] only when asked, by running the seed again. The tracer gives a
//! [`Recording`], which has the same [`Call`]s and what it takes to replay them.

mod call;
mod crash;
mod display;
mod recording;
mod stack;

pub use call::{Call, CallKind, Stores};
pub use crash::{At, ChangeFate, CrashOutcome, Fate, FileFate};
pub(crate) use recording::OUTSIDE;
pub use recording::{NodeId, NodeKind, Op, Place, RecordedNode, Recording, Unseen, quoted};
pub use stack::{Frame, Stack};

/// Keeps an endless loop from filling the memory with its own trace.
const MAX_CALL_EVENTS: usize = 500_000;

#[derive(Clone, Debug, Default)]
pub struct Trace {
    pub events: Vec<Event>,
    /// The calls and crash points that were left out.
    pub omitted: u64,
}

impl Trace {
    /// A program's calls as steps. Each acknowledgement ends one.
    pub fn of_calls(calls: &[Call]) -> Self {
        let mut trace = Self::default();
        let steps = calls.split_inclusive(|call| call.kind.acknowledges());
        for (operations, step) in (1..).zip(steps) {
            let (first, last) = (&step[0], &step[step.len() - 1]);
            let text =
                format!("calls {} to {}, up to the {}", first.number, last.number, last.text);
            trace.push(Event::Step { number: Some(operations), kind: StepKind::Operation, text });
            trace.events.extend(step.iter().map(|call| Event::Call(call.without_ops())));
            if last.kind.acknowledges() {
                trace.push(Event::Acknowledged { operations });
            }
        }
        trace
    }

    /// Drops all that follows the step with this number.
    pub fn end_after(&mut self, step: usize) {
        let is_next = |e: &Event| matches!(e, Event::Step { number, .. } if *number > Some(step));
        if let Some(at) = self.events.iter().position(is_next) {
            self.events.truncate(at);
        }
    }

    pub fn push(&mut self, event: Event) {
        if self.events.len() >= MAX_CALL_EVENTS && matches!(event, Event::Call(_) | Event::Point(_))
        {
            self.omitted += 1;
        } else {
            self.events.push(event);
        }
    }
}

#[derive(Clone, Debug)]
pub enum Event {
    /// A step begins. `number` counts from 1; what the runner adds by itself has none.
    Step {
        number: Option<usize>,
        kind: StepKind,
        text: String,
    },
    Call(Call),
    /// A crash point went by.
    Point(&'static str),
    /// A fault that belongs to no call, or the place that one damaged.
    Fault {
        name: &'static str,
        detail: String,
    },
    /// The first `operations` operations are now promised to be durable.
    Acknowledged {
        operations: usize,
    },
    /// The step returned an error.
    Error(String),
    Crash(CrashOutcome),
    /// The store was opened, and compared with the model. `matched` is the number of operations
    /// that explain its state, if any number does.
    Recovered {
        acknowledged: usize,
        submitted: usize,
        matched: Option<usize>,
    },
    Note(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    Open,
    Operation,
    Close,
    Idle,
}
