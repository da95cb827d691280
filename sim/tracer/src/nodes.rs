//! Which real inodes belong to the directory under test, and what they are called.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use brownout_model::attributes::Attributes;
use brownout_model::data::Payload;
use brownout_model::image::{SyncKind, Volume};
use brownout_model::text::shown;
use brownout_model::trace::{NodeId, NodeKind, Op, Place, RecordedNode};
use brownout_model::tree::join;
use rustix::fs::{Mode, OFlags};

use crate::attributes;
use crate::directory::{self, Root, at};
use crate::spool::Spool;
use crate::tracee::own_descriptor;

/// Once a program has written this many bytes, the rest go to the [`Spool`].
const MAX_BYTES_IN_MEMORY: usize = 32 << 20;

/// A device and an inode number. The kernel gives a deleted file's number to a later file.
pub(crate) type FileId = (u64, u64);

pub(crate) fn inode(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

pub(crate) struct Nodes {
    pub root: Root,
    /// By volume.
    devices: Vec<u64>,
    /// How many calls have been recorded.
    pub point: usize,
    written_bytes: usize,
    nodes: Vec<RecordedNode>,
    /// Each node's latest name.
    homes: Vec<Option<Place>>,
    /// The last point at which each node is known to have had its attributes.
    observed: Vec<usize>,
    known: HashMap<FileId, NodeId>,
    /// The inodes of the directories under test themselves, until one of them is made anew.
    tops: Vec<FileId>,
    /// Files and directories elsewhere that the program has changed and not synced. It may yet
    /// move them in.
    pub unsynced_outside: HashSet<FileId>,
}

impl Nodes {
    /// It has no nodes yet. The first to be added must be the directory itself.
    pub fn new(root: Root) -> io::Result<Self> {
        let top = |dir: &PathBuf| Ok(inode(&fs::metadata(dir).map_err(at(dir))?));
        let tops: Vec<_> = root.dirs().iter().map(top).collect::<io::Result<_>>()?;
        Ok(Self {
            devices: tops.iter().map(|(device, _)| *device).collect(),
            tops,
            point: 0,
            observed: Vec::new(),
            root,
            written_bytes: 0,
            nodes: Vec::new(),
            homes: Vec::new(),
            known: HashMap::new(),
            unsynced_outside: HashSet::new(),
        })
    }

    /// The bytes of a write, in memory or on the disk.
    pub fn keep(&mut self, bytes: Vec<u8>) -> io::Result<Payload> {
        self.written_bytes += bytes.len();
        let mut payload = Payload::from(bytes);
        if self.written_bytes > MAX_BYTES_IN_MEMORY {
            payload.move_to(&(Spool::shared()? as _))?;
        }
        Ok(payload)
    }

    pub fn find(&self, metadata: &Metadata) -> Option<NodeId> {
        let node = *self.known.get(&inode(metadata))?;
        let same_kind = match self.nodes[node.0].kind {
            NodeKind::File => metadata.is_file(),
            NodeKind::Directory => metadata.is_dir(),
            NodeKind::Symlink(_) => metadata.is_symlink(),
        };
        same_kind.then_some(node)
    }

    /// Indexed by [`NodeId`].
    pub fn all(&self) -> &[RecordedNode] {
        &self.nodes
    }

    pub fn is_directory(&self, node: NodeId) -> bool {
        self.nodes[node.0].kind == NodeKind::Directory
    }

    pub fn find_inode(&self, inode: FileId) -> Option<NodeId> {
        self.known.get(&inode).copied()
    }

    /// The place that `path` names, if its directory is one of ours.
    pub fn place(&self, path: &Path) -> Option<Place> {
        let directory = self.find(&fs::metadata(path.parent()?).ok()?)?;
        Some(Place { directory, name: path.file_name()?.as_bytes().to_vec() })
    }

    /// Takes note of a new inode, so that it is not mistaken for the last one with its number.
    pub fn forget(&mut self, metadata: &Metadata) {
        self.known.remove(&inode(metadata));
        self.tops.retain(|&top| top != inode(metadata));
        self.unsynced_outside.remove(&inode(metadata));
    }

    /// Whether a rename could bring this file into the directory.
    pub fn may_come_in(&self, metadata: &Metadata) -> bool {
        self.devices.contains(&metadata.dev())
    }

    pub fn volume(&self, node: NodeId) -> Volume {
        self.nodes[node.0].volume
    }

    /// The volume of any file: its node's, or else the only one that shares its real file system.
    pub fn volume_of(&self, metadata: &Metadata) -> Option<Volume> {
        let mut sharing = (0..).zip(&self.devices).filter(|it| *it.1 == metadata.dev());
        let only = sharing.next().filter(|_| sharing.next().is_none());
        self.find(metadata).map(|node| self.volume(node)).or(only.map(|it| Volume(it.0)))
    }

    /// Takes note of a file's time, which a call may be about to change. Returns its node.
    pub fn observe(&mut self, metadata: &Metadata) -> Option<NodeId> {
        let (node, modified) = (self.find(metadata)?, attributes::modified(metadata));
        let extended = self.nodes[node.0].attributes.extended.clone();
        self.set_attributes(node, Attributes { modified, extended });
        Some(node)
    }

    /// The extended attributes of `node`, which is at `path`, may just have been changed.
    pub fn read_extended(&mut self, node: NodeId, path: &Path) {
        let modified = self.nodes[node.0].attributes.modified;
        self.set_attributes(node, Attributes { modified, extended: attributes::extended(path) });
    }

    fn set_attributes(&mut self, id: NodeId, attributes: Attributes) {
        let observed = std::mem::replace(&mut self.observed[id.0], self.point);
        let node = &mut self.nodes[id.0];
        if !node.attributes.is_same(&attributes) {
            let old = std::mem::replace(&mut node.attributes, attributes);
            node.earlier_attributes.push((observed, old));
        }
    }

    /// Takes note of a change outside the directory.
    pub fn mark_unsynced(&mut self, metadata: &Metadata) {
        if self.may_come_in(metadata) {
            self.unsynced_outside.insert(inode(metadata));
        }
    }

    /// Makes a node for the inode at `path`, without its content.
    pub fn add(&mut self, path: &Path, metadata: &Metadata) -> io::Result<NodeId> {
        let kind = match metadata {
            _ if metadata.is_dir() => NodeKind::Directory,
            _ if metadata.is_symlink() => {
                NodeKind::Symlink(self.root.target(&fs::read_link(path).map_err(at(path))?))
            }
            _ => NodeKind::File,
        };
        let node = self.push(RecordedNode {
            volume: self.volume_at(path, metadata).map_err(at(path))?,
            attributes: attributes::read(path, metadata),
            ..RecordedNode::new(kind, directory::mode(metadata))
        });
        self.known.insert(inode(metadata), node);
        Ok(node)
    }

    fn push(&mut self, node: RecordedNode) -> NodeId {
        self.nodes.push(node);
        self.homes.push(None);
        self.observed.push(self.point);
        NodeId(self.nodes.len() - 1)
    }

    /// `path` may lead through `/proc`, and to a file that has no name.
    fn volume_at(&self, path: &Path, metadata: &Metadata) -> io::Result<Volume> {
        if self.root.parts.is_empty() {
            return Ok(Volume::default());
        }
        let itself = if metadata.is_symlink() { OFlags::NOFOLLOW } else { OFlags::empty() };
        let file = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC | itself, Mode::empty())?;
        let real = fs::read_link(own_descriptor(&file))?;
        let inside = real.strip_prefix(&self.root.path).ok();
        Ok(inside.and_then(|inside| self.root.volume(inside)).unwrap_or_default())
    }

    /// [Adopts](Self::adopt) all that is under test at or below `inside`, a path from the root. A
    /// directory that only leads there gets a node which no call can find.
    pub fn adopt_under(&mut self, inside: &Path, ops: &mut Vec<Op>) -> io::Result<NodeId> {
        let (root, path) = (self.root.clone(), self.root.path.join(inside));
        if root.holds(inside) {
            return self.adopt(&path, ops);
        }
        let mode = directory::mode(&fs::metadata(&path).map_err(at(&path))?);
        let directory = self.push(RecordedNode::new(NodeKind::Directory, mode));
        for name in root.ways_on(inside) {
            let child = self.adopt_under(&inside.join(name), ops)?;
            let place = Place { directory, name: name.as_bytes().to_vec() };
            self.name(child, &place);
            ops.push(Op::Link(place, child));
        }
        Ok(directory)
    }

    /// The node at `path`. If it is new to us, `ops` gets what builds it and all that it holds.
    pub fn adopt(&mut self, path: &Path, ops: &mut Vec<Op>) -> io::Result<NodeId> {
        let metadata = fs::symlink_metadata(path).map_err(at(path))?;
        if let Some(node) = self.find(&metadata) {
            self.nodes[node.0].mode = directory::mode(&metadata);
            return Ok(node);
        }
        let node = self.add(path, &metadata)?;
        if metadata.is_file() {
            ops.push(Op::Load { node, data: directory::read_file(path)? });
        } else if metadata.is_dir() {
            for (name, _) in directory::list(path)? {
                let child = self.adopt(&path.join(&name), ops)?;
                let place = Place { directory: node, name: name.as_bytes().to_vec() };
                self.name(child, &place);
                ops.push(Op::Link(place, child));
            }
        }
        if !self.unsynced_outside.remove(&inode(&metadata)) {
            ops.push(Op::Sync(node, SyncKind::Full));
        }
        Ok(node)
    }

    /// Like [`adopt`](Self::adopt), during a call. The bytes come as writes, which a crash can lose.
    pub fn adopt_arrival(&mut self, path: &Path, ops: &mut Vec<Op>) -> io::Result<NodeId> {
        let mut building = Vec::new();
        let adopted = self.adopt(path, &mut building)?;
        for op in building {
            let Op::Load { node, data } = op else {
                ops.push(op);
                continue;
            };
            for page in data.pages() {
                let bytes = self.keep(page.bytes()?.into_owned())?;
                ops.push(Op::Write { node, offset: page.offset(), bytes, synchronous: None });
            }
            ops.push(Op::SetLen { node, len: data.len() });
        }
        Ok(adopted)
    }

    pub fn set_mode(&mut self, node: NodeId, mode: u32) {
        self.nodes[node.0].mode = mode;
    }

    pub fn name(&mut self, node: NodeId, place: &Place) {
        self.homes[node.0] = Some(place.clone());
    }

    fn path_bytes(&self, mut node: NodeId) -> Vec<u8> {
        let mut names = Vec::new();
        // A directory that was moved out and back in can leave stale names that form a loop.
        while let Some(home) =
            self.homes[node.0].as_ref().filter(|_| names.len() < self.homes.len())
        {
            names.push(home.name.as_slice());
            node = home.directory;
        }
        names.reverse();
        names.join(&b'/')
    }

    pub fn path_of(&self, node: NodeId) -> String {
        match self.homes[node.0] {
            Some(_) => shown(self.path_bytes(node)),
            None if node == NodeId::ROOT => ".".to_owned(),
            None => "an unnamed file".to_owned(),
        }
    }

    /// A path that leads to `node` now, if its latest name still does.
    pub fn real_path(&self, node: NodeId) -> Option<PathBuf> {
        let path = self.root.path.join(OsStr::from_bytes(&self.path_bytes(node)));
        (self.find(&fs::symlink_metadata(&path).ok()?) == Some(node)).then_some(path)
    }

    pub fn path_at(&self, place: &Place) -> String {
        shown(join(&self.path_bytes(place.directory), &place.name))
    }

    /// The nodes, with the permissions and the times that they have now.
    pub fn finish(mut self) -> io::Result<Vec<RecordedNode>> {
        let stands =
            |dir: &PathBuf| fs::metadata(dir).is_ok_and(|now| self.tops.contains(&inode(&now)));
        if !self.root.dirs().iter().all(stands) {
            return Err(io::Error::other("it removed or replaced --dir itself; name the parent"));
        }
        for node in (0..self.nodes.len()).map(NodeId) {
            let path = self.root.path.join(OsStr::from_bytes(&self.path_bytes(node)));
            if let Ok(metadata) = fs::symlink_metadata(path)
                && self.find(&metadata) == Some(node)
            {
                self.nodes[node.0].mode = directory::mode(&metadata);
                self.observe(&metadata);
            }
        }
        Ok(self.nodes)
    }
}
