use std::time::{Duration, UNIX_EPOCH};

use brownout::{AlwaysNo, CheckpointKind, CheckpointPolicy, Engine, Error, Generation};

use crate::fixture::*;

fn names(engine: &Engine) -> Vec<String> {
    engine.checkpoints().into_iter().map(|info| info.name).collect()
}

fn create(engine: &Engine, names: &[&str]) -> Vec<Generation> {
    names.iter().map(|name| engine.create_checkpoint(Some(name)).unwrap().id).collect()
}

fn keeping(store: &Store, retention: usize) -> Engine {
    store.builder().policy(CheckpointPolicy::default().with_retention(retention)).open().unwrap()
}

#[test]
fn the_list_is_newest_first_whatever_the_clock_does_and_survives_a_crash() {
    let (store, engine, _) = with_two_lanes();
    store.disk.set_time(UNIX_EPOCH + Duration::from_nanos(at(0).as_nanos() + 5));
    let first = engine.create_checkpoint(None).unwrap();
    assert_eq!(first.name, "checkpoint-2024-03-01T12:00:00Z");
    assert_eq!(
        (first.events, first.entries, first.sequence.get(), first.kind()),
        (33, 33, 33, CheckpointKind::Manual)
    );
    assert_eq!([first.kind().name(), CheckpointKind::Automatic.name()], ["manual", "automatic"]);
    let chunks = &engine.checkpoint_keys(first.id).unwrap()[1..];
    let bytes: usize =
        chunks.iter().map(|key| engine.storage().get(key).unwrap().unwrap().len()).sum();
    assert_eq!(first.bytes, bytes as u64);

    store.disk.set_time(UNIX_EPOCH);
    let second = engine.create_checkpoint(Some("été ☀")).unwrap();
    assert_eq!(store.crash_and_open(engine).checkpoints(), [second, first]);
}

#[test]
fn an_ambiguous_name_is_never_guessed_at() {
    let engine = Store::new().open();
    let ids = create(&engine, &["twice", "twice", "1", "4"]);
    assert_says(engine.find_checkpoint("twice"), "#2, #1");
    assert_says(engine.find_checkpoint("1"), "#3, #1");
    for (text, id) in [("#1", ids[0]), ("2", ids[1]), ("4", ids[3])] {
        assert_eq!(engine.find_checkpoint(text).unwrap().id, id);
    }
    assert!(matches!(engine.find_checkpoint("other"), Err(Error::UnknownCheckpoint(_))));
    for name in ["", "#5", "a\u{1b}[2J", &"x".repeat(129)] {
        assert_says(engine.create_checkpoint(Some(name)), "cannot name a checkpoint");
    }
}

#[test]
fn retention_keeps_the_newest_and_the_pinned() {
    for (retention, expected) in
        [(0, &["d", "c", "b", "a"][..]), (1, &["d", "a"]), (2, &["d", "c", "a"])]
    {
        let store = Store::new();
        let engine = keeping(&store, retention);
        engine.pin_checkpoint(create(&engine, &["a"])[0], true).unwrap();
        // The store remembers the number.
        let engine = store.crash_and_open(engine);
        create(&engine, &["b", "c", "d"]);
        assert_eq!(names(&engine), expected);
    }
    let store = Store::new();
    let engine = store.open();
    create(&engine, &["x"; 12]);
    assert_eq!(engine.checkpoints().len(), 10);
    drop(engine);
    drop(keeping(&store, 1));
    assert_eq!(store.open().status().retention, 10, "opening alone changes nothing");
    let engine = keeping(&store, 1);
    engine.create_pinned_checkpoint(Some("pinned")).unwrap();
    assert_eq!(names(&engine), ["pinned", "x"]);
    let engine = store.crash_and_open(engine);
    create(&engine, &["only"]);
    assert_eq!(names(&engine), ["only", "pinned"]);
}

#[test]
fn the_presets_are_as_documented() {
    let presets = [
        CheckpointPolicy::default(),
        CheckpointPolicy::automated(),
        CheckpointPolicy::minimal(),
        CheckpointPolicy::safe(),
    ];
    let found = presets.map(|policy| (policy.retention, policy.automatic, policy.confirm));
    assert_eq!(found, [(10, true, true), (20, true, false), (3, false, false), (50, true, true)]);
}

#[test]
fn deleting_a_checkpoint_frees_its_chunks_but_not_what_fallback_needs() {
    let store = Store::small();
    let engine = store.open();
    let ids = ["old", "a", "b"].map(|name| {
        engine.commit(views(1..=8)).unwrap();
        create(&engine, &[name])[0]
    });
    assert_eq!(stored_keys(&engine), 9);
    ids.into_iter().for_each(|id| engine.delete_checkpoint(id).unwrap());
    assert_eq!((stored_keys(&engine), engine.checkpoints().len()), (6, 0));
    assert_says(engine.delete_checkpoint(ids[0]), "no checkpoint");
    harm(&engine, ids[2], 1);
    assert_eq!(store.crash_and_open(engine).event_count(), 24);
}

#[test]
fn a_damaged_or_unreadable_manifest_neither_stops_collection_nor_costs_sound_chunks() {
    let fill = |store: &Store| {
        let engine = store.open();
        let ids = ["a", "b", "c", "d"].map(|name| {
            engine.commit(views(1..=8)).unwrap();
            create(&engine, &[name])[0]
        });
        (engine, ids)
    };
    let store = Store::small();
    let (engine, ids) = fill(&store);
    harm(&engine, ids[0], 0);
    let engine = store.crash_and_open(engine);
    while engine.tick().unwrap() {}
    assert_eq!(stored_keys(&engine), 1 + 3 * 3);

    for call in 0..8 {
        let store = Store::small();
        let (engine, ids) = fill(&store);
        let engine = store.crash_and_open(engine);
        store.disk.inject(brownout_sim::Fault::IoError, call);
        let _ = engine.tick();
        store.disk.clear_faults();
        ids.into_iter().for_each(|id| drop(engine.rollback(id).unwrap()));
    }
}

#[test]
fn a_refused_deletion_keeps_the_checkpoint() {
    let engine = Store::new().builder().confirmation(AlwaysNo).open().unwrap();
    assert!(matches!(engine.delete_checkpoint(create(&engine, &["kept"])[0]), Err(Error::Refused)));
    assert_eq!(names(&engine), ["kept"]);
}

#[test]
fn a_failed_removal_is_not_fatal() {
    let mut failed_removals = 0;
    for call in 0..40 {
        let store = Store::small();
        let engine = keeping(&store, 1);
        for _ in 0..2 {
            record_each(&engine, 1..=8);
            create(&engine, &["old"]);
        }
        record_each(&engine, 1..=8);
        store.disk.inject(brownout_sim::Fault::IoError, call);
        let created = engine.create_checkpoint(Some("new"));
        store.disk.clear_faults();
        if created.is_ok() && stored_keys(&engine) > 6 {
            failed_removals += 1;
            let engine = store.crash_and_open(engine);
            while engine.tick().unwrap() {}
            assert_eq!((names(&engine), stored_keys(&engine)), (vec!["new".to_owned()], 6));
        }
    }
    assert!(failed_removals > 0);
}

#[test]
fn a_named_checkpoint_never_inherits_a_damaged_chunk() {
    let (_store, engine, _) = with_two_lanes();
    engine.checkpoint().unwrap();
    harm(&engine, newest(&engine), 1);
    let id = create(&engine, &["sound"])[0];
    record_each(&engine, [99]);
    engine.rollback(id).unwrap();
    assert_eq!(engine.event_count(), 33);
}
