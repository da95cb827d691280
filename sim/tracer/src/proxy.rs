//! Makes a small write in its thread's place, so that the thread stops once and not twice.
//!
//! A copy of the thread's descriptor shares its position and its flags, so a write through the copy
//! is the same write. If ours fails, nothing has happened, and the thread makes its own call: an error,
//! and any signal that comes with one, is always the kernel's answer to the program.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::FileExt;
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::sys::{self, Syscall, Tid};
use crate::tracee::{Descriptors, OpenFile, Tracee};

/// Beside a larger write, a second stop costs little.
const MAX_BYTES: u64 = 64 << 10;
/// The kernel's limit on the buffers of one call.
const MAX_BUFFERS: u64 = 1024;
/// Each takes a descriptor of ours.
const MAX_THREADS: usize = 64;

const WRITES: [i64; 4] = [libc::SYS_write, libc::SYS_pwrite64, libc::SYS_writev, libc::SYS_pwritev];
const SYNCS: [i64; 2] = [libc::SYS_fsync, libc::SYS_fdatasync];

static COPIES: RwLock<()> = RwLock::new(());

/// To be held during a fork. A child that inherited a copy would keep the program's file open,
/// and so locked, after the program had closed it.
pub(crate) fn without_copies() -> RwLockWriteGuard<'static, ()> {
    COPIES.write().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Proxy {
    /// `None` for a thread whose descriptors the kernel will not copy.
    threads: HashMap<Tid, Option<Descriptors>>,
    /// A write past a limit of our own would kill us.
    unlimited: bool,
}

/// A copy of the descriptor that a stopped thread is about to write to, or to sync.
pub(crate) struct CopiedFile {
    pub file: File,
    flags: i32,
    _no_fork: RwLockReadGuard<'static, ()>,
}

impl Proxy {
    pub fn new() -> Self {
        Self { threads: HashMap::new(), unlimited: sys::may_write_any_size(0) }
    }

    /// `None` unless the call is a plain write or a sync.
    pub fn copy(&mut self, tracee: Tracee, call: &Syscall) -> Option<CopiedFile> {
        let number = call.number as i64;
        let wanted = (self.unlimited && WRITES.contains(&number)) || SYNCS.contains(&number);
        wanted.then(|| self.duplicate(tracee, call)).flatten()
    }

    /// Whether the call's descriptor is one that a sync accepts, as far as that can be seen.
    pub fn can_sync(&mut self, tracee: Tracee, call: &Syscall) -> bool {
        self.duplicate(tracee, call).is_some_and(|copy| copy.flags & libc::O_PATH == 0)
    }

    fn duplicate(&mut self, tracee: Tracee, call: &Syscall) -> Option<CopiedFile> {
        if self.threads.len() > MAX_THREADS {
            self.threads.clear();
        }
        let table = self.threads.entry(tracee.0).or_insert_with(|| tracee.descriptors().ok());
        let no_fork = COPIES.try_read().ok()?;
        let file = File::from(table.as_ref()?.duplicate(call.arguments[0]).ok()?);
        let flags = rustix::fs::fcntl_getfl(&file).ok()?.bits() as i32;
        Some(CopiedFile { file, flags, _no_fork: no_fork })
    }

    /// To be called when `tid` has ended, or has started another program.
    pub fn forget(&mut self, tid: Tid) {
        self.threads.remove(&tid);
    }
}

impl CopiedFile {
    pub fn state(&self) -> io::Result<OpenFile> {
        Ok(OpenFile { position: (&self.file).stream_position()?, flags: self.flags })
    }

    /// Makes the write, and returns the bytes that it stored. `None` if the thread must make it.
    pub fn write(self, tracee: Tracee, call: &Syscall) -> Option<Vec<u8>> {
        let (number, [_, address, count, offset, ..]) = (call.number as i64, call.arguments);
        // A direct write depends on where its buffer lies.
        if !WRITES.contains(&number)
            || self.flags & libc::O_DIRECT != 0
            || !sys::may_write_any_size(tracee.0)
        {
            return None;
        }
        let mut bytes = match number {
            libc::SYS_write | libc::SYS_pwrite64 => read(tracee, &[[address, count]])?,
            _ if count > MAX_BUFFERS => return None,
            _ => {
                let vector = read(tracee, &[[address, 16 * count]])?;
                let word = |at: &[u8]| u64::from_ne_bytes(at.try_into().expect("it has 8 bytes"));
                let buffers = vector.chunks(16).map(|it| [word(&it[..8]), word(&it[8..])]);
                read(tracee, &buffers.collect::<Vec<_>>())?
            }
        };
        let stored = match number {
            libc::SYS_write | libc::SYS_writev => (&self.file).write(&bytes),
            _ => self.file.write_at(&bytes, offset),
        };
        bytes.truncate(stored.ok()?);
        Some(bytes)
    }
}

/// The bytes of `buffers`, each an address and a length, if they are few and the thread may read all.
fn read(tracee: Tracee, buffers: &[[u64; 2]]) -> Option<Vec<u8>> {
    let len = buffers.iter().fold(0, |sum: u64, [_, len]| sum.saturating_add(*len));
    let mut bytes = (1..=MAX_BYTES).contains(&len).then(|| vec![0; len as usize])?;
    (sys::read_memory(tracee.0, buffers, &mut bytes).ok()? == bytes.len()).then_some(bytes)
}
