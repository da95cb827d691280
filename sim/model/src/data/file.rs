//! A file's bytes as a value.

use std::fmt::{self, Debug, Formatter};
use std::hash::{Hash, Hasher};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use xxhash_rust::xxh3::Xxh3;

use super::page::{PAGE_BYTES, Page};
use super::store::Store;

/// Pages that many versions of a file share, and the few in which this one differs. To clone it, to
/// compare it and to change it cost nothing for the shared pages. What no page holds is zero.
#[derive(Clone, Default)]
pub struct FileData {
    len: u64,
    /// Sorted by number, as `own` is. Only the first `visible` are in this file.
    shared: Arc<[Page]>,
    visible: usize,
    /// These take the place of shared ones with their numbers.
    own: Arc<[Page]>,
    /// Of the pages' shares.
    sum: u128,
}

impl FileData {
    /// `pages` are in rising order, and lie inside `len`.
    pub fn new(len: u64, pages: Vec<Page>) -> Self {
        assert!(pages.is_sorted_by(|a, b| a.number < b.number), "pages are in order");
        let end = pages.last().map_or(0, |last| last.offset() + last.written() as u64);
        assert!(end <= len, "pages lie inside their file");
        let sum = pages.iter().map(Page::share).fold(0, u128::wrapping_add);
        Self { len, visible: pages.len(), shared: pages.into(), own: Arc::default(), sum }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// With the length, it stands for the bytes, whether their zeros are stored or are holes.
    /// Cases hold these, so how they are computed is part of the format.
    pub fn digest(&self) -> u128 {
        self.sum
    }

    /// At least as many bytes as it takes up on a disk, less its holes.
    pub fn max_stored_bytes(&self) -> u64 {
        self.len.min((self.visible + self.own.len()) as u64 * PAGE_BYTES)
    }

    pub fn page(&self, number: u64) -> Option<&Page> {
        [&self.own[..], self.shared()].into_iter().find_map(|pages| {
            pages.binary_search_by_key(&number, |page| page.number).ok().map(|at| &pages[at])
        })
    }

    /// The pages that hold anything but zeros, in order.
    pub fn pages(&self) -> impl Iterator<Item = &Page> {
        self.pages_in(0..u64::MAX)
    }

    /// Those of the [`pages`](Self::pages) that have these numbers.
    pub fn pages_in(&self, numbers: Range<u64>) -> impl Iterator<Item = &Page> {
        self.written_pages(numbers).filter(|page| page.used() > 0)
    }

    pub(crate) fn written_pages(&self, numbers: Range<u64>) -> impl Iterator<Item = &Page> {
        merged(within(self.shared(), &numbers), within(&self.own, &numbers))
    }

    /// Fills `buf`, with zeros past the end.
    pub fn read(&self, mut offset: u64, mut buf: &mut [u8]) {
        while !buf.is_empty() {
            let start = (offset % PAGE_BYTES) as usize;
            let (part, rest) = buf.split_at_mut(buf.len().min(PAGE_BYTES as usize - start));
            match self.page(offset / PAGE_BYTES) {
                Some(page) => page.read(start, part),
                None => part.fill(0),
            }
            offset += part.len() as u64;
            buf = rest;
        }
    }

    /// All of its bytes.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut bytes = vec![0; self.len as usize];
        self.read(0, &mut bytes);
        bytes
    }

    /// Its first `len` bytes, or all of them and then zeros.
    pub fn resized(&self, len: u64) -> Self {
        if len >= self.len {
            return Self { len, ..self.clone() };
        }
        let (number, rest) = (len / PAGE_BYTES, (len % PAGE_BYTES) as usize);
        let last = self.page(number).filter(|_| rest > 0).map(|page| {
            let mut bytes = vec![0; rest.min(page.written())];
            page.read(0, &mut bytes);
            Page::in_memory(number, Arc::new(bytes))
        });
        let cut = self.written_pages(number..u64::MAX);
        let whole = Self {
            len,
            shared: self.shared.clone(),
            visible: within(self.shared(), &(0..number)).len(),
            own: within(&self.own, &(0..number)).into(),
            sum: cut.map(Page::share).fold(self.sum, u128::wrapping_sub),
        };
        whole.with(last.as_slice())
    }

    /// With `pages` in place of those that have their numbers. They are in order, and lie inside it.
    pub fn with(mut self, pages: &[Page]) -> Self {
        for page in pages {
            assert!(page.offset() + page.written() as u64 <= self.len, "it lies inside its file");
            let replaced = self.page(page.number).map_or(0, Page::share);
            self.sum = self.sum.wrapping_sub(replaced).wrapping_add(page.share());
        }
        if !pages.is_empty() {
            self.own = merged(&self.own, pages).cloned().collect();
        }
        self
    }

    /// The numbers of the pages in which the two differ, in order.
    pub fn differing_pages(&self, other: &Self) -> Vec<u64> {
        let alike = match Arc::ptr_eq(&self.shared, &other.shared) {
            true => self.visible.min(other.visible),
            false => {
                let same = |(a, b): &(&Page, &Page)| (a.number, a.hash) == (b.number, b.hash);
                self.shared().iter().zip(other.shared()).take_while(same).count()
            }
        };
        let lists = [&self.shared()[alike..], &other.shared()[alike..], &self.own, &other.own];
        let mut numbers: Vec<_> = lists.into_iter().flatten().map(|page| page.number).collect();
        numbers.sort();
        numbers.dedup();
        let hash = |file: &Self, number| file.page(number).map_or(0, |page| page.hash);
        numbers.retain(|&number| hash(self, number) != hash(other, number));
        numbers
    }

    /// Feeds `hasher` what stands for the bytes in `range`. Whole pages are not read.
    pub fn hash_range(&self, range: Range<u64>, hasher: &mut Xxh3) {
        let end = if range.end >= self.len { u64::MAX } else { range.end };
        for page in self.pages_in(range.start / PAGE_BYTES..end.div_ceil(PAGE_BYTES)) {
            let from = range.start.saturating_sub(page.offset()) as usize;
            let to = (end - page.offset()).min(PAGE_BYTES) as usize;
            let share = match (from, to as u64) {
                (0, PAGE_BYTES) => page.share(),
                _ => {
                    let mut bytes = vec![0; to.min(page.used()).saturating_sub(from)];
                    page.read(from, &mut bytes);
                    Page::in_memory(page.number, Arc::new(bytes)).share()
                }
            };
            if share != 0 {
                hasher.update(&share.to_le_bytes());
            }
        }
    }

    pub(crate) fn bytes_in_memory(&self) -> usize {
        self.own.iter().map(Page::bytes_in_memory).sum()
    }

    /// The same, with the bytes of all its pages out of memory.
    pub(crate) fn moved_to(&self, store: &Arc<dyn Store>) -> io::Result<Self> {
        let mut pages: Vec<_> = self.written_pages(0..u64::MAX).cloned().collect();
        pages.iter_mut().try_for_each(|page| page.move_to(store))?;
        Ok(Self { visible: pages.len(), shared: pages.into(), own: Arc::default(), ..*self })
    }

    fn shared(&self) -> &[Page] {
        &self.shared[..self.visible]
    }
}

fn within<'p>(pages: &'p [Page], numbers: &Range<u64>) -> &'p [Page] {
    let pages = &pages[..pages.partition_point(|page| page.number < numbers.end)];
    &pages[pages.partition_point(|page| page.number < numbers.start)..]
}

/// Both in order. Of two pages with one number, that of `over` counts.
fn merged<'p>(mut under: &'p [Page], mut over: &'p [Page]) -> impl Iterator<Item = &'p Page> {
    std::iter::from_fn(move || match (under.first(), over.first()) {
        (Some(lower), Some(upper)) if lower.number == upper.number => {
            under.split_off_first();
            over.split_off_first()
        }
        (Some(lower), upper) if upper.is_none_or(|upper| lower.number < upper.number) => {
            under.split_off_first()
        }
        _ => over.split_off_first(),
    })
}

impl From<&[u8]> for FileData {
    fn from(bytes: &[u8]) -> Self {
        let pages = (0..).zip(bytes.chunks(PAGE_BYTES as usize));
        let pages = pages.map(|(number, bytes)| Page::in_memory(number, Arc::new(bytes.to_vec())));
        Self::new(bytes.len() as u64, pages.collect())
    }
}

impl PartialEq for FileData {
    fn eq(&self, other: &Self) -> bool {
        (self.len, self.sum) == (other.len, other.sum)
    }
}

impl Eq for FileData {}

impl Hash for FileData {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.len, self.sum).hash(hasher);
    }
}

impl Debug for FileData {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "FileData({} bytes, {:032x})", self.len, self.sum)
    }
}
