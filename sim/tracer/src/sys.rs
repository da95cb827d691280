//! The system calls that neither the standard library nor rustix has: `fork` and `ptrace`. All of the
//! crate's `unsafe` is here, in `keeper` and in `watch`.

#![allow(unsafe_code)]

pub(crate) mod pages;
pub(crate) mod processors;

use std::ffi::{CStr, CString};
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;

use libc::{c_int, c_long, sock_filter};
use rustix::io::Errno;
use rustix::process::{WaitOptions, wait};

/// A process or thread id.
pub(crate) type Tid = libc::pid_t;

fn checked(result: c_long) -> io::Result<c_long> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// # Safety
/// Where `request` takes a pointer, it must be valid for what the request reads or writes.
unsafe fn ptrace(request: c_long, tid: Tid, address: usize, data: usize) -> io::Result<c_long> {
    // SAFETY: passed on to the caller.
    checked(unsafe { libc::syscall(libc::SYS_ptrace, request, c_long::from(tid), address, data) })
}

/// Starts `argv` under `filter`, traced by the calling thread. If the program cannot be started,
/// the returned pipe holds the `errno` once the child has ended.
pub(crate) fn spawn_traced(
    argv: &[CString],
    environment: &[CString],
    start: Option<&CStr>,
    stdout: PipeWriter,
    with_stderr: bool,
    filter: &[sock_filter],
) -> io::Result<(Tid, PipeReader)> {
    let pointers = |strings: &[CString]| -> Vec<_> {
        strings.iter().map(|text| text.as_ptr()).chain([std::ptr::null()]).collect()
    };
    let (argv, environment) = (pointers(argv), pointers(environment));
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    let (mut gate, mut opener) = io::pipe()?;
    let (failure, mut reporter) = io::pipe()?;

    // SAFETY: the child allocates nothing and takes no lock before it executes or exits.
    let tid = checked(unsafe { libc::fork() }.into())? as Tid;
    if tid == 0 {
        drop(opener);
        // SAFETY: the pointers refer to this frame's copies, and both lists end with a null.
        unsafe {
            libc::signal(libc::SIGPIPE, libc::SIG_DFL);
            // A filtered call fails until there is a tracer, so wait for it.
            if gate.read_exact(&mut [0]).is_ok()
                && start.is_none_or(|start| libc::chdir(start.as_ptr()) == 0)
                && libc::dup2(stdout.as_raw_fd(), libc::STDOUT_FILENO) >= 0
                && (!with_stderr || libc::dup2(stdout.as_raw_fd(), libc::STDERR_FILENO) >= 0)
                && libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize) == 0
                && libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &program)
                    == 0
            {
                libc::execvpe(argv[0], argv.as_ptr(), environment.as_ptr());
            }
            let errno = io::Error::last_os_error().raw_os_error().unwrap_or(0);
            let _ = reporter.write_all(&errno.to_ne_bytes());
            libc::_exit(127);
        }
    }
    // If this fails, the closed gate ends the child.
    seize(tid)?;
    opener.write_all(&[1])?;
    Ok((tid, failure))
}

/// Makes the calling thread the tracer of `tid`, and of all that it starts from now on.
pub(crate) fn seize(tid: Tid) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESECCOMP
        | libc::PTRACE_O_TRACESYSGOOD
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACEEXEC
        | libc::PTRACE_O_TRACEEXIT
        | libc::PTRACE_O_EXITKILL;
    // SAFETY: the request takes no pointer.
    unsafe { ptrace(libc::PTRACE_SEIZE as c_long, tid, 0, options as usize) }.map(drop)
}

/// Puts every thread of this process under `filter`.
pub(crate) fn confine(filter: &[sock_filter]) -> io::Result<()> {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    let (mode, flags) = (libc::SECCOMP_SET_MODE_FILTER, libc::SECCOMP_FILTER_FLAG_TSYNC);
    // SAFETY: the one pointer is to a local, which covers exactly `filter`.
    let refused_by = unsafe {
        checked(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize).into())?;
        checked(libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program))?
    };
    match refused_by {
        0 => Ok(()),
        tid => Err(io::Error::other(format!("thread {tid} has a seccomp filter of its own"))),
    }
}

/// Copies this process, whose other threads must hold no lock. The copy gets 0.
pub(crate) fn fork() -> io::Result<Tid> {
    // SAFETY: the copy has only this thread, and the C library resets its own locks in it. A lock
    // that another thread did hold would stay held, which can hang the copy but not corrupt it.
    checked(unsafe { libc::fork() }.into()).map(|tid| tid as Tid)
}

/// Whether two threads have one address space. False if the kernel will not say.
pub(crate) fn share_memory(first: Tid, second: Tid) -> bool {
    const KCMP_VM: usize = 1;
    let (first, second) = (c_long::from(first), c_long::from(second));
    // SAFETY: the call takes no pointer.
    unsafe { libc::syscall(libc::SYS_kcmp, first, second, KCMP_VM, 0usize, 0usize) == 0 }
}

/// The thread that a tracee's stop tells of: the one that it has started, or its own former self.
pub(crate) fn event_thread(tid: Tid) -> Option<Tid> {
    let mut message = 0u64;
    // SAFETY: the kernel writes one word.
    unsafe { ptrace(libc::PTRACE_GETEVENTMSG as c_long, tid, 0, &raw mut message as usize) }
        .ok()?;
    Some(message as Tid)
}

/// Fills `into` from a thread's `buffers`, each an address and a length, as far as it may read them.
pub(crate) fn read_memory(tid: Tid, buffers: &[[u64; 2]], into: &mut [u8]) -> io::Result<usize> {
    let ours = libc::iovec { iov_base: into.as_mut_ptr().cast(), iov_len: into.len() };
    let (theirs, count) = (buffers.as_ptr().cast(), buffers.len() as _);
    // SAFETY: `ours` covers exactly `into`, and a pair of words is laid out as an `iovec` is.
    let read = unsafe { libc::process_vm_readv(tid, &ours, 1, theirs, count, 0) };
    checked(read as c_long).map(|read| read as usize)
}

/// Whether a thread is known to have no `RLIMIT_FSIZE`. The thread 0 is the calling one.
pub(crate) fn may_write_any_size(tid: Tid) -> bool {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the one pointer is to a local.
    unsafe { libc::prlimit(tid, libc::RLIMIT_FSIZE, std::ptr::null(), &mut limit) };
    limit.rlim_cur == libc::RLIM_INFINITY
}

/// Ends this process at once: no destructor runs, and no buffer is flushed.
pub fn exit_now(code: i32) -> ! {
    // SAFETY: the call takes no pointer.
    unsafe { libc::_exit(code) }
}

/// Waits for one of this thread's tracees to stop or end. `None` when none is left.
pub(crate) fn wait_for_tracee() -> io::Result<Option<(Tid, c_int)>> {
    let options = WaitOptions::from_bits_retain((libc::__WALL | libc::__WNOTHREAD) as u32);
    loop {
        match wait(options) {
            Ok(Some((tid, status))) => return Ok(Some((tid.as_raw_pid(), status.as_raw()))),
            Ok(None) | Err(Errno::INTR) => {}
            Err(Errno::CHILD) => return Ok(None),
            Err(error) => return Err(error.into()),
        }
    }
}

/// Like [`wait_for_tracee`], but `None` if nothing has happened yet.
pub(crate) fn poll_tracees() -> Option<(Tid, c_int)> {
    let options =
        WaitOptions::from_bits_retain((libc::__WALL | libc::__WNOTHREAD | libc::WNOHANG) as u32);
    wait(options).ok()?.map(|(tid, status)| (tid.as_raw_pid(), status.as_raw()))
}

/// Whether a server could listen on this port of 127.0.0.1.
///
/// It binds and does not listen. A copy of the socket lives on for a moment in any process that
/// another thread is starting, and a listening one would keep the server from the port.
pub fn port_is_free(port: u16) -> bool {
    let address = libc::sockaddr_in {
        sin_family: libc::AF_INET as libc::sa_family_t,
        sin_port: port.to_be(),
        sin_addr: libc::in_addr { s_addr: libc::INADDR_LOOPBACK.to_be() },
        sin_zero: [0; 8],
    };
    let reuse: c_int = 1;
    // SAFETY: each pointer is to a local, with that local's size. The socket is ours to close.
    unsafe {
        let socket = libc::socket(libc::AF_INET, libc::SOCK_STREAM | libc::SOCK_CLOEXEC, 0);
        libc::setsockopt(
            socket,
            libc::SOL_SOCKET,
            libc::SO_REUSEADDR,
            (&raw const reuse).cast(),
            size_of_val(&reuse) as u32,
        );
        let bound =
            libc::bind(socket, (&raw const address).cast(), size_of_val(&address) as u32) == 0;
        libc::close(socket);
        bound
    }
}

/// How a stopped tracee goes on.
pub(crate) enum Resume {
    /// Until the next event, with this signal delivered unless it is 0.
    Freely(c_int),
    /// Until its current system call returns.
    ToReturn,
    /// It stays stopped, as job control asked.
    Stopped,
}

/// Lets a tracee go on. One that was killed in the meantime is reported by the next wait.
pub(crate) fn resume(tid: Tid, how: Resume) {
    let (request, signal) = match how {
        Resume::Freely(signal) => (libc::PTRACE_CONT, signal),
        Resume::ToReturn => (libc::PTRACE_SYSCALL, 0),
        Resume::Stopped => (libc::PTRACE_LISTEN, 0),
    };
    // SAFETY: these requests take no pointer.
    let _ = unsafe { ptrace(request as c_long, tid, 0, signal as usize) };
}

/// The kernel's `ptrace_syscall_info`, as it is at a seccomp stop.
#[repr(C)]
#[derive(Default)]
pub(crate) struct Syscall {
    stop: u8,
    pub architecture: u32,
    instruction_and_stack: [u64; 2],
    pub number: u64,
    pub arguments: [u64; 6],
}

/// The call that a tracee is about to make, or `None` if it has moved on because it was killed.
pub(crate) fn pending_syscall(tid: Tid) -> io::Result<Option<Syscall>> {
    const GET_SYSCALL_INFO: c_long = 0x420e;
    const SECCOMP_STOP: u8 = 3;
    let mut call = Syscall::default();
    // SAFETY: the kernel writes at most the given size, and any bits are a valid `Syscall`.
    match unsafe { ptrace(GET_SYSCALL_INFO, tid, size_of::<Syscall>(), &raw mut call as usize) } {
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => Ok(None),
        result => result.map(|_| (call.stop == SECCOMP_STOP).then_some(call)),
    }
}

/// Reads or writes the first `words` of one of a stopped tracee's register sets.
pub(crate) fn transfer_registers(
    tid: Tid,
    set: usize,
    words: &mut [u64],
    write: bool,
) -> io::Result<()> {
    let request = if write { libc::PTRACE_SETREGSET } else { libc::PTRACE_GETREGSET };
    let mut span = libc::iovec { iov_base: words.as_mut_ptr().cast(), iov_len: size_of_val(words) };
    // SAFETY: `span` covers exactly `words`.
    unsafe { ptrace(request as c_long, tid, set, &raw mut span as usize) }.map(drop)
}
