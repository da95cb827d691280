//! Keeps a thread that makes call after call on the tracer's processor.
//!
//! The two never run at once. Left alone, the kernel wakes each on a processor that has just gone
//! idle, which costs several times as much as to switch on one, most of all in a virtual machine.
//! The thread gets its own affinity back before any call that would show it or pass it on.

use crate::sys::Tid;
use crate::sys::processors::{self, Processors};

/// The calls that read, set or pass on a thread's affinity.
pub(crate) const CALLS: &[i64] = &[
    libc::SYS_sched_getaffinity,
    libc::SYS_sched_setaffinity,
    libc::SYS_clone,
    libc::SYS_clone3,
    libc::SYS_execve,
    libc::SYS_execveat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_fork,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_vfork,
];

/// A thread is bound once it has made this many calls with no other thread's between.
const STREAK: u32 = 8;
/// After this many it is let go for a while, so that both can leave a processor that is busy.
const LONGEST_STREAK: u32 = 2048;

#[derive(Default)]
pub(crate) struct Affinity {
    thread: Tid,
    streak: u32,
    /// While they are bound: what the thread had, and what the tracer had.
    before: Option<[Processors; 2]>,
}

impl Affinity {
    /// `tid` is about to make the call `number`.
    pub fn before(&mut self, tid: Tid, number: i64) {
        if tid != self.thread || self.streak == LONGEST_STREAK || CALLS.contains(&number) {
            self.release();
            (self.thread, self.streak) = (tid, 0);
        }
        self.streak += 1;
        if self.streak == STREAK {
            self.before = bind(tid);
        }
    }

    /// `tid` has ended, and its id may go to another.
    pub fn forget(&mut self, tid: Tid) {
        if tid == self.thread {
            self.thread = 0;
            self.release();
        }
    }

    fn release(&mut self) {
        if let Some([threads, ours]) = self.before.take() {
            // With no thread, the first of these is about the tracer too.
            threads.apply(self.thread);
            ours.apply(0);
        }
    }
}

fn bind(tid: Tid) -> Option<[Processors; 2]> {
    let before = [Processors::of(tid)?, Processors::of(0)?];
    let here = before[0].only(processors::current()?)?;
    [tid, 0].into_iter().for_each(|thread| here.apply(thread));
    Some(before)
}
