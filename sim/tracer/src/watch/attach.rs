//! Puts a command that is being started under a tracer and a filter.

#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use libc::sock_filter;

use crate::sys::Tid;

/// Where a new process waits for its tracer, as a filtered call fails until there is one.
pub(super) struct Gate(UnixStream);

/// The gate, and what the new process must do just before it executes. That allocates nothing.
pub(super) fn gate(
    filter: Vec<sock_filter>,
) -> io::Result<(Gate, impl FnMut() + Send + Sync + 'static)> {
    let (ours, mut theirs) = UnixStream::pair()?;
    let our_descriptor = ours.as_raw_fd();
    let pass = move || {
        // SAFETY: this is the new process's copy, which nothing else in it uses.
        unsafe { libc::close(our_descriptor) };
        let id = std::process::id().to_ne_bytes();
        if theirs.write_all(&id).and_then(|()| theirs.read_exact(&mut [0])).is_ok() {
            let _ = theirs.write_all(&[install(&filter).into()]);
        }
    };
    Ok((Gate(ours), pass))
}

fn install(filter: &[sock_filter]) -> bool {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    let mode = libc::SECCOMP_MODE_FILTER as usize;
    // SAFETY: the one pointer is to a local, which covers exactly `filter`.
    unsafe {
        libc::prctl(libc::PR_SET_SECCOMP, mode, &program) == 0
            || (libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize) == 0
                && libc::prctl(libc::PR_SET_SECCOMP, mode, &program) == 0)
    }
}

/// It asks for no stop that a watch does not need.
fn seize(tid: Tid) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESECCOMP
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_EXITKILL;
    // SAFETY: the request takes no pointer.
    match unsafe { libc::ptrace(libc::PTRACE_SEIZE, tid, 0usize, options as usize) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

impl Gate {
    /// Makes the calling thread the process's tracer, and lets it go on.
    pub fn open(&mut self) -> io::Result<()> {
        let mut id = [0; 4];
        self.0.read_exact(&mut id)?;
        let opened = seize(Tid::from_ne_bytes(id)).and_then(|()| self.0.write_all(&[1]));
        opened.inspect_err(|_| _ = self.0.shutdown(std::net::Shutdown::Both))
    }

    /// Whether the process ran under the filter. It must have ended.
    pub fn was_filtered(mut self) -> bool {
        let mut answer = [0];
        self.0.set_nonblocking(true).and_then(|()| self.0.read_exact(&mut answer)).is_ok()
            && answer == [1]
    }
}

/// The processor time that the calling thread has used.
pub(super) fn thread_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the one pointer is to a local.
    unsafe { libc::clock_gettime(libc::CLOCK_THREAD_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
