//! A generation's manifest.
//!
//! ```text
//! manifest = version 0x01, generation varint, lane u8, group varint, sequence varint,
//!            entries varint, events varint, schema, bookmark blob, ids (0 | 1, chunk),
//!            count varint, layer*, BLAKE3 of all the above
//! layer    = group at its cut varint, count varint, chunk*
//! chunk    = BLAKE3 32 bytes, stored bytes varint, items varint
//! ```
//!
//! The first layer is the base; each later one is a delta on those before it.

use std::sync::Arc;

use super::catalog::{decode_position, encode_position};
use crate::Generation;
use crate::bytes::{DecodeError, Decoded, Put, Reader, ensure};
use crate::signals::{Lane, Schema};
use crate::wal::{Group, Position};

const VERSION: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ChunkRef {
    pub hash: [u8; 32],
    pub bytes: u32,
    /// Entries, removals or ids.
    pub items: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Layer {
    pub cut: Group,
    pub chunks: Vec<ChunkRef>,
}

impl Layer {
    pub fn items(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.items as usize).sum()
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Manifest {
    pub generation: Generation,
    pub lane: Lane,
    pub position: Position,
    pub entries: u64,
    pub events: u64,
    pub schema: Arc<Schema>,
    pub bookmark: Vec<u8>,
    /// The deduplication window.
    pub ids: Option<ChunkRef>,
    pub layers: Vec<Layer>,
}

impl Manifest {
    pub fn chunks(&self) -> impl Iterator<Item = &ChunkRef> {
        self.layers.iter().flat_map(|layer| &layer.chunks).chain(&self.ids)
    }

    pub fn bytes(&self) -> u64 {
        self.chunks().map(|chunk| u64::from(chunk.bytes)).sum()
    }

    /// The stored bytes, and the hash that they end with.
    pub fn encode(&self) -> (Vec<u8>, [u8; 32]) {
        let mut out = Vec::with_capacity(256 + 40 * self.chunks().count());
        out.push(VERSION);
        out.put_varint(self.generation.get());
        out.push(self.lane.index() as u8);
        encode_position(&mut out, self.position);
        out.put_varint(self.entries);
        out.put_varint(self.events);
        self.schema.encode(&mut out);
        out.put_blob(&self.bookmark);
        out.push(self.ids.is_some().into());
        self.ids.iter().for_each(|chunk| encode_chunk(&mut out, chunk));
        out.put_varint(self.layers.len() as u64);
        for layer in &self.layers {
            out.put_varint(layer.cut.0);
            out.put_varint(layer.chunks.len() as u64);
            layer.chunks.iter().for_each(|chunk| encode_chunk(&mut out, chunk));
        }
        let hash = *blake3::hash(&out).as_bytes();
        out.extend_from_slice(&hash);
        (out, hash)
    }

    /// Verifies the hash before it reads anything else.
    pub fn decode(bytes: &[u8]) -> Decoded<(Self, [u8; 32])> {
        let (body, hash) = bytes.split_last_chunk::<32>().ok_or(DecodeError::Truncated)?;
        ensure(blake3::hash(body) == *hash, "it fails its BLAKE3 hash")?;
        let mut reader = Reader::new(body);
        reader.version(VERSION)?;
        let manifest = Self {
            generation: Generation::new(reader.counter()?),
            lane: Lane::BOTH[usize::from(reader.flag()?)],
            position: decode_position(&mut reader)?,
            entries: reader.varint()?,
            events: reader.varint()?,
            schema: Schema::decode(&mut reader)?,
            bookmark: reader.blob()?.to_vec(),
            ids: if reader.flag()? { Some(decode_chunk(&mut reader)?) } else { None },
            layers: reader.list(2, |reader| {
                Ok(Layer { cut: Group(reader.counter()?), chunks: reader.list(34, decode_chunk)? })
            })?,
        };
        reader.finish()?;
        ensure(!manifest.layers.is_empty(), "it has no base")?;
        Ok((manifest, *hash))
    }
}

fn encode_chunk(out: &mut Vec<u8>, chunk: &ChunkRef) {
    out.extend_from_slice(&chunk.hash);
    out.put_varint(chunk.bytes.into());
    out.put_varint(chunk.items.into());
}

fn decode_chunk(reader: &mut Reader) -> Decoded<ChunkRef> {
    Ok(ChunkRef { hash: reader.array()?, bytes: reader.narrow()?, items: reader.narrow()? })
}
