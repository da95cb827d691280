//! Applies a recording's operations to an image, and reads a directory back off it.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use crate::attributes::Attributes;
use crate::image::{Content, Image, Ino, Node, SyncKind};
use crate::text::{Bytes, os_str};
use crate::trace::{NodeId, NodeKind, OUTSIDE, Op, Place, RecordedNode};
use crate::tree::{Tree, TreeEntry, TreeNode, join};

/// Which of an image's inodes each of a recording's nodes is.
#[derive(Clone, Debug)]
pub struct Player {
    inos: HashMap<NodeId, Ino>,
    nodes: HashMap<Ino, NodeId>,
    outside_names: u64,
}

/// A [`Player`] with its image, and the recording's nodes.
pub struct Playing<'a> {
    player: &'a mut Player,
    disk: &'a mut Image,
    recorded: &'a [RecordedNode],
}

impl Player {
    /// Prepares an empty image.
    pub fn new(disk: &mut Image) -> io::Result<Self> {
        disk.create_dir(Path::new(OUTSIDE))?;
        let inos = HashMap::from([(NodeId::ROOT, Ino::ROOT)]);
        Ok(Self { inos, nodes: HashMap::new(), outside_names: 0 })
    }

    /// A player for the next recording on the same image, which starts with these nodes.
    pub fn resume(&self, known: impl IntoIterator<Item = (NodeId, Ino)>) -> Self {
        let inos: HashMap<_, _> = known.into_iter().chain([(NodeId::ROOT, Ino::ROOT)]).collect();
        let nodes = inos.iter().map(|(&node, &ino)| (ino, node)).collect();
        Self { inos, nodes, outside_names: self.outside_names }
    }

    /// The inode of a node that has been used.
    pub fn find(&self, node: NodeId) -> Option<Ino> {
        self.inos.get(&node).copied()
    }

    pub fn on<'a>(&'a mut self, disk: &'a mut Image, recorded: &'a [RecordedNode]) -> Playing<'a> {
        Playing { player: self, disk, recorded }
    }

    /// What a reader of `disk` sees. `modes` replace those of the `recorded` nodes. It has no
    /// times and no extended attributes.
    pub fn tree(
        &self,
        disk: &Image,
        recorded: &[RecordedNode],
        modes: &HashMap<NodeId, u32>,
    ) -> Tree {
        self.entries(disk, recorded, modes, |_, _| Attributes::default()).into()
    }

    pub(super) fn entries(
        &self,
        disk: &Image,
        recorded: &[RecordedNode],
        modes: &HashMap<NodeId, u32>,
        attributes: impl Fn(Ino, &RecordedNode) -> Attributes,
    ) -> Vec<TreeEntry> {
        let mut tree = Vec::new();
        let mut first_names = HashMap::new();
        let mut ahead = Vec::new();
        let open = |ahead: &mut Vec<_>, path: &[u8], directory| {
            let entries = disk.entries(directory).unwrap_or_default().iter().rev();
            let entries = entries.filter(|(name, _)| **name != *OUTSIDE);
            ahead.extend(entries.map(|(name, ino)| (join(path, name.as_encoded_bytes()), *ino)));
        };
        open(&mut ahead, b"", Ino::ROOT);
        while let Some((path, ino)) = ahead.pop() {
            let node = &recorded[self.nodes[&ino].0];
            let mode = modes.get(&self.nodes[&ino]).copied().unwrap_or(node.mode);
            let first = first_names.entry(ino).or_insert_with(|| path.clone());
            let content = match &node.kind {
                NodeKind::Symlink(target) => TreeNode::Symlink(target.clone()),
                NodeKind::File if *first != path => TreeNode::HardLink(Bytes(first.clone())),
                NodeKind::File => {
                    TreeNode::File(disk.content(ino).map(Content::frozen).unwrap_or_default())
                }
                // A directory cannot have two names; a repair would remove one.
                NodeKind::Directory if *first != path => continue,
                NodeKind::Directory => {
                    open(&mut ahead, &path, ino);
                    TreeNode::Directory
                }
            };
            tree.push(TreeEntry {
                path: Bytes(path),
                mode,
                content,
                attributes: attributes(ino, node),
            });
        }
        tree
    }
}

impl Playing<'_> {
    pub fn apply(&mut self, op: &Op) -> io::Result<()> {
        self.disk.finish_write()?;
        match op {
            Op::Link(place, node) => self.link(place, *node),
            Op::Unlink(place) => {
                let path = self.path(place)?;
                match self.is_directory(self.disk.lookup(&path)?) {
                    true => self.disk.remove_dir(&path),
                    false => self.disk.remove_file(&path),
                }
            }
            Op::MoveOut(place) => {
                let (from, to) = (self.path(place)?, self.outside());
                self.disk.rename(&from, &to)
            }
            Op::Rename { from, to } => {
                let (from, to) = (self.path(from)?, self.path(to)?);
                self.disk.rename(&from, &to)
            }
            Op::Exchange(from, to) => {
                let (from, to) = (self.path(from)?, self.path(to)?);
                self.disk.exchange(&from, &to)
            }
            Op::Load { node, data } => self.ino(*node).and_then(|ino| self.disk.load(ino, data)),
            Op::Write { node, offset, bytes, synchronous } => self
                .ino(*node)
                .and_then(|ino| self.disk.begin_write(ino, *offset, &bytes.read()?, *synchronous)),
            Op::Zero { node, offset, len } => {
                self.ino(*node).and_then(|ino| self.disk.zero(ino, *offset, offset + len))
            }
            Op::Remap { node, offset, removed, inserted } => {
                let (ino, content) = (self.ino(*node)?, Content::from(inserted.clone()));
                self.disk.remap(ino, *offset, *removed, &content)
            }
            Op::SyncRange { node, offset, len } => {
                let ino = self.ino(*node)?;
                self.disk.sync_range(ino, *offset, offset + len, SyncKind::Data)
            }
            Op::SetLen { node, len } => {
                self.ino(*node).and_then(|ino| self.disk.set_len(ino, *len))
            }
            Op::Sync(node, kind) => {
                // A node that nothing has touched yet has nothing to sync.
                if let Some(&ino) = self.player.inos.get(node) {
                    self.disk.sync(ino, *kind);
                }
                Ok(())
            }
            Op::FailedSync(node) => self.ino(*node).map(|ino| self.disk.fail_sync(ino)),
            Op::Refused { .. } => Ok(()),
            Op::Revert { node, offset, bytes } => {
                self.ino(*node).and_then(|ino| self.disk.revert(ino, *offset, bytes))
            }
            Op::SyncAll => {
                self.disk.sync_all();
                Ok(())
            }
            Op::SyncVolume(volume) => {
                self.disk.sync_volume(*volume);
                Ok(())
            }
            Op::Exit | Op::Print(_) => Ok(()),
        }
    }

    fn is_directory(&self, ino: Ino) -> bool {
        matches!(self.disk.node(ino), Node::Dir(_))
    }

    fn outside(&mut self) -> PathBuf {
        self.player.outside_names += 1;
        Path::new(OUTSIDE).join(self.player.outside_names.to_string())
    }

    fn path(&mut self, place: &Place) -> io::Result<PathBuf> {
        let directory = self.ino(place.directory)?;
        Ok(self.disk.path_of(directory).join(os_str(&place.name)))
    }

    /// A node that is used before it is named is made outside, or with no name if it is a file.
    fn ino(&mut self, node: NodeId) -> io::Result<Ino> {
        match self.player.inos.get(&node) {
            Some(&ino) => Ok(ino),
            None => self.create(node, None),
        }
    }

    fn create(&mut self, node: NodeId, path: Option<PathBuf>) -> io::Result<Ino> {
        let named = path.is_some();
        let path = path.unwrap_or_else(|| self.outside());
        let ino = match self.recorded[node.0].kind {
            NodeKind::File if named => self.disk.create_file(&path)?,
            NodeKind::File => self.disk.create_unnamed(),
            NodeKind::Directory => self.disk.create_dir(&path)?,
            // The target never changes, and is read from the trace.
            NodeKind::Symlink(_) => self.disk.symlink("".as_ref(), &path)?,
        };
        self.disk.place(ino, self.recorded[node.0].volume);
        self.player.inos.insert(node, ino);
        self.player.nodes.insert(ino, node);
        Ok(ino)
    }

    fn link(&mut self, place: &Place, node: NodeId) -> io::Result<()> {
        let path = self.path(place)?;
        let occupant = self.disk.lookup(&path).ok();
        if occupant.is_none() && !self.player.inos.contains_key(&node) {
            return self.create(node, Some(path)).map(drop);
        }
        let ino = self.ino(node)?;
        let source = if self.is_directory(ino) {
            self.disk.path_of(ino)
        } else if occupant.is_none() {
            return self.disk.link(ino, &path);
        } else {
            let source = self.outside();
            self.disk.link(ino, &source)?;
            source
        };
        match occupant {
            Some(old) if self.is_directory(old) || self.is_directory(ino) => {
                self.disk.exchange(&source, &path)
            }
            _ => self.disk.rename(&source, &path),
        }
    }
}
