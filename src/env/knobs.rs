//! The engine's thresholds, caps and batch sizes, which a simulator makes small.
//!
//! Most code behind a size would run only in a store of millions of entries. With a small size, a
//! run of a hundred operations gets there. None of these is part of a stored format, and none is a
//! setting for users: what they may choose is in [`Tuning`](crate::Tuning).

use std::fmt;
use std::ops::RangeInclusive;

macro_rules! knobs {
    ($($(#[$doc:meta])* $name:ident = $usual:expr, $small:expr;)*) => {
        super::names::names! {
            /// One size. Saved cases hold its name. Not a stable interface.
            Knob { $($(#[$doc])* $name,)* }
        }

        impl Knob {
            /// The values that a short run can reach. The engine works with none below them.
            pub const fn small_values(self) -> RangeInclusive<u32> {
                match self {
                    $(Self::$name => $small,)*
                }
            }
        }

        impl Knobs {
            /// The values in production.
            pub const USUAL: Self = Self([$($usual,)*]);
        }
    };
}

knobs! {
    /// The fillers that are written ahead of small groups. Syncing an overwrite spares the file
    /// system a journal commit.
    WalFillBytes = 256 << 10, 512..=8192;
    /// A larger group gets no fillers.
    WalSmallGroupBytes = 32 << 10, 64..=1024;
    /// A short life, such as one command, is not worth the fillers.
    WalGroupsBeforeFilling = 64, 0..=16;
    /// The files that are kept of torn tails.
    WalTornFiles = 16, 1..=3;
    /// The segments that a reader holds open: 4 GiB of log at the usual size, and a quarter of the
    /// usual limit on open files.
    WalHeldSegments = 256, 1..=4;
    /// How much of a segment's end is read at first.
    WalEndBytes = 16 << 10, 512..=4096;
    /// The factor by which that grows.
    WalEndGrowth = 4, 2..=3;

    /// The layers after which a lane gets a new base.
    LaneLayers = 128, 1..=6;
    /// The deltas after which a lane is verified again, so that rot is found while the other lane
    /// is sound.
    DeltasBetweenScrubs = 32, 1..=3;
    /// The chunks that one step of that verifies.
    ChunksPerScrubStep = 32, 1..=4;
    /// The chunks that one step of a checkpoint stores, for each thread.
    ChunksStoredPerThread = 4, 1..=3;
    /// And at least so many on real files. Opening the log backend reads a little of each batch, and
    /// a lookup pays for that. Larger batches keep it small.
    ChunksStoredOnRealFiles = 32, 1..=4;
    /// The pages of an index that one step stores, which are fewer bytes than a step's chunks.
    IndexPagesPerStep = 32, 1..=2;
    /// The chunks in flight for each thread. It bounds what a restore needs beyond the ledger.
    ChunksLoadedPerThread = 8, 1..=3;
    /// The shortest chunk that is compressed. In a shorter one, LZ4 has little to find.
    CompressedChunkBytes = 512, 17..=128;
    /// The keys of a flat checkpoint that one batch deletes.
    FlatDeletesPerBatch = 10_000, 1..=3;
    /// The named checkpoints that a store may have. The whole list is logged with each change to it.
    NamedCheckpoints = 10_000, 1..=4;

    /// A page of the table holds 2 to this power entries. One bit for each fits a `u64`.
    TablePageBits = 6, 0..=3;
    /// Past this many entries the index is split finely, so that growing a shard never stalls a
    /// writer.
    TableSmallIndexEntries = 4096, 1..=16;
    /// The events that are looked up at once: about as many cache misses as a core keeps in flight.
    TableRunEvents = 32, 1..=4;
    /// The pages that one thread indexes at a time.
    TablePagesPerIndexRun = 256, 1..=2;
    /// A page of the table's names holds 2 to this power of them.
    TableNamePageBits = 8, 0..=3;
    /// With fewer names than this, their index is one hash table.
    TableSmallIndexNames = 64, 1..=8;

    /// One step of compaction copies about this much, or one value, and less garbage than this never
    /// starts a pass.
    CompactionStepBytes = 1 << 20, 1..=2048;
    /// One step looks at no more keys than this.
    CompactionStepKeys = 16_384, 1..=8;
    /// What opening the log backend reads at a time.
    BackendReadAheadBytes = 8 << 10, 1..=1024;
    /// The batches in which a repair or an export fills a backend.
    BulkBatchBytes = 1 << 20, 1..=512;
    /// The blocks in which a file is copied and hashed.
    CopyBlockBytes = 1 << 20, 200..=4096;
    /// fjall replays its journal at each opening, so more than this is flushed when it closes.
    FjallUnflushedBytesAtClose = 2 << 20, 0..=4096;
    /// How often a reader tries again. A writer would have to get in the way of every attempt.
    ReaderAttempts = 100, 1..=3;

    /// How long `tick` lets a feed's batch stay unsynced.
    FeedFlushAfterMillis = 1000, 0..=8;
    /// The keys of a feed that one batch deletes.
    FeedDeletesPerBatch = 4096, 1..=3;
    /// A feed's keys that are shorter than this are looked up without an allocation.
    FeedInlineKeyBytes = 128, 0..=1;
    /// The shortest pause between two audits of a feed. The longest is 3,600 times that.
    FeedAuditPauseMillis = 1000, 0..=8;
    /// The pause is this many times as long as the last audit took.
    FeedAuditPauseFactor = 20, 0..=2;

    /// The longest destination name that fits into its siblings' names. Most file systems allow 255
    /// bytes for those, and eCryptfs 143.
    TransferNameBytes = 143 - "..brownout-staging".len() as u32, 0..=6;
    /// How often a transfer's claim starts again because others came or went during it.
    TransferClaimAttempts = 16, 1..=2;
}

impl Knob {
    /// Whether a caller can tell that it is small, by a refusal. Those that bound retries refuse
    /// only beside another thread or process.
    pub const fn is_a_limit(self) -> bool {
        matches!(
            self,
            Self::NamedCheckpoints
                | Self::WalHeldSegments
                | Self::ReaderAttempts
                | Self::TransferClaimAttempts
        )
    }
}

/// A value for each [`Knob`]. Not a stable interface.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Knobs([u32; Knob::ALL.len()]);

impl Knobs {
    /// One knob's value.
    #[inline]
    pub const fn get(&self, knob: Knob) -> usize {
        self.0[knob as usize] as usize
    }

    /// The knobs that do not have their usual value.
    pub fn changed(&self) -> impl Iterator<Item = (Knob, usize)> {
        let all = Knob::ALL.iter().map(|&knob| (knob, self.get(knob)));
        all.filter(|&(knob, value)| value != Self::USUAL.get(knob))
    }

    /// Sets a knob, to no less than its smallest value and no more than its usual one.
    #[must_use]
    pub fn with(mut self, knob: Knob, value: u32) -> Self {
        let index = knob as usize;
        self.0[index] = value.clamp(*knob.small_values().start(), Self::USUAL.0[index]);
        self
    }
}

impl Default for Knobs {
    fn default() -> Self {
        Self::USUAL
    }
}

impl fmt::Debug for Knobs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.changed()).finish()
    }
}
