//! Keeps a store equal to a source.
//!
//! Usually that is reading on from the cursor. Two things need more:
//!
//! - When the cursor has lost its meaning, the store is **resynchronised**: built again beside the old
//!   content, which readers see until the new one has caught up.
//! - A source can drop a key's last change without a word, as when it expires or its delete marker is
//!   purged. An **audit** finds such keys by asking which changes the source still holds. It reads
//!   every value, so it also finds damage, which a resynchronisation repairs.

use std::ops::RangeInclusive;

use super::{Page, SnapshotStore, Source, StreamId, Update};
use crate::env::{Knob, RarePath, Sometimes};
use crate::{Error, Result};

/// Where a [`Follower`] is after a step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Whether the store has every change that the source had when the step began, or a later change
    /// to the same key. The first time that this is true, the store also has no key that the source
    /// had dropped.
    pub caught_up: bool,
    /// The sequence number up to which the source has been read.
    pub position: u64,
    /// The source's last sequence number.
    pub last: u64,
    /// The changes that this follower has applied.
    pub applied: u64,
    /// The keys that it has removed because the source had dropped them.
    pub pruned: u64,
    /// The resynchronisations that it has finished.
    pub resyncs: u64,
}

/// The logic of following, in steps that the caller drives. All that must survive a crash is in the
/// store, so a new follower carries on where the last one stopped.
///
/// ```
/// use std::ops::RangeInclusive;
///
/// use brownout::Result;
/// use brownout::feed::{Follower, Page, SnapshotStore, Source, StreamId, Update};
///
/// /// A stream that never drops a change.
/// struct History(Vec<Update>);
///
/// impl Source for History {
///     fn read(&mut self, after: u64) -> Result<Page> {
///         let mut page = Page::new(StreamId::new("history", "1"), self.0.len() as u64);
///         page.changes = (1..).zip(self.0.iter().cloned()).skip(after as usize).collect();
///         page.at_end = true;
///         Ok(page)
///     }
///
///     fn retained(&mut self) -> Result<Vec<RangeInclusive<u64>>> {
///         Ok(vec![1..=self.0.len() as u64])
///     }
/// }
///
/// let mut source = History(vec![Update::put("colour", "red", 1), Update::put("colour", "green", 2)]);
/// let (mut store, mut follower) = (SnapshotStore::in_memory(), Follower::new());
/// while !follower.step(&mut store, &mut source)?.caught_up {}
/// assert_eq!(store.get("colour")?.unwrap().value, b"green");
/// # Ok::<(), brownout::Error>(())
/// ```
#[derive(Debug, Default)]
pub struct Follower {
    progress: Progress,
    /// Whether the source is known to agree with the store on the change at the cursor.
    in_step: bool,
    resync: Option<Resync>,
    audit: Option<Audit>,
    last_audit: Option<PastAudit>,
}

#[derive(Debug)]
struct Resync {
    /// Unknown until the first page.
    stream: Option<StreamId>,
    position: u64,
}

/// An audit that waits for the store to catch up, so that it spares keys that were only superseded.
#[derive(Debug)]
struct Audit {
    retained: Vec<RangeInclusive<u64>>,
    /// The changes up to here were made before `retained` was listed.
    horizon: u64,
    dropped: u64,
    began_nanos: u64,
}

#[derive(Debug)]
struct PastAudit {
    dropped: u64,
    ended_nanos: u64,
    pause_nanos: u64,
}

impl Follower {
    /// A follower for one store and one source.
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads one page and applies it.
    ///
    /// # Errors
    ///
    /// [`Error::Feed`] if the source fails, after which the next step tries again.
    /// [`Error::InvalidInput`] if the store follows a stream of another name. Otherwise the errors of
    /// [`SnapshotStore::apply`].
    pub fn step(&mut self, store: &mut SnapshotStore, source: &mut dyn Source) -> Result<Progress> {
        let stepped = match self.advance(store, source) {
            Err(error) if error.is_damage() && self.resync.is_none() => {
                self.start_over(store, &error.to_string()).map(|()| false)
            }
            stepped => stepped,
        };
        if let Err(error) = &stepped {
            (self.in_step, self.audit) = (false, None);
            self.resync.take_if(|_| !matches!(error, Error::Feed(_)));
        }
        self.progress.caught_up = stepped?;
        self.progress.position = self.position(store);
        Ok(self.progress)
    }

    fn position(&self, store: &SnapshotStore) -> u64 {
        self.resync.as_ref().map_or(store.cursor(), |resync| resync.position)
    }

    fn advance(&mut self, store: &mut SnapshotStore, source: &mut dyn Source) -> Result<bool> {
        if self.resync.is_none() {
            store.0.check_trusted()?;
        }
        let position = self.position(store);
        let overlap = !self.in_step && self.resync.is_none();
        let page = source.read(position.saturating_sub(overlap.into()))?;
        self.progress.last = page.last;
        if let Some(reason) = self.contradiction(store, &page, position, overlap)? {
            return self.start_over(store, reason).map(|()| false);
        }
        self.in_step = true;
        if position > 0 && page.first.saturating_sub(1) > position {
            tracing::debug!(position, page.first, "the source's history no longer has the cursor");
            store.0.env.sometimes(Sometimes::FeedHistoryExpires, true);
            // The source holds nothing from before this page, so there is no need to go back.
            store.begin_resync()?;
            self.resync = Some(Resync { stream: None, position });
        }
        let dropped = page.dropped;
        Ok(self.apply(store, page, position)? && self.audit(store, source, dropped)?)
    }

    /// Why `position` means nothing to the source, if that is so.
    fn contradiction(
        &self,
        store: &SnapshotStore,
        page: &Page,
        position: u64,
        overlap: bool,
    ) -> Result<Option<&'static str>> {
        // A repair may have lost the name, and still marks the incarnation as none of the stream's.
        let stored = Some(store.0.state().stream.clone()).filter(|it| *it != StreamId::default());
        if let Some(StreamId { name, .. }) =
            stored.as_ref().filter(|it| !it.name.is_empty() && it.name != page.stream.name)
        {
            return Err(Error::InvalidInput(format!(
                "{} follows {name:?}, not {:?}. Give each stream a store of its own.",
                store.0.name(),
                page.stream.name
            )));
        }
        let known = self.resync.as_ref().map_or(&stored, |resync| &resync.stream);
        if known.as_ref().is_some_and(|known| *known != page.stream) {
            return Ok(Some("the stream was recreated"));
        }
        if page.last < position {
            return Ok(Some("the stream has gone back to before the cursor"));
        }
        let at_cursor = page.changes.iter().find(|(sequence, _)| overlap && *sequence == position);
        let agrees = match at_cursor {
            None => true,
            Some((_, Update::Put { key, value, version })) => {
                store.get(key)?.is_some_and(|held| (&held.value, held.version) == (value, *version))
            }
            Some((_, removal)) => store.get(removal.key())?.is_none(),
        };
        Ok((!agrees).then_some("the stream has another change at the cursor"))
    }

    fn start_over(&mut self, store: &mut SnapshotStore, reason: &str) -> Result<()> {
        tracing::warn!(reason, "resynchronising the feed store");
        store.0.env.sometimes(Sometimes::FeedStartsOver, true);
        (self.resync, self.audit, self.last_audit) = (None, None, None);
        store.begin_resync()?;
        self.resync = Some(Resync { stream: None, position: 0 });
        Ok(())
    }

    /// Applies what is new in `page`, and returns whether the store has caught up.
    fn apply(&mut self, store: &mut SnapshotStore, page: Page, position: u64) -> Result<bool> {
        let mut reached = position;
        // How far the changes run on from `position` with none left out.
        let mut unbroken = position;
        let mut updates = Vec::with_capacity(page.changes.len());
        for (sequence, update) in page.changes {
            if sequence > reached {
                unbroken += u64::from(sequence - 1 == unbroken);
                reached = sequence;
                updates.push(update);
            }
        }
        reached = reached.max(page.through);
        // Passing `page.last` is not enough. A change that is left out may have been superseded during
        // the read by one beyond this page, and then its key is stale or missing until that arrives.
        let caught_up = unbroken >= page.last || (page.at_end && reached >= page.last);
        let count = updates.len() as u64;
        if self.resync.is_some() {
            store.stage(updates)?;
            if caught_up {
                store.finish_resync_from(page.stream, reached)?;
                self.resync = None;
                self.progress.resyncs += 1;
            } else {
                self.resync = Some(Resync { stream: Some(page.stream), position: reached });
            }
        } else if reached > position {
            store.apply_from(Some(page.stream), updates, reached)?;
        }
        self.progress.applied += count;
        Ok(caught_up)
    }

    /// Takes the next step of an audit if one is due, and returns whether none is left to finish.
    fn audit(
        &mut self,
        store: &mut SnapshotStore,
        source: &mut dyn Source,
        dropped: u64,
    ) -> Result<bool> {
        let now = store.0.env.now().as_nanos();
        let Some(audit) = self.audit.take() else {
            let due = self.last_audit.as_ref().is_none_or(|past| {
                dropped != past.dropped && now.abs_diff(past.ended_nanos) >= past.pause_nanos
            }) || store.0.env.buggify(RarePath::FeedAuditsEarly);
            if due {
                let (retained, horizon) = (source.retained()?, store.cursor());
                self.audit = Some(Audit { retained, horizon, dropped, began_nanos: now });
            }
            return Ok(!due);
        };
        self.progress.pruned += store.remove_where(|version| {
            let next = audit.retained.partition_point(|range| *range.end() < version);
            let held = audit.retained.get(next).is_some_and(|range| range.contains(&version));
            version <= audit.horizon && !held
        })?;
        let ended_nanos = store.0.env.now().as_nanos();
        let took = ended_nanos.saturating_sub(audit.began_nanos);
        let [factor, least_millis] = [Knob::FeedAuditPauseFactor, Knob::FeedAuditPauseMillis]
            .map(|it| store.0.env.knob(it) as u64);
        let (pause_nanos, least_nanos) = (took.saturating_mul(factor), least_millis * 1_000_000);
        // A jump of the clock must not put the next audit off for ever.
        let pause_nanos = pause_nanos.clamp(least_nanos, 3600 * least_nanos);
        self.last_audit = Some(PastAudit { dropped: audit.dropped, ended_nanos, pause_nanos });
        Ok(true)
    }
}
