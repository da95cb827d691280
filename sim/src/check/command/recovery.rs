//! Runs the checker or the reader under the tracer, to learn what its recovery does to a state.

use std::ffi::{OsStr, OsString};
use std::io;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use brownout_model::states::CrashState;
use brownout_model::trace::Recording;
use brownout_model::tree::Tree;
use brownout_tracer::{RecordError, RecordOptions, Scope, Tracees};

use super::{CommandCheck, STOP_GRACE, Surroundings, await_ready, stop_if};

const TICK: Duration = Duration::from_millis(1);
/// What a recovery prints acknowledges nothing, and has been judged on another run.
const IN_SILENCE: &str = r#"cd "$0" && exec "$@" </dev/null >/dev/null 2>&1"#;

pub(crate) struct Recovery {
    pub recording: Recording,
    /// What the copy really held afterwards.
    pub left: Tree,
    pub succeeded: bool,
}

impl CommandCheck {
    /// With a server it is the server that recovers, and is recorded. It may use the `granted`
    /// interfaces.
    pub fn record(&self, state: &CrashState, granted: &[&'static str]) -> io::Result<Recovery> {
        self.on_copy(state, |surroundings| {
            let root = surroundings.root();
            let command = match &self.settings.server {
                Some(server) => server.command(surroundings),
                None => self.command(surroundings),
            };
            let variables = root.variables();
            let is_new = |name: &OsStr| variables.iter().all(|(told, _)| told != name);
            let variables = command.get_envs().filter(|(name, _)| is_new(name));
            let variables =
                variables.filter_map(|(name, value)| Some((name.into(), value?.into())));
            let tracees = Tracees::default();
            let options = RecordOptions {
                scope: Scope::Whole,
                file_use: false,
                client: None,
                environment: variables.collect(),
                starts_inside: false,
                delays: None,
                granted: granted.to_vec(),
                tracees: &tracees,
            };
            let words = silenced(&command);
            let (recorded, succeeded) = thread::scope(|scope| {
                let tracer = scope.spawn(|| brownout_tracer::record(&root, &words, None, &options));
                let succeeded = self.attend(&tracees, surroundings);
                while !tracees.is_over() {
                    tracees.kill();
                    sleep(TICK);
                }
                (tracer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)), succeeded)
            });
            stop_if(&self.cancelled)?;
            let (recording, _) = recorded.map_err(|error| {
                let (RecordError::Directory(source)
                | RecordError::Attach(source)
                | RecordError::Start(source)
                | RecordError::Follow(source)) = error;
                io::Error::new(source.kind(), format!("cannot record a recovery: {source}"))
            })?;
            Ok(Recovery { recording, left: root.read()?, succeeded: succeeded? })
        })
    }

    /// Waits for the traced command, or reads from the traced server and stops it. Returns whether
    /// the command succeeded.
    fn attend(&self, mut tracees: &Tracees, surroundings: &Surroundings) -> io::Result<bool> {
        let wait = |limit: Duration, done: &dyn Fn() -> bool| {
            let started = Instant::now();
            while !done() && started.elapsed() < limit && !self.cancelled.load(Relaxed) {
                sleep(TICK);
            }
        };
        let (limit, traced) = (self.settings.limit, tracees);
        wait(Duration::MAX, &|| traced.has_started() || traced.is_over());
        let Some(server) = &self.settings.server else {
            wait(limit, &|| traced.program_status().is_some() || traced.is_over());
            return Ok(traced.program_status().is_some_and(|status| status.success()));
        };
        let ready = server.ready.as_deref();
        let unready = await_ready(&mut tracees, surroundings, ready, limit, &self.cancelled)?;
        let succeeded = unready.is_none() && self.run(surroundings, None)?.is_ok();
        traced.terminate();
        wait(STOP_GRACE, &|| traced.is_over());
        Ok(succeeded)
    }
}

/// The words that start `command` in its working directory, with no input and no output.
fn silenced(command: &Command) -> Vec<OsString> {
    let start = command.get_current_dir().map_or(OsStr::new("."), |start| start.as_os_str());
    let shell = ["/bin/sh", "-c", IN_SILENCE].map(OsStr::new).into_iter();
    shell.chain([start, command.get_program()]).chain(command.get_args()).map(Into::into).collect()
}
