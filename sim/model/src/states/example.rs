//! A small recording, for the tests of the stages that take one.

use crate::trace::{Call, NodeId, NodeKind, Op, Place, RecordedNode, Recording};

/// A program that works on the durable files `a`, `b` and `c`, of 1,024 ones each. They are the
/// nodes 1 to 3.
pub fn program(ops: impl IntoIterator<Item = Op>) -> Recording {
    let node = |kind| RecordedNode::new(kind, 0o644);
    let mut recording =
        Recording { nodes: vec![node(NodeKind::Directory)], ..Recording::default() };
    for (file, name) in (1..).zip(*b"abc") {
        recording.nodes.push(node(NodeKind::File));
        let place = Place { directory: NodeId::ROOT, name: vec![name] };
        recording.setup.extend([Op::Link(place, NodeId(file)), write(file, 0, &[1; 1024])]);
    }
    for op in ops {
        if let Op::Print(len) = op {
            recording.stdout.extend(vec![b'\n'; len]);
        }
        recording.push(Call::recorded(String::new(), String::new(), vec![op]));
    }
    recording
}

pub fn write(file: usize, offset: u64, bytes: &[u8]) -> Op {
    Op::Write { node: NodeId(file), offset, bytes: bytes.to_vec().into(), synchronous: None }
}
