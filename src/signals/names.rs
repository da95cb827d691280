//! Entities' names in memory.
//!
//! A [`Key`] stands for a name by its number in a [`NameList`], and means nothing without that list.
//! The numbers are never stored: each log record and each chunk spells out its own names. So there is
//! no dictionary on disk whose loss would orphan an entry.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

use super::{Entity, Key};
use crate::env::{Knob, Knobs};
use crate::{EntityId, SignalTypeId};

/// The index is split so that growing a part of it never stalls a writer or doubles its memory.
const SHARDS: usize = 64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Page {
    text: String,
    /// Where each name ends in `text`.
    ends: Vec<u32>,
}

/// Names end to end, at a cost of 4 bytes each. A clone shares the full pages.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NameList {
    full: Vec<Arc<Page>>,
    last: Page,
    len: usize,
    bytes: usize,
    /// A page holds 2 to this power names.
    page_bits: usize,
}

impl Default for NameList {
    fn default() -> Self {
        Self::with_page_bits(Knobs::USUAL.get(Knob::TableNamePageBits))
    }
}

impl NameList {
    fn with_page_bits(page_bits: usize) -> Self {
        Self { full: Vec::new(), last: Page::default(), len: 0, bytes: 0, page_bits }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of the names' lengths.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The entity of a key that this list gave.
    #[inline]
    pub fn entity(&self, key: Key) -> Entity<'_> {
        let Key { entity, named, .. } = key;
        if named { Entity::Name(self.get(entity.get() as usize)) } else { Entity::Id(entity) }
    }

    /// A key for the entity. A name is appended, whether or not the list has it already.
    #[inline]
    pub fn key(&mut self, entity: Entity, signal: SignalTypeId) -> Key {
        match entity {
            Entity::Id(id) => Key::new(id, signal),
            Entity::Name(name) => named_key(self.push(name), signal),
        }
    }

    fn get(&self, number: usize) -> &str {
        let page = self.full.get(number >> self.page_bits).map_or(&self.last, |page| page);
        let at = number & ((1 << self.page_bits) - 1);
        let start = at.checked_sub(1).map_or(0, |before| page.ends[before]);
        &page.text[start as usize..page.ends[at] as usize]
    }

    fn push(&mut self, name: &str) -> u32 {
        let number = u32::try_from(self.len).expect("a ledger has at most 2^32 entries");
        let page = &mut self.last;
        if self.len == 0 {
            // Enough for most batches and chunks.
            *page = Page { text: String::with_capacity(128), ends: Vec::with_capacity(16) };
        }
        page.text.push_str(name);
        page.ends.push(page.text.len() as u32);
        if page.ends.len() == 1 << self.page_bits {
            // A copy has no spare room.
            self.full.push(Arc::new(page.clone()));
            page.text.clear();
            page.ends.clear();
        }
        (self.len, self.bytes) = (self.len + 1, self.bytes + name.len());
        number
    }
}

fn named_key(number: u32, signal: SignalTypeId) -> Key {
    Key { entity: EntityId::new(number.into()), signal, named: true }
}

/// A name's number, with enough of its hash that the index can grow without reading any name.
struct Slot {
    number: u32,
    hash: u32,
}

/// A list that holds each name once. Names are compared in full, so no two ever share a number. The
/// index is only ever probed, so no hash order shows.
pub(super) struct NameSet {
    list: NameList,
    /// Empty until the first name comes, and then a power of two.
    shards: Vec<HashTable<Slot>>,
    hasher: RandomState,
    small_index_names: usize,
}

/// The table takes a bucket from a hash's low bits and a tag from its high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl NameSet {
    pub fn new(knobs: &Knobs) -> Self {
        Self::empty(knobs.get(Knob::TableNamePageBits), knobs.get(Knob::TableSmallIndexNames))
    }

    fn empty(page_bits: usize, small_index_names: usize) -> Self {
        let list = NameList::with_page_bits(page_bits);
        Self { list, shards: Vec::new(), hasher: RandomState::default(), small_index_names }
    }

    /// Leaves an empty set of the same sizes.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::empty(self.list.page_bits, self.small_index_names))
    }

    pub fn list(&self) -> &NameList {
        &self.list
    }

    /// The entity's key, unless it is a name that the set lacks.
    #[inline]
    pub fn find(&self, entity: Entity, signal: SignalTypeId) -> Option<Key> {
        match entity {
            Entity::Id(id) => Some(Key::new(id, signal)),
            Entity::Name(name) => {
                self.number(name, self.place(name)).map(|number| named_key(number, signal))
            }
        }
    }

    /// The entity's key. A new name is added.
    #[inline]
    pub fn intern(&mut self, entity: Entity, signal: SignalTypeId) -> Key {
        match entity {
            Entity::Id(id) => Key::new(id, signal),
            Entity::Name(name) => named_key(self.number_or_add(name), signal),
        }
    }

    fn place(&self, name: &str) -> (usize, u32) {
        let hash = self.hasher.hash_one(name);
        ((hash >> 32) as usize & self.shards.len().saturating_sub(1), hash as u32)
    }

    fn number(&self, name: &str, (shard, hash): (usize, u32)) -> Option<u32> {
        let is_it = |slot: &Slot| slot.hash == hash && self.list.get(slot.number as usize) == name;
        self.shards.get(shard)?.find(widen(hash), is_it).map(|slot| slot.number)
    }

    fn number_or_add(&mut self, name: &str) -> u32 {
        let place = self.place(name);
        self.number(name, place).unwrap_or_else(|| {
            let number = self.list.push(name);
            if number == 0 {
                self.shards.push(HashTable::with_capacity(16));
            }
            self.index(number, place);
            if self.list.len() == self.small_index_names {
                self.shards.clear();
                self.shards.resize_with(SHARDS, HashTable::new);
                for number in 0..=number {
                    self.index(number, self.place(self.list.get(number as usize)));
                }
            }
            number
        })
    }

    fn index(&mut self, number: u32, (shard, hash): (usize, u32)) {
        let slot = Slot { number, hash };
        self.shards[shard].insert_unique(widen(hash), slot, |slot| widen(slot.hash));
    }
}

/// Keys, with the names that they refer to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyList {
    pub keys: Vec<Key>,
    pub names: NameList,
}

impl KeyList {
    pub fn push(&mut self, entity: Entity, signal: SignalTypeId) {
        self.keys.push(self.names.key(entity, signal));
    }
}
