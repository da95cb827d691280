//! Stopping a run that allocates without end.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

const UNLIMITED: isize = isize::MAX / 2;

thread_local! {
    /// The bytes that this thread may still take.
    static ALLOWANCE: Cell<isize> = const { Cell::new(UNLIMITED) };
    /// What it does in place of taking more.
    static ON_EXCESS: Cell<fn()> = const { Cell::new(|| {}) };
}

/// The system's allocator, with a limit on what one simulated run may hold.
///
/// With it, a runaway allocation is an ordinary failure with its seed, even a single one that is
/// larger than the machine. Without it the simulator can only watch the process grow, on Linux, and
/// has to end the process once it has printed the seed. Threads that run no simulation have no limit.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: brownout_sim::AllocationGuard = brownout_sim::AllocationGuard;
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct AllocationGuard;

impl AllocationGuard {
    /// The same limit on another allocator. A faster one saves about a sixth of a campaign's time.
    ///
    /// ```
    /// use brownout_sim::{AllocationGuard, GuardedAllocator};
    /// use std::alloc::System;
    ///
    /// #[global_allocator]
    /// static ALLOCATOR: GuardedAllocator<System> = AllocationGuard::around(System);
    /// ```
    pub const fn around<A: GlobalAlloc>(allocator: A) -> GuardedAllocator<A> {
        GuardedAllocator(allocator)
    }
}

/// An allocator of your choice with the limit of an [`AllocationGuard`].
#[derive(Debug)]
pub struct GuardedAllocator<A>(A);

/// Lets this thread take `bytes` more than it holds now. `on_excess` must not unwind.
pub(super) fn limit(bytes: u64, on_excess: fn()) {
    ALLOWANCE.set(bytes.min(UNLIMITED as u64) as isize);
    ON_EXCESS.set(on_excess);
}

pub(super) fn lift_limit() {
    ALLOWANCE.set(UNLIMITED);
}

pub(super) fn is_installed() -> bool {
    let before = ALLOWANCE.get();
    let _probe = std::hint::black_box(Box::new(0u8));
    ALLOWANCE.get() != before
}

#[inline]
fn charge(bytes: isize) {
    let left = ALLOWANCE.get().saturating_sub(bytes);
    ALLOWANCE.set(left);
    if left < 0 {
        exceed();
    }
}

#[inline]
fn refund(bytes: usize) {
    ALLOWANCE.set(ALLOWANCE.get().wrapping_add_unsigned(bytes));
}

#[cold]
fn exceed() {
    lift_limit();
    // An allocator may not unwind, and a null pointer would abort the process.
    ON_EXCESS.get()();
}

// SAFETY: every call goes on with its arguments unchanged, and `charge` never unwinds.
unsafe impl<A: GlobalAlloc> GlobalAlloc for GuardedAllocator<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        charge(layout.size() as isize);
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        charge(layout.size() as isize);
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        charge(size as isize - layout.size() as isize);
        unsafe { self.0.realloc(pointer, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        refund(layout.size());
        unsafe { self.0.dealloc(pointer, layout) }
    }
}

// SAFETY: as above.
unsafe impl GlobalAlloc for AllocationGuard {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { GuardedAllocator(System).alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { GuardedAllocator(System).alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { GuardedAllocator(System).realloc(pointer, layout, size) }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { GuardedAllocator(System).dealloc(pointer, layout) }
    }
}
