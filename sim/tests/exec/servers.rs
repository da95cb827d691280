//! `--client` makes the program a server, which is started again on each crash state.

use std::fs;
use std::path::Path;

use crate::sandbox::{Run, Sandbox};

const CLIENT: [&str; 2] = ["--client", "./program put {port} abc"];
const READER: [&str; 2] = ["--read", "./program dump {port}"];

fn with_server() -> Sandbox {
    let sandbox = Sandbox::new();
    let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/exec/programs/log-server.c");
    sandbox.compile(Path::new(source), "-pthread");
    sandbox
}

fn serve(sandbox: &Sandbox, flags: &[[&str; 2]], mode: &str) -> Run {
    fs::write(sandbox.path("data/log"), "").unwrap();
    let server = sandbox.path("program");
    let run = sandbox
        .run(flags.as_flattened(), &[server.to_str().unwrap(), "serve", "{dir}", "{port}", mode]);
    assert_eq!(sandbox.processes(), [""; 0]);
    run
}

#[test]
fn a_reply_that_does_not_wait_for_its_sync_is_caught_though_the_client_prints_late() {
    let sandbox = with_server();
    serve(&sandbox, &[CLIENT, READER], "sync-first").assert_exit(0);
    for mode in ["reply-first", "background", "write-last"] {
        assert_eq!(serve(&sandbox, &[CLIENT, READER], mode).failures(), ["loses"], "{mode}");
    }
}

#[test]
fn each_line_stands_at_its_own_reply() {
    let run = serve(&with_server(), &[CLIENT, READER, ["--trace", "--jobs=1"]], "reply-first");
    let kinds =
        run.json["trace"].as_array().unwrap().iter().map(|call| call["text"].as_str().unwrap());
    let kinds: Vec<_> = kinds.map(|text| text.split(' ').next().unwrap()).collect();
    assert_eq!(
        kinds.join(" "),
        "write print fdatasync write print fdatasync write print the fdatasync"
    );
}

#[test]
fn a_silent_clients_exit_acknowledges() {
    let sandbox = with_server();
    let silent = ["--client", "./program put {port} a > /dev/null"];
    serve(&sandbox, &[silent, READER], "sync-first").assert_exit(0);
    assert_eq!(serve(&sandbox, &[silent, READER], "reply-first").failures(), ["loses"]);
}

#[test]
fn a_checker_gets_the_port_and_the_clients_output() {
    let sandbox = with_server();
    let check = [
        "--check",
        r#"[ $(./program dump $BROWNOUT_PORT | wc -l) -ge $(wc -l < "$BROWNOUT_STDOUT") ]"#,
    ];
    let ready = ["--ready", "./program dump {port}"];
    serve(&sandbox, &[CLIENT, check, ready], "daemon").assert_exit(0);
    assert_eq!(serve(&sandbox, &[CLIENT, check, ready], "reply-first").failures(), ["loses"]);
}

#[test]
fn a_server_that_does_not_come_back_is_a_finding_and_its_case_replays() {
    let sandbox = with_server();
    for mode in ["quit", "quit-late"] {
        let run = serve(&sandbox, &[CLIENT, READER], mode);
        assert_eq!(run.failures(), ["corrupts"]);
        run.assert_says("failures", "the server exited with 5 before it was ready");
        let again = sandbox.replay(run.json["failures"][0]["case_file"].as_str().unwrap());
        again.assert_exit(1);
        assert_eq!(again.json["failure"]["output"], "the log is torn");
    }
}

#[test]
fn one_that_never_becomes_ready_does_not_end_the_search() {
    let client = ["--client", "./program put {port} abcabcabcab"];
    let run = serve(&with_server(), &[client, READER, ["--timeout=2s", "--jobs=6"]], "hang");
    assert_eq!(run.failures(), ["corrupts"]);
    run.assert_says("failures", "never became ready");
    assert!(
        run.json["failing_states"].as_u64() > Some(10) && run.json["exhaustive"] == true,
        "{:#}",
        run.json
    );
}

#[test]
fn a_server_or_client_that_fails_without_a_crash_gives_no_verdict() {
    let sandbox = with_server();
    serve(&sandbox, &[["--client", "echo refused >&2; exit 4"], READER], "sync-first")
        .assert_refused("exited with 4\nrefused");
    let never = [CLIENT, READER, ["--ready", "false"], ["--timeout", "300ms"]];
    serve(&sandbox, &never, "sync-first").assert_refused("never became ready");
    let flags = [CLIENT, READER].concat();
    sandbox.run(&flags, &["sh", "-c", "echo bad option; exit 2"]).assert_refused("bad option");
    sandbox.run(&flags, &["./absent"]).assert_refused("cannot run ./absent");
    sandbox
        .run(&flags, &["./program", "serve", "data", "{port}", "sync-first"])
        .assert_refused("the real directory was opened");
}

#[test]
fn a_server_is_crashed_as_it_recovers() {
    let sandbox = with_server();
    let flags = [["--client", "./program put {port} a"], READER, ["--depth", "2"]];
    let run = serve(&sandbox, &flags, "trim");
    run.assert_exit(0);
    assert_eq!(run.json["warnings"].to_string(), "[]");
    serve(&sandbox, &flags[..2], "rewrite").assert_exit(0);
    let run = serve(&sandbox, &flags, "rewrite");
    assert!(run.explanations().iter().all(|it| it.starts_with("in recovery")), "{:#}", run.json);
}

#[test]
fn a_server_may_end_at_any_error() {
    let flags = [["--client", "./program put {port} a"], READER, ["--inject", "all"]];
    let run = serve(&with_server(), &flags, "sync-first");
    run.assert_exit(0);
    assert_eq!(run.json["faults_tried"], 6, "{:#}", run.json);
}
