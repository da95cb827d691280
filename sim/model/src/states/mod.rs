//! The crash states of a recording, whoever made it.
//!
//! A [`Replay`] plays the calls on an [`Image`](crate::image::Image) up to any point, and builds
//! the directory that a crash there leaves. [`plan()`] chooses the crashes to try. `sequel` joins a
//! recording to that of its recovery, so that the recovery can be crashed in turn.

#[doc(hidden)]
pub mod example;
mod kinds;
mod loops;
mod observed;
mod plan;
mod player;
mod replay;
mod sequel;
#[cfg(test)]
mod tests;
mod untouched;

pub use kinds::KindCoverage;
pub use loops::LoopCoverage;
pub use observed::{Observation, Observer};
pub use plan::{Plan, PlannedCrash, plan};
pub use player::{Player, Playing};
pub use replay::{CrashState, Replay, Rules};
pub use sequel::Restart;
