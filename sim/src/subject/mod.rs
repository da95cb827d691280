//! What the simulator needs to know about a store.

mod claims;
mod error;
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod path;
mod run;
mod simple;
mod tally;
mod values;

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use claims::Claims;
pub(crate) use error::ErrorRepr;
pub use error::{Error, Mismatch, Result};
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub use path::PathSubject;
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub(crate) use path::{Home, Hosted, OnPath};
pub use run::{Restart, Run, RunOf};
pub use simple::SimpleSubject;
pub(crate) use tally::Tally;

use crate::{Profile, Rng};

/// What a store has promised when a call returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ack {
    /// This operation and all before it will survive a crash.
    Durable,
    /// Nothing new. This is also the answer for a read.
    Buffered,
}

/// Plain data that a case file can hold. Derive the four traits, and this one follows.
pub trait Data: Clone + Debug + Serialize + DeserializeOwned {}

impl<T: Clone + Debug + Serialize + DeserializeOwned> Data for T {}

/// A store under test, with a model of what it should hold.
///
/// Most stores need only [`SimpleSubject`]. This trait adds a configuration for each seed, a
/// comparison of your own, and hooks around crashes and recovery.
///
/// Everything must follow from the arguments: no wall clock, thread or hash-map order. Shrinking
/// drops operations, so any subsequence of a workload must be valid too.
pub trait Subject: Send + Sync + Sized + 'static {
    /// What a seed chooses before its operations, such as sizes and limits.
    type Config: Data;
    /// One operation.
    type Op: Data;
    /// The open store.
    type Store;
    /// What the store should hold. It is cloned only to try operations that are in doubt.
    type Model: Clone;
    /// What the store does hold.
    type Observed;
    /// Your own notes, which survive crashes. They start afresh whenever the disk does.
    type Scratch: Default;

    /// The faults that the store survives, and what a campaign should reach.
    fn claims(&self, _profile: Profile) -> Claims {
        Claims::new()
    }

    /// Chooses a seed's configuration.
    fn config(&self, rng: &mut Rng) -> Self::Config;

    /// Generates `len` operations.
    fn workload(&self, config: &Self::Config, rng: &mut Rng, len: usize) -> Vec<Self::Op>;

    /// Generates the operations that end every run, with faults off. None may fail. If media faults
    /// have hit the disk, or the store has refused to open, they run on an empty one.
    fn epilogue(&self, config: &Self::Config, rng: &mut Rng) -> Vec<Self::Op> {
        self.workload(config, rng, 1)
    }

    /// The model of an empty disk.
    fn model(&self, config: &Self::Config) -> Self::Model;

    /// Applies an operation to the model.
    fn update(&self, model: &mut Self::Model, op: &Self::Op);

    /// Opens the store, creating or recovering it.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn open(&self, run: &mut RunOf<Self>) -> Result<Self::Store>;

    /// Applies an operation to the store.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it. The operation may
    /// or may not have taken effect.
    fn apply(&self, store: &mut Self::Store, op: &Self::Op, run: &mut RunOf<Self>) -> Result<Ack>;

    /// Reads the whole state of a store that has just been opened. No new fault comes meanwhile.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn observe(&self, store: &mut Self::Store, run: &mut RunOf<Self>) -> Result<Self::Observed>;

    /// Whether `observed` is the state that `model` describes. The runner goes on from the first
    /// model that matches, so two that match the same state must behave alike from there on.
    fn matches(&self, model: &Self::Model, observed: &Self::Observed, run: &RunOf<Self>) -> bool;

    /// How two states that do not match differ. It is called only to report a failure.
    fn mismatch(
        &self,
        model: &Self::Model,
        observed: &Self::Observed,
        run: &RunOf<Self>,
    ) -> Mismatch;

    /// Closes the store cleanly. A crash may come in the middle.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn close(&self, store: Self::Store, _run: &mut RunOf<Self>) -> Result<Ack> {
        drop(store);
        Ok(Ack::Buffered)
    }

    /// Checks the live store after `op`. It is called only when every operation so far is
    /// acknowledged, so that `model` is exactly what the store should hold. No new fault comes meanwhile.
    ///
    /// # Errors
    /// An [`Error::violation`] if a check does not hold, which fails the run.
    fn after_apply(
        &self,
        _store: &mut Self::Store,
        _op: &Self::Op,
        _model: &Self::Model,
        _run: &mut RunOf<Self>,
    ) -> Result<()> {
        Ok(())
    }

    /// Shows the live store just before a crash drops it. Its I/O fails by now. It is not called
    /// for a crash inside [`open`](Self::open) or [`close`](Self::close).
    fn before_crash(&self, _store: &mut Self::Store, _run: &mut RunOf<Self>) {}

    /// Copies your notes, so that the runner may check other outcomes of a power loss too, each on
    /// a copy of the disk. Return `None` if the store or the subject keeps anything from one life to
    /// the next that is neither in the notes nor on the disk.
    fn branch(&self, _scratch: &Self::Scratch) -> Option<Self::Scratch> {
        None
    }

    /// Makes further checks once an opened store has matched `model`.
    ///
    /// # Errors
    /// An [`Error::violation`] if a check does not hold, which fails the run.
    fn after_recovery(
        &self,
        _store: &mut Self::Store,
        _model: &Self::Model,
        _observed: &Self::Observed,
        _run: &mut RunOf<Self>,
    ) -> Result<()> {
        Ok(())
    }

    /// Whether an error that no failed I/O call explains is a fair answer to damage. If opening is
    /// refused in this way, the run goes on with an empty disk and an empty model.
    fn accepts_error(&self, _error: &Error, run: &RunOf<Self>) -> bool {
        !run.disk().damage().is_empty()
    }

    /// How many of the last `acknowledged` operations may be missing from `observed`, for instance
    /// because the store has reported damage in its last commit. It is asked only when nothing
    /// else matches, and the run goes on from the longest prefix that does.
    fn may_lose(
        &self,
        _acknowledged: &[&Self::Op],
        _observed: &Self::Observed,
        _run: &RunOf<Self>,
    ) -> usize {
        0
    }

    /// The last check, after the epilogue, a crash and a recovery: the place to look for leaked
    /// files.
    ///
    /// # Errors
    /// Any error fails the run.
    fn finish(&self, _store: Self::Store, _run: &mut RunOf<Self>) -> Result<()> {
        Ok(())
    }

    /// Simpler operations to try in place of `op`, simplest first. By default its numbers, strings
    /// and lists are made smaller one at a time.
    fn simplify(&self, op: &Self::Op) -> Vec<Self::Op> {
        values::smaller_values(op)
    }
}
