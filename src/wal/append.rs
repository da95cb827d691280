//! Writing the log.

use std::path::PathBuf;

use xxhash_rust::xxh3::xxh3_64;

use super::directory::LogDir;
use super::frame::{self, SECTOR_BYTES};
use super::record::{self, Record};
use super::{Position, Tail, TornTail, Version, invariants, segment};
use crate::env::{CrashPoint, File, Knob, OpenMode, RarePath, Sometimes};
use crate::error::{Error, IoContext, Result};

/// The end of the log. After an error it must not be used again.
pub(crate) struct Log {
    dir: LogDir,
    /// The newest segment, unless the log is read-only.
    active: Option<(PathBuf, Box<dyn File>)>,
    version: Version,
    salt: u64,
    offset: usize,
    filled_to: usize,
    segment_bytes: usize,
    end: Position,
    catalog: Vec<u8>,
    groups_written: u64,
    /// Whether damage to the last group with records would be known for what it is.
    sealed: bool,
    payload: Vec<u8>,
    frame: Vec<u8>,
}

impl Log {
    fn idle(dir: LogDir, salt: u64, end: Position, catalog: Vec<u8>, segment_bytes: usize) -> Self {
        Self {
            dir,
            active: None,
            version: Version::Integers,
            salt,
            offset: 0,
            filled_to: 0,
            segment_bytes,
            end,
            catalog,
            groups_written: 0,
            sealed: true,
            payload: Vec::with_capacity(SECTOR_BYTES),
            frame: Vec::with_capacity(SECTOR_BYTES),
        }
    }

    /// Starts a log at `start`.
    pub fn create(
        dir: LogDir,
        start: Position,
        version: Version,
        catalog: Vec<u8>,
        segment_bytes: usize,
    ) -> Result<Self> {
        let salt = dir.env.now().as_nanos();
        let mut log = Self::idle(dir, salt, start, catalog, segment_bytes);
        log.version = version;
        log.roll(start, None)?;
        Ok(log)
    }

    /// Takes up a log after its last whole group, which it makes durable. It returns the torn tail.
    pub fn resume(
        mut dir: LogDir,
        tail: Tail,
        segment_bytes: usize,
    ) -> Result<(Self, Option<TornTail>)> {
        let (segment, mut torn) = (&tail.segment, tail.torn.clone());
        if let Some(torn) = &mut torn {
            let bytes = &segment.bytes[torn.offset as usize..][..torn.bytes as usize];
            torn.kept_in = Some(dir.set_aside(tail.end.group, segment.header.salt, bytes)?);
        }
        let mut log =
            Self::idle(dir, segment.header.salt, tail.end, tail.catalog().to_vec(), segment_bytes);
        log.version = segment.header.version;
        match segment.frames.last() {
            Some(last) => log.roll(last.position, Some(last.unchecked_payload(&segment.bytes)))?,
            None => log.roll(tail.end, None)?,
        }
        Ok((log, torn))
    }

    /// A log that ends at `end` and takes no writes.
    pub fn read_only(dir: LogDir, end: Position, tail: Option<&Tail>) -> Self {
        let mut log = Self::idle(dir, 0, end, Vec::new(), 0);
        if let Some(tail) = tail {
            (log.offset, log.version) = (tail.end_offset, tail.segment.header.version);
            // What a reader sees should outlast a power loss, but a read-only medium may refuse.
            let fs = log.dir.env.fs();
            let _ = fs.open(tail.path(), OpenMode::Read).and_then(|file| file.sync());
        }
        log
    }

    pub fn end(&self) -> Position {
        self.end
    }

    pub fn version(&self) -> Version {
        self.version
    }

    /// The segments, and how much of the newest one is written.
    pub fn extent(&self) -> (LogDir, usize) {
        (self.dir.clone(), self.offset)
    }

    pub fn dir(&mut self) -> &mut LogDir {
        &mut self.dir
    }

    /// Writes the records as one group and syncs it.
    pub fn append(&mut self, records: &[Record]) -> Result<()> {
        let brings_first_name = self.version == Version::Integers && record::has_names(records);
        if brings_first_name {
            self.version = Version::Names;
        }
        let (env, is_full) = (&self.dir.env, self.offset >= self.segment_bytes);
        if self.active.is_some()
            && (brings_first_name || is_full || env.buggify(RarePath::WalRollsEarly))
        {
            env.sometimes(Sometimes::WalSegmentFills, is_full);
            env.sometimes(Sometimes::WalTakesFirstName, brings_first_name);
            self.roll(self.end, None)?;
        }
        let (path, file) = self.active.as_ref().ok_or(Error::ReadOnly)?;
        self.payload.clear();
        record::encode(&mut self.payload, records);
        self.frame.clear();
        frame::encode(&mut self.frame, self.salt, self.offset, self.end, &self.payload);
        let env = &self.dir.env;
        let next_offset = (self.offset + self.frame.len()).next_multiple_of(env.sector_bytes());
        invariants::check_placement(self.offset, &self.frame);
        if env.self_checks() {
            invariants::check_reads_back(&self.frame, self.salt, self.offset, self.end, records);
        }

        env.reach(CrashPoint::WalPreAppend);
        file.write_all_at(&self.frame, self.offset as u64).at("write", path)?;
        let is_small = self.frame.len() <= env.knob(Knob::WalSmallGroupBytes);
        env.sometimes(Sometimes::WalGroupIsLarge, !is_small);
        let worth_filling =
            is_small && self.groups_written >= env.knob(Knob::WalGroupsBeforeFilling) as u64;
        if worth_filling && next_offset > self.filled_to {
            let room =
                self.segment_bytes.saturating_sub(next_offset).min(env.knob(Knob::WalFillBytes));
            env.sometimes(Sometimes::WalFillsAhead, room >= SECTOR_BYTES);
            let fillers = frame::fillers(self.salt, self.end, room / SECTOR_BYTES);
            // Only speed depends on them, and a full disk may still have room for the group.
            let _ = file.write_all_at(&fillers, next_offset as u64);
            self.filled_to = next_offset + fillers.len();
        }
        env.reach(CrashPoint::WalPreSync);
        file.sync().at("sync", path)?;
        env.reach(CrashPoint::WalPostSync);

        if let Some(Record::Catalog(catalog)) = records.first() {
            self.catalog = catalog.to_vec();
        }
        self.offset = next_offset;
        self.end = self.end.after(record::changes(records));
        self.groups_written += 1;
        self.sealed = records.is_empty();
        Ok(())
    }

    /// Follows the last group with an empty one, so that it can no longer be taken for a torn tail.
    pub fn seal(&mut self) -> Result<()> {
        if !self.sealed {
            let seal = self.end.group;
            self.append(&[])?;
            self.dir.advance_mark(seal);
        }
        Ok(())
    }

    /// Seals the log and gives back the fillers' space.
    pub fn close(&mut self) -> Result<()> {
        self.seal()?;
        match self.active.take() {
            Some((path, file)) if self.filled_to > self.offset => {
                self.dir.env.sometimes(Sometimes::WalCutsFillers, true);
                file.set_len(self.offset as u64).at("truncate", &path)
            }
            _ => Ok(()),
        }
    }

    fn roll(&mut self, first: Position, carried: Option<&[u8]>) -> Result<()> {
        // A replaced segment's old bytes may show through in the new one; the salt tells them apart.
        self.salt = xxh3_64(&self.salt.to_le_bytes());
        let bytes = segment::encode(self.version, self.salt, first, &self.catalog, carried);
        if self.dir.env.self_checks() {
            invariants::check_new_segment(&bytes, first);
        }
        self.active = Some(self.dir.install(first.group, &bytes)?);
        self.dir.advance_mark(self.end.group);
        self.offset = bytes.len().next_multiple_of(self.dir.env.sector_bytes());
        self.filled_to = 0;
        Ok(())
    }
}
