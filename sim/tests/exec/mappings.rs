//! Stores through shared mappings are unsynced writes, until a sync covers them.

use crate::sandbox::{Run, Sandbox};

/// A large mapping has the kernel note its written pages, and a small one is compared whole.
const PAGES: [usize; 2] = [3, 4096];

const PRELUDE: &str = r#"
    #include <linux/seccomp.h>
    #include <linux/filter.h>
    #include <sys/prctl.h>
    #define RW (PROT_READ | PROT_WRITE)
    #define MAP(protection, f) (char *)OK(mmap(0, SIZE, protection, MAP_SHARED, f, 0))
    #define SYNC(p, len) OK(msync(p, len, MS_SYNC))
    #define SAY(text) OK(write(1, text "\n", sizeof text))
    #define MAP_F int f = OK(open("f", O_RDWR)); char *p = MAP(RW, f)
"#;

/// The first byte of each of the first three pages of `f`.
const PROBE: &str = "for at in 0 4096 8192; do od -An -c -j$at -N1 f; done | tr -d ' \\n'";

/// `f` has `pages` pages, of which the first three start with `a`, `b` and `c`.
fn prepared(pages: usize, body: &str) -> (Sandbox, String) {
    let sandbox = Sandbox::new();
    let mut bytes = vec![0; 3 * 4096];
    (bytes[0], bytes[4096], bytes[8192]) = (b'a', b'b', b'c');
    std::fs::write(sandbox.path("data/f"), bytes).unwrap();
    let file = std::fs::File::options().write(true).open(sandbox.path("data/f")).unwrap();
    file.set_len(pages as u64 * 4096).unwrap();
    let (functions, body) = body.rsplit_once("MAIN").unwrap_or(("", body));
    let size = format!("#define SIZE ({pages}L * 4096)\n");
    let program = sandbox.c(&format!("{size}{PRELUDE}{functions} MAIN {body}"));
    (sandbox, program)
}

/// What a crash can leave once `body` has run and been acknowledged.
#[track_caller]
fn assert_leaves(body: &str, expected: &[&str]) {
    for pages in PAGES {
        let (sandbox, program) = prepared(pages, &format!(r#"{body}; SAY("done")"#));
        let seen = sandbox.states_after_done(&[], PROBE, &[&program]);
        assert_eq!(Vec::from_iter(&seen), expected, "with {pages} pages: {body}");
    }
}

#[test]
fn stores_land_in_any_order_until_they_are_synced() {
    let stores = "MAP_F; p[0] = 'x'; p[4096] = 'y'";
    for no_sync in ["", "OK(msync(p, SIZE, MS_ASYNC)); OK(munmap(p, SIZE)); OK(close(f))"] {
        assert_leaves(&format!("{stores}; {no_sync}"), &["abc", "ayc", "xbc", "xyc"]);
    }
    for sync in ["SYNC(p, SIZE)", "OK(munmap(p, SIZE)); OK(fdatasync(f))"] {
        assert_leaves(&format!("{stores}; {sync}"), &["xyc"]);
    }
    assert_leaves(&format!("{stores}; SYNC(p + 4096, 1)"), &["ayc", "xyc"]);
}

#[test]
fn a_sync_covers_no_later_store_to_the_same_page() {
    let body = "MAP_F; p[0] = 'x'; SYNC(p, SIZE); p[0] = 'y'; SYNC(p, SIZE); p[0] = 'z'";
    assert_leaves(body, &["ybc", "zbc"]);
}

#[test]
fn writes_and_stores_to_one_file_keep_their_order() {
    let body = r#"MAP_F; p[0] = 'x'; OK(pwrite(f, "y", 1, 0)); SYNC(p, SIZE); p[0] = 'x'"#;
    assert_leaves(body, &["xbc", "ybc"]);
    let cut = "MAP_F; p[8192] = 'x'; OK(ftruncate(f, 8192)); OK(ftruncate(f, SIZE)); OK(fsync(f))";
    assert_leaves(&format!("{cut}; p[8192] = 'x'"), &["ab\\0", "abx"]);
}

#[test]
fn mappings_that_move_grow_and_become_writable() {
    let moved = r#"int f = OK(open("f", O_RDWR));
        char *p = (char *)OK(mmap(0, 4096, RW, MAP_SHARED, f, 4096)); p[0] = 'y';
        char *room = (char *)OK(mmap(0, SIZE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
        p = (char *)OK(mremap(p, 4096, SIZE - 4096, MREMAP_MAYMOVE | MREMAP_FIXED, room));
        SYNC(p, 1); p[4096] = 'z'"#;
    assert_leaves(moved, &["ayc", "ayz"]);
    let upgraded = r#"char *p = MAP(PROT_READ, OK(open("f", O_RDWR)));
        OK(mprotect(p + 4096, 4096, RW)); p[4096] = 'y'; OK(mprotect(p, SIZE, PROT_READ))"#;
    assert_leaves(upgraded, &["abc", "ayc"]);
}

#[test]
fn addresses_that_no_longer_show_the_file_sync_nothing() {
    let body = "MAP_F; p[0] = 'x'; p[4096] = 'y';
        OK(mmap(p, 4096, RW, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0)); SYNC(p, SIZE)";
    assert_leaves(body, &["ayc", "xyc"]);
}

#[test]
fn a_store_is_seen_after_its_page_has_left_the_process() {
    let body = "MAP_F; p[0] = 'x'; SYNC(p, SIZE); p[0] = 'y'; OK(madvise(p, SIZE, MADV_DONTNEED))";
    assert_leaves(body, &["xbc", "ybc"]);
    assert_leaves("MAP_F; SYNC(p, 1); OK(madvise(p, 4096, MADV_REMOVE))", &["\\0bc", "abc"]);
}

#[test]
fn stores_into_holes_near_data_and_far_from_it_are_seen() {
    let (sandbox, program) = prepared(
        4096,
        r#"MAP_F; SYNC(p, 1); p[5 * 4096] = 1; SYNC(p, SIZE);
        for (long at = 4 << 20; at < 8 << 20; at += 4096) p[at] = 1;
        OK(madvise(p + (4 << 20), 4 << 20, MADV_DONTNEED)); SYNC(p, SIZE); p[SIZE - 1] = 1"#,
    );
    let run = sandbox.exec(&["--states", "1", "--trace"], "true", &[&program]);
    run.assert_exit(0);
    for store in ["1 byte at 20480", "1,024 bytes between 4194304", "1 byte at 16777215"] {
        run.assert_says("trace", store);
    }
}

#[test]
fn a_child_stores_through_its_parents_mapping() {
    for end in ["_exit(0)", "raise(SIGKILL)", r#"execlp("true", "true", NULL)"#] {
        let body = format!(
            "MAP_F; SYNC(p, 1); if (OK(fork()) == 0) {{ p[0] = 'x'; SYNC(p, 1); p[4096] = 'y'; {end}; }}
            OK(wait(NULL))"
        );
        assert_leaves(&body, &["xbc", "xyc"]);
    }
}

#[test]
fn a_store_by_a_thread_that_makes_no_call_comes_before_anothers_acknowledgement() {
    let body = "volatile int stored; void *store(void *p) { *(char *)p = 'x'; stored = 1; pause(); return p; }
        MAIN MAP_F; SYNC(p, 1); pthread_t t; pthread_create(&t, NULL, store, p);
        while (!stored) usleep(100)";
    assert_leaves(body, &["abc", "xbc"]);
}

#[test]
fn a_program_with_a_filter_of_its_own_is_made_to_make_no_other_call() {
    let body = "struct sock_filter code[] = { BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
            BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_userfaultfd, 0, 1),
            BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW) };
        OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code}));
        MAP_F; p[0] = 'x'; SYNC(p, SIZE); p[SIZE - 1] = 1; p[4096] = 'y'";
    assert_leaves(body, &["xbc", "xyc"]);
}

#[test]
fn a_file_that_is_mapped_elsewhere_and_moved_in() {
    let moved = |sync: &str, after: &str| {
        format!(
            r#"int f = OK(open("../new", O_RDWR | O_CREAT, 0644)); OK(ftruncate(f, SIZE));
            char *p = MAP(RW, f); p[4096] = p[8192] = 'n'; {sync};
            OK(rename("../new", "f")); OK(fsync(open(".", O_RDONLY))); {after}"#
        )
    };
    assert_leaves(&moved("SYNC(p, SIZE)", "p[0] = 'x'"), &["\\0nn", "xnn"]);
    assert_leaves(
        &moved("SYNC(p + 4096, 1); SYNC(p + 8192, 1); OK(munmap(p, SIZE))", ""),
        &["\\0nn"],
    );

    let check = r#"[ ! -s "$BROWNOUT_STDOUT" ] || [ "$(tr -d '\0' < "$BROWNOUT_DIR/f")" = xnn ]"#;
    for no_sync in ["SYNC(p, SIZE); p[0] = 'x'", "OK(fsync(f)); p[0] = 'x'; OK(munmap(p, SIZE))"] {
        let (sandbox, program) = prepared(3, &moved(no_sync, r#"SAY("done")"#));
        sandbox.exec(&["--states", "20"], check, &[&program]).assert_exit(1);
    }
}

/// A record, and then the count that publishes it.
fn append(between: &str, flags: &[&str]) -> Run {
    let body = format!("MAP_F; p[4096] = 'y'; {between}; p[0] = 'x'; SYNC(p, SIZE); SAY(\"done\")");
    let (sandbox, program) = prepared(3, &body);
    let check = format!("cd \"$BROWNOUT_DIR\"; case $({PROBE}) in a?c | xyc) ;; *) exit 1; esac");
    sandbox.exec(flags, &check, &[&program])
}

#[test]
fn a_count_that_overtakes_its_record_is_caught_and_explained() {
    let sound = append("SYNC(p + 4096, 1)", &[]);
    sound.assert_exit(0);
    sound.assert_says("notes", "stores to mapped files (f) are seen at the next call");
    assert_eq!(sound.json["unsupported"], serde_json::json!([]));

    for flags in [&[][..], &["--allow-unseen", "f"]] {
        let run = append("OK(msync(p + 4096, 1, MS_ASYNC))", flags);
        assert!(run.explanations()[0].contains("mapped write"), "{:#}", run.json);
        run.assert_says("failures", "msync");
    }
}

#[test]
fn no_kill_is_put_between_the_stores_to_two_files() {
    let body = r#"MAP_F; char *q = (char *)OK(mmap(0, 4, RW, MAP_SHARED, open("config", O_RDWR), 0));
        p[0] = 'x'; q[0] = 'x'"#;
    let (sandbox, program) = prepared(3, body);
    let check = r#"cd "$BROWNOUT_DIR"; ! grep -q x config || grep -q x f"#;
    sandbox.exec(&["--profile", "process-kill"], check, &[&program]).assert_exit(0);
}

#[test]
fn a_file_that_is_built_through_a_mapping_needs_its_sync_before_the_rename() {
    for (sync, code) in [("SYNC(p, 4)", 0), ("OK(munmap(p, 4))", 1)] {
        let sandbox = Sandbox::new();
        let program = sandbox.c(&format!(
            r#"#define SIZE 4
            {PRELUDE} MAIN int f = OK(open("tmp", O_RDWR | O_CREAT, 0644)); OK(ftruncate(f, 4));
            char *p = MAP(RW, f); memcpy(p, "new\n", 4); {sync};
            OK(rename("tmp", "config")); OK(fsync(open(".", O_RDONLY)))"#
        ));
        sandbox.run(&[], &[&program]).assert_exit(code);
    }
}

#[test]
fn a_private_mapping_changes_nothing() {
    let body = r#"char *p = (char *)OK(mmap(0, SIZE, RW, MAP_PRIVATE, open("f", O_RDWR), 0));
        p[0] = 'x'; SYNC(p, SIZE)"#;
    assert_leaves(body, &["abc"]);
}
