//! `exec`, and `replay` of a case that it saved.

use std::ffi::OsString;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use brownout_model::text::printable;
use indicatif::{ProgressBar, ProgressStyle};

use super::known;
use super::output::{Outcome, Problem, print, print_json, reserve, save, verdict};
use crate::disk::{Profile, SectorSize};
use crate::exec::{
    CallFault, Comparison, Exec, ExecError, ParseCallFaultError, Progress, Promise, SavedCase,
};
use crate::report::shell::command_line;
use crate::report::{junit, pages};

const MAX_TIMEOUT_SECONDS: f64 = 86_400.0;

const EXAMPLES: &str = "\
Examples:
  brownout-sim exec -- black app.py
  brownout-sim exec --dir data --read 'sqlite3 {dir}/db .dump' -- ./load.sh
  brownout-sim exec --dir data --client ./puts.sh --read './dump.sh {port}' \\
      -- valkey-server --dir '{dir}' --port '{port}'
  brownout-sim exec --dir data --check ./check.sh --inject all -- ./my-program data

Exit codes: 0 every state passed; 1 a state failed; 2 there is no verdict, and a message says why.";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct ExecArgs {
    /// The directory that the program writes to. It runs once, on what is there now. Repeat it for
    /// separate file systems, which commands get as {dir2} or $BROWNOUT_DIR_2 and so on [default:
    /// the working directory]
    #[arg(long, value_hint = clap::ValueHint::DirPath)]
    dir: Vec<PathBuf>,
    /// A shell command that fills a fresh directory, {dir}, which is then the one under test
    #[arg(long, value_name = "COMMAND")]
    setup: Option<String>,
    /// A shell command that prints the data in {dir}, a copy of a crash state. Its output is
    /// compared with that of uncrashed states. With neither this nor --check, the files are judged
    #[arg(long, value_name = "COMMAND", conflicts_with = "check")]
    read: Option<String>,
    /// How outputs of --read are compared
    #[arg(long, value_name = "HOW", default_value = "exact")]
    compare: Comparison,
    /// Let --read print what any uncrashed state between two acknowledgements gives, synced or not
    #[arg(long)]
    allow_intermediate: bool,
    /// A shell command that exits with 0 if a crash state is fine. It gets a copy of the state in
    /// $BROWNOUT_DIR, and what the program had printed by then in the file $BROWNOUT_STDOUT
    #[arg(long, value_name = "COMMAND", value_parser = command)]
    check: Option<String>,
    /// Makes the program a server, and this shell command its client, whose lines are the
    /// acknowledgements. The server is started on each crash state, with a {dir} and {port} of its own
    #[arg(long, value_name = "COMMAND")]
    client: Option<String>,
    /// A shell command that succeeds once the server is ready [default: its port accepts a connection]
    #[arg(long, value_name = "COMMAND", requires = "client")]
    ready: Option<String>,
    /// What the program promises of a crash
    #[arg(long, default_value = "durable")]
    promise: Promise,
    /// Do not judge the files or folders that match, such as '*.lock'
    #[arg(long, value_name = "GLOB")]
    ignore: Vec<String>,
    /// What a crash may do to unsynced changes
    #[arg(long, default_value_t)]
    profile: Profile,
    /// The bytes that the disk writes as one
    #[arg(long, value_name = "BYTES", default_value_t)]
    sector_size: SectorSize,
    /// Let a power loss tear a sector at any byte
    #[arg(long)]
    torn_sectors: bool,
    /// The most crash states to try. If there are more, they are sampled
    #[arg(long, value_name = "N", default_value = "2000")]
    states: NonZeroUsize,
    /// Run the checker or reader on every state, even one that differs from another only in what it
    /// does not read
    #[arg(long)]
    no_skip: bool,
    /// Chooses the sample, and the call for an --inject that names none
    #[arg(long, value_name = "S", default_value_t = 0)]
    seed: u64,
    /// Checkers to run at once [default: one for each core]
    #[arg(long, value_name = "J", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// A checker or reader that takes longer fails its state, as does a server that is not ready by then
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    timeout: Duration,
    /// Make calls fail. `all` tries each call in each way, in a run of its own. EIO:12 is call 12,
    /// ENOSPC:write:3 the third write, and with no number the seed counts from 0. Kinds: write, sync,
    /// open, truncate, fallocate, rename, link, unlink, mkdir, symlink. HOW is short or full for
    /// ENOSPC:write, and revert, late or late-revert for a sync
    #[arg(long, value_name = "all|ERRNO[:KIND][:N][:HOW]", value_parser = injection)]
    inject: Option<Injection>,
    /// With 2, record --read or --check as it recovers from each crash, and crash that too
    #[arg(long, value_name = "1|2", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=2))]
    depth: u8,
    /// Record the program this often, with seeded delays that bring its threads into other orders
    #[arg(long, value_name = "N", default_value = "1")]
    runs: NonZeroUsize,
    /// Grant io_uring or io_submit, or let another process change these files. The crash states lack
    /// those writes, and the verdict says so
    #[arg(long, value_name = "PATTERN")]
    allow_unseen: Vec<String>,
    /// Where a grown file holds garbage, make it the last deleted file's bytes, and not noise
    #[arg(long)]
    stale_files: bool,
    /// Cause ids, one to a line, with # comments. These are reported, and do not fail the run
    #[arg(long, value_name = "FILE")]
    known: Option<PathBuf>,
    /// Where failing cases are saved
    #[arg(long, value_name = "DIR", default_value = "brownout-failures")]
    out: PathBuf,
    /// Also list the recorded calls
    #[arg(long)]
    trace: bool,
    /// Print the summary as one JSON value
    #[arg(long)]
    json: bool,
    /// Write JUnit XML here, with a test case for each cause
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write a report as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "PROGRAM")]
    command: Vec<OsString>,
}

#[derive(Clone, Debug)]
enum Injection {
    All,
    One(CallFault),
}

/// Even a run with no verdict prints its report.
pub(super) fn run(args: &ExecArgs) -> Outcome {
    let known = args.known.as_deref().map(known::read).transpose()?.unwrap_or_default();
    args.junit.as_deref().map(reserve).transpose()?;
    let cancelled = Arc::default();
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len} states, {eta} left");
    let bar = ProgressBar::new(0).with_message("checking");
    bar.set_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    if args.client.is_some() {
        cancel_on_ctrl_c(&cancelled);
    }
    let test = args.test().known(known).cancel_on(Arc::clone(&cancelled));
    let (mut report, _) = test.run_watched(&|progress| match progress {
        Progress::Notice(text) => {
            bar.suspend(|| _ = writeln!(std::io::stderr(), "{}", printable(text)))
        }
        // Until now Ctrl-C has ended this process, and the traced program with it.
        Progress::Recorded => cancel_on_ctrl_c(&cancelled),
        Progress::Planned(states) => bar.set_length(states as u64),
        Progress::Checked => bar.inc(1),
        Progress::Minimising(done, all) => show_minimising(&bar, done, all),
        Progress::Repeating(what, done, all) => show_repeating(&bar, what, done, all),
    });
    bar.finish_and_clear();

    let command = command_line(&args.command);
    let junit = save(args.junit.as_deref(), || junit::render_program(&command, &report));
    let page = junit.and(save(args.html.as_deref(), || pages::exec_page(&command, &report)));
    report.trace.take_if(|_| !args.trace);
    if args.json { print(report.to_json()) } else { print(&report) }?;
    match report.error {
        Some(error) => Err(Problem(error)),
        None => page.map(|()| verdict(report.passed)),
    }
}

/// One state can take many runs of the checker, so the clock goes on where the count stands still.
fn show_minimising(bar: &ProgressBar, done: usize, all: usize) {
    bar.update(|state| {
        state.set_pos(done as u64);
        state.set_len(all as u64);
    });
    if done == 0 {
        let template = "finding causes {wide_bar} {pos}/{len} failures, {elapsed}";
        bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
        bar.reset_elapsed();
        bar.enable_steady_tick(Duration::from_millis(500));
    }
}

fn show_repeating(bar: &ProgressBar, what: &str, done: usize, all: usize) {
    let template = format!("trying {{wide_bar}} {{pos}}/{{len}} {what}, {{elapsed}}");
    bar.set_style(ProgressStyle::with_template(&template).expect("the template is valid"));
    bar.update(|state| {
        state.set_pos(done as u64);
        state.set_len(all as u64);
    });
}

pub(super) fn replay(path: &Path, trace: bool, json: bool, html: Option<&Path>) -> Outcome {
    let problem = |error: ExecError| Problem(error.to_string());
    let saved = SavedCase::load(path).map_err(problem)?;
    for (purpose, command) in saved.commands() {
        eprintln!("running the case's {purpose}: {command}");
    }
    let cancelled = Arc::default();
    cancel_on_ctrl_c(&cancelled);
    let replayed = saved.replay(cancelled).map_err(problem)?;
    let page = save(html, || pages::replayed_page(&replayed));
    if json { print_json(&replayed.json(trace)) } else { print(replayed.text(trace)) }?;
    page.map(|()| verdict(replayed.passed))
}

pub(super) fn unpack(path: &Path, dir: &Path) -> Outcome {
    let unpacked = SavedCase::load(path).and_then(|saved| saved.unpack(dir));
    unpacked.map(|()| verdict(true)).map_err(|error| Problem(error.to_string()))
}

/// Without a handler the test still runs, though Ctrl-C then leaves its scratch copies behind.
fn cancel_on_ctrl_c(flag: &Arc<AtomicBool>) {
    let flag = flag.clone();
    let _ = ctrlc::set_handler(move || flag.store(true, Relaxed));
}

impl ExecArgs {
    fn test(&self) -> Exec {
        let mut test = Exec::new(&self.command)
            .compare(self.compare)
            .allow_intermediate(self.allow_intermediate)
            .promise(self.promise)
            .profile(self.profile)
            .sector_size(self.sector_size)
            .torn_sectors(self.torn_sectors)
            .states(self.states.get())
            .skip_unread(!self.no_skip)
            .seed(self.seed)
            .depth(self.depth.into())
            .runs(self.runs.get())
            .timeout(self.timeout)
            .stale_files(self.stale_files)
            .out(&self.out)
            .trace(self.trace || self.html.is_some());
        test = self.dir.iter().fold(test, Exec::add_dir);
        test = self.setup.iter().fold(test, Exec::setup);
        test = self.read.iter().fold(test, Exec::reader);
        test = self.check.iter().fold(test, Exec::checker);
        test = self.client.iter().fold(test, Exec::client);
        test = self.ready.iter().fold(test, Exec::ready);
        test = self.ignore.iter().fold(test, Exec::ignore);
        if let Some(jobs) = self.jobs {
            test = test.jobs(jobs.into());
        }
        test = match &self.inject {
            Some(Injection::All) => test.inject_all(),
            Some(Injection::One(fault)) => test.inject(fault.clone()),
            None => test,
        };
        self.allow_unseen.iter().fold(test, Exec::allow_unseen)
    }
}

fn command(text: &str) -> Result<String, &'static str> {
    if text.trim().is_empty() {
        Err("an empty checker passes every state")
    } else {
        Ok(text.into())
    }
}

fn injection(text: &str) -> Result<Injection, ParseCallFaultError> {
    match text.eq_ignore_ascii_case("all") {
        true => Ok(Injection::All),
        false => text.parse().map(Injection::One),
    }
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let with_unit = || humantime::parse_duration(text).ok().map(|time| time.as_secs_f64());
    match text.parse().ok().or_else(with_unit) {
        Some(seconds @ 0.001..=MAX_TIMEOUT_SECONDS) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a time from 1ms to 24h, such as 30s or 2m"),
    }
}
