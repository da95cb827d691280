//! Named places at which a simulator can cut the power.

use super::names::names;

names! {
    /// A named moment next to a durable step, announced through
    /// [`FileSystem::crash_point`](super::FileSystem::crash_point).
    CrashPoint {
        /// A new store has its files, but not yet the identity file that makes it a store.
        StorePreIdentity,
        /// A new store's identity file is durable.
        StorePostIdentity,
        /// A commit group is about to be written.
        WalPreAppend,
        /// A commit group is written, but not synced.
        WalPreSync,
        /// A commit group is durable, but not acknowledged.
        WalPostSync,
        /// A new segment is written under its temporary name.
        WalPreRoll,
        /// A new segment is durable under its own name.
        WalPostRoll,
        /// Segments that no checkpoint needs are about to be removed.
        WalPreTrim,
        /// Those segments are removed.
        WalPostTrim,
        /// A checkpoint has taken its cut of the ledger.
        CheckpointPostCut,
        /// A checkpoint has stored some chunks, which are not yet durable.
        CheckpointPostChunks,
        /// A checkpoint's chunks are durable, and its manifest is not yet written.
        CheckpointPreManifest,
        /// A checkpoint's manifest, or a flat checkpoint's batch, is written but not flushed.
        CheckpointPreFlush,
        /// That write is durable.
        CheckpointPostFlush,
        /// The log names the new checkpoint.
        CheckpointPostPublish,
        /// Unreferenced chunks and manifests are about to be deleted.
        CollectPreDelete,
        /// They are deleted.
        CollectPostDelete,
        /// Recovery has loaded a checkpoint and replayed the log, and has written nothing yet.
        RecoveryPostReplay,
        /// Recovery has kept the bytes of a torn tail aside.
        RecoveryPostSetAside,
        /// A flat checkpoint is copied into both lanes, and no log names them yet.
        UpgradePreCommit,
        /// The log names them, and the flat keys are still there.
        UpgradePostCommit,
        /// A change to the list of named checkpoints is about to be logged.
        NamedPreCommit,
        /// That change is durable.
        NamedPostCommit,
        /// A deletion's automatic checkpoint is stored, and the deletion is not yet logged.
        DeletePreCommit,
        /// The deletion is durable.
        DeletePostCommit,
        /// A rollback's target is stored in both lanes, and the rollback is not yet logged.
        RollbackPreCommit,
        /// The rollback is durable.
        RollbackPostCommit,
        /// The log-structured backend is about to sync its writes.
        BackendPreSync,
        /// Those writes are durable.
        BackendPostSync,
        /// Compaction has copied live records out of a file.
        CompactionPostCopy,
        /// The copies are durable, and the old file is still there.
        CompactionPreRemove,
        /// The old file is removed.
        CompactionPostRemove,
        /// A feed batch and its cursor are about to be written.
        FeedPreApply,
        /// They are written, but not flushed.
        FeedPreFlush,
        /// They are durable.
        FeedPostFlush,
        /// An export's files are staged.
        ExportPostStage,
        /// An export is verified and durable under its temporary name.
        ExportPreRename,
        /// An export has its own name.
        ExportPostRename,
        /// An import's files are staged.
        ImportPostStage,
        /// An import is verified and durable under its temporary name.
        ImportPreRename,
        /// An import has its own name.
        ImportPostRename,
    }
}
