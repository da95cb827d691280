//! What a program did to its directory, in terms of inodes: the tracer's output.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Call;
use crate::attributes::Attributes;
use crate::data::{FileData, Payload, Store};
use crate::image::{SyncKind, Volume};
use crate::text::{counted, shown};
use crate::tree::LinkTarget;

/// A directory that stands for the rest of the file system, so that moving something in or out is
/// a rename like any other. No real name holds a NUL.
pub(crate) const OUTSIDE: &str = "\0outside";

/// How much of a write to standard output is quoted.
const QUOTED_BYTES: usize = 60;

/// A file, directory or symbolic link. Unlike an inode number, it is never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

impl NodeId {
    pub const ROOT: Self = Self(0);
}

#[derive(Clone, Debug, PartialEq)]
pub enum NodeKind {
    File,
    Directory,
    Symlink(LinkTarget),
}

#[derive(Clone, Debug)]
pub struct RecordedNode {
    pub kind: NodeKind,
    /// The permission bits at the end. A crash does not take back a `chmod`.
    pub mode: u32,
    pub volume: Volume,
    /// Those at the end.
    pub attributes: Attributes,
    /// Those that it had before, oldest first, each with the last point at which it had them.
    pub earlier_attributes: Vec<(usize, Attributes)>,
}

impl RecordedNode {
    pub fn new(kind: NodeKind, mode: u32) -> Self {
        let (volume, attributes, earlier_attributes) = Default::default();
        Self { kind, mode, volume, attributes, earlier_attributes }
    }

    /// Its attributes once `point` calls have been made.
    pub fn attributes_at(&self, point: usize) -> &Attributes {
        let at = self.earlier_attributes.partition_point(|(last, _)| *last < point);
        self.earlier_attributes.get(at).map_or(&self.attributes, |(_, attributes)| attributes)
    }
}

/// A name in a directory.
#[derive(Clone, Debug)]
pub struct Place {
    pub directory: NodeId,
    pub name: Vec<u8>,
}

/// One change. A call makes any number of them.
#[derive(Clone, Debug)]
pub enum Op {
    /// Names a node, in place of whatever had the name. A node is empty when first mentioned.
    Link(Place, NodeId),
    Unlink(Place),
    /// A rename to somewhere outside the directory.
    MoveOut(Place),
    Rename {
        from: Place,
        to: Place,
    },
    Exchange(Place, Place),
    /// Gives a new file the bytes that it had at the start. Only [`Recording::setup`] has these.
    Load {
        node: NodeId,
        data: FileData,
    },
    /// If it is `synchronous`, as under `O_DSYNC`, it is durable once the call has returned.
    Write {
        node: NodeId,
        offset: u64,
        bytes: Payload,
        synchronous: Option<SyncKind>,
    },
    Zero {
        node: NodeId,
        offset: u64,
        len: u64,
    },
    SetLen {
        node: NodeId,
        len: u64,
    },
    /// Puts `inserted` in place of `removed` bytes by moving or sharing extents, as a collapse, an
    /// insert or a clone of a range does.
    Remap {
        node: NodeId,
        offset: u64,
        removed: u64,
        inserted: FileData,
    },
    /// `fsync` or `fdatasync`.
    Sync(NodeId, SyncKind),
    /// `msync`.
    SyncRange {
        node: NodeId,
        offset: u64,
        len: u64,
    },
    FailedSync(NodeId),
    /// A write did not store what it was given from `offset` on, which began with `start`. It
    /// changes nothing. `start` is empty if the bytes were to come from a file or a pipe.
    Refused {
        node: NodeId,
        offset: u64,
        start: Vec<u8>,
    },
    /// After a failed sync, readers see the disk's `bytes` again. Nothing is written.
    Revert {
        node: NodeId,
        offset: u64,
        bytes: Vec<u8>,
    },
    SyncAll,
    /// `syncfs`, where there are several.
    SyncVolume(Volume),
    /// This many more bytes of [`Recording::stdout`] were printed.
    Print(usize),
    /// The program, or a server's client, exited with 0.
    Exit,
}

/// A way of writing that the program used and the tracer cannot follow.
#[derive(Clone, Debug, PartialEq)]
pub enum Unseen {
    /// Of a file that the tracer may not read.
    Mapping {
        path: String,
    },
    Interface(&'static str),
}

impl Unseen {
    /// The word that `--allow-unseen` matches.
    pub fn name(&self) -> &str {
        match self {
            Self::Mapping { path } => path,
            Self::Interface(name) => name,
        }
    }
}

impl std::fmt::Display for Unseen {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Mapping { path } => {
                write!(f, "a shared writable mapping (mmap) of {path}, which cannot be read")
            }
            Self::Interface(name) => write!(f, "I/O through {name}"),
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Recording {
    /// Indexed by [`NodeId`].
    pub nodes: Vec<RecordedNode>,
    /// Builds what the directory held at the start, all of which is durable.
    pub setup: Vec<Op>,
    /// In the order in which they took effect. Their numbers count from 1.
    pub calls: Vec<Call>,
    /// For each `chmod`: the number of calls before it, the node, and the bits that it replaced.
    pub earlier_modes: Vec<(usize, NodeId, u32)>,
    /// If they were asked for: each close of a written file, with the number of calls before it.
    pub closes: Vec<(usize, NodeId)>,
    /// If they were asked for: the files that the program opened to read, and later removed.
    pub consumed: BTreeSet<NodeId>,
    /// Whether `setup` leaves out some of what the program did not touch.
    pub partial: bool,
    /// Where a replay keeps the bytes that are too many for memory.
    pub store: Option<Arc<dyn Store>>,
    pub stdout: Vec<u8>,
    pub unseen: Vec<Unseen>,
    /// Each interface that the program was refused, with the number of calls before its first try.
    pub refused: Vec<(usize, &'static str)>,
    /// In words, the first rename or link that failed as it led from one volume to another.
    pub crossing: Option<String>,
    /// The index of the first call that `--inject` made fail.
    pub injected: Option<usize>,
    /// The numbers of the calls that stand for earlier crashes: see [`Self::followed_by`].
    pub restarts: Vec<usize>,
    /// The first point at which a crash is tried. Another recording has had the earlier ones.
    pub tried_from: usize,
    /// The first point to which a failing crash may be moved back.
    pub possible_from: usize,
}

impl Recording {
    /// Adds a call, and gives it its number.
    pub fn push(&mut self, call: Call) {
        self.calls.push(Call { number: self.calls.len() as u64 + 1, ..call });
    }

    /// What a call of the kind [`Print`](super::CallKind::Print) printed.
    pub fn printed(&self, call: &Call) -> &[u8] {
        &self.stdout[call.offset as usize..][..call.len as usize]
    }
}

/// Printed bytes in quotation marks, and cut if there are many.
pub fn quoted(bytes: &[u8]) -> String {
    match bytes.get(..QUOTED_BYTES) {
        Some(start) => format!("\"{}...\" ({})", shown(start), counted(bytes.len(), "byte")),
        None => format!("\"{}\"", shown(bytes)),
    }
}
