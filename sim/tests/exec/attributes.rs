//! A copy has the modification times and the extended attributes of its moment.

use std::fs::File;
use std::time::{Duration, SystemTime};

use rustix::fs::{XattrFlags, setxattr};

use crate::sandbox::Sandbox;

fn set_time(sandbox: &Sandbox, path: &str, seconds: u64) {
    let time = SystemTime::UNIX_EPOCH + Duration::new(seconds, 5);
    File::open(sandbox.path(path)).unwrap().set_modified(time).unwrap();
}

#[test]
fn times_that_were_there_and_times_that_the_program_set() {
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("data/old")).unwrap();
    set_time(&sandbox, "data/old", 1);
    set_time(&sandbox, "data/config", 2);
    let script = "cd data; mkdir d; : > d/f; ln -s d l; touch -hd @3 d d/f l; sync d .; echo done";
    let probe = "stat -c %.9Y old config; stat -c %Y d d/f l";
    let seen = sandbox.states_after_done(&[], probe, &["sh", "-ec", script]);
    assert_eq!(Vec::from_iter(seen), ["1.000000005 2.000000005 3 3 3"]);
}

#[test]
fn a_file_whose_changes_are_lost_has_its_time_from_before_them() {
    let sandbox = Sandbox::new();
    set_time(&sandbox, "data/config", 2);
    let script = "printf new 1<> data/config; echo done";
    let probe = "cat config; find config -newermt @2.5";
    let seen = sandbox.states_after_done(&[], probe, &["sh", "-ec", script]);
    assert_eq!(Vec::from_iter(seen), ["new config", "old"]);
}

#[test]
fn a_case_keeps_the_times() {
    let sandbox = Sandbox::new();
    set_time(&sandbox, "data/config", 2);
    let check = r#"cd "$BROWNOUT_DIR"; [ $(stat -c %Y config) != 2 ] || [ ! -e f ] || [ -s f ]"#;
    let cases = [(); 2].map(|()| {
        let _ = std::fs::remove_file(sandbox.path("data/f"));
        let run = sandbox.shell(&[], check, "echo 1 > f");
        run.json["failures"][0]["case_file"].as_str().expect(&run.stderr).to_owned()
    });
    sandbox.replay(&cases[0]).assert_exit(1);
    assert_eq!(cases[0], cases[1], "the clock has no part in a case's name");
}

/// The program gives a file its checksum, in an attribute, before or after it gives it its name.
#[test]
fn an_attribute_that_is_set_too_late_is_missed() {
    let (set, name) =
        (r#"OK(fsetxattr(f, "user.sum", "2", 1, 0))"#, r#"OK(rename("t", "config"))"#);
    for (first, second, code) in [(set, name, 0), (name, set, 1)] {
        let sandbox = Sandbox::new();
        if setxattr(sandbox.path("data/config"), "user.sum", b"1", XattrFlags::empty()).is_err() {
            return eprintln!("skipped: this file system has no extended attributes");
        }
        let program = sandbox.c(&format!(
            r#"#include <sys/xattr.h>
            MAIN char sum;
            if (getenv("BROWNOUT_STDOUT")) {{
                OK(chdir(getenv("BROWNOUT_DIR")));
                return getxattr("config", "user.sum", &sum, 1) != 1 || removexattr("config", "user.sum");
            }}
            int f = OK(creat("t", 0644)); OK(write(f, "new", 3)); OK(fsync(f));
            {first}; {second}; OK(write(1, "done\n", 5))"#
        ));
        sandbox.exec(&[], &program, &[&program]).assert_exit(code);
    }
}
