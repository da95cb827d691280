//! Frozen files against plain vectors.

use std::io;
use std::sync::{Arc, Mutex};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use xxhash_rust::xxh3::Xxh3;

use super::Content;
use crate::data::{FileData, PAGE_BYTES, Source, Store};

#[derive(Debug, Default)]
struct MemoryStore(Mutex<Vec<u8>>);

impl Source for MemoryStore {
    fn read(&self, place: u64, skip: usize, buf: &mut [u8]) -> io::Result<()> {
        buf.copy_from_slice(&self.0.lock().unwrap()[place as usize + skip..][..buf.len()]);
        Ok(())
    }
}

impl Store for MemoryStore {
    fn put(&self, _: u128, bytes: &[u8]) -> io::Result<u64> {
        let mut all = self.0.lock().unwrap();
        all.extend_from_slice(bytes);
        Ok((all.len() - bytes.len()) as u64)
    }
}

/// Offsets at and around the edges of pages.
fn offset() -> impl Strategy<Value = u64> {
    (0..4u64, 0..6u64).prop_map(|(page, by)| (page * PAGE_BYTES + by * 2).saturating_sub(4))
}

fn hash_range(file: &FileData, start: u64, end: u64) -> u128 {
    let mut hasher = Xxh3::new();
    file.hash_range(start..end, &mut hasher);
    hasher.digest128()
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), cases: 48, ..Config::default() })]

    #[test]
    fn freezing_and_storing_change_nothing_that_can_be_seen(
        steps in prop::collection::vec((0..6, offset(), 1..7usize, 0..3u8), 1..14),
    ) {
        let store: Arc<dyn Store> = Arc::new(MemoryStore::default());
        let (mut content, mut never_frozen) = (Content::default(), Content::default());
        let (mut earlier, mut earlier_bytes) = (FileData::default(), Vec::new());
        for (step, offset, len, byte) in steps {
            match step {
                0 => content = content.frozen().into(),
                1 => content = content.frozen().moved_to(&store).unwrap().into(),
                2 => [&mut content, &mut never_frozen].into_iter().for_each(|it| it.resize(offset)),
                _ => for it in [&mut content, &mut never_frozen] {
                    it.write(offset, &vec![byte; len]);
                },
            }
            prop_assert!(content.stored(1, u64::MAX).eq(never_frozen.stored(1, u64::MAX)));
            let (file, bytes) = (content.frozen(), never_frozen.slice(0, never_frozen.len()));
            prop_assert!(content.slice(0, content.len()) == bytes && file.to_vec() == bytes);
            prop_assert_eq!(&file, &FileData::from(&bytes[..]));
            prop_assert_eq!(file == earlier, bytes == earlier_bytes);
            let cut = bytes.len().min(offset as usize);
            prop_assert_eq!(file.resized(cut as u64), FileData::from(&bytes[..cut]));

            let part = |bytes: &[u8], start: u64, end: u64| {
                let mut part = bytes.get(start as usize..).unwrap_or_default().to_vec();
                part.resize((end - start) as usize, 0);
                part
            };
            let same = |start, end| part(&bytes, start, end) == part(&earlier_bytes, start, end);
            let differing = (0..5).filter(|page| !same(page * PAGE_BYTES, (page + 1) * PAGE_BYTES));
            prop_assert_eq!(file.differing_pages(&earlier), differing.collect::<Vec<_>>());
            if file.len() == earlier.len() {
                let (start, end) = (offset / 2, offset + 1);
                let alike = hash_range(&file, start, end) == hash_range(&earlier, start, end);
                prop_assert_eq!(alike, same(start, end));
            }
            (earlier, earlier_bytes) = (file, bytes);
        }
    }
}
