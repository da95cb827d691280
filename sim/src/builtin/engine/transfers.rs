//! Exports and imports: a crash leaves nothing or a whole store, and a finished one is durable.

use std::path::PathBuf;

use brownout::Env;
use brownout::env::FileKind;
use brownout::transfer::import;

use super::compare::check_same_bits;
use super::damage;
use super::entity::OwnedEntry;
use super::ops::builder;
use super::replies;
use super::scratch::{Attempt, EngineRun, Transfers};
use super::store::EngineStore;
use crate::{Error, Result};

impl Transfers {
    fn paths(&self) -> [PathBuf; 2] {
        ["export", "import"].map(|name| format!("{name}{}", self.number).into())
    }

    pub fn export_and_import(store: &EngineStore, run: &mut EngineRun) -> Result<()> {
        Self::check(&store.env, run)?;
        let disk = run.disk().clone();
        let transfers = &mut run.scratch.transfers;
        let [export, copy] = transfers.paths();
        if transfers.number % 2 == 1 {
            // A destination may also be an empty directory. An earlier attempt may have made it.
            let _ = disk.undisturbed(|| store.env.fs().create_dir(&copy));
        }
        let entries = OwnedEntry::all_of(&store.engine);
        let attempt =
            transfers.attempt.insert(Attempt { entries, exported: false, imported: false });
        let stamp = store.engine.export(&export)?;
        attempt.exported = !disk.is_halted();
        let imported = import(&store.env, &export, &copy)?;
        attempt.imported = !disk.is_halted();
        replies::check_stamps(&store.engine, [stamp, imported.stamp])
    }

    /// Checks what the latest attempt has left.
    pub fn check(env: &Env, run: &mut EngineRun) -> Result<()> {
        let Some(attempt) = run.scratch.transfers.attempt.take() else { return Ok(()) };
        let [export, copy] = run.scratch.transfers.paths();
        let is_there = |path: &PathBuf| {
            let is_dir = env.fs().kind(path)? == Some(FileKind::Directory);
            let was_made_empty = *path == copy && run.scratch.transfers.number % 2 == 1;
            Ok::<_, Error>(is_dir && !(was_made_empty && env.fs().list(path)?.is_empty()))
        };
        let taken = run.disk().undisturbed(|| {
            let (has_export, has_copy) = (is_there(&export)?, is_there(&copy)?);
            if (attempt.exported && !has_export) || (attempt.imported && !has_copy) {
                return Err(Error::violation("transfer", "a finished export or import is gone"));
            }
            if has_export && damage::media_damage(run).is_empty() {
                let whole = || {
                    if !has_copy {
                        import(env, &export, &copy)?;
                    }
                    builder(&copy, env, &run.config).read_only(true).open()
                };
                let broken = |error| {
                    Error::violation(
                        "transfer",
                        format!("an export or import is not whole: {error}"),
                    )
                };
                check_same_bits(
                    "those that were exported",
                    &attempt.entries,
                    &OwnedEntry::all_of(&whole().map_err(broken)?),
                )?;
            }
            Ok(has_export)
        })?;
        run.scratch.transfers.number += u32::from(taken);
        Ok(())
    }
}
