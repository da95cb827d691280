//! What a recording follows besides the calls themselves, if it is asked to.

use std::ffi::OsString;
use std::io;

use brownout_model::trace::Recording;

use crate::affinity;
use crate::delays::{Delays, HeldThreads, SYNC_DELAY};
use crate::file_use::FileUse;
use crate::intent::Intent;
use crate::lazy::{Extras, LazyScan};
use crate::nodes::Nodes;
use crate::processes::Tracees;
use crate::replies::{ClientLog, Transport};
use crate::sys::{Syscall, Tid};
use crate::syscalls::{OPENS, Request};
use crate::tracee::Tracee;

/// The ways to write to a socket that no file has.
const SENDS: [i64; 3] = [libc::SYS_sendto, libc::SYS_sendmsg, libc::SYS_sendmmsg];

/// How to record a program.
pub struct RecordOptions<'a> {
    /// How much of the directory is read.
    pub scope: Scope,
    /// Whether to fill in the recording's `closes` and `consumed`.
    pub file_use: bool,
    /// If set, the program is a server, and what it prints acknowledges nothing. The recording's
    /// `stdout` is then its log, standard error included, until this is merged in.
    pub client: Option<&'a ClientLog>,
    /// Variables for the program, besides ours and `BROWNOUT_DIR`.
    pub environment: Vec<(OsString, OsString)>,
    /// Whether the program starts in the directory, and not in our working directory.
    pub starts_inside: bool,
    /// If set, the seed of delays at the calls, which bring the threads into another order.
    pub delays: Option<u64>,
    /// Those of the [`REFUSED_INTERFACES`](crate::REFUSED_INTERFACES) that the program may use, unseen.
    pub granted: Vec<&'static str>,
    /// Follows the processes.
    pub tracees: &'a Tracees,
}

/// How much of the directory a recording holds.
pub enum Scope {
    /// All of it.
    Whole,
    /// What the program touches.
    Touched,
    /// That, and as much more as is cheap.
    TouchedAnd(Extras),
}

impl RecordOptions<'_> {
    /// The calls that stop whatever their arguments, though they change no file.
    pub(crate) fn extra_stops(&self) -> Vec<i64> {
        let opens = OPENS.iter().filter(|_| self.file_use);
        let sends = SENDS.iter().filter(|_| self.client.is_some());
        opens.chain(sends).chain(affinity::CALLS).copied().collect()
    }
}

pub(crate) struct Observer<'a> {
    pub options: &'a RecordOptions<'a>,
    lazy: Option<LazyScan>,
    file_use: Option<FileUse>,
    held: HeldThreads,
    delays: Option<Delays>,
    calls_seen: usize,
}

impl<'a> Observer<'a> {
    pub fn new(options: &'a RecordOptions, lazy: Option<LazyScan>) -> io::Result<Self> {
        let file_use = options.file_use.then(FileUse::new).transpose()?;
        let (held, delays) = (HeldThreads::default(), options.delays.map(Delays::new));
        Ok(Self { options, lazy, file_use, held, delays, calls_seen: 0 })
    }

    /// Waits for a thread to stop or end. `None` when none is left.
    pub fn wait(&mut self) -> io::Result<Option<(Tid, i32)>> {
        let tracees = self.options.tracees;
        Ok(self.held.wait(tracees)?.inspect(|&(tid, status)| tracees.update(tid, status)))
    }

    /// `tracee` is about to make a call.
    pub fn before(
        &mut self,
        tracee: Tracee,
        syscall: &Syscall,
        request: Option<&Request>,
        nodes: &mut Nodes,
        recording: &mut Recording,
    ) -> io::Result<()> {
        let number = syscall.number as i64;
        if let Some(client) = self.options.client {
            let written = match request {
                Some(&Request::Write { fd, .. }) => Some(fd),
                _ => SENDS.contains(&number).then_some(syscall.arguments[0]),
            };
            client.advance(recording.calls.len(), written.and_then(|fd| Transport::of(tracee, fd)));
        }
        let Some(request) = request else { return Ok(()) };
        if let Some(lazy) = &mut self.lazy {
            lazy.before(request, |fd| tracee.descriptor(fd), nodes)?;
        }
        if let Some(file_use) = &mut self.file_use {
            file_use.collect(recording);
            file_use.before(request, nodes, recording);
        }
        Ok(())
    }

    /// Whether the thread stays stopped for now. [`Self::wait`] then reports its stop again.
    pub fn holds_back(&mut self, tid: Tid, intent: &Intent) -> bool {
        let syncs = matches!(
            intent,
            Intent::Sync(..)
                | Intent::SyncRanges(_)
                | Intent::SyncAll
                | Intent::SyncVolume(_)
                | Intent::Write { synchronous: Some(_), .. }
        );
        let is_slow = syncs && self.options.client.is_some_and(ClientLog::client_is_running);
        self.held.hold(tid, || {
            let drawn = self.delays.as_mut().and_then(|delays| delays.draw(tid));
            drawn.max(is_slow.then_some(SYNC_DELAY))
        })
    }

    /// A call has returned, and may have been recorded.
    pub fn after(&mut self, recording: &Recording, nodes: &Nodes) {
        for call in &recording.calls[self.calls_seen..] {
            self.file_use.iter_mut().for_each(|file_use| file_use.after(call, nodes));
        }
        self.calls_seen = recording.calls.len();
        self.options.client.iter().for_each(|client| client.advance(self.calls_seen, None));
    }

    /// The last process has ended.
    pub fn finish(&mut self, nodes: &mut Nodes, recording: &mut Recording) {
        self.file_use.iter_mut().for_each(|file_use| file_use.collect(recording));
        if let Some(mut lazy) = self.lazy.take() {
            recording.partial = match &self.options.scope {
                Scope::TouchedAnd(extras) => !lazy.add_extras(extras, nodes),
                _ => true,
            };
            recording.setup = lazy.setup;
        }
    }
}
