//! The seam through which a simulator decides which thread runs.

use std::cell::Cell;

/// Runs simulated threads one at a time, on one real thread. Not a stable interface.
pub trait Scheduler {
    /// Another thread may run now.
    fn pause(&self);

    /// The lock around a value of this type was not free. Returns when it is worth trying again.
    fn contend(&self, type_name: &'static str);

    /// Sleeps on the condition variable at this address, and returns whether the time ran out.
    fn wait(&self, condvar: usize, has_timeout: bool) -> bool;

    /// Wakes one of the threads that sleep on the condition variable at this address, or all.
    fn notify(&self, condvar: usize, all: bool);
}

thread_local! {
    /// It belongs to the thread and not to an `Env`, so that no lock can be left out by mistake.
    static CURRENT: Cell<Option<&'static dyn Scheduler>> = const { Cell::new(None) };
}

/// Runs `body`. Meanwhile the engine's locks never block this thread in the kernel: they call
/// `scheduler` instead. Not a stable interface.
pub fn with_scheduler<T>(scheduler: &'static dyn Scheduler, body: impl FnOnce() -> T) -> T {
    struct Restore(Option<&'static dyn Scheduler>);
    impl Drop for Restore {
        fn drop(&mut self) {
            CURRENT.set(self.0);
        }
    }
    let _restore = Restore(CURRENT.replace(Some(scheduler)));
    body()
}

#[cfg(not(test))]
#[inline]
pub(super) fn current_scheduler() -> Option<&'static dyn Scheduler> {
    CURRENT.get()
}
