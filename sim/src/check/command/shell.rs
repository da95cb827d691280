//! Starts the user's commands, and collects what they print.

use std::ffi::{OsStr, OsString};
use std::io::{self, PipeReader, Read};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use brownout_model::text::shown;
use brownout_tracer::directory::Root;
use brownout_tracer::{KeptCommand, Watch};

/// How much of the end of a command's messages is kept.
const LOG_BYTES: usize = 2048;
/// How soon an interrupt is noticed.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// What a command is told of where it runs.
#[derive(Clone)]
pub(crate) struct Surroundings {
    pub dir: PathBuf,
    /// If several directories are under test, their paths from `dir`.
    pub parts: Vec<PathBuf>,
    /// The file with what the program had printed.
    pub printed: Option<PathBuf>,
    pub port: Option<u16>,
    /// Where it starts, if not where the user is.
    pub start: Option<PathBuf>,
    pub watch: Option<Arc<Watch>>,
}

impl Surroundings {
    pub fn of(dir: &Path, port: Option<u16>) -> Self {
        Self {
            dir: dir.to_owned(),
            parts: Vec::new(),
            printed: None,
            port,
            start: None,
            watch: None,
        }
    }

    pub fn root(&self) -> Root {
        Root::new(self.dir.clone(), self.parts.clone())
    }

    /// Like [`RunningCommand::start`], under the watch if there is one.
    pub fn run(
        &self,
        command: Command,
        stdout: Option<io::PipeWriter>,
    ) -> io::Result<RunningCommand> {
        RunningCommand::start_under(self.watch.as_deref(), command, stdout)
    }

    /// Runs `script` as it is.
    pub fn shell(&self, script: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(script).stdin(Stdio::null()).envs(self.root().variables());
        command.envs(self.printed.iter().map(|file| ("BROWNOUT_STDOUT", file)));
        command.envs(self.port.map(|port| ("BROWNOUT_PORT", port.to_string())));
        self.start.iter().for_each(|start| _ = command.current_dir(start));
        command
    }

    /// Runs `script` with `{dir}` and `{port}` filled in.
    pub fn template(&self, script: &str) -> Command {
        let quoted = |dir: &[u8]| shlex::bytes::try_quote(dir).expect("a path holds no NUL").into();
        self.shell(self.fill_in(script.as_bytes(), quoted))
    }

    /// A program's argument, with `{dir}` and `{port}` filled in.
    pub fn argument(&self, word: &OsStr) -> OsString {
        self.fill_in(word.as_bytes(), <[u8]>::to_vec)
    }

    fn fill_in(&self, mut rest: &[u8], spell: fn(&[u8]) -> Vec<u8>) -> OsString {
        let dirs: Vec<_> =
            self.root().dirs().iter().map(|it| spell(it.as_os_str().as_bytes())).collect();
        let mut values = vec![("{dir}".to_owned(), dirs[0].clone())];
        values.extend((1..=self.parts.len()).map(|number| format!("{{dir{number}}}")).zip(dirs));
        values.extend(self.port.map(|port| ("{port}".to_owned(), port.to_string().into_bytes())));
        let mut filled = Vec::new();
        while let [first, others @ ..] = rest {
            let found = values
                .iter()
                .find_map(|(name, value)| Some((rest.strip_prefix(name.as_bytes())?, &value[..])));
            // `${dir}` is the shell's own variable.
            let (after, text) = found
                .filter(|_| filled.last() != Some(&b'$'))
                .unwrap_or((others, std::slice::from_ref(first)));
            filled.extend(text);
            rest = after;
        }
        OsString::from_vec(filled)
    }

    /// `output` without what differs from one copy to the next.
    pub fn generalised(&self, output: &[u8]) -> Vec<u8> {
        let path = |path: &Path| path.as_os_str().as_bytes().to_vec();
        let variables = self.root().variables().into_iter().rev();
        let mut names: Vec<_> =
            variables.map(|(name, dir)| (dir.into_vec(), format!("${}", name.display()))).collect();
        // One directory may lie in another, and those of a copy all lie in its top folder.
        names.sort_by_key(|(dir, _)| std::cmp::Reverse(dir.len()));
        names.extend(self.printed.iter().map(|_| (path(&self.dir), "(the copy)".to_owned())));
        names.extend(self.printed.iter().map(|file| (path(file), "$BROWNOUT_STDOUT".to_owned())));
        // The bare number could be data.
        for host in ["127.0.0.1", "localhost"] {
            names.extend(self.port.map(|port| {
                (format!("{host}:{port}").into_bytes(), format!("{host}:$BROWNOUT_PORT"))
            }));
        }
        let (mut rest, mut general) = (output, Vec::with_capacity(output.len()));
        while let [first, others @ ..] = rest {
            let found = names
                .iter()
                .find_map(|(text, name)| Some((rest.strip_prefix(&text[..])?, name.as_bytes())));
            let (after, text) = found.unwrap_or((others, std::slice::from_ref(first)));
            general.extend(text);
            rest = after;
        }
        general
    }

    /// The end of a command's messages, safe on a terminal.
    pub fn log_text(&self, log: &[u8]) -> String {
        let log = self.generalised(&log[log.len().saturating_sub(LOG_BYTES)..]);
        log.trim_ascii_end().split(|&byte| byte == b'\n').map(shown).collect::<Vec<_>>().join("\n")
    }
}

/// A command that runs, with its messages being collected.
pub(crate) struct RunningCommand {
    pub kept: KeptCommand,
    log: JoinHandle<Vec<u8>>,
}

impl RunningCommand {
    /// With no `stdout`, its standard output goes among its messages.
    pub fn start(command: Command, stdout: Option<io::PipeWriter>) -> io::Result<Self> {
        Self::start_under(None, command, stdout)
    }

    fn start_under(
        watch: Option<&Watch>,
        mut command: Command,
        stdout: Option<io::PipeWriter>,
    ) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        command.stdout(stdout.map_or_else(|| writer.try_clone(), Ok)?).stderr(writer);
        let kept = match watch {
            Some(watch) => watch.spawn(command),
            None => KeptCommand::spawn(command),
        }?;
        Ok(Self { kept, log: thread::spawn(move || tail(reader)) })
    }

    /// How it ended. `None` if the time runs out first.
    pub fn wait(
        &mut self,
        limit: Duration,
        cancelled: &AtomicBool,
    ) -> io::Result<Option<ExitStatus>> {
        let started = Instant::now();
        loop {
            let status = self.kept.wait(POLL_INTERVAL);
            stop_if(cancelled)?;
            if status.is_some() || started.elapsed() >= limit {
                return Ok(status);
            }
        }
    }

    /// Kills all that is left of it, and returns the end of its messages.
    pub fn finish(self) -> Vec<u8> {
        drop(self.kept);
        self.log.join().expect("reading a pipe does not panic")
    }
}

/// Commands are in process groups of their own, where a terminal's Ctrl-C does not reach.
pub(crate) fn stop_if(cancelled: &AtomicBool) -> io::Result<()> {
    if cancelled.load(Relaxed) { Err(io::Error::other("interrupted")) } else { Ok(()) }
}

fn tail(mut pipe: PipeReader) -> Vec<u8> {
    let mut log = Vec::new();
    while pipe.by_ref().take(1 << 16).read_to_end(&mut log).is_ok_and(|len| len > 0) {
        log.drain(..log.len().saturating_sub(LOG_BYTES));
    }
    log
}
