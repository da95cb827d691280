//! A simulated key-value stream that remembers all that it ever held, so that it is also the oracle.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use brownout::feed::{Follower, Page, Progress, Snapshot, SnapshotStore, Source, StreamId, Update};
use serde::{Deserialize, Serialize};

use crate::{Error, Result};

/// With full pages, more than a resynchronisation and an audit of the longest stream take.
pub(super) const STEPS_TO_CATCH_UP: usize = 1000;

/// Something that happens at the source.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum StreamEvent {
    Put {
        key: u8,
        len: u16,
    },
    Delete {
        key: u8,
    },
    /// A delete that also drops the key's earlier changes.
    Purge {
        key: u8,
    },
    /// Drops all of a key's changes, and leaves no marker.
    Erase {
        key: u8,
    },
    /// Drops all but the last changes.
    Expire {
        keep: u8,
    },
    Recreate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum DeliveryFate {
    Held,
    /// Dropped from among other changes.
    Erased,
    /// Dropped with all the changes before it.
    Expired,
}

#[derive(Clone)]
struct StreamChange {
    key: u8,
    update: Update,
    fate: DeliveryFate,
}

impl StreamChange {
    fn pair(&self) -> Option<(&[u8], u64)> {
        match &self.update {
            Update::Put { value, version, .. } => Some((value, *version)),
            _ => None,
        }
    }
}

/// An incarnation of the stream, and a cursor in it.
pub(super) type Position = (usize, u64);

#[derive(Clone)]
pub(super) struct Stream {
    /// The changes of each incarnation. A change's sequence number is its index plus one.
    histories: Vec<Vec<StreamChange>>,
}

impl Default for Stream {
    fn default() -> Self {
        Self { histories: vec![Vec::new()] }
    }
}

impl Stream {
    /// With `compacted`, a change drops the earlier ones to its key, as a bucket with no history does.
    pub fn happen(&mut self, event: StreamEvent, compacted: bool) {
        let incarnation = self.histories.len() - 1;
        let history = &mut self.histories[incarnation];
        let sequence = history.len() as u64 + 1;
        let (key, update, erases) = match event {
            StreamEvent::Put { key, len } => {
                let mut value = format!("{incarnation}/{sequence}").into_bytes();
                value.resize(value.len() + usize::from(len), b'.');
                (key, Some(Update::put([key], value, sequence)), compacted)
            }
            StreamEvent::Delete { key } => (key, Some(Update::delete([key])), compacted),
            StreamEvent::Purge { key } => (key, Some(Update::purge([key])), true),
            StreamEvent::Erase { key } => (key, None, true),
            StreamEvent::Expire { keep } => {
                let old = history.iter_mut().rev().skip(keep.into());
                return old
                    .filter(|it| it.fate == DeliveryFate::Held)
                    .for_each(|it| it.fate = DeliveryFate::Expired);
            }
            StreamEvent::Recreate => return self.histories.push(Vec::new()),
        };
        let earlier = history.iter_mut().filter(|it| erases && it.key == key);
        earlier
            .filter(|it| it.fate == DeliveryFate::Held)
            .for_each(|it| it.fate = DeliveryFate::Erased);
        history.extend(update.map(|update| StreamChange { key, update, fate: DeliveryFate::Held }));
    }

    pub fn end(&self) -> Position {
        (self.histories.len() - 1, self.histories.last().map_or(0, Vec::len) as u64)
    }

    fn held(&self) -> impl Iterator<Item = (u64, &StreamChange)> {
        (1..)
            .zip(self.histories.last().into_iter().flatten())
            .filter(|it| it.1.fate == DeliveryFate::Held)
    }

    /// Each key that has a value, in order, with that value and its version.
    fn live(&self) -> impl Iterator<Item = (u8, (&[u8], u64))> {
        let mut last = [None; 256];
        self.held().for_each(|(_, change)| last[usize::from(change.key)] = Some(change));
        last.into_iter().flatten().filter_map(|change| Some((change.key, change.pair()?)))
    }

    /// The version of each key that has a value.
    pub fn versions(&self) -> BTreeMap<u8, u64> {
        self.live().map(|(key, (_, version))| (key, version)).collect()
    }

    /// Whether `snapshot` is exactly what the stream holds now.
    pub fn is_mirrored_by(&self, snapshot: &Snapshot) -> bool {
        let found = snapshot.entries.iter().map(|(key, it)| (key[0], (&*it.value, it.version)));
        snapshot.cursor == self.end().1 && self.live().eq(found)
    }

    /// As a server that was restored from a backup: it loses its last changes, takes others in their
    /// place, and keeps its incarnation. Returns false if it had none to lose.
    pub fn go_back(&mut self, lost: u8, others: u8) -> bool {
        let Some(history) = self.histories.last_mut().filter(|it| !it.is_empty()) else {
            return false;
        };
        history.truncate(history.len().saturating_sub(lost.max(1).into()));
        (0..others).for_each(|at| self.happen(StreamEvent::Put { key: !at, len: 0 }, false));
        true
    }

    /// Runs a follower until it has caught up.
    pub fn feed(&mut self, follower: &mut Follower, store: &mut SnapshotStore) -> Result<Progress> {
        for _ in 0..STEPS_TO_CATCH_UP {
            let progress = follower.step(store, &mut Connection::new(self, Delivery::FULL, &[]))?;
            if progress.caught_up {
                return Ok(progress);
            }
        }
        Err(Error::violation("liveness", "the follower never catches up"))
    }

    /// The first position from `floor` on at which `snapshot` is the fold of the stream.
    pub fn locate(&self, snapshot: &Snapshot, floor: Position) -> Option<Position> {
        let positions = (0..self.histories.len()).map(|incarnation| (incarnation, snapshot.cursor));
        positions.filter(|&position| position >= floor).find(|&(incarnation, cursor)| {
            let changes = self.histories[incarnation].get(..cursor as usize);
            changes.is_some_and(|changes| is_fold(changes, snapshot))
        })
    }
}

/// Each key must be as its last change left it. Only if the stream has dropped that change may the key
/// be missing, and only if no follower could notice the drop may it still have an earlier value.
fn is_fold(changes: &[StreamChange], snapshot: &Snapshot) -> bool {
    let mut settled = [false; 256];
    let mut explained = 0;
    for change in changes.iter().rev() {
        if settled[usize::from(change.key)] {
            continue;
        }
        let found = snapshot.entries.get(&[change.key][..]).map(|it| (&*it.value, it.version));
        if found == change.pair() || (found.is_none() && change.fate != DeliveryFate::Held) {
            settled[usize::from(change.key)] = true;
            explained += usize::from(found.is_some());
        } else if change.fate != DeliveryFate::Erased {
            return false;
        }
    }
    explained == snapshot.entries.len()
}

/// How the stream answers one step of a follower.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Delivery {
    /// The most new changes in a page, less one.
    pub extra: u8,
    /// How far before the cursor the page begins.
    pub redeliver: u8,
    /// The connection breaks after this many calls.
    pub calls: Option<u8>,
    /// The page does not say whether it ran into the end of the stream.
    #[serde(default)]
    pub hides_end: bool,
}

impl Delivery {
    pub const FULL: Self = Self { extra: u8::MAX, redeliver: 0, calls: None, hides_end: false };
}

pub(super) struct Connection<'a> {
    pub name: &'a str,
    pub stream: &'a mut Stream,
    pub delivery: Delivery,
    /// The keys that a writer overwrites during the read: after the stream's state has been noted, and
    /// before the page is filled.
    pub burst: &'a [u8],
    /// The page that it has given.
    pub page: Option<Page>,
}

impl<'a> Connection<'a> {
    pub fn new(stream: &'a mut Stream, delivery: Delivery, burst: &'a [u8]) -> Self {
        Self { name: "simulated", stream, delivery, burst, page: None }
    }

    fn call(&mut self) -> brownout::Result<()> {
        if let Some(calls) = &mut self.delivery.calls {
            *calls = calls.checked_sub(1).ok_or(brownout::Error::Feed("disconnected".into()))?;
        }
        Ok(())
    }
}

impl Source for Connection<'_> {
    fn read(&mut self, after: u64) -> brownout::Result<Page> {
        self.call()?;
        let Self { name, stream, delivery, burst, .. } = self;
        let (incarnation, last) = stream.end();
        let mut page = Page::new(StreamId::new(*name, incarnation.to_string()), last);
        page.first = stream.held().next().map_or(last + 1, |(sequence, _)| sequence);
        page.dropped = last - stream.held().count() as u64;
        for &key in std::mem::take(burst) {
            stream.happen(StreamEvent::Put { key, len: 0 }, true);
        }
        let next = stream.held().filter(|it| it.0 > after).nth(usize::from(delivery.extra) + 1);
        page.through = next.map_or(stream.end().1, |(sequence, _)| sequence - 1);
        page.at_end = next.is_none() && !delivery.hides_end;
        let wanted = after.saturating_sub(delivery.redeliver.into()) + 1..=page.through;
        let changes = stream.held().filter(|it| wanted.contains(&it.0));
        page.changes = changes.map(|(sequence, it)| (sequence, it.update.clone())).collect();
        Ok(self.page.insert(page).clone())
    }

    fn retained(&mut self) -> brownout::Result<Vec<RangeInclusive<u64>>> {
        self.call()?;
        Ok(self.stream.held().map(|(sequence, _)| sequence..=sequence).collect())
    }
}
