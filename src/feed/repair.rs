//! Salvaging a damaged feed store into a new one.

use std::path::Path;

use super::SnapshotStoreBuilder;
use super::builder::stored_state;
use super::layout::{Lane, STATE_KEY, State, VERSION_BYTES};
use crate::directory::{DATA, Stage, StoreDir};
use crate::storage::salvage::Loss;
use crate::storage::{BulkWriter, StorageEngine};
use crate::{Error, Result, StoreKind};

/// No stream has this incarnation, so a follower replaces all that a store with it holds.
const SALVAGED: &str = "salvaged by repair";

/// What [`SnapshotStoreBuilder::repair`] saved, and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// The keys in the new store.
    pub keys: u64,
    /// The new store's cursor. It is 0 if the keys may not be those of any one cursor.
    pub cursor: u64,
    /// Each thing that the new store lacks or may lack. It is whole if there is none.
    pub losses: Vec<String>,
}

impl SnapshotStoreBuilder {
    /// Salvages the store at `path` into a new one at `dest`, which must be missing or empty. The
    /// damaged store is not changed.
    ///
    /// If keys may be missing or out of date, the report says so. The new store can still be read, but
    /// its cursor is 0, and a [`Follower`](super::Follower) replaces its whole content.
    ///
    /// ```
    /// use brownout::feed::{SnapshotStore, Update};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// # let (path, dest) = (dir.path().join("db"), dir.path().join("repaired"));
    /// SnapshotStore::open(&path)?.apply([Update::put("colour", "green", 1)], 1)?;
    /// std::fs::remove_file(path.join("BROWNOUT"))?;
    /// let report = SnapshotStore::builder().repair(&path, &dest)?;
    /// assert_eq!((report.keys, report.cursor, report.losses.len()), (1, 1, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](Error::InvalidInput) if `dest` is taken, [`Locked`](Error::Locked) if a writer
    /// has the store, [`NotAStore`](Error::NotAStore) if `path` is no feed store,
    /// [`NewerFormat`](Error::NewerFormat) if a later release wrote it, and
    /// [`Damaged`](Error::Damaged) if nothing of it is left.
    pub fn repair(self, path: impl AsRef<Path>, dest: impl AsRef<Path>) -> Result<RepairReport> {
        let (path, dest) = (path.as_ref(), dest.as_ref());
        let source = StoreDir::open_damaged(&self.env, path, StoreKind::Feed)?;
        source.check_repair_target(dest)?;
        let Some(found) = source.salvage_backend(self.options)? else {
            let detail = "it is missing or empty, so there is nothing to salvage. \
                          Run \"brownout follow\" to fill the store again.";
            return Err(Error::damaged(path.join(DATA).display(), detail));
        };
        if source.stage() == Stage::Bare && !holds_a_feed(&*found) {
            let reason = "it has no sound BROWNOUT file, and its keys are not a feed's".to_owned();
            return Err(Error::NotAStore {
                path: path.to_owned(),
                expected: "a feed store",
                reason,
            });
        }

        let (mut losses, stored) = (found.losses(), stored_state(&*found, &path.display())?);
        match &stored {
            Some(State { lost_writes: false, .. }) => {}
            Some(_) => {
                losses.push(Loss::anywhere("the store had lost writes to earlier damage".into()))
            }
            None => losses.push(Loss::anywhere("the cursor is damaged".into())),
        }
        let mut state = stored.unwrap_or_default();
        let is_empty = |lane: Lane| found.scan_keys(&[lane.prefix()]).next().is_none();
        // A state that damage has left may be from before the store changed lanes.
        if !is_a_prefix(&losses) && is_empty(state.lane) {
            state.lane = state.lane.other();
        }

        let mut target = source.create_repair_target(dest)?;
        let storage = target.inspect_backend(self.options, false)?.take_over()?;
        let (mut bulk, mut keys) = (BulkWriter::new(source.env(), &*storage), 0);
        for pair in found.scan_prefix(&[state.lane.prefix()]) {
            match pair.map_err(Error::from) {
                Ok((key, value)) if value.len() >= VERSION_BYTES => {
                    bulk.put(key, value)?;
                    keys += 1;
                }
                Ok((key, _)) => losses.push(Loss::anywhere(format!(
                    "key \"{}\" has no version",
                    key[1..].escape_ascii()
                ))),
                Err(error) if error.is_the_medium() => {
                    losses.push(Loss::anywhere(error.to_string()))
                }
                Err(error) => return Err(error),
            }
        }
        if !is_a_prefix(&losses) {
            (state.cursor, state.lost_writes) = (0, false);
            state.stream.incarnation = SALVAGED.to_owned();
        }
        bulk.put(STATE_KEY.to_vec(), state.encode())?;
        bulk.finish()?;
        drop(storage);
        target.finish()?;
        let losses = losses.into_iter().map(|loss| loss.detail).chain(found.left_behind());
        Ok(RepairReport { keys, cursor: state.cursor, losses: losses.collect() })
    }
}

/// Whether the keys are those that the store once had, together with its cursor.
fn is_a_prefix(losses: &[Loss]) -> bool {
    losses.iter().all(|loss| loss.is_at_the_end)
}

/// A ledger's keys start with an entity's id, and those of its checkpoints with zeros.
fn holds_a_feed(storage: &dyn StorageEngine) -> bool {
    let has_state =
        storage.get(STATE_KEY).is_ok_and(|it| it.is_some_and(|it| State::decode(&it).is_ok()));
    has_state || storage.scan_keys(b"").next().is_none()
}
