//! The processes of a recording, for another thread to watch and to stop.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use brownout_model::text::shown;
use rustix::process::{Pid, Signal, kill_process};

use crate::sys::Tid;

/// What a recording has running. The tracer keeps it up to date.
#[derive(Default)]
pub struct Tracees {
    roster: Mutex<Roster>,
    ended: Condvar,
}

#[derive(Default)]
struct Roster {
    program: Option<Tid>,
    status: Option<ExitStatus>,
    threads: BTreeSet<Tid>,
    over: bool,
}

impl Tracees {
    /// Whether the program has been started.
    pub fn has_started(&self) -> bool {
        self.roster().program.is_some()
    }

    /// How the program itself ended, if it has. What it started may still run.
    pub fn program_status(&self) -> Option<ExitStatus> {
        self.roster().status
    }

    /// Whether the recording has ended, or could not begin.
    pub fn is_over(&self) -> bool {
        self.roster().over
    }

    /// Waits until it [is over](Self::is_over), for at most `limit`.
    pub fn await_end(&self, limit: Duration) {
        drop(self.ended.wait_timeout_while(self.roster(), limit, |roster| !roster.over));
    }

    /// The names of the processes that still run, by their ids. They are safe on a terminal.
    pub fn running(&self) -> BTreeMap<Tid, String> {
        let threads = self.roster().threads.clone();
        threads.into_iter().filter_map(traced_process).collect()
    }

    /// Whether any thread is running, and not waiting for something to do.
    pub fn is_busy(&self) -> bool {
        let threads = self.roster().threads.clone();
        threads.into_iter().any(is_running)
    }

    /// Sends `SIGTERM` to the program or, once that has ended, to all that it left behind.
    pub fn terminate(&self) {
        let (program, ended) = {
            let roster = self.roster();
            (roster.program, roster.status.is_some())
        };
        self.signal(Signal::TERM, |process| ended || Some(process) == program);
    }

    /// Sends `SIGKILL` to all of them.
    pub fn kill(&self) {
        self.signal(Signal::KILL, |_| true);
    }

    fn signal(&self, signal: Signal, chosen: impl Fn(Tid) -> bool) {
        for process in self.running().into_keys().filter(|&id| chosen(id)).filter_map(Pid::from_raw)
        {
            // It may have ended since.
            let _ = kill_process(process, signal);
        }
    }

    pub(crate) fn start(&self, program: Tid) {
        let mut roster = self.roster();
        roster.program = Some(program);
        roster.threads.insert(program);
    }

    /// Takes note of what `wait` said of a thread.
    pub(crate) fn update(&self, tid: Tid, status: i32) {
        let mut roster = self.roster();
        if libc::WIFSTOPPED(status) {
            roster.threads.insert(tid);
        } else {
            roster.threads.remove(&tid);
            if roster.program == Some(tid) {
                roster.status.get_or_insert(ExitStatus::from_raw(status));
            }
        }
    }

    pub(crate) fn end(&self) {
        let mut roster = self.roster();
        roster.threads.clear();
        roster.over = true;
        self.ended.notify_all();
    }

    fn roster(&self) -> MutexGuard<'_, Roster> {
        self.roster.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The id and name of a thread's process. A thread that calls `execve` gives up its id without a
/// word, so this makes sure that the id still belongs to a tracee of ours.
fn traced_process(tid: Tid) -> Option<(Tid, String)> {
    let status = fs::read(format!("/proc/{tid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    fs::metadata(format!("/proc/self/task/{}", field("TracerPid:")?)).ok()?;
    Some((field("Tgid:")?.parse().ok()?, shown(field("Name:")?)))
}

/// Whether a thread is on a processor, or waits for one or for the disk.
pub(crate) fn is_running(tid: Tid) -> bool {
    // The line reads `id (name) state ...`, and the name may hold anything.
    let line = fs::read(format!("/proc/{tid}/task/{tid}/stat")).unwrap_or_default();
    let state = line.iter().rposition(|&byte| byte == b')').and_then(|end| line.get(end + 2));
    matches!(state, Some(b'R' | b'D' | b't'))
}

/// The threads of all the processes below `ancestor`.
pub(crate) fn descendants(ancestor: Tid) -> Vec<Tid> {
    let (mut threads, mut ahead) = (Vec::new(), vec![ancestor]);
    while let Some(process) = ahead.pop() {
        for task in fs::read_dir(format!("/proc/{process}/task")).into_iter().flatten().flatten() {
            let children = fs::read_to_string(task.path().join("children")).unwrap_or_default();
            ahead.extend(children.split_whitespace().filter_map(|id| id.parse::<Tid>().ok()));
            let id = task.file_name().to_str().and_then(|id| id.parse::<Tid>().ok());
            threads.extend(id.filter(|_| process != ancestor));
        }
    }
    threads
}
