//! Handing a process's calls to someone while it still runs.

use brownout_model::trace::{Call, RecordedNode, Recording, Unseen};

use crate::nodes::Nodes;
use crate::sys::Tid;

/// What a process has done since the last batch.
#[derive(Debug, Default)]
pub struct Batch {
    /// The nodes that are new. Their numbers go on from those of the last batch.
    pub nodes: Vec<RecordedNode>,
    /// In the order in which they took effect. Unless the process has ended, the last is its mark.
    pub calls: Vec<Call>,
    /// All that it has used so far and that cannot be followed.
    pub unseen: Vec<Unseen>,
}

/// A call that is about to be made, and that can be made to fail.
#[derive(Clone, Copy, Debug)]
pub struct Upcoming {
    /// Its kind, as in [`CallFault`](crate::CallFault).
    pub kind: &'static str,
    /// The thread that makes it.
    pub thread: i32,
}

/// Is told of a process's calls. The thread that made the call is stopped meanwhile.
pub trait Listener {
    /// `EIO` or `ENOSPC`, if the call is to fail.
    fn error_for(&mut self, call: Upcoming) -> Option<&'static str>;

    /// The process has written a mark, or has ended.
    fn batch(&mut self, batch: Batch);
}

/// A listener, and how much it has been given.
pub(crate) struct Audience<'a> {
    listener: &'a mut dyn Listener,
    nodes: usize,
    calls: usize,
}

impl<'a> Audience<'a> {
    /// The listener knows the nodes that there are by now.
    pub fn new(listener: &'a mut dyn Listener, nodes: &Nodes) -> Self {
        Self { listener, nodes: nodes.all().len(), calls: 0 }
    }

    pub fn error_for(&mut self, kind: &'static str, thread: Tid) -> Option<&'static str> {
        self.listener.error_for(Upcoming { kind, thread })
    }

    /// The recording keeps the calls, and gives up their operations.
    pub fn publish(&mut self, recording: &mut Recording, nodes: &Nodes) {
        let take =
            |call: &mut Call| Call { ops: std::mem::take(&mut call.ops), ..call.without_ops() };
        let batch = Batch {
            nodes: nodes.all()[self.nodes..].to_vec(),
            calls: recording.calls[self.calls..].iter_mut().map(take).collect(),
            unseen: recording.unseen.clone(),
        };
        (self.nodes, self.calls) = (nodes.all().len(), recording.calls.len());
        self.listener.batch(batch);
    }
}
