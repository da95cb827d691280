use std::path::Path;
use std::time::Duration;

use brownout::flat::{
    DecodeError, ENTRY_BYTES, decode_entry, decode_meta, encode_entry, encode_meta, meta_key,
};
use brownout::storage::{InMemoryBackend, LogBackend, LogOptions, Tag, encode_key};
use brownout::{
    CheckpointMeta, Error, NoopWal, Schema, Sequence, Signal, SignalLedger, StorageEngine,
    Timestamp, Window, hash_checkpoint_payload,
};
use proptest::prelude::*;

use crate::fixture::*;

const ENTRIES: &[u8] = include_bytes!("../../corpus/golden/flat/entries.bin");
const META_V1: &[u8] = include_bytes!("../../corpus/golden/flat/meta-v1.bin");
const META_V2: &[u8] = include_bytes!("../../corpus/golden/flat/meta-v2.bin");

fn golden_schema() -> Schema {
    let view = Signal::new("view").with_half_lives([3600, 1800].map(Duration::from_secs));
    Schema::builder().signal(view).build().unwrap()
}

fn empty() -> SignalLedger {
    SignalLedger::new(golden_schema(), NoopWal)
}

fn golden_ledger() -> SignalLedger {
    let ledger = empty();
    for (entity, weight, seconds) in
        [(258, 1.5, 3630), (7, 2.0, 30), (7, 4.0, 3630), (7, 0.0, 1830)]
    {
        ledger.record_signal("view", id(entity), weight, at(seconds)).unwrap();
    }
    ledger
}

fn meta() -> CheckpointMeta {
    CheckpointMeta::new(at(3630), Sequence::new(4))
}

fn entry_key(entity: u64) -> Vec<u8> {
    encode_key(id(entity), Tag::Sig, &[0, 0])
}

fn put_golden(storage: &dyn StorageEngine, meta: &[u8]) {
    storage.put(&entry_key(7), &ENTRIES[..ENTRY_BYTES]).unwrap();
    storage.put(&entry_key(258), &ENTRIES[ENTRY_BYTES..]).unwrap();
    storage.put(&meta_key(), meta).unwrap();
    storage.flush().unwrap();
}

fn golden(meta: &[u8]) -> InMemoryBackend {
    let storage = InMemoryBackend::new();
    put_golden(&storage, meta);
    storage
}

fn pairs(storage: &dyn StorageEngine) -> Vec<(Vec<u8>, Vec<u8>)> {
    storage.scan_prefix(&[]).map(Result::unwrap).collect()
}

#[test]
fn a_checkpoint_is_the_golden_bytes() {
    let storage = InMemoryBackend::new();
    golden_ledger().checkpoint(&storage, meta()).unwrap();
    assert_eq!(pairs(&storage), pairs(&golden(META_V2)));
    assert_eq!(meta_key(), b"\0\0\0\0\0\0\0\0\0\x02meta");
    assert_eq!(encode_meta(&meta()), META_V1);
}

#[test]
fn both_versions_restore() {
    let hash = hash_checkpoint_payload(ENTRIES.chunks(ENTRY_BYTES));
    for (bytes, expected) in [(META_V1, meta()), (META_V2, meta().with_payload_hash(hash))] {
        let ledger = empty();
        assert_eq!(ledger.restore(&golden(bytes)).unwrap(), Some(expected));
        assert_eq!(ledger.entries(), golden_ledger().entries());
    }
    assert_eq!(empty().restore(&InMemoryBackend::new()).unwrap(), None);
}

#[test]
fn ten_entries_make_eleven_keys_and_the_next_checkpoint_drops_those_that_are_gone() {
    let (storage, ledger) = (InMemoryBackend::new(), empty());
    (1..=10).for_each(|entity| ledger.record_signal("view", id(entity), 1.0, at(0)).unwrap());
    ledger.checkpoint(&storage, meta()).unwrap();
    assert_eq!(pairs(&storage).len(), 11);

    let foreign = encode_key(id(3), Tag::Meta, b"title");
    storage.put(&foreign, b"kept").unwrap();
    golden_ledger().checkpoint(&storage, meta()).unwrap();
    let keys: Vec<_> = pairs(&storage).into_iter().map(|(key, _)| key).collect();
    assert_eq!(keys, [meta_key(), foreign, entry_key(7), entry_key(258)]);
    assert!(ledger.restore(&storage).unwrap().is_some());
    assert_eq!(ledger.entry_count(), 2);
}

#[test]
fn a_wrong_hash_restores_nothing() {
    let zeroed = [&META_V2[..17], &[0; 32]].concat();
    let (undecodable, incomplete) = (golden(META_V2), golden(META_V2));
    undecodable.put(&entry_key(258), b"junk").unwrap();
    incomplete.delete(&entry_key(7)).unwrap();
    for storage in [golden(&zeroed), undecodable, incomplete] {
        let ledger = empty();
        assert_eq!(ledger.restore(&storage).unwrap(), None);
        assert_eq!(ledger.entry_count(), 0);
    }
}

#[test]
fn bytes_that_do_not_decode_are_an_error_and_not_an_empty_store() {
    let with = |key: Vec<u8>, value: &[u8]| {
        let (storage, ledger) = (golden(META_V1), empty());
        storage.put(&key, value).unwrap();
        let result = ledger.restore(&storage);
        assert_eq!(ledger.entry_count(), 0);
        result
    };
    assert_says(with(entry_key(258), &ENTRIES[..900]), "ends too soon");
    assert_says(with(entry_key(9), &ENTRIES[..ENTRY_BYTES]), "another key");
    assert_says(with(meta_key(), &META_V2[..18]), "meta is damaged");
    assert_says(with(meta_key(), &[0; 17]), "not one that ever existed");
    assert!(matches!(with(meta_key(), &[3; 49]), Err(Error::NewerFormat { found: 3, .. })));
    assert_says(
        SignalLedger::new(Schema::default(), NoopWal).restore(&golden(META_V1)),
        "holds signal 0",
    );

    for (offset, bytes) in
        [(1, &[0; 8][..]), (21, &f64::NAN.to_le_bytes()), (45, &[60]), (46, &[168])]
    {
        let mut entry = ENTRIES[..ENTRY_BYTES].to_vec();
        entry[offset..][..bytes.len()].copy_from_slice(bytes);
        assert!(matches!(decode_entry(&entry), Err(DecodeError::Malformed(_))), "offset {offset}");
    }
}

#[test]
fn rings_that_start_at_another_slot_are_read_and_written_back_as_they_came() {
    let mut foreign = ENTRIES[..ENTRY_BYTES].to_vec();
    foreign[71..311].rotate_right(4 * 5);
    foreign[45] = (foreign[45] + 5) % 60;
    foreign[55..71].fill(0);
    assert_eq!(decode_entry(&foreign), decode_entry(&ENTRIES[..ENTRY_BYTES]));

    let (storage, ledger) = (golden(META_V1), empty());
    storage.put(&entry_key(7), &foreign).unwrap();
    ledger.restore(&storage).unwrap();
    ledger.checkpoint(&storage, meta()).unwrap();
    assert_eq!(storage.get(&entry_key(7)).unwrap().unwrap(), foreign);

    ledger.record_signal("view", id(7), 1.0, at(3630)).unwrap();
    ledger.checkpoint(&storage, meta()).unwrap();
    let stored = decode_entry(&storage.get(&entry_key(7)).unwrap().unwrap()).unwrap();
    assert_eq!(stored.count(Window::Hour, at(3630)), 3);
}

fn flat_store(meta: &[u8]) -> Store {
    let store = Store::new();
    store.disk.create_dir("db").unwrap();
    put_golden(
        &LogBackend::open(store.disk.env(), Path::new("db/data"), LogOptions::default()).unwrap(),
        meta,
    );
    store.disk.sync_all().unwrap();
    store
}

#[test]
fn the_engine_upgrades_a_flat_store() {
    for (meta, version) in [(META_V1, 1), (META_V2, 2)] {
        let store = flat_store(meta);
        let open = || store.at("db").schema(golden_schema());
        let before = store.image();
        assert_eq!(open().read_only(true).open().unwrap().entries(), golden_ledger().entries());
        assert!(open().verify().unwrap().recovers);
        assert_eq!(store.image(), before);

        let engine = open().create(false).open().unwrap();
        assert_eq!(engine.recovery_report().upgraded_from, Some(version));
        assert_eq!(engine.record("view", id(9), 1.0, at(0)).unwrap().sequence, Sequence::new(5));
        harm(&engine, newest(&engine), 1);
        store.crash(engine);

        let engine = store.at("db").open().unwrap();
        assert_eq!((engine.recovery_report().upgraded_from, engine.event_count()), (None, 5));
        assert_eq!(engine.storage().get(&meta_key()).unwrap(), None);
        assert_eq!(engine.storage().get(&entry_key(7)).unwrap(), None);
    }
}

#[test]
fn an_upgraded_store_never_falls_back_to_its_log_alone() {
    let store = flat_store(META_V1);
    let engine = store.at("db").schema(golden_schema()).open().unwrap();
    (1..=2).for_each(|generation| harm(&engine, brownout::Generation::new(generation), 0));
    store.crash(engine);
    assert_says(store.at("db").open(), "does not reach back");
}

#[test]
fn a_backend_that_holds_no_flat_checkpoint_is_not_taken_over() {
    let store = Store::new();
    store.disk.create_dir("db").unwrap();
    drop(LogBackend::open(store.disk.env(), Path::new("db/data"), LogOptions::default()).unwrap());
    assert_says(store.builder().open(), "no log and no flat checkpoint");
    assert!(store.segments().is_empty());
}

#[test]
fn a_damaged_flat_store_is_not_upgraded() {
    let zeroed = [&META_V2[..17], &[0; 32]].concat();
    assert_says(
        flat_store(&zeroed).at("db").schema(golden_schema()).open(),
        "fails its BLAKE3 hash",
    );
    let endless = encode_meta(&CheckpointMeta::new(at(0), Sequence::new(1 << 62)));
    assert_says(flat_store(&endless).at("db").schema(golden_schema()).open(), "out of range");
}

#[test]
fn a_checkpoint_is_durable_only_after_its_flush() {
    for (point, entries) in [("CheckpointPreFlush", 0), ("CheckpointPostFlush", 2)] {
        let disk = Store::new().disk;
        let open =
            || LogBackend::open(disk.env(), Path::new("data"), LogOptions::default()).unwrap();
        disk.halt_at(point);
        let _ = golden_ledger().with_env(disk.env()).checkpoint(&open(), meta());
        assert!(disk.is_halted());
        disk.crash_losing_all();
        let ledger = empty();
        ledger.restore(&open()).unwrap();
        assert_eq!(ledger.entry_count(), entries);
    }
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn entries_round_trip(entity in 1u64.., start in prop_oneof![Just(0), any::<u64>()], events in prop::collection::vec((0..1u64 << 50, -1e9..1e9), 1..40)) {
        let ledger = empty();
        for (offset, weight) in events {
            let time = Timestamp::from_nanos(start.saturating_add(offset >> (offset % 16)));
            ledger.record_signal("view", id(entity), weight, time).unwrap();
        }
        let entry = ledger.entries().remove(0);
        let bytes = encode_entry(&entry);
        prop_assert_eq!(bytes.len(), 983);
        prop_assert_eq!(decode_entry(&bytes), Ok(entry));
    }

    #[test]
    fn metas_round_trip(time: u64, sequence: u64, hash: Option<[u8; 32]>) {
        let plain = CheckpointMeta::new(Timestamp::from_nanos(time), Sequence::new(sequence));
        let meta = hash.map_or(plain, |hash| plain.with_payload_hash(hash));
        prop_assert_eq!(decode_meta(&encode_meta(&meta)), Ok(meta));
    }

    #[test]
    fn a_changed_payload_changes_the_hash(byte in 0..ENTRIES.len(), bit in 0..8u8, split in 1..ENTRY_BYTES) {
        let mut changed = ENTRIES.to_vec();
        changed[byte] ^= 1u8 << bit;
        let hash = hash_checkpoint_payload(ENTRIES.chunks(ENTRY_BYTES));
        prop_assert_ne!(hash_checkpoint_payload(changed.chunks(ENTRY_BYTES)), hash);
        prop_assert_ne!(hash_checkpoint_payload([&ENTRIES[..split], &ENTRIES[split..]]), hash);
    }
}
