//! Exports and imports, each of which must leave nothing or a whole store.

use std::path::Path;

use brownout::Env;
use brownout::feed::{Snapshot, SnapshotStore};
use brownout::transfer::import;

use super::remove_tree;
use crate::{Disk, Error, Mismatch, Result};

const DIR: &str = "out";
const EXPORT: &str = "out/export";
const COPY: &str = "out/copy";
/// Where the export is imported to be checked.
const PROBE: &str = "out/probe";
const INVARIANT: &str = "transfer-is-whole";

/// The latest export of the store, and the import of that.
#[derive(Clone, Default)]
pub(super) struct Transfer {
    content: Option<Snapshot>,
    exported: bool,
    imported: bool,
}

impl Transfer {
    pub fn run(&mut self, store: &SnapshotStore, disk: &Disk, env: &Env) -> Result<()> {
        *self = Self::default();
        disk.undisturbed(|| -> Result<()> {
            [EXPORT, COPY].into_iter().try_for_each(|dir| remove_tree(disk, Path::new(dir)))?;
            self.content = Some(store.load()?);
            Ok(())
        })?;
        store.export(EXPORT)?;
        self.exported = true;
        import(env, EXPORT, COPY)?;
        self.imported = true;
        Ok(())
    }

    /// Checks whatever is there, and returns whether anything was.
    pub fn check(&self, disk: &Disk) -> Result<bool> {
        let Some(content) = &self.content else { return Ok(false) };
        let (exported, imported) = (disk.exists(EXPORT)?, disk.exists(COPY)?);
        if (self.exported && !exported) || (self.imported && !imported) {
            return Err(Error::violation(INVARIANT, "a finished transfer is gone"));
        }
        if exported {
            import(&disk.env(), EXPORT, PROBE)?;
            expect(disk, PROBE, content)?;
            remove_tree(disk, Path::new(PROBE))?;
        }
        if imported {
            expect(disk, COPY, content)?;
        }
        Ok(exported)
    }

    /// After a transfer that met no fault, nothing may be left of it or of an interrupted one.
    pub fn check_tidy(disk: &Disk) -> Result<()> {
        match disk.read_dir(DIR)? {
            names if names == ["copy", "export"] => Ok(()),
            names => Err(Error::violation("no-leak", format!("{DIR} holds {names:?}"))),
        }
    }
}

fn expect(disk: &Disk, dir: &str, content: &Snapshot) -> Result<()> {
    let found = SnapshotStore::builder().env(disk.env()).read_only(true).open(dir)?.load()?;
    if found == *content {
        return Ok(());
    }
    Err(Error::mismatch(INVARIANT, format!("{dir} differs"), Mismatch::between(content, &found)))
}
