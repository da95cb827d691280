//! What a subject can reach during a run.

use brownout_model::trace::Event;

use super::{Subject, Tally};
use crate::{Disk, Profile};

/// The [`Run`] of subject `S`.
pub type RunOf<S> = Run<<S as Subject>::Config, <S as Subject>::Scratch>;

/// A way to end the store's life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Restart {
    /// A power loss that keeps a random part of what is unsynced. Under the `process-kill` profile
    /// every power loss is a kill.
    PowerLoss,
    /// A power loss that keeps nothing unsynced.
    PowerLossLosingAll,
    /// The process dies, and the page cache survives.
    Kill,
    /// [`Subject::close`].
    Close,
}

/// One run's disk, configuration and counters.
#[derive(Debug)]
pub struct Run<Config, Scratch> {
    /// The seed's configuration.
    pub config: Config,
    /// The subject's own notes.
    pub scratch: Scratch,
    pub(crate) disk: Disk,
    pub(crate) profile: Profile,
    pub(crate) tally: Tally,
    pub(crate) in_epilogue: bool,
    /// A call has failed by injection since the store was last opened, as of the last step.
    pub(crate) faulted: bool,
    pub(crate) fresh: bool,
    pub(crate) requested: Option<Restart>,
}

impl<Config, Scratch: Default> Run<Config, Scratch> {
    /// A run that has not begun, on an empty disk.
    pub(crate) fn new(config: Config, disk: Disk, profile: Profile) -> Self {
        Self {
            config,
            scratch: Scratch::default(),
            disk,
            profile,
            tally: Tally::default(),
            in_epilogue: false,
            faulted: false,
            fresh: true,
            requested: None,
        }
    }
}

impl<Config, Scratch> Run<Config, Scratch> {
    /// The disk and its clock. The runner moves the clock by a millisecond at each step.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// The rules that crashes follow.
    pub fn profile(&self) -> Profile {
        self.profile
    }

    /// Whether this is the first attempt to open the store on this disk, which is still empty.
    pub fn is_fresh(&self) -> bool {
        self.fresh
    }

    /// Whether the faults have stopped for good: the epilogue has begun.
    pub fn faults_are_off(&self) -> bool {
        self.in_epilogue
    }

    /// Whether an injected fault has failed a call since this life's [`Subject::open`] began.
    /// [`Disk::damage`] lists the faults that fail no call.
    pub fn call_has_failed(&self) -> bool {
        self.faulted || self.disk.machine().plan.fired.iter().any(|hit| hit.fault.is_error())
    }

    /// Restarts the store once the current operation returns, unless a crash comes first.
    pub fn restart_after(&mut self, how: Restart) {
        self.requested = Some(how);
    }

    /// Adds one to a counter. The one named `fallback_checks` has its own field in the summary.
    pub fn count(&mut self, name: &'static str) {
        self.tally.counters.add(name, 1);
    }

    /// Counts and traces a fault that the subject has injected itself. It excuses no error:
    /// [`Subject::accepts_error`] decides that.
    pub fn fault(&mut self, name: &'static str) {
        self.tally.faults.add(name, 1);
        self.disk.machine().record(|_| Event::Fault { name, detail: "by the subject".to_owned() });
    }

    /// Adds a line to the trace. `text` is called only if one is being kept.
    pub fn note(&self, text: impl FnOnce() -> String) {
        if self.disk.machine().trace.is_some() {
            let text = text();
            self.disk.machine().record(|_| Event::Note(text));
        }
    }
}

#[cfg(feature = "engine")]
impl<Config, Scratch> Run<Config, Scratch> {
    /// The disk and its clock, for the engine.
    pub fn env(&self) -> brownout::Env {
        self.disk.env()
    }
}
