//! Splitting a cut's changes into the pieces that become chunks.

use std::collections::VecDeque;
use std::sync::Arc;

use super::chunk::{self, Chunk};
use super::manifest::ChunkRef;
use crate::SignalTypeId;
use crate::signals::{Changes, Entity, Entry, Key, NameList, Page};

/// What becomes one chunk.
pub(super) enum Piece {
    Removed(Vec<Key>, Arc<NameList>),
    Entries(usize, Vec<(Page, u64)>, Arc<NameList>),
    Ids(Vec<u128>),
}

fn marked(page: &[Entry], mut bits: u64) -> impl Iterator<Item = &Entry> {
    std::iter::from_fn(move || {
        let entry = page.get(bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(entry)
    })
}

fn entries(pages: &[(Page, u64)]) -> impl Iterator<Item = &Entry> {
    pages.iter().flat_map(|(page, bits)| marked(page, *bits))
}

impl Piece {
    pub fn items(&self) -> usize {
        match self {
            Self::Removed(keys, _) => keys.len(),
            Self::Entries(count, ..) => *count,
            Self::Ids(ids) => ids.len(),
        }
    }

    pub fn encode(&self, compressed_from: usize) -> (ChunkRef, Vec<u8>) {
        let bytes = match self {
            Self::Removed(keys, names) => chunk::encode_removed(keys, names),
            Self::Entries(count, pages, names) => {
                chunk::encode_entries(*count, entries(pages), names)
            }
            Self::Ids(ids) => chunk::encode_ids(ids),
        };
        let bytes = chunk::compress(bytes, compressed_from);
        let hash = *blake3::hash(&bytes).as_bytes();
        (ChunkRef { hash, bytes: bytes.len() as u32, items: self.items() as u32 }, bytes)
    }

    /// Asserts that loading `bytes` would give this piece, in a store with so many signals.
    pub fn check_reads_back(&self, bytes: &[u8], signals: usize) {
        fn subject(key: Key, names: &NameList) -> (Entity<'_>, SignalTypeId) {
            (names.entity(key), key.signal)
        }
        let same = match (self, chunk::decode(bytes, signals).expect("a new chunk reads back")) {
            (Self::Removed(keys, names), Chunk::Removed(read)) => {
                let found = read.keys.iter().map(|&key| subject(key, &read.names));
                found.eq(keys.iter().map(|&key| subject(key, names)))
            }
            (Self::Entries(count, pages, names), Chunk::Entries(read, read_names)) => {
                read.iter().map(Vec::len).sum::<usize>() == *count
                    && entries(pages).zip(read.iter().flatten()).all(|(ours, read)| {
                        subject(ours.key, names) == subject(read.key, &read_names)
                            && ours.has_values_of(read)
                    })
            }
            (Self::Ids(ids), Chunk::Ids(read)) => *ids == read,
            _ => false,
        };
        assert!(same, "a chunk reads back otherwise");
    }

    /// The hash of each key's entity, for the index.
    pub fn entity_hashes(&self) -> Vec<u64> {
        let mut hashes = Vec::with_capacity(self.items());
        match self {
            Self::Removed(keys, names) => {
                hashes.extend(keys.iter().map(|&key| names.entity(key).stable_hash()));
            }
            Self::Entries(_, pages, names) => {
                entries(pages).for_each(|entry| hashes.push(names.entity(entry.key).stable_hash()));
            }
            Self::Ids(_) => {}
        }
        hashes
    }
}

/// Splits the changes into chunks of at most `limit` items. Removals come first, as a key may have
/// been removed and then created again.
pub(super) fn pieces(Changes { removed, pages, names }: Changes, limit: usize) -> VecDeque<Piece> {
    let (names, removed_names) = (Arc::new(names), Arc::new(removed.names));
    let removal = |keys: &[Key]| Piece::Removed(keys.to_vec(), Arc::clone(&removed_names));
    let mut pieces: VecDeque<_> = removed.keys.chunks(limit).map(removal).collect();
    let (mut count, mut run) = (0, Vec::new());
    for (page, mut bits) in pages {
        while count + bits.count_ones() as usize >= limit {
            let all = bits;
            (count..limit).for_each(|_| bits &= bits - 1);
            run.push((Arc::clone(&page), all - bits));
            pieces.push_back(Piece::Entries(limit, std::mem::take(&mut run), Arc::clone(&names)));
            count = 0;
        }
        count += bits.count_ones() as usize;
        run.push((page, bits));
    }
    if count > 0 {
        pieces.push_back(Piece::Entries(count, run, names));
    }
    pieces
}

#[test]
#[should_panic = "a chunk reads back otherwise"]
fn a_chunk_that_holds_something_else_is_caught() {
    let (_, bytes) = Piece::Ids(vec![1, 2]).encode(512);
    Piece::Ids(vec![1, 2]).check_reads_back(&bytes, 0);
    Piece::Ids(vec![1, 3]).check_reads_back(&bytes, 0);
}
