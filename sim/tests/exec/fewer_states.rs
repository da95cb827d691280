//! Skipped states and sampled loops, each against the full search.

use std::collections::BTreeSet;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use crate::sandbox::{Run, Sandbox, example};

fn causes(run: &Run) -> BTreeSet<String> {
    let failures = run.json["failures"].as_array().unwrap();
    failures.iter().map(|failure| failure["id"].to_string()).collect()
}

/// Runs a test with and without skipping, which must find the same. Returns the first.
#[track_caller]
fn both_ways(test: impl Fn(&[&str]) -> Run) -> Run {
    let (skipping, full) = (test(&["--jobs", "1"]), test(&["--no-skip"]));
    assert_eq!(full.json["exhaustive"], true, "{:#}\n{}", full.json, full.stderr);
    for field in ["states", "failing_states", "passed"] {
        assert_eq!(skipping.json[field], full.json[field], "{field}: {:#}", skipping.json);
    }
    assert_eq!(causes(&skipping), causes(&full));
    skipping
}

#[test]
fn a_file_that_recovery_never_reads_costs_no_runs() {
    let check = r#"echo >> "$SANDBOX/runs"; grep -qx -e old -e new "$BROWNOUT_DIR/config""#;
    for (sync, code) in [("sync tmp", 0), (":", 1)] {
        let script = format!("echo a >> log; echo new > tmp; {sync}; mv tmp config; echo b >> log");
        let run = both_ways(|flags| {
            let sandbox = Sandbox::new();
            let run = sandbox.shell(flags, check, &script);
            let runs = fs::read(sandbox.path("runs")).unwrap().len() as u64;
            let count = |field: &str| run.json[field].as_u64().unwrap();
            let checked = count("states") - count("skipped_states");
            assert!((checked..checked + 12).contains(&runs), "{runs} runs for {checked} states");
            run
        });
        run.assert_exit(code);
        let [states, skipped] =
            ["states", "skipped_states"].map(|it| run.json[it].as_u64().unwrap());
        assert!(states >= 20 && states - skipped <= 5, "{skipped} of {states}");
    }
}

/// Each fails in some states, and tells them by one way of looking. `bad` is the verdict.
const LOOKS: [&str; 21] = [
    "bad = access(\"d/new\", F_OK) == 0",
    "stat(\"d/../grows\", &s); bad = s.st_size > 1",
    "fstat(open(\"grows\", O_PATH), &s); bad = s.st_size > 1",
    "bad = lseek(open(\"grows\", O_RDONLY), 0, SEEK_END) > 1",
    "stat(\"config\", &s); bad = s.st_nlink > 1",
    "bad = syscall(SYS_getdents64, open(\"d\", O_RDONLY), b, sizeof b) > 48",
    "bad = rmdir(\"d\") < 0",
    "rename(\"d\", \"e\"); bad = access(\"e/new\", F_OK) == 0",
    "bad = access(\"link/new\", F_OK) == 0",
    "chdir(\"d\"); bad = access(\"/proc/self/cwd/new\", F_OK) == 0",
    "stat(\"pages\", &s); bad = s.st_mtime == 9",
    "fstat(fd, &s); bad = s.st_mtime == 9",
    "pread(fd, b, 1, 70000); bad = b[0] == 'x'",
    "lseek(fd, 69999, SEEK_SET); read(fd, b, 1); read(fd, b, 1); bad = b[0] == 'x'",
    "struct iovec v[] = {{b, 1}, {b + 1, 1}}; preadv(fd, v, 2, 69999); bad = b[1] == 'x'",
    "bad = ((char *)mmap(0, 1 << 17, PROT_READ, MAP_PRIVATE, fd, 0))[70000] == 'x'",
    "int c = open(\"c\", O_RDWR | O_CREAT, 0600); sendfile(c, fd, 0, 1 << 17); pread(c, b, 1, 70000); bad = b[0] == 'x'",
    "link(\"pages\", \"../out\"); pread(open(\"../out\", O_RDONLY), b, 1, 70000); bad = b[0] == 'x'",
    "if (!fork()) _exit(pread(fd, b, 1, 70000) && b[0] == 'x'); wait(&bad)",
    "bad = lseek(fd, 0, SEEK_HOLE) > 4096 || lseek(fd, 4096, SEEK_DATA) > 0",
    "bad = read(open(getenv(\"BROWNOUT_STDOUT\"), O_RDONLY), b, 1) > 0",
];

#[test]
fn no_way_of_looking_at_a_state_goes_unnoticed() {
    let built = Sandbox::new();
    let ways = LOOKS.iter().zip(0..).map(|(code, n)| format!("if (way == {n}) {{ {code}; }}"));
    let program = built.c(&format!(
        "OK(chdir(getenv(\"BROWNOUT_DIR\"))); struct stat s; char b[256] = {{0}};
         int bad = 0, way = atoi(getenv(\"WAY\")), fd = open(\"pages\", O_RDONLY); {} return bad != 0",
        ways.collect::<String>()
    ));
    let script = "put() { printf x | dd of=$1 bs=1 seek=$2 conv=notrunc 2>/dev/null; }
                  put pages 9; put pages 70000; touch -d @9 pages; : > d/new; put grows 1; ln config twin; echo done";
    for (way, code) in LOOKS.iter().enumerate() {
        let sandbox = Sandbox::new();
        fs::create_dir(sandbox.path("data/d")).unwrap();
        std::os::unix::fs::symlink(sandbox.path("data/d"), sandbox.path("data/link")).unwrap();
        fs::write(sandbox.path("data/grows"), "a").unwrap();
        fs::write(sandbox.path("data/pages"), [b"a".as_slice(), &[0; 80_000]].concat()).unwrap();
        let check = format!("WAY={way} exec {program}");
        let run = sandbox.shell(&["--profile", "process-kill", "--jobs", "1"], &check, script);
        // The checker accepts the states before one call, and rejects all from there on.
        let first_bad =
            [("mtime", 3), ("new", 3), ("grows", 4), ("nlink", 5), ("STDOUT", 6), ("\"d\"", 3)];
        let first_bad = first_bad.iter().find(|(word, _)| code.contains(word)).map_or(2, |it| it.1);
        assert_eq!(run.json["failing_states"], 7 - first_bad, "{code}: {:#}", run.json);
        assert!(run.json["skipped_states"].as_u64().unwrap() >= 3, "{code}: {:#}", run.json);
    }
}

#[test]
fn a_checker_that_has_another_process_look_is_run_on_every_state() {
    let sandbox = Sandbox::new();
    let listener = UnixListener::bind(sandbox.path("socket")).unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let dir = BufReader::new(&client).lines().next().unwrap().unwrap();
            let _ = client.write_all(&fs::read(format!("{dir}/config")).unwrap_or_default());
        }
    });
    let program = sandbox.c(
        "#include <sys/socket.h>\n#include <sys/un.h>\nMAIN
         struct sockaddr_un to = {AF_UNIX, \"../socket\"}; int s = socket(AF_UNIX, SOCK_STREAM, 0); char b[9];
         OK(connect(s, (void *)&to, sizeof to)); dprintf(s, \"%s\\n\", getenv(\"BROWNOUT_DIR\"));
         return read(s, b, 9) != 4",
    );
    let run = sandbox.shell(&["--jobs", "1"], &program, "echo new > tmp; mv tmp config");
    run.assert_exit(1);
    assert_eq!(run.json["skipped_states"], 0);
}

#[test]
fn a_checker_that_cannot_be_traced_passes_all_the_same() {
    let sandbox = Sandbox::new();
    let program = sandbox.c("#include <sys/ptrace.h>\nMAIN OK(ptrace(PTRACE_TRACEME, 0, 0, 0))");
    let shy = r#"grep -q 'TracerPid:.0' /proc/self/status"#;
    for check in [&program, shy] {
        let check = format!(r#"grep -q old "$BROWNOUT_DIR/config" && {check}"#);
        sandbox.shell(&[], &check, "mkdir -p a; rmdir a").assert_exit(0);
    }
}

#[test]
fn skipping_changes_nothing_that_is_found_in_the_examples() {
    for leave_out in ["nothing", "no-file-sync", "no-directory-sync"] {
        let program = [&example("replace.sh"), leave_out];
        both_ways(|flags| Sandbox::new().exec(flags, &example("check-config.sh"), &program));
        let reader = ["--read", "cat {dir}/config"];
        both_ways(|flags| Sandbox::new().run(&[flags, &reader].concat(), &program));
    }
}

/// Sixty rounds that replace a file. The planted bugs are each in one round, or after the last.
fn looping_program(sandbox: &Sandbox, bugs: &str) -> String {
    sandbox.c(&format!(
        "#define HAS(bug) strchr(\"{bugs}\", bug)
         void replace(const char *name, int value, int syncs_file, int syncs_name) {{
             int fd = OK(open(\"tmp\", O_WRONLY | O_CREAT | O_TRUNC, 0644));
             OK(dprintf(fd, \"%d\\n\", value));
             if (syncs_file) OK(fsync(fd));
             OK(rename(\"tmp\", name));
             if (syncs_name) OK(fsync(open(\".\", O_RDONLY)));
             OK(write(1, \"saved\\n\", 6));
         }}
         MAIN
         for (int round = 0; round < 60; round++) {{
             if (HAS('u') && round == 11) OK(unlink(\"config\"));
             replace(\"config\", round, !(HAS('f') && round == 23), !(HAS('d') && round == 41));
         }}
         replace(\"last\", 0, !HAS('l'), 1)"
    ))
}

#[test]
fn a_sample_of_a_loop_finds_each_cause_of_the_full_search() {
    for bugs in ["", "f", "d", "u", "l", "fdul"] {
        let built = Sandbox::new();
        let program = looping_program(&built, bugs);
        let test = |flags: &[&str]| {
            Sandbox::new().run(&[&["--ignore", "tmp"], flags].concat(), &[&program])
        };
        let full = test(&[]);
        assert_eq!(
            (&full.json["exhaustive"], full.code),
            (&true.into(), i32::from(!bugs.is_empty()))
        );
        let all = full.json["states"].as_u64().unwrap();
        for seed in ["0", "1"] {
            let sample =
                test(&["--states", if bugs.len() > 1 { "120" } else { "70" }, "--seed", seed]);
            assert_eq!(causes(&sample), causes(&full), "{bugs}");
            let loops = &sample.json["loops"];
            assert_eq!(loops["complete"], true, "{bugs}: {loops}");
            let stands_for = loops["stands_for"].as_u64().unwrap();
            assert!(all > 300 && (all / 2..all * 2).contains(&stands_for), "{all}: {loops}");
        }
    }
}
