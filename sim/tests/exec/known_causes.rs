//! `--known` accepts the listed causes and no others, and `--junit` reports each.

use std::fs;

use brownout_sim::exec::Exec;

use crate::sandbox::{Run, Sandbox};

const CHECK: &str = r#"cd "$BROWNOUT_DIR"; [ -s config ] && { [ ! -e '<b>' ] || [ -s '<b>' ]; }"#;
const ONE_BUG: &str = "echo new > tmp; mv tmp config";
const TWO_BUGS: &str = "echo new > tmp; mv tmp config; echo new > tmp; mv tmp '<b>'";
const NO_BUG: &str = "echo new > tmp; sync tmp; mv tmp config";

/// The run, and its JUnit XML.
fn run(known: &str, script: &str) -> (Run, String) {
    let sandbox = Sandbox::new();
    fs::write(sandbox.path("known"), known).unwrap();
    let run = sandbox.shell(&["--known", "known", "--junit", "out/junit.xml"], CHECK, script);
    (run, fs::read_to_string(sandbox.path("out/junit.xml")).unwrap_or_default())
}

#[test]
fn a_known_cause_is_reported_and_hides_no_new_one() {
    let (first, xml) = run("", ONE_BUG);
    first.assert_exit(1);
    let id = first.json["failures"][0]["id"].as_str().unwrap();
    assert!(
        xml.contains(&format!("<testcase name=\"{id}\"")) && xml.contains("failures=\"1\""),
        "{xml}"
    );
    let known = format!("# accepted\n{id}  # until the next release\n");

    let (accepted, xml) = run(&known, ONE_BUG);
    accepted.assert_exit(0);
    assert_eq!(accepted.json["failures"][0]["known"], true);
    assert!(xml.contains("<skipped") && xml.contains("failures=\"0\""), "{xml}");

    let (worse, xml) = run(&known, TWO_BUGS);
    assert_eq!(worse.explanations().len(), 2);
    assert!(xml.contains("<skipped") && xml.contains("failures=\"1\""), "{xml}");
    assert!(xml.contains("&lt;b&gt;") && !xml.contains("<b>"), "{xml}");

    let (mended, xml) = run(&known, NO_BUG);
    mended.assert_exit(0);
    assert_eq!(mended.json["known_not_seen"][0], id);
    assert!(xml.contains("tests=\"1\"") && xml.contains("failures=\"0\" errors=\"0\""), "{xml}");
}

#[test]
fn a_known_cause_does_not_turn_no_verdict_into_a_pass() {
    let run = |flags: &[&str], sandbox: &Sandbox| {
        fs::write(sandbox.path("data/config"), "old\n").unwrap();
        let program = sandbox
            .c(r#"OK(write(OK(creat("tmp", 0644)), "new", 3)); OK(rename("tmp", "config"));
            syscall(SYS_io_setup, 1, (long[1]){0})"#);
        sandbox.exec(flags, CHECK, &[&program])
    };
    let (first, sandbox) = (run(&[], &Sandbox::new()), Sandbox::new());
    fs::write(sandbox.path("known"), first.json["failures"][0]["id"].as_str().unwrap()).unwrap();
    run(&["--known", "known"], &sandbox).assert_refused("may have no fallback");
}

#[test]
fn junit_has_the_warnings_and_no_verdict_as_an_error() {
    let (_, xml) = run("", "true");
    assert!(xml.contains("<system-err>warning: the program changed nothing"), "{xml}");

    let (failed, xml) = run("", "exit 3");
    failed.assert_refused("the program must succeed");
    assert!(xml.contains("errors=\"1\"") && xml.contains("exited with 3"), "{xml}");
}

#[test]
fn a_bad_file_is_refused_before_the_program_runs() {
    run("# fine\nnot an id\n", ONE_BUG).0.assert_refused("--known known: line 2");
    let sandbox = Sandbox::new();
    sandbox.shell(&["--known", "absent"], CHECK, ONE_BUG).assert_refused("--known absent");
    assert_eq!(fs::read(sandbox.path("data/config")).unwrap(), b"old\n");
}

#[test]
fn the_library_takes_known_ids_too() {
    let run = |known: Option<&str>| {
        let sandbox = Sandbox::new();
        let test = Exec::new(["sh", "-ec", &format!("cd \"$BROWNOUT_DIR\"; {ONE_BUG}")]);
        test.dir(sandbox.path("data")).checker(CHECK).known(known).run().unwrap()
    };
    let first = run(None);
    let second = run(Some(first.causes()[0].id()));
    assert!(!first.passed() && second.passed() && second.causes()[0].is_known());
    assert_eq!(second.causes()[0].fix(), "fsync tmp after call 2 and before call 3");
    let text = second.to_string();
    assert!(text.starts_with("KNOWN: ") && text.contains("passed but for 1 known cause"), "{text}");
}
