//! The front end for a [`Subject`](crate::Subject) on a simulated disk.
//!
//! `execution` carries out one step at a time, with `crashing`, `branching`, `judging` and `ending`.
//! Steps come from a saved case, from `exhaustive`, or from the `planner`, which expands a seed. `driver` makes
//! a whole run of them. `harness` hides the subject's types from `campaign` and `target`, which run
//! everything under `watch`. Only when a run has failed does `target` take it through the later stages.
//! `on_path` puts a store that does its own I/O behind the same steps, in a process that `relaunch` starts.

mod aiming;
mod allocator;
mod branching;
mod campaign;
mod crashing;
mod driver;
mod ending;
mod execution;
mod exhaustive;
mod harness;
mod judging;
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
mod on_path;
mod origin;
mod panics;
mod planner;
pub(crate) mod relaunch;
mod target;
mod watch;

pub use allocator::{AllocationGuard, GuardedAllocator};
pub(crate) use campaign::Campaign;
pub(crate) use exhaustive::Bounds;
pub(crate) use harness::Harness;
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub(crate) use on_path::PathHarness;
pub(crate) use target::Target;
pub(crate) use watch::Limits;
