//! A stopped thread's memory, descriptors and paths, as `/proc` shows them.
//!
//! Asking the kernel what a descriptor or path refers to, at the moment of each call, is what
//! makes `dup`, `fork`, `chdir` and `lseek` right without tracing them.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags, openat2};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

use crate::sys::{self, Tid};

const PAGE_BYTES: u64 = 4096;
/// The kernel's limit on a chain of symbolic links.
pub(crate) const MAX_SYMLINKS: usize = 40;

#[derive(Clone, Copy)]
pub(crate) struct Tracee(pub Tid);

/// The state of an open file description.
pub(crate) struct OpenFile {
    pub position: u64,
    pub flags: i32,
}

/// A way to get copies of a thread's descriptors.
pub(crate) struct Descriptors(OwnedFd);

impl Descriptors {
    /// The copy shares the original's position and flags, as after `dup`.
    pub fn duplicate(&self, fd: u64) -> io::Result<OwnedFd> {
        Ok(pidfd_getfd(&self.0, fd as i32, PidfdGetfdFlags::empty())?)
    }
}

/// A path by which we reach what we have open as `fd`.
pub(crate) fn own_descriptor(fd: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

/// `descriptor` is a link in `/proc`, whose own mode tells.
pub(crate) fn is_open_for_writing(descriptor: &Path) -> bool {
    fs::symlink_metadata(descriptor).is_ok_and(|link| link.mode() & 0o200 != 0)
}

impl Tracee {
    /// Before Linux 6.9, only the first thread of a process gives them.
    pub fn descriptors(self) -> io::Result<Descriptors> {
        let id = Pid::from_raw(self.0).ok_or(io::ErrorKind::InvalidInput)?;
        let of_thread = pidfd_open(id, PidfdFlags::from_bits_retain(libc::O_EXCL as u32));
        Ok(Descriptors(of_thread.or_else(|_| pidfd_open(id, PidfdFlags::empty()))?))
    }

    /// The number on the line of its `status` that has this name.
    pub fn status(self, name: &str) -> Option<i32> {
        let status = fs::read(self.proc("status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        status
            .lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?
            .trim()
            .parse()
            .ok()
    }

    /// Like [`path`](Self::path), for `RESOLVE_IN_ROOT`: `/`, `..` and absolute symbolic links all
    /// stop at `base`. The last name need not exist.
    pub fn path_in_root(self, base: u64, address: u64) -> io::Result<PathBuf> {
        let root =
            if base as i32 == libc::AT_FDCWD { self.proc("cwd") } else { self.descriptor(base) };
        let root = rustix::fs::open(root, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
        let resolve = |path: &Path| {
            let found = openat2(
                &root,
                path,
                OFlags::PATH | OFlags::CLOEXEC,
                Mode::empty(),
                ResolveFlags::IN_ROOT,
            )?;
            fs::read_link(own_descriptor(&found))
        };
        let mut path = Path::new("/").join(OsStr::from_bytes(&self.string(address)?));
        for _ in 0..MAX_SYMLINKS {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { break };
            let last = resolve(parent)?.join(name);
            let Ok(target) = fs::read_link(&last) else { return Ok(last) };
            path = parent.join(target);
        }
        resolve(&path)
    }

    pub fn proc(self, entry: &str) -> PathBuf {
        format!("/proc/{}/{entry}", self.0).into()
    }

    /// A path by which we reach the file that the tracee has open as `fd`.
    pub fn descriptor(self, fd: u64) -> PathBuf {
        self.proc(&format!("fd/{}", fd as i32))
    }

    pub fn open_file(self, fd: u64) -> io::Result<OpenFile> {
        let text = fs::read_to_string(self.proc(&format!("fdinfo/{}", fd as i32)))?;
        let field = |name, radix| {
            let value = text.lines().find_map(|line| line.strip_prefix(name));
            value.and_then(|value| u64::from_str_radix(value.trim(), radix).ok()).ok_or_else(|| {
                io::Error::other(format!("the descriptor's fdinfo has no {name} line"))
            })
        };
        Ok(OpenFile { position: field("pos:", 10)?, flags: field("flags:", 8)? as i32 })
    }

    pub fn bytes(self, address: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.read_exact(address, &mut bytes).map(|()| bytes)
    }

    pub fn word(self, address: u64) -> io::Result<u64> {
        let mut word = [0; 8];
        self.read_exact(address, &mut word).map(|()| u64::from_ne_bytes(word))
    }

    /// Fills as much of `into` as is mapped.
    pub fn read(self, address: u64, into: &mut [u8]) -> io::Result<usize> {
        sys::read_memory(self.0, &[[address, into.len() as u64]], into)
            .or_else(|_| File::open(self.proc("mem"))?.read_at(into, address))
    }

    fn read_exact(self, address: u64, into: &mut [u8]) -> io::Result<()> {
        match self.read(address, into)? {
            read if read == into.len() => Ok(()),
            _ => File::open(self.proc("mem"))?.read_exact_at(into, address),
        }
    }

    /// The first `len` bytes that an array of `iovec` covers.
    pub fn gathered(self, mut vector: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while (bytes.len() as u64) < len {
            let wanted = self.word(vector + 8)?.min(len - bytes.len() as u64);
            bytes.extend(self.bytes(self.word(vector)?, wanted)?);
            vector += 16;
        }
        Ok(bytes)
    }

    fn string(self, mut address: u64) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        while text.len() < libc::PATH_MAX as usize {
            // The next page may not be mapped.
            let page = self.bytes(address, PAGE_BYTES - address % PAGE_BYTES)?;
            if let Some(end) = page.iter().position(|&byte| byte == 0) {
                text.extend(&page[..end]);
                return Ok(text);
            }
            address += page.len() as u64;
            text.extend(page);
        }
        Err(io::ErrorKind::InvalidFilename.into())
    }

    /// A path by which we reach what the tracee means by the string at `address`, relative to the
    /// directory descriptor `base`. The empty string means `base` itself.
    pub fn path(self, base: u64, address: u64) -> io::Result<PathBuf> {
        let text = self.string(address)?;
        let path = Path::new(OsStr::from_bytes(&text));
        let own = [("/proc/self", ""), ("/proc/thread-self", ""), ("/dev/fd", "fd")];
        for (prefix, entry) in own {
            if let Ok(rest) = path.strip_prefix(prefix) {
                return Ok(self.proc(entry).join(rest));
            }
        }
        let streams = ["/dev/stdin", "/dev/stdout", "/dev/stderr"];
        if let Some(fd) = streams.iter().position(|stream| path == Path::new(stream)) {
            return Ok(self.descriptor(fd as u64));
        }
        Ok(match path.strip_prefix("/") {
            Ok(rest) => self.proc("root").join(rest),
            Err(_) if base as i32 == libc::AT_FDCWD => self.proc("cwd").join(path),
            Err(_) if text.is_empty() => self.descriptor(base),
            Err(_) => self.descriptor(base).join(path),
        })
    }
}
