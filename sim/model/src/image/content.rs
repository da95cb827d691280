//! A file's bytes: sparse, and cheap to clone.

use std::borrow::Cow;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use crate::data::{FileData, PAGE_BYTES, Page};

/// Spares a small log its first few reallocations.
const FIRST_CAPACITY_BYTES: usize = 1024;

/// Copy-on-write pages, sorted by number. What no page holds is that of `frozen`, or else zero.
#[derive(Clone, Debug, Default)]
pub struct Content {
    len: u64,
    pages: Vec<(u64, Arc<Vec<u8>>)>,
    /// Only the files of a recording have this. It is never longer than `len`.
    frozen: Option<Arc<FileData>>,
}

impl From<FileData> for Content {
    fn from(data: FileData) -> Self {
        Self { len: data.len(), pages: Vec::new(), frozen: Some(Arc::new(data)) }
    }
}

impl Content {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The stored runs of bytes with their offsets, in order. The gaps are zeros.
    pub fn extents(&self) -> impl Iterator<Item = (u64, Cow<'_, [u8]>)> {
        self.stored(0, self.len)
    }

    /// Its bytes as a value. It hashes the pages written since the last `freeze`.
    pub fn frozen(&self) -> FileData {
        let hashed =
            |(number, bytes): &(u64, Arc<Vec<u8>>)| Page::in_memory(*number, bytes.clone());
        let pages: Vec<_> = self.pages.iter().map(hashed).collect();
        self.frozen.as_deref().unwrap_or(&FileData::default()).resized(self.len).with(&pages)
    }

    /// Returns all that has been written to it, if anything has.
    pub(super) fn freeze(&mut self) -> Option<&FileData> {
        if !self.pages.is_empty() {
            *self = self.frozen().into();
        }
        self.frozen.as_deref()
    }

    #[cold]
    fn thaw(&self, number: u64) -> Option<Arc<Vec<u8>>> {
        self.frozen.as_ref()?.page(number).map(Page::thawed)
    }

    /// Leaves only whole pages frozen, so that further cuts into the last one hash nothing.
    #[cold]
    fn cut_frozen(&mut self, len: u64) {
        let number = len / PAGE_BYTES;
        if !len.is_multiple_of(PAGE_BYTES)
            && let Err(at) = self.find(number)
            && let Some(page) = self.thaw(number)
        {
            self.pages.insert(at, (number, page));
        }
        self.frozen = self.frozen.as_ref().map(|it| Arc::new(it.resized(number * PAGE_BYTES)));
    }

    #[inline]
    fn find(&self, number: u64) -> Result<usize, usize> {
        match self.pages.get(number as usize) {
            Some(page) if page.0 == number => Ok(number as usize),
            _ => self.pages.binary_search_by_key(&number, |page| page.0),
        }
    }

    /// Fills `buf`, with zeros past the end.
    pub fn read(&self, mut offset: u64, mut buf: &mut [u8]) {
        while !buf.is_empty() {
            let start = (offset % PAGE_BYTES) as usize;
            let (part, rest) = buf.split_at_mut(buf.len().min(PAGE_BYTES as usize - start));
            match (self.find(offset / PAGE_BYTES), &self.frozen) {
                (Ok(at), _) => {
                    let stored = self.pages[at].1.get(start..).unwrap_or_default();
                    let (held, hole) = part.split_at_mut(stored.len().min(part.len()));
                    held.copy_from_slice(&stored[..held.len()]);
                    hole.fill(0);
                }
                (Err(_), Some(frozen)) => frozen.read(offset, part),
                (Err(_), None) => part.fill(0),
            }
            offset += part.len() as u64;
            buf = rest;
        }
    }

    /// The bytes in `start..end`.
    pub fn slice(&self, start: u64, end: u64) -> Vec<u8> {
        let mut bytes = vec![0; (end - start) as usize];
        self.read(start, &mut bytes);
        bytes
    }

    /// Writes `data`, growing the file if it must.
    #[inline]
    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let (number, start) = (offset / PAGE_BYTES, (offset % PAGE_BYTES) as usize);
            let (part, rest) = data.split_at(data.len().min(PAGE_BYTES as usize - start));
            let at = self.find(number).unwrap_or_else(|at| {
                let thawed = if self.frozen.is_some() { self.thaw(number) } else { None };
                let capacity = FIRST_CAPACITY_BYTES.max(start + part.len());
                let page = thawed.unwrap_or_else(|| Arc::new(Vec::with_capacity(capacity)));
                self.pages.insert(at, (number, page));
                at
            });
            let page = Arc::make_mut(&mut self.pages[at].1);
            if page.len() < start {
                page.resize(start, 0);
            }
            let (over, beyond) = part.split_at(part.len().min(page.len() - start));
            if !over.is_empty() {
                page[start..start + over.len()].copy_from_slice(over);
            }
            page.extend_from_slice(beyond);
            offset += part.len() as u64;
            self.len = self.len.max(offset);
            data = rest;
        }
    }

    /// Writes the part of `data` that lies inside the file.
    pub fn overwrite(&mut self, offset: u64, data: &[u8]) {
        let room = self.len.saturating_sub(offset).min(data.len() as u64);
        self.write(offset, &data[..room as usize]);
    }

    pub fn resize(&mut self, len: u64) {
        if len < self.len {
            if self.frozen.as_ref().is_some_and(|frozen| len < frozen.len()) {
                self.cut_frozen(len);
            }
            self.pages.truncate(self.pages.partition_point(|page| page.0 * PAGE_BYTES < len));
            if let Some((number, page)) = self.pages.last_mut()
                && *number * PAGE_BYTES + page.len() as u64 > len
            {
                Arc::make_mut(page).truncate((len - *number * PAGE_BYTES) as usize);
            }
        }
        self.len = len;
    }

    /// Makes the `len` bytes at `offset` those that `source` has at `from`. Holes stay holes.
    pub fn copy(&mut self, offset: u64, source: &Self, from: u64, len: u64) {
        let stored: Vec<_> =
            self.stored(offset, offset + len).map(|(at, old)| (at, old.len())).collect();
        stored.into_iter().for_each(|(at, len)| self.write(at, &vec![0; len]));
        for (at, bytes) in source.stored(from, from + len) {
            self.write(at - from + offset, &bytes);
        }
        self.len = self.len.max(offset + len);
    }

    /// The parts of the [`extents`](Self::extents) that lie in `start..end`.
    pub fn stored(&self, start: u64, end: u64) -> impl Iterator<Item = (u64, Cow<'_, [u8]>)> {
        let numbers = start / PAGE_BYTES..end.div_ceil(PAGE_BYTES);
        let frozen = self.frozen.iter().flat_map(move |it| it.written_pages(numbers.clone()));
        let mut frozen = frozen.filter(|page| self.find(page.number).is_err()).peekable();
        let mut written = self.pages.iter().peekable();
        let pages = std::iter::from_fn(move || {
            let next = written.peek().map_or(u64::MAX, |page| page.0);
            match frozen.next_if(|page| page.number < next) {
                Some(page) => Some((page.offset(), Arc::unwrap_or_clone(page.thawed()).into())),
                None => written.next().map(|page| (page.0 * PAGE_BYTES, Cow::from(&page.1[..]))),
            }
        });
        pages.filter_map(move |(at, bytes)| {
            let (from, to) = (at.max(start), end.min(at + bytes.len() as u64));
            let part = (from < to).then(|| (from - at) as usize..(to - at) as usize)?;
            Some(match bytes {
                Cow::Borrowed(bytes) => (from, bytes[part].into()),
                Cow::Owned(bytes) => (from, bytes[part].to_vec().into()),
            })
        })
    }

    pub fn flip(&mut self, offset: u64, bit: u8) {
        let mut byte = [0];
        self.read(offset, &mut byte);
        self.overwrite(offset, &[byte[0] ^ (1 << (bit % 8))]);
    }

    /// Equal bytes hash alike, whether their zeros are stored or are holes.
    pub(super) fn hash(&self, hasher: &mut Xxh3) {
        hasher.update(&self.len.to_le_bytes());
        for (offset, bytes) in self.extents() {
            if let Some(last) = bytes.iter().rposition(|&byte| byte != 0) {
                hasher.update(&offset.to_le_bytes());
                hasher.update(&(last as u64).to_le_bytes());
                hasher.update(&bytes[..=last]);
            }
        }
        hasher.update(&u64::MAX.to_le_bytes());
    }
}
