//! One commit group on disk.
//!
//! ```text
//!  0  payload length u32
//!  4  group u64
//! 12  sequence before the group u64
//! 20  the frame's offset in its segment u32
//! 24  XXH3 of bytes 0 to 23, seeded with the segment's salt, u64
//! 32  payload: records
//!     first 16 bytes of the BLAKE3 of all the above
//! ```
//!
//! The salt and the offset tie a frame to its place, so stale bytes or a frame inside a payload are
//! never taken for one, and a misdirected write is known for what it is.
//!
//! A filler is a sector that is written ahead of the log: a header with the offset `u32::MAX`, then
//! zeros. Plain zeros that were misdirected onto the log would pass for its end; a filler says how far
//! the log had got.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Group, Position};
use crate::Sequence;
use crate::bytes::{Put, Reader};

pub(crate) const SECTOR_BYTES: usize = 512;
const HEADER_BYTES: usize = 32;
const CHECKED_BYTES: usize = 24;
const HASH_BYTES: usize = 16;
const FILLER_OFFSET: usize = u32::MAX as usize;
/// Counters stay far enough from overflow that no arithmetic on them needs a check.
pub(super) const MAX_COUNTER: u64 = i64::MAX as u64;

/// A frame whose header is sound. Its payload has not been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Frame {
    pub offset: usize,
    pub position: Position,
    payload_bytes: usize,
}

/// Appends a frame that will lie at `offset` in a segment with this salt.
pub(crate) fn encode(out: &mut Vec<u8>, salt: u64, offset: usize, at: Position, payload: &[u8]) {
    let start = out.len();
    encode_header(out, salt, offset, at, payload.len());
    out.extend_from_slice(payload);
    let hash = blake3::hash(&out[start..]);
    out.extend_from_slice(&hash.as_bytes()[..HASH_BYTES]);
}

/// `sectors` fillers, to be written along with the group at `at`.
pub(super) fn fillers(salt: u64, at: Position, sectors: usize) -> Vec<u8> {
    let mut sector = Vec::with_capacity(SECTOR_BYTES);
    encode_header(&mut sector, salt, FILLER_OFFSET, at, 0);
    sector.resize(SECTOR_BYTES, 0);
    sector.repeat(sectors)
}

fn encode_header(out: &mut Vec<u8>, salt: u64, offset: usize, at: Position, payload_bytes: usize) {
    let start = out.len();
    out.put_u32(payload_bytes as u32);
    out.put_u64(at.group.0);
    out.put_u64(at.sequence.get());
    out.put_u32(offset as u32);
    out.put_u64(xxh3_64_with_seed(&out[start..], salt));
}

impl Frame {
    /// The frame at `offset`, if a sound header is there and belongs there.
    pub fn at(segment: &[u8], salt: u64, offset: usize) -> Option<Self> {
        Self::parse(segment.get(offset..)?, salt).filter(|frame| frame.offset == offset)
    }

    /// The frame at `offset` in a segment whose salt is lost. Its BLAKE3 hash stands in for that.
    pub fn whole_at(segment: &[u8], offset: usize) -> Option<Self> {
        let (frame, _) = Self::fields(segment.get(offset..)?)?;
        (frame.offset == offset && frame.payload(segment).is_some()).then_some(frame)
    }

    /// The frame whose header `bytes` start with, wherever it was meant to lie.
    pub fn parse(bytes: &[u8], salt: u64) -> Option<Self> {
        let (frame, checksum) = Self::fields(bytes)?;
        (checksum == xxh3_64_with_seed(&bytes[..CHECKED_BYTES], salt)).then_some(frame)
    }

    /// What a header says, and its checksum.
    fn fields(bytes: &[u8]) -> Option<(Self, u64)> {
        let mut reader = Reader::new(bytes);
        let payload_bytes = reader.u32().ok()? as usize;
        let (group, sequence) = (reader.u64().ok()?, reader.u64().ok()?);
        let position = Position { group: Group(group), sequence: Sequence::new(sequence) };
        let offset = reader.u32().ok()? as usize;
        let frame = Self { offset, position, payload_bytes };
        Some((frame, reader.u64().ok()?)).filter(|_| group.max(sequence) <= MAX_COUNTER)
    }

    pub fn is_filler(&self) -> bool {
        self.offset == FILLER_OFFSET
    }

    /// Where the next frame starts.
    pub fn end(&self) -> usize {
        (self.offset + HEADER_BYTES + self.payload_bytes + HASH_BYTES)
            .next_multiple_of(SECTOR_BYTES)
    }

    /// The payload's first byte, unchecked.
    pub fn peek(&self, segment: &[u8]) -> Option<u8> {
        segment.get(self.offset + HEADER_BYTES).copied().filter(|_| self.payload_bytes > 0)
    }

    /// The payload of a frame for which [`payload`](Self::payload) has given one.
    pub fn unchecked_payload<'a>(&self, segment: &'a [u8]) -> &'a [u8] {
        &segment[self.offset + HEADER_BYTES..][..self.payload_bytes]
    }

    /// The payload, if it is all there and matches its hash.
    pub fn payload<'a>(&self, segment: &'a [u8]) -> Option<&'a [u8]> {
        let (hashed, rest) =
            segment[self.offset..].split_at_checked(HEADER_BYTES + self.payload_bytes)?;
        let whole = rest.get(..HASH_BYTES)? == &blake3::hash(hashed).as_bytes()[..HASH_BYTES];
        whole.then(|| &hashed[HEADER_BYTES..])
    }
}
