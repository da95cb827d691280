//! A sector that cannot be read is never taken for lost data, and never keeps a reader out.

#![cfg(feature = "engine")]

use std::path::Path;

use brownout::StorageEngine;
use brownout::storage::{LogBackend, LogOptions, StorageError};
use brownout_sim::{Disk, Fault, Profile};

#[test]
fn only_a_read_only_open_passes_over_an_unreadable_batch() {
    let mut batches_hit = 0;
    for seed in 0..20 {
        let disk = Disk::new(Profile::Posix, seed);
        let open = |read_only| {
            let options = LogOptions::default().read_only(read_only);
            LogBackend::open(disk.env(), Path::new("data"), options)
        };
        let storage = open(false).unwrap();
        (0..30).for_each(|key| storage.put(&[key], b"value").unwrap());
        drop(storage);
        disk.sync_all().unwrap();
        disk.inject(Fault::UnreadableSector, 0);
        assert!(matches!(open(false), Err(StorageError::Io(_))));
        if !disk.damage()[0].path.ends_with("head") {
            let storage = open(true).unwrap();
            assert!(storage.lost_writes() && storage.damage()[0].contains("cannot be read"));
            assert_eq!(storage.scan_prefix(b"").map(Result::unwrap).count(), 29);
            batches_hit += 1;
        }
    }
    assert!(batches_hit > 0);
}
