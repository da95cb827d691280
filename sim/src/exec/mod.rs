//! Crash tests of an unmodified program, in any language. It needs Linux 5.3 or later, and no root.
//!
//! [`Exec`] runs the program once on a real directory, and records its file system calls. From
//! them it builds the directories that a crash could have left, and judges each: by its files, by
//! what a [reader](Exec::reader) prints, or with your [checker](Exec::checker). This program
//! replaces a file without a sync, so a crash can leave the file empty:
//!
//! ```
//! use brownout_sim::exec::{Exec, FailureKind, Promise};
//!
//! let dir = tempfile::tempdir()?;
//! std::fs::write(dir.path().join("config"), "old")?;
//!
//! let report = Exec::new(["sh", "-c", r#"cd "$BROWNOUT_DIR"; echo new > tmp; mv tmp config"#])
//!     .dir(dir.path())
//!     .promise(Promise::Atomic)
//!     .run()?;
//!
//! assert!(!report.passed());
//! assert!(report.causes()[0].message().contains("no fsync of the file"));
//! assert_eq!(report.causes()[0].kind(), Some(FailureKind::Corrupts));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// `session` goes through the stages: it opens the `workspace`, records the `workload`, has the `judge`
// pass its `vetting` and check the states, finds the `causes`, and has `save` make a case of each.
// A series of sessions repeats that, each in its `round`, and `first_crashes` get their recovery crashed.
mod causes;
mod error;
mod first_crashes;
mod judge;
mod options;
mod pattern;
mod replay;
mod round;
mod save;
mod session;
mod unseen;
mod vetting;
mod workload;
mod workspace;

#[doc(inline)]
pub use brownout_tracer::{CallFault, ParseCallFaultError};

pub use self::error::ExecError;
pub use self::options::{Exec, Promise};
pub(crate) use self::replay::SavedCase;
pub(crate) use self::session::Progress;
pub use crate::case::source::SourceFrame;
pub use crate::check::FailureKind;
pub use crate::check::read::Comparison;
pub use crate::report::cause::Cause;
pub use crate::report::program::ExecReport;
