//! Running subjects on threads that are watched, so that a hang is a failure with a seed.
//!
//! A thread cannot be killed. One that is stuck is left behind, and ends with the process.

use std::cell::OnceCell;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use super::{allocator, panics};
use crate::check::Violation;
use crate::check::invariant::{ENDLESS_LOOP, RUNAWAY_ALLOCATION};

const TICK: Duration = Duration::from_millis(50);
const STACK_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// How long one step may take.
    pub step_time: Duration,
    /// How much one run may hold.
    pub memory_bytes: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { step_time: Duration::from_secs(20), memory_bytes: 1 << 30 }
    }
}

/// A worker's signs of life, on cache lines of their own.
#[derive(Debug, Default)]
#[repr(align(128))]
struct Heartbeat {
    steps: AtomicU64,
    runs: AtomicU64,
    seed: AtomicU64,
    /// The step of the current run, from 1.
    step: AtomicU64,
    parked: AtomicBool,
    abandoned: AtomicBool,
    memory_bytes: u64,
}

thread_local! {
    static HEARTBEAT: OnceCell<Arc<Heartbeat>> = const { OnceCell::new() };
}

#[inline]
fn with_heartbeat(action: impl FnOnce(&Heartbeat)) {
    let _ = HEARTBEAT.try_with(|heartbeat| heartbeat.get().map(|heartbeat| action(heartbeat)));
}

/// Only the worker writes these, so there is no need for an atomic addition.
#[inline]
fn bump(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

#[inline]
pub(super) fn beat() {
    with_heartbeat(|heartbeat| bump(&heartbeat.steps));
}

#[inline]
pub(super) fn begin_step(step: u64) {
    with_heartbeat(|heartbeat| {
        bump(&heartbeat.steps);
        heartbeat.step.store(step, Relaxed);
    });
}

/// Whether the supervisor no longer wants this worker's run. What it returns then means nothing.
#[inline]
pub(super) fn is_abandoned() -> bool {
    let mut abandoned = false;
    with_heartbeat(|heartbeat| abandoned = heartbeat.abandoned.load(Relaxed));
    abandoned
}

pub(super) fn working_on(seed: u64) {
    with_heartbeat(|heartbeat| heartbeat.seed.store(seed, Relaxed));
}

pub(super) fn begin_run() {
    with_heartbeat(|heartbeat| {
        bump(&heartbeat.runs);
        bump(&heartbeat.steps);
        heartbeat.step.store(0, Relaxed);
        allocator::limit(heartbeat.memory_bytes, park_if_watched);
    });
}

/// Called by the allocator in place of an allocation that is over the limit.
#[cold]
fn park_if_watched() {
    with_heartbeat(|heartbeat| {
        heartbeat.parked.store(true, Relaxed);
        loop {
            thread::sleep(Duration::from_secs(3600));
        }
    });
}

/// Why the workers did not all finish.
#[derive(Debug)]
pub(super) enum Halt {
    Stuck(Stuck),
    /// The process must end before the memory does.
    StillGrowing(Stuck),
    NoThread(io::Error),
}

#[derive(Debug)]
pub(super) struct Stuck {
    pub seed: u64,
    /// As given to [`begin_step`], or 0 before the first.
    pub step: u64,
    pub violation: Violation,
}

struct Watched {
    heartbeat: Arc<Heartbeat>,
    steps: u64,
    /// Counted in ticks, so that a suspended process is not taken for a stuck one.
    still: Duration,
    runs: u64,
    resident_at_start: u64,
}

/// Runs each job on its own thread, and calls `tick` about 20 times a second until all are done.
/// Once that breaks, the runs under way are abandoned at their next step.
pub(super) fn supervise<T: Send + 'static>(
    jobs: impl IntoIterator<Item = impl FnOnce() -> T + Send + 'static>,
    limits: Limits,
    mut tick: impl FnMut() -> ControlFlow<()>,
) -> Result<Vec<T>, Halt> {
    panics::install_hook();
    let guarded = allocator::is_installed();
    let resident = || if guarded { 0 } else { resident_bytes().unwrap_or(0) };
    let (sender, receiver) = mpsc::channel();
    let (mut workers, mut earlier) = (Vec::new(), resident());
    for (index, job) in jobs.into_iter().enumerate() {
        let heartbeat =
            Arc::new(Heartbeat { memory_bytes: limits.memory_bytes, ..Heartbeat::default() });
        let (own, sender) = (heartbeat.clone(), sender.clone());
        let work = move || {
            HEARTBEAT.with(|heartbeat| drop(heartbeat.set(own)));
            let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
            allocator::lift_limit();
            let _ = sender.send((index, result));
        };
        thread::Builder::new().stack_size(STACK_BYTES).spawn(work).map_err(Halt::NoThread)?;
        let still = Duration::ZERO;
        workers.push(Some(Watched {
            heartbeat,
            steps: 0,
            still,
            runs: 0,
            resident_at_start: earlier,
        }));
    }
    let mut results = Vec::new();
    while results.len() < workers.len() {
        if let Ok((index, result)) = receiver.recv_timeout(TICK) {
            workers[index] = None;
            results.push(result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            continue;
        }
        if tick().is_break() {
            workers.iter().flatten().for_each(|w| w.heartbeat.abandoned.store(true, Relaxed));
        }
        let resident = resident();
        workers.iter_mut().flatten().try_for_each(|w| w.check(limits, earlier, resident))?;
        earlier = resident;
    }
    Ok(results)
}

impl Watched {
    /// `earlier` and `resident` are the process's size at the last tick and at this one.
    fn check(&mut self, limits: Limits, earlier: u64, resident: u64) -> Result<(), Halt> {
        let (steps, runs) = (self.heartbeat.steps.load(Relaxed), self.heartbeat.runs.load(Relaxed));
        self.still = if steps == self.steps { self.still + TICK } else { Duration::ZERO };
        // A worker that goes from run to run is not the one that grows.
        let same_run = runs == self.runs;
        if !same_run {
            self.resident_at_start = earlier;
        }
        (self.steps, self.runs) = (steps, runs);
        let still_growing =
            same_run && resident.saturating_sub(self.resident_at_start) > limits.memory_bytes;
        let mib = limits.memory_bytes >> 20;
        let violation = if still_growing {
            let message = format!(
                "the whole process, with any other tests in it, grew by more than {mib} MiB in this run"
            );
            Violation::new(RUNAWAY_ALLOCATION, message)
        } else if self.heartbeat.parked.load(Relaxed) {
            Violation::new(RUNAWAY_ALLOCATION, format!("the run asked for more than {mib} MiB"))
        } else if self.still > limits.step_time {
            Violation::new(
                ENDLESS_LOOP,
                format!("one step did not return within {:?}", limits.step_time),
            )
        } else {
            return Ok(());
        };
        let (seed, step) = (self.heartbeat.seed.load(Relaxed), self.heartbeat.step.load(Relaxed));
        let stuck = Stuck { seed, step, violation };
        Err(if still_growing { Halt::StillGrowing(stuck) } else { Halt::Stuck(stuck) })
    }
}

fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(kib.trim().strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
}
