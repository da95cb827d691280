//! Deterministic crash simulation for storage code.
//!
//! Describe your store as a [`SimpleSubject`], and [`check`] it from a test. Each seed runs about a
//! hundred operations on a simulated [`Disk`], with faults and at least three crashes. After every
//! crash the store must come back with everything that it acknowledged, and with nothing that was
//! never submitted. A failure is shrunk to a few steps, and names the sync that was missing.
//!
//! ```no_run
#![doc = include_str!("../examples/first_test.rs")]
//! ```
//!
//! [`Simulation`] sets the number of seeds and the [`Profile`]. [`Subject`] is the full interface,
//! for stores with a configuration, a tolerance or invariants of their own. A [`Disk`] also works by
//! itself, in a plain test.
//!
//! Turn off the default features to leave out the `brownout-sim` command and its dependencies. The
//! `engine` feature then makes a [`Disk`] the file system and clock of the `brownout` engine.

#![deny(unsafe_code)]
// Much of the disk and the reports serves the command too, and is checked in its Linux build.
#![cfg_attr(not(all(feature = "cli", target_os = "linux")), allow(dead_code, unused_imports))]
#![allow(clippy::test_attr_in_doctest)]

#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
pub mod disk;
#[cfg(feature = "cli")]
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "exec/elsewhere.rs"
)]
mod exec;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod fuzzing;
mod report;
mod rng;
mod runner;
mod simulation;
mod subject;
#[cfg(feature = "cli")]
mod subjects;
mod trace;

pub use disk::{Disk, Fault, File, Profile};
pub use rng::Rng;
pub use runner::AllocationGuard;
pub use simulation::{Failure, Report, Simulation, check};
pub use subject::{
    Ack, Claims, Data, Error, Mismatch, Restart, Result, Run, RunOf, SimpleSubject, Subject,
};
