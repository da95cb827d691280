//! The log's records, and its segments with their frames.

use arbitrary::{Result, Unstructured};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::values::{any_key, blob, list, number, optional, position, text, weight};
use super::{Format, append_checksum, field};
use crate::signals::{Events, NameList, Stamped};
use crate::wal::frame::{self, SECTOR_BYTES};
use crate::wal::segment::{self, Header};
use crate::wal::{Position, Record, Version, record};
use crate::{EntityId, Generation, Selection, Timestamp};

/// The payload of a commit group.
#[derive(Debug, PartialEq)]
pub struct LogRecords(Vec<Record<'static>>);

impl Format for LogRecords {
    /// A record may take two bytes, and a list that doubles holds three times its length.
    const MEMORY_PER_BYTE: u64 = 3 * size_of::<Record>() as u64 / 2;

    fn build(u: &mut Unstructured) -> Result<Self> {
        let catalog = optional(u, |u| Ok(Record::Catalog(blob(u)?.into())))?;
        Ok(Self(catalog.into_iter().chain(list(u, 6, build_record)?).collect()))
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        record::encode(&mut bytes, &self.0);
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let records = record::decode(bytes).map_err(|error| error.to_string())?;
        assert!(record::changes(&records) <= bytes.len() as u64);
        let owned = |record| match record {
            Record::Events(events) => Record::Events(events),
            Record::Bookmark(bytes) => Record::Bookmark(bytes.into_owned().into()),
            Record::Delete(selection) => Record::Delete(selection),
            Record::Catalog(bytes) => Record::Catalog(bytes.into_owned().into()),
            Record::Rollback(generation) => Record::Rollback(generation),
        };
        Ok(Self(records.into_iter().map(owned).collect()))
    }
}

fn build_record(u: &mut Unstructured) -> Result<Record<'static>> {
    Ok(match u.int_in_range(0..=6)? {
        0 => {
            let mut names = NameList::default();
            let list = list(u, 8, |u| {
                let (time, key) = (Timestamp::from_nanos(number(u)?), any_key(u, &mut names)?);
                Ok(Stamped { key, weight: weight(u)?, time, id: u.arbitrary()? })
            })?;
            Record::Events(Events { list, names })
        }
        1 => Record::Bookmark(blob(u)?.into()),
        2 => Record::Delete(Selection::Entity(EntityId::new(number(u)?))),
        3 => Record::Delete(Selection::Signal(text(u)?)),
        4 => Record::Delete(Selection::KeyPrefix(blob(u)?)),
        5 => Record::Delete(Selection::Name(text(u)?)),
        _ => Record::Rollback(Generation::new(number(u)?)),
    })
}

/// A file of the log: its header, and the groups that are whole.
#[derive(Debug, PartialEq)]
pub struct LogSegment {
    header: Header,
    groups: Vec<(Position, Vec<u8>)>,
}

impl Format for LogSegment {
    const MEMORY_PER_BYTE: u64 = 2;

    fn build(u: &mut Unstructured) -> Result<Self> {
        let (salt, first, starts_with_copy) = (number(u)?, position(u)?, u.arbitrary()?);
        let version = Version::for_names(u.arbitrary()?);
        let header = Header { version, salt, first, starts_with_copy, catalog: blob(u)? };
        let mut next = first;
        let groups = list(u, 5, |u| {
            let at = next;
            next = at.after(u.int_in_range(0..=200)?);
            Ok((at, blob(u)?))
        })?;
        Ok(Self { header, groups })
    }

    fn encode(&self) -> Vec<u8> {
        let Header { version, salt, first, starts_with_copy, ref catalog } = self.header;
        let mut bytes =
            segment::encode(version, salt, first, catalog, starts_with_copy.then_some(&[]));
        // A damaged segment may have lost the copy that its header speaks of.
        bytes.truncate(segment::decode_header(&bytes).expect("a new header decodes").1);
        for (at, payload) in &self.groups {
            let offset = bytes.len().next_multiple_of(SECTOR_BYTES);
            bytes.resize(offset, 0);
            frame::encode(&mut bytes, salt, offset, *at, payload);
        }
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let salvaged = segment::salvage_frames(bytes);
        assert!(salvaged.is_sorted_by(|a, b| a.end() <= b.offset), "salvaged frames overlap");
        let (header, body) = segment::decode_header(bytes).map_err(|error| error.to_string())?;
        let groups = segment::frames(bytes, header.salt, body).into_iter().filter_map(|frame| {
            let payload = frame.payload(bytes)?;
            assert_eq!(frame.peek(bytes), payload.first().copied());
            Some((frame.position, payload.to_vec()))
        });
        Ok(Self { groups: groups.collect(), header })
    }

    fn seal(bytes: &mut Vec<u8>) {
        let (Some(catalog_bytes), Some(salt)) = (field(bytes, 8, 4), field(bytes, 12, 8)) else {
            return;
        };
        let header_end = 37 + catalog_bytes as usize;
        append_checksum(bytes, 0..header_end, |header| xxh3_64(header).to_le_bytes());
        let mut offset = (header_end + 8).next_multiple_of(SECTOR_BYTES);
        while let Some(payload_bytes) = field(bytes, offset, 4) {
            let check = |fields: &[u8]| xxh3_64_with_seed(fields, salt).to_le_bytes();
            append_checksum(bytes, offset..offset + 24, check);
            let end = offset + 32 + payload_bytes as usize;
            append_checksum::<16>(bytes, offset..end, |frame| {
                *blake3::hash(frame).as_bytes().first_chunk().expect("a hash has 32 bytes")
            });
            offset = (end + 16).next_multiple_of(SECTOR_BYTES);
        }
    }

    fn may_decay_to(&self, found: &Self) -> bool {
        self.header == found.header && found.groups.iter().all(|group| self.groups.contains(group))
    }
}
