//! `exec` where there is no tracer.

use std::ffi::OsString;
use std::path::Path;

use super::output::{Outcome, Problem};

const NEEDS: &str = "exec needs Linux 5.3 or later, on x86-64 or AArch64";

#[derive(Debug, clap::Args)]
#[command(after_help = NEEDS)]
pub(super) struct IgnoredArgs {
    #[arg(trailing_var_arg = true, allow_hyphen_values = true, hide = true)]
    words: Vec<OsString>,
}

pub(super) use IgnoredArgs as ExecArgs;

pub(super) fn run(_: &ExecArgs) -> Outcome {
    Err(Problem(NEEDS.to_owned()))
}

pub(super) fn replay(_: &Path, _trace: bool, _json: bool, _html: Option<&Path>) -> Outcome {
    Err(Problem(NEEDS.to_owned()))
}

pub(super) fn unpack(_: &Path, _dir: &Path) -> Outcome {
    Err(Problem(NEEDS.to_owned()))
}

pub(super) mod demo {
    pub fn run() -> super::Outcome {
        Err(super::Problem(format!("the demo runs exec, and {}", super::NEEDS)))
    }
}
