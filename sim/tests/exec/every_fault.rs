//! `--inject all` makes each call fail in each way, and reports each mishandled error once.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use serde_json::Value;

use crate::sandbox::{Run, Sandbox};

const ALL: [&str; 2] = ["--inject", "all"];

/// Replaces each of `names` with care, but for the step that `$IGNORES` names.
fn saver(sandbox: &Sandbox, names: &str) -> String {
    sandbox.c(&format!(
        r#"static int ignores(const char *step) {{ return !strcmp(getenv("IGNORES"), step); }}
        #define STEP(name, call) if ((call) < 0 && !ignores(name)) exit(1)
        static void save(const char *name) {{
            static char data[40]; char tmp[32]; long done = 0, count;
            memset(data, 'x', sizeof data); sprintf(tmp, "%s.tmp", name);
            int file = OK(creat(tmp, 0644));
            do {{ done += count = OK(write(file, data + done, sizeof data - done)); }}
            while (done < (long)sizeof data && !ignores("count"));
            STEP("sync", fsync(file));
            close(file);
            STEP("rename", rename(tmp, name));
            STEP("directory", fsync(open(".", O_RDONLY)));
        }}
        MAIN const char *names[] = {{ {names} }};
        for (unsigned i = 0; i < sizeof names / sizeof *names; i++) save(names[i]);
        puts("saved")"#
    ))
}

fn ignoring(sandbox: &Sandbox, program: &str, step: &str, flags: &[&str]) -> Run {
    fs::write(sandbox.path("data/config"), "old\n").unwrap();
    sandbox.run(flags, &["env", &format!("IGNORES={step}"), program])
}

#[track_caller]
fn only_cause(run: &Run) -> &Value {
    assert_eq!(run.explanations().len(), 1, "{:#}", run.json);
    let cause = &run.json["failures"][0];
    assert!(cause["id"].as_str().unwrap().starts_with("mishandled-error-"), "{cause:#}");
    cause
}

#[test]
fn each_ignored_result_is_one_cause_and_a_careful_program_has_none() {
    let sandbox = Sandbox::new();
    let program = saver(&sandbox, r#""config""#);
    for judge in [&[][..], &["--read", "cksum < {dir}/config"]] {
        let flags = [&ALL, judge, &["--states", "6"]].concat();
        let run = ignoring(&sandbox, &program, "nothing", &flags);
        run.assert_exit(0);
        // Two errors for each of five calls, two short counts, and the sync that reverts.
        assert_eq!(run.json["faults_tried"], 13, "{:#}", run.json);
        assert_eq!(run.stderr, "");
        for (step, fault) in [
            ("count", "ENOSPC:write:1:short"),
            ("sync", "EIO:sync:1"),
            ("rename", "EIO:rename:1"),
            ("directory", "EIO:sync:2"),
        ] {
            let run = ignoring(&sandbox, &program, step, &flags);
            let cause = only_cause(&run);
            assert_eq!(cause["inject"], fault, "{cause:#}");
            assert!(cause["faults"].as_array().unwrap().len() > 1, "{cause:#}");
            sandbox.replay(cause["case_file"].as_str().unwrap()).assert_exit(1);
        }
    }
}

#[test]
fn a_cut_file_is_caught_under_its_fault_alone_whether_or_not_it_is_new() {
    for name in [r#""config""#, r#""fresh""#] {
        let sandbox = Sandbox::new();
        let program = saver(&sandbox, name);
        for fault in ["ENOSPC:write:1:short", "ENOSPC:write:1:full"] {
            let _ = fs::remove_file(sandbox.path("data/fresh"));
            let run = ignoring(&sandbox, &program, "count", &["--inject", fault]);
            assert!(only_cause(&run)["fix"].as_str().unwrap().contains("Check the count"));
            let _ = fs::remove_file(sandbox.path("data/fresh"));
            ignoring(&sandbox, &program, "nothing", &["--inject", fault]).assert_exit(0);
        }
    }
}

#[test]
fn the_rounds_of_a_loop_are_one_cause_which_can_be_known() {
    let sandbox = Sandbox::new();
    let program = saver(&sandbox, r#""a.txt", "b.txt", "c.txt", "d.txt""#);
    let flags = ["--inject", "all", "--states", "2", "--setup", "mkdir {dir}/data"];
    let program = ["sh", "-c", r#"cd "$BROWNOUT_DIR"; IGNORES=rename exec "$0""#, &program];
    let run = sandbox.run(&flags, &program);
    assert_eq!(only_cause(&run)["faults"].as_array().unwrap().len(), 8);
    fs::write(sandbox.path("known"), only_cause(&run)["id"].as_str().unwrap()).unwrap();
    sandbox.run(&[&flags[..], &["--known", "known"]].concat(), &program).assert_exit(0);
}

#[test]
fn a_bug_that_needs_no_error_is_reported_once() {
    let script = "touch lock || :; rm -f lock || :; mv config old; echo new > tmp; sync tmp
                  mv tmp config; sync .; rm old; sync .";
    let [all, plain] = [&ALL[..], &[]].map(|flags| Sandbox::new().judge(flags, script));
    assert_eq!(all.explanations(), plain.explanations());
}

#[test]
fn a_disk_that_has_filled_stays_full() {
    let sandbox = Sandbox::new();
    let body = r#"static char data[8192]; int f = OK(creat("f", 0644)), c = OK(open("config", O_WRONLY));
        struct iovec parts[] = {{data, 100}, {data, 8092}};
        long cut = writev(f, parts, 2), rest = write(f, data, 1); int why = errno;
        dprintf(OK(creat("../told", 0644)), "%ld %zu %ld %d %ld", cut, parts[1].iov_len, rest,
            why == ENOSPC, (long)write(c, "new", 3))"#;
    sandbox.exec(&["--inject", "ENOSPC:write:1:full"], "true", &[&sandbox.c(body)]).assert_exit(0);
    assert_eq!(fs::read_to_string(sandbox.path("told")).unwrap(), "4096 8092 -1 1 3");
}

/// Runs `body`, which is to make `config` say `new!` and may use its descriptor `f`.
fn update(body: &str) -> Run {
    let sandbox = Sandbox::new();
    let program =
        sandbox.c(&format!(r#"int f = OK(open("config", O_RDWR)); {body}; puts("saved")"#));
    let check = r#"! [ -s "$BROWNOUT_STDOUT" ] || [ "$(head -c4 "$BROWNOUT_DIR/config")" = new! ]"#;
    sandbox.exec(&ALL, check, &[&program])
}

#[test]
fn a_program_that_writes_again_what_it_reads_back_fails_where_the_pages_revert() {
    let retry = |source: &str| {
        update(&format!(
            r#"char b[4]; if (pwrite(f, "new!", 4, 0) != 4) exit(1);
            if (fsync(f)) {{ OK(pread(f, b, 4, 0)); OK(pwrite(f, {source}, 4, 0)); OK(fsync(f)); }}"#
        ))
    };
    retry(r#""new!""#).assert_exit(0);
    assert_eq!(only_cause(&retry("b"))["faults"].to_string(), r#"["EIO:sync:1:revert"]"#);
}

#[test]
fn a_program_that_writes_only_its_last_batch_again_fails_where_the_error_is_late() {
    let retry = |again: &str| {
        update(&format!(
            r#"void first(void) {{ if (pwrite(f, "new!", 4, 0) != 4) exit(1); }}
            void second(void) {{ OK(pwrite(f, "", 1, 8192)); }}
            first(); OK(fsync(f)); second(); if (fsync(f)) {{ {again}; OK(fsync(f)); }}"#
        ))
    };
    retry("first(); second()").assert_exit(0);
    let faults = only_cause(&retry("second()"))["faults"].to_string();
    assert_eq!(faults, r#"["EIO:sync:1:late","EIO:sync:1:late-revert"]"#);
}

#[test]
fn a_log_may_drop_the_record_that_failed_and_go_on() {
    let sandbox = Sandbox::new();
    let body = r#"int f = OK(open("config", O_WRONLY | O_APPEND)); char record[600];
        for (int i = 0; i < 3; i++) {
            long len = lseek(f, 0, SEEK_END); memset(record, 'a' + i, sizeof record);
            if (write(f, record, sizeof record) == sizeof record && !fsync(f)) dprintf(1, "%d\n", i);
            else { OK(ftruncate(f, len)); OK(fsync(f)); }
        }"#;
    sandbox.run(&ALL, &[&sandbox.c(body)]).assert_exit(0);
}

#[test]
fn a_scratch_file_that_an_error_leaves_behind_is_not_judged() {
    let script = "echo new > t$$ && sync t$$ && mv t$$ config || { echo unsaved; exit; }; sync .";
    Sandbox::new().judge(&ALL, script).assert_exit(0);
}

#[test]
fn a_profile_has_only_the_failed_syncs_of_its_file_system() {
    let faults = |profile| {
        let flags = ["--inject", "all", "--profile", profile];
        let run = Sandbox::new().shell(&flags, "true", "sync config; sync config");
        run.json["faults_tried"].as_u64().unwrap()
    };
    assert_eq!(["xfs", "btrfs", "posix"].map(faults), [4, 6, 8]);
}

#[test]
fn a_result_that_varies_by_itself_is_no_failure() {
    let script = "until echo $$ > tmp && sync tmp && mv tmp config && sync .; do :; done";
    let run = Sandbox::new().judge(&ALL, script);
    run.assert_exit(0);
    run.assert_says("notes", "varies from run to run");
}

#[test]
fn a_program_that_hangs_after_an_error_is_killed() {
    let flags = ["--inject", "all", "--timeout", "300ms"];
    let run = Sandbox::new().judge(&flags, "mkdir d || exec sleep 60; sync .");
    run.assert_exit(0);
    run.assert_says("warnings", "was killed, under 2 faults, such as EIO:mkdir:1");
}

#[test]
fn every_run_starts_from_the_same_directory_and_the_first_result_stays() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("data/d")).unwrap();
    fs::hard_link(sandbox.path("data/config"), sandbox.path("data/d/twin")).unwrap();
    fs::write(sandbox.path("data/idle"), "").unwrap();
    fs::set_permissions(sandbox.path("data/config"), fs::Permissions::from_mode(0o640)).unwrap();
    symlink("config", sandbox.path("data/link")).unwrap();
    let idle = || fs::metadata(sandbox.path("data/idle")).unwrap().ino();
    let before = idle();
    let script = "echo $(find . ! -type d -printf '%p %m %n %s\\n' | sort) >> ../starts
                  echo more >> config; rm link; mv d e; mkdir link";
    sandbox.shell(&["--inject", "all", "--states", "1"], "true", script).assert_exit(0);
    let starts = fs::read_to_string(sandbox.path("starts")).unwrap();
    assert!(starts.lines().count() > 8 && starts.contains("./d/twin 640 2 4"), "{starts}");
    assert!(starts.lines().all(|line| starts.lines().next() == Some(line)), "{starts}");
    assert_eq!(fs::read_to_string(sandbox.path("data/e/twin")).unwrap(), "old\nmore\n");
    assert!(sandbox.path("data/link").is_dir() && idle() == before);
}

#[test]
fn a_folder_whose_contents_were_not_read_is_never_removed() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command();
    command.args(["exec", "--inject", "all", "--", "sh", "-c", "mv data moved; echo a > f"]);
    Run::from(command.output().unwrap()).assert_refused("moved/config was not recorded");
    assert!(sandbox.path("moved/config").exists());
}
