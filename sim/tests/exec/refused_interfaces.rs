//! io_uring and `io_submit` are refused, and a pass says what was left out.

use crate::sandbox::Sandbox;

/// Each interface, and a call that starts to use it.
const INTERFACES: [(&str, &str); 2] = [
    ("io_uring", "syscall(SYS_io_uring_setup, 1, (long[15]){0})"),
    ("io_submit", "syscall(SYS_io_setup, 1, (long[1]){0})"),
];
const CHECK: &str = r#"[ ! -s "$BROWNOUT_STDOUT" ] || grep -q new "$BROWNOUT_DIR/config""#;

#[test]
fn the_fallback_is_what_is_tested() {
    for (interface, start) in INTERFACES {
        for (sync, code) in [("OK(fsync(f))", 0), ("", 1)] {
            let sandbox = Sandbox::new();
            let program = sandbox.c(&format!(
                r#"if ({start} >= 0 || errno != ENOSYS) return 3;
                int f = OK(open("config", O_WRONLY)); OK(write(f, "new", 3)); {sync}; puts("done")"#
            ));
            let run = sandbox.exec(&[], CHECK, &[&program]);
            run.assert_exit(code);
            run.assert_says("notes", &format!("{interface} was refused"));
            assert_eq!(run.json["refused"], serde_json::json!([interface]));
        }
    }
}

#[test]
fn a_program_with_no_fallback_gets_no_pass_however_it_exits() {
    for ((interface, start), code) in INTERFACES.into_iter().zip([0, 1]) {
        let sandbox = Sandbox::new();
        let program =
            sandbox.c(&format!(r#"OK(creat("f", 0644)); if ({start} < 0) return {code}"#));
        let run = sandbox.exec(&[], "true", &[&program]);
        run.assert_refused(&format!("{interface} was refused"));
        run.assert_refused(&format!("--allow-unseen {interface}"));
    }
}

#[test]
fn what_will_deny_a_verdict_is_said_before_the_states_are_checked() {
    let sandbox = Sandbox::new();
    let program = sandbox.c(&format!(r#"OK(creat("f", 0644)); {}"#, INTERFACES[0].1));
    let check = r#"cat "$SANDBOX/stderr" >> "$SANDBOX/seen"; echo checked >> "$SANDBOX/seen""#;
    let mut command = sandbox.command();
    command.args(["exec", "--dir", "data", "--check", check, "--", &program]);
    command.stderr(std::fs::File::create(sandbox.path("stderr")).unwrap());
    assert_eq!(command.output().unwrap().status.code(), Some(2));
    let seen = std::fs::read_to_string(sandbox.path("seen")).unwrap();
    assert!(seen.lines().next().unwrap().contains("cannot pass: io_uring was refused"), "{seen}");
}

#[test]
fn every_form_of_a_pass_says_what_was_allowed_to_go_unseen() {
    let sandbox = Sandbox::new();
    let program = sandbox.c(&format!(
        r#"if ({} < 0) creat("../withheld", 0644); OK(write(OK(creat("f", 0644)), "x", 1))"#,
        INTERFACES[0].1
    ));
    let (flags, check) = (["--allow-unseen", "io_uring"], r#"grep -q old "$BROWNOUT_DIR/config""#);
    let mut command = sandbox.command();
    command.args(["exec", "--dir", "data", "--check", check, "--html", "page", "--junit", "xml"]);
    let output = command.args(flags).args(["--", &program]).output().unwrap();
    if sandbox.path("withheld").exists() {
        return eprintln!("skipped: the kernel withholds io_uring");
    }
    let text = String::from_utf8(output.stdout).unwrap();
    let verdict = text.lines().find(|line| line.starts_with("passed")).expect(&text);
    assert!(!verdict.contains("all there are"), "{verdict}");
    let [page, xml] = ["page", "xml"].map(|it| std::fs::read_to_string(sandbox.path(it)).unwrap());
    for form in [verdict, &page, &xml] {
        assert!(form.contains("the crash states lack I/O through io_uring"), "{form}");
    }
    let run = sandbox.exec(&flags, check, &[&program]);
    run.assert_exit(0);
    run.assert_says("warnings", "io_uring");
    run.assert_says("unsupported", "io_uring");
    assert_eq!(run.json["exhaustive"], false);
}
