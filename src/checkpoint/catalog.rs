//! The catalog: the schema and the checkpoints that count. The log holds it, so a backend that loses
//! or revives data cannot change which checkpoints there should be.
//!
//! ```text
//! catalog = version 0x01, next generation varint, retention varint,
//!           log alone is valid u8, upgraded from flat u8, schema,
//!           (0 | 1, head) for each of two lanes, count varint, named*
//! head    = manifest, group varint, sequence varint
//! named   = manifest, name blob, created in ns u64, trigger (0 | 1, blob), pinned u8,
//!           sequence varint, events varint, entries varint, bytes varint
//! manifest = generation varint, BLAKE3 32 bytes
//! ```

use std::sync::Arc;

use crate::bytes::{Decoded, Put, Reader, ensure};
use crate::signals::Schema;
use crate::wal::{Group, Position};
use crate::{Generation, Sequence, Timestamp};

const VERSION: u8 = 1;

/// A manifest's number, and the hash that it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ManifestRef {
    pub generation: Generation,
    pub hash: [u8; 32],
}

/// A lane's newest checkpoint, and where replay starts from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub manifest: ManifestRef,
    pub position: Position,
}

/// Who asked for a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckpointKind {
    /// A caller.
    Manual,
    /// The engine, before a destructive operation.
    Automatic,
}

impl CheckpointKind {
    /// `manual` or `automatic`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Manual => "manual",
            Self::Automatic => "automatic",
        }
    }
}

/// A checkpoint that the store can be rolled back to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckpointInfo {
    /// Its id, which no other checkpoint of this store has.
    pub id: Generation,
    /// Its name, which others may share.
    pub name: String,
    /// The clock's reading when it was taken.
    pub created: Timestamp,
    /// For an automatic checkpoint, the operation that it came before.
    pub trigger: Option<String>,
    /// Whether retention leaves it alone.
    pub pinned: bool,
    /// The log's sequence number at its cut.
    pub sequence: Sequence,
    /// The events that it counts.
    pub events: u64,
    /// The entries that it holds.
    pub entries: u64,
    /// The size of its chunks, most of which other checkpoints may share.
    pub bytes: u64,
}

impl CheckpointInfo {
    /// Whether a caller or the engine asked for it.
    pub fn kind(&self) -> CheckpointKind {
        if self.trigger.is_some() { CheckpointKind::Automatic } else { CheckpointKind::Manual }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Named {
    pub info: CheckpointInfo,
    pub hash: [u8; 32],
}

impl Named {
    pub fn manifest(&self) -> ManifestRef {
        ManifestRef { generation: self.info.id, hash: self.hash }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Catalog {
    pub next_generation: Generation,
    /// How many unpinned named checkpoints are kept; 0 keeps all.
    pub retention: usize,
    /// Whether replaying the whole log over an empty ledger gives the state. A rollback, an upgrade
    /// or a repair ends that.
    pub log_alone: bool,
    /// Whether the store began as a flat checkpoint, whose keys may not all be deleted yet.
    pub upgraded: bool,
    pub schema: Arc<Schema>,
    pub heads: [Option<Head>; 2],
    /// Oldest first.
    pub named: Vec<Named>,
}

impl Catalog {
    pub fn new(schema: Arc<Schema>, retention: usize) -> Self {
        let (next_generation, heads, named) = (Generation::new(1), [None; 2], Vec::new());
        Self { next_generation, retention, log_alone: true, upgraded: false, schema, heads, named }
    }

    pub fn take_generation(&mut self) -> Generation {
        let next = Generation::new(self.next_generation.get() + 1);
        std::mem::replace(&mut self.next_generation, next)
    }

    /// The oldest group that a fallback could need. A lane with no checkpoint needs them all.
    pub fn log_floor(&self) -> Group {
        let [a, b] = self.heads.map(|head| head.map_or(Group(0), |head| head.position.group));
        a.min(b)
    }

    /// Every manifest that must be kept.
    pub fn manifests(&self) -> impl Iterator<Item = ManifestRef> {
        let heads = self.heads.iter().flatten().map(|head| head.manifest);
        heads.chain(self.named.iter().map(Named::manifest))
    }

    /// Drops the oldest unpinned checkpoints beyond the retention.
    pub fn apply_retention(&mut self) {
        let unpinned = self.named.iter().filter(|named| !named.info.pinned).count();
        let mut excess =
            if self.retention == 0 { 0 } else { unpinned.saturating_sub(self.retention) };
        self.named.retain(|named| {
            let dropped = excess > 0 && !named.info.pinned;
            excess -= usize::from(dropped);
            !dropped
        });
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(256 + 96 * self.named.len());
        out.push(VERSION);
        out.put_varint(self.next_generation.get());
        out.put_varint(self.retention as u64);
        out.extend([u8::from(self.log_alone), u8::from(self.upgraded)]);
        self.schema.encode(&mut out);
        for head in &self.heads {
            out.push(head.is_some().into());
            if let Some(head) = head {
                head.manifest.encode(&mut out);
                encode_position(&mut out, head.position);
            }
        }
        out.put_varint(self.named.len() as u64);
        for named @ Named { info, .. } in &self.named {
            named.manifest().encode(&mut out);
            out.put_blob(info.name.as_bytes());
            out.put_u64(info.created.as_nanos());
            out.push(info.trigger.is_some().into());
            if let Some(trigger) = &info.trigger {
                out.put_blob(trigger.as_bytes());
            }
            out.push(info.pinned.into());
            for number in [info.sequence.get(), info.events, info.entries, info.bytes] {
                out.put_varint(number);
            }
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Decoded<Self> {
        let mut reader = Reader::new(bytes);
        reader.version(VERSION)?;
        let catalog = Self {
            next_generation: Generation::new(reader.counter()?),
            retention: reader.narrow()?,
            log_alone: reader.flag()?,
            upgraded: reader.flag()?,
            schema: Schema::decode(&mut reader)?,
            heads: [decode_head(&mut reader)?, decode_head(&mut reader)?],
            named: reader.list(48, decode_named)?,
        };
        reader.finish()?;
        let counted =
            catalog.manifests().all(|manifest| manifest.generation < catalog.next_generation);
        ensure(counted, "its catalog names a checkpoint from the future")?;
        Ok(catalog)
    }
}

impl ManifestRef {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.generation.get());
        out.extend_from_slice(&self.hash);
    }

    fn decode(reader: &mut Reader) -> Decoded<Self> {
        Ok(Self { generation: Generation::new(reader.counter()?), hash: reader.array()? })
    }
}

pub(super) fn encode_position(out: &mut Vec<u8>, position: Position) {
    out.put_varint(position.group.0);
    out.put_varint(position.sequence.get());
}

pub(super) fn decode_position(reader: &mut Reader) -> Decoded<Position> {
    Ok(Position { group: Group(reader.counter()?), sequence: Sequence::new(reader.counter()?) })
}

fn decode_head(reader: &mut Reader) -> Decoded<Option<Head>> {
    if !reader.flag()? {
        return Ok(None);
    }
    Ok(Some(Head { manifest: ManifestRef::decode(reader)?, position: decode_position(reader)? }))
}

fn decode_named(reader: &mut Reader) -> Decoded<Named> {
    let ManifestRef { generation, hash } = ManifestRef::decode(reader)?;
    let info = CheckpointInfo {
        id: generation,
        name: reader.text()?.to_owned(),
        created: Timestamp::from_nanos(reader.u64()?),
        trigger: if reader.flag()? { Some(reader.text()?.to_owned()) } else { None },
        pinned: reader.flag()?,
        sequence: Sequence::new(reader.varint()?),
        events: reader.varint()?,
        entries: reader.varint()?,
        bytes: reader.varint()?,
    };
    Ok(Named { info, hash })
}
