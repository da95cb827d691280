//! Parts what a recording's calls leave alone from the rest. It is alike in every crash state, so it
//! is listed and hashed once, and the simulated disk never holds it.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::data::FileData;
use crate::text::Bytes;
use crate::trace::{NodeId, NodeKind, Op, Place, Recording};
use crate::tree::{Base, TreeEntry, TreeNode, join};

/// A directory with no more entries has no base, which would save little.
const FEW_NODES: usize = 64;

#[derive(Default)]
pub(super) struct Untouched {
    pub base: Base,
    nodes: HashSet<NodeId>,
}

/// The directory at the start.
#[derive(Default)]
struct Start<'a> {
    children: HashMap<NodeId, BTreeMap<&'a [u8], NodeId>>,
    parents: HashMap<NodeId, Vec<NodeId>>,
    data: HashMap<NodeId, &'a FileData>,
    touched: HashSet<NodeId>,
    /// The directories that may move, and so change the path of all that they hold.
    moving: HashSet<NodeId>,
}

impl Untouched {
    pub fn of(recording: &Recording) -> Self {
        let start = Start::of(&recording.setup).filter(|start| start.parents.len() > FEW_NODES);
        let Some(mut start) = start else { return Self::default() };
        recording.calls.iter().flat_map(|call| &call.ops).for_each(|op| start.note(op));
        recording.earlier_modes.iter().for_each(|&(_, node, _)| start.touch(node));
        let changed = (0..).zip(&recording.nodes).filter(|it| !it.1.earlier_attributes.is_empty());
        changed.for_each(|(node, _)| start.touch(NodeId(node)));
        start.touch(NodeId::ROOT);

        let (mut entries, mut first_names) = (Vec::new(), HashMap::<_, Bytes>::new());
        let (mut ahead, mut opened) = (vec![(Vec::new(), NodeId::ROOT)], HashSet::new());
        while let Some((path, id)) = ahead.pop() {
            if let Some(children) = start.children.get(&id).filter(|_| opened.insert(id)) {
                ahead.extend(children.iter().rev().map(|(name, &id)| (join(&path, name), id)));
            }
            if start.touched.contains(&id) {
                continue;
            }
            let (node, path) = (&recording.nodes[id.0], Bytes(path));
            let first = first_names.entry(id).or_insert_with(|| path.clone());
            let content = match &node.kind {
                NodeKind::Directory => TreeNode::Directory,
                NodeKind::Symlink(target) => TreeNode::Symlink(target.clone()),
                NodeKind::File if *first != path => TreeNode::HardLink(first.clone()),
                NodeKind::File => {
                    TreeNode::File(start.data.get(&id).copied().cloned().unwrap_or_default())
                }
            };
            entries.push(TreeEntry {
                path,
                mode: node.mode,
                content,
                attributes: node.attributes.clone(),
            });
        }
        Self { base: Base::new(entries), nodes: first_names.into_keys().collect() }
    }

    /// Whether an operation of the setup builds only what is in the base.
    pub fn covers(&self, op: &Op) -> bool {
        match op {
            Op::Link(_, node) | Op::Load { node, .. } | Op::Sync(node, _) => {
                self.nodes.contains(node)
            }
            _ => false,
        }
    }
}

impl<'a> Start<'a> {
    /// `None` if the setup takes back a name that it has given.
    fn of(setup: &'a [Op]) -> Option<Self> {
        let (mut start, mut others) = (Self::default(), Vec::new());
        for op in setup {
            match op {
                Op::Link(Place { directory, name }, node) => {
                    start.parents.entry(*node).or_default().push(*directory);
                    let siblings = start.children.entry(*directory).or_default();
                    siblings.insert(name, *node).is_none().then_some(())?;
                }
                Op::Load { node, data } => _ = start.data.insert(*node, data),
                Op::Sync(..) => {}
                Op::Unlink(_) | Op::MoveOut(_) | Op::Rename { .. } | Op::Exchange(..) => {
                    return None;
                }
                _ => others.push(op),
            }
        }
        others.into_iter().for_each(|op| start.note(op));
        Some(start)
    }

    fn note(&mut self, op: &Op) {
        match op {
            Op::Link(place, node) => {
                self.change_name(place);
                self.touch_all_in(*node);
            }
            Op::Unlink(place) | Op::MoveOut(place) => self.change_name(place),
            Op::Rename { from, to } | Op::Exchange(from, to) => {
                self.change_name(from);
                self.change_name(to);
            }
            Op::Load { node, .. }
            | Op::Write { node, .. }
            | Op::Zero { node, .. }
            | Op::SetLen { node, .. }
            | Op::Remap { node, .. }
            | Op::Sync(node, _)
            | Op::SyncRange { node, .. }
            | Op::Refused { node, .. }
            | Op::Revert { node, .. }
            | Op::FailedSync(node) => self.touch(*node),
            Op::SyncAll | Op::SyncVolume(_) | Op::Print(_) | Op::Exit => {}
        }
    }

    fn change_name(&mut self, Place { directory, name }: &Place) {
        self.touch(*directory);
        if let Some(&node) = self.children.get(directory).and_then(|names| names.get(&name[..])) {
            self.touch_all_in(node);
        }
    }

    /// Marks `node`, and the directories above each of its names.
    fn touch(&mut self, node: NodeId) {
        let mut ahead = vec![node];
        while let Some(node) = ahead.pop() {
            if self.touched.insert(node) {
                ahead.extend(self.parents.get(&node).into_iter().flatten());
            }
        }
    }

    fn touch_all_in(&mut self, node: NodeId) {
        let mut ahead = vec![node];
        while let Some(node) = ahead.pop() {
            self.touch(node);
            if let Some(children) = self.children.get(&node).filter(|_| self.moving.insert(node)) {
                ahead.extend(children.values());
            }
        }
    }
}
