//! Writing a feed store.

use std::ops::Deref;

use super::layout::{Lane, STATE_KEY, State, encode_updates};
use super::{SnapshotReader, StreamId, Update};
use crate::env::{Knob, RarePath, Sometimes};
use crate::storage::WriteBatch;
use crate::{CrashPoint, Error, Result, StorageEngine, Timestamp};

/// A local copy of a key-value stream, with the cursor up to which it reflects that stream.
///
/// It dereferences to a [`SnapshotReader`], which has the reads.
#[derive(Debug)]
pub struct SnapshotStore {
    reader: SnapshotReader,
    sync: bool,
    read_only: bool,
    unflushed_since: Option<Timestamp>,
    spare_lane: Spare,
}

/// What the lane that is not in use holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Spare {
    Empty,
    /// Perhaps the pairs from before a resynchronisation, or those of an interrupted one.
    Leftovers,
    Staged,
}

impl Deref for SnapshotStore {
    type Target = SnapshotReader;

    fn deref(&self) -> &SnapshotReader {
        &self.reader
    }
}

impl SnapshotStore {
    pub(super) fn new(reader: SnapshotReader, sync: bool, read_only: bool) -> Self {
        Self { reader, sync, read_only, unflushed_since: None, spare_lane: Spare::Leftovers }
    }

    /// A handle for other threads.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// let reader = store.reader();
    /// store.apply([Update::put("colour", "green", 1)], 1)?;
    /// let found = std::thread::spawn(move || reader.get("colour")).join().unwrap()?;
    /// assert_eq!(found.unwrap().value, b"green");
    /// # Ok::<(), brownout::Error>(())
    /// ```
    pub fn reader(&self) -> SnapshotReader {
        self.reader.clone()
    }

    /// Applies `updates` in order and moves the cursor, all or nothing. The cursor may not go back.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("colour", "green", 1), Update::delete("colour")], 2)?;
    /// assert_eq!((store.get("colour")?, store.cursor()), (None, 2));
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if the cursor would go back, or a key or a value is too long.
    /// [`Error::Damaged`] if the store [must resynchronise](SnapshotReader::needs_resync).
    /// [`Error::ReadOnly`] on a read-only store, and [`Error::Storage`] if the backend fails. After
    /// a failure of the backend, the batch may or may not be there when the store is reopened.
    pub fn apply(&mut self, updates: impl IntoIterator<Item = Update>, cursor: u64) -> Result<()> {
        self.apply_from(None, updates, cursor)
    }

    /// Like `apply`, and records which stream the cursor belongs to.
    pub(super) fn apply_from(
        &mut self,
        stream: Option<StreamId>,
        updates: impl IntoIterator<Item = Update>,
        cursor: u64,
    ) -> Result<()> {
        self.0.check_trusted()?;
        let state = self.0.state().clone();
        if cursor < state.cursor {
            return Err(Error::InvalidInput(format!(
                "the cursor cannot go back from {} to {cursor} except by a resynchronisation",
                state.cursor
            )));
        }
        let batch = encode_updates(state.lane, updates)?;
        self.commit(batch, State { cursor, stream: stream.unwrap_or(state.stream), ..state })
    }

    /// Starts to build a replacement for the whole content, and drops any that was begun before.
    /// Readers see the old content until [`finish_resync`](Self::finish_resync), as does a crash.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("old", "", 9)], 9)?;
    /// store.begin_resync()?;
    /// store.stage([Update::put("new", "", 1)])?;
    /// assert!(store.get("old")?.is_some() && store.get("new")?.is_none());
    /// store.finish_resync(1)?;
    /// assert!(store.get("old")?.is_none() && store.get("new")?.is_some());
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::ReadOnly`] on a read-only store, and [`Error::Storage`] if the backend fails.
    pub fn begin_resync(&mut self) -> Result<()> {
        self.spare_lane = Spare::Leftovers;
        self.clear_spare_lane()?;
        self.spare_lane = Spare::Staged;
        Ok(())
    }

    /// Applies `updates` to the replacement.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if no resynchronisation was begun, or a key or a value is too long.
    /// [`Error::Storage`] if the backend fails.
    pub fn stage(&mut self, updates: impl IntoIterator<Item = Update>) -> Result<()> {
        let batch = encode_updates(self.staged_lane()?, updates)?;
        Ok(self.storage()?.write_batch(batch)?)
    }

    /// Switches to the replacement and to `cursor`, in one step.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] if no resynchronisation was begun, and [`Error::Storage`] if the
    /// backend fails.
    pub fn finish_resync(&mut self, cursor: u64) -> Result<()> {
        self.finish_resync_from(StreamId::default(), cursor)
    }

    pub(super) fn finish_resync_from(&mut self, stream: StreamId, cursor: u64) -> Result<()> {
        let lane = self.staged_lane()?;
        if self.needs_resync() {
            // While the backend's files show the loss, every open would distrust the store again.
            self.storage()?.compact()?;
        }
        self.spare_lane = Spare::Leftovers;
        self.commit(WriteBatch::new(), State { lane, lost_writes: false, cursor, stream })
    }

    /// Makes every batch so far durable.
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the sync fails. The store must then be reopened.
    pub fn flush(&mut self) -> Result<()> {
        self.0.env.reach(CrashPoint::FeedPreFlush);
        self.0.storage.flush()?;
        self.unflushed_since = None;
        self.0.env.reach(CrashPoint::FeedPostFlush);
        Ok(())
    }

    /// Does a step of background work, and returns whether more is waiting. It removes what a
    /// resynchronisation has left, syncs batches that have waited a second, and compacts.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("colour", "green", 1)], 1)?;
    /// while store.tick()? {}
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if the backend fails.
    pub fn tick(&mut self) -> Result<bool> {
        if self.read_only {
            return Ok(false);
        }
        self.clear_spare_lane()?;
        let waited = |since: Timestamp| self.0.env.now().as_nanos().abs_diff(since.as_nanos());
        let patience = self.0.env.knob(Knob::FeedFlushAfterMillis) as u64 * 1_000_000;
        if self.unflushed_since.is_some_and(|since| waited(since) >= patience) {
            self.0.env.sometimes(Sometimes::FeedFlushesOnTick, true);
            self.flush()?;
        }
        Ok(self.0.storage.maintain()?)
    }

    /// Flushes and compacts the whole store, which makes reads fast after a bulk load.
    ///
    /// # Errors
    ///
    /// [`Error::ReadOnly`] on a read-only store, and [`Error::Storage`] if the backend fails.
    pub fn settle(&mut self) -> Result<()> {
        self.clear_spare_lane()?;
        self.flush()?;
        Ok(self.storage()?.compact()?)
    }

    fn storage(&self) -> Result<&dyn StorageEngine> {
        if self.read_only { Err(Error::ReadOnly) } else { Ok(&*self.0.storage) }
    }

    fn commit(&mut self, mut batch: WriteBatch, next: State) -> Result<()> {
        batch.put(STATE_KEY, next.encode());
        self.0.env.reach(CrashPoint::FeedPreApply);
        let mut state = self.0.state();
        self.storage()?.write_batch(batch)?;
        self.0.publish(&mut state, next);
        drop(state);
        if self.sync || self.0.env.buggify(RarePath::FeedFlushesEarly) {
            return self.flush();
        }
        self.unflushed_since = self.unflushed_since.or_else(|| Some(self.0.env.now()));
        Ok(())
    }

    fn staged_lane(&self) -> Result<Lane> {
        if self.spare_lane != Spare::Staged {
            return Err(Error::InvalidInput("no resynchronisation was begun".into()));
        }
        Ok(self.0.state().lane.other())
    }

    fn clear_spare_lane(&mut self) -> Result<()> {
        if self.spare_lane != Spare::Leftovers {
            return Ok(());
        }
        let (storage, lane) = (self.storage()?, self.0.state().lane.other());
        let mut keys = storage.scan_keys(&[lane.prefix()]).peekable();
        while keys.peek().is_some() {
            let mut batch = WriteBatch::new();
            for key in keys.by_ref().take(self.0.env.knob(Knob::FeedDeletesPerBatch)) {
                batch.delete(key?);
            }
            storage.write_batch(batch)?;
            self.0.env.sometimes(Sometimes::FeedDeletesInBatches, keys.peek().is_some());
        }
        drop(keys);
        self.spare_lane = Spare::Empty;
        Ok(())
    }

    /// Removes the keys whose version `is_gone`, and returns their number. The cursor stays.
    pub(super) fn remove_where(&mut self, is_gone: impl Fn(u64) -> bool) -> Result<u64> {
        let (reader, mut removed) = (self.reader(), 0);
        let entries = reader.0.scan(b"")?;
        let gone = entries.filter(|it| it.as_ref().map_or(true, |(_, it)| is_gone(it.version)));
        let mut deletes = gone.map(|it| it.map(|(key, _)| Update::Delete { key })).peekable();
        while deletes.peek().is_some() {
            let most = self.0.env.knob(Knob::FeedDeletesPerBatch);
            let batch: Vec<_> = deletes.by_ref().take(most).collect::<Result<_>>()?;
            removed += batch.len() as u64;
            self.apply(batch, reader.cursor())?;
        }
        Ok(removed)
    }
}
