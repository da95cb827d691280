//! What the recording has for a mapped file's bytes.
//!
//! The blocks that have changed lately are in memory. The rest are pages in the [`Spool`], where
//! those of the starting directory are already.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use brownout_model::data::{PAGE_BYTES, Page, Store};
use brownout_model::image::SECTOR_BYTES;
use brownout_model::profile::BLOCK_BYTES;

use crate::spool::Spool;

/// 16 MiB.
const MAX_BLOCKS_IN_MEMORY: usize = 4096;

type Block = [u8; BLOCK_BYTES as usize];
const ZEROS: Block = [0; BLOCK_BYTES as usize];

/// Changed bytes, all in one block, and their offset.
pub(super) type Stored = (u64, Vec<u8>);

/// Both are by their offsets, and no block lies in one of the pages. What neither has is zero.
#[derive(Default)]
pub(super) struct Snapshot {
    blocks: BTreeMap<u64, Box<Block>>,
    pages: BTreeMap<u64, Page>,
}

impl Snapshot {
    /// Takes in the `bytes` at `offset`, which lie in one page. `changed` is given each part of a
    /// block that differs: its offset, its old bytes and its new ones.
    pub fn update(
        &mut self,
        offset: u64,
        mut bytes: &[u8],
        mut changed: impl FnMut(u64, &[u8], &[u8]),
    ) -> io::Result<()> {
        if self.pages.get(&offset).is_some_and(|page| page.holds(bytes)) {
            return Ok(());
        }
        if self.blocks.len() >= MAX_BLOCKS_IN_MEMORY {
            self.spool()?;
        }
        self.fetch(offset)?;
        let mut offset = offset;
        while !bytes.is_empty() {
            let (start, at) = (offset - offset % BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
            let (new, rest) = bytes.split_at(bytes.len().min(ZEROS.len() - at));
            if self.blocks.get(&start).map_or(&ZEROS, |block| block)[at..][..new.len()] != *new {
                let block = self.blocks.entry(start).or_insert_with(|| Box::new(ZEROS));
                changed(offset, &block[at..][..new.len()], new);
                block[at..][..new.len()].copy_from_slice(new);
            }
            (offset, bytes) = (offset + new.len() as u64, rest);
        }
        Ok(())
    }

    /// Makes the bytes at these offsets zeros.
    pub fn clear(&mut self, Range { start, end }: Range<u64>) -> io::Result<()> {
        if start >= end {
            return Ok(());
        }
        self.fetch(start)?;
        self.fetch(end - 1)?;
        let covered: Vec<_> = self.pages.range(start..end).map(|it| *it.0).collect();
        covered.iter().for_each(|offset| _ = self.pages.remove(offset));
        let first = start - start % BLOCK_BYTES;
        let touched: Vec<_> = self.blocks.range(first..end).map(|it| *it.0).collect();
        for offset in touched {
            let part =
                start.saturating_sub(offset) as usize..(end - offset).min(BLOCK_BYTES) as usize;
            if part.len() == ZEROS.len() {
                self.blocks.remove(&offset);
            } else if let Some(block) = self.blocks.get_mut(&offset) {
                block[part].fill(0);
            }
        }
        Ok(())
    }

    /// Brings the page that holds `offset` into memory.
    fn fetch(&mut self, offset: u64) -> io::Result<()> {
        let Some(page) = self.pages.remove(&(offset - offset % PAGE_BYTES)) else { return Ok(()) };
        let offsets = (page.offset()..).step_by(ZEROS.len());
        for (offset, bytes) in offsets.zip(page.bytes()?.chunks(ZEROS.len())) {
            let block = self.blocks.entry(offset).or_insert_with(|| Box::new(ZEROS));
            block[..bytes.len()].copy_from_slice(bytes);
        }
        Ok(())
    }

    /// Moves every block out of memory.
    fn spool(&mut self) -> io::Result<()> {
        let spool: Arc<dyn Store> = Spool::shared()?;
        let blocks: Vec<_> = std::mem::take(&mut self.blocks).into_iter().collect();
        for blocks in blocks.chunk_by(|a, b| a.0 / PAGE_BYTES == b.0 / PAGE_BYTES) {
            let mut bytes = vec![0; PAGE_BYTES as usize];
            for (offset, block) in blocks {
                bytes[(offset % PAGE_BYTES) as usize..][..block.len()].copy_from_slice(&**block);
            }
            let page = Page::stored(blocks[0].0 / PAGE_BYTES, &bytes, &spool)?;
            self.pages.extend(page.map(|page| (page.offset(), page)));
        }
        Ok(())
    }
}

/// For each run of changed sectors, the range from its first changed byte to its last.
pub(super) fn changed_runs(old: &[u8], new: &[u8]) -> Vec<Range<usize>> {
    const SECTOR: usize = SECTOR_BYTES as usize;
    let mut runs: Vec<Range<usize>> = Vec::new();
    for (sector, (old, new)) in old.chunks(SECTOR).zip(new.chunks(SECTOR)).enumerate() {
        let differs = |at: &usize| old[*at] != new[*at];
        let Some(first) = (0..new.len()).find(differs) else { continue };
        let end = sector * SECTOR + (0..new.len()).rfind(differs).unwrap_or(first) + 1;
        match runs.last_mut().filter(|run| run.end.div_ceil(SECTOR) == sector) {
            Some(run) => run.end = end,
            None => runs.push(sector * SECTOR + first..end),
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use brownout_model::rng::Rng;

    use super::*;

    #[test]
    fn it_agrees_with_plain_bytes_wherever_it_keeps_them() {
        const PAGE: usize = PAGE_BYTES as usize;
        let (mut rng, mut snapshot, mut plain) =
            (Rng::new(1), Snapshot::default(), vec![0; 3 * PAGE]);
        for _ in 0..300 {
            let start = if rng.one_in(3) { PAGE * rng.index(3) } else { rng.index(plain.len()) };
            if rng.one_in(4) {
                let end = start + rng.index(plain.len() - start);
                plain[start..end].fill(0);
                snapshot.clear(start as u64..end as u64).unwrap();
            } else {
                let new = vec![rng.index(3) as u8; 1 + rng.index(PAGE - start % PAGE)];
                let patch = |offset: u64, old: &[u8], new: &[u8]| {
                    let held = &mut plain[offset as usize..][..old.len()];
                    assert!(held == old && old != new);
                    held.copy_from_slice(new);
                };
                snapshot.update(start as u64, &new, patch).unwrap();
                assert!(plain[start..][..new.len()] == new);
            }
            if rng.one_in(3) {
                snapshot.spool().unwrap();
            }
        }
    }
}
