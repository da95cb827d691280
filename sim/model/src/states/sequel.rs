//! Joins a recording to that of the process which started after it crashed.
//!
//! The result is one [`Recording`]: the calls up to the crash, a call that stands for the crash, and
//! the next process's calls. Every later stage reads it as it reads any other.

use std::collections::{BTreeMap, HashMap};

use crate::trace::{Call, CallKind, NodeId, Op, Place, Recording};

/// What a crash leaves for the next process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Restart {
    /// The page cache survives: what was unsynced is still visible, and still unsynced.
    Killed,
    /// All that the next process finds is durable, as after a power loss.
    Settled,
}

impl Recording {
    /// The first `point` calls, a crash that is described as `text`, and then `next`, which was
    /// recorded on a copy of what that crash left. Only the first process acknowledges anything,
    /// and only crashes in `next` are tried.
    pub fn followed_by(&self, point: usize, restart: Restart, text: &str, mut next: Self) -> Self {
        let (before, crash) = (&self.calls[..point], point + 1);
        let mut joined = Self {
            stdout: self.stdout.clone(),
            restarts: self.restarts.iter().copied().filter(|&call| call <= point).collect(),
            tried_from: crash + 1,
            possible_from: self.possible_from,
            store: self.store.clone(),
            ..Self::default()
        };
        let earlier = next.nodes.iter_mut().flat_map(|node| &mut node.earlier_attributes);
        earlier.for_each(|(last, _)| *last += crash);
        let mut renamed: Vec<_> = (0..next.nodes.len()).map(NodeId).collect();
        match restart {
            Restart::Settled => {
                let promises = |call: &Call| match call.kind.acknowledges() {
                    true => call.clone(),
                    false => call.without_ops(),
                };
                joined.calls = before.iter().map(promises).collect();
                (joined.nodes, joined.setup) = (next.nodes, next.setup);
                joined.possible_from = crash;
            }
            Restart::Killed => {
                (joined.nodes, joined.setup) = (self.nodes.clone(), self.setup.clone());
                joined.calls = before.to_vec();
                for &(made, node, mode) in self.earlier_modes.iter().rev() {
                    match made > point {
                        true => joined.nodes[node.0].mode = mode,
                        false => joined.earlier_modes.insert(0, (made, node, mode)),
                    }
                }
                let ours = Names::after(self.setup.iter().chain(before.iter().flat_map(ops)));
                let same = Names::after(next.setup.iter()).matched_with(&ours);
                for (name, node) in renamed.iter_mut().zip(next.nodes) {
                    *name = same.get(name).copied().unwrap_or(NodeId(joined.nodes.len()));
                    match joined.nodes.get_mut(name.0) {
                        Some(known) => {
                            (known.mode, known.attributes) = (node.mode, node.attributes);
                            known.earlier_attributes.retain(|(last, _)| *last <= point);
                            known.earlier_attributes.extend(node.earlier_attributes);
                        }
                        None => joined.nodes.push(node),
                    }
                }
            }
        }
        joined.push(Call { text: text.to_owned(), ..Call::new(CallKind::Other, String::new()) });
        joined.restarts.push(crash);
        let modes = next.earlier_modes.iter();
        joined
            .earlier_modes
            .extend(modes.map(|&(made, it, mode)| (crash + made, renamed[it.0], mode)));
        for mut call in next.calls {
            assert!(!call.kind.acknowledges(), "a recovery acknowledges nothing");
            call.ops.iter_mut().flat_map(nodes_of).for_each(|node| *node = renamed[node.0]);
            joined.push(call);
        }
        joined
    }

    /// The number of the call that stands for the last crash before call `number`, or 0.
    pub fn restart_before(&self, number: usize) -> usize {
        self.restarts.iter().copied().rfind(|&crash| crash < number).unwrap_or(0)
    }
}

fn ops(call: &Call) -> &[Op] {
    &call.ops
}

fn nodes_of(op: &mut Op) -> Vec<&mut NodeId> {
    match op {
        Op::Link(place, node) => vec![&mut place.directory, node],
        Op::Unlink(place) | Op::MoveOut(place) => vec![&mut place.directory],
        Op::Rename { from, to } | Op::Exchange(from, to) => {
            vec![&mut from.directory, &mut to.directory]
        }
        Op::Load { node, .. }
        | Op::Write { node, .. }
        | Op::Zero { node, .. }
        | Op::SetLen { node, .. }
        | Op::Remap { node, .. }
        | Op::Sync(node, _)
        | Op::SyncRange { node, .. }
        | Op::FailedSync(node)
        | Op::Refused { node, .. }
        | Op::Revert { node, .. } => vec![node],
        Op::SyncAll | Op::SyncVolume(_) | Op::Print(_) | Op::Exit => Vec::new(),
    }
}

/// Each directory's entries.
#[derive(Default)]
struct Names(HashMap<NodeId, BTreeMap<Vec<u8>, NodeId>>);

impl Names {
    fn after<'a>(ops: impl Iterator<Item = &'a Op>) -> Self {
        let mut names = Self::default();
        for op in ops {
            match op {
                Op::Link(place, node) => _ = names.put(place, Some(*node)),
                Op::Unlink(place) | Op::MoveOut(place) => _ = names.put(place, None),
                Op::Rename { from, to } | Op::Exchange(from, to) => {
                    let moved = names.put(from, None);
                    let displaced = names.put(to, moved);
                    names.put(from, displaced.filter(|_| matches!(op, Op::Exchange(..))));
                }
                _ => {}
            }
        }
        names
    }

    /// Returns what had the name.
    fn put(&mut self, place: &Place, node: Option<NodeId>) -> Option<NodeId> {
        let entries = self.0.entry(place.directory).or_default();
        match node {
            Some(node) => entries.insert(place.name.clone(), node),
            None => entries.remove(&place.name),
        }
    }

    /// For each node, the one that has its path in `other`.
    fn matched_with(&self, other: &Self) -> HashMap<NodeId, NodeId> {
        let (mut same, mut ahead) = (HashMap::new(), vec![(NodeId::ROOT, NodeId::ROOT)]);
        while let Some((ours, theirs)) = ahead.pop() {
            same.insert(ours, theirs);
            let twin = |name| other.0.get(&theirs)?.get(name).copied();
            let entries = self.0.get(&ours).into_iter().flatten();
            ahead.extend(entries.filter_map(|(name, &node)| Some((node, twin(name)?))));
        }
        same
    }
}
