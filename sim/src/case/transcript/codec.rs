//! A transcript as JSON, with one exchange on each line. The case file's version covers it.
//!
//! ```text
//! {
//!   "build": "9c1f...",      the executable that made it
//!   "recurs": true,          its last process failed again on the same directory
//!   "repeats": true,         so did its steps, when they were run afresh
//!   "output": ["..."],       what that process printed last
//!   "stacks": [[{"function":..., "file":..., "line":..., "module":...}]],
//!   "exchanges": [
//!     {"question":"apply", "nodes":[...], "calls":[...], "own_syncs":1, "answer":"durable"}
//!   ]
//! }
//! ```
//!
//! A call names its `stack` by index. Its `ops` name files by number: a process's directory is 0, what
//! that holds at the start follows in the order of its paths, and then come each exchange's `nodes`.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use brownout_model::data::FileData;
use brownout_model::fault::Fault;
use brownout_model::image::SyncKind;
use brownout_model::text::Bytes;
use brownout_model::trace::{
    Call, CallKind, Frame, NodeId, NodeKind, Op, Place, RecordedNode, Stack, Stores,
};
use brownout_model::tree::LinkTarget;
use serde::de::Error as _;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Answer, Exchange, Question, Transcript};

/// The simulated disk's largest file.
const MAX_OFFSET: u64 = 1 << 44;

const KINDS: [CallKind; 11] = {
    use CallKind::*;
    [Create, CreateDir, Link, Rename, Remove, Write, SetLen, Sync, SyncDir, SyncAll, Other]
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    build: String,
    recurs: bool,
    repeats: bool,
    output: Vec<String>,
    stacks: Vec<SavedStack>,
    exchanges: Vec<SavedExchange>,
}

#[derive(Debug, Serialize, Deserialize)]
struct SavedStack(Vec<SavedFrame>);

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedFrame {
    function: Option<String>,
    file: Option<String>,
    line: Option<u32>,
    module: String,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedExchange {
    question: Question,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    nodes: Vec<(SavedKind, u32)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    calls: Vec<SavedCall>,
    own_syncs: u32,
    answer: Answer,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedKind {
    File,
    Directory,
    Symlink(LinkTarget),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct SavedCall {
    text: String,
    kind: String,
    path: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    to: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fault: Option<Fault>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stack: Option<usize>,
    /// Set for stores to a mapping: whether they are in no known order with the call before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stores_with_previous: Option<bool>,
    ops: Vec<SavedOp>,
}

/// A directory's node, and a name in it.
type SavedPlace = (usize, Bytes);

/// As [`Op`]. `full` tells `fsync` from `fdatasync`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
enum SavedOp {
    Link(SavedPlace, usize),
    Unlink(SavedPlace),
    MoveOut(SavedPlace),
    Rename(SavedPlace, SavedPlace),
    Exchange(SavedPlace, SavedPlace),
    Write { node: usize, offset: u64, bytes: Bytes, full_sync: Option<bool> },
    Zero { node: usize, offset: u64, len: u64 },
    SetLen { node: usize, len: u64 },
    Remap { node: usize, offset: u64, removed: u64, inserted: FileData },
    Sync { node: usize, full: bool },
    SyncRange { node: usize, offset: u64, len: u64 },
    FailedSync(usize),
    SyncAll,
}

impl Stack for SavedStack {
    fn frames(&self, _: fn(&str) -> bool) -> Vec<Frame> {
        let frame = |saved: &SavedFrame| Frame {
            function: saved.function.clone(),
            file: saved.file.clone(),
            line: saved.line,
            module: saved.module.clone(),
            address: 0,
        };
        self.0.iter().map(frame).collect()
    }
}

impl Transcript {
    /// `frames` gives those of a call that are worth keeping.
    pub fn encode(&self, frames: fn(&Call) -> Vec<Frame>) -> serde_json::Result<Box<RawValue>> {
        let (mut stacks, mut numbers) = (Vec::new(), HashMap::new());
        let mut number_of = |call: &Call| {
            let address = Arc::as_ptr(call.stack.as_ref()?).cast::<()>();
            Some(*numbers.entry(address).or_insert_with(|| {
                let saved = |Frame { function, file, line, module, .. }| SavedFrame {
                    function,
                    file,
                    line,
                    module: module.rsplit('/').next().unwrap_or_default().to_owned(),
                };
                stacks.push(SavedStack(frames(call).into_iter().map(saved).collect()));
                stacks.len() - 1
            }))
        };
        let exchanges = self.exchanges.iter().map(|it| SavedExchange::of(it, &mut number_of));
        let exchanges: Vec<_> =
            exchanges.collect::<io::Result<_>>().map_err(serde_json::Error::io)?;
        let (build, output) =
            (serde_json::to_string(&self.build)?, serde_json::to_string(&self.output)?);
        RawValue::from_string(format!(
            "{{\n    \"build\": {build},\n    \"recurs\": {},\n    \"repeats\": {},\n    \
             \"output\": {output},\n    \"stacks\": [{}\n    ],\n    \"exchanges\": [{}\n    ]\n  }}",
            self.recurs,
            self.repeats,
            lines(&stacks)?,
            lines(&exchanges)?,
        ))
    }

    pub fn decode(json: &RawValue) -> serde_json::Result<Self> {
        let Layout { build, recurs, repeats, output, stacks, exchanges } =
            serde_json::from_str(json.get())?;
        let stacks: Vec<_> = stacks.into_iter().map(|it| Arc::new(it) as Arc<dyn Stack>).collect();
        let exchanges = exchanges.into_iter().zip(1..).map(|(exchange, number)| {
            let located =
                |problem| serde_json::Error::custom(format!("exchange {number} {problem}"));
            exchange.restore(&stacks).map(Arc::new).map_err(located)
        });
        Ok(Self { exchanges: exchanges.collect::<Result<_, _>>()?, output, build, recurs, repeats })
    }
}

fn lines(items: &[impl Serialize]) -> serde_json::Result<String> {
    let lines = items.iter().map(|item| Ok(format!("\n      {}", serde_json::to_string(item)?)));
    Ok(lines.collect::<serde_json::Result<Vec<_>>>()?.join(","))
}

impl SavedExchange {
    fn of(
        exchange: &Exchange,
        number_of: &mut dyn FnMut(&Call) -> Option<usize>,
    ) -> io::Result<Self> {
        let node = |node: &RecordedNode| match &node.kind {
            NodeKind::File => (SavedKind::File, node.mode),
            NodeKind::Directory => (SavedKind::Directory, node.mode),
            NodeKind::Symlink(target) => (SavedKind::Symlink(target.clone()), node.mode),
        };
        let call = |call: &Call| {
            Ok(SavedCall {
                text: call.text.clone(),
                kind: call.kind.name().to_owned(),
                path: call.path.clone(),
                to: call.to.clone(),
                fault: call.fault,
                stack: number_of(call),
                stores_with_previous: call.stores.map(|stores| stores.with_previous),
                ops: call
                    .ops
                    .iter()
                    .filter_map(|op| SavedOp::of(op).transpose())
                    .collect::<io::Result<_>>()?,
            })
        };
        Ok(Self {
            question: exchange.question,
            nodes: exchange.nodes.iter().map(node).collect(),
            calls: exchange.calls.iter().map(call).collect::<io::Result<_>>()?,
            own_syncs: exchange.own_syncs,
            answer: exchange.answer.clone(),
        })
    }

    fn restore(self, stacks: &[Arc<dyn Stack>]) -> Result<Exchange, &'static str> {
        let mut exchange = Exchange::new(self.question, self.answer);
        exchange.own_syncs = self.own_syncs;
        for (kind, mode) in self.nodes {
            let kind = match kind {
                SavedKind::File => NodeKind::File,
                SavedKind::Directory => NodeKind::Directory,
                SavedKind::Symlink(target) => NodeKind::Symlink(target),
            };
            exchange.nodes.push(RecordedNode::new(kind, mode));
        }
        for SavedCall { text, kind, path, to, fault, stack, stores_with_previous, ops } in
            self.calls
        {
            let kind = KINDS.into_iter().find(|known| known.name() == kind);
            let stack = stack.map(|at| stacks.get(at).cloned().ok_or("names a missing stack"));
            let ops = ops.into_iter().map(|op| op.restore(&mut exchange.nodes_needed));
            let call = Call::recorded(path, text, ops.collect::<Result<_, _>>()?);
            let (kind, stack) = (kind.ok_or("has a call of an unknown kind")?, stack.transpose()?);
            let stores = stores_with_previous.map(|with_previous| Stores { with_previous });
            let call = stores.into_iter().fold(call, Call::of_stores);
            exchange.calls.push(Call { kind, to, fault, stack, ..call });
        }
        Ok(exchange)
    }
}

impl SavedOp {
    /// `None` for one that leaves no mark on the disk.
    fn of(op: &Op) -> io::Result<Option<Self>> {
        let place = |place: &Place| (place.directory.0, Bytes(place.name.clone()));
        Ok(Some(match *op {
            Op::Link(ref at, node) => Self::Link(place(at), node.0),
            Op::Unlink(ref at) => Self::Unlink(place(at)),
            Op::MoveOut(ref at) => Self::MoveOut(place(at)),
            Op::Rename { ref from, ref to } => Self::Rename(place(from), place(to)),
            Op::Exchange(ref from, ref to) => Self::Exchange(place(from), place(to)),
            Op::Write { node, offset, ref bytes, synchronous } => {
                let full_sync = synchronous.map(|kind| kind == SyncKind::Full);
                Self::Write {
                    node: node.0,
                    offset,
                    bytes: Bytes(bytes.read()?.into_owned()),
                    full_sync,
                }
            }
            Op::Zero { node, offset, len } => Self::Zero { node: node.0, offset, len },
            Op::SetLen { node, len } => Self::SetLen { node: node.0, len },
            Op::Remap { node, offset, removed, ref inserted } => {
                Self::Remap { node: node.0, offset, removed, inserted: inserted.clone() }
            }
            Op::Sync(node, kind) => Self::Sync { node: node.0, full: kind == SyncKind::Full },
            Op::SyncRange { node, offset, len } => Self::SyncRange { node: node.0, offset, len },
            Op::FailedSync(node) => Self::FailedSync(node.0),
            Op::SyncAll => Self::SyncAll,
            _ => return Ok(None),
        }))
    }

    fn restore(self, nodes_needed: &mut usize) -> Result<Op, &'static str> {
        let needed = std::cell::Cell::from_mut(nodes_needed);
        let id = |node: usize| {
            needed.set(needed.get().max(node.saturating_add(1)));
            NodeId(node)
        };
        let place = |(directory, Bytes(name)): SavedPlace| {
            let is_plain = !matches!(&*name, b"" | b"." | b"..")
                && !name.iter().any(|byte| b"/\0".contains(byte));
            let place = Place { directory: id(directory), name };
            is_plain.then_some(place).ok_or("has a name that no file can have")
        };
        let size = |at: u64| (at <= MAX_OFFSET).then_some(at).ok_or("goes past the largest file");
        let sync = |full| if full { SyncKind::Full } else { SyncKind::Data };
        Ok(match self {
            Self::Link(at, node) => Op::Link(place(at)?, id(node)),
            Self::Unlink(at) => Op::Unlink(place(at)?),
            Self::MoveOut(at) => Op::MoveOut(place(at)?),
            Self::Rename(from, to) => Op::Rename { from: place(from)?, to: place(to)? },
            Self::Exchange(from, to) => Op::Exchange(place(from)?, place(to)?),
            Self::Write { node, offset, bytes, full_sync } => {
                let (offset, synchronous) = (size(offset)?, full_sync.map(sync));
                Op::Write { node: id(node), offset, bytes: bytes.0.into(), synchronous }
            }
            Self::Zero { node, offset, len } => {
                Op::Zero { node: id(node), offset: size(offset)?, len: size(len)? }
            }
            Self::SetLen { node, len } => Op::SetLen { node: id(node), len: size(len)? },
            Self::Remap { node, offset, removed, inserted } => {
                size(inserted.len())?;
                Op::Remap {
                    node: id(node),
                    offset: size(offset)?,
                    removed: size(removed)?,
                    inserted,
                }
            }
            Self::Sync { node, full } => Op::Sync(id(node), sync(full)),
            Self::SyncRange { node, offset, len } => {
                Op::SyncRange { node: id(node), offset: size(offset)?, len: size(len)? }
            }
            Self::FailedSync(node) => Op::FailedSync(id(node)),
            Self::SyncAll => Op::SyncAll,
        })
    }
}
