//! Every case in `corpus/` still does what it says, and the stored formats still read.

#![cfg(feature = "cli")]

use std::path::{Path, PathBuf};
use std::process::Command;

use brownout_sim::fuzzing;
use serde_json::{Value, json};

fn corpus() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus")
}

fn cases_under(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| if path.is_dir() { cases_under(&path) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|extension| extension == "case")).collect()
}

#[test]
fn each_case_passes_or_fails_as_it_expects() {
    let mut paths = cases_under(&corpus().join("cases"));
    assert!(!paths.is_empty());
    paths
        .extend(["v1", "v2", "v3-aim"].map(|v| corpus().join(format!("golden/sim-case-{v}.case"))));
    for path in paths {
        let case: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_brownout-sim"));
        let output = command.args(["replay", "--json"]).arg(&path).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout)
            .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
        let verdict = match &report["failure"] {
            Value::Null => json!("pass"),
            failure => json!({ "fail": failure["invariant"] }),
        };
        assert_eq!(verdict, case["expect"], "{}: {report:#}", path.display());
        // A case whose fault or crash no longer lands guards against nothing.
        assert_eq!(report["notes"], json!([]), "{}", path.display());
    }
}

#[test]
fn the_golden_files_are_written_back_byte_for_byte() {
    let golden = |name| std::fs::read(corpus().join("golden").join(name)).unwrap();
    for version in ["v1", "v2", "v3-trace", "v3-aim"] {
        let case = golden(format!("sim-case-{version}.case"));
        assert_eq!(fuzzing::reencode_case(&case), Ok(case));
    }
    // A summary that lacks a later count is given it, as 0.
    let summary = golden("sim-summary-v1.json".to_owned());
    let again = String::from_utf8(fuzzing::reencode_summary(&summary).unwrap()).unwrap();
    assert_eq!(again.replace("  \"branch_checks\": 0,\n", "").into_bytes(), summary);
}

#[test]
fn a_fuzzers_seed_is_the_campaigns_run_until_it_is_edited() {
    for subject in ["engine", "engine-threads"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_brownout-sim"));
        let output =
            command.args(["replay", "7", "--json", "--subject", subject]).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let digest = |edits: &[u8]| {
            let bytes = [&[0, 7, 0, 0, 0, 0, 0, 0, 0], edits].concat();
            format!("{:016x}", fuzzing::run_bytes(subject, &bytes).unwrap())
        };
        assert_eq!(report["digest"], digest(&[]));
        // The first number of the faults' stream after the one that makes a run long.
        assert_ne!(digest(&[3, 0, 1, 0, 0]), digest(&[3, 0, 1, 255, 255]));
    }
}

#[test]
fn a_fuzzers_bytes_make_a_case_that_can_be_saved() {
    let bytes: Vec<u8> = (0..=255).cycle().take(900).collect();
    fuzzing::run_bytes("example", &bytes).unwrap();
    fuzzing::run_bytes("example", &[]).unwrap();
    let failure = fuzzing::run_bytes("example-no-sync", &bytes).unwrap_err();
    let (_, case) = failure.split_once('\n').unwrap();
    assert_eq!(fuzzing::reencode_case(case.as_bytes()), Ok(case.into()));
}
