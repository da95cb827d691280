//! Each `--dir` is a file system of its own.

use std::fs;

use crate::sandbox::{Run, Sandbox};

/// Beside `data` lies the empty `disks/log`.
fn two() -> Sandbox {
    let sandbox = Sandbox::new();
    fs::create_dir_all(sandbox.path("disks/log")).unwrap();
    sandbox
}

/// What was acknowledged is in the log, by name.
const LOGGED: &str = r#"[ ! -s "$BROWNOUT_STDOUT" ] || [ -e "$BROWNOUT_DIR_2/entry" ]"#;

fn log_then(sync: &str, flags: &[&str]) -> Run {
    let flags = [&["--dir", "disks/log"], flags].concat();
    two().shell(&flags, LOGGED, &format!(": > ../disks/log/entry; : > table; {sync}; echo done"))
}

#[test]
fn a_sync_on_one_makes_nothing_durable_on_the_other() {
    for profile in ["posix", "ext4", "xfs", "btrfs"] {
        let flags = ["--profile", profile];
        let run = log_then("sync table .; sync -f .", &flags);
        assert!(run.explanations()[0].contains("disks/log/entry"), "{:#}", run.json);
        log_then("sync -f ../disks/log", &flags).assert_exit(0);
    }
    log_then("sync ../disks/log", &["--profile", "ext4"]).assert_exit(0);
}

#[test]
fn a_journal_orders_only_its_own_names() {
    let check = r#"cd "$BROWNOUT_DIR"; [ -e config ] || [ -e wal/new ]"#;
    for (flags, code) in [(&[][..], 0), (&["--dir", "data/wal"], 1)] {
        let sandbox = Sandbox::new();
        fs::create_dir(sandbox.path("data/wal")).unwrap();
        let flags = [&["--profile", "ext4"], flags].concat();
        sandbox.shell(&flags, check, ": > wal/new; rm config").assert_exit(code);
    }
}

#[test]
fn a_copy_has_them_side_by_side_and_nothing_else() {
    let sandbox = two();
    fs::write(sandbox.path("disks/private"), "").unwrap();
    std::os::unix::fs::symlink(sandbox.path("disks/log"), sandbox.path("data/far")).unwrap();
    std::os::unix::fs::symlink("../disks/log", sandbox.path("data/near")).unwrap();
    let script = r#"cd "$BROWNOUT_DIR_2"; echo 1 > n; sync n .; : > ../stray; echo done"#;
    let seen = sandbox.states_after_done(
        &["--dir", "disks/log"],
        r#"echo 2 >> far/n; cat near/n; ls "$BROWNOUT_DIR_2/.." "$BROWNOUT_DIR_1/.." | grep -v :"#,
        &["sh", "-ec", script],
    );
    assert_eq!(Vec::from_iter(seen), ["1 2 data disks  log"]);
}

#[test]
fn a_case_replays_with_both() {
    let sandbox = two();
    let check =
        r#"[ -d "$BROWNOUT_DIR_2" ] && [ -e "$SANDBOX/mended" ] || [ ! -s "$BROWNOUT_STDOUT" ]"#;
    let run = sandbox.shell(&["--dir", "disks/log"], check, ": > ../disks/log/entry; echo done");
    let case = run.json["failures"][0]["case_file"].as_str().unwrap();
    sandbox.replay(case).assert_exit(1);
    fs::write(sandbox.path("mended"), "").unwrap();
    sandbox.replay(case).assert_exit(0);
}

/// Its checker exits with 3 if it finds both directories, and the time of `table`.
#[test]
fn the_golden_case_has_two_directories_with_their_attributes() {
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/golden/exec-case-v3-dirs.exec");
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.replay(golden).json["failure"]["exit_code"], 3);
    sandbox.command().args(["replay", golden, "--unpack", "copy"]).output().unwrap();
    let mut value = [0; 8];
    let read = rustix::fs::getxattr(sandbox.path("copy/data/table"), "user.sum", &mut value[..]);
    assert!(read == Err(rustix::io::Errno::NOTSUP) || value.starts_with(b"42"), "{read:?}");
}

#[test]
fn setup_and_a_reader_get_each_by_its_number() {
    for (sync, code) in [("sync $1", 0), ("sync $0", 1)] {
        let flags = ["--dir", "new/log", "--profile", "ext4", "--setup", "echo 1 > {dir2}/n"];
        let script = format!("echo 2 > $1/t; sync $1/t; mv $1/t $1/n; {sync}");
        let sandbox = Sandbox::new();
        let flags = [&flags[..], &["--read", "grep -H . {dir2}/n"]].concat();
        sandbox.run(&flags, &["sh", "-ec", &script, "{dir}", "{dir2}"]).assert_exit(code);
        assert!(!sandbox.path("new").exists());
    }
}

#[test]
fn a_move_between_them_is_a_copy() {
    let flags = ["--dir", "disks/log"];
    let moved = two().judge(&flags, "mv config ../disks/log; sync . ../disks/log");
    moved.assert_says("notes", "rename of data/config to disks/log/config failed with EXDEV");
    assert_eq!(moved.failures(), ["corrupts data/config"]);
    two().judge(&flags, "ln config ../disks/log").assert_refused("name their parent instead");
}

#[test]
fn a_recovery_is_crashed_on_separate_file_systems_too() {
    let recover = |sync: &str| {
        format!(
            r#"cd "$BROWNOUT_DIR"; [ -n "$BROWNOUT_PROBE" ] || [ -e table ] || [ -e "$BROWNOUT_DIR_2/entry" ] || exit
            [ ! -e "$BROWNOUT_DIR_2/entry" ] || {{ : > table; {sync}; rm "$BROWNOUT_DIR_2/entry"; }}"#
        )
    };
    for (sync, code) in [("sync .", 0), (":", 1)] {
        let sandbox = two();
        fs::write(sandbox.path("disks/log/entry"), "").unwrap();
        let flags = ["--dir", "disks/log", "--profile", "ext4", "--depth", "2"];
        sandbox.shell(&flags, &recover(sync), ": > other").assert_exit(code);
    }
}

#[test]
fn between_runs_only_they_are_put_back() {
    let sandbox = two();
    let script = "echo run >> ../disks/runs; mkdir ../disks/log/d; sync ../disks/log; echo done";
    let check = r#"[ ! -s "$BROWNOUT_STDOUT" ] || [ -d "$BROWNOUT_DIR_2/d" ]"#;
    sandbox.shell(&["--dir", "disks/log", "--runs", "3"], check, script).assert_exit(0);
    assert_eq!(fs::read_to_string(sandbox.path("disks/runs")).unwrap(), "run\n".repeat(3));
}

#[test]
fn one_directory_cannot_be_two() {
    let sandbox = Sandbox::new();
    sandbox.judge(&["--dir", "./data/"], ": > f").assert_refused("already under test");
    sandbox.judge(&["--dir", "absent"], ": > f").assert_refused("--dir absent");
}
