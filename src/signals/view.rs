//! A ledger's entries at one instant, and their digest.

use std::fmt;
use std::sync::Arc;

use super::{Entity, Entry, NameList, Page, Schema};
use crate::bytes::Put;

/// A BLAKE3 hash of a ledger's entries. It does not depend on the backend, on checkpoints, on the
/// order in which signals were declared, or on the order in which names arrived. It displays as hex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StateDigest([u8; 32]);

impl StateDigest {
    /// The hash's bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl fmt::Display for StateDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        blake3::Hash::from_bytes(self.0).fmt(f)
    }
}

/// It shares the ledger's pages, so it is cheap to take and holds up no writer.
pub(crate) struct View {
    pub schema: Arc<Schema>,
    pub pages: Vec<Page>,
    pub names: NameList,
}

impl View {
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.pages.iter().flat_map(|page| page.iter())
    }

    pub fn entity(&self, entry: &Entry) -> Entity<'_> {
        self.names.entity(entry.key)
    }

    /// Hashes the entries of ids in the order of id, then those of names in the order of the name's
    /// hash and bytes; an entity's entries go by signal name. Exports record the result, so these
    /// bytes are a stored format.
    pub fn digest(&self) -> StateDigest {
        let signal = |entry: &Entry| self.schema.known(entry.signal()).name();
        let (mut hasher, mut block) = (blake3::Hasher::new(), Vec::new());
        for named in [false, true] {
            if named && self.names.is_empty() {
                break;
            }
            // Sorting names by their bytes alone would miss the cache in every comparison.
            let rank = |entry: &Entry| match self.entity(entry) {
                Entity::Id(id) => id.get(),
                name => name.stable_hash(),
            };
            let entries = self.iter().filter(|entry| entry.key.named == named);
            let mut entries: Vec<_> = entries.map(|entry| (rank(entry), entry)).collect();
            let tie = |entry| (self.entity(entry).name(), signal(entry));
            entries.sort_unstable_by(|(a, x), (b, y)| a.cmp(b).then_with(|| tie(x).cmp(&tie(y))));
            for (_, entry) in entries {
                encode(&mut block, self.entity(entry), signal(entry), entry);
                if block.len() >= 1 << 16 {
                    hasher.update(&block);
                    block.clear();
                }
            }
        }
        StateDigest(*hasher.update(&block).finalize().as_bytes())
    }
}

fn encode(block: &mut Vec<u8>, entity: Entity, signal: &str, entry: &Entry) {
    block.put_u64(entity.id().get());
    entity.encode_name(block);
    block.put_blob(signal.as_bytes());
    block.put_u64(entry.last_nanos);
    entry.scores.into_iter().for_each(|score| block.put_f64(score));
    block.put_u64(entry.events);
    block.put_varint(entry.buckets.older().count() as u64);
    for (slot, count) in entry.buckets.slots() {
        block.push(slot as u8);
        block.put_u32(count);
    }
}
