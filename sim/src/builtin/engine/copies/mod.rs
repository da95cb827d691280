//! Checks on a copy of the disk. They may do anything to it, and the run goes on as if they had not.

mod contents;
mod harmed;
mod lanes;
mod log_end;
mod misuse;
mod objects;
mod repair;
mod trials;
mod upkeep;
mod verify;

use std::path::Path;

use brownout::env::Knob;
use brownout::storage::LogBackend;
use brownout::{EngineBuilder, Env};

pub(super) use self::harmed::Harming;
pub(super) use self::log_end::check_with_torn_end;
pub(super) use self::misuse::check_flat;
use super::damage::media_damage;
use super::ops::builder;
use super::scratch::{DB, EngineRun};
use crate::builtin::harm::copy_of;
use crate::{Disk, Result};

const WHOLE: &str = "whole-or-refused";

struct StoreCopy<'a> {
    disk: Disk,
    env: Env,
    run: &'a EngineRun,
}

impl<'a> StoreCopy<'a> {
    /// `None` if the store is on real files, has crashed, or has met a media fault.
    fn of(run: &'a EngineRun) -> Option<Self> {
        let is_simulated = !run.disk().files().is_empty();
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
}
