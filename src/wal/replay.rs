//! Reading the log back: where it ends, and the groups from some position to there.

use std::path::{Path, PathBuf};

use super::directory::{LogDir, Segment};
use super::frame::{Frame, SECTOR_BYTES};
use super::record::{self, CATALOG, Record};
use super::{Group, Position};
use crate::bytes::{Decoded, Reader};
use crate::env::Sometimes;
use crate::{Error, Result};

/// Bytes at the end of the log that are not a whole commit group. A crash during a write leaves
/// them. So does damage to the last group of a log that was not closed, which looks the same.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TornTail {
    /// The segment.
    pub segment: PathBuf,
    /// Where the log was cut.
    pub offset: u64,
    /// How many bytes were cut off.
    pub bytes: u64,
    /// The file that now holds them, unless the store was opened read-only.
    pub kept_in: Option<PathBuf>,
}

/// The newest segment, and the end of the log within it.
pub(crate) struct Tail {
    pub(super) segment: Segment,
    /// The offset after the last whole group.
    pub(super) end_offset: usize,
    pub end: Position,
    pub torn: Option<TornTail>,
}

fn damaged(path: &Path, offset: usize, from: Position, resumes: Option<Position>) -> Error {
    let first = from.sequence.get() + 1;
    let cost = match resumes.map(|resumes| resumes.sequence.get()) {
        Some(last) if last >= first => format!("events {first} to {last} cannot be read"),
        Some(_) => "a group that held no event cannot be read".to_owned(),
        None => format!("events from {first} on cannot be read"),
    };
    Error::damaged(path.display(), format_args!("at byte {offset}, {cost}"))
}

impl Segment {
    fn records(&self, frame: &Frame) -> Option<Decoded<Vec<Record<'_>>>> {
        frame.payload(&self.bytes).map(record::decode)
    }

    /// The newest catalog that a sound frame holds.
    fn logged_catalog(&self) -> Option<&[u8]> {
        let Self { bytes, frames, .. } = self;
        let marked = frames.iter().rev().filter(|frame| frame.peek(bytes) == Some(CATALOG));
        marked.filter_map(|frame| Reader::new(&frame.payload(bytes)?[1..]).blob().ok()).next()
    }

    /// Forgets the last group if it is not whole, and returns the position and offset after the rest.
    fn cut_torn_group(&mut self) -> Result<(Position, usize)> {
        let count_last = |segment: &Self| {
            let records = segment.records(segment.frames.last()?)?;
            Some(records.map(|records| record::changes(&records)))
        };
        let mut counted = count_last(self);
        if counted.is_none() {
            self.frames.pop();
            counted = count_last(self);
        }
        match (self.frames.last(), counted) {
            (None, _) => Ok((self.header.first, self.body)),
            (Some(last), Some(Ok(changes))) => Ok((last.position.after(changes), last.end())),
            (Some(last), _) => Err(damaged(&self.path, last.offset, last.position, None)),
        }
    }

    /// Visits the groups from `at` up to `until`, and returns the position after them.
    fn replay(
        &self,
        mut at: Position,
        until: Group,
        visit: &mut impl FnMut(Position, Vec<Record>) -> Result<()>,
    ) -> Result<Position> {
        let mut index = self.frames.partition_point(|frame| frame.position.group < at.group);
        while at.group < until {
            let frame = self.frames.get(index).filter(|frame| frame.position == at);
            let Some(Ok(records)) = frame.and_then(|frame| self.records(frame)) else {
                let offset = self.frames[..index].last().map_or(self.body, Frame::end);
                let mut later = self.frames[index..].iter().map(|frame| frame.position);
                return Err(damaged(&self.path, offset, at, later.find(|p| p.group > at.group)));
            };
            let next = at.after(record::changes(&records));
            visit(at, records)?;
            (at, index) = (next, index + 1);
        }
        Ok(at)
    }
}

impl Tail {
    /// Reads the newest segment, or returns `None` if there is no segment.
    pub fn read(dir: &LogDir) -> Result<Option<Self>> {
        let Some(&first) = dir.segments().last() else { return Ok(None) };
        let mark = dir.mark();
        if first < mark.segment {
            let path = dir.segment_path(mark.segment);
            return Err(Error::damaged(path.display(), "it is missing, and held the log's end"));
        }
        // The last frame may be torn, and the log then ends with the one before it.
        let enough = |end: &Segment| end.frames.len() >= 2 && end.logged_catalog().is_some();
        let mut segment = dir.read_end(first, enough)?;
        let (end, end_offset) = segment.cut_torn_group()?;

        // A group is begun only after the one before it is durable, a copy is synced before its
        // segment has a name, and the mark follows a sync. None of these can be a torn write.
        let rest = segment.bytes.get(end_offset..).unwrap_or_default();
        let (mut skips_a_group, mut torn_bytes) = (false, None);
        for (index, sector) in rest.chunks(SECTOR_BYTES).enumerate() {
            let frame = Frame::parse(sector, segment.header.salt);
            skips_a_group |= frame.is_some_and(|frame| frame.position.group > end.group);
            if !frame.is_some_and(|frame| frame.is_filler())
                && let Some(last) = sector.iter().rposition(|&byte| byte != 0)
            {
                torn_bytes = Some(index * SECTOR_BYTES + last + 1);
            }
        }
        let lacks_its_copy = segment.header.starts_with_copy && segment.frames.is_empty();
        if skips_a_group || lacks_its_copy || end.group < mark.end {
            dir.env.sometimes(Sometimes::WalEndIsDamaged, true);
            return Err(damaged(&segment.path, end_offset, end, None));
        }

        let torn = torn_bytes.map(|bytes| TornTail {
            segment: segment.path.clone(),
            offset: end_offset as u64,
            bytes: bytes as u64,
            kept_in: None,
        });
        let last = segment.frames.last();
        assert!(
            last.map_or(end == segment.header.first, |last| last.position.group.next()
                == end.group),
            "the log does not end after its last whole group, which reopening copies"
        );
        Ok(Some(Self { segment, end_offset, end, torn }))
    }

    pub fn path(&self) -> &Path {
        &self.segment.path
    }

    /// The newest catalog that can be read. If a newer one is damaged, its group lies after every
    /// checkpoint that this one names, so replay meets the damage.
    pub fn catalog(&self) -> &[u8] {
        self.segment.logged_catalog().unwrap_or(&self.segment.header.catalog)
    }

    /// Visits every group from `from` to the end. Any gap is an error.
    pub fn replay(
        &self,
        dir: &LogDir,
        from: Position,
        mut visit: impl FnMut(Position, Vec<Record>) -> Result<()>,
    ) -> Result<()> {
        let segments = dir.segments();
        let start = segments.partition_point(|&first| first <= from.group).checked_sub(1);
        let Some(start) = start.filter(|_| from.group <= self.end.group) else {
            let next = from.sequence.get() + 1;
            let detail = format_args!("the segment that holds event {next} is missing");
            return Err(Error::damaged(dir.path().display(), detail));
        };
        dir.env.sometimes(Sometimes::WalReplaysManySegments, segments.len() - start > 32);
        let mut at = from;
        for pair in segments[start..].windows(2) {
            at = dir.read_from(pair[0], at.group)?.replay(at, pair[1], &mut visit)?;
        }
        let longer = (!self.segment.reaches(at.group))
            .then(|| dir.read_from(self.segment.header.first.group, at.group))
            .transpose()?;
        dir.env.sometimes(Sometimes::WalRereadsTail, longer.is_some());
        match longer.as_ref().unwrap_or(&self.segment).replay(at, self.end.group, &mut visit)? {
            at if at == self.end => Ok(()),
            at => Err(damaged(self.path(), self.end_offset, at, None)),
        }
    }

    /// Every piece of damage in the log, whether or not recovery would read it.
    pub fn audit(&self, dir: &LogDir, floor: Group) -> Vec<Error> {
        let mut found = Vec::new();
        let segments = dir.segments();
        let ends = segments.iter().skip(1).copied().chain([self.end.group]);
        // A segment that ends before the floor is only waiting to be trimmed.
        for (&first, until) in segments.iter().zip(ends).filter(|&(_, until)| until > floor) {
            let segment = match dir.read(first) {
                Ok(segment) => segment,
                Err(error) => {
                    found.push(error);
                    continue;
                }
            };
            let mut from = Some(segment.header.first);
            while let Some(at) = from {
                let mut reached = at.group;
                let result = segment.replay(at, until, &mut |at, _| {
                    reached = at.group.next();
                    Ok(())
                });
                let Err(error) = result else { break };
                found.push(error);
                let later = segment.frames.partition_point(|frame| frame.position.group <= reached);
                from = segment.frames.get(later).map(|frame| frame.position);
            }
        }
        found
    }
}
