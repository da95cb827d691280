//! The log's files. A segment is named for its first group, as `000000000012.log`.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Group;
use super::frame::{Frame, SECTOR_BYTES};
use super::invariants::{self, MAX_FILE_BYTES};
use super::mark::Mark;
use super::segment::{self, Header};
use crate::bytes::DecodeError;
use crate::env::{CrashPoint, Env, File, FileName, Knob, OpenMode, RarePath, Sometimes, child};
use crate::error::{Error, IoContext, Result};

/// The log's directory within a store.
pub(crate) const WAL: &str = "wal";
const PENDING: &str = "next.tmp";
const TORN_SUFFIX: &str = ".torn";

/// A segment in memory, or its header and its end.
pub(crate) struct Segment {
    pub path: PathBuf,
    /// What was not read is zeros, which take no memory until they are touched.
    pub bytes: Vec<u8>,
    pub is_whole: bool,
    pub header: Header,
    /// Where the first frame belongs.
    pub body: usize,
    pub frames: Vec<Frame>,
}

impl Segment {
    /// `bytes` hold the header, and everything from `skipped_to` on.
    fn decode(bytes: Vec<u8>, path: PathBuf, first: Group, skipped_to: usize) -> Result<Self> {
        let (header, body) = segment::decode_header(&bytes).map_err(|e| e.of(path.display()))?;
        if header.first.group != first {
            return Err(
                DecodeError::Malformed("its header is another segment's").of(path.display())
            );
        }
        let frames = segment::frames(&bytes, header.salt, body.max(skipped_to));
        invariants::check_frames(&frames, body);
        Ok(Self { path, bytes, is_whole: skipped_to <= body, header, body, frames })
    }

    /// Whether all from `group` on was read, with the frame before it, which places any damage.
    pub fn reaches(&self, group: Group) -> bool {
        self.is_whole || self.frames.first().is_some_and(|frame| frame.position.group < group)
    }
}

#[derive(Clone)]
pub(crate) struct LogDir {
    pub(super) env: Env,
    path: PathBuf,
    /// Each segment's first group, rising.
    segments: Vec<Group>,
    /// The files that hold torn tails, oldest first.
    torn: Vec<String>,
    mark: Option<Mark>,
    /// A reader's open segments, by path.
    held: BTreeMap<PathBuf, Arc<dyn File>>,
}

fn segment_name(first: Group) -> FileName {
    FileName::new().number::<10>(first.0, 12).text(".log")
}

/// Fills `bytes`, which are zeros. A writer that closes the log cuts its fillers off, perhaps between
/// a reader's asking for the size and reading, and what is gone then stays zeros.
fn read_at(file: &dyn File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    match file.read_exact_at(bytes, offset) {
        Err(error)
            if error.kind() == io::ErrorKind::UnexpectedEof
                && file.size()? < offset + bytes.len() as u64 =>
        {
            Ok(())
        }
        read => read,
    }
}

impl LogDir {
    /// Lists the log of the store at `store`. A missing directory has no segments.
    pub fn list(env: &Env, store: &Path) -> Result<Self> {
        let path = child(store, WAL);
        let names = match env.fs().list(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other.at("list", &path)?,
        };
        let (mut segments, mut torn, mut mark) =
            (Vec::with_capacity(names.len()), Vec::new(), None);
        for name in names.iter().filter_map(|name| name.to_str()) {
            match name.strip_suffix(".log").and_then(Group::parse) {
                Some(first) => segments.push(first),
                None if name.ends_with(TORN_SUFFIX) => torn.push(name.to_owned()),
                None => mark = mark.max(Mark::parse(name)),
            }
        }
        segments.sort_unstable();
        segments.dedup();
        Ok(Self { env: env.clone(), path, segments, torn, mark, held: BTreeMap::new() })
    }

    /// Opens every segment now, so that it stays readable if a writer trims or replaces it. One that
    /// does not open is an error only when it is needed.
    pub fn hold_open(&mut self) {
        for index in (0..self.segments.len()).rev().take(self.env.knob(Knob::WalHeldSegments)) {
            let path = self.segment_path(self.segments[index]);
            match self.env.fs().open(&path, OpenMode::Read) {
                Ok(file) => drop(self.held.insert(path, file.into())),
                // A writer has trimmed it since it was listed, and the older ones before it.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {
                    self.segments.drain(..=index);
                    return;
                }
                Err(_) => {}
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn segments(&self) -> &[Group] {
        &self.segments
    }

    /// How far the log is known to have got.
    pub fn mark(&self) -> Mark {
        self.mark.unwrap_or_default()
    }

    /// Notes that the newest segment, and every group before `end`, is durable.
    pub(super) fn advance_mark(&mut self, end: Group) {
        let mark = Mark { segment: self.segments.last().copied().unwrap_or_default(), end };
        let (fs, path) = (self.env.fs(), child(&self.path, mark.file_name()));
        let moved = match self.mark {
            Some(old) if old == mark => return,
            Some(old) => fs.rename(&child(&self.path, old.file_name()), &path),
            None => fs.open(&path, OpenMode::Create).map(drop),
        };
        // The old mark is still true, so a failure is no reason to stop.
        self.env.sometimes(Sometimes::WalMarkStaysBehind, moved.is_err());
        if moved.is_ok() {
            self.mark = Some(mark);
        }
    }

    pub fn segment_path(&self, first: Group) -> PathBuf {
        child(&self.path, segment_name(first))
    }

    /// A segment's bytes. A read error is never taken for the end of the log.
    fn read_bytes(&self, path: &Path) -> Result<Vec<u8>> {
        let (file, mut bytes) = self.open_segment(path)?;
        read_at(&*file, &mut bytes, 0).at("read", path)?;
        Ok(bytes)
    }

    /// A segment's file, and room for its bytes.
    fn open_segment(&self, path: &Path) -> Result<(Arc<dyn File>, Vec<u8>)> {
        let file = match self.held.get(path) {
            Some(file) => Arc::clone(file),
            None => self.env.fs().open(path, OpenMode::Read).at("open", path)?.into(),
        };
        let size = file.size().at("read", path)?;
        if size > MAX_FILE_BYTES {
            return Err(Error::damaged(path.display(), "it is larger than any segment can be"));
        }
        Ok((file, vec![0; size as usize]))
    }

    /// A segment's bytes, with zeros for each sector that cannot be read.
    pub fn read_around_errors(&self, first: Group) -> Vec<u8> {
        let path = self.segment_path(first);
        self.read_bytes(&path).unwrap_or_else(|_| {
            let Ok(file) = self.env.fs().open(&path, OpenMode::Read) else { return Vec::new() };
            let mut bytes = vec![0; file.size().unwrap_or(0).min(MAX_FILE_BYTES) as usize];
            for (index, sector) in bytes.chunks_mut(SECTOR_BYTES).enumerate() {
                if file.read_exact_at(sector, (index * SECTOR_BYTES) as u64).is_err() {
                    sector.fill(0);
                }
            }
            bytes
        })
    }

    pub fn read(&self, first: Group) -> Result<Segment> {
        let path = self.segment_path(first);
        Segment::decode(self.read_bytes(&path)?, path, first, 0)
    }

    /// Reads a segment from `group` on. It may read more.
    pub(super) fn read_from(&self, first: Group, group: Group) -> Result<Segment> {
        if group <= first {
            return self.read(first);
        }
        self.read_end(first, |segment| segment.reaches(group))
    }

    /// Reads a segment's header, and more and more of its end until that is `enough` or all of it.
    pub(super) fn read_end(
        &self,
        first: Group,
        enough: impl Fn(&Segment) -> bool,
    ) -> Result<Segment> {
        let path = self.segment_path(first);
        let (file, mut bytes) = self.open_segment(&path)?;
        let fill = |bytes: &mut [u8], range: Range<usize>| {
            read_at(&*file, &mut bytes[range.clone()], range.start as u64).at("read", &path)
        };
        let (size, mut wanted) = (bytes.len(), self.env.knob(Knob::WalEndBytes));
        let mut unread = 0..size;
        if size > wanted {
            fill(&mut bytes, 0..SECTOR_BYTES)?;
            unread.start = segment::header_bytes(&bytes).clamp(SECTOR_BYTES, size);
            if unread.start > SECTOR_BYTES {
                fill(&mut bytes, SECTOR_BYTES..unread.start)?;
            }
        }
        loop {
            let from =
                (size.saturating_sub(wanted) / SECTOR_BYTES * SECTOR_BYTES).max(unread.start);
            fill(&mut bytes, from..unread.end)?;
            (unread.end, wanted) = (from, wanted.saturating_mul(self.env.knob(Knob::WalEndGrowth)));
            let skipped_to = if unread.is_empty() { 0 } else { from };
            let segment = Segment::decode(bytes, path.clone(), first, skipped_to)?;
            if segment.is_whole || enough(&segment) {
                self.env.sometimes(Sometimes::WalReadsOnlyEnd, !segment.is_whole);
                return Ok(segment);
            }
            self.env.sometimes(Sometimes::WalReadsFurtherBack, true);
            bytes = segment.bytes;
        }
    }

    /// Makes `bytes` the newest segment. It replaces one with the same first group.
    pub(super) fn install(
        &mut self,
        first: Group,
        bytes: &[u8],
    ) -> Result<(PathBuf, Box<dyn File>)> {
        if self.segments.is_empty() {
            self.env.create_dirs(&self.path)?;
        }
        let (pending, path) = (child(&self.path, PENDING), self.segment_path(first));
        self.env.sometimes(Sometimes::WalReplacesSegment, self.segments.last() == Some(&first));
        let file = self.env.write_synced(&pending, bytes)?;
        self.env.reach(CrashPoint::WalPreRoll);
        self.env.fs().rename(&pending, &path).at("create", &path)?;
        // The rename is volatile until the directory is synced.
        self.env.sync_dir(&self.path)?;
        self.env.reach(CrashPoint::WalPostRoll);
        if self.segments.last() != Some(&first) {
            self.segments.push(first);
        }
        Ok((path, file))
    }

    /// Keeps a torn tail's bytes, in case they were an acknowledged group that the medium damaged.
    pub(super) fn set_aside(&mut self, group: Group, salt: u64, bytes: &[u8]) -> Result<PathBuf> {
        let name = format!("{:012}-{salt:016x}{TORN_SUFFIX}", group.0);
        let path = self.path.join(&name);
        self.env.write_synced(&path, bytes)?;
        self.torn.retain(|other| *other != name);
        let surplus = self.torn.len().saturating_sub(self.env.knob(Knob::WalTornFiles) - 1);
        self.env.sometimes(Sometimes::WalDropsTornFile, surplus > 0);
        for old in self.torn.drain(..surplus) {
            let old = self.path.join(old);
            self.env.fs().remove_file(&old).at("remove", &old)?;
        }
        self.env.sync_dir(&self.path)?;
        self.env.reach(CrashPoint::RecoveryPostSetAside);
        Ok(path)
    }

    /// Forgets the segments that hold nothing from `floor` on, and returns them for [`Trim::run`],
    /// which needs no lock on the log.
    pub fn trim(&mut self, floor: Group) -> Trim {
        let spent = self.segments.partition_point(|&first| first <= floor).saturating_sub(1);
        let paths = self.segments[..spent].iter().map(|&first| self.segment_path(first)).collect();
        self.segments.drain(..spent);
        assert!(spent == 0 || self.segments[0] <= floor, "the log would start after its floor");
        Trim(paths)
    }

    /// Copies the log into the store directory `store`, with the newest segment cut at `end`.
    pub fn copy_to(&self, store: &Path, end: usize) -> Result<()> {
        let dest = store.join(WAL);
        self.env.create_dirs(&dest)?;
        for (index, &first) in self.segments.iter().enumerate() {
            let (from, to) = (self.segment_path(first), dest.join(segment_name(first)));
            let next = self.segments.get(index + 1);
            // The newest segment still changes. One that its process never rolled may end in a write
            // that is readable and will never land, and a link would share that flaw.
            let is_settled = next
                .is_some_and(|&next| self.read(next).is_ok_and(|it| !it.header.starts_with_copy));
            self.env.sometimes(Sometimes::WalCopiesUnsettledSegment, next.is_some() && !is_settled);
            // A link also fails across file systems.
            if !is_settled
                || self.env.buggify(RarePath::WalCannotLink)
                || self.env.fs().hard_link(&from, &to).is_err()
            {
                let mut bytes = self.read_bytes(&from)?;
                if next.is_none() {
                    bytes.truncate(end);
                }
                self.env.write_synced(&to, &bytes)?;
            }
        }
        if let Some(mark) = self.mark {
            self.env.write_synced(&dest.join(mark.file_name()), &[])?;
        }
        self.env.sync_dir(&dest)
    }
}

/// Segments that no checkpoint needs.
#[must_use]
pub(crate) struct Trim(Vec<PathBuf>);

impl Trim {
    /// The directory is not synced: a segment that a crash brings back is trimmed again.
    pub fn run(self, env: &Env) -> Result<()> {
        if self.0.is_empty() {
            return Ok(());
        }
        env.reach(CrashPoint::WalPreTrim);
        self.0.iter().try_for_each(|path| env.fs().remove_file(path).at("remove", path))?;
        env.reach(CrashPoint::WalPostTrim);
        Ok(())
    }
}
