//! Importing: check the listing, copy and hash each file, verify by opening, publish.

use std::io::ErrorKind;
use std::path::Path;

use super::manifest::{Item, Manifest};
use super::{Imported, Inspect, MANIFEST_FILE, listing, staging, verify};
use crate::env::{CrashPoint, FileKind, OpenMode};
use crate::error::IoContext;
use crate::storage::tree::{self, Named};
use crate::{Env, Error, Result};

/// Room for half a million files.
const MAX_MANIFEST_BYTES: u64 = 64 << 20;

/// Makes a store at `dest` from the export at `src`.
pub(crate) fn import(env: &Env, src: &Path, dest: &Path, inspect: Inspect) -> Result<Imported> {
    let manifest = read_manifest(env, src)?;
    env.check_outside(dest, src)?;
    let absent = listing::check(env, src, &manifest)?;
    let points = [CrashPoint::ImportPreRename, CrashPoint::ImportPostRename];
    staging::publish(env, dest, points, |dir| {
        for (name, &item) in &manifest.items {
            copy(env, &src.join(name), &dir.join(name), item, absent.contains_key(name))?;
        }
        env.reach(CrashPoint::ImportPostStage);
        verify(env, dir, manifest.store, src, inspect)?;
        Ok(manifest.store)
    })
}

fn read_manifest(env: &Env, src: &Path) -> Result<Manifest> {
    let path = src.join(MANIFEST_FILE);
    let kind = match env.fs().kind(&path) {
        Err(error) if error.kind() == ErrorKind::NotADirectory => None,
        kind => kind.at("inspect", &path)?,
    };
    if kind != Some(FileKind::File) {
        let reason = format!("it has no {MANIFEST_FILE} file. \"brownout export\" makes one.");
        return Err(Error::NotAStore { path: src.to_owned(), expected: "an export", reason });
    }
    let len = env.fs().open(&path, OpenMode::Read).and_then(|file| file.size());
    if len.at("open", &path)? > MAX_MANIFEST_BYTES {
        return Err(Error::damaged(path.display(), "it is larger than the limit of 64 MiB"));
    }
    let bytes = env.fs().read(&path).at("read", &path)?;
    Manifest::decode(&bytes).map_err(|error| error.of(path.display()))
}

fn copy(env: &Env, from: &Path, to: &Path, item: Item, absent: bool) -> Result<()> {
    if item == Item::Directory {
        return env.fs().create_dir(to).at("create", to);
    }
    let file = env.fs().open(to, OpenMode::Create).at("create", to)?;
    let mut hasher = blake3::Hasher::new();
    let len = match absent {
        true => 0,
        false => tree::read_blocks(env, from, |block, offset| {
            hasher.update(block);
            file.write_all_at(block, offset).named("write", to)
        })?,
    };
    if (Item::File { hash: hasher.finalize(), len }) != item {
        return Err(Error::damaged(from.display(), "it does not match its hash in the manifest"));
    }
    // Only the first sync after a write is sure to hear of its failure.
    file.sync().at("sync", to)
}
