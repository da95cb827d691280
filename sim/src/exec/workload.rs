//! Runs the workload once under the tracer: a program to its end, or a server for as long as its client.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use brownout_model::text::{shown, shown_path};
use brownout_model::trace::{Call, Op, Recording};
use brownout_tracer::{CallFault, ClientLog, Injector, RecordError, RecordOptions, Tracees};
use rustix::process::Signal;

use super::error::ExecError;
use super::options::Exec;
use super::round::Purpose;
use super::workspace::Workspace;
use crate::check::Rejection;
use crate::check::command::{POLL_INTERVAL, RunningCommand, Surroundings, await_ready, stop_if};

/// How much of the end of a failed program's output is quoted.
const LAST_LINE_BYTES: usize = 200;
/// How long the processes that a program left behind may run before we say that we wait for them.
const SILENT_WAIT: Duration = Duration::from_secs(1);
const TICK: Duration = Duration::from_millis(5);
/// Starts a program without its complaints, of which each of hundreds of faults would bring one.
const WITHOUT_STDERR: [&str; 4] = ["/bin/sh", "-c", r#"exec "$@" 2>/dev/null"#, "sh"];

/// A recording, and the reason why it can have no verdict if there is one.
pub(super) struct Recorded {
    pub recording: Recording,
    pub failure: Option<ExecError>,
    /// Of a survey: the ways in which the calls could have failed.
    pub faults: Vec<CallFault>,
    /// Whether the program or the client was killed, as its round's time was up.
    pub hung: bool,
}

/// How a server's client fared.
enum ClientOutcome {
    NeverStarted(Rejection),
    Ended(ExitStatus, String),
}

pub(super) fn record(
    exec: &Exec,
    workspace: &Workspace,
    say: &(dyn Fn(&str) + Sync),
) -> Result<Recorded, ExecError> {
    let (surroundings, program) =
        (&workspace.surroundings, shown_path(Path::new(&exec.command[0])));
    let mut command = match exec.client.is_some() || exec.setup.is_some() {
        true => exec.command.iter().map(|word| surroundings.argument(word)).collect(),
        false => exec.command.clone(),
    };
    if exec.round.follows_survey() && exec.client.is_none() {
        command = WITHOUT_STDERR.into_iter().map(OsString::from).chain(command).collect();
    }
    let (tracees, log) = (Tracees::default(), ClientLog::default());
    let options = RecordOptions {
        scope: workspace.scope(exec),
        file_use: exec.checker.is_none() && exec.reader.is_none(),
        client: exec.client.as_ref().map(|_| &log),
        environment: Vec::from_iter(
            surroundings.port.map(|port| ("BROWNOUT_PORT".into(), port.to_string().into())),
        ),
        starts_inside: workspace.program_starts_inside(exec),
        delays: exec.round.delays,
        granted: exec.granted(),
        tracees: &tracees,
    };
    let injects = exec.inject.is_some() || matches!(exec.round.purpose, Purpose::Survey);
    let mut injector = injects.then(|| Injector::new(exec.inject.clone(), exec.seed));
    let (started, hung) = (Instant::now(), AtomicBool::new(false));
    let supervisor = Supervisor { exec, tracees: &tracees, say, started, hung: &hung };
    let (recorded, client) = thread::scope(|scope| {
        let tracer = scope.spawn(|| {
            brownout_tracer::record(&workspace.root, &command, injector.as_mut(), &options)
        });
        let client =
            exec.client.as_ref().map(|client| supervisor.run_client(client, surroundings, &log));
        if client.is_some() {
            supervisor.stop_server()
        } else {
            supervisor.await_program()
        }
        (tracer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), client)
    });
    let (cancelled, hung) = (exec.cancelled.load(Relaxed), hung.into_inner());
    let (mut recording, status) = match recorded {
        // What the program did so far may have to be undone.
        Ok((recording, _)) if cancelled => {
            let (failure, faults) = (Some(ExecError::Cancelled), Vec::new());
            return Ok(Recorded { recording, failure, faults, hung });
        }
        Err(_) if cancelled => return Err(ExecError::Cancelled),
        Ok(recorded) => recorded,
        Err(RecordError::Directory(source)) => return Err(ExecError::UnreadableDirectory(source)),
        Err(RecordError::Attach(source)) => return Err(ExecError::CannotTrace { program, source }),
        Err(RecordError::Start(source)) => return Err(ExecError::CannotStart { program, source }),
        Err(RecordError::Follow(source)) => {
            return Err(ExecError::CannotRecord { program, source });
        }
    };
    let failure = match client.transpose()? {
        None if status.success() => {
            // A checker is given the printed acknowledgements alone.
            if exec.checker.is_none() {
                recording.push(Call::recorded(String::new(), "exit".to_owned(), vec![Op::Exit]));
            }
            None
        }
        None => Some(ExecError::ProgramFailed {
            program,
            status,
            last_line: last_line(&recording.stdout),
        }),
        Some(outcome) => {
            let server_log = surroundings.log_text(&recording.stdout);
            log.merge_into(&mut recording);
            outcome.failure(&server_log)
        }
    };
    let failure = match &injector {
        // Giving up is a sound answer to an injected error.
        _ if recording.injected.is_some() => None,
        &Some(Injector { candidates, .. }) if exec.inject.is_some() => {
            failure.or(Some(ExecError::NothingInjected { candidates }))
        }
        _ => failure,
    };
    let mut faults = injector.map(Injector::into_faults).unwrap_or_default();
    faults.retain(|fault| fault.happens_under(exec.profile));
    Ok(Recorded { recording, failure, faults, hung })
}

impl ClientOutcome {
    fn failure(self, server_log: &str) -> Option<ExecError> {
        match self {
            Self::NeverStarted(Rejection { reason, output, .. }) => {
                Some(ExecError::ServerNotReady {
                    reason,
                    output: format!("{server_log}\n{output}").trim().to_owned(),
                })
            }
            Self::Ended(status, output) => {
                (!status.success()).then_some(ExecError::ClientFailed { status, output })
            }
        }
    }
}

/// Works beside the tracer's thread.
struct Supervisor<'a> {
    exec: &'a Exec,
    tracees: &'a Tracees,
    say: &'a (dyn Fn(&str) + Sync),
    started: Instant,
    hung: &'a AtomicBool,
}

impl Supervisor<'_> {
    fn is_overdue(&self) -> bool {
        let overdue = self.exec.round.limit().is_some_and(|limit| self.started.elapsed() >= limit);
        self.hung.fetch_or(overdue, Relaxed);
        overdue
    }

    fn run_client(
        &self,
        client: &str,
        surroundings: &Surroundings,
        log: &ClientLog,
    ) -> io::Result<ClientOutcome> {
        let Exec { ready, timeout, cancelled, checker, .. } = self.exec;
        let mut server = self.tracees;
        if let Some(rejection) =
            await_ready(&mut server, surroundings, ready.as_deref(), *timeout, cancelled)?
        {
            return Ok(ClientOutcome::NeverStarted(rejection));
        }
        let (printed, stdout) = io::pipe()?;
        log.begin(printed)?;
        let mut running = RunningCommand::start(surroundings.template(client), Some(stdout))?;
        let status = loop {
            log.collect();
            if let Some(status) = running.wait(POLL_INTERVAL, cancelled)? {
                break status;
            }
            if self.is_overdue() {
                break ExitStatus::from_raw(Signal::KILL.as_raw());
            }
        };
        // What the client left running may have more to send, and to acknowledge.
        let ended = Instant::now();
        let mut said = false;
        while running.kept.gone(TICK).is_none() && !self.is_overdue() {
            stop_if(cancelled)?;
            if ended.elapsed() >= SILENT_WAIT && !std::mem::replace(&mut said, true) {
                (self.say)("the client has ended; waiting for the processes that it left running");
            }
            log.collect();
        }
        log.end(status.success() && checker.is_none());
        Ok(ClientOutcome::Ended(status, surroundings.log_text(&running.finish())))
    }

    /// Asks the server to stop, then what it leaves behind, and kills them if the time runs out.
    fn stop_server(&self) {
        let (started, mut said, mut asked) = (Instant::now(), false, None);
        while !self.tracees.is_over() {
            // The tracer may still be reading the directory, with no server to ask yet.
            let stage = self.tracees.has_started().then(|| self.tracees.program_status().is_some());
            if std::mem::replace(&mut asked, stage) != stage {
                self.tracees.terminate();
            }
            if started.elapsed() >= self.exec.timeout || self.exec.cancelled.load(Relaxed) {
                self.tracees.kill();
            } else if started.elapsed() >= SILENT_WAIT * 3 && !std::mem::replace(&mut said, true) {
                (self.say)(&format!(
                    "waiting, for up to --timeout, for the server to stop: {}",
                    self.names()
                ));
            }
            self.tracees.await_end(TICK);
        }
    }

    /// What the program leaves running may still write, so the recording goes on until that ends too.
    fn await_program(&self) {
        let (mut ended, mut said) = (None, false);
        while !self.tracees.is_over() {
            let is_repeat = self.exec.round.follows_survey() || self.exec.round.delays.is_some();
            if self.is_overdue() || (is_repeat && self.exec.cancelled.load(Relaxed)) {
                self.tracees.kill();
            } else if self.tracees.program_status().is_some() {
                let waited = ended.get_or_insert_with(Instant::now).elapsed();
                if self.exec.cancelled.load(Relaxed) {
                    self.tracees.kill();
                } else if waited >= SILENT_WAIT && !std::mem::replace(&mut said, true) {
                    let names = self.names();
                    (self.say)(&format!(
                        "the program has ended; waiting for what it left running: {names}. For a server, use --client"
                    ));
                }
            }
            self.tracees.await_end(TICK);
        }
    }

    fn names(&self) -> String {
        let running = self.tracees.running().into_iter();
        running.map(|(id, name)| format!("{name} (process {id})")).collect::<Vec<_>>().join(", ")
    }
}

fn last_line(stdout: &[u8]) -> Option<String> {
    let line = stdout.trim_ascii_end().rsplit(|&byte| byte == b'\n').next()?;
    (!line.is_empty()).then(|| shown(&line[line.len().saturating_sub(LAST_LINE_BYTES)..]))
}
