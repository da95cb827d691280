//! Follows one command's processes, and adds each call to the footprint before it is made.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::attach::{Gate, thread_time};
use super::calls::{FIRST_UNKNOWN, PathArgument, Span, Use, watched};
use super::footprint::{Address, Footprint, WHOLE_FILE, add_range};
use super::{locked, paths};
use crate::arch;
use crate::nodes::{FileId, inode};
use crate::sys::{self, Resume, Tid};
use crate::tracee::Tracee;

/// To compare a file this short costs less than to ask where a write to it goes.
const SHORT_FILE_BYTES: u64 = 64 << 10;
/// The C library asks these for users and hosts, or logs to them. They open no files for it.
const SYSTEM_SOCKETS: [&str; 6] = [
    "/dev/log",
    "/run/nscd",
    "/run/systemd/journal",
    "/run/systemd/resolve",
    "/run/systemd/userdb",
    "/var/lib/sss/pipes",
];

pub(super) struct Follower {
    readable: Option<Arc<HashSet<FileId>>>,
    footprint: Arc<Mutex<Footprint>>,
    /// The threads that may still be in a call that moves a position in this file.
    moving: HashMap<Tid, FileId>,
}

/// A call that is about to be made.
struct Stopped<'a> {
    tracee: Tracee,
    arguments: [u64; 6],
    readable: Option<&'a HashSet<FileId>>,
    footprint: &'a mut Footprint,
    moving: &'a mut HashMap<Tid, FileId>,
}

impl Follower {
    pub fn new(readable: Option<Arc<HashSet<FileId>>>, footprint: Arc<Mutex<Footprint>>) -> Self {
        Self { readable, footprint, moving: HashMap::new() }
    }

    /// Returns when the command and all that it started have ended.
    pub fn run(&mut self, mut gate: Gate) {
        let followed = gate.open().and_then(|()| self.follow());
        let mut footprint = locked(&self.footprint);
        footprint.blind |= followed.is_err() || !gate.was_filtered();
        footprint.cost += thread_time();
    }

    fn follow(&mut self) -> io::Result<()> {
        while let Some((tid, status)) = sys::wait_for_tracee()? {
            self.moving.remove(&tid);
            let how = match (status >> 16, libc::WSTOPSIG(status)) {
                _ if !libc::WIFSTOPPED(status) => continue,
                (libc::PTRACE_EVENT_SECCOMP, _) => {
                    self.before_call(tid);
                    Resume::Freely(0)
                }
                (0, signal) => Resume::Freely(signal),
                (
                    libc::PTRACE_EVENT_STOP,
                    libc::SIGSTOP | libc::SIGTSTP | libc::SIGTTIN | libc::SIGTTOU,
                ) => Resume::Stopped,
                _ => Resume::Freely(0),
            };
            sys::resume(tid, how);
        }
        Ok(())
    }

    fn before_call(&mut self, tid: Tid) {
        let footprint = &mut *locked(&self.footprint);
        footprint.stops += 1;
        let call = match sys::pending_syscall(tid) {
            Ok(None) => return,
            Ok(Some(call))
                if call.architecture == arch::AUDIT_ARCHITECTURE && call.number < FIRST_UNKNOWN =>
            {
                call
            }
            _ => return footprint.blind = true,
        };
        let mut stopped = Stopped {
            tracee: Tracee(tid),
            arguments: call.arguments,
            readable: self.readable.as_deref(),
            footprint,
            moving: &mut self.moving,
        };
        let row = watched().find(|row| row.number as u64 == call.number);
        let noted = row.iter().flat_map(|row| row.uses).try_for_each(|&it| stopped.note(it));
        // A thread that was killed meanwhile never makes its call.
        footprint.blind |= noted.is_err() && !matches!(sys::pending_syscall(tid), Ok(None));
    }
}

impl Stopped<'_> {
    fn note(&mut self, what: Use) -> io::Result<()> {
        let arguments = self.arguments;
        match what {
            Use::LooksUp(path) => _ = self.look_up(path)?,
            Use::Stats(path) if arguments[path.path] != 0 => {
                let found = self.look_up(path)?;
                self.add_timed(found.as_ref());
            }
            Use::Stats(_) | Use::StatsOpened => self.add_timed(self.opened(0)?.as_ref()),
            Use::Unlinks(path) => {
                let directory = self.look_up(path)?.filter(Metadata::is_dir);
                self.footprint.listed.extend(directory.as_ref().map(inode));
            }
            Use::Executes(path) => {
                if let Some(program) = self.look_up(path)?.filter(Metadata::is_file) {
                    self.footprint.disturbed |= program.mode() & 0o6000 != 0;
                    self.add_read(inode(&program), WHOLE_FILE);
                }
            }
            Use::Opens(path, flags) => self.open(path, arguments[flags] as i32)?,
            Use::OpensHow => {
                let [flags, resolve] = [0, 16].map(|at| self.tracee.word(arguments[2] + at));
                self.footprint.blind |= resolve? & libc::RESOLVE_IN_ROOT != 0;
                self.open(PathArgument { base: Some(0), path: 1 }, flags? as i32)?;
            }
            Use::Truncates(path) => self.open(path, libc::O_TRUNC)?,
            Use::Lists(fd) => {
                let directory = self.opened(fd)?;
                self.footprint.listed.extend(directory.as_ref().map(inode));
            }
            Use::Reads(fd, span) => self.read(fd, span)?,
            Use::Writes(fd, span) => self.write(fd, span)?,
            Use::Maps => self.map()?,
            Use::Protects => self.protect()?,
            Use::Allocates => self.allocate()?,
            Use::Seeks if arguments[2] as i32 == libc::SEEK_END => {}
            Use::Seeks => self.read(0, Span::Whole)?,
            Use::Controls => self.control()?,
            Use::Binds => {
                let address = self.address(1)?.map(|(address, _)| address);
                self.footprint.bound.extend(address);
            }
            Use::Contacts(argument) => {
                let address = self.address(argument)?.filter(|(_, may_act)| *may_act);
                self.footprint.contacted.extend(address.map(|(address, _)| address));
            }
            Use::Blinds => self.footprint.blind = true,
            Use::Disturbs => self.footprint.disturbed = true,
        }
        Ok(())
    }

    fn look_up(&mut self, at: PathArgument) -> io::Result<Option<Metadata>> {
        let base = at.base.map_or(libc::AT_FDCWD as u64, |base| self.arguments[base]);
        // With no path, the call is about the descriptor.
        if self.arguments[at.path] == 0 {
            return Ok(None);
        }
        let path = self.tracee.path(base, self.arguments[at.path])?;
        match at.base {
            Some(fd) if path == self.tracee.descriptor(base) => self.opened(fd),
            _ => Ok(self.resolve(&path)?.1),
        }
    }

    fn resolve(&mut self, path: &Path) -> io::Result<(PathBuf, Option<Metadata>)> {
        paths::resolve(self.tracee, path, |directory, name| {
            if self.readable.is_some_and(|readable| readable.contains(&directory)) {
                self.footprint.looked_up.insert((directory, name.as_bytes().to_vec()));
            }
        })
    }

    fn open(&mut self, path: PathArgument, flags: i32) -> io::Result<()> {
        let Some(found) = self.look_up(path)? else { return Ok(()) };
        // Any process may be at a named pipe's other end.
        self.footprint.blind |= found.file_type().is_fifo();
        if flags & libc::O_TRUNC != 0 {
            self.add_write(inode(&found), WHOLE_FILE);
        }
        Ok(())
    }

    /// What the descriptor in this argument refers to, if it is open.
    fn opened(&self, argument: usize) -> io::Result<Option<Metadata>> {
        match fs::metadata(self.tracee.descriptor(self.arguments[argument])) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            found => found.map(Some),
        }
    }

    fn read(&mut self, fd: usize, span: Span) -> io::Result<()> {
        let Some(readable) = self.readable else { return Ok(()) };
        if let Some(id) = self.opened(fd)?.as_ref().map(inode).filter(|id| readable.contains(id)) {
            let range = self.range(fd, id, span)?;
            self.add_read(id, range);
        }
        Ok(())
    }

    fn write(&mut self, fd: usize, span: Span) -> io::Result<()> {
        if let Some(file) = self.opened(fd)?.filter(Metadata::is_file) {
            let id = inode(&file);
            let range = match span {
                Span::Buffer(_) | Span::Buffers(_)
                    if file.len() <= SHORT_FILE_BYTES && !self.is_readable(id) =>
                {
                    WHOLE_FILE
                }
                _ => self.range(fd, id, span)?,
            };
            self.add_write(id, range);
        }
        Ok(())
    }

    fn range(&mut self, fd: usize, id: FileId, span: Span) -> io::Result<Range<u64>> {
        let (offset, len) = match span {
            Span::Whole => return Ok(WHOLE_FILE),
            Span::From(offset) => return Ok(self.arguments[offset]..u64::MAX),
            Span::Buffer(offset) => (offset, self.arguments[2]),
            Span::Buffers(offset) => {
                let count = self.arguments[2].min(libc::UIO_MAXIOV as u64);
                let vector = self.tracee.bytes(self.arguments[1], 16 * count)?;
                let lens = vector.as_chunks().0.iter().skip(1).step_by(2);
                (offset, lens.map(|len| u64::from_ne_bytes(*len)).fold(0, u64::saturating_add))
            }
        };
        let start = match offset.map(|offset| self.arguments[offset]) {
            Some(start) if start != u64::MAX => start,
            _ => {
                // Two calls that share a position may be made in either order.
                if self.moving.values().any(|other| *other == id) {
                    self.add_read(id, WHOLE_FILE);
                    self.add_write(id, WHOLE_FILE);
                }
                self.moving.insert(self.tracee.0, id);
                self.tracee.open_file(self.arguments[fd])?.position
            }
        };
        Ok(start..start.saturating_add(len))
    }

    /// A mapping can be made longer, so it stands for all of its file.
    fn map(&mut self) -> io::Result<()> {
        let [_, _, protection, flags, fd, _] = self.arguments;
        let of_file = flags as i32 & libc::MAP_ANONYMOUS == 0;
        let Some(file) = self.opened(4)?.filter(|file| of_file && file.is_file()) else {
            return Ok(());
        };
        self.add_read(inode(&file), WHOLE_FILE);
        if flags as i32 & libc::MAP_SHARED != 0 {
            if protection as i32 & libc::PROT_WRITE != 0 {
                self.add_write(inode(&file), WHOLE_FILE);
            } else if self.tracee.open_file(fd)?.flags & libc::O_ACCMODE == libc::O_RDWR {
                self.footprint.protected.insert(file.ino(), inode(&file));
            }
        }
        Ok(())
    }

    fn protect(&mut self) -> io::Result<()> {
        if self.footprint.protected.is_empty() {
            return Ok(());
        }
        let (start, end) = (self.arguments[0], self.arguments[0].saturating_add(self.arguments[1]));
        // A line reads `start-end permissions offset device inode path`.
        let inode_number = |line: &str| {
            let mut fields = line.split_whitespace();
            let (from, to) = fields.next()?.split_once('-')?;
            let [from, to] = [from, to].map(|hex| u64::from_str_radix(hex, 16).ok());
            (from? < end && start < to?).then(|| fields.nth(3)?.parse::<u64>().ok())?
        };
        let maps = fs::read(self.tracee.proc("maps"))?;
        for number in String::from_utf8_lossy(&maps).lines().filter_map(inode_number) {
            if let Some(id) = self.footprint.protected.remove(&number) {
                self.add_write(id, WHOLE_FILE);
            }
        }
        Ok(())
    }

    fn allocate(&mut self) -> io::Result<()> {
        let [_, mode, offset, len, ..] = self.arguments;
        let shifts = libc::FALLOC_FL_COLLAPSE_RANGE | libc::FALLOC_FL_INSERT_RANGE;
        match self.opened(0)? {
            Some(_) if mode as i32 & shifts != 0 => {
                self.read(0, Span::Whole).and_then(|()| self.write(0, Span::Whole))?;
            }
            Some(file) => self.add_write(inode(&file), offset..offset.saturating_add(len)),
            None => {}
        }
        Ok(())
    }

    /// A request can read a file's layout, or fill it from another file.
    fn control(&mut self) -> io::Result<()> {
        if self.arguments[1] as u32 == libc::FICLONE as u32 {
            return self.read(2, Span::Whole).and_then(|()| self.write(0, Span::Whole));
        }
        let is_data = |found: Metadata| found.is_file() || found.is_dir();
        self.footprint.blind |= self.opened(0)?.is_some_and(is_data);
        Ok(())
    }

    /// A socket's address, and whether a process that could open files may be listening there.
    fn address(&mut self, argument: usize) -> io::Result<Option<(Address, bool)>> {
        let len = (self.arguments[argument + 1] as u32).min(size_of::<libc::sockaddr_un>() as u32);
        let bytes = match self.arguments[argument] {
            0 => Vec::new(),
            address => self.tracee.bytes(address, len.into())?,
        };
        let Some((family, rest)) = bytes.split_first_chunk() else { return Ok(None) };
        Ok(match (u16::from_ne_bytes(*family).into(), rest) {
            (libc::AF_INET | libc::AF_INET6, &[high, low, ..]) => {
                Some((Address::Port(u16::from_be_bytes([high, low])), true))
            }
            (libc::AF_UNIX, [0, ..]) => Some((Address::Abstract(rest.to_vec()), true)),
            (libc::AF_UNIX, _) => {
                let path = rest.split(|&byte| byte == 0).next().unwrap_or_default();
                let (path, found) =
                    self.resolve(&self.tracee.proc("cwd").join(OsStr::from_bytes(path)))?;
                let is_systems = SYSTEM_SOCKETS.iter().any(|known| path.starts_with(known));
                Some((Address::Path(path), found.is_some() && !is_systems))
            }
            _ => None,
        })
    }

    fn is_readable(&self, id: FileId) -> bool {
        self.readable.is_some_and(|readable| readable.contains(&id))
    }

    fn add_timed(&mut self, found: Option<&Metadata>) {
        let id = found.map(inode).filter(|&id| self.is_readable(id));
        self.footprint.timed.extend(id);
    }

    fn add_read(&mut self, id: FileId, range: Range<u64>) {
        if self.is_readable(id) {
            add_range(self.footprint.read.entry(id).or_default(), range);
        }
    }

    fn add_write(&mut self, id: FileId, range: Range<u64>) {
        add_range(self.footprint.written.entry(id).or_default(), range);
    }
}
