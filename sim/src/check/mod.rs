//! Judging a crash state, without knowing how it was chosen.
//!
//! A [`Check`] judges a state that is a directory, and `pool` runs one on many states at once. There
//! are three: `files` judges the files themselves, `read` compares what the user's `--read` prints,
//! and `command` is the user's `--check`. A case holds what is `saved` of them. After an injected error,
//! the result is also compared with the `intended` one. A seeded run goes on
//! from each state that it recovers, so it asks `prefix` about the open store instead, and a failure
//! there is a [`Violation`].

mod acknowledgements;
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
pub(crate) mod command;
pub(crate) mod files;
pub(crate) mod intended;
pub(crate) mod invariant;
pub(crate) mod pool;
mod prefix;
pub(crate) mod read;
pub(crate) mod remembering;
pub(crate) mod saved;
mod verdict;
mod violation;

use std::io;

use brownout_model::states::CrashState;

pub(crate) use self::prefix::Oracle;
pub use self::verdict::FailureKind;
pub(crate) use self::verdict::{Rejection, Symptom, Verdict, ending};
pub(crate) use self::violation::Violation;

/// A judge of crash states. Any number of threads may ask it at once.
pub(crate) trait Check: Sync {
    /// An error means that there is no verdict, and ends the search.
    fn check(&self, state: &CrashState) -> io::Result<Verdict>;
}
