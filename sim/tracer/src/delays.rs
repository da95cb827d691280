//! Holds threads back at their calls. A server's syncs are held, as by a slow disk, so that a reply
//! that does not wait for its sync overtakes it on every run. `--runs` holds calls at random.

use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, Instant};

use brownout_model::rng::Rng;

use crate::processes::Tracees;
use crate::sys::{self, Tid};

/// A sync waits this long, and then until the other threads have nothing left to do.
pub(crate) const SYNC_DELAY: Duration = Duration::from_millis(3);
/// It waits no longer for a thread that is always busy. The tracer's own work does not count, as
/// the threads are stopped for it, up to the second limit.
const MAX_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY_WITH_WORK: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_micros(200);
/// What `wait` says of a thread that the filter has stopped.
const SECCOMP_STOP: i32 = libc::PTRACE_EVENT_SECCOMP << 16 | libc::SIGTRAP << 8 | 0x7f;

/// A random delay is this long, doubled fewer than [`DOUBLINGS`] times.
const SHORTEST_DELAY: Duration = Duration::from_micros(250);
const DOUBLINGS: u64 = 8;
/// After this many calls the delays grow rarer, so that they add little to a long run.
const DENSE_CALLS: u64 = 100;

/// Decides which calls are delayed, and for how long.
pub(crate) struct Delays {
    rng: Rng,
    /// Of each thread: one in how many of its calls waits. A race may need one thread to fall far
    /// behind, which equal odds would seldom give.
    odds: HashMap<Tid, u64>,
    calls: u64,
}

impl Delays {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::new(seed), odds: HashMap::new(), calls: 0 }
    }

    pub fn draw(&mut self, tid: Tid) -> Option<Duration> {
        let odds = *self.odds.entry(tid).or_insert_with(|| [1, 2, 4, 16][self.rng.index(4)]);
        self.calls += 1;
        let delay = SHORTEST_DELAY * (1 << self.rng.below(DOUBLINGS));
        self.rng.one_in(odds * self.calls.div_ceil(DENSE_CALLS)).then_some(delay)
    }
}

#[derive(Clone, Copy)]
struct Held {
    tid: Tid,
    since: Instant,
    /// What `paused` was then, and what it must have reached.
    paused_before: Duration,
    due: Duration,
}

#[derive(Default)]
pub(crate) struct HeldThreads {
    /// The one that is due first comes first.
    held: Vec<Held>,
    /// The time spent so far in waiting for other threads to catch up.
    paused: Duration,
    released: HashSet<Tid>,
}

impl HeldThreads {
    /// Whether a thread stays stopped at its call, which it does once if `delay` gives a time.
    /// [`Self::wait`] then brings it up again.
    pub fn hold(&mut self, tid: Tid, delay: impl FnOnce() -> Option<Duration>) -> bool {
        let Some(delay) = (!self.released.remove(&tid)).then(delay).flatten() else { return false };
        let (paused_before, due) = (self.paused, self.paused + delay);
        let at = self.held.partition_point(|held| held.due <= due);
        self.held.insert(at, Held { tid, since: Instant::now(), paused_before, due });
        true
    }

    /// Like [`sys::wait_for_tracee`], but a held thread whose time has come is reported anew.
    pub fn wait(&mut self, tracees: &Tracees) -> io::Result<Option<(Tid, i32)>> {
        while let Some(&Held { tid: held, since, paused_before, due }) = self.held.first() {
            let (started, waited) = (Instant::now(), self.paused - paused_before);
            let overdue = waited >= MAX_DELAY || since.elapsed() >= MAX_DELAY_WITH_WORK;
            // The threads are looked at first: one that stops after that is found by the poll.
            let idle = self.paused >= due && !tracees.is_busy();
            if !overdue && let Some((tid, status)) = sys::poll_tracees() {
                self.held.retain(|held| held.tid != tid);
                return Ok(Some((tid, status)));
            }
            if idle || overdue {
                self.held.remove(0);
                self.released.insert(held);
                return Ok(Some((held, SECCOMP_STOP)));
            }
            std::thread::sleep(POLL_INTERVAL);
            self.paused += started.elapsed();
        }
        sys::wait_for_tracee()
    }
}
