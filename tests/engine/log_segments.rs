use brownout::{Batch, Tuning};

use crate::fixture::*;

fn names(store: &Store) -> Vec<u64> {
    store
        .segments()
        .iter()
        .map(|path| path.file_stem().unwrap().to_str().unwrap().parse().unwrap())
        .collect()
}

fn last_segment_bytes(store: &Store) -> usize {
    store.disk.peek(store.last_segment()).unwrap().len()
}

#[test]
fn segments_roll_and_are_trimmed_back_to_the_older_lane() {
    let store = Store::small();
    let engine = store.open();
    record_each(&engine, 1..=6);
    engine.checkpoint().unwrap();
    assert_eq!(names(&store), [0, 3, 6], "one lane is not enough to trim by");
    record_each(&engine, 7..=10);
    engine.checkpoint().unwrap();
    assert_eq!(names(&store), [6, 9, 12]);
    assert_eq!(store.crash_and_open(engine).event_count(), 10);
}

#[test]
fn damage_to_a_segment_that_only_waits_to_be_trimmed_is_no_finding() {
    let store = Store::small();
    let engine = store.open();
    record_each(&engine, 1..=6);
    engine.checkpoint().unwrap();
    record_each(&engine, 7..=10);
    store.disk.halt_at("WalPreTrim");
    let _ = engine.checkpoint();
    store.crash(engine);
    assert_eq!(names(&store), [0, 3, 6, 9, 12]);
    for (segment, findings) in [(1, 0), (2, 1)] {
        store.disk.flip_bit(&store.segments()[segment], SECTOR + 35, 0).unwrap();
        assert_eq!(store.builder().verify().unwrap().findings.len(), findings);
    }
}

#[test]
fn opening_without_writing_does_not_pile_up_segments() {
    let (store, engine, _) = with_two_lanes();
    engine.close().unwrap();
    store.open().close().unwrap();
    let before = store.disk.files();
    (0..5).for_each(|_| store.open().close().unwrap());
    assert_eq!(store.disk.files(), before);
}

#[test]
fn a_busy_log_is_filled_ahead_and_closing_gives_that_back() {
    let store = Store::new();
    let engine = store.open();
    record_each(&engine, 1..=64);
    assert!(last_segment_bytes(&store) < 65 * 512);
    engine.commit(views(1..=3000)).unwrap();
    let large = last_segment_bytes(&store).next_multiple_of(512);
    assert!(large < 128 << 10, "large groups gain nothing from fillers");
    record_each(&engine, 1..=3);
    assert_eq!(last_segment_bytes(&store), large + 512 + (256 << 10));
    engine.close().unwrap();
    assert_eq!(last_segment_bytes(&store), large + 5 * 512);
}

#[test]
fn a_log_is_filled_again_when_a_group_no_longer_fits() {
    let store = Store::new();
    let engine = store.open();
    record_each(&engine, 1..=65);
    let filled = last_segment_bytes(&store);
    record_each(&engine, 1..=512);
    assert_eq!(last_segment_bytes(&store), filled);
    record_each(&engine, [1]);
    assert_eq!(last_segment_bytes(&store), filled + 512 + (256 << 10));
}

#[test]
fn fillers_stay_within_the_segment() {
    let store = Store::tuned(Tuning::default().segment_bytes(100 * 512));
    let engine = store.open();
    record_each(&engine, 1..=110);
    let sizes: Vec<_> =
        store.segments().iter().map(|path| store.disk.peek(path).unwrap().len()).collect();
    assert_eq!(sizes, [100 * 512; 2]);
    let engine = store.crash_and_open(engine);
    assert_eq!((engine.event_count(), &engine.recovery_report().torn_tail), (110, &None));
}

#[test]
fn a_bad_batch_is_refused_whole() {
    let store = Store::new();
    let engine = store.open();
    assert_says(engine.commit(views([1, 0])), "entity 0");
    let mut unknown = views([1]);
    unknown.push(brownout::Event::new("other", id(1), 1.0, at(0)));
    assert_says(engine.commit(unknown), "no signal \"other\"");
    let mut wordy = views([1]);
    wordy.set_bookmark(vec![1; Batch::MAX_BOOKMARK_BYTES + 1]);
    assert_says(engine.commit(wordy), "the limit is 4096");
    assert_says(engine.commit(views(1..=Batch::MAX_EVENTS as u64 + 1)), "the limit is 1000000");
    assert_eq!(engine.commit(Batch::new()).unwrap().sequence.get(), 0);
    assert_eq!(last_segment_bytes(&store) / 512, 0);
}

#[test]
fn a_bookmark_is_committed_with_its_batch() {
    let store = Store::new();
    let mut engine = store.open();
    assert_eq!(engine.bookmark(), None);
    for (events, bookmark) in [(1..3, vec![1; 4096]), (0..0, vec![2])] {
        let mut batch = views(events);
        batch.set_bookmark(bookmark.clone());
        engine.commit(batch).unwrap();
        record_each(&engine, [9]);
        engine = store.crash_and_open(engine);
        assert_eq!(engine.bookmark().as_ref(), Some(&bookmark));
        engine.close().unwrap();
        engine = store.open();
        assert_eq!(engine.bookmark(), Some(bookmark));
    }
}
