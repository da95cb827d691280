//! What makes recording cheap changes nothing that the program can see.

use crate::sandbox::Sandbox;

/// `body` must run to its end, and the recording must add up to what it leaves.
#[track_caller]
fn assert_holds(body: &str) {
    let sandbox = Sandbox::new();
    let program = sandbox.c(&format!(
        r#"#include <assert.h>
        #include <sched.h>
        #include <sys/file.h>
        #include <sys/resource.h>
        {body}"#
    ));
    let check = r#"grep -q old "$BROWNOUT_DIR/config""#;
    sandbox.exec(&["--states", "1"], check, &[&program]).assert_exit(0);
}

#[test]
fn a_write_that_is_wrong_fails_as_it_would_untraced() {
    assert_holds(
        r#"MAIN int f = OK(creat("f", 0644));
        char *closed = (char *)OK(mmap(0, 4096, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
        assert(write(f, closed, 1) == -1 && errno == EFAULT);
        assert(write(open("f", O_RDONLY), "x", 1) == -1 && errno == EBADF);
        assert(pwrite(f, "x", 1, -1) == -1 && errno == EINVAL);
        assert(pwrite(1, "x", 1, 0) == -1 && errno == ESPIPE);
        assert(writev(f, (struct iovec[]){{"ab", 2}, {"", 0}, {"c", 1}}, 3) == 3);
        assert(lseek(f, 0, SEEK_CUR) == 3)"#,
    );
}

#[test]
fn its_limit_on_a_files_size_holds() {
    assert_holds(
        r#"volatile int signals; void count(int number) { signals += number == SIGXFSZ; }
        MAIN int f = OK(creat("f", 0644)); signal(SIGXFSZ, count);
        OK(setrlimit(RLIMIT_FSIZE, &(struct rlimit){3, 3}));
        assert(write(f, "abcd", 4) == 3);
        assert(write(f, "d", 1) == -1 && errno == EFBIG && signals == 1)"#,
    );
}

#[test]
fn a_lock_lasts_until_its_file_is_closed() {
    assert_holds(
        r#"MAIN int f = OK(creat("f", 0644)); OK(lockf(f, F_LOCK, 0)); OK(flock(f, LOCK_EX));
        OK(write(f, "x", 1));
        if (OK(fork()) == 0) _exit(lockf(open("f", O_RDWR), F_TLOCK, 0) == 0);
        int status; OK(wait(&status)); assert(status == 0);
        OK(write(f, "x", 1)); OK(close(f)); OK(flock(open("f", O_RDWR), LOCK_EX | LOCK_NB))"#,
    );
}

#[test]
fn a_busy_thread_and_what_it_starts_keep_their_processors() {
    assert_holds(
        r#"int count(void) { cpu_set_t set; OK(sched_getaffinity(0, sizeof set, &set)); return CPU_COUNT(&set); }
        void *counter(void *unused) { return (void *)(long)count(); }
        #define BUSY for (int i = 0; i < 30; i++) OK(write(f, "x", 1))
        MAIN int all = count(), status, f = OK(creat("f", 0644));
        BUSY; assert(count() == all);
        BUSY; if (OK(fork()) == 0) _exit(count() != all);
        OK(wait(&status)); assert(status == 0);
        BUSY; pthread_t thread; void *seen; pthread_create(&thread, NULL, counter, NULL);
        pthread_join(thread, &seen); assert((long)seen == all);
        BUSY; cpu_set_t one; CPU_ZERO(&one); CPU_SET(sched_getcpu(), &one);
        OK(sched_setaffinity(0, sizeof one, &one)); BUSY; assert(count() == 1)"#,
    );
}
