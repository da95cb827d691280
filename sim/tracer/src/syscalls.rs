//! The traced system calls, and what each one's arguments ask for.

use std::fs;
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use brownout_model::image::SyncKind;

use crate::arch;
use crate::mappings::{MemoryCall, pages_at};
use crate::tracee::Tracee;

/// What a call asks for. Paths are ours: they lead through `/proc`.
pub(crate) enum Request {
    Open {
        path: PathBuf,
        flags: i32,
    },
    Write {
        fd: u64,
        source: Source,
        offset: Option<u64>,
        flags: i32,
    },
    Truncate {
        file: PathBuf,
        len: u64,
    },
    Allocate {
        file: PathBuf,
        mode: i32,
        offset: u64,
        len: u64,
    },
    /// Makes `len` bytes at `offset` share the extents of another file.
    Clone {
        file: PathBuf,
        offset: u64,
        len: u64,
    },
    /// An open with `O_TRUNC` that has no path.
    OpenHandle,
    SetMode {
        file: PathBuf,
        mode: u32,
    },
    /// Sets the times of `file`, or of the symbolic link that it is.
    SetTimes {
        file: PathBuf,
    },
    /// Sets or removes an extended attribute.
    SetExtended {
        file: PathBuf,
    },
    /// A new directory, symbolic link or empty file.
    Make {
        path: PathBuf,
    },
    Link {
        from: PathBuf,
        to: PathBuf,
    },
    Remove {
        path: PathBuf,
    },
    Rename {
        from: PathBuf,
        to: PathBuf,
        exchange: bool,
    },
    Sync {
        file: PathBuf,
        kind: SyncKind,
    },
    /// `msync` with `MS_SYNC`.
    SyncMemory(Range<u64>),
    /// `madvise` with `MADV_REMOVE`, which punches a hole in the file behind these addresses.
    ZeroMemory(Range<u64>),
    /// A sync of the file system that holds `file`, or of all of them.
    SyncAll {
        file: Option<PathBuf>,
    },
    /// A call that looks like a sync and makes nothing durable.
    StartWriteback {
        file: PathBuf,
    },
    /// A shared mapping of a file, which takes the place of any at `over`.
    Map {
        file: PathBuf,
        len: u64,
        offset: u64,
        writable: bool,
        over: Range<u64>,
    },
    /// A change to the mappings that there are.
    Memory(MemoryCall),
    /// A use of one of the [`REFUSED_INTERFACES`].
    Bypass(&'static str),
    Nothing,
}

/// Where a write's bytes come from.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Buffer(u64),
    Vector(u64),
    File,
    /// A pipe, which can keep the call waiting for another traced process.
    Pipe,
}

/// When a call stops its thread.
#[derive(Clone, Copy)]
pub(crate) enum StopWhen {
    Always,
    IfAnyBit {
        argument: u32,
        bits: i32,
    },
    /// Each pattern is a mask, and the value that the argument has under it.
    IfAnyPattern {
        argument: u32,
        patterns: &'static [(i32, i32)],
    },
}

type Decode = fn(Tracee, [u64; 6]) -> io::Result<Request>;

pub(crate) struct Traced {
    pub number: i64,
    pub name: &'static str,
    pub stop: StopWhen,
    pub decode: Decode,
}

impl Traced {
    const fn new(number: i64, name: &'static str, decode: Decode) -> Self {
        Self { number, name, stop: StopWhen::Always, decode }
    }

    const fn only_if(self, argument: u32, bits: i32) -> Self {
        Self { stop: StopWhen::IfAnyBit { argument, bits }, ..self }
    }

    const fn only_like(self, argument: u32, patterns: &'static [(i32, i32)]) -> Self {
        Self { stop: StopWhen::IfAnyPattern { argument, patterns }, ..self }
    }
}

pub(crate) fn traced() -> impl Iterator<Item = &'static Traced> {
    [WRITES, NAMES, ATTRIBUTES, SYNCS, MEMORY, BYPASSES, LEGACY].into_iter().flatten()
}

/// The ways to write without a call for each write. The program is told that the kernel lacks them.
pub const REFUSED_INTERFACES: [&str; 2] = [IO_URING, IO_SUBMIT];
const IO_URING: &str = "io_uring";
const IO_SUBMIT: &str = "io_submit";

/// The opens that stop only if they can change something.
pub(crate) const OPENS: &[i64] = &[
    libc::SYS_openat,
    #[cfg(target_arch = "x86_64")]
    libc::SYS_open,
];

const CWD: u64 = libc::AT_FDCWD as u64;
pub(crate) const CHANGING_OPEN: i32 =
    libc::O_CREAT | libc::O_TRUNC | (libc::O_TMPFILE & !libc::O_DIRECTORY);
/// These are the same on every architecture, and missing from `libc` on some.
const FCHMODAT2: i64 = 452;
const SETXATTRAT: i64 = 463;
const REMOVEXATTRAT: i64 = 466;
const FICLONE: u32 = 0x4004_9409;
const FICLONERANGE: u32 = 0x4020_940d;

fn write(fd: u64, source: Source, offset: Option<u64>) -> io::Result<Request> {
    Ok(Request::Write { fd, source, offset, flags: 0 })
}

fn offset_at(tracee: Tracee, pointer: u64) -> io::Result<Option<u64>> {
    (pointer != 0).then(|| tracee.word(pointer)).transpose()
}

fn rename(tracee: Tracee, [base, from, to_base, to, flags]: [u64; 5]) -> io::Result<Request> {
    let exchange = flags as u32 & libc::RENAME_EXCHANGE != 0;
    Ok(Request::Rename { from: tracee.path(base, from)?, to: tracee.path(to_base, to)?, exchange })
}

fn make(tracee: Tracee, base: u64, path: u64) -> io::Result<Request> {
    Ok(Request::Make { path: tracee.path(base, path)? })
}

fn remove(tracee: Tracee, base: u64, path: u64) -> io::Result<Request> {
    Ok(Request::Remove { path: tracee.path(base, path)? })
}

fn open(tracee: Tracee, base: u64, path: u64, flags: u64) -> io::Result<Request> {
    Ok(Request::Open { path: tracee.path(base, path)?, flags: flags as i32 })
}

/// `how` is the address of an `open_how`: flags, mode and rules for resolving the path.
fn open_how(tracee: Tracee, base: u64, path: u64, how: u64) -> io::Result<Request> {
    let flags = tracee.word(how)?;
    if tracee.word(how + 16)? & libc::RESOLVE_IN_ROOT == 0 || flags as i32 & CHANGING_OPEN == 0 {
        return open(tracee, base, path, flags);
    }
    Ok(Request::Open { path: tracee.path_in_root(base, path)?, flags: flags as i32 })
}

/// `range` is as in a `file_clone_range`, where a length of zero means all the rest.
fn clone(tracee: Tracee, fd: u64, [source, from, len, offset]: [u64; 4]) -> io::Result<Request> {
    let rest = fs::metadata(tracee.descriptor(source))?.len().saturating_sub(from);
    Ok(Request::Clone {
        file: tracee.descriptor(fd),
        offset,
        len: if len == 0 { rest } else { len },
    })
}

fn set_mode(tracee: Tracee, base: u64, path: u64, mode: u64) -> io::Result<Request> {
    Ok(Request::SetMode { file: tracee.path(base, path)?, mode: mode as u32 })
}

/// With no `path`, a call is about `base` itself.
fn subject(tracee: Tracee, base: u64, path: u64) -> io::Result<PathBuf> {
    if path == 0 { Ok(tracee.descriptor(base)) } else { tracee.path(base, path) }
}

fn set_times(tracee: Tracee, base: u64, path: u64) -> io::Result<Request> {
    Ok(Request::SetTimes { file: subject(tracee, base, path)? })
}

fn set_extended(tracee: Tracee, base: u64, path: u64) -> io::Result<Request> {
    Ok(Request::SetExtended { file: subject(tracee, base, path)? })
}

fn map(
    tracee: Tracee,
    [address, len, protection, flags, fd, offset]: [u64; 6],
) -> io::Result<Request> {
    let has = |bit| flags as i32 & bit != 0;
    let over = if has(libc::MAP_FIXED) { pages_at(address, len) } else { 0..0 };
    if !has(libc::MAP_SHARED) || has(libc::MAP_ANONYMOUS) {
        return Ok(Request::Memory(MemoryCall::Unmap(over)));
    }
    let writable = protection as i32 & libc::PROT_WRITE != 0;
    Ok(Request::Map { file: tracee.descriptor(fd), len, offset, writable, over })
}

fn remap(_: Tracee, [address, old_len, len, flags, to, _]: [u64; 6]) -> io::Result<Request> {
    let has = |bit| flags as i32 & bit != 0;
    Ok(Request::Memory(MemoryCall::Remap {
        // A length of zero asks for a second mapping of the same pages.
        from: pages_at(address, old_len.max(1)),
        len,
        keeps_old: old_len == 0 || has(libc::MREMAP_DONTUNMAP),
        over: if has(libc::MREMAP_FIXED) { pages_at(to, len) } else { 0..0 },
    }))
}

fn make_writable(_: Tracee, [address, len, ..]: [u64; 6]) -> io::Result<Request> {
    Ok(Request::Memory(MemoryCall::MakeWritable(pages_at(address, len))))
}

const WRITES: &[Traced] = &[
    Traced::new(libc::SYS_write, "write", |_, a| write(a[0], Source::Buffer(a[1]), None)),
    Traced::new(libc::SYS_writev, "writev", |_, a| write(a[0], Source::Vector(a[1]), None)),
    Traced::new(libc::SYS_pwrite64, "pwrite", |_, a| write(a[0], Source::Buffer(a[1]), Some(a[3]))),
    Traced::new(libc::SYS_pwritev, "pwritev", |_, a| write(a[0], Source::Vector(a[1]), Some(a[3]))),
    Traced::new(libc::SYS_pwritev2, "pwritev2", |_, a| {
        let offset = (a[3] != u64::MAX).then_some(a[3]);
        Ok(Request::Write { fd: a[0], source: Source::Vector(a[1]), offset, flags: a[5] as i32 })
    }),
    Traced::new(libc::SYS_sendfile, "sendfile", |_, a| write(a[0], Source::File, None)),
    Traced::new(libc::SYS_copy_file_range, "copy_file_range", |t, a| {
        write(a[2], Source::File, offset_at(t, a[3])?)
    }),
    Traced::new(libc::SYS_splice, "splice", |t, a| write(a[2], Source::Pipe, offset_at(t, a[3])?)),
    Traced::new(libc::SYS_tee, "tee", |_, a| write(a[1], Source::Pipe, None)),
    Traced::new(libc::SYS_vmsplice, "vmsplice", |_, a| write(a[0], Source::Vector(a[1]), None)),
    Traced::new(libc::SYS_truncate, "truncate", |t, a| {
        Ok(Request::Truncate { file: t.path(CWD, a[0])?, len: a[1] })
    }),
    Traced::new(libc::SYS_ftruncate, "ftruncate", |t, a| {
        Ok(Request::Truncate { file: t.descriptor(a[0]), len: a[1] })
    }),
    Traced::new(libc::SYS_fallocate, "fallocate", |t, a| {
        let file = t.descriptor(a[0]);
        Ok(Request::Allocate { file, mode: a[1] as i32, offset: a[2], len: a[3] })
    }),
    Traced::new(libc::SYS_ioctl, "ioctl(FICLONE)", |t, a| match a[1] as u32 {
        FICLONE => clone(t, a[0], [a[2], 0, 0, 0]),
        FICLONERANGE => {
            let field = |index: u64| t.word(a[2] + 8 * index);
            clone(t, a[0], [field(0)?, field(1)?, field(2)?, field(3)?])
        }
        _ => Ok(Request::Nothing),
    })
    // The "write" direction bit, which the common terminal and socket requests lack.
    .only_if(1, 0x4000_0000),
];

const NAMES: &[Traced] = &[
    Traced::new(libc::SYS_openat, "open", |t, a| open(t, a[0], a[1], a[2]))
        .only_if(2, CHANGING_OPEN),
    Traced::new(libc::SYS_openat2, "open", |t, a| open_how(t, a[0], a[1], a[2])),
    Traced::new(libc::SYS_open_by_handle_at, "open", |_, _| Ok(Request::OpenHandle))
        .only_if(2, libc::O_TRUNC),
    Traced::new(libc::SYS_fchmod, "chmod", |t, a| {
        Ok(Request::SetMode { file: t.descriptor(a[0]), mode: a[1] as u32 })
    }),
    Traced::new(libc::SYS_fchmodat, "chmod", |t, a| set_mode(t, a[0], a[1], a[2])),
    Traced::new(FCHMODAT2, "chmod", |t, a| set_mode(t, a[0], a[1], a[2])),
    Traced::new(libc::SYS_mkdirat, "mkdir", |t, a| make(t, a[0], a[1])),
    Traced::new(libc::SYS_mknodat, "mknod", |t, a| make(t, a[0], a[1])),
    Traced::new(libc::SYS_symlinkat, "symlink", |t, a| make(t, a[1], a[2])),
    Traced::new(libc::SYS_linkat, "link", |t, a| {
        Ok(Request::Link { from: t.path(a[0], a[1])?, to: t.path(a[2], a[3])? })
    }),
    Traced::new(libc::SYS_unlinkat, "unlink", |t, a| remove(t, a[0], a[1])),
    Traced::new(arch::RENAMEAT, "rename", |t, a| rename(t, [a[0], a[1], a[2], a[3], 0])),
    Traced::new(libc::SYS_renameat2, "rename", |t, a| rename(t, [a[0], a[1], a[2], a[3], a[4]])),
];

const ATTRIBUTES: &[Traced] = &[
    Traced::new(libc::SYS_utimensat, "utimes", |t, a| set_times(t, a[0], a[1])),
    Traced::new(libc::SYS_setxattr, "setxattr", |t, a| set_extended(t, CWD, a[0])),
    Traced::new(libc::SYS_lsetxattr, "setxattr", |t, a| set_extended(t, CWD, a[0])),
    Traced::new(libc::SYS_fsetxattr, "setxattr", |t, a| set_extended(t, a[0], 0)),
    Traced::new(SETXATTRAT, "setxattr", |t, a| set_extended(t, a[0], a[1])),
    Traced::new(libc::SYS_removexattr, "removexattr", |t, a| set_extended(t, CWD, a[0])),
    Traced::new(libc::SYS_lremovexattr, "removexattr", |t, a| set_extended(t, CWD, a[0])),
    Traced::new(libc::SYS_fremovexattr, "removexattr", |t, a| set_extended(t, a[0], 0)),
    Traced::new(REMOVEXATTRAT, "removexattr", |t, a| set_extended(t, a[0], a[1])),
];

const SYNCS: &[Traced] = &[
    Traced::new(libc::SYS_fsync, "fsync", |t, a| {
        Ok(Request::Sync { file: t.descriptor(a[0]), kind: SyncKind::Full })
    }),
    Traced::new(libc::SYS_fdatasync, "fdatasync", |t, a| {
        Ok(Request::Sync { file: t.descriptor(a[0]), kind: SyncKind::Data })
    }),
    Traced::new(libc::SYS_msync, "msync", |_, a| Ok(Request::SyncMemory(pages_at(a[0], a[1]))))
        .only_if(2, libc::MS_SYNC),
    Traced::new(libc::SYS_sync, "sync", |_, _| Ok(Request::SyncAll { file: None })),
    Traced::new(libc::SYS_syncfs, "syncfs", |t, a| {
        Ok(Request::SyncAll { file: Some(t.descriptor(a[0])) })
    }),
    Traced::new(arch::SYNC_FILE_RANGE, "sync_file_range", |t, a| {
        Ok(Request::StartWriteback { file: t.descriptor(a[0]) })
    }),
];

const MEMORY: &[Traced] = &[
    Traced::new(libc::SYS_mmap, "mmap", map).only_like(
        3,
        // The dynamic loader, which sets `MAP_DENYWRITE`, replaces only mappings of its own.
        &[
            (libc::MAP_SHARED, libc::MAP_SHARED),
            (libc::MAP_FIXED | libc::MAP_DENYWRITE, libc::MAP_FIXED),
        ],
    ),
    Traced::new(libc::SYS_munmap, "munmap", |_, a| {
        Ok(Request::Memory(MemoryCall::Unmap(pages_at(a[0], a[1]))))
    }),
    Traced::new(libc::SYS_mremap, "mremap", remap),
    Traced::new(libc::SYS_remap_file_pages, "remap_file_pages", |_, a| {
        let offset = pages_at(0, 1).end.saturating_mul(a[3]);
        Ok(Request::Memory(MemoryCall::Rearrange { addresses: pages_at(a[0], a[1]), offset }))
    }),
    Traced::new(libc::SYS_mprotect, "mprotect", make_writable).only_if(2, libc::PROT_WRITE),
    Traced::new(libc::SYS_pkey_mprotect, "mprotect", make_writable).only_if(2, libc::PROT_WRITE),
    Traced::new(libc::SYS_madvise, "madvise(MADV_REMOVE)", |_, a| {
        Ok(Request::ZeroMemory(pages_at(a[0], a[1])))
    })
    .only_like(2, &[(!0, libc::MADV_REMOVE)]),
];

const BYPASSES: &[Traced] = &[
    Traced::new(libc::SYS_io_uring_setup, "io_uring_setup", |_, _| Ok(Request::Bypass(IO_URING))),
    Traced::new(libc::SYS_io_uring_enter, "io_uring_enter", |_, _| Ok(Request::Bypass(IO_URING))),
    Traced::new(libc::SYS_io_setup, "io_setup", |_, _| Ok(Request::Bypass(IO_SUBMIT))),
    Traced::new(libc::SYS_io_submit, "io_submit", |_, _| Ok(Request::Bypass(IO_SUBMIT))),
];

#[cfg(target_arch = "x86_64")]
const LEGACY: &[Traced] = &[
    Traced::new(libc::SYS_open, "open", |t, a| open(t, CWD, a[0], a[1])).only_if(1, CHANGING_OPEN),
    Traced::new(libc::SYS_creat, "open", |t, a| {
        open(t, CWD, a[0], (libc::O_CREAT | libc::O_TRUNC) as u64)
    }),
    Traced::new(libc::SYS_chmod, "chmod", |t, a| set_mode(t, CWD, a[0], a[1])),
    Traced::new(libc::SYS_utime, "utimes", |t, a| set_times(t, CWD, a[0])),
    Traced::new(libc::SYS_utimes, "utimes", |t, a| set_times(t, CWD, a[0])),
    Traced::new(libc::SYS_futimesat, "utimes", |t, a| set_times(t, a[0], a[1])),
    Traced::new(libc::SYS_mkdir, "mkdir", |t, a| make(t, CWD, a[0])),
    Traced::new(libc::SYS_mknod, "mknod", |t, a| make(t, CWD, a[0])),
    Traced::new(libc::SYS_symlink, "symlink", |t, a| make(t, CWD, a[1])),
    Traced::new(libc::SYS_link, "link", |t, a| {
        Ok(Request::Link { from: t.path(CWD, a[0])?, to: t.path(CWD, a[1])? })
    }),
    Traced::new(libc::SYS_unlink, "unlink", |t, a| remove(t, CWD, a[0])),
    Traced::new(libc::SYS_rmdir, "rmdir", |t, a| remove(t, CWD, a[0])),
    Traced::new(libc::SYS_rename, "rename", |t, a| rename(t, [CWD, a[0], CWD, a[1], 0])),
];

#[cfg(not(target_arch = "x86_64"))]
const LEGACY: &[Traced] = &[];
