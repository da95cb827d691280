//! Keeps the simulated disk in step with a store's real directory.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use brownout_model::disk::Machine;
use brownout_model::image::{Image, Ino};
use brownout_model::states::Player;
use brownout_model::trace::{Call, CallKind, Event, NodeId, NodeKind, Op, RecordedNode};
use brownout_model::tree::Tree;

use crate::case::transcript::Exchange;

pub(super) struct Mirror {
    player: Player,
    /// The current process's nodes.
    nodes: Vec<RecordedNode>,
    /// Those of all earlier ones, since a power loss can bring back what they removed.
    earlier: HashMap<Ino, RecordedNode>,
}

impl Mirror {
    /// `image` must be empty.
    pub fn new(image: &mut Image) -> io::Result<Self> {
        let player = Player::new(image)?;
        image.settle_all();
        Ok(Self { player, nodes: Vec::new(), earlier: HashMap::new() })
    }

    /// Numbers what `image` holds for a new process. Returns the paths of nodes 1 and up.
    pub fn begin_life(&mut self, image: &Image) -> Vec<PathBuf> {
        for (index, node) in self.nodes.drain(..).enumerate() {
            self.earlier.extend(self.player.find(NodeId(index)).map(|ino| (ino, node)));
        }
        self.nodes.push(RecordedNode::new(NodeKind::Directory, 0o700));
        let (mut seen, mut paths, mut known) = (HashSet::new(), Vec::new(), Vec::new());
        for (path, ino) in image.walk() {
            let is_outside = path.as_os_str().as_bytes().starts_with(b"\0");
            if let Some(node) = self.earlier.get(&ino).filter(|_| !is_outside && seen.insert(ino)) {
                known.push((NodeId(self.nodes.len()), ino));
                self.nodes.push(node.clone());
                paths.push(path);
            }
        }
        self.player = self.player.resume(known);
        paths
    }

    /// The directory that a process is to find.
    pub fn tree(&self, image: &Image) -> Tree {
        self.player.tree(image, &self.nodes, &HashMap::new())
    }

    /// Makes an exchange's calls on the machine, until they end or it halts.
    pub fn play(&mut self, machine: &mut Machine, exchange: &Exchange) -> io::Result<()> {
        self.nodes.extend_from_slice(&exchange.nodes);
        if exchange.nodes_needed > self.nodes.len() {
            return Err(io::Error::other("the case's trace uses a file that it has not made"));
        }
        for call in &exchange.calls {
            // No crash comes between stores whose order is unknown.
            if call.follows_a_point() && !machine.admit_recorded(call) {
                break;
            }
            self.make(machine, call).map_err(|error| {
                io::Error::other(format!("the {} cannot be replayed: {error}", call.text))
            })?;
        }
        Ok(())
    }

    fn make(&mut self, machine: &mut Machine, call: &Call) -> io::Result<()> {
        let number = machine.calls;
        machine.record(|_| Event::Call(Call { number, ..call.without_ops() }));
        let (mut ops, mut sync) = (Cow::from(&call.ops), None);
        let writes = call.ops.iter().filter(|op| matches!(op, Op::Write { .. })).count();
        let cut = (writes == 1 && call.stores.is_none())
            .then(|| machine.halt_in_recorded(call))
            .flatten();
        if let Some(&Op::Write { node, offset, ref bytes, synchronous }) = call.ops.last()
            && (cut.is_some() || synchronous.is_some())
        {
            let bytes =
                bytes.read()?[..cut.map_or(bytes.len(), |len| len as usize)].to_vec().into();
            ops.to_mut().pop();
            ops.to_mut().push(Op::Write { node, offset, bytes, synchronous: None });
            sync = synchronous.zip(Some(node));
        }
        let mut playing = self.player.on(&mut machine.image, &self.nodes);
        ops.iter().try_for_each(|op| playing.apply(op))?;
        machine.image.finish_write()?;
        // A write that syncs is two calls here, so that a crash can come between them.
        if let Some((kind, node)) = sync
            && let Some(ino) = self.player.find(node)
            && machine.admit_recorded(&Call::new(CallKind::Sync, String::new()))
        {
            machine.image.sync_range(ino, call.offset, call.offset + call.len, kind)?;
        }
        Ok(())
    }
}
