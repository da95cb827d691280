//! The records inside a commit group. A group with none marks the one before it as finished.
//!
//! ```text
//! 1 events    count varint, event*
//!   event     (signal << 2 | weight is 1 << 1 | has id) varint, entity, time as a delta,
//!             [weight f64], [id u128]
//!   entity    id varint | 0, name blob
//! 2 bookmark  blob
//! 3 delete    0, entity varint | 1, signal name blob | 2, key prefix blob | 3, entity name blob
//! 4 catalog   blob; only ever a group's first record
//! 5 rollback  generation varint
//! ```
//!
//! Entities' names are only ever in segments of version 2.

use std::borrow::Cow;

use crate::bytes::{DecodeError, Decoded, Put, Reader};
use crate::signals::{Entity, Events, NameList, Selection, Stamped};
use crate::{EntityId, Generation, SignalTypeId, Timestamp};

const EVENTS: u8 = 1;
const BOOKMARK: u8 = 2;
const DELETE: u8 = 3;
pub(super) const CATALOG: u8 = 4;
const ROLLBACK: u8 = 5;

const HAS_ID: u64 = 1;
const UNIT_WEIGHT: u64 = 2;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Record<'a> {
    Events(Events),
    Bookmark(Cow<'a, [u8]>),
    Delete(Selection),
    Catalog(Cow<'a, [u8]>),
    Rollback(Generation),
}

/// How many sequence numbers the records take.
pub(crate) fn changes(records: &[Record]) -> u64 {
    let of = |record: &Record| match record {
        Record::Events(events) => events.len() as u64,
        Record::Delete(_) | Record::Rollback(_) => 1,
        Record::Bookmark(_) | Record::Catalog(_) => 0,
    };
    records.iter().map(of).sum()
}

/// Whether a record holds the name of an entity.
pub(crate) fn has_names(records: &[Record]) -> bool {
    records.iter().any(|record| match record {
        Record::Events(events) => events.has_names(),
        Record::Delete(selection) => matches!(selection, Selection::Name(_)),
        Record::Bookmark(_) | Record::Catalog(_) | Record::Rollback(_) => false,
    })
}

pub(crate) fn encode(out: &mut Vec<u8>, records: &[Record]) {
    for (index, record) in records.iter().enumerate() {
        match record {
            Record::Events(Events { list, names }) => {
                out.push(EVENTS);
                out.put_varint(list.len() as u64);
                let mut time = 0;
                list.iter().for_each(|event| encode_event(out, event, names, &mut time));
            }
            Record::Bookmark(bytes) => {
                out.push(BOOKMARK);
                out.put_blob(bytes);
            }
            Record::Delete(Selection::Entity(entity)) => {
                out.extend([DELETE, 0]);
                out.put_varint(entity.get());
            }
            Record::Delete(Selection::Signal(name)) => {
                out.extend([DELETE, 1]);
                out.put_blob(name.as_bytes());
            }
            Record::Delete(Selection::KeyPrefix(prefix)) => {
                out.extend([DELETE, 2]);
                out.put_blob(prefix);
            }
            Record::Delete(Selection::Name(name)) => {
                out.extend([DELETE, 3]);
                out.put_blob(name.as_bytes());
            }
            Record::Catalog(bytes) => {
                assert_eq!(index, 0, "opening looks for a catalog only at the start of a group");
                out.push(CATALOG);
                out.put_blob(bytes);
            }
            Record::Rollback(generation) => {
                out.push(ROLLBACK);
                out.put_varint(generation.get());
            }
        }
    }
}

#[inline]
fn encode_event(out: &mut Vec<u8>, event: &Stamped, names: &NameList, time: &mut u64) {
    let (entity, signal) = (names.entity(event.key), event.key.signal);
    let unit_weight = event.weight == 1.0;
    let flags = u64::from(event.id.is_some()) * HAS_ID + u64::from(unit_weight) * UNIT_WEIGHT;
    out.put_varint(u64::from(signal.get()) * 4 + flags);
    out.put_varint(entity.id().get());
    entity.encode_name(out);
    out.put_delta(time, event.time.as_nanos());
    if !unit_weight {
        assert!(event.weight.is_finite(), "a weight would not be read back");
        out.put_f64(event.weight);
    }
    if let Some(id) = event.id {
        out.extend_from_slice(&id.to_le_bytes());
    }
}

pub(crate) fn decode(payload: &[u8]) -> Decoded<Vec<Record<'_>>> {
    let mut reader = Reader::new(payload);
    // Events and a bookmark are the usual most.
    let mut records = Vec::with_capacity(2);
    while !reader.rest().is_empty() {
        records.push(match reader.u8()? {
            EVENTS => {
                let (mut names, mut time) = (NameList::default(), 0);
                let list = reader.list(3, |reader| decode_event(reader, &mut names, &mut time))?;
                Record::Events(Events { list, names })
            }
            BOOKMARK => Record::Bookmark(reader.blob()?.into()),
            DELETE => Record::Delete(match reader.u8()? {
                0 => Selection::Entity(EntityId::new(reader.varint()?)),
                1 => Selection::Signal(reader.text()?.to_owned()),
                2 => Selection::KeyPrefix(reader.blob()?.to_vec()),
                3 => Selection::Name(reader.text()?.to_owned()),
                _ => return Err(DecodeError::Malformed("a deletion is of an unknown kind")),
            }),
            CATALOG if records.is_empty() => Record::Catalog(reader.blob()?.into()),
            ROLLBACK => Record::Rollback(Generation::new(reader.varint()?)),
            _ => return Err(DecodeError::Malformed("a record is of an unknown kind")),
        });
    }
    Ok(records)
}

#[inline]
fn decode_event(reader: &mut Reader, names: &mut NameList, time: &mut u64) -> Decoded<Stamped> {
    let head = reader.varint()?;
    let signal =
        u16::try_from(head / 4).map_err(|_| DecodeError::Malformed("a signal is out of range"))?;
    let entity = Entity::decode(reader.varint()?, reader)?;
    Ok(Stamped {
        key: names.key(entity, SignalTypeId::new(signal)),
        time: Timestamp::from_nanos(reader.delta(time)?),
        weight: if head & UNIT_WEIGHT == 0 { reader.finite_f64()? } else { 1.0 },
        id: if head & HAS_ID == 0 { None } else { Some(u128::from_le_bytes(reader.array()?)) },
    })
}
