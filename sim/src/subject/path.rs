//! A store that does its own I/O, under a path.

use std::fmt::Debug;
use std::path::{Path, PathBuf};

use super::{Ack, Claims, Data, Mismatch, Result, RunOf, Subject};
use crate::{Profile, Rng};

/// A store that is given a directory, and needs no change to be tested. It may use threads,
/// mappings, an async runtime or a C library.
///
/// [`check_on_path`](crate::check_on_path) runs it in a child process, on real files. Its system
/// calls are recorded and made on a simulated disk too. After a crash, a new process opens what that
/// disk has kept.
///
/// The child is the same test, started again. The test's code before the simulation therefore runs
/// more than once, and must build the same subject each time.
///
/// ```no_run
#[doc = include_str!("../../examples/path_test.rs")]
/// ```
pub trait PathSubject: Send + Sync + 'static {
    /// One operation. It is sent to the store's process as JSON.
    type Op: Data;
    /// The open store.
    type Store;
    /// What the store holds. The default is what an empty directory holds.
    type State: Clone + Debug + Default + PartialEq;

    /// Generates one operation.
    fn generate(&self, rng: &mut Rng) -> Self::Op;

    /// Applies an operation to the expected state.
    fn update(&self, state: &mut Self::State, op: &Self::Op);

    /// Prepares the empty directory before the first [`open`](Self::open). No crash or fault comes
    /// in here, and all that it writes is durable afterwards. It must leave the store closed, and
    /// holding the default state.
    ///
    /// By default it does nothing, so the store's creation is tested too. Many stores do not survive
    /// a crash then. To look past that, use `self.close(self.open(dir)?).map(drop)`.
    ///
    /// # Errors
    /// The store's own, which fails the run.
    fn create(&self, dir: &Path) -> Result<()> {
        let _ = dir;
        Ok(())
    }

    /// Opens the store in `dir`, creating or recovering it. The directory exists. The store must keep all its files in there, and must not remove `dir` itself.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn open(&self, dir: &Path) -> Result<Self::Store>;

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

    /// Closes the store cleanly, after which its process ends. A crash may come in the middle.
    ///
    /// # Errors
    /// The store's own. That fails the run unless an injected fault explains it.
    fn close(&self, store: Self::Store) -> Result<Ack> {
        drop(store);
        Ok(Ack::Buffered)
    }

    /// The faults that the store survives. Of those, it meets the ones that real files can be
    /// given: `NoSpace`, `IoError`, `FailedSync`, `StaleBytes`, `GarbledSector`, `TornSector` and
    /// `BitFlip`. It has no crash points.
    fn claims(&self) -> Claims {
        Claims::new()
    }
}

/// What a [`Hosted`] subject knows of its place.
#[derive(Debug, Default)]
pub(crate) struct Home {
    /// Where its files go.
    pub dir: PathBuf,
    /// Its own notes, which its next process is given.
    pub notes: serde_json::Value,
    /// Whether the crash came inside the step that last changed the notes. That step ran to its end
    /// in its process, so they may tell of calls that the disk never saw.
    pub was_cut_short: bool,
}

/// A subject whose store and model live in a child process, and that leaves its run's disk alone.
/// `before_crash` and `may_lose` are not called.
pub(crate) trait Hosted: Subject<Scratch = Home> {
    /// Whether `after_apply` is called, at the cost of a message for each operation.
    const CHECKS_EACH_OPERATION: bool;

    /// As [`PathSubject::create`].
    fn create(&self, _dir: &Path) -> Result<()> {
        Ok(())
    }
}

/// A [`PathSubject`] with the full interface.
pub(crate) struct OnPath<P>(pub P);

impl<P: PathSubject> Hosted for OnPath<P> {
    const CHECKS_EACH_OPERATION: bool = false;

    fn create(&self, dir: &Path) -> Result<()> {
        self.0.create(dir)
    }
}

impl<P: PathSubject> Subject for OnPath<P> {
    type Config = ();
    type Op = P::Op;
    type Store = P::Store;
    type Model = P::State;
    type Observed = P::State;
    type Scratch = Home;

    fn claims(&self, _: Profile) -> Claims {
        self.0.claims()
    }

    fn config(&self, _: &mut Rng) {}

    fn workload(&self, (): &(), rng: &mut Rng, len: usize) -> Vec<P::Op> {
        std::iter::repeat_with(|| self.0.generate(rng)).take(len).collect()
    }

    fn model(&self, (): &()) -> P::State {
        P::State::default()
    }

    fn update(&self, model: &mut P::State, op: &P::Op) {
        self.0.update(model, op);
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<P::Store> {
        self.0.open(&run.scratch.dir)
    }

    fn apply(&self, store: &mut P::Store, op: &P::Op, _: &mut RunOf<Self>) -> Result<Ack> {
        self.0.apply(store, op)
    }

    fn observe(&self, store: &mut P::Store, _: &mut RunOf<Self>) -> Result<P::State> {
        self.0.observe(store)
    }

    fn matches(&self, model: &P::State, observed: &P::State, _: &RunOf<Self>) -> bool {
        model == observed
    }

    fn mismatch(&self, model: &P::State, observed: &P::State, _: &RunOf<Self>) -> Mismatch {
        Mismatch::between(model, observed)
    }

    fn close(&self, store: P::Store, _: &mut RunOf<Self>) -> Result<Ack> {
        self.0.close(store)
    }
}
