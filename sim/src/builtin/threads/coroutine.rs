//! Threads as stackful coroutines, which can suspend from any depth of the engine's code.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::io;
use std::ptr::NonNull;

use corosensei::stack::DefaultStack;
use corosensei::{CoroutineResult, Yielder};

/// Only the pages that are touched take memory.
const STACK_BYTES: usize = 2 << 20;

/// Why a thread has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    Pause,
    /// It is about to make an I/O call.
    Io,
    /// The lock around a value of this type was not free.
    Contend(&'static str),
    Wait {
        condvar: usize,
        has_timeout: bool,
    },
    Notify {
        condvar: usize,
        all: bool,
    },
}

/// Why it goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wake {
    Normally,
    TimedOut,
    /// It must unwind.
    Cancelled,
}

thread_local! {
    /// That of the coroutine which is running, and `None` while none is.
    static YIELDER: Cell<Option<NonNull<Yielder<Wake, Request>>>> = const { Cell::new(None) };
    /// Mapping a stack takes longer than most threads run.
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

pub(super) struct Coroutine(Option<corosensei::Coroutine<Wake, Request, ()>>);

impl Coroutine {
    pub fn new(body: impl FnOnce() + 'static) -> io::Result<Self> {
        let spare = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack = spare.map_or_else(|| DefaultStack::new(STACK_BYTES), Ok)?;
        Ok(Self(Some(corosensei::Coroutine::with_stack(stack, |yielder, wake| {
            // Dropping a body that never ran may take a lock too.
            YIELDER.set(Some(NonNull::from(yielder)));
            if wake != Wake::Cancelled {
                body();
            }
        }))))
    }

    /// Runs it until it suspends, or else to its end. A panic in it goes on from here.
    pub fn resume(&mut self, wake: Wake) -> Option<Request> {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                YIELDER.set(None);
            }
        }
        let _leave = Leave;
        let coroutine = self.0.as_mut().filter(|coroutine| !coroutine.done())?;
        match coroutine.resume(wake) {
            CoroutineResult::Yield(request) => Some(request),
            CoroutineResult::Return(()) => None,
        }
    }
}

impl Drop for Coroutine {
    fn drop(&mut self) {
        match self.0.take() {
            Some(finished) if finished.done() => {
                SPARE_STACKS.with_borrow_mut(|spare| spare.push(finished.into_stack()));
            }
            // It is stuck in a destructor, where a second unwinding would abort the process.
            Some(stuck) if stuck.started() => std::mem::forget(stuck),
            _ => {}
        }
    }
}

/// Hands control to whoever resumed the running coroutine. `None` if none is running.
pub(super) fn suspend(request: Request) -> Option<Wake> {
    let yielder = YIELDER.take()?;
    // SAFETY: a yielder lives as long as its coroutine's body. Only that body sets `YIELDER` to it,
    // and `resume` clears `YIELDER` however control leaves the body. So it is alive, and we are on
    // its stack.
    let wake = unsafe { yielder.as_ref() }.suspend(request);
    YIELDER.set(Some(yielder));
    Some(wake)
}
