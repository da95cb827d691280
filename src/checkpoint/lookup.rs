//! Reading one entity out of a checkpoint.

use super::chunk::Chunk;
use super::load::{chunks_in_flight, misplaced};
use super::manifest::{ChunkRef, Layer};
use super::objects::index_key;
use super::{Manifest, Objects, Snapshot, index};
use crate::Result;
use crate::env::RarePath;
use crate::signals::{Entity, Entry, KeyList, Table};

/// Loads the entries of one entity, whole or not at all. It verifies each object that it reads, and
/// knows nothing of damage to the others.
pub(crate) fn load_entity(
    objects: &Objects,
    manifest: &Manifest,
    entity: Entity,
) -> Result<Snapshot> {
    let mut table = Table::new(objects.env.knobs());
    for (depth, layer) in manifest.layers.iter().enumerate() {
        let candidates = candidates(objects, manifest, layer, entity);
        for refs in candidates.chunks(chunks_in_flight(&objects.env)) {
            for chunk in objects.env.map(refs, |chunk| objects.chunk(manifest, chunk)) {
                match (depth, chunk?) {
                    (_, Chunk::Entries(pages, names)) => {
                        let entries = pages.into_iter().flatten();
                        for entry in entries.filter(|entry| names.entity(entry.key) == entity) {
                            let key = table.adopt(entry.key, &names);
                            table.put(Entry { key, ..entry }, [false; 2]);
                        }
                    }
                    (1.., Chunk::Removed(KeyList { keys, names })) => {
                        for key in keys.into_iter().filter(|&key| names.entity(key) == entity) {
                            let key = table.adopt(key, &names);
                            table.remove(key, [false; 2]);
                        }
                    }
                    _ => return Err(misplaced(manifest)),
                }
            }
        }
    }
    Ok(Snapshot { table, ..Snapshot::default() })
}

/// The layer's chunks that may hold the entity: those that its index names, or else all.
fn candidates(
    objects: &Objects,
    manifest: &Manifest,
    layer: &Layer,
    entity: Entity,
) -> Vec<ChunkRef> {
    let (hash, pages) = (entity.stable_hash(), layer.index_pages());
    if pages > 0 && !objects.env.buggify(RarePath::LookupSkipsIndex) {
        let key = index_key(manifest.lane, &layer.hash(), index::page_of(hash, pages));
        match objects.indexed_chunks(manifest, layer, &key, hash) {
            Ok(Some(chunks)) => return chunks,
            Ok(None) => {}
            Err(error) => tracing::warn!(%error, "reading without the index, which takes longer"),
        }
    }
    layer.chunks.clone()
}
