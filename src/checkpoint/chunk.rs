//! A chunk of a generation. Its address is the BLAKE3 of these bytes.
//!
//! ```text
//! chunk    = version u8, kind u8, (0, body | 1, body length varint, LZ4 block of body)
//! body     = count varint, item*
//! kind 1   entry: key, last update as a delta, shape u8, score f64 for each of shape's bits 0 to 2,
//!          and if bit 3 is set: events varint, this minute varint, this hour varint,
//!          count varint, (slot u8, count varint)*
//! kind 2   removed key
//! kind 3   deduplication id u128
//! key      = entity as a delta, name blob if the entity is 0, signal varint
//! ```
//!
//! The version is 2 if a key has a name, and otherwise 1.
//!
//! A score that is not stored equals the one before it, or 0 for the first. Without bit 3 the entry
//! has one event. Slots 1 to 59 are minutes of that age; 61 to 227 are hours of age 1 to 167.

use std::borrow::Cow;

use crate::SignalTypeId;
use crate::bytes::{DecodeError, Decoded, Put, Reader, ensure};
use crate::signals::{
    Buckets, Entity, Entry, HOUR_SLOTS, Key, KeyList, MINUTE_SLOTS, NameList, Older, PAGE_ENTRIES,
};

const VERSION: u8 = 1;
const VERSION_WITH_NAMES: u8 = 2;
const ENTRIES: u8 = 1;
const REMOVED: u8 = 2;
const IDS: u8 = 3;
const HAS_COUNTS: u8 = 8;
const MIN_ENTRY_BYTES: usize = 4;
/// A body that compresses better than this is stored plain, so that decoding a chunk never takes
/// memory out of proportion to its size.
const MAX_RATIO: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Chunk {
    /// In pages of [`PAGE_ENTRIES`], ready for the table, with the names that their keys refer to.
    Entries(Vec<Vec<Entry>>, NameList),
    Removed(KeyList),
    Ids(Vec<u128>),
}

pub(crate) fn encode_entries<'a>(
    count: usize,
    entries: impl Iterator<Item = &'a Entry>,
    names: &NameList,
) -> Vec<u8> {
    let mut body = start(ENTRIES, count, 48);
    let (mut entity, mut time) = (0, 0);
    for entry in entries {
        encode_key(&mut body, entry.key, names, &mut entity);
        body.put_delta(&mut time, entry.last_nanos);
        encode_values(&mut body, entry);
    }
    body
}

pub(crate) fn encode_removed(keys: &[Key], names: &NameList) -> Vec<u8> {
    let (mut body, mut entity) = (start(REMOVED, keys.len(), 4), 0);
    keys.iter().for_each(|&key| encode_key(&mut body, key, names, &mut entity));
    body
}

pub(crate) fn encode_ids(ids: &[u128]) -> Vec<u8> {
    let mut body = start(IDS, ids.len(), 16);
    ids.iter().for_each(|id| body.extend_from_slice(&id.to_le_bytes()));
    body
}

fn start(kind: u8, count: usize, item_bytes: usize) -> Vec<u8> {
    let mut plain = Vec::with_capacity(16 + count * item_bytes);
    plain.extend([VERSION, kind, 0]);
    plain.put_varint(count as u64);
    plain
}

/// Compresses an encoded chunk whose body has at least `least` bytes, if that pays.
pub(crate) fn compress(plain: Vec<u8>, least: usize) -> Vec<u8> {
    let (head, body) = plain.split_at(3);
    if body.len() < least {
        return plain;
    }
    let block = lz4_flex::block::compress(body);
    if !(body.len().div_ceil(MAX_RATIO)..body.len() - 16).contains(&block.len()) {
        return plain;
    }
    let mut out = Vec::with_capacity(16 + block.len());
    out.extend([head[0], head[1], 1]);
    out.put_varint(body.len() as u64);
    out.extend_from_slice(&block);
    out
}

#[inline]
fn encode_key(chunk: &mut Vec<u8>, key: Key, names: &NameList, previous: &mut u64) {
    let entity = names.entity(key);
    if key.named {
        chunk[0] = VERSION_WITH_NAMES;
    }
    chunk.put_delta(previous, entity.id().get());
    entity.encode_name(chunk);
    chunk.put_varint({ key.signal }.get().into());
}

#[inline]
fn encode_values(out: &mut Vec<u8>, entry: &Entry) {
    let buckets @ &Buckets { minute, hour, .. } = &entry.buckets;
    let is_single = (entry.events, minute, hour) == (1, 1, 1) && buckets.older().next().is_none();
    let shape_at = out.len();
    out.push(if is_single { 0 } else { HAS_COUNTS });
    let mut previous = 0;
    for (index, bits) in entry.scores.map(f64::to_bits).into_iter().enumerate() {
        if std::mem::replace(&mut previous, bits) != bits {
            out[shape_at] += 1 << index;
            out.put_u64(bits);
        }
    }
    if !is_single {
        for number in [entry.events, minute.into(), hour.into(), buckets.older().count() as u64] {
            out.put_varint(number);
        }
        buckets.older().for_each(|(slot, count)| {
            out.push(slot as u8);
            out.put_varint(count.into());
        });
    }
}

/// Decodes a chunk of a store whose schema has `signals` signals.
pub(crate) fn decode(bytes: &[u8], signals: usize) -> Decoded<Chunk> {
    let mut reader = Reader::new(bytes);
    let takes_names = bytes.first() != Some(&VERSION);
    reader.version(if takes_names { VERSION_WITH_NAMES } else { VERSION })?;
    let kind = reader.u8()?;
    let body = decompress(reader)?;
    let mut reader = Reader::new(&body);
    let mut keys = KeyDecoder { signals, takes_names, previous: 0, names: NameList::default() };
    let chunk = match kind {
        ENTRIES => Chunk::Entries(decode_pages(&mut reader, &mut keys)?, keys.names),
        REMOVED => {
            let removed = reader.list(2, |reader| keys.next(reader))?;
            Chunk::Removed(KeyList { keys: removed, names: keys.names })
        }
        IDS => Chunk::Ids(reader.list(16, |reader| reader.array().map(u128::from_le_bytes))?),
        _ => return Err(DecodeError::Malformed("it is of an unknown kind")),
    };
    reader.finish().map(|()| chunk)
}

fn decompress(mut reader: Reader<'_>) -> Decoded<Cow<'_, [u8]>> {
    if !reader.flag()? {
        return Ok(reader.rest().into());
    }
    let len: usize = reader.narrow()?;
    ensure(len.div_ceil(MAX_RATIO) <= reader.rest().len(), "it claims to be too well compressed")?;
    let mut body = vec![0; len];
    let written = lz4_flex::block::decompress_into(reader.rest(), &mut body);
    ensure(written.is_ok_and(|written| written == len), "it does not decompress")
        .map(|()| body.into())
}

fn decode_pages(reader: &mut Reader, keys: &mut KeyDecoder) -> Decoded<Vec<Vec<Entry>>> {
    let count: usize = reader.narrow()?;
    ensure(
        count <= reader.rest().len() / MIN_ENTRY_BYTES,
        "it claims more entries than it has room for",
    )?;
    let mut pages = Vec::with_capacity(count.div_ceil(PAGE_ENTRIES));
    let mut time = 0;
    for first in (0..count).step_by(PAGE_ENTRIES) {
        let mut page = Vec::with_capacity(PAGE_ENTRIES);
        for _ in first..count.min(first + PAGE_ENTRIES) {
            let key = keys.next(reader)?;
            let last_nanos = reader.delta(&mut time)?;
            page.push(decode_values(reader, key, last_nanos)?);
        }
        pages.push(page);
    }
    Ok(pages)
}

struct KeyDecoder {
    signals: usize,
    takes_names: bool,
    previous: u64,
    names: NameList,
}

impl KeyDecoder {
    #[inline]
    fn next(&mut self, reader: &mut Reader) -> Decoded<Key> {
        let id = reader.delta(&mut self.previous)?;
        ensure(id != 0 || self.takes_names, "it holds entity 0")?;
        let (entity, signal) = (Entity::decode(id, reader)?, reader.narrow::<u16>()?);
        ensure(usize::from(signal) < self.signals, "it holds a signal that the schema lacks")?;
        Ok(self.names.key(entity, SignalTypeId::new(signal)))
    }
}

#[inline]
fn decode_values(reader: &mut Reader, key: Key, last_nanos: u64) -> Decoded<Entry> {
    let shape = reader.u8()?;
    ensure(shape < 2 * HAS_COUNTS, "an entry has an unknown shape")?;
    let (mut scores, mut score) = ([0.0; 3], 0.0);
    for (index, slot) in scores.iter_mut().enumerate() {
        if shape >> index & 1 == 1 {
            score = reader.finite_f64()?;
        }
        *slot = score;
    }
    if shape & HAS_COUNTS == 0 {
        let buckets = Buckets::from_slots(1, 1, Vec::new());
        return Ok(Entry { key, last_nanos, scores, events: 1, buckets });
    }
    let (events, minute, hour) = (reader.varint()?, reader.narrow()?, reader.narrow()?);
    let mut previous = 0;
    let older = reader.list(2, |reader| {
        let (slot, count) = (reader.u8()?, reader.narrow::<u32>()?);
        let (at, before) = (u64::from(slot), std::mem::replace(&mut previous, slot));
        let in_order = before < slot;
        let is_older_slot = at != MINUTE_SLOTS && at < MINUTE_SLOTS + HOUR_SLOTS;
        ensure(in_order && is_older_slot && count != 0, "an entry's buckets are not valid")?;
        Ok(Older::after(before, slot, count))
    })?;
    Ok(Entry { key, last_nanos, scores, events, buckets: Buckets::from_slots(minute, hour, older) })
}
