//! The shared file mappings of one process, kept up to date from its calls.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::nodes::FileId;

#[derive(Clone)]
pub(super) struct Mapping {
    pub addresses: Range<u64>,
    pub file: FileId,
    /// Where in the file it starts.
    pub offset: u64,
    /// Whether any of it has ever been writable.
    pub writable: bool,
    /// Whether the kernel notes its written pages for us. `None` until it has been asked to.
    pub tracked: Option<bool>,
}

impl Mapping {
    /// The offsets in the file of those of `addresses` that it has.
    pub fn offsets_of(&self, addresses: &Range<u64>) -> Range<u64> {
        let Range { start, end } = self.addresses;
        let offset = |address: u64| self.offset + (address.clamp(start, end) - start);
        offset(addresses.start)..offset(addresses.end)
    }

    pub fn offsets(&self) -> Range<u64> {
        self.offsets_of(&self.addresses)
    }

    pub fn addresses_of(&self, offsets: &Range<u64>) -> Range<u64> {
        let address = |offset| self.addresses.start + (offset - self.offset);
        address(offsets.start)..address(offsets.end)
    }

    /// The part of it that lies in `addresses`, if any does.
    fn part(&self, addresses: Range<u64>) -> Option<Self> {
        let offsets = self.offsets_of(&addresses);
        let addresses = self.addresses_of(&offsets);
        (!offsets.is_empty()).then_some(Self { addresses, offset: offsets.start, ..*self })
    }
}

/// Mappings by their first address. No two overlap.
#[derive(Clone, Default)]
pub(super) struct Space(BTreeMap<u64, Mapping>);

impl Space {
    pub fn iter(&self) -> impl Iterator<Item = &Mapping> {
        self.0.values()
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Mapping> {
        self.0.values_mut()
    }

    /// The last comes first.
    pub fn overlapping(&self, addresses: &Range<u64>) -> impl Iterator<Item = &Mapping> {
        let below = self.0.range(..addresses.end).rev().map(|(_, mapping)| mapping);
        below.take_while(|mapping| mapping.addresses.end > addresses.start)
    }

    /// Its addresses must be free.
    pub fn insert(&mut self, mapping: Mapping) {
        self.0.insert(mapping.addresses.start, mapping);
    }

    /// Takes out all that lies in `addresses`, and returns it in rising order.
    pub fn cut(&mut self, addresses: &Range<u64>) -> Vec<Mapping> {
        let mut hit: Vec<_> = self.overlapping(addresses).cloned().collect();
        hit.reverse();
        for mapping in &hit {
            self.0.remove(&mapping.addresses.start);
            let rest = [mapping.part(0..addresses.start), mapping.part(addresses.end..u64::MAX)];
            rest.into_iter().flatten().for_each(|part| self.insert(part));
        }
        hit.iter().filter_map(|mapping| mapping.part(addresses.clone())).collect()
    }

    /// `mremap` has put what was at `from` at `to`, which may be longer or shorter.
    pub fn remap(&mut self, from: &Range<u64>, to: &Range<u64>, keeps_old: bool) {
        let moved = self.cut(from);
        if keeps_old {
            moved.iter().for_each(|mapping| self.insert(mapping.clone()));
        }
        self.cut(to);
        for mapping in moved {
            let Range { start, end } = mapping.addresses;
            let address = |old: u64| to.end.min(old - from.start + to.start);
            let addresses = address(start)..if end == from.end { to.end } else { address(end) };
            // Only pages that have stayed where they were are still tracked.
            let tracked = mapping.tracked.filter(|_| from.start == to.start);
            if !addresses.is_empty() {
                self.insert(Mapping { addresses, tracked, ..mapping });
            }
        }
    }
}
