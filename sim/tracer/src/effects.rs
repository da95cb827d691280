//! After a call has succeeded: what it did, as operations on nodes and in words.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use brownout_model::data::FileData;
use brownout_model::image::SyncKind;
use brownout_model::text::{counted, shown_path};
use brownout_model::trace::{Call, CallKind, NodeId, Op, Recording, Unseen, quoted};

use crate::directory::{holds_data, read_range};
use crate::intent::{Endpoint, Intent};
use crate::mappings::Mappings;
use crate::nodes::Nodes;
use crate::syscalls::Source;
use crate::tracee::Tracee;

/// A call that has returned `result`, which is not an error.
pub(crate) struct Finished<'a> {
    pub nodes: &'a mut Nodes,
    pub recording: &'a mut Recording,
    pub mappings: &'a mut Mappings,
    pub tracee: Tracee,
    pub name: &'static str,
    pub result: u64,
    /// The bytes of a write, if they have been read already.
    pub written: Option<Vec<u8>>,
}

impl Finished<'_> {
    /// The trace's entry for the call, if it gets one.
    pub fn call(&mut self, intent: Intent) -> io::Result<Option<Call>> {
        let name = self.name;
        match intent {
            Intent::Print { .. } | Intent::Write { .. } if self.result == 0 => {}
            Intent::Print { .. } => return Ok(Some(print(self.result as usize))),
            Intent::Write { node, file, source, offset, synchronous } => {
                return self.write(node, &file, source, offset, synchronous).map(Some);
            }
            Intent::Truncate { node, len } => {
                let words = match name {
                    "open" => |path: &str, _| format!("truncation (O_TRUNC) of {path}"),
                    _ => |path: &str, len| {
                        format!("truncation of {path} to {}", counted(len, "byte"))
                    },
                };
                return self.on(node, vec![Op::SetLen { node, len }], |path| words(path, len));
            }
            Intent::Allocate { node, offset, len, zeroes, old_len, grows } => {
                let end = offset + len;
                let zero = (zeroes && offset < old_len).then(|| Op::Zero {
                    node,
                    offset,
                    len: end.min(old_len) - offset,
                });
                let growth = (grows && end > old_len).then_some(Op::SetLen { node, len: end });
                return self.on(node, zero.into_iter().chain(growth).collect(), |path| {
                    format!("fallocate of {} at {offset} in {path}", counted(len, "byte"))
                });
            }
            Intent::MayTruncate => {
                let opened = fs::metadata(self.tracee.descriptor(self.result)).ok();
                if let Some(node) =
                    opened.filter(|it| it.is_file()).and_then(|it| self.nodes.find(&it))
                {
                    return self.call(Intent::Truncate { node, len: 0 });
                }
            }
            Intent::Shift { node, offset, removed, inserted } => {
                let (verb, len) =
                    if removed > 0 { ("collapse", removed) } else { ("insertion", inserted) };
                let op = Op::Remap {
                    node,
                    offset,
                    removed,
                    inserted: FileData::new(inserted, Vec::new()),
                };
                return self.on(node, vec![op], |path| {
                    format!("{verb} of {} at {offset} in {path}", counted(len, "byte"))
                });
            }
            Intent::Clone { node, file, offset, len } => {
                let op = Op::Remap {
                    node,
                    offset,
                    removed: len,
                    inserted: read_range(&file, offset, len)?,
                };
                return self.on(node, vec![op], |path| {
                    format!("clone of {} at {offset} into {path}", counted(len, "byte"))
                });
            }
            Intent::SetMode { node, old, new } => {
                self.nodes.set_mode(node, new);
                self.recording.earlier_modes.push((self.recording.calls.len(), node, old));
            }
            Intent::SetExtended { node, file } => self.nodes.read_extended(node, &file),
            Intent::SyncRanges(ranges) => {
                return self.on_ranges(&ranges, |node, offset, len| Op::SyncRange {
                    node,
                    offset,
                    len,
                });
            }
            Intent::ZeroRanges(ranges) => {
                return self.on_ranges(&ranges, |node, offset, len| Op::Zero { node, offset, len });
            }
            Intent::Create { name, inside } => return self.create(name, inside),
            Intent::Make(name) => return self.make(name),
            Intent::Link(to) => {
                let mut ops = Vec::new();
                let Some(node) = self.arrive(&to, &mut ops)? else { return Ok(None) };
                return self.on(node, ops, |path| format!("link of {path}"));
            }
            Intent::Remove(place) => {
                let path = self.nodes.path_at(&place);
                let text = format!("removal of {path}");
                return Ok(Some(Call::recorded(path, text, vec![Op::Unlink(place)])));
            }
            Intent::Rename { from, to, exchange } => {
                return self.rename(from, to, exchange).map(Some);
            }
            Intent::Sync(node, kind) => {
                return self.on(node, vec![Op::Sync(node, kind)], |path| match path {
                    "." => format!("{name} of the directory"),
                    _ => format!("{name} of {path}"),
                });
            }
            Intent::SyncOutside(parts) => {
                for (file, offsets) in parts {
                    self.mappings.synced_outside(file, offsets, self.nodes)?;
                }
            }
            Intent::SyncAll => {
                self.nodes.unsynced_outside.clear();
                self.mappings.synced_all();
                return self.on(NodeId::ROOT, vec![Op::SyncAll], |_| name.to_owned());
            }
            Intent::SyncVolume(volume) => {
                self.nodes.unsynced_outside.clear();
                self.mappings.synced_all();
                let dir =
                    shown_path(&Path::new(".").join(&self.nodes.root.parts[usize::from(volume.0)]));
                let ops = vec![Op::SyncVolume(volume)];
                return self.on(NodeId::ROOT, ops, |_| format!("{name} of {dir}"));
            }
            Intent::StartWriteback(node) => {
                return self.on(node, Vec::new(), |path| {
                    format!("{name} of {path}, which makes nothing durable")
                });
            }
            Intent::Memory(call) => {
                let unseen = self.mappings.apply(self.tracee.0, call, self.result, self.nodes)?;
                unseen.into_iter().for_each(|unseen| self.report(unseen));
            }
            Intent::Refuse(_) | Intent::Cross(_) => {}
            Intent::Unseen(interface) => self.report(Unseen::Interface(interface)),
        }
        Ok(None)
    }

    fn on(
        &self,
        node: NodeId,
        ops: Vec<Op>,
        words: impl FnOnce(&str) -> String,
    ) -> io::Result<Option<Call>> {
        let path = self.nodes.path_of(node);
        let text = words(&path);
        let mut call = Call::recorded(path, text, ops);
        if call.kind == CallKind::Sync && self.nodes.is_directory(node) {
            call.kind = CallKind::SyncDir;
        }
        Ok(Some(call))
    }

    fn on_ranges(
        &self,
        ranges: &[(NodeId, u64, u64)],
        op: fn(NodeId, u64, u64) -> Op,
    ) -> io::Result<Option<Call>> {
        let ops = ranges.iter().map(|&(node, offset, len)| op(node, offset, len)).collect();
        let (node, offset, len) = ranges[0];
        self.on(node, ops, |path| {
            format!("{} of {} at {offset} in {path}", self.name, counted(len, "byte"))
        })
    }

    fn report(&mut self, unseen: Unseen) {
        if !self.recording.unseen.contains(&unseen) {
            self.recording.unseen.push(unseen);
        }
    }

    fn write(
        &mut self,
        node: NodeId,
        file: &Path,
        source: Source,
        offset: u64,
        synchronous: Option<SyncKind>,
    ) -> io::Result<Call> {
        let len = self.result;
        let bytes = match (self.written.take(), source) {
            (Some(bytes), _) => bytes,
            (_, Source::Buffer(address)) => self.tracee.bytes(address, len)?,
            (_, Source::Vector(address)) => self.tracee.gathered(address, len)?,
            (_, Source::File | Source::Pipe) => {
                let mut bytes = vec![0; len as usize];
                File::open(file)?.read_exact_at(&mut bytes, offset)?;
                bytes
            }
        };
        let ops = vec![Op::Write { node, offset, bytes: self.nodes.keep(bytes)?, synchronous }];
        let path = self.nodes.path_of(node);
        let manner = if synchronous.is_some() { "synchronous " } else { "" };
        let text =
            format!("{manner}{} of {} at {offset} to {path}", self.name, counted(len, "byte"));
        Ok(Call::recorded(path, text, ops))
    }

    fn create(&mut self, name: Option<Endpoint>, inside: bool) -> io::Result<Option<Call>> {
        let file = self.tracee.descriptor(self.result);
        let metadata = fs::metadata(&file)?;
        self.nodes.forget(&metadata);
        if !inside {
            return Ok(None);
        }
        let node = self.nodes.add(&file, &metadata)?;
        let mut ops = Vec::new();
        if let Some(place) = name.and_then(|name| name.place) {
            self.nodes.name(node, &place);
            ops.push(Op::Link(place, node));
        }
        self.on(node, ops, |path| format!("creation of {path}"))
    }

    fn make(&mut self, name: Endpoint) -> io::Result<Option<Call>> {
        let metadata = fs::symlink_metadata(&name.path)?;
        self.nodes.forget(&metadata);
        let Some(place) = name.place.filter(|_| holds_data(&metadata)) else { return Ok(None) };
        let node = self.nodes.add(&name.path, &metadata)?;
        self.nodes.name(node, &place);
        self.on(node, vec![Op::Link(place, node)], |path| format!("{} of {path}", self.name))
    }

    /// Gives a name in the directory to what is there now, which may have come from outside.
    fn arrive(&mut self, at: &Endpoint, ops: &mut Vec<Op>) -> io::Result<Option<NodeId>> {
        let Some(place) = &at.place else { return Ok(None) };
        if !holds_data(&fs::symlink_metadata(&at.path)?) {
            return Ok(None);
        }
        let node = self.nodes.adopt_arrival(&at.path, ops)?;
        self.nodes.name(node, place);
        ops.push(Op::Link(place.clone(), node));
        Ok(Some(node))
    }

    fn rename(&mut self, from: Endpoint, to: Endpoint, exchange: bool) -> io::Result<Call> {
        let [old, new] = [&from, &to].map(|name| match &name.place {
            Some(place) => self.nodes.path_at(place),
            None => "a path outside the directory".to_owned(),
        });
        let mut ops = Vec::new();
        self.arrive(&to, &mut ops)?;
        if exchange {
            self.arrive(&from, &mut ops)?;
        }
        let path = if to.place.is_some() { new.clone() } else { old.clone() };
        match (from.place, to.place) {
            (Some(from), Some(to)) if exchange => ops = vec![Op::Exchange(from, to)],
            (Some(from), Some(to)) => ops = vec![Op::Rename { from, to }],
            (Some(from), None) if !exchange => ops.push(Op::MoveOut(from)),
            _ => {}
        }
        let text = match exchange {
            true => format!("exchange of {old} and {new}"),
            false => format!("rename of {old} to {new}"),
        };
        Ok(Call { kind: CallKind::Rename, to: Some(path), ..Call::recorded(old, text, ops) })
    }
}

/// A write to standard output. Its words are filled in once the bytes are known.
pub(crate) fn print(len: usize) -> Call {
    Call::recorded(String::new(), String::new(), vec![Op::Print(len)])
}

/// Matches the writes to standard output with the bytes that arrived. Any that no recorded call
/// accounts for count as printed last, which is the reading that asks least of the program.
pub(crate) fn quote_prints(recording: &mut Recording) {
    let ops = recording.calls.iter().flat_map(|call| &call.ops);
    let recorded: usize = ops.map(|op| if let Op::Print(len) = op { *len } else { 0 }).sum();
    if recorded < recording.stdout.len() {
        recording.push(print(recording.stdout.len() - recorded));
    }
    let mut offset = 0;
    for call in &mut recording.calls {
        if let [Op::Print(len)] = &mut call.ops[..] {
            *len = (recording.stdout.len() - offset).min(*len);
            (call.offset, call.len) = (offset as u64, *len as u64);
            call.text = format!("print of {}", quoted(&recording.stdout[offset..][..*len]));
            offset += *len;
        }
    }
}
