//! The engine's locks. A simulator can take over their waiting, and so decide which thread runs.
//! Any lock that is held across an I/O call or another lock must come from here.
//!
//! Under the library's own unit tests they are shuttle's, so those tests explore thread
//! interleavings; every other test of the engine lives in `tests/`.

#[cfg(not(test))]
mod locks;
mod scheduler;

use std::sync::{LockResult, PoisonError};

#[cfg(test)]
pub(crate) use shuttle::sync::{
    Condvar, Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard,
};
#[cfg(not(test))]
pub(crate) use {
    locks::{Condvar, Mutex, MutexGuard, RwLock},
    std::sync::{RwLockReadGuard, RwLockWriteGuard},
};

pub use self::scheduler::{Scheduler, with_scheduler};

/// Takes a guard whether or not its last holder panicked. The writer marks itself failed for the
/// length of each write, so a panic in the middle of one already stops all later ones.
pub(crate) fn held<G>(result: LockResult<G>) -> G {
    result.unwrap_or_else(PoisonError::into_inner)
}
