//! A saved case holds the trace. It replays exactly until the store is fixed.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::journal::{Bug, Journal};
use crate::{failure, simulation};

pub fn command(dir: &Path, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_brownout-sim"));
    command.current_dir(dir).args(line.split(' ')).arg("--json");
    command
}

#[track_caller]
pub fn json(command: &mut Command, code: i32) -> Value {
    let output = command.output().unwrap();
    let text = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert_eq!(output.status.code(), Some(code), "{}{}", text[0], text[1]);
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| text[1].as_ref().into())
}

#[test]
fn a_race_replays_exactly() {
    let dir = tempfile::tempdir().unwrap();

    let story = || {
        let report = simulation(Journal(Some(Bug::RepliesBeforeSync)), 64).cases(dir.path()).run();
        failure(&report, "INV-CR-2", &["case file"]);
        let failure =
            serde_json::from_str::<Value>(&report.to_json()).unwrap()["failures"][0].take();
        ["message", "expected", "found", "story", "explanation"].map(|key| failure[key].clone())
    };
    let found = story();
    assert_eq!([story(), story()], [found.clone(), found]);
}

#[test]
fn a_case_passes_once_its_store_is_fixed() {
    let dir = tempfile::tempdir().unwrap();
    let run = |bug| simulation(Journal(bug), 1).cases(dir.path()).run();
    for _found_and_replayed in 0..2 {
        failure(&run(Some(Bug::NeverSyncs)), "INV-CR-2", &["case file"]);
    }
    // The test's second copy gets past this too, with a directory of its own.
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 1);
    let fixed = run(None);
    assert!(fixed.passed(), "{fixed}");
}

#[test]
fn the_golden_case_names_its_source_line() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/golden");
    let report = json(&mut command(&golden, "replay sim-case-v3-trace.case"), 1);
    let explanation = report["failure"]["explanation"].to_string();
    assert!(
        explanation.contains("a sync of list") && explanation.contains(".rs:"),
        "{explanation}"
    );
    json(&mut command(&golden, "replay sim-case-v3-trace.case --subject example-on-path"), 0);
}

#[test]
fn a_trace_cannot_lead_out_of_the_directory() {
    let golden = include_str!("../../../corpus/golden/sim-case-v3-trace.case");
    let dir = tempfile::tempdir().unwrap();
    let edited = golden.replace(r#"[0,"list"]"#, r#"[0,"../list"]"#);
    assert_ne!(edited, golden);
    std::fs::write(dir.path().join("x.case"), edited).unwrap();
    let error = json(&mut command(dir.path(), "replay x.case"), 2).to_string();
    assert!(error.contains("a name that no file can have"), "{error}");
}

#[test]
fn shards_add_up_to_the_whole() {
    let dir = tempfile::tempdir().unwrap();
    let run = |flags| format!("run --subject example-on-path --seeds 2 {flags}");
    for shard in [1, 2] {
        let summary = json(&mut command(dir.path(), &run(format!("--shard {shard}/2"))), 0);
        std::fs::write(dir.path().join(format!("{shard}.json")), summary.to_string()).unwrap();
    }
    let whole = json(&mut command(dir.path(), &run("--jobs 2".to_owned())), 0);
    let merged = json(&mut command(dir.path(), "merge 1.json 2.json"), 0);
    assert_eq!((&merged["digest"], &merged["runs"]), (&whole["digest"], &2.into()));
}
