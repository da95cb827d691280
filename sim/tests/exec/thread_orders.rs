//! `--runs` records again with delays at the calls, and pools the causes.

use crate::sandbox::{Run, Sandbox};

/// One thread appends and syncs. The other acknowledges once it has done this `wait`.
fn acknowledging(sandbox: &Sandbox, wait: &str) -> Run {
    let program = sandbox.c(&format!(
        r#"static _Atomic int written;
        static void *append(void *unused) {{
            int file = OK(open("config", O_WRONLY | O_APPEND));
            OK(write(file, "new\n", 4)); written = 1; OK(fdatasync(file));
            return unused;
        }}
        MAIN pthread_t thread; pthread_create(&thread, 0, append, 0);
        while (!written) usleep(100);
        {wait}; dprintf(1, "saved\n"); usleep(40000)"#
    ));
    sandbox.run(&["--runs", "16"], &[&program])
}

#[test]
fn a_sleep_that_stands_in_for_a_join_fails_in_some_orders() {
    let sandbox = Sandbox::new();
    let run = acknowledging(&sandbox, "usleep(3000)");
    assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
    let cause = &run.json["failures"][0];
    assert!(cause["runs"].as_array().unwrap().contains(&cause["run"]), "{cause:#}");
    assert!(cause["runs"].as_array().unwrap().len() < 16, "{cause:#}");
    std::fs::remove_file(sandbox.path("program")).unwrap();
    sandbox.replay(cause["case_file"].as_str().unwrap()).assert_exit(1);
}

#[test]
fn a_join_passes_in_every_order() {
    let sandbox = Sandbox::new();
    let run = acknowledging(&sandbox, "pthread_join(thread, 0)");
    run.assert_exit(0);
    assert_eq!(run.json["runs"], 16);
    assert_eq!(std::fs::read_to_string(sandbox.path("data/config")).unwrap(), "old\nnew\n");
}

#[test]
fn a_later_run_that_fails_leaves_no_pass() {
    let script = "mkdir ../once; echo new > tmp; sync tmp; mv tmp config; sync .";
    Sandbox::new().judge(&["--runs", "2"], script).assert_refused("in run 2: the program must");
}
