//! Checks on a copy of the disk. They may do anything to it, and the run goes on as if they had not.

mod contents;
mod harmed;
mod misuse;
mod objects;
mod repair;
mod trials;
mod upkeep;
mod verify;

use std::path::{Path, PathBuf};

use brownout::env::Knob;
use brownout::storage::LogBackend;
use brownout::{EngineBuilder, Env};

pub(super) use self::harmed::{Harming, check_with_torn_end};
pub(super) use self::misuse::check_flat;
pub(super) use self::objects::ObjectHarm;
pub(super) use self::repair::Trouble;
pub(super) use self::trials::Trial;
use super::damage::media_damage;
use super::ops::builder;
use super::scratch::{DB, EngineRun};
use crate::builtin::harm::{copy_of, files_under};
use crate::{Disk, Result};

const SECTOR_BYTES: usize = 512;

struct StoreCopy<'a> {
    disk: Disk,
    env: Env,
    run: &'a EngineRun,
}

impl<'a> StoreCopy<'a> {
    /// `None` if the store is on real files, has crashed, or has met a media fault.
    fn of(run: &'a EngineRun) -> Option<Self> {
        let is_simulated = run.config.fjall_memtable_bytes.is_none();
        (is_simulated && !run.disk().is_halted() && media_damage(run).is_empty())
            .then(|| Self::on(run.disk(), run))
    }

    fn on(disk: &Disk, run: &'a EngineRun) -> Self {
        let disk = copy_of(disk);
        let knobs = run.config.knobs.without(&[Knob::NamedCheckpoints, Knob::WalHeldSegments]);
        Self { env: knobs.apply(disk.env().with_self_checks(true)), disk, run }
    }

    fn store(&self, path: &str) -> EngineBuilder {
        builder(path, &self.env, &self.run.config)
    }

    fn backend(&self) -> Result<LogBackend> {
        let data = Path::new(DB).join("data");
        Ok(LogBackend::open(self.env.clone(), &data, self.run.config.log_options())?)
    }

    /// The log's newest segment, and where its sectors start that hold a part of a header or a group.
    fn end_of_log(&self) -> Result<Option<(PathBuf, Vec<u64>)>> {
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
}
