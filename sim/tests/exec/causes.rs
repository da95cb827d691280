//! One bug is one cause, and its advice is right.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::sandbox::{Run, Sandbox, example};

/// No file may be empty or hold zeros, but for a temporary one.
const NONE_EMPTY: &str = r#"cd "$BROWNOUT_DIR"; for f in *; do
    case $f in tmp*) ;; *) read -r line < "$f" && [ -n "$line" ] || exit 1; esac; done"#;

fn failures(run: &Run) -> &[Value] {
    run.assert_exit(1);
    run.json["failures"].as_array().unwrap()
}

fn ids(run: &Run) -> BTreeSet<String> {
    failures(run).iter().map(|failure| failure["id"].as_str().unwrap().to_owned()).collect()
}

fn the_cause(run: &Run) -> &Value {
    let [cause] = failures(run) else { panic!("{:#}", run.json) };
    cause
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Runs a C program whose functions write through one wrapper. `SAVE` leaves out the sync.
fn with_wrapper(functions: &str) -> Run {
    let sandbox = Sandbox::new();
    sandbox.c(&format!(
        "static void put(int file) {{ OK(write(file, \"x\\n\", 2)); }}\n\
         #define SAVE(name) int f = OK(creat(\"tmp\", 0644)); put(f); OK(rename(\"tmp\", name));\n\
         {functions}"
    ));
    let program = sandbox.compile(&sandbox.path("program.c"), "-g");
    sandbox.exec(&["--states", "60"], NONE_EMPTY, &[&program])
}

#[test]
fn one_function_is_one_cause_whoever_calls_it_and_wherever_its_lines_move() {
    let program = r#"static void save(const char *name) { SAVE(name) }
        static void other(void) { save("users"); }
        MAIN save("settings");
        other()"#;
    let run = with_wrapper(program);
    let cause = the_cause(&run);
    assert_eq!(cause["source"][0]["function"], "put");
    assert!(text(&cause["fix"]).contains("after call 2 (save, program.c:"), "{cause:#}");
    assert_eq!(ids(&with_wrapper(&format!("\n\n\n{program}"))), ids(&run));
}

#[test]
fn two_places_are_two_causes_though_they_share_a_wrapper_and_a_name() {
    let run = with_wrapper("MAIN { SAVE(\"state1\") }\n { SAVE(\"state2\") }");
    assert_eq!((failures(&run).len(), ids(&run).len()), (2, 2), "{:#}", run.json);
}

#[test]
fn a_line_that_appends_to_two_files_is_one_cause_unless_it_is_a_wrapper() {
    for (function, causes) in [("append", 1), ("write_line", 2)] {
        let sandbox = Sandbox::new();
        fs::write(sandbox.path("data/orders"), "old\n").unwrap();
        sandbox.c(&format!(
            r#"static void {function}(char *name) {{ OK(write(open(name, O_WRONLY | O_APPEND), "x", 1)); }}
            MAIN {function}("config");
            {function}("orders"); puts("done")"#
        ));
        let program = sandbox.compile(&sandbox.path("program.c"), "-g");
        let check = r#"cd "$BROWNOUT_DIR"; [ ! -s "$BROWNOUT_STDOUT" ] || { grep -q x config && grep -q x orders; }"#;
        assert_eq!(ids(&sandbox.exec(&[], check, &[&program])).len(), causes, "{function}");
    }
}

#[test]
fn random_names_give_one_cause_with_the_same_id_in_every_run() {
    let script = r#"for n in 1 2 3; do t=$(mktemp tmpXXXXXX); echo $$ > $t
                    mv $t "$(sha1sum < $t | cut -c 1-30)$n"; done"#;
    let run = |seed| Sandbox::new().shell(&["--states", "40", "--seed", seed], NONE_EMPTY, script);
    let first = run("1");
    // Ids are kept in users' files, so a release must not change them.
    assert_eq!(the_cause(&first)["id"], "unsynced-data-6ae2afe9");
    assert_eq!(ids(&run("2")), ids(&first));
}

#[test]
fn a_script_has_a_cause_for_each_name_unless_the_files_are_a_series() {
    let run = |names: &str| {
        let script = format!("for f in {names}; do echo x > tmp; mv tmp $f.txt; done");
        Sandbox::new().shell(&["--states", "60"], NONE_EMPTY, &script)
    };
    assert_eq!(ids(&run("users settings")).len(), 2);
    assert_eq!(ids(&run("north south east west")).len(), 1);
}

#[test]
fn appending_to_a_file_and_building_its_replacement_are_two_causes() {
    let check = r#"cd "$BROWNOUT_DIR"; [ -s config ] && { [ ! -s "$BROWNOUT_STDOUT" ] || grep -q more config; }"#;
    let run = |script| ids(&Sandbox::new().shell(&[], check, script));
    let append = run("echo more >> config; echo done");
    let replace = run("echo more > tmp; mv tmp config");
    assert!(append.is_disjoint(&replace));
    let both = run("echo more >> config; echo done; sync config; echo more > tmp; mv tmp config");
    assert_eq!(both, &append | &replace);
}

#[test]
fn the_objects_of_two_git_commits_are_one_cause_for_each_missing_sync() {
    let sandbox = Sandbox::new();
    let git = "git -c user.name=a -c user.email=a@example.com -c maintenance.auto=false";
    let mut init = Command::new("git");
    assert!(
        init.args(["init", "-q", "--template="])
            .arg(sandbox.path("data"))
            .status()
            .unwrap()
            .success()
    );
    let script = format!("for n in 1 2; do echo $n > f; {git} add f; {git} commit -qm $n; done");
    let check =
        r#"cd "$BROWNOUT_DIR"; [ -z "$(find .git/objects -type f -empty ! -name 'tmp*')" ]"#;
    let run = sandbox.shell(&["--states", "100"], check, &script);
    let cause = the_cause(&run);
    assert!(text(&cause["fix"]).starts_with("fsync .git/objects/"), "{cause:#}");
}

#[test]
fn the_advice_is_checked_and_the_profiles_are_tried() {
    let replace = |omission| {
        Sandbox::new().exec(&[], &example("check-config.sh"), &[&example("replace.sh"), omission])
    };
    let run = replace("no-directory-sync");
    let cause = the_cause(&run);
    assert_eq!(cause["fix"], "fsync the directory after call 4 and before call 5");
    assert_eq!((&cause["fix_verified"], &cause["early_call"]), (&json!(true), &json!(5)));
    let profiles = cause["profiles"].as_array().unwrap();
    assert!(
        profiles.contains(&json!("ext4-ordered")) && !profiles.contains(&json!("process-kill"))
    );

    // A journal keeps the order of two names, and POSIX does not.
    let check = r#"cd "$BROWNOUT_DIR"; [ ! -e second ] || [ -e first ]"#;
    let run = Sandbox::new().shell(&[], check, "mkdir first second");
    let profiles = the_cause(&run)["profiles"].as_array().unwrap();
    assert!(profiles.contains(&json!("posix")) && !profiles.contains(&json!("ext4-ordered")));
}

#[test]
fn no_sync_mends_a_tear_in_place() {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("data/config"), [b'a'; 1024]).unwrap();
    fs::write(sandbox.path("new"), [b'b'; 1024]).unwrap();
    let check = r#"! { grep -q a "$BROWNOUT_DIR/config" && grep -q b "$BROWNOUT_DIR/config"; }"#;
    let run = sandbox.shell(&[], check, "dd if=../new of=config bs=1024 conv=notrunc,fsync");
    let cause = the_cause(&run);
    assert!(
        text(&cause["message"]).ends_with("512 of those bytes did not land: a write is not atomic")
    );
    assert!(text(&cause["fix"]).starts_with("no sync can help: call 1 overwrites config in place"));
    assert!(cause["fix_verified"].is_null());

    let shown = sandbox.command().args(["replay", text(&cause["case_file"])]).output().unwrap();
    let shown = String::from_utf8(shown.stdout).unwrap();
    assert!(shown.contains("during call 1") && !shown.contains("after call 1"), "{shown}");
}

#[test]
fn a_length_without_its_bytes_is_not_called_a_tear_of_them_all() {
    let check = r#"[ "$(tr -d 'old\n' < "$BROWNOUT_DIR/config" | wc -c)" = 0 ]"#;
    let run = Sandbox::new().shell(&[], check, "echo old >> config; sync config");
    let cause = the_cause(&run);
    assert!(text(&cause["message"]).contains("the file grew while none of those bytes landed"));
    assert!(text(&cause["fix"]).contains("extends config"), "{cause:#}");
}

#[test]
fn emptying_a_file_and_filling_it_again_is_one_cause_under_every_profile() {
    let check = r#"case $(cat "$BROWNOUT_DIR/config") in old | abc) ;; *) exit 1; esac"#;
    let run = Sandbox::new().shell(&[], check, "{ printf a; printf b; printf c; } > config");
    let cause = the_cause(&run);
    assert!(
        text(&cause["fix"]).starts_with("no sync can help: call 1 empties config"),
        "{cause:#}"
    );
    assert!(cause["profiles"].as_array().unwrap().contains(&json!("process-kill")));
}

#[test]
fn a_moment_without_the_file_does_not_hide_a_missing_sync() {
    let classes = |sync: &str| {
        let script = format!("echo new > tmp; {sync}; mv config old; mv tmp config; rm old");
        let run =
            Sandbox::new().shell(&[], r#"grep -q -e old -e new "$BROWNOUT_DIR/config""#, &script);
        ids(&run).iter().map(|id| id.rsplit_once('-').unwrap().0.to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(classes(":"), ["not-atomic", "unsynced-data"]);
    assert_eq!(classes("sync tmp"), ["not-atomic"]);
}

#[test]
fn a_headline_leaves_out_the_calls_that_only_fell_with_the_lost_one() {
    let script =
        "mkdir kept; for n in a b c d e; do : > $n.lock; rm $n.lock; done; printf made; echo";
    let check = r#"! read -r said < "$BROWNOUT_STDOUT" || [ -e "$BROWNOUT_DIR/kept" ]"#;
    let run = Sandbox::new().shell(&["--profile", "ext4-ordered"], check, script);
    let message = text(&the_cause(&run)["message"]);
    assert!(
        message.starts_with(r#""made\n" was printed, but mkdir of kept did not land"#)
            && !message.contains("lock"),
        "{message}"
    );
}

#[test]
fn a_move_to_another_directory_needs_a_sync_of_both() {
    let check = r#"cd "$BROWNOUT_DIR"; ! [ -s "$BROWNOUT_STDOUT" ] || { [ -e d/config ] && ! [ -e config ]; }"#;
    let run = |syncs: &str| {
        let script = format!("mkdir d; sync .; mv config d; {syncs}; echo moved");
        Sandbox::new().shell(&[], check, &script)
    };
    for syncs in [":", "sync d"] {
        let run = run(syncs);
        assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
        run.assert_says("failures", "fsync both directories, d and ., after call 3");
        assert_eq!(run.json["failures"][0]["fix_verified"], true, "{:#}", run.json);
    }
    run("sync d .").assert_exit(0);
}
