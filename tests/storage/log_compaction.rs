//! The log backend gives space back, in steps that come to an end.

use brownout::env::{Knob, Knobs};
use brownout::storage::{LogBackend, LogOptions};
use brownout::{Env, StorageEngine};
use tempfile::tempdir;

use crate::{content, files, open_log};

#[test]
fn overwriting_does_not_grow_the_store() {
    let dir = tempdir().unwrap();
    let storage = open_log(dir.path());
    for round in 0..200u8 {
        storage.put(&[round % 4], &[round; 900]).unwrap();
        assert!((0..100).any(|_| !storage.maintain().unwrap()), "compaction never rests");
    }
    let size: usize = files(dir.path()).values().map(Vec::len).sum();
    assert!(size < 12_000, "{size} bytes hold four values");
    drop(storage);
    assert!(content(&open_log(dir.path())).into_values().map(|value| value[0]).eq(196..200));
}

#[test]
fn a_pass_looks_at_each_key_once_however_many_segments_there_are() {
    const KEYS: u8 = 100;
    let disk = brownout_sim::Disk::new(Default::default(), 0);
    let env = disk.env().with_knobs(Knobs::USUAL.with(Knob::CompactionStepKeys, 1));
    let storage =
        LogBackend::open(env, "data".as_ref(), LogOptions::default().file_bytes(512)).unwrap();
    // Each key has a segment to itself, and the oldest segment has the last key.
    (0..KEYS).rev().for_each(|key| storage.put(&[key], b"value").unwrap());
    let steps = (0..).take_while(|_| storage.maintain().unwrap()).count();
    assert!((KEYS.into()..=2 * usize::from(KEYS)).contains(&steps), "{steps} steps");
    assert_eq!(content(&storage).len(), usize::from(KEYS));
}

#[test]
fn deleted_keys_stay_deleted_once_their_segments_are_gone() {
    let dir = tempdir().unwrap();
    let storage = open_log(dir.path());
    (0..20).for_each(|key| storage.put(&[key], b"value").unwrap());
    (0..20).for_each(|key| storage.delete(&[key]).unwrap());
    storage.compact().unwrap();
    drop(storage);
    assert_eq!(files(dir.path()).len(), 1, "only the head is left");
    assert!(content(&open_log(dir.path())).is_empty());
}

#[test]
fn a_read_only_backend_changes_nothing() {
    let dir = tempdir().unwrap();
    let open = |dir| LogBackend::open(Env::real(), dir, LogOptions::default().read_only(true));
    let missing = dir.path().join("missing");
    let error = open(&missing).unwrap_err().to_string();
    assert!(error.starts_with("cannot list") && !missing.exists(), "{error}");

    let storage = open_log(dir.path());
    (0..20).for_each(|round| storage.put(b"key", &[round]).unwrap());
    std::mem::forget(storage);
    let before = files(dir.path());
    let storage = open(dir.path()).unwrap();
    assert!(storage.get(b"key").unwrap().is_some());
    for refused in [storage.put(b"key", b""), storage.compact()] {
        assert!(refused.unwrap_err().to_string().ends_with("is open read-only"));
    }
    assert!(!storage.maintain().unwrap());
    drop(storage);
    assert_eq!(files(dir.path()), before);
}
