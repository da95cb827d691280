//! The short way to describe a store.

use std::fmt::Debug;

use super::{Ack, Claims, Data, Mismatch, Result, RunOf, Subject};
use crate::{Disk, Profile, Rng};

/// A store whose whole state can be compared with `==`. Each one is also a [`Subject`].
///
/// The crate's front page has an example.
pub trait SimpleSubject: Send + Sync + 'static {
    /// One operation.
    type Op: Data;
    /// The open store.
    type Store;
    /// What the store holds. The default is what an empty disk holds.
    type State: Clone + Debug + Default + PartialEq;

    /// Generates one operation.
    fn generate(&self, rng: &mut Rng) -> Self::Op;

    /// Applies an operation to the expected state.
    fn update(&self, state: &mut Self::State, op: &Self::Op);

    /// Opens the store, creating or recovering it.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn open(&self, disk: &Disk) -> Result<Self::Store>;

    /// Applies an operation to the store.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it. The operation may
    /// or may not have taken effect.
    fn apply(&self, store: &mut Self::Store, op: &Self::Op) -> Result<Ack>;

    /// Reads the whole state of a store that has just been opened.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn observe(&self, store: &mut Self::Store) -> Result<Self::State>;

    /// Closes the store cleanly. A crash may come in the middle.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn close(&self, store: Self::Store) -> Result<Ack> {
        drop(store);
        Ok(Ack::Buffered)
    }

    /// The faults that the store survives, and its crash points.
    fn claims(&self) -> Claims {
        Claims::new()
    }
}

impl<S: SimpleSubject> Subject for S {
    type Config = ();
    type Op = S::Op;
    type Store = S::Store;
    type Model = S::State;
    type Observed = S::State;
    type Scratch = ();

    fn claims(&self, _: Profile) -> Claims {
        SimpleSubject::claims(self)
    }

    fn config(&self, _: &mut Rng) {}

    fn workload(&self, (): &(), rng: &mut Rng, len: usize) -> Vec<S::Op> {
        (0..len).map(|_| self.generate(rng)).collect()
    }

    fn model(&self, (): &()) -> S::State {
        S::State::default()
    }

    fn update(&self, model: &mut S::State, op: &S::Op) {
        SimpleSubject::update(self, model, op);
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<S::Store> {
        SimpleSubject::open(self, run.disk())
    }

    fn apply(&self, store: &mut S::Store, op: &S::Op, _: &mut RunOf<Self>) -> Result<Ack> {
        SimpleSubject::apply(self, store, op)
    }

    fn observe(&self, store: &mut S::Store, _: &mut RunOf<Self>) -> Result<S::State> {
        SimpleSubject::observe(self, store)
    }

    fn matches(&self, model: &S::State, observed: &S::State, _: &RunOf<Self>) -> bool {
        model == observed
    }

    fn mismatch(&self, model: &S::State, observed: &S::State, _: &RunOf<Self>) -> Mismatch {
        Mismatch::between(model, observed)
    }

    fn branch(&self, (): &()) -> Option<()> {
        Some(())
    }

    fn close(&self, store: S::Store, _: &mut RunOf<Self>) -> Result<Ack> {
        SimpleSubject::close(self, store)
    }
}
