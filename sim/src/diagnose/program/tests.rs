//! Grouping and advice, against judges whose answer is known.

use brownout_model::profile::Profile;
use brownout_model::states::example::{program, write};
use brownout_model::states::plan;
use brownout_model::trace::{Op, Recording};

use super::grouping::FailureGroup;
use super::site::Sites;
use super::{Blame, Bug, Defect, advice, find_bugs};
use crate::check::Check;
use crate::minimise::tests::{judge, replay, three_writes};
use crate::minimise::{CrashMinimiser, FailingCrash};

fn bugs(mut recording: Recording, check: &dyn Check) -> Vec<Bug> {
    for call in &mut recording.calls {
        if let [Op::Write { node, .. }] = call.ops[..] {
            ["a", "b", "c"][node.0 - 1].clone_into(&mut call.path);
        }
    }
    let mut replay = replay(&recording);
    let plan = plan(&mut replay, 1000, 0).unwrap();
    let mut rejected = Vec::new();
    for crash in &plan.crashes {
        replay.seek(crash.point).unwrap();
        let verdict = check.check(&replay.crashed(&crash.choice)).unwrap();
        rejected.extend(verdict.into_iter().map(|why| (crash, why)));
    }
    let failing: Vec<_> = rejected.iter().map(|(crash, why)| (*crash, why)).collect();
    let mut minimiser = CrashMinimiser { replay: &mut replay, check, verdicts: Default::default() };
    let bugs = find_bugs(&mut minimiser, &failing, &[], &|_| {}).unwrap();
    assert_eq!(bugs.found.iter().map(|bug| bug.states).sum::<usize>(), failing.len());
    bugs.found
}

/// Each bug's blamed call and its number of states.
fn grouped(recording: Recording, check: &dyn Check) -> Vec<(usize, usize)> {
    bugs(recording, check).iter().map(|bug| (bug.blame.call, bug.states)).collect()
}

#[test]
fn the_states_of_one_missing_sync_are_one_cause() {
    let check = judge(|[_, b, _], acknowledged| (acknowledged > 0 && b[0] == 1).into());
    assert_eq!(grouped(three_writes(), &check), [(2, 8)]);
}

#[test]
fn two_missing_syncs_are_two_causes_that_share_out_the_states() {
    let check =
        judge(|[a, _, c], acknowledged| (acknowledged > 0 && (a[0] == 1 || c[0] == 1)).into());
    assert_eq!(grouped(three_writes(), &check), [(1, 8), (3, 4)]);
}

#[test]
fn the_rounds_of_a_loop_are_one_cause() {
    let recording = program((2..6).flat_map(|n| [write(1, 0, &[n]), Op::Print(1)]));
    let check = judge(|[a, ..], acknowledged| (usize::from(a[0]) <= acknowledged).into());
    assert_eq!(grouped(recording, &check), [(1, 10)]);
}

#[test]
fn one_missing_sync_is_one_cause_however_the_checker_ends() {
    let check = judge(|[_, b, _], acknowledged| if b[0] == 1 { acknowledged as i32 } else { 0 });
    let [bug] = &bugs(three_writes(), &check)[..] else { panic!("there is not one cause") };
    assert_eq!((bug.blame.call, &bug.exit_codes[..]), (2, &[1, 2][..]));
}

#[test]
fn a_sync_mends_a_lost_write_and_not_a_torn_one() {
    let recording = program([write(1, 0, &[2; 1024]), Op::Print(1)]);
    let check = judge(|[a, ..], said| (a[0] != a[1023] || (said > 0 && a[0] == 1)).into());
    let mut found = bugs(recording, &check);
    found.sort_by_key(|bug| bug.example.point);
    let [torn, lost] = &found[..] else { panic!("{} causes", found.len()) };
    assert_eq!((torn.blame.defect, torn.sync_helps), (Defect::TornWrite { grew: false }, None));
    assert_eq!((lost.blame.defect, lost.sync_helps), (Defect::UnsyncedData, Some(true)));
    assert!(lost.profiles.contains(&Profile::Ext4Ordered));
    assert!(!lost.profiles.contains(&Profile::ProcessKill));
}

#[test]
fn a_sync_of_the_wrong_file_does_not_pass_the_check() {
    let mut recording = three_writes();
    for (call, path) in recording.calls.iter_mut().zip(["a", "b", "c"]) {
        path.clone_into(&mut call.path);
    }
    let check = judge(|[_, b, _], acknowledged| (acknowledged > 0 && b[0] == 1).into());
    let mut replay = replay(&recording);
    replay.seek(4).unwrap();
    let choice = replay.pending.losing(|index, _| index == 1);
    let rejection = check.check(&replay.crashed(&choice)).unwrap().remove(0);
    let mut minimiser =
        CrashMinimiser { replay: &mut replay, check: &check, verdicts: Default::default() };
    for (call, helps) in [(1, false), (2, true), (3, false)] {
        let group = FailureGroup {
            blame: Blame::on(Defect::UnsyncedData, call),
            example: FailingCrash {
                point: 4,
                choice: choice.clone(),
                rejection: rejection.clone(),
            },
            recurrences: Vec::new(),
            files: Default::default(),
            exit_codes: Default::default(),
            states: Default::default(),
        };
        let tried = advice::try_sync(&mut minimiser, &mut Sites::new(&recording), &group);
        assert_eq!(tried.unwrap(), Some(helps), "a sync after call {call}");
    }
}
