//! A checker gets a copy, a time limit and no way to the user's directory.

use std::fs;

use crate::sandbox::Sandbox;

#[test]
fn it_cannot_reach_the_original_through_links_or_its_working_directory() {
    let sandbox = Sandbox::new();
    std::os::unix::fs::symlink(sandbox.path("data/config"), sandbox.path("data/link")).unwrap();
    let check = r#"grep -q old config && echo a > "$BROWNOUT_DIR/link" && grep -qx a config"#;
    let mut command = sandbox.command();
    command.current_dir(sandbox.path("data"));
    let output =
        command.args(["exec", "--dir", ".", "--check", check, "--", "mkdir", "d"]).output();
    assert_eq!(output.unwrap().status.code(), Some(0));
    assert_eq!(fs::read(sandbox.path("data/config")).unwrap(), b"old\n");
}

#[test]
fn one_that_hangs_fails_and_its_children_are_killed() {
    let sandbox = Sandbox::new();
    let check = r#"[ -e "$BROWNOUT_DIR/d" ] || { sleep 600 & echo $! > "$SANDBOX/pid"; wait; }"#;
    let run = sandbox.shell(&["--timeout", "2"], check, "mkdir d");
    run.assert_exit(1);
    assert!(run.json["failures"][0]["checker"].as_str().unwrap().contains("--timeout"));
    let pid = fs::read_to_string(sandbox.path("pid")).unwrap();
    let alive =
        || fs::read(format!("/proc/{}/cmdline", pid.trim())).is_ok_and(|line| !line.is_empty());
    let died = (0..600).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        !alive()
    });
    assert!(died);
}

#[test]
fn its_output_is_kept_short_and_harmless() {
    let check = r#"[ -e "$BROWNOUT_DIR/d" ] || { seq 99999; printf '\033[2J'; exit 1; }"#;
    let run = Sandbox::new().shell(&[], check, "mkdir d");
    let output = run.json["failures"][0]["output"].as_str().unwrap();
    assert!(output.len() < 3000 && output.ends_with("99999\n\\u{1b}[2J"), "{output}");
}

#[test]
fn its_copies_are_removed() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("tmp")).unwrap();
    let check =
        r#"case "$BROWNOUT_DIR" in "$TMPDIR"/*) chmod 0 "$BROWNOUT_DIR" ;; *) exit 1 ;; esac"#;
    let mut command = sandbox.command();
    command.env("TMPDIR", sandbox.path("tmp"));
    let output =
        command.args(["exec", "--dir", "data", "--check", check, "--", "mkdir", "data/d"]).output();
    assert_eq!(output.unwrap().status.code(), Some(0));
    assert_eq!(fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn one_that_could_not_fail_is_refused() {
    let run = |check| Sandbox::new().shell(&[], check, "mkdir d; echo new > d/f");
    run(" ").assert_refused("an empty checker");
    run("grep -q new data/d/f").assert_refused("opened the real directory and not its copy");
    run("touch data/lock").assert_refused("changed the real directory");
    let both = run(r#"ls "$BROWNOUT_DIR" && cat data/config"#);
    both.assert_exit(0);
    assert!(both.json["notes"][0].as_str().unwrap().contains("real directory too"));
}
