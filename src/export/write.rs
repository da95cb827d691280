//! Exporting: stage, verify by reopening, write the manifest, publish.

use std::path::Path;

use super::manifest::{Item, Manifest, is_plain};
use super::{Imported, Inspect, MANIFEST_FILE, Stamp, staging, verify};
use crate::env::{CrashPoint, FileKind};
use crate::storage::tree;
use crate::{Backend, Env, Error, Identity, Result, StoreKind};

/// Makes `dest`, which must be missing or empty, an export. `fill` puts a whole store into the empty
/// directory that it is given, and says what that store holds.
pub(crate) fn write(
    env: &Env,
    dest: &Path,
    kind: StoreKind,
    backend: Backend,
    inspect: Inspect,
    fill: impl FnOnce(&Path) -> Result<Stamp>,
) -> Result<Stamp> {
    let points = [CrashPoint::ExportPreRename, CrashPoint::ExportPostRename];
    staging::publish(env, dest, points, |dir| {
        let store = Imported { identity: Identity { kind, backend }, stamp: fill(dir)? };
        env.reach(CrashPoint::ExportPostStage);
        // Opening fjall changes its files, so they are hashed afterwards.
        verify(env, dir, store, dest, inspect)?;
        let items = tree::walk(env.fs(), dir)?.into_iter();
        let items = items.map(|(relative, kind)| describe(env, dir, &relative, kind));
        let manifest = Manifest { store, items: items.collect::<Result<_>>()? };
        env.write_synced(&dir.join(MANIFEST_FILE), manifest.encode().as_bytes())?;
        Ok(store.stamp)
    })
}

fn describe(env: &Env, dir: &Path, relative: &Path, kind: FileKind) -> Result<(String, Item)> {
    let path = dir.join(relative);
    let item = match (relative.to_str().filter(|name| is_plain(name)), kind) {
        (Some(name), FileKind::Directory) => (name.to_owned(), Item::Directory),
        (Some(name), FileKind::File) => {
            let mut hasher = blake3::Hasher::new();
            let len = tree::read_blocks(env, &path, |block, _| {
                hasher.update(block);
                Ok(())
            })?;
            (name.to_owned(), Item::File { hash: hasher.finalize(), len })
        }
        _ => return Err(Error::InvalidInput(format!("{path:?} cannot be part of an export"))),
    };
    Ok(item)
}
