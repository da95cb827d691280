//! The `ioctl` requests of userfaultfd and of `/proc/PID/pagemap`. Each takes a struct of 64-bit
//! fields, given here as an array.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd};

const UFFDIO_API: u32 = 0xc018_aa3f;
const UFFDIO_REGISTER: u32 = 0xc020_aa00;
const UFFDIO_WRITEPROTECT: u32 = 0xc018_aa06;
const PAGEMAP_SCAN: u32 = 0xc060_6610;

const UFFD_API: u64 = 0xaa;
const UFFD_FEATURE_WP_UNPOPULATED: u64 = 1 << 13;
const UFFD_FEATURE_WP_ASYNC: u64 = 1 << 15;
const UFFDIO_REGISTER_MODE_WP: u64 = 2;
const UFFDIO_WRITEPROTECT_MODE_WP: u64 = 1;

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

/// Gives `each` the runs of pages that are registered, and still protected.
pub(crate) fn protected(
    pagemap: impl AsFd,
    addresses: &Range<u64>,
    mut each: impl FnMut(Range<u64>),
) -> io::Result<()> {
    // A start, an end and the categories.
    let mut runs = [[0u64; 3]; 256];
    let mut start = addresses.start;
    while start < addresses.end {
        let (size, flags, walk_end, max_pages) = (96, 0, 0, 0);
        let mut fields = [
            size,
            flags,
            start,
            addresses.end,
            walk_end,
            runs.as_mut_ptr() as u64,
            runs.len() as u64,
            max_pages,
            // The categories to invert, to require, of which to require one, and to report.
            PAGE_IS_WRITTEN,
            PAGE_IS_WRITTEN | PAGE_IS_WPALLOWED,
            PAGE_IS_PRESENT | PAGE_IS_SWAPPED,
            PAGE_IS_WPALLOWED,
        ];
        // SAFETY: the one address of ours is that of `runs`, with its length.
        let found = unsafe { ioctl(&pagemap, PAGEMAP_SCAN, &mut fields) }?;
        runs[..found].iter().for_each(|&[start, end, _]| each(start..end));
        start = if found < runs.len() { addresses.end } else { runs[found - 1][1] };
    }
    Ok(())
}
