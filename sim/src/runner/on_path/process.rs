//! One life of a store: a traced process that answers requests, and whose calls can be made to fail.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::thread;
use std::time::Duration;

use brownout_model::fault::Injection;
use brownout_tracer::live::{self, Batch, Follower, Listener, Upcoming};
use brownout_tracer::{RecordError, Tracees};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::fork_server::{ForkServer, TICK};
use super::protocol::{self, Hello, MARKER, Reply, Request};
use crate::Fault;
use crate::case::transcript::{Answer, Exchange};
use crate::check::invariant::{ABORT, ENDLESS_LOOP, HARNESS, RUNAWAY_ALLOCATION};
use crate::check::{Violation, ending};
use crate::locks::locked;
use crate::runner::{Limits, watch};

type Followed = (Follower, Result<ExitStatus, RecordError>);

pub(super) struct Process {
    id: i32,
    /// Unlike its id, this never names another process.
    handle: OwnedFd,
    socket: BufReader<UnixStream>,
    tracees: Arc<Tracees>,
    ear: Ear,
    /// Gives the tracer's result. `None` once it has.
    followed: Option<mpsc::Receiver<Followed>>,
    limits: Limits,
}

/// What the tracer's thread shares with the runner's.
#[derive(Clone, Default)]
struct Ear(Arc<Mutex<Heard>>);

#[derive(Default)]
struct Heard {
    caller: i32,
    /// The faults that wait, until the next mark. `skip` counts down.
    armed: Vec<Injection>,
    disk_full: bool,
    own_syncs: u32,
    batches: Vec<Batch>,
}

impl Ear {
    fn heard(&self) -> MutexGuard<'_, Heard> {
        locked(&self.0)
    }
}

impl Listener for Ear {
    fn error_for(&mut self, Upcoming { kind, thread }: Upcoming) -> Option<&'static str> {
        let heard = &mut *self.heard();
        heard.own_syncs += u32::from(kind == "sync" && thread == heard.caller);
        let can_meet = |fault| match fault {
            Fault::NoSpace => !matches!(kind, "sync" | "unlink" | "truncate"),
            Fault::IoError => kind != "sync",
            Fault::FailedSync => kind == "sync",
            _ => false,
        };
        if heard.disk_full && can_meet(Fault::NoSpace) {
            return Some("ENOSPC");
        }
        let due = heard.armed.iter().position(|it| can_meet(it.fault) && it.skip == 0);
        for injection in heard.armed.iter_mut().filter(|it| can_meet(it.fault)) {
            injection.skip = injection.skip.saturating_sub(1);
        }
        let is_full = heard.armed.remove(due?).fault == Fault::NoSpace;
        heard.disk_full |= is_full;
        Some(if is_full { "ENOSPC" } else { "EIO" })
    }

    fn batch(&mut self, batch: Batch) {
        let heard = &mut *self.heard();
        heard.armed.clear();
        heard.disk_full = false;
        heard.batches.push(batch);
    }
}

impl Process {
    /// `contents` names what the store's directory holds, as the tracer is to number it.
    pub fn start(
        server: &mut ForkServer,
        contents: Vec<PathBuf>,
        limits: Limits,
    ) -> io::Result<Self> {
        let (mut socket, mut line) =
            (BufReader::new(server.fork(limits.step_time)?), String::new());
        socket.read_line(&mut line)?;
        let Hello { process: id, thread, is_server } =
            serde_json::from_str(&line).map_err(|_| {
                io::Error::other(format!(
                    "the store's process did not start: {:?}",
                    server.output()
                ))
            })?;
        let handle =
            pidfd_open(Pid::from_raw(id).ok_or(ErrorKind::InvalidData)?, PidfdFlags::empty())?;
        socket.get_ref().set_read_timeout(Some(TICK))?;

        let (tracees, ear) = (Arc::new(Tracees::default()), Ear::default());
        ear.heard().caller = thread;
        let (root, marker) = (server.root.clone(), server.folder().join(MARKER));
        let (mut follower, mut listener) = (std::mem::take(&mut server.follower), ear.clone());
        let ((attached, is_attached), (ended, followed)) = (mpsc::channel(), mpsc::channel());
        let own = tracees.clone();
        thread::Builder::new().spawn(move || {
            let (root, contents, marker, tracees) = (&root, &*contents, &*marker, &*own);
            let process = live::Process { id, root, contents, marker, tracees };
            let status = follower.follow(&process, &mut listener, move || _ = attached.send(()));
            let _ = ended.send((follower, status));
        })?;
        let followed = Some(followed);
        let mut process = Self { id, handle, socket, tracees, ear, followed, limits };
        if is_attached.recv().is_err() {
            return Err(process.end(server).err().unwrap_or_else(|| ErrorKind::Other.into()));
        }
        if is_server {
            server.disown();
        }
        Ok(process)
    }

    /// Sends a request, with `faults` waiting for the calls that it leads to. A process that dies or
    /// hangs is ended, and gets an answer that says so.
    pub fn ask(
        &mut self,
        server: &mut ForkServer,
        request: &Request,
        faults: Vec<Injection>,
    ) -> (Exchange, Reply) {
        self.ear.heard().armed = faults;
        // A process that has died may have left its last words in the socket.
        let _ = protocol::send(self.socket.get_ref(), request);
        let mut reply = self.receive().unwrap_or_else(|stuck| {
            let ended = self.end(server);
            Answer::broken(stuck.unwrap_or_else(|| death(ended, server))).into()
        });
        let mut exchange = Exchange::new(request.question, reply.answer.clone());
        let heard = &mut *self.ear.heard();
        exchange.own_syncs = std::mem::take(&mut heard.own_syncs);
        for batch in heard.batches.drain(..) {
            exchange.nodes.extend(batch.nodes);
            exchange.calls.extend(batch.calls.into_iter().filter(|it| !it.kind.acknowledges()));
            if let Some(unseen) = batch.unseen.first() {
                let message = format!("the store uses {unseen}, which cannot be recorded");
                exchange.answer = Answer::broken(Violation::new(HARNESS, message));
                reply = exchange.answer.clone().into();
            }
        }
        (exchange, reply)
    }

    /// The error is `None` if the process has ended.
    fn receive(&mut self) -> Result<Reply, Option<Violation>> {
        let Limits { step_time, memory_bytes } = self.limits;
        let (mut line, mut waited) = (Vec::new(), Duration::ZERO);
        loop {
            match self.socket.read_until(b'\n', &mut line) {
                Ok(_) => return serde_json::from_slice(&line).map_err(|_| None),
                Err(error) if error.kind() == ErrorKind::WouldBlock => waited += TICK,
                Err(_) => return Err(None),
            }
            watch::beat();
            // What it has forked may keep the socket open.
            if self.tracees.program_status().is_some() {
                return Err(None);
            } else if self.resident_bytes().is_some_and(|bytes| bytes > memory_bytes) {
                let message =
                    format!("the store's process took more than {} MiB", memory_bytes >> 20);
                return Err(Some(Violation::new(RUNAWAY_ALLOCATION, message)));
            } else if waited > step_time {
                let message = format!("one step did not return within {step_time:?}");
                return Err(Some(Violation::new(ENDLESS_LOOP, message)));
            }
        }
    }

    fn resident_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id)).ok()?;
        let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
        Some(kib.split_whitespace().next()?.parse::<u64>().ok()? << 10)
    }

    /// Kills it and all that it has started, and returns how it ended.
    pub fn end(&mut self, server: &mut ForkServer) -> io::Result<ExitStatus> {
        let followed = self.followed.take().ok_or(ErrorKind::NotConnected)?;
        let _ = pidfd_send_signal(&self.handle, Signal::KILL);
        let status = loop {
            match followed.recv_timeout(TICK / 10) {
                Ok((follower, status)) => {
                    server.follower = follower;
                    break status;
                }
                Err(mpsc::RecvTimeoutError::Timeout) => self.tracees.kill(),
                Err(_) => return Err(io::Error::other("the tracer has panicked")),
            }
        };
        status.map_err(|error| match error {
            RecordError::Attach(error) => io::Error::other(format!(
                "the store's process cannot be traced: {error}. That takes ptrace, which a debugger \
                 that follows children, a container's seccomp profile or Yama may be withholding"
            )),
            RecordError::Directory(error) | RecordError::Start(error) | RecordError::Follow(error) => {
                io::Error::other(format!("the store's calls cannot be recorded: {error}"))
            }
        })
    }
}

fn death(ended: io::Result<ExitStatus>, server: &ForkServer) -> Violation {
    match ended {
        Ok(status) => {
            let last = server.output().pop().map(|line| format!(": {line}")).unwrap_or_default();
            Violation::new(ABORT, format!("the store's process {}{last}", ending(Some(status))))
        }
        Err(error) => Violation::new(HARNESS, error.to_string()),
    }
}
