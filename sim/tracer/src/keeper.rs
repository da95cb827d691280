//! Runs an untraced command so that nothing that it starts can outlive us.
//!
//! A process group is not enough: a daemon leaves it, and nobody kills it if we are killed. So each
//! command is the child of a *keeper*, a forked process that adopts the command's orphans. The
//! keeper holds one end of a socket. When the other end closes, for whatever reason, it kills them all.
//!
//! The keeper sends the command's wait status, and ends once it has no children. A byte sent to it
//! asks for `SIGTERM`.

#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use libc::{c_int, pid_t};

use crate::{processes, proxy};

/// How soon the keeper notices that an orphan has ended.
const REAP_INTERVAL_MS: c_int = 10;
/// A process that has changed its user may be beyond a signal, so the killing gives up in the end.
const MAX_KILL_ROUNDS: u32 = 10_000;

/// A running command. Dropping it kills the command and all that it started, and waits for that.
pub struct KeptCommand {
    keeper: Child,
    line: UnixStream,
    status: Option<ExitStatus>,
    gone: bool,
}

impl KeptCommand {
    /// Starts `command` in a process group of its own.
    ///
    /// # Errors
    /// If it cannot be started.
    pub fn spawn(command: Command) -> io::Result<Self> {
        Self::spawn_with(command, || {})
    }

    /// The command's process calls `last` just before it executes. That must not allocate or lock.
    pub(crate) fn spawn_with(
        mut command: Command,
        mut last: impl FnMut() + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let (line, far_end) = UnixStream::pair()?;
        let far = far_end.as_raw_fd();
        let split = move || {
            // SAFETY: neither side allocates or takes a lock, and the keeper never returns.
            unsafe {
                libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1usize, 0usize, 0usize, 0usize);
                match libc::fork() {
                    -1 => return Err(io::Error::last_os_error()),
                    0 => libc::setpgid(0, 0),
                    child => keep(child, far),
                };
            }
            last();
            Ok(())
        };
        let _forking = proxy::without_copies();
        // SAFETY: as above. Its own group keeps the keeper from a signal that is meant for ours.
        let keeper = unsafe { command.process_group(0).pre_exec(split) }.spawn()?;
        Ok(Self { keeper, line, status: None, gone: false })
    }

    /// How the command itself ended, if it does within `limit`. What it started may still run.
    pub fn wait(&mut self, limit: Duration) -> Option<ExitStatus> {
        if self.status.is_none() {
            self.listen(limit);
        }
        self.status
    }

    /// How the command ended, if it and all that it started have, or do within `limit`.
    pub fn gone(&mut self, limit: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        self.listen(limit);
        while !self.gone && started.elapsed() < limit {
            self.listen(limit.saturating_sub(started.elapsed()).max(Duration::from_millis(1)));
        }
        self.status.filter(|_| self.gone)
    }

    /// Sends `SIGTERM` to the command, then to what it leaves behind, and waits for up to `grace`.
    pub fn terminate(&mut self, grace: Duration) {
        if self.line.write_all(&[1]).is_ok() {
            self.gone(grace);
        }
    }

    /// Whether any of its threads is running, and not waiting for something to do.
    pub fn is_busy(&self) -> bool {
        processes::descendants(self.keeper.id() as pid_t).into_iter().any(processes::is_running)
    }

    fn listen(&mut self, limit: Duration) {
        let mut ready =
            libc::pollfd { fd: self.line.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let limit_ms = c_int::try_from(limit.as_millis()).unwrap_or(c_int::MAX);
        // SAFETY: the list has the one entry.
        if self.gone || unsafe { libc::poll(&mut ready, 1, limit_ms) } <= 0 {
            return;
        }
        let mut status = [0; size_of::<c_int>()];
        match self.line.read_exact(&mut status) {
            Ok(()) => self.status = Some(ExitStatus::from_raw(c_int::from_ne_bytes(status))),
            Err(_) => {
                self.gone = true;
                // With no status sent, the keeper itself was killed.
                self.status.get_or_insert(ExitStatus::from_raw(libc::SIGKILL));
            }
        }
    }
}

impl Drop for KeptCommand {
    fn drop(&mut self) {
        let _ = self.line.shutdown(Shutdown::Both);
        let _ = self.keeper.wait();
    }
}

/// The keeper's whole life.
///
/// # Safety
/// It closes every descriptor, so it is only for a process that has just been forked.
unsafe fn keep(command: pid_t, line: c_int) -> ! {
    // SAFETY: every pointer is to a local, with that local's size.
    unsafe {
        let mut signals = std::mem::zeroed();
        libc::sigfillset(&mut signals);
        libc::sigprocmask(libc::SIG_SETMASK, &signals, std::ptr::null_mut());
        // A pipe that stayed open here would never reach its end for its reader.
        libc::dup2(line, 0);
        if libc::syscall(libc::SYS_close_range, 1usize, u32::MAX as usize, 0usize) != 0 {
            (1..libc::sysconf(libc::_SC_OPEN_MAX).min(1 << 16))
                .for_each(|fd| _ = libc::close(fd as c_int));
        }
        let end = libc::syscall(libc::SYS_pidfd_open, command as usize, 0usize) as c_int;
        let mut polls = [0, end].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 });
        let (mut running, mut stopping) = (true, false);
        loop {
            let mut status: c_int = 0;
            match libc::waitpid(-1, &mut status, libc::WNOHANG) {
                -1 => libc::_exit(0),
                0 => {}
                ended => {
                    if ended == command {
                        running = false;
                        libc::write(0, (&raw const status).cast(), size_of::<c_int>());
                    }
                    continue;
                }
            }
            if stopping && !running {
                stopping = false;
                signal_children(libc::SIGTERM);
            }
            libc::poll(polls.as_mut_ptr(), if running { 2 } else { 1 }, REAP_INTERVAL_MS);
            if polls[0].revents != 0 {
                if libc::read(0, (&raw mut status).cast(), 1) != 1 {
                    break;
                }
                stopping = true;
                if running {
                    libc::kill(command, libc::SIGTERM);
                }
            }
        }
        libc::kill(-command, libc::SIGKILL);
        // Each child that dies hands its own children over.
        for _ in 0..MAX_KILL_ROUNDS {
            signal_children(libc::SIGKILL);
            match libc::waitpid(-1, std::ptr::null_mut(), libc::WNOHANG) {
                -1 => break,
                0 => _ = libc::usleep(500),
                _ => {}
            }
        }
        libc::_exit(0)
    }
}

/// A child keeps its id until it has been waited for, so no other process can be hit.
fn signal_children(signal: c_int) {
    let mut list = [0u8; 4096];
    // SAFETY: the path ends with a NUL, and the read stays inside `list`.
    let len = unsafe {
        let file = libc::open(c"/proc/thread-self/children".as_ptr(), libc::O_RDONLY);
        let len = libc::read(file, list.as_mut_ptr().cast(), list.len());
        libc::close(file);
        len.max(0) as usize
    };
    // A space ends each id, so one that the buffer cut short is left for the next round.
    for word in list[..len].split_inclusive(|&byte| byte == b' ') {
        let id = word.strip_suffix(b" ").and_then(|id| str::from_utf8(id).ok()?.parse().ok());
        if let Some(child @ 1..) = id {
            // SAFETY: the call takes no pointer.
            unsafe { libc::kill(child, signal) };
        }
    }
}
