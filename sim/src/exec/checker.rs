//! Runs the user's checker on scratch copies of crash states.

use std::fs;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::directory::{self, at};
use super::image::Image;
use super::opens::Opens;
use super::sys;
use super::text::shown;

/// How much of the end of a checker's output is kept.
const OUTPUT_BYTES: usize = 2048;
/// `/dev/shm` is used if it has this much room. A container's often has 64 MiB.
const ROOMY_BYTES: u64 = 1 << 30;
/// How soon an interrupt is noticed.
const PATIENCE: Duration = Duration::from_millis(50);

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Why a checker did not accept a state.
#[derive(Clone, Debug)]
pub(super) struct Rejection {
    /// `None` if it ran out of time.
    pub status: Option<ExitStatus>,
    /// The end of what it printed, safe on a terminal.
    pub output: String,
}

impl Rejection {
    pub fn exit_code(&self) -> Option<i32> {
        self.status?.code()
    }

    /// The shell's statuses for a command that it could not find or start.
    pub fn did_not_start(&self) -> bool {
        matches!(self.exit_code(), Some(126 | 127))
    }

    pub fn summary(&self) -> String {
        match self.status {
            Some(status) => format!("the checker {}", ending(status)),
            None => "the checker did not finish within --timeout".to_owned(),
        }
    }
}

pub(super) fn ending(status: ExitStatus) -> String {
    match status.code() {
        Some(code) => format!("exited with {code}"),
        None => format!("was killed by {status}"),
    }
}

pub(super) struct Checker {
    command: String,
    limit: Duration,
    /// Where in the directory under test the user is, if there. The checker then starts at the
    /// same place in its copy, so that a relative path does not lead it to the original.
    start_inside: Option<PathBuf>,
    scratch: TempDir,
    runs: AtomicU64,
    running_ns: AtomicU64,
}

impl Checker {
    pub fn new(command: &str, limit: Duration, start_inside: Option<PathBuf>) -> io::Result<Self> {
        let memory = Path::new("/dev/shm");
        let roomy = std::env::var_os("TMPDIR").is_none()
            && sys::free_executable_bytes(memory).is_some_and(|free| free >= ROOMY_BYTES);
        let under = |parent: &Path| {
            let parent = std::path::absolute(parent)?;
            tempfile::Builder::new().prefix("brownout-exec-").tempdir_in(&parent)
        };
        let in_memory = roomy.then(|| under(memory).ok()).flatten();
        let scratch = in_memory.map_or_else(|| under(&std::env::temp_dir()), Ok)?;
        // Checkers are in their own process groups, where the terminal's Ctrl-C does not reach.
        // A handler that is there already belongs to an earlier checker.
        let _ = ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed));
        Ok(Self {
            command: command.to_owned(),
            limit,
            start_inside,
            scratch,
            runs: AtomicU64::new(0),
            running_ns: AtomicU64::new(0),
        })
    }

    /// `None` if the checker accepts the state. Any number of threads may call this at once.
    pub fn check(&self, image: &Image, stdout: &[u8]) -> io::Result<Option<Rejection>> {
        self.on_copy(image, stdout, |copy, printed| self.run(copy, printed))
    }

    /// Like [`check`](Self::check), of a state that the directory `real` holds too. It also says
    /// whether anything opened that directory meanwhile, and whether anything opened the copy.
    pub fn check_watching(
        &self,
        image: &Image,
        stdout: &[u8],
        real: &Path,
    ) -> io::Result<(Option<Rejection>, Option<[bool; 2]>)> {
        self.on_copy(image, stdout, |copy, printed| {
            let watches = Opens::watch(real, image).zip(Opens::watch(copy, image));
            let verdict = self.run(copy, printed)?;
            Ok((verdict, watches.map(|(real, copy)| [real.any(), copy.any()])))
        })
    }

    fn on_copy<T>(
        &self,
        image: &Image,
        stdout: &[u8],
        run: impl FnOnce(&Path, &Path) -> io::Result<T>,
    ) -> io::Result<T> {
        let place = self.scratch.path().join(self.runs.fetch_add(1, Relaxed).to_string());
        let (copy, printed) = (place.join("dir"), place.join("stdout"));
        fs::create_dir(&place).and_then(|()| fs::write(&printed, stdout)).map_err(at(&place))?;
        directory::write(image, &copy)?;

        let launched = Instant::now();
        let result = run(&copy, &printed);
        let running = launched.elapsed();
        // A process that has left the checker's group may still be writing there.
        let _ = directory::remove(&place);
        self.running_ns.fetch_add(running.as_nanos() as u64, Relaxed);
        result
    }

    /// The time spent so far in checkers.
    pub fn running_time(&self) -> Duration {
        Duration::from_nanos(self.running_ns.load(Relaxed))
    }

    fn run(&self, copy: &Path, printed: &Path) -> io::Result<Option<Rejection>> {
        let (mut reader, writer) = io::pipe()?;
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(&self.command).process_group(0);
        command.env("BROWNOUT_DIR", copy).env("BROWNOUT_STDOUT", printed);
        command.stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer);
        if let Some(inside) = &self.start_inside {
            let start = copy.join(inside);
            command.current_dir(if start.is_dir() { &start } else { copy });
        }
        let mut child = command.spawn()?;
        drop(command);

        let mut output = Vec::new();
        let finished = self.watch(&child, &mut reader, &mut output);
        sys::kill_group(&child);
        let status = child.wait()?;
        let status = finished?.then_some(status);
        if status.is_some_and(|status| status.success()) {
            return Ok(None);
        }
        let lines: Vec<_> =
            output.trim_ascii_end().split(|&byte| byte == b'\n').map(shown).collect();
        // The copy's path is different in each run, and gone by the time that anyone reads this.
        let output = lines.join("\n").replace(&*copy.to_string_lossy(), "$BROWNOUT_DIR");
        let output = output.replace(&*printed.to_string_lossy(), "$BROWNOUT_STDOUT");
        Ok(Some(Rejection { status, output }))
    }

    /// Collects the child's output until it ends. False if the time runs out first.
    fn watch(
        &self,
        child: &Child,
        pipe: &mut io::PipeReader,
        output: &mut Vec<u8>,
    ) -> io::Result<bool> {
        let end = sys::end_of_child(child.id())?;
        let started = Instant::now();
        let mut open = true;
        let mut buffer = vec![0; 1 << 16];
        loop {
            let [ended, has_output] =
                sys::readable([Some(end.as_fd()), open.then(|| pipe.as_fd())], PATIENCE);
            if has_output {
                let len = pipe.read(&mut buffer)?;
                open = len > 0;
                output.extend(&buffer[..len]);
                output.drain(..output.len().saturating_sub(OUTPUT_BYTES));
            }
            if INTERRUPTED.load(Relaxed) {
                return Err(io::Error::other("interrupted"));
            }
            if ended || started.elapsed() >= self.limit {
                return Ok(ended);
            }
        }
    }
}
