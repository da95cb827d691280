//! The fjall backend opens after the crashes that fjall alone does not survive.

use std::fs;
use std::path::Path;

use brownout::StorageEngine;
use brownout::storage::{FjallBackend, FjallOptions, StorageError};
use tempfile::tempdir;

fn open(dir: &Path) -> FjallBackend {
    FjallBackend::open(dir, FjallOptions::default()).unwrap()
}

/// Writes two batches, and zeroes a sector in the middle of the second.
fn write_and_lose_a_sector(dir: &Path) {
    let backend = open(dir);
    backend.put(b"first", b"kept").unwrap();
    backend.put(b"second", &[7; 4000]).unwrap();
    drop(backend);
    let mut journal = fs::read(dir.join("0.jnl")).unwrap();
    journal[1024..1536].fill(0);
    fs::write(dir.join("0.jnl"), journal).unwrap();
}

#[test]
fn a_torn_last_batch_is_dropped() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    write_and_lose_a_sector(&dir);
    fs::remove_file(dir.join("closed")).unwrap();
    let backend = open(&dir);
    assert!(backend.scan_keys(b"").map(Result::unwrap).eq([b"first"]));
    assert_eq!(backend.damage(), [""; 0]);
}

#[test]
fn the_same_loss_after_a_clean_close_is_reported_until_dismissed() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    write_and_lose_a_sector(&dir);
    for _ in 0..2 {
        assert!(open(&dir).damage()[0].contains("0.damaged"));
    }
    fs::remove_file(dir.join("0.damaged")).unwrap();
    assert_eq!(open(&dir).damage(), [""; 0]);
}

#[test]
fn a_changed_sequence_number_is_reported() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    (0..2).for_each(|key| open(&dir).put(&[key], b"value").unwrap());
    let mut journal = fs::read(dir.join("0.jnl")).unwrap();
    let second_batch = journal.len() / 2;
    journal[second_batch + 5] = 0;
    fs::write(dir.join("0.jnl"), journal).unwrap();
    assert_eq!(open(&dir).damage().len(), 1);
}

/// Three batches, each of one key. Returns the journal without its preallocated zeros.
fn write_three(dir: &Path) -> Vec<u8> {
    (0..3).for_each(|key| open(dir).put(&[key], b"value").unwrap());
    fs::read(dir.join("0.jnl")).unwrap()
}

#[test]
fn damage_after_a_clean_close_costs_only_its_batch() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    let journal = write_three(&dir);
    let batch = journal.len() / 3;
    // The start, the count, the sequence number, a length, the value, the hash and the trailer.
    for offset in [0, 2, 11, 32, batch - 15, batch - 6, batch - 1] {
        let mut damaged = journal.clone();
        damaged[batch + offset] ^= 0x10;
        fs::write(dir.join("0.jnl"), &damaged).unwrap();
        let backend = open(&dir);
        assert!(backend.scan_keys(b"").map(Result::unwrap).eq([[0], [2]]), "byte {offset}");
        assert!(backend.lost_writes());
        assert_eq!(fs::read(dir.join("0.damaged")).unwrap(), damaged);
    }
    assert!(open(&dir).lost_writes());
    open(&dir).compact().unwrap();
    assert!(!open(&dir).lost_writes());
}

#[test]
fn after_a_crash_whole_batches_behind_a_break_are_kept_aside() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    let mut journal = write_three(&dir);
    let batch = journal.len() / 3;
    journal[batch + 20] ^= 1;
    fs::write(dir.join("0.jnl"), &journal).unwrap();
    fs::remove_file(dir.join("closed")).unwrap();
    let backend = open(&dir);
    assert!(backend.scan_keys(b"").map(Result::unwrap).eq([[0]]) && !backend.lost_writes());
    assert_eq!(fs::read(dir.join("torn")).unwrap(), journal[batch..]);
}

#[test]
fn a_changed_list_of_tables_is_refused() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    drop(open(&dir));
    let list = dir.join("keyspaces/1/v0");
    let mut bytes = fs::read(&list).unwrap();
    bytes[0] ^= 1;
    fs::write(list, bytes).unwrap();
    let refused = FjallBackend::open(&dir, FjallOptions::default());
    assert!(matches!(refused, Err(StorageError::Damaged(_))));
}

#[test]
fn an_interrupted_creation_starts_again() {
    let dir = tempdir().unwrap();
    let staging = dir.path().join("data.brownout-new");
    fs::create_dir(&staging).unwrap();
    fs::write(staging.join("0.jnl"), b"").unwrap();
    open(&dir.path().join("data")).put(b"key", b"value").unwrap();
    assert!(!staging.exists());
}

#[test]
fn a_second_opener_is_refused() {
    let dir = tempdir().unwrap();
    let dir = dir.path().join("data");
    let _first = open(&dir);
    assert!(FjallBackend::open(&dir, FjallOptions::default()).is_err());
}
