//! Finding a checkpoint's objects in a damaged backend, and copying them to a sound one.
//!
//! The catalog gives each manifest's hash, and a manifest each chunk's. So any bytes that match will
//! do: the other lane's twin, a version that was overwritten or deleted, or a journal's copy.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::chunk::{self, Chunk};
use super::manifest::ChunkRef;
use super::objects::{chunk_key, chunk_prefix, manifest_key};
use super::{Manifest, ManifestRef, Objects};
use crate::bytes::Put;
use crate::signals::{Lane, Table};
use crate::storage::salvage::{Remnant, Salvage};
use crate::storage::{BulkWriter, InMemoryBackend, Scan, StorageEngine, StorageError, WriteBatch};
use crate::{Env, Result};

/// A key ends with its chunk's hash, and a table may store only the key's end.
const TAIL_BYTES: usize = 16;
const MAX_VARINT_BYTES: usize = 5;

/// The objects of a damaged backend, with those that were found elsewhere in its files put back.
pub(crate) fn rescue(
    env: &Env,
    backend: Arc<dyn Salvage>,
    named: &[ManifestRef],
) -> Result<Objects> {
    let rescued = Arc::new(Rescued { backend, found: InMemoryBackend::new() });
    let objects = Objects { env: env.clone(), storage: rescued.clone() };
    let mut lost: Vec<_> =
        named.iter().filter(|&&named| objects.manifest(named).is_err()).collect();
    if !lost.is_empty() {
        rescued.search(|remnant, found| {
            lost.retain(|named| match find_manifest(&remnant, named) {
                Some(bytes) => {
                    found.put(manifest_key(named.generation), bytes);
                    false
                }
                None => true,
            });
        })?;
    }

    let mut lost = lost_chunks(&objects);
    if !lost.0.is_empty() {
        rescued.search(|remnant, found| lost.find(&remnant, found))?;
    }
    Ok(objects)
}

fn find_manifest<'a>(remnant: &Remnant<'a>, named: &ManifestRef) -> Option<&'a [u8]> {
    let is_it = |bytes: &&[u8]| {
        bytes.ends_with(&named.hash)
            && Manifest::decode(bytes).is_ok_and(|(it, _)| it.generation == named.generation)
    };
    match *remnant {
        Remnant::Value(value) => Some(value).filter(is_it),
        // It ends with its hash, and starts with a version, its generation and its lane.
        Remnant::Bytes(bytes) => {
            let end =
                bytes.array_windows().position(|window| *window == named.hash)? + named.hash.len();
            let mut generation = Vec::new();
            generation.put_varint(named.generation.get());
            let may_start = |candidate: &&[u8]| {
                matches!(candidate[1..].strip_prefix(&*generation), Some([0 | 1, ..]))
                    && matches!(candidate[0], 1..8)
            };
            (0..end - 1).rev().map(|start| &bytes[start..end]).filter(may_start).find(is_it)
        }
    }
}

/// By the end of their hash, with the keys that they belong under.
struct LostChunks(BTreeMap<[u8; TAIL_BYTES], (ChunkRef, Vec<Vec<u8>>)>);

fn tail(hash: &[u8; 32]) -> [u8; TAIL_BYTES] {
    std::array::from_fn(|index| hash[hash.len() - TAIL_BYTES + index])
}

fn lost_chunks(objects: &Objects) -> LostChunks {
    let (mut lost, mut seen) = (LostChunks(BTreeMap::new()), BTreeSet::new());
    for manifest in objects.all_manifests() {
        let key = |chunk| chunk_key(manifest.lane, chunk);
        let chunks: Vec<_> = manifest.chunks().filter(|&chunk| seen.insert(key(chunk))).collect();
        let verdicts = objects.env.map(&chunks, |chunk| objects.verified(&manifest, chunk).is_ok());
        for (chunk, _) in chunks.into_iter().zip(verdicts).filter(|&(_, is_sound)| !is_sound) {
            lost.0.entry(tail(&chunk.hash)).or_insert((*chunk, Vec::new())).1.push(key(chunk));
        }
    }
    lost
}

impl LostChunks {
    fn find(&mut self, remnant: &Remnant, found: &mut WriteBatch) {
        match *remnant {
            Remnant::Value(value) => self.offer(value, found),
            Remnant::Bytes(bytes) => {
                // Most places are ruled out by their first two bytes.
                let mut starts = vec![false; 1 << 16];
                let start =
                    |tail: &[u8; TAIL_BYTES]| usize::from(u16::from_le_bytes([tail[0], tail[1]]));
                self.0.keys().for_each(|tail| starts[start(tail)] = true);
                for (at, window) in
                    bytes.array_windows().enumerate().filter(|(_, it)| starts[start(it)])
                {
                    let Some(len) = self.0.get(window).map(|(chunk, _)| chunk.bytes as usize)
                    else {
                        continue;
                    };
                    let rests =
                        (0..=MAX_VARINT_BYTES).filter_map(|gap| bytes.get(at + TAIL_BYTES + gap..));
                    rests
                        .filter_map(|rest| rest.get(..len))
                        .for_each(|value| self.offer(value, found));
                }
            }
        }
    }

    fn offer(&mut self, value: &[u8], found: &mut WriteBatch) {
        if self.0.is_empty() {
            return;
        }
        let hash = blake3::hash(value);
        let tail = tail(hash.as_bytes());
        if let Some((_, keys)) = self.0.get(&tail).filter(|(chunk, _)| hash == chunk.hash) {
            keys.iter().for_each(|key| found.put(key.clone(), value));
            self.0.remove(&tail);
        }
    }
}

struct Rescued {
    backend: Arc<dyn Salvage>,
    found: InMemoryBackend,
}

impl Rescued {
    fn search(&self, mut look: impl FnMut(Remnant, &mut WriteBatch)) -> Result<(), StorageError> {
        let mut found = WriteBatch::new();
        self.backend.remnants(&mut |remnant| look(remnant, &mut found))?;
        self.found.write_batch(found)
    }
}

impl StorageEngine for Rescued {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StorageError> {
        self.found.get(key)?.map_or_else(|| self.backend.get(key), |found| Ok(Some(found)))
    }

    fn scan_prefix(&self, prefix: &[u8]) -> Scan<'_> {
        let pair = |key: Result<Vec<u8>, _>| {
            key.and_then(|key| Ok(self.get(&key)?.map(|value| (key, value))))
        };
        Box::new(self.scan_keys(prefix).map(pair).filter_map(Result::transpose))
    }

    fn scan_keys(&self, prefix: &[u8]) -> Scan<'_, Vec<u8>> {
        let keys = self.backend.scan_keys(prefix).chain(self.found.scan_keys(prefix));
        Box::new(keys.flatten().collect::<BTreeSet<_>>().into_iter().map(Ok))
    }

    fn write_batch(&self, batch: WriteBatch) -> Result<(), StorageError> {
        self.backend.write_batch(batch)
    }

    fn flush(&self) -> Result<(), StorageError> {
        Ok(())
    }
}

/// The entries in the chunks of `lane` that none of `manifests` lists. Where several chunks hold an
/// entry, the one that has counted most events is taken for the newest.
pub(crate) fn loose_entries(
    objects: &Objects,
    lane: Lane,
    manifests: &[Manifest],
    signals: usize,
) -> Table {
    let listed: BTreeSet<_> = manifests.iter().flat_map(Manifest::keys).collect();
    let mut table = Table::default();
    for (key, bytes) in objects.storage.scan_prefix(&chunk_prefix(lane)).flatten() {
        if !listed.contains(&key)
            && key.ends_with(blake3::hash(&bytes).as_bytes())
            && let Ok(Chunk::Entries(pages, names)) = chunk::decode(&bytes, signals)
        {
            table.absorb(pages.iter().flatten(), &names);
        }
    }
    table
}

/// Copies a checkpoint, unless any of it is damaged. `copied` has the keys that `to` already holds.
pub(crate) fn copy(
    from: &Objects,
    named: ManifestRef,
    to: &dyn StorageEngine,
    copied: &mut BTreeSet<Vec<u8>>,
) -> Result<Result<()>> {
    let manifest = match from.manifest(named) {
        Ok(manifest) => manifest,
        Err(error) => return Ok(Err(error)),
    };
    let is_new = |chunk: &&ChunkRef| !copied.contains(&chunk_key(manifest.lane, chunk));
    let chunks: Vec<_> = manifest.chunks().filter(is_new).collect();
    if let Some(error) = chunks.iter().find_map(|chunk| from.chunk(&manifest, chunk).err()) {
        return Ok(Err(error));
    }
    let mut bulk = BulkWriter::new(&from.env, to);
    for chunk in chunks {
        bulk.put(chunk_key(manifest.lane, chunk), from.verified(&manifest, chunk)?)?;
    }
    for layer in &manifest.layers {
        for key in super::objects::index_keys(manifest.lane, layer) {
            if let Ok(Some(page)) = from.storage.get(&key)
                && super::index::decode(&key, &page, layer.chunks.len()).is_ok()
                && copied.insert(key.clone())
            {
                bulk.put(key, page)?;
            }
        }
    }
    let key = manifest_key(named.generation);
    bulk.put(key.clone(), from.storage.get(&key)?.unwrap_or_default())?;
    bulk.finish()?;
    copied.extend(manifest.keys());
    Ok(Ok(()))
}
