//! Storing a cut of the ledger as a generation, a bounded step at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use super::index::{self, PageBuilder};
use super::manifest::{ChunkRef, Layer};
use super::objects::{chunk_key, index_key, manifest_key};
use super::piece::{Piece, pieces};
use super::{Collector, Head, Manifest, ManifestRef, Objects};
use crate::env::{Knob, Sometimes};
use crate::signals::{Changes, Lane, Schema};
use crate::storage::{StorageError, WriteBatch};
use crate::wal::Position;
use crate::{CrashPoint, Error, Generation};

/// The ledger at one position of the log.
pub(crate) struct Cut {
    pub position: Position,
    pub schema: Arc<Schema>,
    pub entries: u64,
    pub events: u64,
    pub changes: Changes,
    pub ids: Vec<u128>,
    pub bookmark: Vec<u8>,
}

/// A generation that is durable in the backend. It counts once a catalog names it.
#[derive(Clone)]
pub(crate) struct Stored {
    pub manifest: Arc<Manifest>,
    pub head: Head,
}

/// Why storing a checkpoint cannot go on.
pub(crate) struct Failure {
    pub error: Error,
    /// After a failed sync nobody knows what the disk holds.
    pub in_sync: bool,
}

pub(crate) struct CheckpointWriter {
    manifest: Manifest,
    pieces: VecDeque<Piece>,
    /// The new layer's index, if it gets one. Pages are stored from the last to the first.
    index: Vec<PageBuilder>,
    /// The parent's ids, which need not be stored again if they are the same.
    inherited_ids: Option<ChunkRef>,
}

impl CheckpointWriter {
    /// With a `parent`, whose chunks must have been verified, the cut holds the changes since it.
    pub fn new(
        generation: Generation,
        lane: Lane,
        parent: Option<&Manifest>,
        cut: Cut,
        chunk_entries: usize,
    ) -> Self {
        let Cut { position, schema, entries, events, changes, ids, bookmark } = cut;
        let has_removals = !changes.removed.keys.is_empty();
        let mut pieces = pieces(changes, chunk_entries);
        let items: usize = pieces.iter().map(Piece::items).sum();
        match parent {
            None => assert!(items as u64 == entries && !has_removals, "a base is not the ledger"),
            Some(parent) => assert!(
                parent.lane == lane && parent.generation < generation,
                "a delta would inherit chunks that are not its lane's past"
            ),
        }
        let index = vec![PageBuilder::default(); index::page_count(pieces.len())];
        let mut layers = parent.map(|parent| parent.layers.clone()).unwrap_or_default();
        if layers.is_empty() || !pieces.is_empty() {
            layers.push(Layer { cut: position.group, chunks: Vec::new() });
        }
        if !ids.is_empty() {
            pieces.push_back(Piece::Ids(ids));
        }
        let manifest = Manifest {
            generation,
            lane,
            position,
            entries,
            events,
            schema,
            bookmark,
            ids: None,
            layers,
        };
        Self { manifest, pieces, index, inherited_ids: parent.and_then(|parent| parent.ids) }
    }

    /// Stores a few chunks, then a part of their index, and last the manifest.
    pub fn step(
        &mut self,
        objects: &Objects,
        collector: &mut Collector,
    ) -> Result<Option<Stored>, Failure> {
        if self.pieces.is_empty() && self.index.is_empty() {
            self.store_manifest(objects, collector).map(Some)
        } else {
            self.store_chunks(objects, collector).map(|()| None)
        }
    }

    pub fn finish(
        &mut self,
        objects: &Objects,
        collector: &mut Collector,
    ) -> Result<Stored, Failure> {
        loop {
            if let Some(stored) = self.step(objects, collector)? {
                return Ok(stored);
            }
        }
    }

    fn store_chunks(
        &mut self,
        objects: &Objects,
        collector: &mut Collector,
    ) -> Result<(), Failure> {
        let env = &objects.env;
        // A simulated disk keeps the short steps, for the crashes between them.
        let least = if env.is_real() { env.knob(Knob::ChunksStoredOnRealFiles) } else { 0 };
        let most = least.max(env.knob(Knob::ChunksStoredPerThread) * env.threads());
        let count = self.pieces.len().min(most);
        let pieces: Vec<_> = self.pieces.drain(..count).collect();
        let mut batch = WriteBatch::new();
        let pages = self.index.len();
        let compressed_from = env.knob(Knob::CompressedChunkBytes);
        let encode = |piece: &Piece| {
            (piece.encode(compressed_from), (pages > 0).then(|| piece.entity_hashes()))
        };
        for (piece, ((chunk, bytes), hashes)) in pieces.iter().zip(objects.env.map(&pieces, encode))
        {
            if matches!(piece, Piece::Ids(_)) {
                self.manifest.ids = Some(chunk);
            } else if let Some(layer) = self.manifest.layers.last_mut() {
                for hash in hashes.into_iter().flatten() {
                    self.index[index::page_of(hash, pages)].add(layer.chunks.len(), hash);
                }
                layer.chunks.push(chunk);
            }
            if objects.env.self_checks() {
                piece.check_reads_back(&bytes, self.manifest.schema.signals().len());
            }
            // A chunk is written even if its address is taken: what is there may be damaged.
            env.sometimes(Sometimes::CheckpointInheritsIds, self.inherited_ids == Some(chunk));
            if self.inherited_ids != Some(chunk) {
                let key = chunk_key(self.manifest.lane, &chunk);
                collector.note(&key);
                batch.put(key, bytes);
            }
        }
        if self.pieces.is_empty() && !self.index.is_empty() {
            self.add_index_pages(env.knob(Knob::IndexPagesPerStep), &mut batch, collector);
            env.sometimes(Sometimes::CheckpointIndexTakesSteps, !self.index.is_empty());
        }
        if !batch.is_empty() {
            objects.storage.write_batch(batch).map_err(failure(false))?;
            objects.env.reach(CrashPoint::CheckpointPostChunks);
        }
        Ok(())
    }

    /// A page's key depends on all the layer's chunks, so none is stored before them.
    fn add_index_pages(&mut self, most: usize, batch: &mut WriteBatch, collector: &mut Collector) {
        let layer = self.manifest.layers.last().expect("a manifest has a base");
        let first = self.index.len().saturating_sub(most);
        let (lane, hash) = (self.manifest.lane, layer.hash());
        assert!(self.index.len() <= layer.index_pages(), "a reader would look on other pages");
        for (number, page) in (first..).zip(self.index.drain(first..)) {
            let key = index_key(lane, &hash, number);
            let bytes = page.finish(&key);
            collector.note(&key);
            batch.put(key, bytes);
        }
    }

    /// One flush serves it and its chunks: a crash keeps a prefix of the batches, and nothing refers to
    /// the manifest before the flush has returned.
    fn store_manifest(
        &self,
        objects: &Objects,
        collector: &mut Collector,
    ) -> Result<Stored, Failure> {
        let Objects { env, storage } = objects;
        env.reach(CrashPoint::CheckpointPreManifest);
        let Manifest { generation, position, .. } = self.manifest;
        let ((bytes, hash), key) = (self.manifest.encode(), manifest_key(generation));
        if env.self_checks() {
            let read = Manifest::decode(&bytes).expect("a new manifest reads back");
            assert!(read.0 == self.manifest && read.1 == hash, "a manifest reads back otherwise");
        }
        collector.note(&key);
        let mut batch = WriteBatch::new();
        batch.put(key, bytes);
        storage.write_batch(batch).map_err(failure(false))?;
        env.reach(CrashPoint::CheckpointPreFlush);
        storage.flush().map_err(failure(true))?;
        env.reach(CrashPoint::CheckpointPostFlush);

        let manifest = Arc::new(self.manifest.clone());
        collector.remember(&manifest);
        Ok(Stored { manifest, head: Head { manifest: ManifestRef { generation, hash }, position } })
    }
}

fn failure(in_sync: bool) -> impl Fn(StorageError) -> Failure {
    move |error| Failure {
        in_sync: in_sync || matches!(error, StorageError::Closed),
        error: error.into(),
    }
}
