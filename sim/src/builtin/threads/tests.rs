use super::*;
use crate::Simulation;
use crate::builtin::zoo::wrapper::{self, WrapperBug};

#[test]
fn the_engine_passes_with_groups_that_fail_and_crash_whatever_the_jobs() {
    let run = |jobs| Simulation::new(ThreadsSubject { env: Disk::env }).seeds(40).jobs(jobs).run();
    let report = run(1);
    assert!(report.passed(), "{report}");
    for counter in ["several_commits_failed", "crashed_in_several_commits", IN_DOUBT_RECOVERED] {
        assert!(report.count(counter) > 0, "{counter}");
    }
    assert_eq!(report.digest(), run(3).digest());
}

#[test]
fn a_group_that_is_acknowledged_without_its_sync_is_found_and_shrunk() {
    let env = |disk: &Disk| wrapper::env(disk, Some(WrapperBug::DropsLogSync));
    let report = Simulation::new(ThreadsSubject { env }).seeds(2).run();
    let failure = report.failure().expect("an acknowledged commit is lost");
    assert!(failure.steps().is_some_and(|steps| steps <= 3), "{report}");
}
