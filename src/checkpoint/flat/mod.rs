//! Flat checkpoints (v1 and v2): a key for each entry, and one for the meta.
//!
//! [`SignalLedger`] writes and reads them. [`Engine`](crate::Engine) upgrades a store that has one.

mod entry;
mod meta;

use std::collections::BTreeMap;

pub use entry::{ENTRY_BYTES, decode_entry, encode_entry};
use meta::PayloadHasher;
pub use meta::{CheckpointMeta, decode_meta, encode_meta, hash_checkpoint_payload};

use super::Objects;
pub use crate::bytes::DecodeError;
use crate::env::{Knob, Knobs};
use crate::signals::{Entry, Key, Schema, SignalLedger, Table};
use crate::storage::{StorageEngine, Tag, WriteBatch, encode_key, parse_key};
use crate::sync::held;
use crate::{CrashPoint, EntityId, Error, Result};

/// The key of the meta value.
pub fn meta_key() -> Vec<u8> {
    encode_key(EntityId::new(0), Tag::Sig, b"meta")
}

fn is_entry_key(key: &[u8]) -> bool {
    matches!(parse_key(key), Ok((entity, Tag::Sig, _)) if entity.get() != 0)
}

fn entry_keys(storage: &dyn StorageEngine) -> Result<Vec<Vec<u8>>> {
    let keys =
        storage.scan_keys(&[]).filter(|key| key.as_ref().map_or(true, |key| is_entry_key(key)));
    Ok(keys.collect::<Result<_, _>>()?)
}

/// A flat checkpoint that has been read whole.
pub(crate) struct Flat {
    pub meta: CheckpointMeta,
    pub table: Table,
    verbatim: BTreeMap<Key, (Entry, Vec<u8>)>,
}

pub(crate) enum Found {
    Nothing,
    HashMismatch,
    Whole(Box<Flat>),
}

pub(crate) fn read(storage: &dyn StorageEngine, schema: &Schema, knobs: &Knobs) -> Result<Found> {
    let Some(meta) = storage.get(&meta_key())? else { return Ok(Found::Nothing) };
    let meta = decode_meta(&meta).map_err(|error| error.of("the flat checkpoint's meta"))?;
    let mut flat = Flat { meta, table: Table::new(knobs), verbatim: BTreeMap::new() };
    let (mut hasher, mut first_error) = (PayloadHasher::default(), None);
    for pair in storage.scan_prefix(&[]) {
        let (key, value) = pair?;
        if is_entry_key(&key) {
            hasher.add(&value);
            first_error = first_error.or_else(|| flat.insert(schema, &key, value).err());
        }
    }
    // The hash speaks first: bytes that fail it say nothing by also failing to decode.
    if meta.payload_hash.is_some_and(|hash| hash != hasher.finish()) {
        return Ok(Found::HashMismatch);
    }
    first_error.map_or(Ok(Found::Whole(Box::new(flat))), Err)
}

impl Flat {
    fn insert(&mut self, schema: &Schema, key: &[u8], value: Vec<u8>) -> Result<()> {
        let name = || format!("the flat entry with the key {key:02x?}");
        let entry = decode_entry(&value).map_err(|error| error.of(name()))?;
        if entry.key.encode() != key {
            return Err(Error::damaged(name(), "it belongs under another key"));
        }
        if schema.signal(entry.signal()).is_none() {
            return Err(Error::Schema(format!(
                "the flat checkpoint holds signal {}, and the schema has only {} signals. Open it \
                 with the schema that it was written with.",
                entry.signal(),
                schema.signals().len()
            )));
        }
        if encode_entry(&entry) != value {
            self.verbatim.insert(entry.key, (entry.clone(), value));
        }
        self.table.put(entry, [false; 2]);
        Ok(())
    }
}

/// Deletes a flat checkpoint, if there is one. The meta goes last, so a crash cannot hide the rest.
pub(crate) fn remove(objects: &Objects) -> Result<()> {
    let storage = &*objects.storage;
    if storage.get(&meta_key())?.is_none() {
        return Ok(());
    }
    for keys in entry_keys(storage)?.chunks(objects.env.knob(Knob::FlatDeletesPerBatch)) {
        let mut batch = WriteBatch::new();
        keys.iter().for_each(|key| batch.delete(key.as_slice()));
        storage.write_batch(batch)?;
    }
    storage.delete(&meta_key())?;
    Ok(storage.flush()?)
}

impl SignalLedger {
    /// Writes every entry and a v2 meta as one atomic batch, then flushes. The batch also deletes the
    /// entries of an earlier checkpoint that this ledger lacks. Keys with other tags are left alone.
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the backend fails. It then holds the earlier checkpoint or this one,
    /// whole.
    pub fn checkpoint(&self, storage: &dyn StorageEngine, meta: CheckpointMeta) -> Result<()> {
        let _span = tracing::info_span!("checkpoint", layout = "flat").entered();
        let verbatim = held(self.verbatim.lock());
        let entries = self.entries();
        let mut batch = WriteBatch::new();
        for key in entry_keys(storage)? {
            if entries.binary_search_by(|entry| entry.key.encode().cmp(&key)).is_err() {
                batch.delete(key);
            }
        }
        let mut hasher = PayloadHasher::default();
        for entry in &entries {
            let value = match verbatim.get(&entry.key) {
                Some((restored, bytes)) if restored == entry => bytes.clone(),
                _ => encode_entry(entry),
            };
            hasher.add(&value);
            batch.put(entry.key.encode(), value);
        }
        batch.put(meta_key(), encode_meta(&meta.with_payload_hash(hasher.finish())));
        storage.write_batch(batch)?;
        self.env.iter().for_each(|env| env.reach(CrashPoint::CheckpointPreFlush));
        storage.flush()?;
        self.env.iter().for_each(|env| env.reach(CrashPoint::CheckpointPostFlush));
        Ok(())
    }

    /// Replaces the entries with the stored checkpoint's, and returns its meta. It returns `None` if
    /// there is none, or, with a warning, if it fails its hash. Bytes that do not decode are an error.
    /// Unless it returns a meta, the ledger is as it was.
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the meta or an entry does not decode, [`Error::NewerFormat`] if a
    /// later release wrote it, [`Error::Schema`] if an entry's signal is not in this ledger's
    /// schema, and [`Error::Storage`] if the backend fails.
    pub fn restore(&self, storage: &dyn StorageEngine) -> Result<Option<CheckpointMeta>> {
        let _span = tracing::info_span!("recovery", layout = "flat").entered();
        match read(storage, &self.schema(), &Knobs::USUAL)? {
            Found::Nothing => Ok(None),
            Found::HashMismatch => {
                tracing::warn!("the flat checkpoint fails its BLAKE3 hash, and was not loaded");
                Ok(None)
            }
            Found::Whole(flat) => {
                let mut verbatim = held(self.verbatim.lock());
                (*verbatim, self.contents_mut().table) = (flat.verbatim, flat.table);
                Ok(Some(flat.meta))
            }
        }
    }
}
