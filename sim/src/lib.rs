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
//! A store that calls `std::fs`, starts threads or maps files needs no change. On Linux, with the
//! `exec` feature, describe it as a `PathSubject` and call `check_on_path`.
//!
//! Turn off the default features to leave out the `brownout-sim` command and its dependencies. The
//! `engine` feature then makes a [`Disk`] the file system and clock of the `brownout` engine, and
//! the `exec` feature adds the module `exec`, which crash-tests an unmodified program on Linux.

#![deny(unsafe_code)]
// Much of the disk and the reports serves the command too, and is checked in its Linux build.
#![cfg_attr(not(all(feature = "cli", target_os = "linux")), allow(dead_code, unused_imports))]
#![allow(clippy::test_attr_in_doctest)]

mod locks;

// What a test is made of.
mod case;
pub mod disk;
mod subject;

// The stages that follow the crash states, in their order.
mod check;

mod minimise;

mod diagnose;

mod report;

// The front ends: a program, and a subject on a disk.
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub mod exec;
mod runner;
mod simulation;

// The command.
#[cfg(feature = "cli")]
mod builtin;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod fuzzing;

#[doc(inline)]
pub use brownout_model::rng::Rng;
pub use disk::{Disk, Fault, File, Profile, SectorSize};
pub use runner::{AllocationGuard, GuardedAllocator};
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub use simulation::check_on_path;
pub use simulation::{Failure, Report, Simulation, check};
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub use subject::PathSubject;
pub use subject::{
    Ack, Claims, Data, Error, Mismatch, Restart, Result, Run, RunOf, SimpleSubject, Subject,
};
