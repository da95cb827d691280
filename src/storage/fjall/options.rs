//! How fjall is tuned for each of its two jobs.

use std::path::Path;

use fjall::config::{CompressionPolicy, HashRatioPolicy, PartitioningPolicy, PinningPolicy};
use fjall::{CompressionType, Database, KeyspaceCreateOptions};

use crate::env::{Knob, Knobs};

/// Settings of a [`FjallBackend`](super::FjallBackend). The layout of its tables is fixed when the
/// store is created; the cache and the workers may differ from one open to the next.
#[derive(Clone, Copy, Debug)]
pub struct FjallOptions {
    small_values: bool,
    cache_bytes: u64,
    workers: usize,
    memtable_bytes: u64,
    /// Every reader verifies and indexes the batches that no table holds, so closing leaves few.
    pub(super) unflushed_at_close: u64,
}

impl Default for FjallOptions {
    /// For checkpoint chunks, which are large, already compressed, and read once.
    fn default() -> Self {
        Self {
            small_values: false,
            cache_bytes: 8 << 20,
            workers: 1,
            memtable_bytes: 16 << 20,
            unflushed_at_close: Knobs::USUAL.get(Knob::FjallUnflushedBytesAtClose) as u64,
        }
    }
}

impl FjallOptions {
    /// For a change feed: many small values, read at random, and more of them than fit in memory.
    pub fn for_feed() -> Self {
        Self {
            small_values: true,
            cache_bytes: 64 << 20,
            workers: 2,
            memtable_bytes: 32 << 20,
            ..Self::default()
        }
    }

    /// The size of the block cache.
    #[must_use]
    pub fn cache_bytes(self, bytes: u64) -> Self {
        Self { cache_bytes: bytes, ..self }
    }

    /// The number of threads that flush and compact, at least one.
    #[must_use]
    pub fn workers(self, workers: usize) -> Self {
        Self { workers: workers.max(1), ..self }
    }

    /// Makes a new store flush and compact early, for tests. Not a stable interface.
    #[doc(hidden)]
    #[must_use]
    pub fn memtable_bytes(self, bytes: u64) -> Self {
        Self { memtable_bytes: bytes, ..self }
    }

    pub(crate) fn with_knobs(self, knobs: &Knobs) -> Self {
        Self { unflushed_at_close: knobs.get(Knob::FjallUnflushedBytesAtClose) as u64, ..self }
    }

    pub(super) fn open(&self, dir: &Path) -> fjall::Result<Database> {
        Database::builder(dir)
            .cache_size(self.cache_bytes)
            .worker_threads(self.workers)
            .journal_compression(CompressionType::None)
            .max_journaling_size(128 << 20)
            .open()
    }

    pub(super) fn keyspace(&self) -> KeyspaceCreateOptions {
        let options = KeyspaceCreateOptions::default().max_memtable_size(self.memtable_bytes);
        if self.small_values {
            // Whole filters and indexes in memory leave at most one block to be read for a key.
            options
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                .filter_block_partitioning_policy(PartitioningPolicy::all(false))
                .index_block_partitioning_policy(PartitioningPolicy::all(false))
                .filter_block_pinning_policy(PinningPolicy::all(true))
                .index_block_pinning_policy(PinningPolicy::all(true))
        } else {
            // No blob files: fjall publishes one without syncing its directory, and after a power
            // loss that takes the name it cannot open the database.
            options.data_block_compression_policy(CompressionPolicy::disabled())
        }
    }
}
