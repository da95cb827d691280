//! One page of a file, which is known by its hash.

use std::borrow::Cow;
use std::io;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

use super::store::{Source, Store};

/// Case files name pages by their numbers and hashes, so this is part of their format.
pub const PAGE_BYTES: u64 = 1 << 16;

#[derive(Clone, Debug)]
pub struct Page {
    pub number: u64,
    /// The XXH3 of its bytes up to the last that is not zero, or 0 if there is none.
    pub hash: u128,
    /// How many bytes that is.
    used: u32,
    /// How far it was written, zeros included. The rest is a hole.
    written: u32,
    bytes: PageBytes,
}

#[derive(Clone, Debug)]
enum PageBytes {
    InMemory(Arc<Vec<u8>>),
    At(Arc<dyn Source>, u64),
}

pub fn without_trailing_zeros(mut bytes: &[u8]) -> &[u8] {
    static ZEROS: [u8; 4096] = [0; 4096];
    for step in [4096, 64, 1] {
        while let Some(rest) = bytes.strip_suffix(&ZEROS[..step]) {
            bytes = rest;
        }
    }
    bytes
}

impl Page {
    pub fn in_memory(number: u64, bytes: Arc<Vec<u8>>) -> Self {
        assert!(bytes.len() as u64 <= PAGE_BYTES, "a page's bytes fit in it");
        let used = without_trailing_zeros(&bytes);
        let hash = if used.is_empty() { 0 } else { xxh3_128(used) };
        let (used, written) = (used.len() as u32, bytes.len() as u32);
        Self { number, hash, used, written, bytes: PageBytes::InMemory(bytes) }
    }

    /// The `len` bytes at `place`, of which the last is not zero, and whose XXH3 is `hash`.
    pub fn at(number: u64, hash: u128, len: usize, source: Arc<dyn Source>, place: u64) -> Self {
        assert!(len as u64 <= PAGE_BYTES, "a page's bytes fit in it");
        let (used, written) = (len as u32, len as u32);
        Self { number, hash, used, written, bytes: PageBytes::At(source, place) }
    }

    /// Puts `bytes` into `store`. `None` if they are all zeros.
    pub fn stored(number: u64, bytes: &[u8], store: &Arc<dyn Store>) -> io::Result<Option<Self>> {
        let used = without_trailing_zeros(bytes);
        if used.is_empty() {
            return Ok(None);
        }
        let hash = xxh3_128(used);
        Ok(Some(Self::at(number, hash, used.len(), store.clone(), store.put(hash, used)?)))
    }

    pub fn offset(&self) -> u64 {
        self.number * PAGE_BYTES
    }

    /// How many bytes it has, up to the last that is not zero.
    pub fn used(&self) -> usize {
        self.used as usize
    }

    pub(crate) fn written(&self) -> usize {
        self.written as usize
    }

    /// Its [`used`](Self::used) bytes.
    pub fn bytes(&self) -> io::Result<Cow<'_, [u8]>> {
        match &self.bytes {
            PageBytes::InMemory(bytes) => Ok(bytes[..self.used()].into()),
            PageBytes::At(source, place) => {
                let mut bytes = vec![0; self.used()];
                source.read(*place, 0, &mut bytes).map(|()| bytes.into())
            }
        }
    }

    /// Whether it holds `bytes`, and zeros after them. It reads nothing.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        let used = without_trailing_zeros(bytes);
        used.len() == self.used() && (used.is_empty() || xxh3_128(used) == self.hash)
    }

    /// Fills `buf` from byte `start` of the page on. See [`Source::read`] for an error.
    pub(crate) fn read(&self, start: usize, buf: &mut [u8]) {
        let (held, zeros) = buf.split_at_mut(self.used().saturating_sub(start).min(buf.len()));
        zeros.fill(0);
        match &self.bytes {
            _ if held.is_empty() => {}
            PageBytes::InMemory(bytes) => held.copy_from_slice(&bytes[start..][..held.len()]),
            PageBytes::At(source, place) => {
                source.read(*place, start, held).unwrap_or_else(|_| held.fill(0));
            }
        }
    }

    /// All that was written to it.
    pub(crate) fn thawed(&self) -> Arc<Vec<u8>> {
        match &self.bytes {
            PageBytes::InMemory(bytes) => bytes.clone(),
            PageBytes::At(..) => {
                let mut bytes = vec![0; self.written()];
                self.read(0, &mut bytes);
                Arc::new(bytes)
            }
        }
    }

    pub(super) fn bytes_in_memory(&self) -> usize {
        if matches!(self.bytes, PageBytes::InMemory(_)) { self.written() } else { 0 }
    }

    pub(super) fn move_to(&mut self, store: &Arc<dyn Store>) -> io::Result<()> {
        if let PageBytes::InMemory(bytes) = &self.bytes {
            self.bytes = PageBytes::At(store.clone(), store.put(self.hash, &bytes[..self.used()])?);
        }
        Ok(())
    }

    /// Its share of its file's digest, which is a sum so that one page can be swapped for another.
    pub(super) fn share(&self) -> u128 {
        let mut both = [0; 24];
        both[..8].copy_from_slice(&self.number.to_le_bytes());
        both[8..].copy_from_slice(&self.hash.to_le_bytes());
        if self.used == 0 { 0 } else { xxh3_128(&both) }
    }
}
