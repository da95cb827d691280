//! The `ioctl` requests of userfaultfd and of `/proc/PID/pagemap`. Each takes a struct of 64-bit
//! fields, given here as an array.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

/// With `UFFD_USER_MODE_ONLY`, which needs no privilege.
pub(crate) const USERFAULTFD_FLAGS: u64 = libc::O_CLOEXEC as u64 | 1;

const UFFDIO_API: u32 = 0xc018_aa3f;
const UFFDIO_REGISTER: u32 = 0xc020_aa00;
const UFFDIO_WRITEPROTECT: u32 = 0xc018_aa06;
const PAGEMAP_SCAN: u32 = 0xc060_6610;

const UFFD_API: u64 = 0xaa;
const UFFD_FEATURE_WP_UNPOPULATED: u64 = 1 << 13;
const UFFD_FEATURE_WP_ASYNC: u64 = 1 << 15;
const UFFDIO_REGISTER_MODE_WP: u64 = 2;
const UFFDIO_WRITEPROTECT_MODE_WP: u64 = 1;

const PM_SCAN_CHECK_WPASYNC: u64 = 2;
const PAGE_IS_WPALLOWED: u64 = 1;
const PAGE_IS_WRITTEN: u64 = 2;
const PAGE_IS_PRESENT: u64 = 8;
/// It is also said of a protected page that is not mapped in.
const PAGE_IS_SWAPPED: u64 = 16;

/// # Safety
/// Any field that `request` takes as an address of ours must be valid for what it does there.
unsafe fn ioctl(fd: impl AsFd, request: u32, fields: &mut [u64]) -> io::Result<usize> {
    assert_eq!(request as usize >> 16 & 0x3fff, size_of_val(fields), "a request has its size");
    // SAFETY: the kernel touches as many bytes as the request says, and the rest is up to the caller.
    let result = unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), request as _, fields.as_mut_ptr()) };
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

pub(crate) fn page_bytes() -> u64 {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as u64 }
}

/// Makes a store to a protected page lift the protection, with no stop.
pub(crate) fn enable_tracking(userfaultfd: impl AsFd) -> io::Result<()> {
    let mut fields = [UFFD_API, UFFD_FEATURE_WP_ASYNC | UFFD_FEATURE_WP_UNPOPULATED, 0];
    // SAFETY: no field is an address.
    unsafe { ioctl(userfaultfd, UFFDIO_API, &mut fields) }.map(drop)
}

pub(crate) fn register(userfaultfd: impl AsFd, addresses: &Range<u64>) -> io::Result<()> {
    let mut fields = [addresses.start, addresses.end - addresses.start, UFFDIO_REGISTER_MODE_WP, 0];
    // SAFETY: the addresses are the tracee's.
    unsafe { ioctl(userfaultfd, UFFDIO_REGISTER, &mut fields) }.map(drop)
}

pub(crate) fn protect(userfaultfd: impl AsFd, addresses: &Range<u64>) -> io::Result<()> {
    let len = addresses.end - addresses.start;
    let mut fields = [addresses.start, len, UFFDIO_WRITEPROTECT_MODE_WP];
    // SAFETY: the addresses are the tracee's.
    unsafe { ioctl(userfaultfd, UFFDIO_WRITEPROTECT, &mut fields) }.map(drop)
}

/// Which pages a scan lists.
#[derive(Clone, Copy)]
pub(crate) enum Pages {
    /// Those that are registered.
    Tracked,
    /// Those that are registered, and still protected.
    Protected,
    /// Those that are not protected, which is much the quickest to ask. It fails if some are not
    /// registered. It may miss those without a page table: see [`holes_count_as_written`].
    Written,
}

/// Gives `each` the runs of `wanted` pages, in order.
pub(crate) fn scan(
    pagemap: impl AsFd,
    addresses: &Range<u64>,
    wanted: Pages,
    mut each: impl FnMut(Range<u64>),
) -> io::Result<()> {
    // The flags, and the categories to invert, to require, of which to require one, and to report.
    let (flags, [invert, all, any, report]) = match wanted {
        Pages::Tracked => (0, [0, PAGE_IS_WPALLOWED, 0, PAGE_IS_WPALLOWED]),
        Pages::Protected => {
            let (all, any) =
                (PAGE_IS_WRITTEN | PAGE_IS_WPALLOWED, PAGE_IS_PRESENT | PAGE_IS_SWAPPED);
            (0, [PAGE_IS_WRITTEN, all, any, PAGE_IS_WPALLOWED])
        }
        Pages::Written => (PM_SCAN_CHECK_WPASYNC, [0, PAGE_IS_WRITTEN, 0, PAGE_IS_WRITTEN]),
    };
    // A start, an end and the categories.
    let mut runs = [[0u64; 3]; 256];
    let Range { mut start, end } = *addresses;
    while start < end {
        let (size, walk_end, max_pages) = (96, 0, 0);
        let (list, len) = (runs.as_mut_ptr() as u64, runs.len() as u64);
        let mut fields =
            [size, flags, start, end, walk_end, list, len, max_pages, invert, all, any, report];
        // SAFETY: the one address of ours is that of `runs`, with its length.
        let found = unsafe { ioctl(&pagemap, PAGEMAP_SCAN, &mut fields) }?;
        runs[..found].iter().for_each(|&[start, end, _]| each(start..end));
        start = if found < runs.len() { end } else { runs[found - 1][1] };
    }
    Ok(())
}

/// Whether this kernel lists as [written](Pages::Written) the pages that have no page table. It can
/// take away the table of pages that were written. This tries it on a mapping of our own.
pub(crate) fn holes_count_as_written() -> io::Result<bool> {
    const LEN: usize = 8 << 20;
    let pagemap = File::open("/proc/self/pagemap")?;
    let (protection, flags) =
        (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED | libc::MAP_ANONYMOUS);
    // SAFETY: the descriptor and the mapping are new, and the mapping is never touched.
    unsafe {
        let fd = super::checked(libc::syscall(libc::SYS_userfaultfd, USERFAULTFD_FLAGS))?;
        let userfaultfd = OwnedFd::from_raw_fd(fd as i32);
        enable_tracking(&userfaultfd)?;
        let start = libc::mmap(std::ptr::null_mut(), LEN, protection, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let (all, mut listed) = (start as u64..start as u64 + LEN as u64, 0);
        let scanned = register(&userfaultfd, &all).and_then(|()| {
            scan(pagemap, &all, Pages::Written, |run| listed += run.end - run.start)
        });
        libc::munmap(start, LEN);
        scanned.map(|()| listed == LEN as u64)
    }
}
