//! One I/O call, on the simulated disk or by a real program.

use std::sync::Arc;

use super::{Op, Stack};
use crate::fault::Fault;
use crate::profile::BLOCK_BYTES;

#[derive(Clone, Debug)]
pub struct Call {
    /// Counts from 1 over the whole run.
    pub number: u64,
    pub kind: CallKind,
    pub path: String,
    /// The second path of a rename or a link.
    pub to: Option<String>,
    pub offset: u64,
    /// The bytes moved, or the size found or set.
    pub len: u64,
    pub fault: Option<Fault>,
    pub error: Option<String>,
    /// A program's call in its own terms: `pwrite of 5 bytes at 0 to log`. Otherwise empty.
    pub text: String,
    /// What a program's call changed, so that it can be replayed. A call on the simulated disk has
    /// none, as its run is repeated from the seed.
    pub ops: Vec<Op>,
    /// Where a program made it, if that could be seen.
    pub stack: Option<Arc<dyn Stack>>,
    /// Set if it is no call, but what a program stored in one mapped file between two calls.
    pub stores: Option<Stores>,
}

#[derive(Clone, Copy, Debug)]
pub struct Stores {
    /// The entry before it has another file's stores, which may have been made earlier or later.
    pub with_previous: bool,
}

impl Call {
    pub fn new(kind: CallKind, path: String) -> Self {
        Self {
            number: 0,
            kind,
            path,
            to: None,
            offset: 0,
            len: 0,
            fault: None,
            error: None,
            text: String::new(),
            ops: Vec::new(),
            stack: None,
            stores: None,
        }
    }

    /// A program's call. The last of its `ops` says what kind it is.
    pub fn recorded(path: String, text: String, ops: Vec<Op>) -> Self {
        let (kind, offset, len) = match ops.last() {
            Some(Op::Link(..)) => (CallKind::Create, 0, 0),
            Some(Op::Unlink(_)) => (CallKind::Remove, 0, 0),
            Some(Op::Rename { .. } | Op::Exchange(..) | Op::MoveOut(_)) => (CallKind::Rename, 0, 0),
            Some(Op::Write { offset, bytes, .. }) => (CallKind::Write, *offset, bytes.len() as u64),
            Some(&Op::Zero { offset, len, .. }) => (CallKind::Write, offset, len),
            Some(&Op::SetLen { len, .. }) => (CallKind::SetLen, 0, len),
            Some(Op::Remap { offset, removed, inserted, .. }) => {
                (CallKind::Write, *offset, inserted.len().max(*removed))
            }
            Some(&Op::SyncRange { offset, len, .. }) => (CallKind::Sync, offset, len),
            Some(Op::Sync(..)) => (CallKind::Sync, 0, 0),
            Some(Op::SyncAll | Op::SyncVolume(_)) => (CallKind::SyncAll, 0, 0),
            Some(Op::Print(_)) => (CallKind::Print, 0, 0),
            Some(Op::Exit) => (CallKind::Exit, 0, 0),
            Some(Op::Load { .. } | Op::FailedSync(_) | Op::Refused { .. } | Op::Revert { .. })
            | None => (CallKind::Other, 0, 0),
        };
        Self { offset, len, text, ops, ..Self::new(kind, path) }
    }

    /// Marks it as no call, but the stores that its operations write. It then spans them all.
    pub fn of_stores(self, stores: Stores) -> Self {
        let ranges = self.ops.iter().filter_map(|op| match op {
            Op::Write { offset, bytes, .. } => Some((*offset, offset + bytes.len() as u64)),
            _ => None,
        });
        let (offset, end) = ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
        Self { offset, len: end - offset, stores: Some(stores), ..self }
    }

    /// Whether the moment just before it is one that the program is known to have been at.
    pub fn follows_a_point(&self) -> bool {
        !self.stores.is_some_and(|stores| stores.with_previous)
    }

    /// Whether a crash inside it can leave what a crash after it cannot: it is a write that syncs,
    /// or that a kill can stop between two pages.
    pub(crate) fn has_inside(&self) -> bool {
        let Some(Op::Write { offset, bytes, synchronous, .. }) = self.ops.last() else {
            return false;
        };
        synchronous.is_some() || offset % BLOCK_BYTES + bytes.len() as u64 > BLOCK_BYTES
    }

    /// Whether it is a program's call that was to change a file's bytes, and was made to fail.
    pub fn is_failed_write(&self) -> bool {
        matches!(self.fault, Some(Fault::IoError | Fault::NoSpace | Fault::ShortWrite))
            && matches!(self.attempted(), CallKind::Write | CallKind::SetLen)
    }

    /// Its kind or, of a program's call that was made to fail, the kind that it would have had.
    pub fn attempted(&self) -> CallKind {
        if self.fault.is_none() || self.kind != CallKind::Other {
            return self.kind;
        }
        match self.text.split(' ').next().unwrap_or_default() {
            "open" | "link" | "mkdir" | "mknod" | "symlink" => CallKind::Create,
            "rename" => CallKind::Rename,
            "unlink" | "rmdir" => CallKind::Remove,
            "truncate" | "ftruncate" | "fallocate" => CallKind::SetLen,
            "fsync" | "fdatasync" | "msync" => CallKind::Sync,
            "syncfs" => CallKind::SyncAll,
            _ => CallKind::Write,
        }
    }

    /// The name that its file has afterwards.
    pub fn target(&self) -> &str {
        self.to.as_ref().unwrap_or(&self.path)
    }

    /// A copy for a report, which leaves out the bytes written.
    pub fn without_ops(&self) -> Self {
        Self {
            path: self.path.clone(),
            to: self.to.clone(),
            error: self.error.clone(),
            text: self.text.clone(),
            ops: Vec::new(),
            stack: self.stack.clone(),
            ..*self
        }
    }
}

/// A run's digest covers these numbers, so new kinds go at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallKind {
    Open,
    Stat,
    List,
    Lock,
    Read,
    Size,
    Create,
    CreateDir,
    Link,
    Rename,
    Remove,
    Write,
    SetLen,
    Sync,
    SyncDir,
    SyncAll,
    /// A write to standard output, which is an acknowledgement. The call's `offset` and `len` say
    /// where in the output its bytes are.
    Print,
    /// A program's call that failed, or changed nothing.
    Other,
    /// A clean exit, which acknowledges all that came before it.
    Exit,
}

impl CallKind {
    /// Whether a program promises by it that what came before is durable.
    pub fn acknowledges(self) -> bool {
        matches!(self, Self::Print | Self::Exit)
    }

    #[inline]
    pub fn changes_disk(self) -> bool {
        !matches!(
            self,
            Self::Open
                | Self::Stat
                | Self::List
                | Self::Lock
                | Self::Read
                | Self::Size
                | Self::Print
                | Self::Other
                | Self::Exit
        )
    }

    pub(crate) fn can_meet(self, fault: Fault) -> bool {
        use CallKind::*;
        match fault {
            Fault::NoSpace => matches!(self, Write | Create | CreateDir | Link | Rename),
            Fault::IoError => !matches!(self, Sync | SyncDir | SyncAll),
            Fault::ShortRead => self == Read,
            Fault::ShortWrite | Fault::LostWrite | Fault::MisdirectedWrite => self == Write,
            Fault::FailedSync => matches!(self, Sync | SyncDir),
            _ => false,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Stat => "stat",
            Self::List => "list",
            Self::Lock => "lock",
            Self::Read => "read",
            Self::Size => "size",
            Self::Create => "create",
            Self::CreateDir => "create_dir",
            Self::Link => "link",
            Self::Rename => "rename",
            Self::Remove => "remove",
            Self::Write => "write",
            Self::SetLen => "set_len",
            Self::Sync => "sync",
            Self::SyncDir => "sync_dir",
            Self::SyncAll => "sync_all",
            Self::Print => "print",
            Self::Other => "other",
            Self::Exit => "exit",
        }
    }
}
