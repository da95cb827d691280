//! Appending frames, and committing them.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::LogBackend;
use super::frame::{self, Value};
use super::head::Head;
use super::segment::{self, Segment};
use crate::env::{CrashPoint, OpenMode, RarePath, Sometimes};
use crate::storage::StorageError;
use crate::storage::tree::{self, Named};

pub(super) struct Writer {
    pub head: Head,
    /// The segment that takes the next frame. It holds every frame that is not committed.
    pub active: Option<Arc<Segment>>,
    /// The address of the next frame.
    pub end: u64,
    pub compaction: Compaction,
}

/// How far compaction has got.
pub(super) struct Compaction {
    /// A pass is under way until the log starts at this address.
    pub goal: Option<u64>,
    /// Where the pass's search of the index goes on, until it is done.
    pub unsearched: Option<Bound<Arc<[u8]>>>,
    /// The keys that it has found, by their segment's address. Some may have been written since.
    pub to_move: BTreeMap<u64, VecDeque<Arc<[u8]>>>,
    /// The padding and markers that the last pass wrote, which another pass would not reclaim.
    pub overhead_bytes: u64,
    /// Starts a pass however little garbage there is.
    pub requested: bool,
}

impl Compaction {
    pub fn new(requested: bool) -> Self {
        let (unsearched, to_move) = (Some(Bound::Unbounded), BTreeMap::new());
        Self { goal: None, unsearched, to_move, overhead_bytes: 0, requested }
    }
}

impl LogBackend {
    /// Writes one frame. After a failed write the next frame takes its place.
    pub(super) fn append(
        &self,
        writer: &mut Writer,
        changes: &[(&[u8], Option<Value<'_>>)],
    ) -> Result<(), StorageError> {
        let sector_bytes = self.env.sector_bytes();
        // A segment that was written for smaller sectors may end inside one.
        let has_room = |used: u64| {
            used < self.options.file_bytes
                && used.is_multiple_of(sector_bytes as u64)
                && (used == 0 || !self.env.buggify(RarePath::BackendRollsEarly))
        };
        let segment = match &writer.active {
            Some(active) if has_room(writer.end - active.start) => active.clone(),
            _ => self.start_segment(writer)?,
        };
        let frame = frame::encode(changes, writer.end, sector_bytes);
        let written = segment.file.write_all_at(&frame.bytes, writer.end - segment.start);
        written.named("write", &segment.path)?;
        writer.end = frame.marker.end();
        self.index_mut().apply(&frame.entries, frame.marker.table_checksum);
        Ok(())
    }

    fn start_segment(&self, writer: &mut Writer) -> Result<Arc<Segment>, StorageError> {
        self.env.sometimes(Sometimes::BackendStartsSegment, writer.active.is_some());
        self.seal(writer)?;
        let segment = Segment::open(self.env.fs(), &self.dir, writer.end, OpenMode::Create)?;
        let segment = Arc::new(segment);
        self.index_mut().push(segment.clone());
        Ok(writer.active.insert(segment).clone())
    }

    /// Commits, and takes no more frames into the active segment unless it is empty.
    pub(super) fn seal(&self, writer: &mut Writer) -> Result<(), StorageError> {
        self.commit(writer)?;
        writer.active.take_if(|active| active.start < writer.end);
        Ok(())
    }

    pub(super) fn commit(&self, writer: &mut Writer) -> Result<(), StorageError> {
        self.commit_from(writer, writer.head.commit.start)
    }

    /// Makes the frames from address `start` on the durable log. A failure closes the backend: the
    /// pages that a failed sync dropped would be a hole under the next commit.
    pub(super) fn commit_from(&self, writer: &mut Writer, start: u64) -> Result<(), StorageError> {
        let committed = writer.head.commit;
        if (start, writer.end) == (committed.start, committed.end) {
            return Ok(());
        }
        self.env.reach(CrashPoint::BackendPreSync);
        let sum = self.index().sum_from(start);
        self.sync_frames(writer)
            .and_then(|()| writer.head.advance(&self.env, &self.dir, start, writer.end, sum))
            .inspect_err(|_| self.closed.store(true, Ordering::Relaxed))?;
        self.env.reach(CrashPoint::BackendPostSync);
        Ok(())
    }

    fn sync_frames(&self, writer: &Writer) -> Result<(), StorageError> {
        let committed = writer.head.commit.end;
        let Some(active) = writer.active.as_ref().filter(|_| writer.end > committed) else {
            return Ok(());
        };
        active.file.sync().named("sync", &active.path)?;
        if active.start == committed {
            // The name of a new segment is volatile until the directory is synced.
            tree::sync_dir(self.env.fs(), &self.dir)?;
        }
        Ok(())
    }

    /// Makes `dir` a store with the committed frames.
    pub(super) fn copy_committed(&self, writer: &Writer, dir: &Path) -> Result<(), StorageError> {
        let (fs, commit) = (self.env.fs(), writer.head.commit);
        fs.create_dir(dir).named("create", dir)?;
        let index = self.index();
        let segments = index.segments.iter().map(|usage| &usage.segment);
        let mut segments = segments.filter(|segment| segment.start < commit.end).peekable();
        while let Some(segment) = segments.next() {
            let copy = segment::path(dir, segment.start);
            // Either store may append to the last segment, and neither ever writes to the others.
            if segments.peek().is_none()
                || self.env.buggify(RarePath::BackendCannotLink)
                || fs.hard_link(&segment.path, &copy).is_err()
            {
                // Beside a writer, the name may be gone and the file may have grown.
                let size = segment.file.size().named("inspect", &segment.path)?;
                let len = size.min(commit.end - segment.start);
                tree::copy_file(&self.env, (&*segment.file, &segment.path), len, &copy)?;
            }
        }
        Head::create(&self.env, dir, commit).map(drop)
    }
}
