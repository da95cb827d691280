//! Has the kernel note which pages a process writes, so that only those need to be compared.
//!
//! Since Linux 6.7 a userfaultfd can write-protect pages in such a way that a store just lifts the
//! protection, and `PAGEMAP_SCAN` lists the pages that still have it. Neither needs a privilege. But
//! only the process itself can open its userfaultfd, so a stopped thread is made to do that in place
//! of its own call, which it then makes after all.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::LazyLock;

use super::ranges::Ranges;
use crate::arch::{self, Postponed};
use crate::sys::Tid;
use crate::sys::pages::{self, Pages};
use crate::tracee::Tracee;

static HOLES_COUNT_AS_WRITTEN: LazyLock<bool> =
    LazyLock::new(|| pages::holes_count_as_written().unwrap_or(false));

/// Tracks the pages of one process.
pub(super) struct PageTracker {
    userfaultfd: OwnedFd,
    pagemap: File,
}

impl PageTracker {
    /// Whether the pages at these addresses can be tracked from now on.
    pub fn register(&self, addresses: &Range<u64>) -> bool {
        pages::register(&self.userfaultfd, addresses).is_ok()
    }

    /// The addresses that the kernel does not vouch for: all but the pages that are still protected.
    pub fn suspects(&self, addresses: &Range<u64>) -> Vec<Range<u64>> {
        if let Some(written) = self.written(addresses) {
            return written;
        }
        let mut untouched = Ranges::default();
        // After an error, as when the process has just ended, what was not reached is suspect.
        let _ = pages::scan(&self.pagemap, addresses, Pages::Protected, |range| {
            untouched.insert(range)
        });
        untouched.gaps(addresses.clone())
    }

    /// The same by a quicker way, where that is as sure.
    fn written(&self, addresses: &Range<u64>) -> Option<Vec<Range<u64>>> {
        HOLES_COUNT_AS_WRITTEN.then_some(())?;
        let (mut written, mut is_there) = (Vec::new(), false);
        pages::scan(&self.pagemap, addresses, Pages::Written, |run| written.push(run)).ok()?;
        // A process that has just ended has no pages left, and so none that are written.
        let first = addresses.start..addresses.start + pages::page_bytes();
        pages::scan(&self.pagemap, &first, Pages::Tracked, |_| is_there = true).ok()?;
        is_there.then_some(written)
    }

    /// Whether the pages at these addresses are protected now.
    pub fn protect(&self, addresses: &Range<u64>) -> bool {
        let page = pages::page_bytes();
        let whole = addresses.start - addresses.start % page..addresses.end.next_multiple_of(page);
        pages::protect(&self.userfaultfd, &whole).is_ok()
    }
}

enum Step {
    Opening(Postponed),
    /// The thread still has this descriptor.
    Opened(u64),
    Closing(Postponed),
}

/// The threads that are in the middle of opening a userfaultfd for us.
#[derive(Default)]
pub(super) struct Openers(HashMap<Tid, Step>);

impl Openers {
    /// Replaces the call that `tracee` is about to make. False if it is left as it was.
    pub fn begin(&mut self, tracee: Tracee) -> bool {
        // A filter of the program's own might kill it for a call that it never makes.
        let filters = |tracee: Tracee| tracee.status("Seccomp_filters");
        let ours = filters(Tracee(std::process::id() as Tid)).map(|inherited| inherited + 1);
        if ours.is_none() || filters(tracee) != ours {
            return false;
        }
        let postponed = arch::postpone(tracee.0, libc::SYS_userfaultfd, pages::USERFAULTFD_FLAGS);
        postponed.map(|call| self.0.insert(tracee.0, Step::Opening(call))).is_ok()
    }

    /// Likewise, if the thread has its userfaultfd still to close.
    pub fn proceed(&mut self, tid: Tid) -> bool {
        let Some(Step::Opened(fd)) = self.0.remove(&tid) else { return false };
        let postponed = arch::postpone(tid, libc::SYS_close, fd);
        postponed.map(|call| self.0.insert(tid, Step::Closing(call))).is_ok()
    }

    /// A call of `tracee` has returned. If it was one of ours, the thread is set to make its own.
    pub fn finish(&mut self, tracee: Tracee, process: Tid) -> Option<PageTracker> {
        let (call, opened) = match self.0.remove(&tracee.0)? {
            Step::Opening(call) => {
                (call, arch::result(tracee.0).ok().and_then(|fd| u64::try_from(fd).ok()))
            }
            Step::Closing(call) => (call, None),
            step @ Step::Opened(_) => return self.0.insert(tracee.0, step).and(None),
        };
        // This fails only if the thread has been killed.
        call.restore(tracee.0).ok()?;
        self.0.insert(tracee.0, Step::Opened(opened?));
        take_over(tracee, process, opened?).ok()
    }

    pub fn forget(&mut self, tid: Tid) {
        self.0.remove(&tid);
    }
}

fn take_over(tracee: Tracee, process: Tid, fd: u64) -> io::Result<PageTracker> {
    let table = tracee.descriptors().or_else(|_| Tracee(process).descriptors())?;
    let userfaultfd = table.duplicate(fd)?;
    pages::enable_tracking(&userfaultfd)?;
    Ok(PageTracker { userfaultfd, pagemap: File::open(tracee.proc("pagemap"))? })
}
