//! `--depth 2` crashes the reader or the checker as it recovers.

use std::fs;

use crate::sandbox::{Run, Sandbox};

const READ: [&str; 2] = ["--read", "./program {dir}"];
const CHECK: [&str; 2] = [
    "--check",
    r#"v=$(./program "$BROWNOUT_DIR"); [ "$v" = new! ] || { [ "$v" = old! ] && ! [ -s "$BROWNOUT_STDOUT" ]; }"#,
];

/// The program `programs/journal.c`, built with this flag.
fn journal(flag: &str) -> Sandbox {
    let sandbox = Sandbox::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/exec/programs/journal.c");
    sandbox.compile(source.as_ref(), flag);
    sandbox
}

fn put(sandbox: &Sandbox, judge: [&str; 2], flags: &[&str]) -> Run {
    fs::write(sandbox.path("data/table"), "old!").unwrap();
    sandbox.run(&[&judge, flags].concat(), &["./program", "data", "new!"])
}

#[test]
fn a_recovery_that_syncs_before_it_removes_the_journal_passes() {
    let sandbox = journal("-g");
    for judge in [READ, CHECK] {
        let run = put(&sandbox, judge, &["--depth", "2"]);
        run.assert_exit(0);
        assert_eq!(run.json["exhaustive"], true);
        assert!(run.json["recoveries"].as_u64() > Some(8), "{:#}", run.json);
        assert_eq!(run.json["warnings"].to_string(), "[]");
    }
}

#[test]
fn a_journal_that_is_removed_before_its_table_is_durable_takes_two_crashes() {
    let sandbox = journal("-DNEVER_SYNCS");
    put(&sandbox, CHECK, &[]).assert_exit(0);
    let ids = [READ, CHECK].map(|judge| {
        let run = put(&sandbox, judge, &["--depth", "2"]);
        let message = run.explanations()[0];
        assert!(message.starts_with("in recovery, removal of journal landed"), "{message}");
        let failure = &run.json["failures"][0];
        assert_eq!(failure["first_crash"]["power_loss"], true);
        assert_eq!((&failure["kind"], &failure["fix_verified"]), (&"loses".into(), &true.into()));
        // One for the table that it wrote itself, and one for what a killed process had written.
        assert_eq!(run.explanations().len(), 2, "{:#}", run.json);
        failure["id"].to_string()
    });
    assert_eq!(ids[0], ids[1]);
}

#[test]
fn a_recovery_that_trusts_what_a_killed_process_wrote_loses_it_with_the_power() {
    let sandbox = journal("-DTRUSTS_THE_TABLE");
    let run = put(&sandbox, CHECK, &["--depth", "2", "--html", "page", "--junit", "xml"]);
    assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
    let failure = &run.json["failures"][0];
    assert_eq!(failure["first_crash"]["power_loss"], false);
    assert!(failure["lost"][0]["call"].as_u64() <= failure["first_crash"]["crash_after"].as_u64());
    run.assert_says("failures", "have recovery fsync table before call");
    assert_eq!(failure["fix_verified"], true);
    for report in ["page", "xml"] {
        let text = fs::read_to_string(sandbox.path(report)).unwrap();
        assert!(text.contains("1st crash") && text.contains("a kill after call"), "{text}");
    }

    let replayed = sandbox.replay(failure["case_file"].as_str().unwrap());
    replayed.assert_exit(1);
    assert_eq!(replayed.json["crashes"], 2);
    assert_eq!(replayed.json["failure"]["first_crash"], failure["first_crash"]);

    fs::write(sandbox.path("known"), failure["id"].as_str().unwrap()).unwrap();
    put(&sandbox, CHECK, &["--depth", "2", "--known", "known", "--seed", "5"]).assert_exit(0);
    put(&sandbox, CHECK, &["--depth", "2", "--profile", "process-kill"]).assert_exit(0);
}

#[test]
fn a_recovery_that_rewrites_in_place_fails_when_it_is_only_killed() {
    let check = |rewrite: &str| {
        let check = format!(r#"cd "$BROWNOUT_DIR"; v=$(cat config); {rewrite}; [ -n "$v" ]"#);
        let flags = ["--depth", "2", "--profile", "process-kill"];
        Sandbox::new().shell(&flags, &check, "echo new > tmp; mv tmp config")
    };
    check("echo $v > t; mv t config").assert_exit(0);
    let run = check("echo $v > config");
    assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
    run.assert_says("failures", "not-atomic-");
}

#[test]
fn a_bug_that_needs_no_recovery_is_reported_once() {
    let check = r#"cd "$BROWNOUT_DIR"; : > lock; grep -qx 'old\|new' config"#;
    let causes = |depth| {
        let run = Sandbox::new().shell(&["--depth", depth], check, "echo new > tmp; mv tmp config");
        assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
        run.json["failures"][0]["id"].to_string()
    };
    assert_eq!(causes("1"), causes("2"));
}

#[test]
fn a_test_with_no_recovery_to_crash_says_so() {
    let script = "echo new > tmp; sync tmp; mv tmp config; sync .";
    Sandbox::new().judge(&["--depth", "2"], script).assert_refused("needs a --read or --check");
    Sandbox::new().judge(&["--depth", "3"], script).assert_refused("1..=2");
    let run = Sandbox::new().judge(&["--depth", "2", "--read", "cat {dir}/config"], script);
    run.assert_exit(0);
    run.assert_says("warnings", "no recovery was crashed");
    let untraced =
        r#"grep -q 'TracerPid:.0' /proc/self/status && grep -q . "$BROWNOUT_DIR/config""#;
    Sandbox::new().shell(&["--depth", "2"], untraced, script).assert_refused("under ptrace");
}

#[test]
fn a_recovery_that_only_syncs_again_loses_what_a_failed_sync_left_readable() {
    let flags = ["--depth", "2", "--inject", "EIO:sync:3"];
    put(&journal("-DREWRITES"), CHECK, &flags).assert_exit(0);
    let run = put(&journal("-g"), CHECK, &flags);
    assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
    run.assert_says("failures", "Have recovery write them again");
}

#[test]
fn the_golden_case_with_two_crashes_replays() {
    let golden =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/golden/exec-case-v2-two-crashes.exec");
    let run = Sandbox::new().replay(golden);
    run.assert_exit(1);
    let failure = &run.json["failure"];
    assert_eq!(failure["first_crash"]["crash_after"], 7);
    assert_eq!((&failure["inject"], &failure["run"]), (&"EIO:sync:3".into(), &1.into()));
}
