//! The front end for a store that does its own I/O: a [`Hosted`](crate::subject::Hosted) subject.
//!
//! To the rest of the runner it is the subject `remote`, on a simulated disk like any other. That
//! sends each step to a `process`, which the `fork_server` has made and in which `child` answers in
//! the `protocol`. The tracer records the process's calls, and `mirror` makes them on the simulated
//! disk. When the disk halts the process is killed, and the next one starts on a copy of what the
//! crash has left. `session` holds all this for one run, and can play a saved transcript in place of
//! the processes. A `rig` makes whole runs for the `harness`, and `verdict` replays a case.

mod child;
mod fork_server;
mod harness;
mod mirror;
mod process;
mod protocol;
mod remote;
mod rig;
mod session;
mod verdict;

pub(crate) use harness::PathHarness;
