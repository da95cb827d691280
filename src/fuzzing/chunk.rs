//! A chunk of a generation, plain or compressed.

use arbitrary::{Result, Unstructured};

use super::Format;
use super::values::{any_key, entry, list};
use crate::Schema;
use crate::checkpoint::chunk::{self, Chunk};
use crate::env::{Knob, Knobs};
use crate::signals::{Entry, KeyList, NameList, PAGE_ENTRIES};

/// Entries, removals or ids. A chunk's hash is its address, so its bytes hold no checksum.
#[derive(Debug, PartialEq)]
pub struct StoredChunk(Chunk);

impl Format for StoredChunk {
    /// A body may be 32 times its block, and an entry of 4 bytes takes 80 in memory.
    const MEMORY_PER_BYTE: u64 = 32 * (1 + 80 / 4) + 32;

    fn build(u: &mut Unstructured) -> Result<Self> {
        // A decoded chunk lists a name once for each key, repeats included.
        let (mut pool, mut listed) = (NameList::default(), KeyList::default());
        Ok(Self(match u.int_in_range(0..=2)? {
            0 => {
                let mut entries =
                    repeated(u, |u| Ok(Entry { key: any_key(u, &mut pool)?, ..entry(u)? }))?;
                for entry in &mut entries {
                    entry.key = listed.names.key(pool.entity(entry.key), entry.signal());
                }
                let pages = entries.chunks(PAGE_ENTRIES).map(<[Entry]>::to_vec);
                Chunk::Entries(pages.collect(), listed.names)
            }
            1 => {
                for key in repeated(u, |u| any_key(u, &mut pool))? {
                    listed.push(pool.entity(key), key.signal);
                }
                Chunk::Removed(listed)
            }
            _ => Chunk::Ids(repeated(u, |u| u.arbitrary())?),
        }))
    }

    fn encode(&self) -> Vec<u8> {
        let plain = match &self.0 {
            Chunk::Entries(pages, names) => chunk::encode_entries(
                pages.iter().map(Vec::len).sum(),
                pages.iter().flatten(),
                names,
            ),
            Chunk::Removed(KeyList { keys, names }) => chunk::encode_removed(keys, names),
            Chunk::Ids(ids) => chunk::encode_ids(ids),
        };
        chunk::compress(plain, Knobs::USUAL.get(Knob::CompressedChunkBytes))
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        chunk::decode(bytes, Schema::MAX_SIGNALS).map(Self).map_err(|error| error.to_string())
    }
}

/// Repeats give LZ4 something to find, up to and past the ratio at which a body is stored plain.
fn repeated<T: Clone>(
    u: &mut Unstructured,
    item: impl FnMut(&mut Unstructured) -> Result<T>,
) -> Result<Vec<T>> {
    let items = list(u, 12, item)?;
    let count = items.len() * u.choose(&[1, 1, 1, 1, 2, 7, 20, 70])?;
    Ok(items.into_iter().cycle().take(count).collect())
}
