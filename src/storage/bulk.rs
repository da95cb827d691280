//! Filling a backend with more pairs than one batch should hold.

use super::{StorageEngine, StorageError, WriteBatch};
use crate::env::{Env, Knob};

pub(crate) struct BulkWriter<'a> {
    storage: &'a dyn StorageEngine,
    batch: WriteBatch,
    bytes: usize,
    batch_bytes: usize,
}

impl<'a> BulkWriter<'a> {
    pub fn new(env: &Env, storage: &'a dyn StorageEngine) -> Self {
        Self {
            storage,
            batch: WriteBatch::new(),
            bytes: 0,
            batch_bytes: env.knob(Knob::BulkBatchBytes),
        }
    }

    pub fn put(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<(), StorageError> {
        self.bytes += key.len() + value.len();
        self.batch.put(key, value);
        if self.bytes >= self.batch_bytes {
            self.bytes = 0;
            self.storage.write_batch(std::mem::take(&mut self.batch))?;
        }
        Ok(())
    }

    /// Makes every pair durable.
    pub fn finish(self) -> Result<(), StorageError> {
        self.storage.write_batch(self.batch)?;
        self.storage.flush()
    }
}
