//! The flags of `brownout-sim exec`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use super::inject::Injection;
use crate::disk::Profile;

const MAX_TIMEOUT_SECONDS: f64 = 86_400.0;

const EXAMPLES: &str = "\
Examples:
  brownout-sim exec --dir data --check ./check.sh -- ./my-program data
  brownout-sim exec --dir data --check ./check.sh --inject EIO:sync:2 -- ./my-program data

Exit codes: 0 every state passed; 1 a state failed; 2 there is no verdict, and a message says why.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The directory that the program writes to. It runs once, on what is there now
    #[arg(long, value_hint = clap::ValueHint::DirPath)]
    pub(super) dir: PathBuf,
    /// A shell command that exits with 0 if a crash state is fine. It gets a copy of the state in
    /// $BROWNOUT_DIR, and what the program had printed by then in the file $BROWNOUT_STDOUT
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    pub(super) check: String,
    /// What a crash may do to unsynced changes
    #[arg(long, default_value_t)]
    pub(super) profile: Profile,
    /// The most crash states to try. If there are more, they are sampled
    #[arg(long, value_name = "N", default_value = "2000")]
    pub(super) states: NonZeroUsize,
    /// Chooses the sample, and the call for an --inject that names none
    #[arg(long, value_name = "S", default_value_t = 0)]
    pub(super) seed: u64,
    /// Checkers to run at once [default: one for each core]
    #[arg(long, value_name = "J", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(super) jobs: Option<u16>,
    /// A checker that takes longer is killed, and its state fails
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    pub(super) timeout: Duration,
    /// Make one call fail: EIO:12 is call 12, ENOSPC:write:3 the third write, and with no number
    /// the seed counts from 0. Kinds: write, sync, open, truncate, fallocate, rename, link, unlink,
    /// mkdir, symlink
    #[arg(long, value_name = "ERRNO[:KIND][:N]")]
    pub(super) inject: Option<Injection>,
    /// Pass although writes to these files, or through io_uring, cannot be seen: '*-shm' for SQLite
    #[arg(long, value_name = "PATTERN")]
    pub(super) allow_unseen: Vec<String>,
    /// Where a grown file holds garbage, make it the last deleted file's bytes, and not noise
    #[arg(long)]
    pub(super) stale_files: bool,
    /// Where failing cases are saved
    #[arg(long, value_name = "DIR", default_value = "brownout-failures")]
    pub(super) out: PathBuf,
    /// Also list the recorded calls
    #[arg(long)]
    pub(super) trace: bool,
    /// Print the summary as one JSON value
    #[arg(long)]
    pub(super) json: bool,
    /// Write a report as one self-contained page
    #[arg(long, value_name = "FILE")]
    pub(super) html: Option<PathBuf>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    pub(super) command: Vec<OsString>,
}

fn command(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() {
        Err("an empty checker passes every state")
    } else {
        Ok(text.into())
    }
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let with_unit = || humantime::parse_duration(text).ok().map(|time| time.as_secs_f64());
    match text.parse().ok().or_else(with_unit) {
        Some(seconds @ 0.001..=MAX_TIMEOUT_SECONDS) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a time from 1ms to 24h, such as 30s or 2m"),
    }
}
