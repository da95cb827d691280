//! Runs the user's checker or reader on scratch copies of crash states, with their server if they have one.

mod copies;
mod opens;
mod port;
mod precedents;
mod ready;
mod recovery;
mod scratch;
mod shell;
mod watching;

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use brownout_model::states::CrashState;
use brownout_tracer::directory::Root;

use self::copies::{Copies, StateCopy};
use self::opens::Opens;
pub(crate) use self::port::ReservedPort;
pub(crate) use self::ready::await_ready;
pub(crate) use self::recovery::Recovery;
pub(crate) use self::scratch::{ScratchSpace, write_copy};
pub(crate) use self::shell::{POLL_INTERVAL, RunningCommand, Surroundings, stop_if};
use self::watching::Watching;
use super::read::{ReadState, ReaderOutput};
use super::saved::{ServerCommand, TopFolder};
use super::{Check, FailureKind, Rejection, Symptom, Verdict, ending};

/// A reader that prints more is refused. Each different output is kept in memory.
const MAX_OUTPUT_BYTES: u64 = 256 << 20;
/// How long a server gets to stop by itself. One that is killed can leave shared memory behind.
const STOP_GRACE: Duration = Duration::from_secs(2);
/// How long after a command has failed its server may end, and be taken for the reason.
const DYING_TIME: Duration = Duration::from_millis(50);
/// Once a server has had the whole time limit and not become ready, the next gets this many times the
/// slowest start so far, and at least the minimum. So the search can go on past many such states.
const PATIENCE_FACTOR: u32 = 5;
const MIN_PATIENCE: Duration = Duration::from_secs(1);
/// How many of the last acknowledgements are withheld in turn, to tell a loss from damage.
const MAX_WITHHELD: usize = 8;

pub(crate) struct CommandSettings {
    pub command: String,
    /// Whether it is a reader, which prints the data, and not a checker.
    pub reads: bool,
    pub server: Option<ServerCommand>,
    pub limit: Duration,
    /// Where in the directory under test the user is, if there. The command then starts at the
    /// same place in its copy, so that a relative path does not lead it to the original.
    pub start_inside: Option<PathBuf>,
    pub top: Option<TopFolder>,
    /// Where in a copy the directories under test are, if there are several.
    pub parts: Vec<PathBuf>,
    /// Whether a run stands for the states that differ only in what it did not read.
    pub skips: bool,
}

pub(crate) struct CommandCheck {
    pub settings: CommandSettings,
    cancelled: Arc<AtomicBool>,
    copies: Copies,
    watching: Watching,
    running_ns: AtomicU64,
    watching_ns: AtomicU64,
    slowest_start_ns: AtomicU64,
    never_ready_seen: AtomicBool,
}

impl Check for CommandCheck {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        Ok(Vec::from_iter(self.read(state)?.err()))
    }
}

impl ReadState for CommandCheck {
    fn read(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        self.recall_or_run(state)
    }

    fn read_again(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        self.on_copy(state, |surroundings| self.serve_and_run(surroundings, None))
    }
}

impl CommandCheck {
    pub fn new(settings: CommandSettings, cancelled: Arc<AtomicBool>) -> Self {
        Self {
            watching: Watching::new(settings.skips, settings.server.is_some()),
            settings,
            cancelled,
            copies: Copies::default(),
            watching_ns: AtomicU64::new(0),
            running_ns: AtomicU64::new(0),
            slowest_start_ns: AtomicU64::new(0),
            never_ready_seen: AtomicBool::new(false),
        }
    }

    /// Like [`read`](ReadState::read), of a state that the directory `real` holds too. It also says
    /// whether anything opened that directory meanwhile, and whether anything opened the copy.
    pub fn read_watching(
        &self,
        state: &CrashState,
        real: &Root,
    ) -> io::Result<(ReaderOutput, Option<[bool; 2]>)> {
        self.on_copy(state, |surroundings| {
            let watches = Opens::watch(real, &state.tree)
                .zip(Opens::watch(&surroundings.root(), &state.tree));
            let output = self.serve_and_run(surroundings, None)?;
            Ok((output, watches.map(|(real, copy)| [real.any(), copy.any()])))
        })
    }

    /// Whether the checker accepts a `state` that no crash left. `$BROWNOUT_PROBE` tells it the `purpose`.
    pub fn accepts_probe(&self, state: &CrashState, purpose: &str) -> io::Result<bool> {
        Ok(self.run_watched(state, Some(purpose))?.is_ok())
    }

    /// A state that the checker rejects only loses data if it would pass with less acknowledged.
    pub fn kind_of(&self, state: &CrashState, rejection: &Rejection) -> io::Result<FailureKind> {
        if !matches!(rejection.symptom, Symptom::Failed(_)) || state.stdout.is_empty() {
            return Ok(FailureKind::Corrupts);
        }
        let line_starts = (1..state.stdout.len()).rev().filter(|&at| state.stdout[at - 1] == b'\n');
        for len in [0].into_iter().chain(line_starts.take(MAX_WITHHELD)) {
            let earlier = CrashState {
                tree: state.tree.clone(),
                stdout: &state.stdout[..len],
                exited: false,
            };
            if self.accepts_probe(&earlier, "earlier")? {
                return Ok(FailureKind::Loses);
            }
        }
        Ok(FailureKind::Corrupts)
    }

    /// The time spent so far in commands and servers, less that of watching them.
    pub fn running_time(&self) -> Duration {
        Duration::from_nanos(
            self.running_ns.load(Relaxed).saturating_sub(self.watching_ns.load(Relaxed)),
        )
    }

    /// The time spent so far in writing each job's copy for the first time.
    pub fn copying_time(&self) -> Duration {
        self.copies.making_time()
    }

    fn on_copy<T>(
        &self,
        state: &CrashState,
        run: impl FnOnce(&Surroundings) -> io::Result<T>,
    ) -> io::Result<T> {
        self.beside(self.take_copy(state)?, run)
    }

    fn take_copy(&self, state: &CrashState) -> io::Result<StateCopy> {
        let copy = self.copies.take(state, self.settings.top)?;
        copy.work.blind_search_time().into_iter().for_each(|time| self.watching.note_search(time));
        Ok(copy)
    }

    /// Runs commands on `copy`, and then gives it back.
    fn beside<T>(
        &self,
        copy: StateCopy,
        run: impl FnOnce(&Surroundings) -> io::Result<T>,
    ) -> io::Result<T> {
        let result = self.timed(&copy, run);
        self.copies.put_back(copy);
        result
    }

    fn timed<T>(
        &self,
        copy: &StateCopy,
        run: impl FnOnce(&Surroundings) -> io::Result<T>,
    ) -> io::Result<T> {
        let dir = copy.dir();
        let port = self.settings.server.as_ref().map(|_| ReservedPort::new()).transpose()?;
        let start = self.settings.start_inside.as_ref().map(|inside| dir.join(inside));
        let surroundings = Surroundings {
            parts: self.settings.parts.clone(),
            printed: Some(copy.printed()),
            start: start.map(|start| if start.is_dir() { start } else { dir.clone() }),
            ..Surroundings::of(&dir, port.as_ref().map(|port| port.number))
        };
        let launched = Instant::now();
        let result = run(&surroundings);
        self.running_ns.fetch_add(launched.elapsed().as_nanos() as u64, Relaxed);
        result
    }

    fn serve_and_run(
        &self,
        surroundings: &Surroundings,
        probe: Option<&str>,
    ) -> io::Result<ReaderOutput> {
        let Some(server @ ServerCommand { ready, .. }) = &self.settings.server else {
            return self.run(surroundings, probe);
        };
        let command = server.command(surroundings);
        let (started, mut server) = (Instant::now(), surroundings.run(command, None)?);
        let unready = await_ready(
            &mut server.kept,
            surroundings,
            ready.as_deref(),
            self.patience(probe),
            &self.cancelled,
        )?;
        let mut output = match unready {
            Some(rejection) => {
                self.never_ready_seen.fetch_or(rejection.timed_out() && probe.is_none(), Relaxed);
                Err(rejection)
            }
            None => {
                self.slowest_start_ns.fetch_max(started.elapsed().as_nanos() as u64, Relaxed);
                self.run(surroundings, probe)?
            }
        };
        // A server may open its port first, and only then find that it cannot recover.
        let ended = output.is_err().then(|| server.kept.gone(DYING_TIME)).flatten();
        if let Some(status) = ended.filter(|status| !status.success()) {
            output = Err(ready::server_ended(status));
        }
        server.kept.terminate(STOP_GRACE);
        let log = server.finish();
        if let Err(rejection) = &mut output
            && (ended.is_some() || rejection.symptom == Symptom::NeverReady)
        {
            rejection.output =
                format!("{}\n{}", surroundings.log_text(&log), rejection.output).trim().to_owned();
        }
        Ok(output)
    }

    /// How long a server gets to become ready.
    fn patience(&self, probe: Option<&str>) -> Duration {
        let slowest = Duration::from_nanos(self.slowest_start_ns.load(Relaxed));
        match !slowest.is_zero() && (probe.is_some() || self.never_ready_seen.load(Relaxed)) {
            true => self.settings.limit.min(MIN_PATIENCE.max(slowest * PATIENCE_FACTOR)),
            false => self.settings.limit,
        }
    }

    fn command(&self, surroundings: &Surroundings) -> Command {
        let CommandSettings { command, reads, .. } = &self.settings;
        if *reads { surroundings.template(command) } else { surroundings.shell(command) }
    }

    fn run(&self, surroundings: &Surroundings, probe: Option<&str>) -> io::Result<ReaderOutput> {
        let CommandSettings { reads, limit, .. } = &self.settings;
        let mut command = self.command(surroundings);
        command.envs(probe.map(|purpose| ("BROWNOUT_PROBE", purpose)));
        let (data, stdout) = reads.then(io::pipe).transpose()?.unzip();
        let mut running = surroundings.run(command, stdout)?;
        let collector = data.map(|pipe| {
            std::thread::spawn(move || {
                let mut printed = Vec::new();
                pipe.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut printed).map(|_| printed)
            })
        });
        let status = running.wait(*limit, &self.cancelled)?;
        let log = running.finish();
        let printed =
            collector.map(|collector| collector.join().expect("reading a pipe does not panic"));
        let printed = printed.transpose()?.unwrap_or_default();
        if printed.len() as u64 > MAX_OUTPUT_BYTES {
            return Err(io::Error::other("--read printed over 256 MiB; pipe it through sha256sum"));
        }
        if status.is_some_and(|status| status.success()) {
            return Ok(Ok(surroundings.generalised(&printed).into()));
        }
        let mut rejection = Rejection::of_checker(
            status,
            surroundings.log_text(if log.is_empty() { &printed } else { &log }),
        );
        if *reads {
            (rejection.kind, rejection.reason) =
                (Some(FailureKind::Corrupts), format!("the reader {}", ending(status)));
        }
        Ok(Err(rejection))
    }
}

impl ServerCommand {
    fn command(&self, surroundings: &Surroundings) -> Command {
        let mut command = surroundings.shell(r#"exec "$@""#);
        let words = self.words.iter().map(|word| OsStr::from_bytes(&word.0));
        command.arg("sh").args(words.map(|word| surroundings.argument(word)));
        command
    }
}
