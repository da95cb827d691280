//! A simulated disk that a store can call. It knows no store.
//!
//! `machine` adds faults, power and the trace to an [`Image`](crate::image::Image), and `media` damage.
//! `handle`, `file` and `probes` are what a store sees of it, and `control` what a test sees. `recorded`
//! lets it take the calls that a real process has made.

mod control;
#[cfg(feature = "engine")]
mod engine;
mod file;
mod handle;
#[allow(missing_docs, reason = "internal to brownout-sim")]
mod machine;
mod media;
#[allow(missing_docs, reason = "internal to brownout-sim")]
mod probes;
mod recorded;
#[cfg(test)]
mod tests;

pub use file::File;
pub use handle::{Disk, Lock};
pub use machine::{CrashStats, FaultPlan, Machine, TooManyCalls, Trigger};
pub use probes::{Cue, RareDice, RarePath};
