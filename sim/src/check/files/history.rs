//! What a recording did to each path and each file, and which versions of a path were *settled*.
//!
//! A version is settled at the start, at the end, when the file is closed after writing, and when a
//! file is renamed onto the path. Appending to a settled version extends it, and makes no new one.

use std::collections::{BTreeMap, BTreeSet};

use brownout_model::text::shown;
use brownout_model::trace::{CallKind, NodeId, NodeKind, Op, Place, Recording};
use brownout_model::tree::join;

/// A point is the number of calls made.
#[derive(Default)]
pub(super) struct NodeHistory {
    len: u64,
    /// The point of the last write to it in the whole run.
    last_filled: usize,
    /// The points just after each change of its bytes or length.
    pub writes: Vec<usize>,
    /// The first of those that wrote over existing bytes, under the name that it has now.
    pub first_overwrite: Option<usize>,
    /// Whether it was written over after a sync had followed an earlier write.
    pub overwritten_between_syncs: bool,
    pub first_sync: Option<usize>,
    /// The points of its syncs and closes.
    pub flushes: Vec<usize>,
    /// The last point at which it was emptied or removed, and not renamed.
    pub discarded: Option<usize>,
    /// A write to it was made to fail, and it has not been written since.
    spoilt: bool,
    /// Where that write stopped, and how its rest began. Writing other bytes does not make up for it.
    unwritten: Option<(u64, Vec<u8>)>,
    /// It got another name while it was spoilt, and it is no log.
    published_spoilt: bool,
    is_new: bool,
    pub paths: BTreeSet<Vec<u8>>,
    pub last_path: Vec<u8>,
    entries: BTreeMap<Vec<u8>, NodeId>,
}

impl NodeHistory {
    pub fn is_published_incomplete(&self) -> bool {
        self.published_spoilt && self.spoilt
    }
}

pub(super) struct SettledVersion {
    /// `None` if the path was absent.
    pub node: Option<NodeId>,
    /// The point from which the path has held it, and its length there.
    pub since: usize,
    pub len: u64,
    /// The point and the length after each append to it.
    pub appends: Vec<(usize, u64)>,
    /// It is a new file that has not been closed yet.
    unfinished: bool,
}

#[derive(Default)]
pub(super) struct PathHistory {
    /// Oldest first. The first is the one at the start.
    pub versions: Vec<SettledVersion>,
    /// What the path names now.
    pub node: Option<NodeId>,
    /// The point of its last change, which is 0 if it had none.
    pub changed: usize,
    /// Whether it is now the last of `versions`.
    is_settled: bool,
}

impl PathHistory {
    pub fn at_start(&self) -> Option<NodeId> {
        self.versions[0].node
    }
}

pub(super) struct DirectoryHistory<'a> {
    pub recording: &'a Recording,
    /// Indexed by [`NodeId`].
    pub files: Vec<NodeHistory>,
    pub paths: BTreeMap<Vec<u8>, PathHistory>,
    pub exited_cleanly: bool,
    point: usize,
    /// The point of the latest acknowledgement.
    acknowledged: usize,
}

impl<'a> DirectoryHistory<'a> {
    pub fn of(recording: &'a Recording) -> Self {
        let mut history = Self {
            recording,
            files: recording.nodes.iter().map(|_| NodeHistory::default()).collect(),
            paths: BTreeMap::new(),
            exited_cleanly: recording.calls.iter().any(|call| call.kind == CallKind::Exit),
            point: 0,
            acknowledged: 0,
        };
        history.files[NodeId::ROOT.0].paths.insert(Vec::new());
        for (point, call) in (1..).zip(&recording.calls) {
            for op in &call.ops {
                if let Op::Write { node, .. } | Op::Remap { node, .. } = op {
                    history.files[node.0].last_filled = point;
                }
            }
        }
        recording.setup.iter().for_each(|op| history.apply(op));
        let mut closes = recording.closes.iter().peekable();
        for call in &recording.calls {
            history.point += 1;
            call.ops.iter().for_each(|op| history.apply(op));
            if call.is_failed_write() {
                history.spoil(&call.path);
            }
            while let Some(&(_, node)) = closes.next_if(|(point, _)| *point <= history.point) {
                history.close(node);
            }
        }
        (0..history.files.len()).for_each(|node| history.close(NodeId(node)));
        history
    }

    pub fn is_directory(&self, node: NodeId) -> bool {
        self.recording.nodes[node.0].kind == NodeKind::Directory
    }

    pub fn is_empty_directory(&self, node: NodeId) -> bool {
        self.is_directory(node) && self.files[node.0].entries.is_empty()
    }

    fn apply(&mut self, op: &Op) {
        match *op {
            Op::Link(ref place, node) => _ = self.put(place, Some(node)),
            Op::Unlink(ref place) | Op::MoveOut(ref place) => {
                if let Some(node) = self.put(place, None) {
                    self.files[node.0].discarded = Some(self.point);
                }
            }
            Op::Rename { ref from, ref to } => {
                let node = self.put(from, None);
                self.put(to, node);
            }
            Op::Exchange(ref from, ref to) => {
                let first = self.files[from.directory.0].entries.get(&from.name).copied();
                let second = self.put(to, first);
                self.put(from, second);
            }
            Op::Write { node, offset, ref bytes, synchronous } => {
                self.files[node.0].unwritten.take_if(|(at, start)| {
                    let skip = at.checked_sub(offset).filter(|&skip| skip < bytes.len() as u64);
                    skip.zip(bytes.read().ok()).is_some_and(|(skip, bytes)| {
                        bytes[skip as usize..].iter().zip(&*start).all(|(a, b)| a == b)
                    })
                });
                self.write(node, offset, offset + bytes.len() as u64);
                if synchronous.is_some() {
                    self.sync(node);
                }
            }
            Op::Load { node, ref data } => self.write(node, 0, data.len()),
            Op::Zero { node, offset, len } => self.write(node, offset, offset + len),
            Op::SetLen { node, len } if len != self.files[node.0].len => {
                self.files[node.0].unwritten.take_if(|(at, _)| len <= *at);
                if self.take_back_appends(node, len) {
                    return;
                }
                let file = &mut self.files[node.0];
                file.len = len;
                file.discarded = (len == 0).then_some(self.point).or(file.discarded);
                self.change(node, false);
            }
            Op::Remap { node, offset, removed, ref inserted } => {
                let after = self.files[node.0].len.saturating_sub(offset + removed);
                let file = &mut self.files[node.0];
                let appends = offset >= file.len;
                file.len = offset + inserted.len() + after;
                self.change(node, appends);
            }
            Op::Sync(node, _) | Op::SyncRange { node, .. } => self.sync(node),
            Op::SyncAll => (0..self.files.len()).for_each(|node| self.sync(NodeId(node))),
            Op::SyncVolume(volume) => {
                let nodes = (0..).zip(&self.recording.nodes).filter(|it| it.1.volume == volume);
                nodes.for_each(|(node, _)| self.sync(NodeId(node)));
            }
            Op::Revert { node, .. } => self.files[node.0].spoilt = true,
            Op::Refused { node, offset, ref start } => {
                self.files[node.0].unwritten.get_or_insert_with(|| (offset, start.clone()));
            }
            Op::Print(_) => {
                self.acknowledged = self.point;
                // A log goes on with its next record.
                if self.has_met_error() {
                    self.files.iter_mut().for_each(|file| file.unwritten = None);
                }
            }
            Op::SetLen { .. } | Op::FailedSync(_) | Op::Exit => {}
        }
    }

    fn has_met_error(&self) -> bool {
        self.recording.injected.is_some_and(|index| index < self.point)
    }

    /// After an error, a log may be cut back to `len` so as to drop the record that failed. Returns
    /// whether that is what happens.
    fn take_back_appends(&mut self, node: NodeId, len: u64) -> bool {
        let file = &self.files[node.0];
        let is_log = |path: &Vec<u8>| {
            let PathHistory { versions, is_settled, .. } = &self.paths[path];
            versions.last().is_some_and(|last| *is_settled && last.len_at(self.acknowledged) <= len)
        };
        if !self.has_met_error() || len > file.len || !file.paths.iter().all(is_log) {
            return false;
        }
        for path in &file.paths {
            let last = self.paths.get_mut(path).and_then(|history| history.versions.last_mut());
            if let Some(SettledVersion { appends, .. }) = last {
                appends.retain(|&(_, end)| end <= len);
                appends.push((self.point, len));
            }
        }
        self.files[node.0].len = len;
        true
    }

    fn write(&mut self, node: NodeId, start: u64, end: u64) {
        let file = &mut self.files[node.0];
        let overwrites = start < file.len;
        if overwrites && self.point > 0 {
            file.first_overwrite.get_or_insert(self.point);
            file.overwritten_between_syncs |= file.first_sync.is_some();
        }
        (file.len, file.spoilt) = (file.len.max(end), file.unwritten.is_some());
        self.change(node, !overwrites);
    }

    fn sync(&mut self, node: NodeId) {
        let file = &mut self.files[node.0];
        if !file.writes.is_empty() {
            file.first_sync.get_or_insert(self.point);
            file.flushes.push(self.point);
        }
    }

    fn change(&mut self, node: NodeId, appends: bool) {
        let (file, point) = (&mut self.files[node.0], self.point);
        file.writes.extend((point > 0).then_some(point));
        for path in &file.paths {
            let history = self.paths.get_mut(path).expect("a path that has a file has a history");
            history.changed = point;
            let last = history.versions.last_mut().expect("a path has a version at the start");
            if history.is_settled && appends {
                last.appends.push((point, file.len));
            } else if std::mem::take(&mut history.is_settled) && last.unfinished {
                history.versions.pop();
            }
        }
    }

    fn spoil(&mut self, shown_path: &str) {
        let path = self.paths.iter().find(|(path, _)| shown(path) == shown_path);
        if let Some(node) = path.and_then(|(_, history)| history.node) {
            self.files[node.0].spoilt = true;
        }
    }

    fn close(&mut self, node: NodeId) {
        // What a program leaves half done as it gives up is no version.
        if self.has_met_error() && !self.exited_cleanly {
            return;
        }
        self.files[node.0].flushes.push(self.point);
        for path in self.files[node.0].paths.clone() {
            self.settle(&path, node);
        }
    }

    fn settle(&mut self, path: &[u8], node: NodeId) {
        let file = &self.files[node.0];
        let Some(history) = self.paths.get_mut(path) else { return };
        if history.is_settled {
            history.versions.last_mut().into_iter().for_each(|last| last.unfinished = false);
            return;
        }
        // A shell's `: > f; echo x >> f` closes an empty file on its way.
        let filled_later = self.point < file.last_filled && file.len == 0;
        if !file.spoilt && !filled_later {
            history.is_settled = true;
            history.versions.push(SettledVersion::new(Some(node), history.changed, file.len));
        }
    }

    /// Gives `place` to `node`, or to nothing, and returns what had it.
    fn put(&mut self, place: &Place, node: Option<NodeId>) -> Option<NodeId> {
        let directory = &mut self.files[place.directory.0];
        let old = match node {
            Some(node) => directory.entries.insert(place.name.clone(), node),
            None => directory.entries.remove(&place.name),
        };
        for parent in directory.paths.clone() {
            let path = join(&parent, &place.name);
            old.into_iter().for_each(|old| self.unbind(&path, old));
            node.into_iter().for_each(|node| self.bind(&path, node));
        }
        old
    }

    fn unbind(&mut self, path: &[u8], node: NodeId) {
        self.files[node.0].paths.remove(path);
        if let Some(history) = self.paths.get_mut(path) {
            (history.node, history.changed, history.is_settled) = (None, self.point, false);
            // A path that was not there at the start is free to be absent again.
            if history.at_start().is_none() {
                history.versions.push(SettledVersion::new(None, self.point, 0));
            }
        }
        for (name, child) in self.files[node.0].entries.clone() {
            self.unbind(&join(path, &name), child);
        }
    }

    fn bind(&mut self, path: &[u8], node: NodeId) {
        let (file, point) = (&mut self.files[node.0], self.point);
        let is_file = self.recording.nodes[node.0].kind == NodeKind::File;
        let created = is_file && point > 0 && file.last_path.is_empty() && file.len == 0;
        // A new file that is renamed into place was not updated in place, however it was written.
        if file.is_new && !created {
            (file.first_overwrite, file.overwritten_between_syncs) = (None, false);
        }
        let in_one_go = file.writes.first().is_none_or(|&first| first > self.acknowledged);
        file.published_spoilt |= file.spoilt && in_one_go;
        file.is_new |= created;
        file.paths.insert(path.to_vec());
        file.last_path = path.to_vec();
        let history = self.paths.entry(path.to_vec()).or_insert_with(|| {
            let first = SettledVersion::new((point == 0).then_some(node), 0, file.len);
            PathHistory { versions: vec![first], ..PathHistory::default() }
        });
        // A rename over a file never leaves the path absent.
        history.versions.pop_if(|last| last.node.is_none() && last.since == point && point > 0);
        (history.node, history.changed, history.is_settled) = (Some(node), point, point == 0);
        if created && history.versions.last().is_some_and(|last| last.node.is_none()) {
            // It may turn out to be a log, which is held to each acknowledgement while it is open.
            history.is_settled = true;
            history.versions.push(SettledVersion {
                unfinished: true,
                ..SettledVersion::new(Some(node), point, 0)
            });
        } else if !created {
            self.settle(path, node);
        }
        for (name, child) in self.files[node.0].entries.clone() {
            self.bind(&join(path, &name), child);
        }
    }
}

impl SettledVersion {
    fn new(node: Option<NodeId>, since: usize, len: u64) -> Self {
        Self { node, since, len, appends: Vec::new(), unfinished: false }
    }

    /// The point of its last append, or else of its beginning.
    pub fn until(&self) -> usize {
        self.appends.last().map_or(self.since, |&(point, _)| point)
    }

    pub fn len_at(&self, point: usize) -> u64 {
        let made = self.appends.partition_point(|&(appended, _)| appended <= point);
        made.checked_sub(1).map_or(self.len, |last| self.appends[last].1)
    }
}
