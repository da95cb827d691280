//! Failures as plain data, and the files in which they are saved.
//!
//! A `seeded` case is the steps of a run, and is saved as a `.case` `file`. An `exec` case holds a
//! crashed directory and the `source` of its calls, and is saved as an `.exec` file, in which a
//! large directory is `packed`. The
//! seeded case of a store on a path also holds a `transcript`.

#[cfg(feature = "exec")]
pub(crate) mod exec;
mod file;
#[cfg(feature = "exec")]
pub(crate) mod packed;
mod seeded;
#[cfg(feature = "exec")]
pub(crate) mod source;
#[cfg(feature = "exec")]
pub(crate) mod transcript;

pub(crate) use file::{CaseError, CaseFile, Expect, RawCase};
pub(crate) use seeded::{Action, Case, CaseOf, Crash, CrashKind, Step};
