//! All entries: copy-on-write pages, an index into them, and a record of what has changed.
//!
//! A checkpoint's cut clones the pages' `Arc`s and nothing else, so it is consistent and takes
//! microseconds; a writer copies a page only when it meets one that a cut still holds. Entries lie in
//! the order in which they were created, and the index is never iterated, so no hash order shows.

use std::hash::BuildHasher;
use std::sync::Arc;

use dashmap::DashMap;
use foldhash::fast::RandomState;

use super::names::NameSet;
use super::{Entity, Entry, Key, KeyList, NameList, Schema, Stamped};
use crate::env::{Knob, Knobs};
use crate::{Env, SignalTypeId};

/// The most entries in a page, and events in a run.
pub(crate) const PAGE_ENTRIES: usize = 1 << Knobs::USUAL.get(Knob::TablePageBits);
const RUN_EVENTS: usize = Knobs::USUAL.get(Knob::TableRunEvents);
/// In place of a slot: the key has to be looked up again, or added.
const ABSENT: u32 = u32::MAX;

pub(crate) type Page = Arc<Vec<Entry>>;
type Index = DashMap<Key, u32, RandomState>;

/// One of the two chains of checkpoints, which share no chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Lane {
    A,
    B,
}

impl Lane {
    pub const BOTH: [Self; 2] = [Self::A, Self::B];

    pub fn other(self) -> Self {
        Self::BOTH[1 - self.index()]
    }

    pub fn index(self) -> usize {
        self as usize
    }
}

/// What a checkpoint must store: keys to remove, then the entries whose bit is set.
#[derive(Default)]
pub(crate) struct Changes {
    pub removed: KeyList,
    pub pages: Vec<(Page, u64)>,
    /// The names that the pages' keys refer to.
    pub names: NameList,
}

pub(crate) struct Table {
    pages: Vec<Page>,
    index: Index,
    /// For each page and lane, the entries that changed since that lane's last cut.
    dirty: Vec<[u64; 2]>,
    removed: [KeyList; 2],
    names: NameSet,
    /// At least as many as the names that no entry has any more.
    unused_names: usize,
    len: usize,
    events: u64,
    sizes: Sizes,
}

/// The [`Knob`]s of these names.
#[derive(Clone, Copy)]
struct Sizes {
    page_bits: usize,
    small_index_entries: usize,
    run_events: usize,
}

impl Sizes {
    fn page_entries(self) -> usize {
        1 << self.page_bits
    }

    #[inline]
    fn place(self, slot: usize) -> (usize, usize) {
        (slot >> self.page_bits, slot & (self.page_entries() - 1))
    }

    fn new_index(self, entries: usize) -> Index {
        // An eighth of the limit, which is 512 in production.
        let many = (self.small_index_entries / 8).next_power_of_two().max(4);
        let shards = if entries < self.small_index_entries { 2 } else { many };
        DashMap::with_capacity_and_hasher_and_shard_amount(entries, RandomState::default(), shards)
    }
}

impl Default for Table {
    fn default() -> Self {
        Self::new(&Knobs::USUAL)
    }
}

impl Table {
    pub fn new(knobs: &Knobs) -> Self {
        let sizes = Sizes {
            page_bits: knobs.get(Knob::TablePageBits),
            small_index_entries: knobs.get(Knob::TableSmallIndexEntries),
            run_events: knobs.get(Knob::TableRunEvents),
        };
        let (pages, dirty, removed, unused_names) = Default::default();
        let (index, names) = (sizes.new_index(0), NameSet::new(knobs));
        Self { pages, index, dirty, removed, names, unused_names, len: 0, events: 0, sizes }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The sum of the entries' all-time counts.
    pub fn events(&self) -> u64 {
        self.events
    }

    pub fn pages(&self) -> &[Page] {
        &self.pages
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.pages.iter().flat_map(|page| page.iter())
    }

    /// The names that the entries' keys refer to.
    pub fn names(&self) -> &NameList {
        self.names.list()
    }

    /// This table's key for one that refers to `names`.
    #[inline]
    pub fn adopt(&mut self, key: Key, names: &NameList) -> Key {
        self.names.intern(names.entity(key), key.signal)
    }

    pub fn get(&self, entity: Entity, signal: SignalTypeId) -> Option<&Entry> {
        let key = self.names.find(entity, signal)?;
        let (page, at) = self.sizes.place(*self.index.get(&key)? as usize);
        Some(&self.pages[page][at])
    }

    /// An entry and its slot. A right `guess` at the slot saves the lookup.
    pub fn find_near(
        &self,
        entity: Entity,
        signal: SignalTypeId,
        guess: usize,
    ) -> Option<(usize, &Entry)> {
        let key = self.names.find(entity, signal)?;
        let at_slot = |slot| {
            let (page, at) = self.sizes.place(slot);
            self.pages
                .get(page)?
                .get(at)
                .filter(|entry| entry.key == key)
                .map(|entry| (slot, entry))
        };
        at_slot(guess).or_else(|| at_slot(*self.index.get(&key)? as usize))
    }

    /// Applies events whose keys refer to `names`.
    pub fn record(&mut self, schema: &Schema, events: &[Stamped], names: &NameList) {
        let (mut adopted, mut slots) = (Vec::new(), [ABSENT; RUN_EVENTS]);
        for mut run in events.chunks(self.sizes.run_events) {
            if !names.is_empty() {
                adopted.clear();
                adopted
                    .extend(run.iter().map(|it| Stamped { key: self.adopt(it.key, names), ..*it }));
                run = &adopted;
            }
            self.fetch(run, &mut slots);
            for (&slot, event) in slots.iter().zip(run) {
                let slot = match slot {
                    ABSENT => self.slot_or_push(event.key, || Entry::empty(event.key, event.time)),
                    slot => slot as usize,
                };
                let decay = schema.decay(event.key.signal);
                self.change(slot, [true; 2]).record(decay, event.weight, event.time);
            }
        }
        self.events = self.events.wrapping_add(events.len() as u64);
    }

    /// Finds the slots of a run of events, and draws their entries into the cache. These loops take
    /// no lock and have no atomic operation, so the processor can wait for all their misses at once.
    fn fetch(&mut self, run: &[Stamped], slots: &mut [u32; RUN_EVENTS]) {
        for (slot, Stamped { key, .. }) in slots.iter_mut().zip(run) {
            let hash = self.index.hasher().hash_one(key);
            let shard = self.index.determine_shard(hash as usize);
            let found =
                self.index.shards_mut()[shard].get_mut().get(hash, |(other, _)| other == key);
            *slot = found.map_or(ABSENT, |(_, slot)| *slot.get());
        }
        if self.len < self.sizes.small_index_entries {
            return;
        }
        let found = slots[..run.len()].iter().filter(|&&slot| slot != ABSENT);
        let entries = found.map(|&slot| self.sizes.place(slot as usize));
        let entries = entries.map(|(page, at)| &self.pages[page][at]);
        let touch = |entry: &Entry| entry.last_nanos ^ entry.events ^ { entry.key.entity }.get();
        std::hint::black_box(entries.clone().fold(0, |sum, entry| sum ^ touch(entry)));
        std::hint::black_box(entries.fold(0, |sum, entry| sum ^ entry.buckets.touch()));
    }

    /// Inserts or replaces an entry, as a change for the lanes that `dirty` names.
    pub fn put(&mut self, entry: Entry, dirty: [bool; 2]) {
        let slot = self.slot_or_push(entry.key, || Entry::empty(entry.key, entry.last_update()));
        self.events = self.events.wrapping_add(entry.events);
        let replaced = std::mem::replace(self.change(slot, dirty), entry);
        self.events = self.events.wrapping_sub(replaced.events);
    }

    /// Takes each of these entries that the table lacks, or holds with fewer events, and returns how
    /// many that was. Their keys refer to `names`.
    pub fn absorb<'a>(
        &mut self,
        entries: impl Iterator<Item = &'a Entry>,
        names: &NameList,
    ) -> usize {
        let mut taken = 0;
        for entry in entries {
            let held = self.get(names.entity(entry.key), entry.key.signal);
            if held.is_none_or(|held| held.events < entry.events) {
                let key = self.adopt(entry.key, names);
                self.put(Entry { key, ..entry.clone() }, [true; 2]);
                taken += 1;
            }
        }
        taken
    }

    /// Removes an entry, as a change for the lanes that `dirty` names. The last one takes its slot.
    pub fn remove(&mut self, key: Key, dirty: [bool; 2]) {
        self.unused_names += usize::from(key.named);
        for (removed, _) in self.removed.iter_mut().zip(dirty).filter(|(_, dirty)| *dirty) {
            removed.push(self.names.list().entity(key), key.signal);
        }
        let Some((_, slot)) = self.index.remove(&key) else { return };
        self.len -= 1;
        let (last_page, last_at) = self.sizes.place(self.len);
        let mut entry = Arc::make_mut(&mut self.pages[last_page]).remove(last_at);
        let last_dirty = self.dirty[last_page].map(|bits| bits >> last_at & 1 == 1);
        self.dirty[last_page] = self.dirty[last_page].map(|bits| bits & !(1 << last_at));
        if last_at == 0 {
            self.pages.pop();
            self.dirty.pop();
        }
        if slot as usize != self.len {
            self.index.insert(entry.key, slot);
            entry = std::mem::replace(self.change(slot as usize, last_dirty), entry);
        }
        self.events = self.events.wrapping_sub(entry.events);
    }

    pub fn remove_where(&mut self, matches: impl Fn(Entity, SignalTypeId) -> bool) {
        let keys = self.iter().map(|entry| entry.key);
        let keys: Vec<Key> =
            keys.filter(|&key| matches(self.names().entity(key), key.signal)).collect();
        keys.into_iter().rev().for_each(|key| self.remove(key, [true; 2]));
        self.drop_unused_names();
    }

    /// Numbers the names afresh once half of them may be unused. Entries keep their slots, and no
    /// checkpoint holds a name's number, so nothing becomes a change.
    pub fn drop_unused_names(&mut self) {
        if self.unused_names <= self.names().len() / 2 {
            return;
        }
        let old = self.names.take();
        for page in self.pages.iter_mut().filter(|page| page.iter().any(|entry| entry.key.named)) {
            for entry in Arc::make_mut(page) {
                entry.key = self.names.intern(old.list().entity(entry.key), entry.key.signal);
            }
        }
        self.unused_names = 0;
        self.index = self.sizes.new_index(self.len);
        self.index_pages(0, &self.pages);
    }

    /// How many entries and removals a lane's next delta would hold.
    pub fn changed(&self, lane: Lane) -> usize {
        let entries: usize =
            self.dirty.iter().map(|bits| bits[lane.index()].count_ones() as usize).sum();
        entries + self.removed[lane.index()].keys.len()
    }

    /// Takes what changed since the lane's last cut, or with `whole` every entry.
    pub fn cut(&mut self, lane: Lane, whole: bool) -> Changes {
        let removed = std::mem::take(&mut self.removed[lane.index()]);
        let mut pages = Vec::new();
        for (page, dirty) in self.pages.iter().zip(&mut self.dirty) {
            let changed = std::mem::take(&mut dirty[lane.index()]);
            let bits = if whole { u64::MAX >> (u64::BITS as usize - page.len()) } else { changed };
            if bits != 0 {
                pages.push((Arc::clone(page), bits));
            }
        }
        let removed = if whole { KeyList::default() } else { removed };
        Changes { removed, pages, names: self.names().clone() }
    }

    /// Appends a page of a checkpoint's base. [`reindex`](Self::reindex) must follow the last one.
    pub fn append_unindexed(&mut self, page: Vec<Entry>) {
        self.events = page.iter().fold(self.events, |sum, entry| sum.wrapping_add(entry.events));
        if self.sizes.place(self.len).1 == 0
            && (1..=self.sizes.page_entries()).contains(&page.len())
        {
            self.len += page.len();
            self.pages.push(Arc::new(page));
            self.dirty.push([0; 2]);
        } else {
            page.into_iter().for_each(|entry| self.push(entry));
        }
    }

    /// Builds the index, and returns whether every key was distinct.
    pub fn reindex(&mut self, env: &Env) -> bool {
        self.index = self.sizes.new_index(self.len);
        let run_pages = env.knob(Knob::TablePagesPerIndexRun);
        let runs: Vec<_> = self.pages.chunks(run_pages).enumerate().collect();
        env.map(&runs, |&(run, pages)| self.index_pages(run * run_pages, pages));
        self.index.len() == self.len
    }

    fn index_pages(&self, first_page: usize, pages: &[Page]) {
        let entries = pages.iter().flat_map(|page| page.iter());
        for (slot, entry) in (first_page * self.sizes.page_entries()..).zip(entries) {
            self.index.insert(entry.key, slot as u32);
        }
    }

    /// Asserts that the pages, the index, the names and the totals agree.
    pub fn check(&self) {
        assert_eq!(self.pages.len(), self.len.div_ceil(self.sizes.page_entries()));
        assert_eq!((self.dirty.len(), self.index.len()), (self.pages.len(), self.len));
        for (page, dirty) in self.pages.iter().zip(&self.dirty) {
            let marked = u64::BITS - (dirty[0] | dirty[1]).leading_zeros();
            assert!(marked as usize <= page.len(), "a change is marked in an empty slot");
        }
        let mut events = 0_u64;
        for (slot, entry) in self.iter().enumerate() {
            let key = self.names.find(self.names().entity(entry.key), entry.signal());
            let found = key.and_then(|key| self.index.get(&key).map(|slot| *slot as usize));
            assert_eq!(found, Some(slot), "the index does not lead to an entry");
            events = events.wrapping_add(entry.events);
        }
        assert_eq!(events, self.events, "the total of events is not the entries' sum");
    }

    #[inline]
    fn slot_or_push(&mut self, key: Key, entry: impl FnOnce() -> Entry) -> usize {
        let slot = *self.index.entry(key).or_insert(self.len as u32) as usize;
        if slot == self.len {
            self.push(entry());
            if self.len == self.sizes.small_index_entries {
                self.index = self.sizes.new_index(self.len);
                self.index_pages(0, &self.pages);
            }
        }
        slot
    }

    fn push(&mut self, entry: Entry) {
        let (page, at) = self.sizes.place(self.len);
        if at == 0 {
            self.pages.push(Arc::new(Vec::with_capacity(self.sizes.page_entries())));
            self.dirty.push([0; 2]);
        }
        Arc::make_mut(&mut self.pages[page]).push(entry);
        self.len += 1;
    }

    #[inline]
    fn change(&mut self, slot: usize, dirty: [bool; 2]) -> &mut Entry {
        let (page, at) = self.sizes.place(slot);
        for (bits, dirty) in self.dirty[page].iter_mut().zip(dirty) {
            *bits |= u64::from(dirty) << at;
        }
        &mut Arc::make_mut(&mut self.pages[page])[at]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table() -> Table {
        let (mut table, mut names) = (Table::default(), NameList::default());
        for name in ["a", "b", "7"] {
            let key = names.key(Entity::from_text(name), SignalTypeId::new(0));
            let key = table.adopt(key, &names);
            table.put(Entry::empty(key, Default::default()), [true; 2]);
        }
        table.check();
        table
    }

    #[test]
    fn deleted_names_give_their_memory_back() {
        let mut table = table();
        table.remove_where(|entity, _| entity.name().is_some());
        table.check();
        assert_eq!((table.len(), table.names().len()), (1, 0));
    }

    #[test]
    #[should_panic = "the index does not lead to an entry"]
    fn a_stale_index_is_caught() {
        let mut table = table();
        Arc::make_mut(&mut table.pages[0]).swap(0, 1);
        table.check();
    }
}
