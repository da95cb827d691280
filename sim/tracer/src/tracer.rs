//! The ptrace loop: follows the program's threads and children, and puts their calls in one order.
//!
//! Only one call that concerns the directory runs at a time. A thread that arrives meanwhile stays
//! stopped until that call has returned, so the trace's order is the kernel's.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use brownout_model::trace::{Call, CallKind, Recording};

use crate::affinity::{self, Affinity};
use crate::arch;
use crate::effects::Finished;
use crate::inject::{Attempt, Injector};
use crate::intent::{Classifier, Intent};
use crate::listener::Audience;
use crate::mappings::{Files, Mappings};
use crate::nodes::{FileId, Nodes};
use crate::observer::Observer;
use crate::proxy::Proxy;
use crate::stack::Stacks;
use crate::sys::{self, Resume, Tid};
use crate::syscalls::{Request, traced};
use crate::tracee::Tracee;

const SYSCALL_STOP: i32 = libc::SIGTRAP | 0x80;
/// What a program prints is kept in memory.
const MAX_PRINTED_BYTES: u64 = 2 << 30;

pub(crate) struct Tracer<'a> {
    pub nodes: Nodes,
    pub recording: Recording,
    stdout: FileId,
    printed_bytes: u64,
    injector: Option<&'a mut Injector>,
    observer: Observer<'a>,
    mappings: Mappings,
    proxy: Proxy,
    /// Only under a filter that stops the [`affinity::CALLS`].
    pub affinity: Option<Affinity>,
    /// Each call's name, intent and first argument.
    running: HashMap<Tid, (&'static str, Intent, u64)>,
    /// The thread whose call has the directory to itself.
    holder: Option<Tid>,
    waiting: VecDeque<Tid>,
    pub stacks: Stacks,
    /// Who is given the calls while the program runs.
    pub audience: Option<Audience<'a>>,
}

impl<'a> Tracer<'a> {
    pub fn new(
        nodes: Nodes,
        recording: Recording,
        stdout: FileId,
        injector: Option<&'a mut Injector>,
        observer: Observer<'a>,
    ) -> Self {
        Self {
            nodes,
            recording,
            stdout,
            printed_bytes: 0,
            injector,
            observer,
            mappings: Mappings::default(),
            proxy: Proxy::new(),
            affinity: None,
            running: HashMap::new(),
            holder: None,
            waiting: VecDeque::new(),
            stacks: Stacks::default(),
            audience: None,
        }
    }

    /// Runs until `program` and all that it started have ended, and returns how `program` did.
    pub fn follow(&mut self, program: Tid) -> io::Result<ExitStatus> {
        let mut outcome = None;
        while let Some((tid, status)) = self.observer.wait()? {
            // Any news of a thread means that it is no longer at the stop where it was left.
            self.waiting.retain(|&waiting| waiting != tid);
            if !libc::WIFSTOPPED(status) || status >> 16 == libc::PTRACE_EVENT_EXEC {
                self.stacks.forget(tid);
                self.proxy.forget(tid);
                self.affinity.iter_mut().for_each(|affinity| affinity.forget(tid));
            }
            self.mappings.note(tid, status);
            if libc::WIFSTOPPED(status) {
                self.stopped(tid, libc::WSTOPSIG(status), status >> 16)?;
            } else {
                self.release(tid);
                outcome = outcome.or((tid == program).then(|| ExitStatus::from_raw(status)));
            }
            if self.holder.is_none() && self.mappings.has_orphans() {
                self.record_stores(Files::Inside)?;
            }
            while self.holder.is_none()
                && let Some(next) = self.waiting.pop_front()
            {
                self.enter(next)?;
            }
        }
        self.observer.finish(&mut self.nodes, &mut self.recording);
        outcome.ok_or_else(|| io::Error::other("the program's end was not reported"))
    }

    fn stopped(&mut self, tid: Tid, signal: i32, event: i32) -> io::Result<()> {
        let how = match (event, signal) {
            (libc::PTRACE_EVENT_SECCOMP, _) => {
                self.waiting.push_back(tid);
                return Ok(());
            }
            // A thread that is killed during a call never reports its return, but it does stop on
            // its way out, with the call's result in its registers and its memory still there.
            (0, SYSCALL_STOP) | (libc::PTRACE_EVENT_EXIT, _) => {
                self.mappings.give_back(Tracee(tid));
                if self.running.contains_key(&tid) {
                    // If the thread was killed since it stopped, its last stop is still to come. To
                    // resume it now could end that stop before it is seen.
                    let Ok(result) = arch::result(tid) else { return Ok(()) };
                    self.leave(tid, result, event == libc::PTRACE_EVENT_EXIT)?;
                }
                // A process's last stores come before the closing of its files.
                if event == libc::PTRACE_EVENT_EXIT && self.holder.is_none() {
                    self.record_stores(Files::Inside)?;
                }
                Resume::Freely(0)
            }
            (0, _) => Resume::Freely(signal),
            (
                libc::PTRACE_EVENT_STOP,
                libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU,
            ) => Resume::Stopped,
            _ => {
                self.release(tid);
                Resume::Freely(0)
            }
        };
        sys::resume(tid, how);
        Ok(())
    }

    fn enter(&mut self, tid: Tid) -> io::Result<()> {
        let Some(syscall) = sys::pending_syscall(tid)? else { return Ok(()) };
        let tracee = Tracee(tid);
        let foreign = syscall.architecture != arch::AUDIT_ARCHITECTURE
            || syscall.number as u32 >= arch::X32_BIT;
        let call = traced().find(|call| !foreign && call.number as u64 == syscall.number);
        let request = call.map(|call| (call.name, (call.decode)(tracee, syscall.arguments)));
        let decoded = request.as_ref().and_then(|(_, request)| request.as_ref().ok());
        let number = syscall.number as i64;
        self.affinity.iter_mut().for_each(|affinity| affinity.before(tid, number));
        if matches!(decoded, Some(Request::Memory(call)) if !self.mappings.concerns(tid, call))
            || (!foreign && affinity::CALLS.contains(&number))
        {
            sys::resume(tid, Resume::Freely(0));
            return Ok(());
        }
        if !foreign {
            if self.mappings.borrow(tracee) {
                sys::resume(tid, Resume::ToReturn);
                return Ok(());
            }
            self.record_stores(files_that_matter(decoded))?;
            self.nodes.point = self.recording.calls.len();
            self.observer.before(
                tracee,
                &syscall,
                decoded,
                &mut self.nodes,
                &mut self.recording,
            )?;
        }
        let copy = decoded.and_then(|_| self.proxy.copy(tracee, &syscall));
        let Self { nodes, mappings, stdout, observer, .. } = self;
        let granted = &observer.options.granted;
        let mut classifier =
            Classifier { nodes, stdout: *stdout, mappings, granted, copy: copy.as_ref() };
        let classified = match request {
            _ if foreign => Some(("", Intent::Unseen("32-bit system calls"))),
            Some((name, request)) => request
                .and_then(|request| classifier.intent(tracee, request))
                .unwrap_or_else(|error| unreadable(tracee, &error))
                .map(|intent| (name, intent)),
            None => None,
        };
        let arguments = syscall.arguments;
        // An injector may change the call's arguments.
        let copy = copy.filter(|_| classified.is_some() && self.injector.is_none());
        match classified {
            Some((_, Intent::Refuse(interface))) => self.refuse(tid, interface),
            Some((_, Intent::Cross(call))) => {
                self.recording.crossing.get_or_insert(call);
                fail(tid, libc::EXDEV);
            }
            Some((_, intent)) if self.observer.holds_back(tid, &intent) => {}
            Some((name, intent))
                if !self.inject(&Attempt { tracee, name, arguments, intent: &intent })? =>
            {
                let written = copy.and_then(|copy| copy.write(tracee, &syscall));
                // With an audience the files are scratch copies, so a sync need only be recorded.
                let is_spared = self.audience.is_some()
                    && matches!(intent, Intent::Sync(..))
                    && self.proxy.can_sync(tracee, &syscall);
                if written.is_some() || is_spared {
                    let len = written.as_ref().map_or(0, Vec::len) as u64;
                    self.record(tid, name, intent, len, written)?;
                    // This fails only if the thread has been killed.
                    let _ = arch::skip(tid, len as i64);
                    sys::resume(tid, Resume::Freely(0));
                    return Ok(());
                }
                if !intent.may_wait() && !matches!(intent, Intent::Unseen(_)) {
                    self.holder = Some(tid);
                }
                self.running.insert(tid, (name, intent, arguments[0]));
                sys::resume(tid, Resume::ToReturn);
            }
            _ => sys::resume(tid, Resume::Freely(0)),
        }
        Ok(())
    }

    /// Records what has been stored through mappings since the last call. None may be running.
    fn record_stores(&mut self, which: Files) -> io::Result<()> {
        if self.mappings.is_empty() {
            return Ok(());
        }
        let stores = self.mappings.stores(which, &mut self.nodes).map_err(|error| {
            io::Error::other(format!("what it stored in a mapped file cannot be read: {error}"))
        })?;
        stores.into_iter().for_each(|call| self.recording.push(call));
        self.observer.after(&self.recording, &self.nodes);
        Ok(())
    }

    /// Answers as a kernel without `interface` would.
    fn refuse(&mut self, tid: Tid, interface: &'static str) {
        if self.recording.refused.iter().all(|&(_, earlier)| earlier != interface) {
            self.recording.refused.push((self.recording.calls.len(), interface));
        }
        fail(tid, libc::ENOSYS);
    }

    /// Makes the call fail, if it is a chosen one. Returns whether it is not to run at all.
    fn inject(&mut self, attempt: &Attempt) -> io::Result<bool> {
        let (tid, number) = (attempt.tracee.0, self.recording.calls.len() + 1);
        let failed = match (&mut self.audience, &mut self.injector) {
            (Some(audience), _) => {
                let subject = attempt.intent.subject(attempt.name, &self.nodes);
                let errno = subject.as_ref().and_then(|(kind, _)| audience.error_for(kind, tid));
                subject
                    .zip(errno)
                    .map(|((_, path), errno)| attempt.fail(path, errno))
                    .transpose()?
            }
            (_, Some(injector)) => injector.before(attempt, &self.nodes, number)?,
            _ => None,
        };
        let Some(call) = failed else { return Ok(false) };
        self.recording.injected.get_or_insert(number - 1);
        self.mappings.follow(&call, &self.nodes)?;
        self.recording.push(Call { stack: self.stacks.capture(tid), ..call });
        self.observer.after(&self.recording, &self.nodes);
        Ok(true)
    }

    fn leave(&mut self, tid: Tid, result: i64, is_dying: bool) -> io::Result<()> {
        self.injector.iter_mut().for_each(|injector| injector.returned(tid));
        let Some((name, intent, first)) = self.release(tid) else { return Ok(()) };
        if result < 0 || (is_dying && arch::never_began(result, first)) {
            return Ok(());
        }
        self.record(tid, name, intent, result as u64, None)
    }

    /// A call has succeeded, and its thread is still stopped.
    fn record(
        &mut self,
        tid: Tid,
        name: &'static str,
        intent: Intent,
        result: u64,
        written: Option<Vec<u8>>,
    ) -> io::Result<()> {
        if matches!(intent, Intent::Print { .. }) {
            self.printed_bytes += result;
            if self.printed_bytes > MAX_PRINTED_BYTES {
                return Err(io::Error::other("it printed over 2 GiB to standard output"));
            }
        }
        let prints = matches!(intent, Intent::Print { .. });
        let Self { nodes, recording, mappings, .. } = self;
        let call =
            Finished { nodes, recording, mappings, tracee: Tracee(tid), name, result, written }
                .call(intent);
        let call = call.map_err(|error| {
            io::Error::other(format!("what its {name} call did cannot be read back: {error}"))
        })?;
        if let Some(mut call) = call {
            self.injector.iter_mut().for_each(|injector| injector.after(&mut call));
            if call.fault.is_some() {
                self.recording.injected.get_or_insert(self.recording.calls.len());
            }
            // A sync is never lost, and never comes too early, but it may be made to fail.
            let syncs = matches!(call.kind, CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll)
                && self.injector.is_none();
            let is_mark = call.kind == CallKind::Print && self.audience.is_some();
            let stack = if syncs || is_mark { None } else { self.stacks.capture(tid) };
            self.mappings.follow(&call, &self.nodes)?;
            self.recording.push(Call { stack, ..call });
        }
        self.observer.after(&self.recording, &self.nodes);
        if prints && result > 0 {
            self.publish();
        }
        Ok(())
    }

    /// Hands the new calls to the audience. A thread that has printed must still be stopped.
    pub fn publish(&mut self) {
        if let Some(audience) = &mut self.audience {
            audience.publish(&mut self.recording, &self.nodes);
        }
    }

    fn release(&mut self, tid: Tid) -> Option<(&'static str, Intent, u64)> {
        self.holder = self.holder.filter(|&holder| holder != tid);
        self.running.remove(&tid)
    }
}

fn fail(tid: Tid, errno: i32) {
    // This fails only if the thread has been killed.
    let _ = arch::fail(tid, errno);
    sys::resume(tid, Resume::Freely(0));
}

/// The mapped files whose stores must be known before a call runs.
fn files_that_matter(request: Option<&Request>) -> Files {
    match request {
        Some(Request::Rename { .. } | Request::Link { .. }) => Files::Arriving,
        Some(
            Request::Sync { .. }
            | Request::SyncMemory(_)
            | Request::SyncAll { .. }
            | Request::Map { .. }
            | Request::Memory(_),
        ) => Files::All,
        _ => Files::Inside,
    }
}

/// A call whose arguments cannot be followed is about to fail, unless the process as a whole is
/// closed to us, as after `prctl(PR_SET_DUMPABLE, 0)`.
fn unreadable(tracee: Tracee, error: &io::Error) -> Option<Intent> {
    let denied = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    let closed = denied(error) && std::fs::read_link(tracee.proc("cwd")).is_err_and(|e| denied(&e));
    closed.then_some(Intent::Unseen("an undumpable process"))
}
