//! What to run, and how to judge it.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use brownout_model::image::MAX_VOLUMES;
use brownout_model::profile::{Profile, SectorSize};
use brownout_model::states::Rules;
use brownout_tracer::CallFault;

use super::error::ExecError;
use super::round::Round;
use crate::check::read::Comparison;

/// What a program promises of a crash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Promise {
    /// The data is old or new, and what was acknowledged stays
    #[default]
    Durable,
    /// The data is old or new, though what was acknowledged may be lost
    Atomic,
}

/// A crash test of one program. With neither a [`reader`](Self::reader) nor a
/// [`checker`](Self::checker), the files are judged: each must be old or new, and what was
/// acknowledged must stay. An acknowledgement is a line on standard output, or a clean exit.
///
/// The [module's page](super) has an example. It installs no signal handler, and several may run at
/// once, on different directories.
#[derive(Clone, Debug)]
#[must_use = "a test does nothing until `check` or `run`"]
pub struct Exec {
    pub(super) command: Vec<OsString>,
    pub(super) dirs: Vec<PathBuf>,
    pub(super) setup: Option<String>,
    pub(super) checker: Option<String>,
    pub(super) reader: Option<String>,
    pub(super) comparison: Comparison,
    pub(super) allow_intermediate: bool,
    pub(super) client: Option<String>,
    pub(super) ready: Option<String>,
    pub(super) promise: Promise,
    pub(super) ignore: Vec<String>,
    pub(super) profile: Profile,
    pub(super) sector_size: SectorSize,
    pub(super) torn_sectors: bool,
    pub(super) states: usize,
    pub(super) skip_unread: bool,
    pub(super) seed: u64,
    pub(super) jobs: usize,
    pub(super) timeout: Duration,
    pub(super) inject: Option<CallFault>,
    pub(super) inject_all: bool,
    pub(super) depth: usize,
    pub(super) runs: usize,
    pub(super) round: Round,
    pub(super) allow_unseen: Vec<String>,
    pub(super) stale_files: bool,
    pub(super) known: Vec<String>,
    pub(super) out: Option<PathBuf>,
    pub(super) trace: bool,
    pub(super) cancelled: Arc<AtomicBool>,
}

impl Exec {
    /// `command` is the program and its arguments. It starts in this process's working directory,
    /// but see [`setup`](Self::setup).
    pub fn new(command: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self {
            command: command.into_iter().map(Into::into).collect(),
            dirs: Vec::new(),
            setup: None,
            checker: None,
            reader: None,
            comparison: Comparison::default(),
            allow_intermediate: false,
            client: None,
            ready: None,
            promise: Promise::default(),
            ignore: Vec::new(),
            profile: Profile::default(),
            sector_size: SectorSize::default(),
            torn_sectors: false,
            states: 2000,
            skip_unread: true,
            seed: 0,
            jobs: std::thread::available_parallelism().map_or(1, usize::from),
            timeout: Duration::from_secs(30),
            inject: None,
            inject_all: false,
            depth: 1,
            runs: 1,
            round: Round::default(),
            allow_unseen: Vec::new(),
            stale_files: false,
            known: Vec::new(),
            out: None,
            trace: false,
            cancelled: Arc::default(),
        }
    }

    /// The directory that the program writes to, which it also gets as `$BROWNOUT_DIR`. It runs
    /// once, on what is there now. The default is the working directory, of which little is read
    /// besides what the program touches.
    pub fn dir(self, dir: impl Into<PathBuf>) -> Self {
        Self { dirs: vec![dir.into()], ..self }
    }

    /// Adds a directory to those under test, as a file system of its own: a sync in one makes
    /// nothing durable in another, and a rename between two fails. Commands get the second as
    /// `$BROWNOUT_DIR_2` or `{dir2}`, and so on.
    pub fn add_dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.dirs.push(dir.into());
        self
    }

    /// A shell command that fills a fresh scratch directory, which then is the directory under
    /// test. `{dir}` stands for it, here and in the program's arguments. With no
    /// [`dir`](Self::dir), a command that does not mention it and names no file of the working
    /// directory's alone starts inside it.
    pub fn setup(self, command: impl Into<String>) -> Self {
        Self { setup: Some(command.into()), ..self }
    }

    /// A shell command that exits with 0 if a crash state is fine. It gets a copy of the state in
    /// `$BROWNOUT_DIR`, and what the program had printed by then in the file `$BROWNOUT_STDOUT`.
    pub fn checker(self, command: impl Into<String>) -> Self {
        Self { checker: Some(command.into()), ..self }
    }

    /// A shell command that prints the data in `{dir}`, a copy of a crash state. A state is fine if
    /// the output is that of an uncrashed state between its last acknowledgement and its next.
    ///
    /// ```
    /// # use brownout_sim::exec::Exec;
    /// Exec::new(["sh", "-ec", r#"cd "$BROWNOUT_DIR"; echo 2 > tmp; sync tmp; mv tmp n; sync ."#])
    ///     .setup("echo 1 > {dir}/n")
    ///     .reader("cat {dir}/n")
    ///     .check();
    /// ```
    pub fn reader(self, command: impl Into<String>) -> Self {
        Self { reader: Some(command.into()), ..self }
    }

    /// How the reader's outputs are compared. By default they must be equal.
    pub fn compare(self, comparison: Comparison) -> Self {
        Self { comparison, ..self }
    }

    /// Whether the reader may print what any uncrashed state between two acknowledgements gives, as
    /// when a store makes several commits before it syncs. By default only those at a sync count.
    pub fn allow_intermediate(self, allow_intermediate: bool) -> Self {
        Self { allow_intermediate, ..self }
    }

    /// Makes the program a server, and this shell command its client, whose output holds the
    /// acknowledgements. The server is started again on each crash state, before the reader or the
    /// checker. `{dir}` and `{port}` in its arguments stand for its directory and a free port.
    pub fn client(self, command: impl Into<String>) -> Self {
        Self { client: Some(command.into()), ..self }
    }

    /// A shell command that is repeated until it succeeds, each time that the server starts. By
    /// default the server is ready once its port accepts a connection.
    pub fn ready(self, command: impl Into<String>) -> Self {
        Self { ready: Some(command.into()), ..self }
    }

    /// Whether a crash may lose what was acknowledged. By default it may not.
    pub fn promise(self, promise: Promise) -> Self {
        Self { promise, ..self }
    }

    /// Leaves out the files that match `glob` when the files are judged. It may match a path from
    /// the top of the directory or a name, of a file or of a folder. Each call adds one.
    pub fn ignore(mut self, glob: impl Into<String>) -> Self {
        self.ignore.push(glob.into());
        self
    }

    /// The rules that crashes follow. The default is `posix`.
    pub fn profile(self, profile: Profile) -> Self {
        Self { profile, ..self }
    }

    /// The size of the disk's sectors. The default is 512 bytes.
    pub fn sector_size(self, sector_size: SectorSize) -> Self {
        Self { sector_size, ..self }
    }

    /// Whether a power loss can tear a sector at any byte. The states are then always sampled. By
    /// default a sector lands whole or not at all.
    pub fn torn_sectors(self, torn_sectors: bool) -> Self {
        Self { torn_sectors, ..self }
    }

    /// The most crash states to try; 2,000 by default. If there are more, they are sampled.
    pub fn states(self, states: usize) -> Self {
        Self { states, ..self }
    }

    /// Whether a run of the checker or reader stands for each state that differs from its own only
    /// in what it did not read. By default it does.
    pub fn skip_unread(self, skip_unread: bool) -> Self {
        Self { skip_unread, ..self }
    }

    /// Chooses the sample, and the call for a fault that names none. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// How many checkers run at once. The default is one for each core.
    pub fn jobs(self, jobs: usize) -> Self {
        Self { jobs: jobs.max(1), ..self }
    }

    /// A checker or reader that takes longer is killed, and its state fails. A server gets as long
    /// to become ready. The default is 30 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Makes one of the program's calls fail, as in `.inject("EIO:sync:2".parse()?)`.
    pub fn inject(self, fault: CallFault) -> Self {
        Self { inject: Some(fault), inject_all: false, ..self }
    }

    /// Runs the program once as it is, and once more for each way in which each of its calls can
    /// fail. See [`runs`](Self::runs) for what becomes of the directory.
    pub fn inject_all(self) -> Self {
        Self { inject: None, inject_all: true, ..self }
    }

    /// How many crashes come in a row: 1, the default, or 2. With 2, the reader or the checker is
    /// recorded as it recovers from a crash, and is crashed in turn.
    pub fn depth(self, depth: usize) -> Self {
        Self { depth, ..self }
    }

    /// How often the program is recorded; once by default. Every further run has seeded delays at
    /// its calls, which bring its threads into another order.
    ///
    /// Each run gets a fresh directory from [`setup`](Self::setup). Without that, the directory is
    /// put back between runs, and ends as the first run left it.
    pub fn runs(self, runs: usize) -> Self {
        Self { runs, ..self }
    }

    /// Lets the program use `io_uring` or `io_submit`, which are otherwise refused, or lets another
    /// process change the files that match `pattern`. The crash states lack those writes, and the
    /// report says so. Each call adds a pattern.
    pub fn allow_unseen(mut self, pattern: impl Into<String>) -> Self {
        self.allow_unseen.push(pattern.into());
        self
    }

    /// Whether the garbage in a grown file is the last deleted file's bytes. By default it is noise.
    pub fn stale_files(self, stale_files: bool) -> Self {
        Self { stale_files, ..self }
    }

    /// Accepts the causes that have these [ids](super::Cause::id): they are reported, and do not
    /// fail the test. Each call adds more.
    pub fn known(mut self, ids: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.known.extend(ids.into_iter().map(Into::into));
        self
    }

    /// Saves each cause's case file and crashed directory in `dir`. By default nothing is saved.
    pub fn out(self, dir: impl Into<PathBuf>) -> Self {
        Self { out: Some(dir.into()), ..self }
    }

    /// Whether the report lists the recorded calls.
    pub fn trace(self, trace: bool) -> Self {
        Self { trace, ..self }
    }

    /// Once `flag` is set, the running checkers are killed and the test ends with
    /// [`Cancelled`](super::ExecError::Cancelled). A program that is no server runs to its end.
    pub fn cancel_on(self, flag: Arc<AtomicBool>) -> Self {
        Self { cancelled: flag, ..self }
    }

    pub(super) fn rules(&self) -> Rules {
        let Self { profile, sector_size, torn_sectors, stale_files, .. } = *self;
        Rules { profile, sector_size, torn_sectors, stale_files }
    }

    /// What messages call the command that recovers.
    pub(super) fn recoverer(&self) -> &'static str {
        match (&self.client, &self.reader) {
            (Some(_), _) => "server",
            (None, Some(_)) => "reader",
            (None, None) => "checker",
        }
    }

    pub(super) fn validate(&self) -> Result<(), ExecError> {
        let blank =
            |command: &Option<String>| command.as_ref().is_some_and(|text| text.trim().is_empty());
        let compares = self.comparison != Comparison::Exact || self.allow_intermediate;
        Err(ExecError::Setting(match self {
            _ if self.command.is_empty() => "no program was given",
            _ if self.dirs.iter().any(|dir| dir.as_os_str().is_empty()) => {
                "the directory's path is empty"
            }
            _ if self.dirs.len() > MAX_VOLUMES => "--dir can be given at most 64 times",
            _ if blank(&self.checker) => "an empty checker passes every state",
            _ if [&self.reader, &self.client, &self.ready].into_iter().any(blank) => {
                "--read, --client and --ready each need a command"
            }
            _ if self.checker.is_some() && self.reader.is_some() => {
                "give --check or --read, and not both"
            }
            _ if self.ready.is_some() && self.client.is_none() => {
                "--ready is for a server, and needs --client"
            }
            _ if compares && self.reader.is_none() => {
                "--compare and --allow-intermediate need --read"
            }
            _ if !(1..=2).contains(&self.depth) => "--depth must be 1 or 2",
            _ if self.depth > 1 && self.checker.is_none() && self.reader.is_none() => {
                "--depth 2 crashes the recovery, and needs a --read or --check that runs it"
            }
            _ if self.runs == 0 => "the program must run at least once",
            _ if self.states == 0 => "at least one crash state must be tried",
            _ if self.timeout < Duration::from_millis(1) => "the timeout must be at least 1 ms",
            _ => return Ok(()),
        }))
    }
}
