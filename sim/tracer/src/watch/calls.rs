//! The calls through which a command can learn about files or change their bytes, and the seccomp
//! program that stops it at them. Numbers in a [`Use`] are those of a call's arguments.
//!
//! A call on a descriptor that shows only attributes, such as `fgetxattr`, is not here: to look up
//! a name counts as seeing all of them but the time.

use libc::*;

use self::Span::{Buffer, Buffers, From, Whole};
use self::Use::*;
use crate::arch;

/// Calls from this number on are newer than the table. Those of the x32 interface are too.
pub(super) const FIRST_UNKNOWN: u64 = 470;

/// The second byte of the `ioctl` requests for terminals, and for a descriptor's flags.
const TERMINAL_REQUESTS: u32 = 0x5400;

/// A path, and the directory from which it starts if that is not the working directory.
#[derive(Clone, Copy)]
pub(super) struct PathArgument {
    pub base: Option<usize>,
    pub path: usize,
}

const fn named(path: usize) -> PathArgument {
    PathArgument { base: None, path }
}

const fn at(base: usize) -> PathArgument {
    PathArgument { base: Some(base), path: base + 1 }
}

/// A part of a file. With no offset, or one of -1, it starts at the descriptor's position.
#[derive(Clone, Copy)]
pub(super) enum Span {
    Whole,
    From(usize),
    /// The length is argument 2.
    Buffer(Option<usize>),
    /// Arguments 1 and 2 are an array of `iovec`.
    Buffers(Option<usize>),
}

#[derive(Clone, Copy)]
pub(super) enum Use {
    LooksUp(PathArgument),
    Stats(PathArgument),
    StatsOpened,
    /// It removes or moves a name. For a directory, what that holds matters.
    Unlinks(PathArgument),
    Executes(PathArgument),
    /// With the flags.
    Opens(PathArgument, usize),
    /// `openat2`.
    OpensHow,
    Truncates(PathArgument),
    Lists(usize),
    Reads(usize, Span),
    Writes(usize, Span),
    Maps,
    Protects,
    Allocates,
    Seeks,
    Controls,
    Binds,
    /// The address, which its length follows.
    Contacts(usize),
    /// It reaches files in a way that is not followed.
    Blinds,
    /// It does not work under a tracer.
    Disturbs,
}

#[derive(Clone, Copy)]
enum Stop {
    Never,
    Always,
    IfAny(u32, c_int),
    IfNone(u32, c_int),
    /// Unless it is an `ioctl` of the family [`TERMINAL_REQUESTS`].
    IfRareRequest,
}

pub(super) struct WatchedCall {
    pub number: c_long,
    pub uses: &'static [Use],
    /// When only writes are watched, and when reads are too.
    stops: [Stop; 2],
}

const fn read(number: c_long, uses: &'static [Use]) -> WatchedCall {
    WatchedCall { number, uses, stops: [Stop::Never, Stop::Always] }
}

const fn write(number: c_long, uses: &'static [Use]) -> WatchedCall {
    WatchedCall { number, uses, stops: [Stop::Always; 2] }
}

const fn when(number: c_long, stops: [Stop; 2], uses: &'static [Use]) -> WatchedCall {
    WatchedCall { number, uses, stops }
}

const NAME: &[Use] = &[LooksUp(named(0))];
const NAME_AT: &[Use] = &[LooksUp(at(0))];
const RENAME_AT: &[Use] = &[Unlinks(at(0)), Unlinks(at(2))];

const CALLS: &[WatchedCall] = &[
    read(SYS_read, &[Reads(0, Buffer(None))]),
    read(SYS_pread64, &[Reads(0, Buffer(Some(3)))]),
    read(SYS_readv, &[Reads(0, Buffers(None))]),
    read(SYS_preadv, &[Reads(0, Buffers(Some(3)))]),
    read(SYS_preadv2, &[Reads(0, Buffers(Some(3)))]),
    read(SYS_getdents64, &[Lists(0)]),
    // `SEEK_DATA` is 3, and `SEEK_HOLE` 4.
    when(SYS_lseek, [Stop::Never, Stop::IfAny(2, 6)], &[Seeks]),
    write(SYS_write, &[Writes(0, Buffer(None))]),
    write(SYS_pwrite64, &[Writes(0, Buffer(Some(3)))]),
    write(SYS_writev, &[Writes(0, Buffers(None))]),
    write(SYS_pwritev, &[Writes(0, Buffers(Some(3)))]),
    write(SYS_pwritev2, &[Writes(0, Buffers(Some(3)))]),
    write(SYS_ftruncate, &[Writes(0, From(1))]),
    write(SYS_truncate, &[Truncates(named(0))]),
    write(SYS_fallocate, &[Allocates]),
    write(SYS_sendfile, &[Reads(1, Whole), Writes(0, Whole)]),
    write(SYS_splice, &[Reads(0, Whole), Writes(2, Whole)]),
    write(SYS_copy_file_range, &[Reads(0, Whole), Writes(2, Whole)]),
    when(SYS_ioctl, [Stop::IfRareRequest; 2], &[Controls]),
    when(SYS_mmap, [Stop::IfAny(3, MAP_SHARED), Stop::IfNone(3, MAP_ANONYMOUS)], &[Maps]),
    when(SYS_mprotect, [Stop::IfAny(2, PROT_WRITE); 2], &[Protects]),
    when(SYS_pkey_mprotect, [Stop::IfAny(2, PROT_WRITE); 2], &[Protects]),
    when(SYS_openat, [Stop::IfAny(2, O_TRUNC), Stop::Always], &[Opens(at(0), 2)]),
    write(SYS_openat2, &[OpensHow]),
    write(SYS_execve, &[Executes(named(0))]),
    write(SYS_execveat, &[Executes(at(0))]),
    read(SYS_unlinkat, &[Unlinks(at(0))]),
    read(arch::RENAMEAT, RENAME_AT),
    read(SYS_renameat2, RENAME_AT),
    read(SYS_linkat, &[LooksUp(at(0)), LooksUp(at(2))]),
    read(SYS_symlinkat, &[LooksUp(at(1))]),
    read(SYS_inotify_add_watch, &[LooksUp(named(1))]),
    read(SYS_fanotify_mark, &[LooksUp(at(3))]),
    read(SYS_fstat, &[StatsOpened]),
    read(SYS_newfstatat, &[Stats(at(0))]),
    read(SYS_statx, &[Stats(at(0))]),
    read(SYS_faccessat, NAME_AT),
    read(SYS_faccessat2, NAME_AT),
    read(SYS_readlinkat, NAME_AT),
    read(SYS_mkdirat, NAME_AT),
    read(SYS_mknodat, NAME_AT),
    read(SYS_fchmodat, NAME_AT),
    read(SYS_fchownat, NAME_AT),
    read(SYS_utimensat, NAME_AT),
    read(SYS_name_to_handle_at, NAME_AT),
    // `fchmodat2`, the four `xattrat` calls, `file_getattr` and `file_setattr`.
    read(452, NAME_AT),
    read(463, NAME_AT),
    read(464, NAME_AT),
    read(465, NAME_AT),
    read(466, NAME_AT),
    read(468, NAME_AT),
    read(469, NAME_AT),
    read(SYS_chdir, NAME),
    read(SYS_statfs, NAME),
    read(SYS_getxattr, NAME),
    read(SYS_lgetxattr, NAME),
    read(SYS_listxattr, NAME),
    read(SYS_llistxattr, NAME),
    read(SYS_setxattr, NAME),
    read(SYS_lsetxattr, NAME),
    read(SYS_removexattr, NAME),
    read(SYS_lremovexattr, NAME),
    write(SYS_bind, &[Binds]),
    write(SYS_connect, &[Contacts(1)]),
    when(SYS_sendto, [Stop::IfAny(5, -1); 2], &[Contacts(4)]),
    write(SYS_io_uring_setup, &[Blinds]),
    write(SYS_io_setup, &[Blinds]),
    write(SYS_open_by_handle_at, &[Blinds]),
    write(SYS_chroot, &[Blinds]),
    write(SYS_pivot_root, &[Blinds]),
    write(SYS_setns, &[Blinds]),
    write(SYS_mount, &[Blinds]),
    write(SYS_move_mount, &[Blinds]),
    write(SYS_open_tree, &[Blinds]),
    write(SYS_fsopen, &[Blinds]),
    // `open_tree_attr`.
    write(467, &[Blinds]),
    write(SYS_ptrace, &[Disturbs]),
    when(SYS_clone, [Stop::IfAny(0, CLONE_UNTRACED); 2], &[Disturbs]),
];

#[cfg(target_arch = "x86_64")]
const OLDER_CALLS: &[WatchedCall] = &[
    when(SYS_open, [Stop::IfAny(1, O_TRUNC), Stop::Always], &[Opens(named(0), 1)]),
    write(SYS_creat, &[Truncates(named(0))]),
    read(SYS_getdents, &[Lists(0)]),
    read(SYS_unlink, NAME),
    read(SYS_rmdir, &[Unlinks(named(0))]),
    read(SYS_rename, &[Unlinks(named(0)), Unlinks(named(1))]),
    read(SYS_link, &[LooksUp(named(0)), LooksUp(named(1))]),
    read(SYS_symlink, &[LooksUp(named(1))]),
    read(SYS_stat, &[Stats(named(0))]),
    read(SYS_lstat, &[Stats(named(0))]),
    read(SYS_access, NAME),
    read(SYS_readlink, NAME),
    read(SYS_mkdir, NAME),
    read(SYS_mknod, NAME),
    read(SYS_chmod, NAME),
    read(SYS_chown, NAME),
    read(SYS_lchown, NAME),
    read(SYS_utime, NAME),
    read(SYS_utimes, NAME),
    read(SYS_futimesat, NAME_AT),
];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_CALLS: &[WatchedCall] = &[];

pub(super) fn watched() -> impl Iterator<Item = &'static WatchedCall> {
    CALLS.iter().chain(OLDER_CALLS)
}

pub(super) fn filter(with_reads: bool) -> Vec<sock_filter> {
    // Offsets in the kernel's `seccomp_data`.
    let (number, architecture, arguments) = (0, 4, 16);
    let instruction = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| instruction(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let unless = |test, value, skip| instruction(BPF_JMP | test, value, 0, skip);
    let trace = instruction(BPF_RET, SECCOMP_RET_TRACE, 0, 0);
    let allow = instruction(BPF_RET, SECCOMP_RET_ALLOW, 0, 0);

    let mut program = vec![
        load(architecture),
        instruction(BPF_JMP | BPF_JEQ, arch::AUDIT_ARCHITECTURE, 1, 0),
        trace,
        load(number),
        unless(BPF_JGE, FIRST_UNKNOWN as u32, 1),
        trace,
    ];
    for call in watched() {
        let testing = |argument: u32, bits: c_int, [if_any, if_none]: [sock_filter; 2]| {
            let test = unless(BPF_JSET, bits as u32, 1);
            let is_call = unless(BPF_JEQ, call.number as u32, 4);
            [is_call, load(arguments + 8 * argument), test, if_any, if_none]
        };
        match call.stops[usize::from(with_reads)] {
            Stop::Never => {}
            Stop::IfRareRequest => program.extend([
                unless(BPF_JEQ, call.number as u32, 5),
                load(arguments + 8),
                instruction(BPF_ALU | BPF_AND, 0xff00, 0, 0),
                unless(BPF_JEQ, TERMINAL_REQUESTS, 1),
                allow,
                trace,
            ]),
            Stop::Always => program.extend([unless(BPF_JEQ, call.number as u32, 1), trace]),
            Stop::IfAny(argument, bits) => program.extend(testing(argument, bits, [trace, allow])),
            Stop::IfNone(argument, bits) => program.extend(testing(argument, bits, [allow, trace])),
        }
    }
    program.push(allow);
    program
}
