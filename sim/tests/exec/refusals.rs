//! When no verdict can be trusted, `exec` exits with 2 and says why.

use crate::sandbox::{Run, Sandbox};

#[test]
fn a_program_that_fails_or_cannot_start() {
    let sandbox = Sandbox::new();
    sandbox.shell(&[], "true", "exit 7").assert_refused("sh exited with 7");
    sandbox.shell(&[], "true", "kill -9 $$").assert_refused("SIGKILL");
    sandbox.exec(&[], "true", &["./absent"]).assert_refused("cannot run ./absent: No such file");
}

#[test]
fn a_checker_that_rejects_the_uncrashed_result() {
    let run = Sandbox::new().shell(&[], "echo my reason; false", "mkdir d");
    run.assert_refused("without any crash");
    run.assert_refused("my reason");
}

#[test]
fn a_directory_that_is_missing() {
    let sandbox = Sandbox::new();
    std::fs::remove_dir_all(sandbox.path("data")).unwrap();
    sandbox.exec(&[], "true", &["touch", "ran"]).assert_refused("--dir data");
    assert!(!sandbox.path("ran").exists());
}

#[test]
fn a_program_that_replaces_the_directory_itself() {
    let run = Sandbox::new().shell(&[], "true", "cd ..; rm -r data; mkdir data");
    run.assert_refused("replaced --dir itself");
}

#[test]
fn a_change_made_behind_the_recorder() {
    change_behind_the_recorder(&[])
        .assert_refused("config holds something that no recorded call wrote");
    let allowed = change_behind_the_recorder(&["--allow-unseen", "c*g"]);
    allowed.assert_exit(0);
    allowed.assert_says(
        "warnings",
        "the crash states lack changes that no recorded call made (config",
    );
}

fn change_behind_the_recorder(flags: &[&str]) -> Run {
    let sandbox = Sandbox::new();
    assert!(
        std::process::Command::new("mkfifo").arg(sandbox.path("gate")).status().unwrap().success()
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let gate = std::fs::File::create(sandbox.path("gate")).unwrap();
            std::fs::write(sandbox.path("data/config"), "odd\n").unwrap();
            drop(gate);
        });
        sandbox.shell(flags, "true", "cat ../gate")
    })
}
