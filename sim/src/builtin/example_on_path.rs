//! The example's list again, as a store that calls `std::fs`.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use super::SubjectEntry;
use crate::subject::OnPath;
use crate::{Ack, PathSubject, Result, Rng};

const MAX_ITEMS: usize = 8;

pub(super) fn entries() -> Vec<SubjectEntry> {
    let entry = |name, description, syncs| {
        SubjectEntry::hosted(name, description, OnPath(Recent { syncs }))
    };
    vec![
        entry("example-on-path", "The example's list, on real files in a child process", true),
        entry("example-on-path-no-sync", "The same, renamed into place unsynced", false).planted(),
    ]
}

struct Recent {
    syncs: bool,
}

impl PathSubject for Recent {
    type Op = u8;
    type Store = (PathBuf, Vec<u8>);
    type State = Vec<u8>;

    fn generate(&self, rng: &mut Rng) -> u8 {
        rng.range(1..=255) as u8
    }

    fn update(&self, items: &mut Vec<u8>, item: &u8) {
        items.insert(0, *item);
        items.truncate(MAX_ITEMS);
    }

    fn open(&self, dir: &Path) -> Result<Self::Store> {
        File::open(dir)?.sync_all()?;
        let list = dir.join("list");
        Ok((dir.to_owned(), if list.try_exists()? { fs::read(list)? } else { Vec::new() }))
    }

    fn apply(&self, (dir, items): &mut Self::Store, item: &u8) -> Result<Ack> {
        self.update(items, item);
        let mut file = File::create(dir.join("list.tmp"))?;
        file.write_all(items)?;
        if self.syncs {
            file.sync_all()?;
        }
        fs::rename(dir.join("list.tmp"), dir.join("list"))?;
        File::open(dir)?.sync_all()?;
        Ok(Ack::Durable)
    }

    fn observe(&self, (_, items): &mut Self::Store) -> Result<Vec<u8>> {
        Ok(items.clone())
    }
}
