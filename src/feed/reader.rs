//! Reading a feed store, from any thread.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::Versioned;
use super::layout::{LANE_BYTES, Lane, State, decode_value};
use crate::directory::StoreDir;
use crate::env::{Knob, Knobs};
use crate::error::{ADVICE, with_advice};
use crate::storage::Scan;
use crate::{Backend, Env, Error, Result, StorageEngine};

const INLINE_KEY_BYTES: usize = Knobs::USUAL.get(Knob::FeedInlineKeyBytes);

/// A store's whole content at one cursor.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Snapshot {
    /// The cursor of the last batch.
    pub cursor: u64,
    /// Every key.
    pub entries: BTreeMap<Vec<u8>, Versioned>,
}

/// What a store holds at one cursor, in brief.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The cursor of the last batch.
    pub cursor: u64,
    /// The number of keys.
    pub keys: u64,
    /// BLAKE3 of the keys, versions and values. It is the same on every backend.
    pub digest: [u8; 32],
}

/// A handle that reads a [`SnapshotStore`](super::SnapshotStore) while its owner writes. It is cheap
/// to clone, and each call sees whole batches only.
#[derive(Clone)]
pub struct SnapshotReader(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub env: Env,
    pub storage: Arc<dyn StorageEngine>,
    /// After `storage`, so that the lock is held until the backend has closed.
    pub dir: Option<StoreDir>,
    /// Held across each write, so that its holder sees the pairs that go with it.
    state: Mutex<State>,
    // What readers need of the state, without waiting for a write.
    first_lane: Lane,
    switches: AtomicU64,
    cursor: AtomicU64,
    lost_writes: AtomicBool,
}

impl Shared {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Shows readers a state that has just been written.
    pub fn publish(&self, current: &mut State, next: State) {
        self.switches.fetch_add((next.lane != current.lane).into(), SeqCst);
        self.cursor.store(next.cursor, SeqCst);
        self.lost_writes.store(next.lost_writes, SeqCst);
        *current = next;
    }

    pub fn check_trusted(&self) -> Result<()> {
        if !self.lost_writes.load(SeqCst) {
            return Ok(());
        }
        let detail = "it has lost writes, so its keys may be stale. \
                      Run \"brownout follow\" to resynchronise it, or \"brownout repair\" to salvage it.";
        Err(Error::damaged(self.name(), detail))
    }

    pub fn name(&self) -> String {
        self.dir.as_ref().map_or("the feed store".into(), |dir| dir.path().display().to_string())
    }

    /// Calls `read` with the stored form of `key`.
    fn in_lane<T>(&self, key: &[u8], read: impl Fn(&[u8]) -> T) -> Result<T> {
        self.check_trusted()?;
        let (mut inline, mut heap) = ([0; INLINE_KEY_BYTES], Vec::new());
        let inline = &mut inline[..self.env.knob(Knob::FeedInlineKeyBytes)];
        let stored = inline.get_mut(..LANE_BYTES + key.len()).unwrap_or_else(|| {
            heap.resize(LANE_BYTES + key.len(), 0);
            &mut heap
        });
        stored[LANE_BYTES..].copy_from_slice(key);
        loop {
            let switches = self.switches.load(SeqCst);
            stored[0] = self.first_lane.after(switches).prefix();
            let found = read(stored);
            // After a switch the old lane is emptied.
            if self.switches.load(SeqCst) == switches {
                return Ok(found);
            }
        }
    }

    pub fn scan(&self, prefix: &[u8]) -> Result<Entries<'_>> {
        let pairs = self.in_lane(prefix, |prefix| self.storage.scan_prefix(prefix))?;
        Ok(Entries { shared: self, pairs })
    }

    fn decode(&self, key: &[u8], value: Vec<u8>) -> Result<Versioned> {
        decode_value(value).map_err(|error| {
            error.of(format_args!("key \"{}\" of {}", key.escape_ascii(), self.name()))
        })
    }
}

pub(super) struct Entries<'a> {
    shared: &'a Shared,
    pairs: Scan<'a>,
}

impl Iterator for Entries<'_> {
    type Item = Result<(Vec<u8>, Versioned)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.pairs.next()?.map_err(|error| with_advice(error.into())).and_then(
            |(mut key, value)| {
                key.drain(..LANE_BYTES);
                self.shared.decode(&key, value).map(|value| (key, value))
            },
        ))
    }
}

impl Entries<'_> {
    pub fn summarise(self, cursor: u64) -> Result<Summary> {
        let (mut hasher, mut keys) = (blake3::Hasher::new(), 0);
        for entry in self {
            let (key, Versioned { value, version }) = entry?;
            let numbers = [key.len() as u64, value.len() as u64, version].map(u64::to_le_bytes);
            hasher.update(numbers.as_flattened()).update(&key).update(&value);
            keys += 1;
        }
        Ok(Summary { cursor, keys, digest: hasher.finalize().into() })
    }
}

impl SnapshotReader {
    pub(super) fn new(
        env: Env,
        storage: Arc<dyn StorageEngine>,
        dir: Option<StoreDir>,
        state: State,
    ) -> Self {
        Self(Arc::new(Shared {
            env,
            storage,
            dir,
            first_lane: state.lane,
            switches: AtomicU64::new(0),
            cursor: AtomicU64::new(state.cursor),
            lost_writes: AtomicBool::new(state.lost_writes),
            state: Mutex::new(state),
        }))
    }

    /// The cursor of the last batch, or 0 if there was none or the store must resynchronise. A read
    /// that follows sees that batch.
    pub fn cursor(&self) -> u64 {
        self.0.cursor.load(SeqCst)
    }

    /// A key's value and version.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("user.1", "Ada", 1), Update::put("zone", "UTC", 2)], 2)?;
    /// let found = store.get("zone")?.unwrap();
    /// assert_eq!((found.value, found.version), (b"UTC".to_vec(), 2));
    /// assert_eq!(store.get("absent")?, None);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Damaged`] if the store [must resynchronise](Self::needs_resync) or a value is
    /// malformed, and [`Error::Storage`] if the backend fails or finds damage.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Versioned>> {
        let key = key.as_ref();
        let value = self.0.in_lane(key, |stored| self.0.storage.get(stored))?;
        let value = value.map_err(|error| with_advice(error.into()))?;
        value.map(|value| self.0.decode(key, value)).transpose()
    }

    /// The keys that start with `prefix`, in order.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("user.1", "Ada", 1), Update::put("zone", "UTC", 2)], 2)?;
    /// let users = store.range("user.")?;
    /// assert_eq!((users.len(), &users[0].0[..]), (1, &b"user.1"[..]));
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get).
    pub fn range(&self, prefix: impl AsRef<[u8]>) -> Result<Vec<(Vec<u8>, Versioned)>> {
        self.0.scan(prefix.as_ref())?.collect()
    }

    /// Streams what [`range`](Self::range) would return, and stops at the first error.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("user.1", "Ada", 1), Update::put("zone", "UTC", 2)], 2)?;
    /// let mut bytes = 0;
    /// store.for_each_in_range("", |_key, found| -> brownout::Result<()> {
    ///     bytes += found.value.len();
    ///     Ok(())
    /// })?;
    /// assert_eq!(bytes, 6);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of `visit` and of [`get`](Self::get).
    pub fn for_each_in_range<E: From<Error>>(
        &self,
        prefix: impl AsRef<[u8]>,
        mut visit: impl FnMut(&[u8], Versioned) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.scan(prefix.as_ref())?.try_for_each(|entry| {
            let (key, value) = entry?;
            visit(&key, value)
        })
    }

    /// Reads the whole store into memory.
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get).
    pub fn load(&self) -> Result<Snapshot> {
        let (cursor, entries) = self.everything()?;
        Ok(Snapshot { cursor, entries: entries.collect::<Result<_>>()? })
    }

    /// Counts and digests the whole store.
    ///
    /// ```
    /// # use brownout::feed::{SnapshotStore, Update};
    /// let mut store = SnapshotStore::in_memory();
    /// store.apply([Update::put("user.1", "Ada", 1), Update::put("zone", "UTC", 2)], 2)?;
    /// let summary = store.summary()?;
    /// assert_eq!((summary.keys, summary.cursor), (2, 2));
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`get`](Self::get).
    pub fn summary(&self) -> Result<Summary> {
        let (cursor, entries) = self.everything()?;
        entries.summarise(cursor)
    }

    fn everything(&self) -> Result<(u64, Entries<'_>)> {
        let state = self.0.state();
        Ok((state.cursor, self.0.scan(b"")?))
    }

    /// The backend that the store is on.
    pub fn backend(&self) -> Backend {
        self.0.dir.as_ref().map_or(Backend::Custom, |dir| dir.identity().backend)
    }

    /// Whether damage has cost the store writes. It then refuses reads and batches until a
    /// resynchronisation, which a [`Follower`](super::Follower) starts by itself.
    pub fn needs_resync(&self) -> bool {
        self.0.lost_writes.load(SeqCst)
    }

    /// Reads every value, and describes each piece of damage. An empty list means that there is none.
    ///
    /// # Errors
    ///
    /// [`Error::Storage`] if a read fails for another reason than damage.
    pub fn verify(&self) -> Result<Vec<String>> {
        let mut damage = self.0.storage.damage();
        let entries = self.0.scan(b"").map_err(|error| damage.push(error.to_string()));
        let mut last = None;
        for error in entries.into_iter().flatten().filter_map(Result::err) {
            if !error.is_damage() {
                return Err(error);
            }
            let detail = error.to_string().replace(&format!(". {ADVICE}"), "");
            // A backend that cannot get past the damage reports it again and again.
            if last.replace(detail.clone()).as_ref() == Some(&detail) {
                break;
            }
            if !damage.contains(&detail) {
                damage.push(detail);
            }
        }
        Ok(damage)
    }
}

impl fmt::Debug for SnapshotReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (store, cursor) = (self.0.name(), self.cursor());
        f.debug_struct("SnapshotReader").field("store", &store).field("cursor", &cursor).finish()
    }
}
