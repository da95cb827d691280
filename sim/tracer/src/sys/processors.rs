//! Which processors a thread may run on.

use super::Tid;

/// A bit for each of the first 1,024.
#[derive(Clone, Copy)]
pub(crate) struct Processors([u64; 16]);

/// The one that the calling thread is on.
pub(crate) fn current() -> Option<usize> {
    // SAFETY: the call takes no pointer.
    usize::try_from(unsafe { libc::sched_getcpu() }).ok()
}

impl Processors {
    /// The thread 0 is the calling one.
    pub fn of(tid: Tid) -> Option<Self> {
        let mut bits = [0; 16];
        // SAFETY: the kernel writes at most the given size.
        let result =
            unsafe { libc::sched_getaffinity(tid, size_of_val(&bits), bits.as_mut_ptr().cast()) };
        (result == 0).then_some(Self(bits))
    }

    /// That one alone, if it is among them.
    pub fn only(&self, processor: usize) -> Option<Self> {
        let (mut bits, word) = ([0; 16], processor / 64);
        *bits.get_mut(word)? = self.0.get(word)? & 1 << (processor % 64);
        (bits[word] != 0).then_some(Self(bits))
    }

    /// It does nothing if the thread has ended, or is not ours to move.
    pub fn apply(&self, tid: Tid) {
        // SAFETY: the kernel reads at most the given size.
        unsafe { libc::sched_setaffinity(tid, size_of_val(&self.0), self.0.as_ptr().cast()) };
    }
}
