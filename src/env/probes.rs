//! The engine's rare branches, by name: those that a campaign must reach, and those that a simulator
//! may choose. Neither does anything on real files.

use super::names::names;

names! {
    /// Something that must happen in a large campaign. Not a stable interface.
    Sometimes {
        /// The log starts a segment because the last one is full.
        WalSegmentFills,
        /// It starts one for the first entity that has a name.
        WalTakesFirstName,
        /// Fillers are written ahead of a group.
        WalFillsAhead,
        /// A group is too large to get fillers.
        WalGroupIsLarge,
        /// Closing cuts fillers off.
        WalCutsFillers,
        /// A new segment takes the name of the last one.
        WalReplacesSegment,
        /// The mark cannot be moved.
        WalMarkStaysBehind,
        /// The oldest file with a torn tail is removed.
        WalDropsTornFile,
        /// Only a segment's end is read.
        WalReadsOnlyEnd,
        /// That was not enough, and more is read.
        WalReadsFurtherBack,
        /// Replay reads the newest segment again, from further back.
        WalRereadsTail,
        /// Replay crosses more than 32 segments.
        WalReplaysManySegments,
        /// The end of the log is damaged in a way that no crash explains.
        WalEndIsDamaged,
        /// An export copies an older segment that it may not link.
        WalCopiesUnsettledSegment,

        /// A checkpoint is a delta.
        CheckpointIsDelta,
        /// A lane has all the layers that it may have.
        CheckpointChainIsFull,
        /// A checkpoint of more than 32 layers is loaded.
        CheckpointLoadsLongChain,
        /// A delta that removes entries is loaded.
        CheckpointLoadsRemovals,
        /// An index takes several steps to store.
        CheckpointIndexTakesSteps,
        /// A checkpoint keeps its parent's event ids.
        CheckpointInheritsIds,
        /// A checkpoint is given up after an error.
        CheckpointIsAbandoned,
        /// A lane is due to be verified again.
        CheckpointScrubIsDue,
        /// Verifying it takes several steps.
        CheckpointScrubTakesSteps,
        /// Verifying it fails.
        CheckpointScrubFails,
        /// A catalog leaves a broken lane out.
        CheckpointDropsBrokenLane,
        /// A named checkpoint is one too many.
        CheckpointIsOneTooMany,
        /// The collector reads a manifest from the backend.
        CollectorReadsManifest,
        /// That manifest is damaged.
        CollectorMeetsDamage,

        /// Recovery rejects a checkpoint.
        RecoveryRejectsCheckpoint,
        /// It rejects one that it could not read, and that may be sound.
        RecoveryMeetsReadError,
        /// The older lane can go on with a delta.
        RecoveryKeepsOlderLane,
        /// A lane has no checkpoint, and the log cannot stand in for one.
        RecoveryLacksLane,

        /// The log backend starts a segment after another.
        BackendStartsSegment,
        /// Opening writes the head again, as it may not be durable.
        BackendRewritesHead,
        /// Opening cuts off batches that were not committed.
        BackendCutsUncommitted,
        /// Opening removes a segment that lies outside the commit.
        BackendRemovesStaleSegment,
        /// Opening passes over damage.
        BackendFindsDamage,
        /// A pass of compaction takes several steps.
        BackendCompactsInSteps,

        /// A follower finds that its cursor means nothing.
        FeedStartsOver,
        /// The source's history no longer has the cursor.
        FeedHistoryExpires,
        /// Opening a feed store records that writes were lost.
        FeedRecordsLoss,
        /// Deleting keys takes several batches.
        FeedDeletesInBatches,
        /// `tick` syncs a batch that has waited.
        FeedFlushesOnTick,

        /// A transfer removes a staging directory that was not finished.
        TransferDiscardsStaging,
        /// A transfer's destination is an empty directory.
        TransferFillsEmptyDirectory,
    }
}

names! {
    /// A correct path that the engine seldom takes by itself. Not a stable interface.
    RarePath {
        /// The log starts a segment before the last one is full.
        WalRollsEarly,
        /// An export copies a segment that it could link.
        WalCannotLink,
        /// A periodic checkpoint is taken before its time.
        CheckpointComesEarly,
        /// A checkpoint is a base where a delta would do.
        CheckpointRebases,
        /// A lane is verified again before that is due.
        CheckpointScrubsEarly,
        /// The collector scans the backend, as after a start.
        CollectorScans,
        /// It reads the manifests that it had at hand.
        CollectorRereads,
        /// A lookup does without the index.
        LookupSkipsIndex,
        /// The log backend starts a segment before the last one is full.
        BackendRollsEarly,
        /// It starts to compact with little garbage.
        BackendCompactsEarly,
        /// A commit replaces the head, as on a disk with large sectors.
        BackendReplacesHead,
        /// A copy of the backend copies a segment that it could link.
        BackendCannotLink,
        /// A feed's batch is synced although nobody asked.
        FeedFlushesEarly,
        /// A follower audits before that is due.
        FeedAuditsEarly,
    }
}
