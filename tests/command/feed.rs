//! `kv`, and the commands that feed stores share with ledgers.

use brownout::feed::{SnapshotStore, Update};
use serde_json::json;

use crate::sandbox::*;

fn with_feed() -> Sandbox {
    let sandbox = Sandbox::new();
    let updates = [
        Update::put("a.1", "one\x1b", 1),
        Update::put("a.2", [0xff, 0], 2),
        Update::put("b", "", 3),
    ];
    SnapshotStore::open(sandbox.path("db")).unwrap().apply(updates, 4).unwrap();
    sandbox
}

#[test]
fn kv_reads_keys_ranges_and_the_cursor() {
    let sandbox = with_feed();
    assert_eq!(sandbox.ok("kv db get a.1"), "one\x1b");
    assert_eq!(sandbox.ok("kv db range a."), "a.1\t1\tone\\u{1b}\na.2\t2\t\\xff\\0\n");
    let expected = json!([
        {"key": "a.1", "value": "one\x1b", "version": 1},
        {"key": "a.2", "value_hex": "ff00", "version": 2},
    ]);
    assert_eq!(sandbox.json("kv db range a."), expected);
    assert_eq!(sandbox.json("kv db get a.1"), expected[0]);
    assert_eq!(sandbox.json("kv db range z"), json!([]));
    assert_eq!(sandbox.run("kv db get z --json").exited(1, &["no key"]).stdout, "null\n");
    assert_eq!(
        (sandbox.ok("kv db cursor"), sandbox.json("kv db cursor")),
        ("4\n".into(), json!({"cursor": 4}))
    );
}

#[test]
fn a_feed_store_is_verified_exported_and_imported() {
    let sandbox = with_feed();
    for arguments in ["verify db", "export db backup", "import backup copy"] {
        sandbox.ok(arguments);
    }
    let status = sandbox.json("status copy");
    assert_eq!([&status["entries"], &status["cursor"]], [3, 4]);
    assert_eq!(status, sandbox.json("status db"));
}

#[test]
fn a_feed_store_that_has_lost_batches_serves_nothing() {
    let harms: [fn(&Sandbox); 3] = [
        |sandbox| flip_byte(&sandbox.path("db/data/0.jnl"), 40),
        |sandbox| std::fs::remove_dir_all(sandbox.path("db/data")).unwrap(),
        |sandbox| {
            std::fs::remove_dir_all(sandbox.path("db/data")).unwrap();
            std::fs::create_dir(sandbox.path("db/data")).unwrap();
        },
    ];
    for harm in harms {
        let sandbox = with_feed();
        harm(&sandbox);
        for arguments in ["kv db range", "export db backup", "verify db"] {
            let outcome = sandbox.run(arguments).exited(1, &[]);
            assert!((outcome.stdout + &outcome.stderr).contains("has lost writes"), "{arguments}");
        }
        let mut store = SnapshotStore::open(sandbox.path("db")).unwrap();
        store.begin_resync().unwrap();
        store.stage([Update::put("c", "new", 5)]).unwrap();
        store.finish_resync(5).unwrap();
        drop(store);
        assert_eq!(sandbox.ok("kv db range"), "c\t5\tnew\n");
    }
}

#[test]
fn the_two_kinds_of_store_are_not_mistaken_for_each_other() {
    let sandbox = with_feed();
    sandbox.run("ingest db events.csv").exited(2, &["it is a feed store"]);
    sandbox.ok("ingest ledger events.csv --backend log");
    sandbox.run("kv ledger cursor").exited(2, &["it is a ledger store"]);
    sandbox.run("kv missing cursor").exited(2, &["does not exist"]);
    assert!(!sandbox.path("missing").exists());
}
