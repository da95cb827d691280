//! Runs threads one at a time, in an order that follows from a seed.
//!
//! A thread can lose its turn before each lock, notification and I/O call. Threads that share data
//! only under locks can interleave in no other way that matters.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};

use brownout_model::rng::SplitMix;

use super::coroutine::{Coroutine, Request, Wake, suspend};
use crate::check::invariant::{DEADLOCK, ENDLESS_LOOP, LOST_WAKE_UP};
use crate::{Error, Result};

const MAX_TURNS: u64 = 2_000_000;
/// In a schedule that has them, a sleeper wakes by itself in one turn of this many.
const EARLY_WAKE_ONE_IN: u64 = 16;

/// The engine's side of the scheduler.
struct Cooperative;

/// The payload with which a cancelled thread unwinds.
struct Cancelled;

/// Returns whether a timeout ended the request.
pub(super) fn request(request: Request) -> bool {
    let is_unwinding = std::thread::panicking();
    // Whether a thread is unwinding is a flag that all coroutines share, so it keeps its turn.
    if is_unwinding && !matches!(request, Request::Contend(_)) {
        return true;
    }
    match (suspend(request), request) {
        (Some(Wake::Cancelled), _) if !is_unwinding => panic::resume_unwind(Box::new(Cancelled)),
        (Some(wake), _) => wake == Wake::TimedOut,
        // Outside `run` there is one thread, whose I/O goes ahead at once.
        (None, _) => false,
    }
}

impl brownout::Scheduler for Cooperative {
    fn pause(&self) {
        request(Request::Pause);
    }

    fn contend(&self, type_name: &'static str) {
        request(Request::Contend(type_name));
    }

    fn wait(&self, condvar: usize, has_timeout: bool) -> bool {
        request(Request::Wait { condvar, has_timeout })
    }

    fn notify(&self, condvar: usize, all: bool) {
        request(Request::Notify { condvar, all });
    }
}

fn describe(request: Request) -> String {
    match request {
        Request::Contend(type_name) => format!("waits for the lock around {type_name}"),
        Request::Wait { has_timeout: true, .. } => "sleeps until its timeout".to_owned(),
        Request::Wait { .. } => "sleeps on a condition variable".to_owned(),
        _ => "is running".to_owned(),
    }
}

/// What [`run`] tells its caller as it goes.
#[derive(Clone, Copy, Debug)]
pub(super) enum Progress {
    /// This thread is about to make an I/O call.
    Io(usize),
    Sleeps(usize),
    TimesOut(usize),
    TurnEnded,
}

struct Thread {
    coroutine: Coroutine,
    /// What it waits for, or `None` once it has ended.
    request: Option<Request>,
    wake: Wake,
    /// It has found a lock taken, and no thread has got any further since.
    is_shut_out: bool,
}

impl Thread {
    fn can_run(&self) -> bool {
        !self.is_shut_out && !matches!(self.request, None | Some(Request::Wait { .. }))
    }

    fn wake(&mut self, wake: Wake) {
        (self.request, self.wake) = (Some(Request::Pause), wake);
    }
}

/// The first thread in `queue` that can run does so. Now and then it loses its place. Sending it to
/// the back stalls it while all others run, as PCT does (Burckhardt et al., 2010); a shuffle makes
/// the threads alternate closely.
struct Schedule {
    rng: SplitMix,
    queue: Vec<usize>,
    switch_one_in: u64,
    shuffles: bool,
    wakes_early: bool,
}

impl Schedule {
    fn new(seed: u32, threads: usize) -> Self {
        let mut rng = SplitMix(seed.into());
        let mut schedule = Self {
            queue: (0..threads).collect(),
            switch_one_in: [1, 2, 4, 4, 8, 8, 16, 48][rng.below(8) as usize],
            shuffles: rng.below(2) == 0,
            wakes_early: rng.below(4) == 0,
            rng,
        };
        schedule.shuffle();
        schedule
    }

    fn shuffle(&mut self) {
        for last in (1..self.queue.len()).rev() {
            self.queue.swap(last, self.rng.below(last as u64 + 1) as usize);
        }
    }

    fn next(&self, threads: &[Thread]) -> Option<usize> {
        self.queue.iter().copied().find(|&index| threads[index].can_run())
    }

    fn after_turn(&mut self, index: usize) {
        if self.rng.below(self.switch_one_in) > 0 {
        } else if self.shuffles {
            self.shuffle();
        } else {
            self.queue.retain(|&other| other != index);
            self.queue.push(index);
        }
    }

    fn notify(&mut self, threads: &mut [Thread], condvar: usize, all: bool) {
        let sleeps = |thread: &&mut Thread| matches!(thread.request, Some(Request::Wait { condvar: on, .. }) if on == condvar);
        let sleepers = threads.iter_mut().filter(sleeps).count() as u64;
        let (skipped, woken) = if all { (0, sleepers) } else { (self.rng.below(sleepers), 1) };
        let chosen = threads.iter_mut().filter(sleeps).skip(skipped as usize).take(woken as usize);
        chosen.for_each(|thread| thread.wake(Wake::Normally));
    }

    /// A timeout may come at any moment, and a condition variable may wake a thread for no reason.
    fn wake_early(&mut self, threads: &mut [Thread], watch: &mut dyn FnMut(Progress)) {
        if !self.wakes_early || self.rng.below(EARLY_WAKE_ONE_IN) > 0 {
            return;
        }
        let index = self.rng.below(threads.len() as u64) as usize;
        match threads[index].request {
            Some(Request::Wait { has_timeout: true, .. }) => {
                watch(Progress::TimesOut(index));
                threads[index].wake(Wake::TimedOut);
            }
            Some(Request::Wait { .. }) => threads[index].wake(Wake::Normally),
            _ => {}
        }
    }
}

/// Runs each body as a thread, until all have ended. A panic in one goes on from here.
///
/// # Errors
/// A violation if threads are left that none can wake, or if they never end.
pub(super) fn run(
    seed: u32,
    bodies: impl IntoIterator<Item = impl FnOnce() + 'static>,
    watch: &mut dyn FnMut(Progress),
) -> Result<()> {
    let spawn = |body| {
        let (request, wake) = (Some(Request::Pause), Wake::Normally);
        Ok(Thread { coroutine: Coroutine::new(body)?, request, wake, is_shut_out: false })
    };
    let mut threads = bodies.into_iter().map(spawn).collect::<Result<Vec<_>>>()?;
    let outcome = brownout::with_scheduler(&Cooperative, || {
        let outcome =
            panic::catch_unwind(AssertUnwindSafe(|| take_turns(seed, &mut threads, watch)));
        let interrupted = cancel(&mut threads);
        outcome.and_then(|verdict| interrupted.map_or(Ok(verdict), Err))
    });
    outcome.unwrap_or_else(|panic| panic::resume_unwind(panic))
}

fn take_turns(seed: u32, threads: &mut [Thread], watch: &mut dyn FnMut(Progress)) -> Result<()> {
    let mut schedule = Schedule::new(seed, threads.len());
    for _ in 0..MAX_TURNS {
        let Some(index) = schedule.next(threads) else { return check_all_ended(threads) };
        match threads[index].request {
            Some(Request::Io) => watch(Progress::Io(index)),
            Some(Request::Notify { condvar, all }) => schedule.notify(threads, condvar, all),
            _ => {}
        }
        let thread = &mut threads[index];
        thread.request =
            thread.coroutine.resume(std::mem::replace(&mut thread.wake, Wake::Normally));
        match thread.request {
            // It has panicked, and a destructor needs a lock. The holder must give that up.
            _ if std::thread::panicking() => return Ok(()),
            // A pause comes before each attempt on a lock, so this turn has changed nothing.
            Some(Request::Contend(_)) => {
                thread.is_shut_out = true;
                continue;
            }
            Some(Request::Wait { .. }) => watch(Progress::Sleeps(index)),
            _ => {}
        }
        watch(Progress::TurnEnded);
        threads.iter_mut().for_each(|thread| thread.is_shut_out = false);
        schedule.after_turn(index);
        schedule.wake_early(threads, watch);
    }
    Err(Error::violation(ENDLESS_LOOP, format!("the threads still run after {MAX_TURNS} turns")))
}

/// A wait that only its timeout can end counts as lost too: the engine promises that no writer waits
/// unless others are on their way.
fn check_all_ended(threads: &[Thread]) -> Result<()> {
    let stuck = || threads.iter().enumerate().filter_map(|(index, it)| Some((index, it.request?)));
    if stuck().next().is_none() {
        return Ok(());
    }
    let wants_lock = stuck().any(|(_, request)| matches!(request, Request::Contend(_)));
    let waits: Vec<_> =
        stuck().map(|(index, request)| format!("thread {index} {}", describe(request))).collect();
    let message = format!("no thread can run: {}", waits.join(", "));
    Err(Error::violation(if wants_lock { DEADLOCK } else { LOST_WAKE_UP }, message))
}

/// Unwinds the threads that are left, and returns the panic of one that was unwinding already.
/// A destructor in one may need a lock that another holds.
fn cancel(threads: &mut [Thread]) -> Option<Box<dyn Any + Send>> {
    let mut interrupted = None;
    for _ in 0..2 * threads.len() {
        for thread in threads.iter_mut().filter(|thread| thread.request.is_some()) {
            let resume = AssertUnwindSafe(|| thread.coroutine.resume(Wake::Cancelled));
            thread.request = panic::catch_unwind(resume).unwrap_or_else(|panic| {
                if !panic.is::<Cancelled>() {
                    interrupted.get_or_insert(panic);
                }
                None
            });
        }
    }
    interrupted
}

#[cfg(test)]
mod tests;
