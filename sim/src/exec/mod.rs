//! `brownout-sim exec`: crash-tests an unmodified program.
//!
//! `record` runs it once and gives a `trace`. `model` plays that on the simulated disk, `plan`
//! picks crash states, and `pool` runs the `checker` on each. What fails goes through `causes`,
//! `reduce` and `explain` into a `case`, which `replay` can check again. `session` holds the steps
//! together.
//!
//! Where there is no recorder, `elsewhere.rs` takes the place of this file.

mod args;
mod case;
mod causes;
mod checker;
mod command;
mod directory;
mod explain;
mod image;
mod inject;
mod model;
mod opens;
mod page;
mod plan;
mod pool;
mod record;
mod reduce;
mod replay;
mod save;
mod session;
mod summary;
mod sys;
mod text;
mod trace;

use std::io::Read;
use std::path::Path;

pub(crate) use args::Args;
pub use case::reencode as reencode_exec_case;
pub(crate) use command::{replay, run};

/// Whether the file at `path` is a case that `exec` saved, of any version.
pub(crate) fn is_case(path: &Path) -> bool {
    let mut start = [0; case::MAGIC.len()];
    // Looking into a pipe would take its bytes from the next reader.
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == case::MAGIC.as_bytes()
}
