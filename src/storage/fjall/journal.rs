//! Finds the whole batches of a fjall 3 journal.
//!
//! A batch is `1 | items u32 | sequence u64`, its items, and `3 | XXH3-64 of the items | FJL\x03`. An
//! item is `2 | value type | compression | keyspace u64 | key length u16 | value length u32 | stored
//! length u32 | key | value`, or `4 | keyspace u64`. Integers are little-endian.
//!
//! No checksum covers the sequence number, and fjall skips a batch whose number is too low, so one
//! that does not rise counts as damage.

use std::io::{self, BufRead};

use xxhash_rust::xxh3::Xxh3;

const START: u8 = 1;
const ITEM: u8 = 2;
const END: u8 = 3;
const CLEAR: u8 = 4;
const TRAILER: &[u8; 4] = b"FJL\x03";

/// The length of the journal's longest prefix of intact batches.
pub(crate) fn intact_len(journal: impl BufRead) -> io::Result<u64> {
    let (mut reader, mut last) = (Reader::new(journal), None);
    loop {
        let intact = reader.position;
        match reader.batch() {
            Ok(sequence) if sequence > last => last = sequence,
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            _ => return Ok(intact),
        }
    }
}

/// Every intact batch, also those behind damage.
pub(crate) fn intact_batches(journal: &[u8]) -> Vec<&[u8]> {
    let read = |at: usize| {
        let mut reader = Reader::new(&journal[at..]);
        (reader.batch().ok().flatten(), at + reader.position as usize)
    };
    let (mut found, mut at) = (Vec::new(), 0);
    while at < journal.len() {
        at = match read(at) {
            (Some(sequence), end) => {
                found.push((sequence, &journal[at..end]));
                end
            }
            (None, end) => {
                let trailer = journal[at..].windows(TRAILER.len()).position(|it| it == TRAILER);
                let next = trailer.map_or(journal.len(), |found| at + found + TRAILER.len());
                // The damage may be in the batch's own trailer.
                if (at + 1..next).contains(&end) && read(end).0.is_some() { end } else { next }
            }
        };
    }
    let (mut batches, mut last) = (Vec::new(), None);
    for (index, &(sequence, bytes)) in found.iter().enumerate() {
        let next = found.get(index + 1).map(|&(next, _)| next);
        let is_too_high = next > last && next <= Some(sequence);
        if Some(sequence) > last && !is_too_high {
            last = Some(sequence);
            batches.push(bytes);
        }
    }
    batches
}

struct Reader<R> {
    journal: R,
    position: u64,
    items: Xxh3,
}

impl<R: BufRead> Reader<R> {
    fn new(journal: R) -> Self {
        Self { journal, position: 0, items: Xxh3::new() }
    }

    /// The next batch's sequence number, if it is intact.
    fn batch(&mut self) -> io::Result<Option<u64>> {
        let [START, a, b, c, d, sequence @ ..] = self.take::<13>()? else { return Ok(None) };
        self.items.reset();
        for _ in 0..u32::from_le_bytes([a, b, c, d]) {
            let [tag] = self.take()?;
            self.items.update(&[tag]);
            let rest = match tag {
                CLEAR => 8,
                ITEM => {
                    let header = self.take::<20>()?;
                    self.items.update(&header);
                    let [.., k0, k1, _, _, _, _, a, b, c, d] = header;
                    let stored = u32::from_le_bytes([a, b, c, d]);
                    u64::from(u16::from_le_bytes([k0, k1])) + u64::from(stored)
                }
                _ => return Ok(None),
            };
            self.hash(rest)?;
        }
        let [END, rest @ ..] = self.take::<13>()? else { return Ok(None) };
        let is_intact = rest[..8] == self.items.digest().to_le_bytes() && rest[8..] == *TRAILER;
        Ok(is_intact.then_some(u64::from_le_bytes(sequence)))
    }

    fn take<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.journal.read_exact(&mut bytes)?;
        self.position += N as u64;
        Ok(bytes)
    }

    fn hash(&mut self, mut len: u64) -> io::Result<()> {
        self.position += len;
        while len > 0 {
            let buffer = self.journal.fill_buf()?;
            let step = len.min(buffer.len() as u64) as usize;
            if step == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            self.items.update(&buffer[..step]);
            self.journal.consume(step);
            len -= step as u64;
        }
        Ok(())
    }
}
