//! With no checker, the files are judged. Each rule has a program that breaks it, and a twin that keeps it.

use std::fs;

use crate::sandbox::Sandbox;

const REPLACE: &str = "echo new > tmp; sync tmp; mv tmp config; sync .";

fn failures(flags: &[&str], script: &str) -> Vec<String> {
    Sandbox::new().judge(flags, script).failures()
}

#[track_caller]
fn passes(flags: &[&str], script: &str) {
    Sandbox::new().judge(flags, script).assert_exit(0);
}

#[test]
fn a_file_that_stays_is_always_a_settled_version() {
    passes(&[], REPLACE);
    let atomic = ["--promise", "atomic"];
    for script in [
        "echo new > config; sync config",
        "echo new > tmp; mv tmp config; sync .",
        "mv config backup; echo new > config; sync config .",
        "head -c 2000 /dev/urandom 1<> config; sync config",
    ] {
        assert!(failures(&atomic, script).contains(&"corrupts config".into()), "{script}");
    }
}

#[test]
fn each_replacement_is_a_version_and_the_acknowledged_one_stays() {
    let rounds = |sync| {
        format!("for i in 1 2 3; do echo $i > t; sync t; mv t config; {sync} echo $i; done; sync .")
    };
    passes(&[], &rounds("sync .;"));
    assert_eq!(failures(&[], &rounds("")), ["loses config"]);
}

#[test]
fn a_clean_exit_acknowledges_and_the_atomic_promise_accepts_the_loss() {
    let script = "echo new > tmp; sync tmp; mv tmp config";
    assert_eq!(failures(&[], script), ["loses config"]);
    let atomic = Sandbox::new().judge(&["--promise", "atomic"], script);
    atomic.assert_exit(0);
    atomic.assert_says("notes", "--promise atomic accepts");
}

#[test]
fn a_close_settles_a_version_unless_the_file_is_empty_and_filled_later() {
    let kill = ["--profile", "process-kill"];
    let overwrite = "printf 'one\\n' 1<> config; printf 'two\\n' 1<> config";
    passes(&kill, overwrite);
    let unclosed = "exec 3<> config; printf on >&3; printf 'e\\n' >&3";
    assert_eq!(failures(&kill, unclosed), ["corrupts config"]);

    assert_eq!(failures(&kill, ": > config; echo x >> config"), ["corrupts config"]);
    passes(&[], ": > config; sync config");
}

#[test]
fn a_log_begins_with_what_was_acknowledged_and_a_torn_tail_is_a_note() {
    let log = |sync| {
        format!(
            "exec 3>> config; for i in 1 2 3; do echo $i >&3; {sync} echo $i; done; sync config"
        )
    };
    let synced = Sandbox::new().judge(&[], &log("sync config;"));
    synced.assert_exit(0);
    synced.assert_says("notes", "torn tail on config");
    assert_eq!(failures(&[], &log("")), ["loses config"]);
}

#[test]
fn a_new_log_needs_its_name_synced_however_it_was_made() {
    let log = |start| {
        format!("{start}; for i in 1 2; do echo $i >> log; sync log; echo $i; done; sync .")
    };
    passes(&[], &log(": > log; sync ."));
    passes(&[], &log("echo header > t; sync t; mv t log; sync ."));
    assert_eq!(failures(&[], &log(": > log")), ["loses log"]);
}

#[test]
fn a_new_file_is_whole_once_acknowledged_and_free_until_then() {
    passes(&[], "echo starting; seq 500 > new; sync new .");
    passes(&[], "seq 500 > new; printf X 1<> new; sync new .; echo done");
    assert_eq!(failures(&[], "seq 500 > new; sync ."), ["loses new"]);
    assert_eq!(failures(&[], "mkdir d; seq 500 > d/new; sync d/new d"), ["loses d/new"]);
    assert_eq!(failures(&[], "seq 500 > t; mv t new; sync ."), ["corrupts new"]);
}

#[test]
fn a_removed_file_is_whole_unless_its_replacement_is() {
    for output in ["config.gz", "packed"] {
        let pack = |first, then| format!("gzip < config > {output}; {first} rm config; {then}");
        let sync = format!("sync {output} .;");
        passes(&[], &pack(&*sync, ""));
        assert_eq!(failures(&["--promise", "atomic"], &pack("", &sync)), ["corrupts config"]);
    }
    let early = "text=$(cat config); rm config; echo $text > copy; sync copy .";
    assert_eq!(failures(&[], early), ["corrupts config"]);
    passes(&[], "rm config; echo unrelated > other; sync other .");
    passes(&[], "mv config renamed; sync .");
}

#[test]
fn gzip_needs_its_synchronous_flag_and_each_input_only_its_own_output() {
    let gzip = |flag| {
        let sandbox = Sandbox::new();
        fs::write(sandbox.path("data/second"), "more\n".repeat(999)).unwrap();
        sandbox.judge(&[], &format!("gzip {flag} config second"))
    };
    gzip("--synchronous").assert_exit(0);
    let failures = gzip("").failures();
    assert!(
        failures.contains(&"corrupts config".into())
            && failures.contains(&"corrupts second".into()),
        "{failures:?}"
    );
}

#[test]
fn a_file_that_exists_only_in_between_is_not_judged() {
    passes(&[], &format!("echo junk > lock; echo locked; {REPLACE}; rm lock"));
}

#[test]
fn a_store_that_recovers_gets_no_verdict_and_hides_no_other_file() {
    let between_syncs = "for v in one two; do echo $v 1<> config; sync config; done";
    let journalled =
        "cp config undo; sync undo .; echo new 1<> config; sync config; rm undo; sync .";
    for script in [between_syncs, journalled] {
        let run = Sandbox::new().judge(&[], script);
        run.assert_refused("no verdict on config");
        run.assert_refused("--read");
    }
    passes(&[], "echo one > t; sync t; echo two 1<> t; sync t; mv t config; sync .");
    let beside = |rest| format!("{journalled}; echo x > new; {rest}");
    assert_eq!(failures(&[], &beside("sync .")), ["loses new"]);
    Sandbox::new().judge(&[], &beside("sync new .")).assert_refused("can fail, but cannot pass");
    passes(&["--ignore", "config"], &beside("sync new ."));
}

#[test]
fn each_file_is_reported_apart_and_can_be_ignored() {
    let script =
        "mkdir cache; echo x > cache/entry; echo y > MESSAGE; echo new > config; sync config";
    assert_eq!(failures(&[], script), ["corrupts config", "loses MESSAGE", "loses cache/entry"]);
    assert_eq!(
        failures(&["--ignore", "cache/", "--ignore", "MES[S]A?E"], script),
        ["corrupts config"]
    );
    passes(&["--ignore", "*.tmp"], &format!("{REPLACE}; mkdir d; echo x > d/a.tmp"));
    Sandbox::new().judge(&["--ignore", "[a"], script).assert_refused("--ignore \"[a\"");
}

#[test]
fn a_program_that_changes_nothing_gets_no_pass() {
    for script in ["cat config", "sync config", "echo x > t; rm t"] {
        Sandbox::new().judge(&[], script).assert_refused("changed nothing in data");
    }
}

#[test]
fn a_program_that_destroys_its_file_after_an_error_fails() {
    let flags = ["--inject", "ENOSPC:write:1", "--profile", "process-kill"];
    passes(&flags, REPLACE);
    for script in
        ["echo new > config", "echo new > config || true", "echo new > t || true; mv t config"]
    {
        assert_eq!(failures(&flags, script), ["corrupts config"], "{script}");
    }
    let reopen = ["--inject", "EIO:open:1"];
    assert_eq!(failures(&reopen, "rm config; echo new > config"), ["corrupts config"]);
}

#[test]
fn a_case_holds_what_the_file_had_to_be() {
    let sandbox = Sandbox::new();
    let run = sandbox.judge(&[], "gzip config");
    run.assert_exit(1);
    for failure in run.json["failures"].as_array().unwrap() {
        let again = sandbox.replay(failure["case_file"].as_str().unwrap());
        again.assert_exit(1);
        for field in ["kind", "file", "checker"] {
            assert_eq!(again.json["failure"][field], failure[field]);
        }
    }
}

#[test]
fn a_line_that_comes_before_its_data_loses_it() {
    for save in ["echo $i >> config; sync config", "echo $i > tmp; sync tmp; mv tmp config; sync ."]
    {
        let early = format!("for i in 1 2; do echo $i; {save}; done");
        let run = Sandbox::new().judge(&[], &early);
        assert_eq!(run.failures(), ["loses config"], "{early}");
        run.assert_says("failures", "came before the data was even written");
        Sandbox::new().judge(&["--promise", "atomic"], &early).assert_exit(0);
        passes(&[], &format!("echo starting; for i in 1 2; do {save}; echo $i; done"));
    }
}

#[test]
fn a_greeting_or_a_last_save_gets_a_note_and_no_alarm() {
    let last_save = "for i in 1 2; do echo $i >> config; sync config; echo $i; done";
    for before in ["echo saving", last_save] {
        let run = Sandbox::new().judge(&[], &format!("{before}; echo end >> config; sync config"));
        run.assert_exit(0);
        run.assert_says("notes", "writes to config after its last line");
    }
}

#[test]
fn the_complaint_of_a_program_that_gives_up_promises_nothing() {
    let script = |code| format!("echo a >> config; sync config || {{ echo no; exit {code}; }}");
    Sandbox::new().judge(&["--inject", "EIO:sync:1"], &script(1)).assert_exit(0);
    Sandbox::new().judge(&["--inject", "EIO:sync:1"], &script(0)).assert_exit(1);
}
