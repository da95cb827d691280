//! Turning a manifest back into a ledger.

use super::chunk::Chunk;
use super::{Manifest, Objects};
use crate::env::{Knob, Sometimes};
use crate::signals::{KeyList, Table};
use crate::wal::Group;
use crate::{Env, Error, Result};

/// Everything that a checkpoint restores.
#[derive(Default)]
pub(crate) struct Snapshot {
    pub table: Table,
    pub ids: Vec<u128>,
    pub bookmark: Vec<u8>,
}

impl Snapshot {
    pub fn empty(env: &Env) -> Self {
        Self { table: Table::new(env.knobs()), ids: Vec::new(), bookmark: Vec::new() }
    }
}

pub(super) fn chunks_in_flight(env: &Env) -> usize {
    env.knob(Knob::ChunksLoadedPerThread) * env.threads()
}

/// Loads a checkpoint whole or not at all. What its deltas changed after `other_lane_at` is marked as
/// changed for the other lane, which can then go on with a delta of its own.
pub(crate) fn load(
    objects: &Objects,
    manifest: &Manifest,
    other_lane_at: Option<Group>,
) -> Result<Snapshot> {
    let snapshot = read(objects, manifest, other_lane_at, &mut |error, _| Err(error))?;
    if (snapshot.table.len() as u64, snapshot.table.events()) != (manifest.entries, manifest.events)
    {
        return Err(inconsistent(manifest, "its chunks do not add up to its totals"));
    }
    if objects.env.self_checks() {
        snapshot.table.check();
    }
    Ok(snapshot)
}

/// The chunks of a checkpoint that are damaged.
#[derive(Default)]
pub(crate) struct Gaps {
    pub errors: Vec<Error>,
    /// Whether one may have held removals, so that deleted entries are back.
    pub may_be_removals: bool,
}

/// Loads what is sound of a checkpoint.
pub(crate) fn salvage(objects: &Objects, manifest: &Manifest) -> Result<(Snapshot, Gaps)> {
    let mut lost = Gaps::default();
    let snapshot = read(objects, manifest, None, &mut |error, may_be_removals| {
        lost.errors.push(error);
        lost.may_be_removals |= may_be_removals;
        Ok(())
    })?;
    Ok((snapshot, lost))
}

fn inconsistent(manifest: &Manifest, detail: &str) -> Error {
    Error::damaged(format_args!("checkpoint {}", manifest.generation), detail)
}

pub(super) fn misplaced(manifest: &Manifest) -> Error {
    inconsistent(manifest, "one of its chunks is of the wrong kind")
}

fn read(
    objects: &Objects,
    manifest: &Manifest,
    other_lane_at: Option<Group>,
    on_damage: &mut dyn FnMut(Error, bool) -> Result<()>,
) -> Result<Snapshot> {
    let mut table = Table::new(objects.env.knobs());
    objects.env.sometimes(Sometimes::CheckpointLoadsLongChain, manifest.layers.len() > 32);
    for (depth, layer) in manifest.layers.iter().enumerate() {
        // A base has no removals, and a delta has them first.
        let (mut dirty, mut may_be_removals) = ([false; 2], depth > 0);
        dirty[manifest.lane.other().index()] = other_lane_at.is_some_and(|at| layer.cut > at);
        for refs in layer.chunks.chunks(chunks_in_flight(&objects.env)) {
            let chunks = objects.env.map(refs, |chunk| objects.chunk(manifest, chunk));
            for chunk in chunks {
                match (depth, chunk) {
                    (_, Ok(Chunk::Entries(mut pages, names))) => {
                        may_be_removals = false;
                        if !names.is_empty() {
                            for entry in pages.iter_mut().flatten() {
                                entry.key = table.adopt(entry.key, &names);
                            }
                        }
                        if depth == 0 {
                            pages.into_iter().for_each(|page| table.append_unindexed(page));
                        } else {
                            pages.into_iter().flatten().for_each(|entry| table.put(entry, dirty));
                        }
                    }
                    (1.., Ok(Chunk::Removed(KeyList { keys, names }))) => {
                        objects.env.sometimes(Sometimes::CheckpointLoadsRemovals, true);
                        for key in keys {
                            let key = table.adopt(key, &names);
                            table.remove(key, dirty);
                        }
                    }
                    (_, Ok(_)) => return Err(misplaced(manifest)),
                    (_, Err(error)) => on_damage(error, may_be_removals)?,
                }
            }
        }
        if depth == 0 && !table.reindex(&objects.env) {
            return Err(inconsistent(manifest, "its base holds an entry twice"));
        }
    }
    table.drop_unused_names();
    let ids = match manifest.ids.map(|chunk| objects.chunk(manifest, &chunk)) {
        None => Vec::new(),
        Some(Ok(Chunk::Ids(ids))) => ids,
        Some(Ok(_)) => return Err(misplaced(manifest)),
        Some(Err(error)) => on_damage(error, false).map(|()| Vec::new())?,
    };
    Ok(Snapshot { table, ids, bookmark: manifest.bookmark.clone() })
}
