//! This program, started again, which forks a process for each life of a store.
//!
//! The test's own process has other threads, whose locks a fork would inherit. This one runs the one
//! test alone. If that test has started threads too, the server hosts one life itself, and ends.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use brownout_tracer::directory::{Root, at};
use brownout_tracer::live::Follower;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::protocol::{self, MARKER, STORE};
use crate::check::command::ScratchSpace;
use crate::runner::relaunch::{BRIEFING_FILE, Relaunch, VARIABLE};
use crate::runner::watch;

/// How often a wait looks at the process that it waits for.
pub(super) const TICK: Duration = Duration::from_millis(50);
/// How long a test may take to get back to its simulation, beyond the time of a step.
const START_TIME: Duration = Duration::from_secs(60);
const OUTPUT_BYTES: u64 = 2048;
const OUTPUT_LINES: usize = 10;

pub(super) struct ForkServer {
    pub root: Root,
    /// It is away while a process is being followed.
    pub follower: Follower,
    relaunch: Relaunch,
    running: Option<Child>,
    listener: UnixListener,
    /// Standard output and standard error, of the server and of all that it forks.
    output: File,
    scratch: ScratchSpace,
}

impl ForkServer {
    /// It starts when it is first needed.
    pub fn new(relaunch: Relaunch) -> io::Result<Self> {
        let scratch = ScratchSpace::new()?;
        let folder = scratch.path();
        let furnish = || {
            fs::write(folder.join(BRIEFING_FILE), &relaunch.briefing)?;
            fs::write(folder.join(MARKER), "")?;
            fs::create_dir(folder.join("tmp"))?;
            let output =
                File::options().read(true).append(true).create(true).open(folder.join("output"))?;
            Ok((output, protocol::at_socket(folder, UnixListener::bind)?))
        };
        let (output, listener) = furnish().map_err(at(folder))?;
        let root = Root::new(folder.join(STORE), Vec::new());
        let follower = Follower::default();
        Ok(Self { root, follower, relaunch, running: None, listener, output, scratch })
    }

    pub fn folder(&self) -> &Path {
        self.scratch.path()
    }

    /// Asks for a process, which will say hello on this socket.
    pub fn fork(&mut self, step_time: Duration) -> io::Result<UnixStream> {
        let mut server = match self.running.take() {
            Some(server) => server,
            None => self.start()?,
        };
        let connected = self.await_connection(&mut server, START_TIME.saturating_add(step_time));
        self.running = Some(server);
        let mut socket = connected.inspect_err(|_| self.stop())?;
        self.output.set_len(0)?;
        socket.write_all(b".")?;
        Ok(socket)
    }

    /// The server has become a store's process, which its tracer will reap.
    pub fn disown(&mut self) {
        self.running = None;
    }

    fn start(&self) -> io::Result<Child> {
        let folder = self.folder().to_str().ok_or_else(|| {
            io::Error::other("the name of the directory for temporary files is not UTF-8")
        })?;
        // The link leads to this very program, even if it has been rebuilt since.
        let mut command = Command::new("/proc/self/exe");
        command.arg0(std::env::args_os().next().unwrap_or_default());
        command
            .args(&self.relaunch.arguments)
            .env(VARIABLE, format!("{}:{folder}", std::process::id()))
            // A process that is killed leaves its temporary files.
            .env("TMPDIR", self.folder().join("tmp"))
            .stdin(Stdio::null())
            .stdout(self.output.try_clone()?)
            .stderr(self.output.try_clone()?)
            // Ctrl-C must not look like a store that died.
            .process_group(0)
            .spawn()
    }

    fn await_connection(&self, server: &mut Child, limit: Duration) -> io::Result<UnixStream> {
        let tick = Timespec { tv_sec: 0, tv_nsec: TICK.subsec_nanos().into() };
        let mut waited = Duration::ZERO;
        let problem = loop {
            match poll(&mut [PollFd::new(&self.listener, PollFlags::IN)], Some(&tick)) {
                Ok(1..) => return Ok(self.listener.accept()?.0),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error.into()),
                _ => waited += TICK,
            }
            watch::beat();
            if let Some(status) = server.try_wait()? {
                break format!("ended ({status})");
            } else if waited > limit {
                break format!("ran for {limit:?}");
            }
        };
        let arguments: Vec<_> = self.relaunch.arguments.iter().map(|it| it.display()).collect();
        Err(io::Error::other(format!(
            "a store on a path runs in a second copy of this program, which was started with \
             {arguments:?} and {problem} without reaching this simulation. Start the simulation on \
             the test's own thread, after code that does the same each time. The copy printed:\n{}",
            self.output().join("\n")
        )))
    }

    /// The last lines that the latest process printed.
    pub fn output(&self) -> Vec<String> {
        let (mut file, mut bytes) = (&self.output, Vec::new());
        let len = file.metadata().map_or(0, |metadata| metadata.len());
        let start = SeekFrom::Start(len.saturating_sub(OUTPUT_BYTES));
        let _ = file.seek(start).and_then(|_| file.take(OUTPUT_BYTES).read_to_end(&mut bytes));
        let text = String::from_utf8_lossy(&bytes);
        let lines: Vec<_> = text.lines().filter(|line| !line.trim().is_empty()).collect();
        lines[lines.len().saturating_sub(OUTPUT_LINES)..].iter().map(|&it| it.to_owned()).collect()
    }

    fn stop(&mut self) {
        if let Some(mut server) = self.running.take() {
            let _ = server.kill().and_then(|()| server.wait());
        }
    }
}

impl Drop for ForkServer {
    fn drop(&mut self) {
        self.stop();
    }
}
