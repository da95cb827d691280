//! `engine-fjall` reaches the real adapters: it fails once one of their syncs does nothing.

use std::process::Command;

use crate::cases::{command, json};

/// The first failure, with the syncs of the files whose path holds `part` turned off.
fn failure_without_syncs_of(part: &str) -> String {
    let dir = tempfile::tempdir().unwrap();
    let (source, library) = (include_str!("no_sync.c"), dir.path().join("no_sync.so"));
    std::fs::write(dir.path().join("no_sync.c"), source).unwrap();
    let mut cc = Command::new("cc");
    cc.current_dir(&dir).args(["-shared", "-fPIC", "no_sync.c", "-o"]).arg(&library);
    assert!(cc.status().unwrap().success());
    let mut run =
        command(dir.path(), "run --subject engine-fjall --seeds 16 --max-failures 1 --jobs 1");
    json(run.env("LD_PRELOAD", library).env("NO_SYNC_OF", part), 1)["failures"][0].to_string()
}

#[test]
fn a_sync_of_the_log_that_does_nothing_is_found() {
    let failure = failure_without_syncs_of("/wal/0");
    assert!(
        failure.contains("a sync of db/wal/") && failure.contains("brownout::wal"),
        "{failure}"
    );
}

#[test]
#[ignore = "slow"]
fn a_sync_of_fjalls_journal_that_does_nothing_is_found() {
    let failure = failure_without_syncs_of("/data/0.jnl");
    assert!(failure.contains("a sync of db/data/0.jnl"), "{failure}");
}

#[test]
fn fjall_flushes_and_compacts_in_most_runs() {
    let dir = tempfile::tempdir().unwrap();
    let summary =
        json(&mut command(dir.path(), "run --subject engine-fjall --seeds 3 --jobs 1"), 0);
    let compacted = summary["counters"]["runs_in_which_fjall_compacted"].as_u64();
    assert!(compacted > Some(1), "{summary:#}");
}
