//! Stores through shared mappings, which change a file with no call.
//!
//! `processes` and `space` know what is mapped where. Before each recorded call, [`Mappings::stores`]
//! compares each mapped `file` with a `snapshot`, and what differs is recorded as unsynced writes. So stores
//! are in order with every call, while those between two calls have no order among themselves.
//! `tracking` narrows the comparison to the pages that were written, where the kernel can tell.

mod file;
mod processes;
mod ranges;
mod snapshot;
mod space;
mod tracking;

use std::collections::{BTreeMap, BTreeSet, btree_map};
use std::io;
use std::ops::Range;
use std::path::PathBuf;

use brownout_model::text::counted;
use brownout_model::trace::{Call, NodeId, Op, Stores, Unseen};

use self::file::MappedFile;
use self::processes::Processes;
use self::ranges::Ranges;
use self::snapshot::Stored;
use self::space::{Mapping, Space};
use self::tracking::PageTracker;
use crate::nodes::{FileId, Nodes};
use crate::sys::pages::page_bytes;
use crate::sys::{self, Tid};
use crate::tracee::Tracee;

/// Other threads go on while pages are compared, so a pass can find a store and miss an earlier
/// one. Passes are repeated until one finds nothing, or there have been so many.
const MAX_PASSES: usize = 4;
/// What one page table covers.
const NEAR_BYTES: u64 = 2 << 20;

/// A call that changes an address space. Where it gives no address, its result does.
pub(crate) enum MemoryCall {
    Map {
        path: PathBuf,
        file: FileId,
        len: u64,
        offset: u64,
        writable: bool,
    },
    Unmap(Range<u64>),
    /// It takes the place of any mapping at `over`.
    Remap {
        from: Range<u64>,
        len: u64,
        keeps_old: bool,
        over: Range<u64>,
    },
    MakeWritable(Range<u64>),
    /// `remap_file_pages`: these addresses show the same file from another offset.
    Rearrange {
        addresses: Range<u64>,
        offset: u64,
    },
}

/// The pages that hold the `len` bytes at `address`.
pub(crate) fn pages_at(address: u64, len: u64) -> Range<u64> {
    address..address.saturating_add(len).checked_next_multiple_of(page_bytes()).unwrap_or(address)
}

/// Which files to compare. One outside the directory matters only if it is moved in.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Files {
    Inside,
    All,
    /// All, before a call that may move one in.
    Arriving,
}

#[derive(Default)]
pub(crate) struct Mappings {
    processes: Processes,
    files: BTreeMap<FileId, MappedFile>,
    /// The mappings of processes that have ended, until they have been compared a last time.
    orphans: Vec<Mapping>,
    /// The files outside that `nodes` has been told are unsynced, for the length of one call.
    marked: Vec<FileId>,
}

impl Mappings {
    pub fn is_empty(&self) -> bool {
        self.files.is_empty() && self.orphans.is_empty()
    }

    /// The parts of files that `tid` has mapped at these addresses, in their order.
    pub fn at(&mut self, tid: Tid, addresses: &Range<u64>) -> Vec<(FileId, Range<u64>)> {
        let Some(process) = self.processes.find(tid) else { return Vec::new() };
        let mappings = process.space.overlapping(addresses);
        let mut parts: Vec<_> = mappings.map(|it| (it.file, it.offsets_of(addresses))).collect();
        parts.reverse();
        parts.retain(|(_, offsets)| !offsets.is_empty());
        parts
    }

    /// Like [`Self::at`], without what lies past the end of a file.
    pub fn stored_at(
        &mut self,
        tid: Tid,
        addresses: &Range<u64>,
    ) -> io::Result<Vec<(FileId, Range<u64>)>> {
        let mut parts = self.at(tid, addresses);
        for (file, offsets) in &mut parts {
            offsets.end = offsets.end.min(self.files[file].metadata()?.len());
        }
        parts.retain(|(_, offsets)| !offsets.is_empty());
        Ok(parts)
    }

    /// Whether a call that `tid` is about to make can change anything that is followed here.
    pub fn concerns(&mut self, tid: Tid, call: &MemoryCall) -> bool {
        let mut hits = |addresses| !self.at(tid, addresses).is_empty();
        match call {
            MemoryCall::Map { .. } => true,
            MemoryCall::Remap { from, over, .. } => hits(from) || hits(over),
            MemoryCall::Unmap(addresses)
            | MemoryCall::MakeWritable(addresses)
            | MemoryCall::Rearrange { addresses, .. } => hits(addresses),
        }
    }

    /// Takes note of what `wait` said of a thread.
    pub fn note(&mut self, tid: Tid, status: i32) {
        let gone = match status >> 16 {
            _ if !libc::WIFSTOPPED(status) => self.processes.left(tid, true),
            libc::PTRACE_EVENT_EXEC => {
                let former = sys::event_thread(tid).filter(|&former| former != tid);
                former.into_iter().for_each(|former| _ = self.processes.left(former, true));
                self.processes.left(tid, false)
            }
            libc::PTRACE_EVENT_FORK | libc::PTRACE_EVENT_VFORK | libc::PTRACE_EVENT_CLONE => {
                let child = sys::event_thread(tid);
                child.into_iter().for_each(|child| self.processes.started(child, Some(tid)));
                None
            }
            _ => {
                self.processes.started(tid, None);
                None
            }
        };
        self.orphans.extend(gone.iter().flat_map(Space::iter).cloned());
    }

    /// Whether a process has left mappings behind, which [`Self::stores`] should look at now.
    pub fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    /// Whether the call that `tracee` is about to make has been put off for one of ours. If so, it
    /// must be resumed until that returns, and then be given to [`Self::give_back`].
    pub fn borrow(&mut self, tracee: Tracee) -> bool {
        self.processes.borrow(tracee)
    }

    pub fn give_back(&mut self, tracee: Tracee) {
        self.processes.give_back(tracee);
    }

    /// Takes note of a call that has returned `result`. A file that cannot be read is unseen.
    pub fn apply(
        &mut self,
        tid: Tid,
        call: MemoryCall,
        result: u64,
        nodes: &mut Nodes,
    ) -> io::Result<Option<Unseen>> {
        let (space, mut unseen) = (&mut self.processes.entry(tid).space, None);
        let changed = match call {
            MemoryCall::Map { path, file, len, offset, writable } => {
                let (addresses, node) = (pages_at(result, len), nodes.find_inode(file));
                if let btree_map::Entry::Vacant(vacant) = self.files.entry(file) {
                    match (MappedFile::open(&path, node), node) {
                        (Ok(opened), _) => _ = vacant.insert(opened),
                        (Err(_), None) => _ = nodes.unsynced_outside.insert(file),
                        (Err(_), Some(node)) => {
                            unseen = Some(Unseen::Mapping { path: nodes.path_of(node) });
                        }
                    }
                }
                space.cut(&addresses);
                if self.files.contains_key(&file) {
                    let addresses = addresses.clone();
                    space.insert(Mapping { addresses, file, offset, writable, tracked: None });
                }
                addresses
            }
            MemoryCall::Unmap(addresses) => {
                space.cut(&addresses);
                addresses
            }
            MemoryCall::Remap { from, len, keeps_old, .. } => {
                space.remap(&from, &pages_at(result, len), keeps_old);
                pages_at(result, len)
            }
            MemoryCall::MakeWritable(addresses) => {
                let hit = |it: &&mut Mapping| !it.offsets_of(&addresses).is_empty();
                space.iter_mut().filter(hit).for_each(|mapping| mapping.writable = true);
                addresses
            }
            MemoryCall::Rearrange { addresses, offset } => {
                if let Some(old) = space.cut(&addresses).pop() {
                    let addresses = addresses.clone();
                    space.insert(Mapping { addresses, offset, tracked: None, ..old });
                }
                addresses
            }
        };
        for mapping in space.overlapping(&changed).filter(|mapping| mapping.writable) {
            if let Some(file) = self.files.get_mut(&mapping.file) {
                file.copy(mapping.offsets())?;
            }
        }
        self.close_unmapped(nodes);
        Ok(unseen)
    }

    /// What has been stored since the last time: a call for each file in the directory.
    pub fn stores(&mut self, which: Files, nodes: &mut Nodes) -> io::Result<Vec<Call>> {
        let mut found: BTreeMap<FileId, Vec<Stored>> = BTreeMap::new();
        self.marked.drain(..).for_each(|id| _ = nodes.unsynced_outside.remove(&id));
        let orphans = std::mem::take(&mut self.orphans);
        for mut mapping in orphans.iter().filter(|mapping| mapping.writable).cloned() {
            let Some(file) = self.files.get_mut(&mapping.file) else { continue };
            let stores = found.entry(mapping.file).or_default();
            compare(&mut mapping, None, file, stores)?;
        }
        for _ in 0..if self.processes.has_several_threads() { MAX_PASSES } else { 1 } {
            if !self.compare_all(which, &mut found)? {
                break;
            }
        }

        let mut calls = Vec::new();
        for (id, file) in &mut self.files {
            let stores = found.remove(id).unwrap_or_default();
            match file.node {
                Some(_) if stores.is_empty() => {}
                Some(node) => calls.push((node, call(node, stores, nodes)?)),
                None => {
                    for (offset, bytes) in stores {
                        file.unsynced.insert(offset..offset + bytes.len() as u64);
                    }
                }
            }
        }
        // An inode's number is chance, and a node's is not.
        calls.sort_by_key(|(node, _)| *node);
        if !orphans.is_empty() {
            self.close_unmapped(nodes);
        }
        if which == Files::Arriving {
            let unsynced = self.files.iter().filter(|(_, file)| file.is_unsynced_outside());
            self.marked
                .extend(unsynced.map(|it| *it.0).filter(|&id| nodes.unsynced_outside.insert(id)));
        }
        let marked = calls
            .into_iter()
            .enumerate()
            .map(|(index, (_, call))| call.of_stores(Stores { with_previous: index > 0 }));
        Ok(marked.collect())
    }

    /// Returns whether it found any store.
    fn compare_all(
        &mut self,
        which: Files,
        found: &mut BTreeMap<FileId, Vec<Stored>>,
    ) -> io::Result<bool> {
        let mut any = false;
        for process in self.processes.iter_mut() {
            for mapping in process.space.iter_mut().filter(|mapping| mapping.writable) {
                let file = self.files.get_mut(&mapping.file);
                if let Some(file) = file.filter(|it| it.node.is_some() || which != Files::Inside) {
                    let stores = found.entry(mapping.file).or_default();
                    let before = stores.len();
                    compare(mapping, process.tracker.as_ref(), file, stores)?;
                    any |= stores.len() > before;
                }
            }
        }
        Ok(any)
    }

    /// Brings the copies up to date with a call that has just been recorded.
    pub fn follow(&mut self, call: &Call, nodes: &Nodes) -> io::Result<()> {
        for (&id, file) in &mut self.files {
            if file.node.is_none() {
                file.node = nodes.find_inode(id);
                if file.node.is_some() {
                    file.copy_again(0..u64::MAX)?;
                }
                continue;
            }
            for op in &call.ops {
                match *op {
                    Op::Write { node, offset, .. } if file.node == Some(node) => {
                        file.copy_again(offset..offset + call.len)?;
                    }
                    Op::Revert { node, offset, ref bytes } if file.node == Some(node) => {
                        file.copy_again(offset..offset + bytes.len() as u64)?;
                    }
                    Op::Remap { node, offset, .. } if file.node == Some(node) => {
                        file.copy_again(offset..u64::MAX)?;
                    }
                    Op::Zero { node, offset, len } if file.node == Some(node) => {
                        file.clear(offset..offset + len)?;
                    }
                    Op::SetLen { node, len } if file.node == Some(node) => {
                        file.clear(len..u64::MAX)?;
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    /// These offsets of a file outside the directory have been synced.
    pub fn synced_outside(
        &mut self,
        id: FileId,
        offsets: Range<u64>,
        nodes: &mut Nodes,
    ) -> io::Result<()> {
        let was_unsynced = nodes.unsynced_outside.remove(&id);
        let Some(file) = self.files.get_mut(&id) else { return Ok(()) };
        if was_unsynced && (offsets.start > 0 || offsets.end < file.metadata()?.len()) {
            file.mark_all_unsynced()?;
        }
        file.unsynced.remove(offsets);
        Ok(())
    }

    pub fn synced_all(&mut self) {
        self.files.values_mut().for_each(|file| file.unsynced.remove(0..u64::MAX));
    }

    fn close_unmapped(&mut self, nodes: &mut Nodes) {
        let mapped = self.processes.mappings().chain(&self.orphans);
        let mapped: BTreeSet<_> = mapped.map(|mapping| mapping.file).collect();
        self.files.retain(|id, file| {
            if !mapped.contains(id) && file.is_unsynced_outside() {
                nodes.unsynced_outside.insert(*id);
            }
            mapped.contains(id)
        });
    }
}

/// Adds the stores that may have come through `mapping` to `stores`.
fn compare(
    mapping: &mut Mapping,
    tracker: Option<&PageTracker>,
    file: &mut MappedFile,
    stores: &mut Vec<Stored>,
) -> io::Result<()> {
    let suspects = match (tracker, mapping.tracked) {
        (Some(tracker), Some(true)) => tracker.suspects(&mapping.addresses),
        _ => vec![mapping.addresses.clone()],
    };
    mapping.tracked =
        mapping.tracked.or_else(|| tracker.map(|tracker| tracker.register(&mapping.addresses)));
    let suspects: Vec<_> = suspects.iter().map(|it| mapping.offsets_of(it)).collect();
    let mut data = file.data_in(&suspects)?;
    if let Some(tracker) = tracker.filter(|_| mapping.tracked == Some(true)) {
        // The holes near data are protected too, or each would be searched at every call.
        let mut near = Ranges::default();
        for Range { start, end } in data {
            near.insert(start - start % NEAR_BYTES..end.next_multiple_of(NEAR_BYTES));
        }
        let parts: Vec<_> = suspects.into_iter().flat_map(|it| near.within(it)).collect();
        // The protection comes first, so that a store during the comparison is noted for the next.
        mapping.tracked = Some(parts.iter().all(|it| tracker.protect(&mapping.addresses_of(it))));
        data = file.data_in(&parts)?;
    }
    data.into_iter().try_for_each(|offsets| file.compare(offsets, stores))
}

/// Each operation lies in one page, so that no kill can come inside it.
fn call(node: NodeId, stores: Vec<Stored>, nodes: &mut Nodes) -> io::Result<Call> {
    let (mut offset, mut end, mut bytes, mut ops) = (u64::MAX, 0, 0, Vec::new());
    for (at, stored) in stores {
        let len = stored.len() as u64;
        (offset, end, bytes) = (offset.min(at), end.max(at + len), bytes + len);
        ops.push(Op::Write { node, offset: at, bytes: nodes.keep(stored)?, synchronous: None });
    }
    let path = nodes.path_of(node);
    let place = match bytes == end - offset {
        true => format!("at {offset}"),
        false => format!("between {offset} and {end}"),
    };
    let text = format!("mapped write of {} {place} to {path}", counted(bytes, "byte"));
    Ok(Call::recorded(path, text, ops))
}
