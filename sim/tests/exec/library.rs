//! `exec` called from a test.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use brownout_sim::exec::{
    CallFault, Comparison, Exec, ExecError, FailureKind, ParseCallFaultError, Promise,
};

use crate::sandbox::Sandbox;

const UNSYNCED: &str = "echo new > tmp; mv tmp config";
const SYNCED: &str = "echo new > tmp; sync tmp; mv tmp config";

fn test(sandbox: &Sandbox, script: &str) -> Exec {
    Exec::new(["sh", "-ec", &format!("cd \"$BROWNOUT_DIR\"; {script}")])
        .dir(sandbox.path("data"))
        .checker(r#"grep -q -e old -e new "$BROWNOUT_DIR/config""#)
}

#[test]
fn a_missing_sync_is_a_cause_whose_case_the_command_replays() {
    let sandbox = Sandbox::new();
    let report = test(&sandbox, UNSYNCED).out(sandbox.path("out")).run().unwrap();
    assert!(!report.passed() && report.is_exhaustive());
    let [cause] = report.causes() else { panic!("{report}") };
    assert!(cause.message().contains("no fsync of the file"), "{cause}");
    sandbox.replay(cause.case_file().unwrap().to_str().unwrap()).assert_exit(1);
}

#[test]
fn with_no_checker_a_cause_has_a_kind_and_a_file() {
    let test = Exec::new(["sh", "-ec", SYNCED]).setup("echo old > config");
    let report = test.run().unwrap();
    let [cause] = report.causes() else { panic!("{report}") };
    assert_eq!((cause.kind(), cause.file()), (Some(FailureKind::Loses), Some("config")));
    test.promise(Promise::Atomic).check();
}

#[test]
#[should_panic(expected = "no fsync of the file")]
fn check_panics_with_the_report() {
    test(&Sandbox::new(), UNSYNCED).check();
}

#[test]
fn several_run_at_once() {
    std::thread::scope(|scope| {
        for script in [SYNCED, UNSYNCED].repeat(3) {
            scope.spawn(move || {
                assert_eq!(test(&Sandbox::new(), script).run().unwrap().passed(), script == SYNCED);
            });
        }
    });
}

#[test]
fn the_callers_own_children_are_left_alone() {
    let mut child = Command::new("sh").args(["-c", "exit 5"]).spawn().unwrap();
    test(&Sandbox::new(), SYNCED).check();
    assert_eq!(child.wait().unwrap().code(), Some(5));
}

#[test]
fn ctrl_c_stays_the_callers() {
    test(&Sandbox::new(), SYNCED).check();
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:")).unwrap();
    let (interrupt, terminate) = (1 << 1, 1 << 14);
    assert_eq!(u64::from_str_radix(caught.trim(), 16).unwrap() & (interrupt | terminate), 0);
}

#[test]
fn each_reason_for_no_verdict_has_its_own_error() {
    let sandbox = Sandbox::new();
    let idle = || test(&sandbox, "true");
    macro_rules! refuses {
        ($test:expr, $error:pat $(if $guard:expr)?) => {
            match $test.run() {
                Err($error) $(if $guard)? => {}
                other => panic!("{} gave {other:?}", stringify!($test)),
            }
        };
    }
    let data = || sandbox.path("data");
    refuses!(idle().checker(" "), ExecError::Setting(why) if why.contains("checker"));
    refuses!(idle().states(0), ExecError::Setting(why) if why.contains("state"));
    refuses!(idle().dir(""), ExecError::Setting(why) if why.contains("directory"));
    refuses!(Exec::new([""; 0]), ExecError::Setting(why) if why.contains("program"));
    refuses!(idle().dir(sandbox.path("absent")), ExecError::NoDirectory { .. });
    refuses!(idle().dir(sandbox.path("data/config")), ExecError::NotADirectory(_));
    refuses!(Exec::new(["./absent"]).dir(data()).checker("true"), ExecError::CannotStart { .. });
    refuses!(Exec::new(["true", "\0"]).dir(data()).checker("true"), ExecError::CannotStart { .. });
    refuses!(test(&sandbox, "exit 3"), ExecError::ProgramFailed { status, .. } if status.code() == Some(3));
    refuses!(idle().checker("false"), ExecError::CheckerRejectsResult { .. });
    refuses!(
        idle().inject("EIO:sync:1".parse().unwrap()),
        ExecError::NothingInjected { candidates: 0, .. }
    );
    let bare = |script| Exec::new(["sh", "-ec", script]).setup("echo old > f");
    let store = "for v in 1 2; do echo $v 1<> f; sync f; done";
    refuses!(idle().reader("true"), ExecError::Setting(why) if why.contains("not both"));
    refuses!(idle().ready("true"), ExecError::Setting(why) if why.contains("--client"));
    refuses!(idle().compare(Comparison::Lines), ExecError::Setting(why) if why.contains("--read"));
    refuses!(idle().ignore("["), ExecError::BadGlob { .. });
    refuses!(idle().setup("false"), ExecError::SetupFailed { .. });
    refuses!(bare("true"), ExecError::NothingChanged { .. });
    refuses!(bare(store), ExecError::StoreNeedsReader { files, .. } if files == ["f"]);
    refuses!(bare(store).reader("false"), ExecError::ReaderFails { .. });
    refuses!(bare(store).reader("echo $$"), ExecError::ReaderVaries { .. });
    refuses!(bare(store).reader("true"), ExecError::ReaderSeesNothing);
    refuses!(bare("true").client("true").ready("false"), ExecError::ServerNotReady { .. });
    refuses!(bare("sleep 60").client("false").ready("true"), ExecError::ClientFailed { .. });
    let cancelled = Arc::new(AtomicBool::new(true));
    refuses!(idle().checker("sleep 20").cancel_on(cancelled), ExecError::Cancelled);
    assert_eq!("EIO:0".parse::<CallFault>(), Err(ParseCallFaultError::Number));
}

#[test]
fn a_cause_names_its_fault_or_its_recovery() {
    let sandbox = Sandbox::new();
    let script = "echo new > tmp; sync tmp || :; mv tmp config";
    let report = test(&sandbox, script).states(8).inject_all().run().unwrap();
    let [cause] = report.causes() else { panic!("{report}") };
    assert_eq!((cause.fault(), cause.is_in_recovery()), (Some("EIO:sync:1"), false));

    let rewrites = r#"cd "$BROWNOUT_DIR"; v=$(cat config); echo $v > config; [ -n "$v" ]"#;
    let report = test(&sandbox, SYNCED).checker(rewrites).states(4).depth(2).runs(2).run().unwrap();
    assert!(!report.passed() && report.causes().iter().all(|cause| cause.is_in_recovery()));
    for test in [test(&sandbox, SYNCED).depth(0), test(&sandbox, SYNCED).runs(0)] {
        assert!(matches!(test.run(), Err(ExecError::Setting(_))));
    }
}
