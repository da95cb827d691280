//! Damage at the end of the log is taken for a torn write only where it could be one.

use std::path::{Path, PathBuf};

use super::StoreCopy;
use crate::builtin::engine::reserves;
use crate::builtin::engine::scratch::{DB, EngineRun};
use crate::builtin::expect::{require, same};
use crate::builtin::harm::files_under;
use crate::{Error, Fault, Result};

const INVARIANT: &str = "no-silent-loss";
const SECTOR_BYTES: usize = 512;
const GROUP_HEADER_BYTES: u64 = 32;

fn no_group() -> Error {
    Error::violation(INVARIANT, "the log lacks groups that were just written")
}

impl StoreCopy<'_> {
    /// The log's newest segment, and where its sectors start that hold a part of a header or a group.
    pub fn end_of_log(&self) -> Result<Option<(PathBuf, Vec<u64>)>> {
        let files = files_under(&self.disk, Path::new(DB).join("wal")).into_iter();
        let Some(path) = files.filter(|it| it.extension().is_some_and(|it| it == "log")).max()
        else {
            return Ok(None);
        };
        let is_filler = |sector: &[u8]| sector.get(20..24) == Some(&[0xff; 4]);
        let is_used = |sector: &[u8]| !is_filler(sector) && sector.iter().any(|&byte| byte != 0);
        let bytes = self.disk.peek(&path)?;
        let sectors = (0..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES));
        let used = sectors.filter(|(_, sector)| is_used(sector)).map(|(start, _)| start).collect();
        Ok(Some((path, used)))
    }

    /// Dropping an engine closes it. A closed log has no fillers, and cannot lose its end unnoticed.
    pub fn check_closing(&self) -> Result<()> {
        let engine = self.open()?;
        (0..20).try_for_each(|_| self.touch(&engine))?;
        drop(engine);
        self.check_nothing_to_replay("after a closing")?;
        let (path, used) = self.end_of_log()?.unwrap_or_default();
        let [.., before_seal, seal] = used[..] else {
            return Err(no_group());
        };
        let (file, sector) = (self.disk.open_or_create(&path)?, self.disk.sector_size().bytes());
        let spare = file.size()? - seal;
        require!(
            "upkeep",
            spare <= sector,
            "a closed log has {spare} bytes from its last group on"
        );
        file.set_len(before_seal)?;
        self.check_refused("a closed log that was cut")
    }

    /// The log is closed even if the last checkpoint fails, so damage to its last commit is noticed.
    pub fn check_failed_closing(&self) -> Result<()> {
        let engine = self.open()?;
        self.touch(&engine)?;
        let (path, used) = self.end_of_log()?.unwrap_or_default();
        self.disk.inject(Fault::IoError, 0);
        // The fault may also hit a read that the checkpoint can do without.
        let Some(&last) = used.last().filter(|_| engine.close().is_err()) else { return Ok(()) };
        self.disk.flip_bit(&path, last, 0)?;
        self.check_refused("a closed log whose last commit is damaged")
    }

    /// A torn group shows that the one before it was durable, so damage to that is no torn write.
    pub fn check_damage_before_a_tear(&self) -> Result<()> {
        let tuning = self.run.config.tuning().segment_bytes(1 << 20);
        let engine = self.store(DB).tuning(tuning).open()?;
        (0..2).try_for_each(|_| self.touch(&engine))?;
        self.disk.kill();
        let (path, used) = self.end_of_log()?.unwrap_or_default();
        let [.., before, last] = used[..] else { return Err(no_group()) };
        self.disk.flip_bit(&path, last + GROUP_HEADER_BYTES, 0)?;
        let bytes = self.disk.peek(&path)?;
        let mut group = bytes[last as usize..].iter().take(SECTOR_BYTES);
        let len = group.rposition(|&byte| byte != 0).map_or(0, |at| at as u64 + 1);
        let torn = self.store(DB).verify()?.torn_tail.map(|it| it.offset + it.bytes);
        same("true-reply", "a torn tail does not end with its last byte", Some(last + len), torn)?;

        self.disk.flip_bit(&path, before, 0)?;
        self.check_refused("a log with a damaged group before a torn one")
    }

    fn check_refused(&self, what: &str) -> Result<()> {
        let reopened = self.store(DB).read_only(true).open().map(drop);
        let is_refused = reopened.as_ref().is_err_and(brownout::Error::is_damage);
        require!(INVARIANT, is_refused, "{what} gives {reopened:?}");
        Ok(())
    }
}

/// Until a group is sealed, damage can take it. The store must then still have all that the groups
/// before it need. Call this between a crash and the recovery.
pub(crate) fn check_with_torn_end(run: &EngineRun) -> Result<()> {
    let Some(copy) = StoreCopy::of(run).filter(|_| !run.scratch.has_harmed) else { return Ok(()) };
    let (path, used) = copy.end_of_log()?.unwrap_or_default();
    let Some(&last) = used.last() else { return Ok(()) };
    copy.disk.flip_bit(&path, last, 0)?;
    let verified = copy.store(DB).verify();
    let Some(mut report) = verified.ok().filter(|report| report.recovers) else { return Ok(()) };
    // That group may have renewed a lane which a failed read had cost. Recovery then does so again.
    report.findings.retain(|finding| !finding.detail.contains("the only checkpoint"));
    reserves::check_findings("with its last group damaged", &report.findings, true)
}
