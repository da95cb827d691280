//! The standard library's locks, which ask a [`Scheduler`] in place of blocking where the thread has
//! one. Production pays one read of a thread-local for each call.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{self, LockResult, PoisonError, TryLockError, TryLockResult};
use std::sync::{RwLockReadGuard, RwLockWriteGuard};
use std::time::Duration;

use super::held;
use super::scheduler::{Scheduler, current_scheduler};

/// Takes a lock around a `T`, and lets other threads run until it is free.
#[cold]
#[inline(never)]
fn acquire<T, G>(
    scheduler: &dyn Scheduler,
    mut attempt: impl FnMut() -> TryLockResult<G>,
) -> LockResult<G> {
    scheduler.pause();
    loop {
        match attempt() {
            Ok(guard) => return Ok(guard),
            Err(TryLockError::Poisoned(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => scheduler.contend(std::any::type_name::<T>()),
        }
    }
}

#[inline]
fn map<G, H>(result: LockResult<G>, change: impl FnOnce(G) -> H) -> LockResult<H> {
    match result {
        Ok(guard) => Ok(change(guard)),
        Err(error) => Err(PoisonError::new(change(error.into_inner()))),
    }
}

#[derive(Default)]
pub(crate) struct Mutex<T>(sync::Mutex<T>);

pub(crate) struct MutexGuard<'a, T> {
    inner: sync::MutexGuard<'a, T>,
    mutex: &'a Mutex<T>,
}

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    #[inline]
    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        let locked = match current_scheduler() {
            None => self.0.lock(),
            Some(scheduler) => acquire::<T, _>(scheduler, || self.0.try_lock()),
        };
        map(locked, |inner| MutexGuard { inner, mutex: self })
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.inner
    }
}

pub(crate) struct RwLock<T> {
    inner: sync::RwLock<T>,
    /// Counted only under a scheduler. The real lock makes new readers wait behind such a writer, so
    /// a thread that reads twice can deadlock.
    waiting_writers: AtomicU32,
}

/// A writer's place in that count.
struct Waiting<'a>(&'a AtomicU32);

impl<'a> Waiting<'a> {
    fn among(writers: &'a AtomicU32) -> Self {
        writers.fetch_add(1, Relaxed);
        Self(writers)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self { inner: sync::RwLock::new(value), waiting_writers: AtomicU32::new(0) }
    }

    #[inline]
    pub fn read(&self) -> LockResult<RwLockReadGuard<'_, T>> {
        let Some(scheduler) = current_scheduler() else { return self.inner.read() };
        acquire::<T, _>(scheduler, || match self.waiting_writers.load(Relaxed) {
            0 => self.inner.try_read(),
            _ => Err(TryLockError::WouldBlock),
        })
    }

    #[inline]
    pub fn write(&self) -> LockResult<RwLockWriteGuard<'_, T>> {
        let Some(scheduler) = current_scheduler() else { return self.inner.write() };
        let mut waiting = None;
        acquire::<T, _>(scheduler, || {
            waiting.get_or_insert_with(|| Waiting::among(&self.waiting_writers));
            self.inner.try_write()
        })
    }
}

pub(crate) struct Condvar(sync::Condvar);

impl Condvar {
    pub fn new() -> Self {
        Self(sync::Condvar::new())
    }

    fn address(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// Returns whether the time ran out. No thread runs between the unlocking and the sleep.
    fn sleep<'a, T>(
        &self,
        scheduler: &dyn Scheduler,
        MutexGuard { inner, mutex }: MutexGuard<'a, T>,
        has_timeout: bool,
    ) -> LockResult<(MutexGuard<'a, T>, bool)> {
        drop(inner);
        let timed_out = scheduler.wait(self.address(), has_timeout);
        map(mutex.lock(), |guard| (guard, timed_out))
    }

    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        if let Some(scheduler) = current_scheduler() {
            return map(self.sleep(scheduler, guard, false), |(guard, _)| guard);
        }
        let MutexGuard { inner, mutex } = guard;
        map(self.0.wait(inner), |inner| MutexGuard { inner, mutex })
    }

    /// Also returns whether the time ran out.
    pub fn wait_timeout_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: impl FnMut(&mut T) -> bool,
    ) -> LockResult<(MutexGuard<'a, T>, bool)> {
        if let Some(scheduler) = current_scheduler() {
            let mut timed_out = false;
            while condition(&mut guard) {
                if timed_out {
                    return Ok((guard, true));
                }
                (guard, timed_out) = held(self.sleep(scheduler, guard, true));
            }
            return Ok((guard, false));
        }
        let MutexGuard { inner, mutex } = guard;
        let woken = self.0.wait_timeout_while(inner, timeout, condition);
        map(woken, |(inner, result)| (MutexGuard { inner, mutex }, result.timed_out()))
    }

    pub fn notify_one(&self) {
        match current_scheduler() {
            None => self.0.notify_one(),
            Some(scheduler) => scheduler.notify(self.address(), false),
        }
    }

    pub fn notify_all(&self) {
        match current_scheduler() {
            None => self.0.notify_all(),
            Some(scheduler) => scheduler.notify(self.address(), true),
        }
    }
}
