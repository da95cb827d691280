//! A file's bytes written out in full, as JSON has them.

use std::io;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use super::file::FileData;
use super::page::{PAGE_BYTES, Page};
use super::store::Source;
use crate::text::Bytes;

/// The unit in which runs of zeros are left out.
const BLOCK_BYTES: u64 = 512;

/// A file's bytes, less the blocks that hold only zeros.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Sparse {
    len: u64,
    /// Offsets and bytes, in rising order.
    extents: Vec<(u64, Bytes)>,
}

impl Sparse {
    fn new(len: u64) -> Self {
        Self { len, extents: Vec::new() }
    }

    /// Adds bytes that start on a block boundary past all earlier ones.
    fn push(&mut self, mut offset: u64, bytes: &[u8]) {
        const ZEROS: [u8; BLOCK_BYTES as usize] = [0; BLOCK_BYTES as usize];
        for block in bytes.chunks(ZEROS.len()) {
            match self.extents.last_mut() {
                _ if block == &ZEROS[..block.len()] => {}
                Some((start, last)) if *start + last.0.len() as u64 == offset => {
                    last.0.extend_from_slice(block);
                }
                _ => self.extents.push((offset, Bytes(block.to_vec()))),
            }
            offset += BLOCK_BYTES;
        }
    }

    fn in_bounds(&self) -> bool {
        let mut end = 0u64;
        self.extents.iter().all(|(offset, bytes)| {
            let ordered = *offset >= end;
            end = offset.saturating_add(bytes.0.len() as u64);
            ordered && end <= self.len
        }) && i64::try_from(self.len).is_ok()
    }
}

impl Source for Sparse {
    fn read(&self, place: u64, skip: usize, buf: &mut [u8]) -> io::Result<()> {
        let start = place + skip as u64;
        let end = start + buf.len() as u64;
        buf.fill(0);
        let first = self.extents.partition_point(|(at, bytes)| at + bytes.0.len() as u64 <= start);
        for (at, bytes) in self.extents[first..].iter().take_while(|(at, _)| *at < end) {
            let (from, to) = (start.max(*at), end.min(at + bytes.0.len() as u64));
            buf[(from - start) as usize..(to - start) as usize]
                .copy_from_slice(&bytes.0[(from - at) as usize..(to - at) as usize]);
        }
        Ok(())
    }
}

impl Serialize for FileData {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut sparse = Sparse::new(self.len());
        for page in self.pages() {
            let mut bytes = page.bytes().map_err(ser::Error::custom)?.into_owned();
            let whole_blocks = (bytes.len() as u64).next_multiple_of(BLOCK_BYTES);
            bytes.resize(whole_blocks.min(self.len() - page.offset()) as usize, 0);
            sparse.push(page.offset(), &bytes);
        }
        sparse.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for FileData {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let sparse = Arc::new(Sparse::deserialize(deserializer)?);
        if !sparse.in_bounds() {
            return Err(de::Error::custom("a file has bytes that overlap or lie past its end"));
        }
        // The pages point into the extents, as one byte of input can stand for a page of zeros.
        let (mut pages, mut next) = (Vec::new(), 0);
        for (start, bytes) in sparse.extents.iter().filter(|(_, bytes)| !bytes.0.is_empty()) {
            let end = (start + bytes.0.len() as u64).div_ceil(PAGE_BYTES);
            for number in next.max(start / PAGE_BYTES)..end {
                let place = number * PAGE_BYTES;
                let mut bytes = vec![0; PAGE_BYTES.min(sparse.len - place) as usize];
                sparse.read(place, 0, &mut bytes).map_err(de::Error::custom)?;
                let page = Page::in_memory(number, Arc::new(bytes));
                pages.push(Page::at(number, page.hash, page.used(), sparse.clone(), place));
            }
            next = end;
        }
        Ok(Self::new(sparse.len, pages))
    }
}
