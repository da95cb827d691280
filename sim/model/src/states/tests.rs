//! Which crash states a plan holds.

use std::collections::BTreeSet;

use super::example::{program, write};
use super::{KindCoverage, Plan, PlannedCrash, Replay, Restart, Rules, plan};
use crate::image::SyncKind;
use crate::profile::Profile;
use crate::trace::{NodeId, Op, Recording};

fn replay(recording: &Recording, profile: Profile) -> Replay<'_> {
    Replay::new(recording, Rules { profile, ..Rules::default() }).unwrap()
}

fn planned(recording: &Recording, limit: usize, seed: u64) -> Plan {
    plan(&mut replay(recording, Profile::Posix), limit, seed).unwrap()
}

/// Each crash's point, and the effects that it loses.
fn crashes(plan: &Plan) -> Vec<(usize, Vec<usize>)> {
    plan.crashes.iter().map(|crash| (crash.point, crash.choice.lost.clone())).collect()
}

/// Thirty overwrites of two sectors, each acknowledged and none synced.
fn long_program() -> Recording {
    program((2..32).flat_map(|n| [write(1 + usize::from(n % 3), 0, &[n; 1024]), Op::Print(1)]))
}

#[test]
fn a_short_program_gets_each_distinct_state_once() {
    let plan = planned(&program([write(1, 0, &[2; 1024])]), 100, 0);
    assert!(plan.exhaustive);
    // Losing both sectors gives the first state again.
    assert_eq!(crashes(&plan), [(0, vec![]), (1, vec![]), (1, vec![0]), (1, vec![1])]);
}

#[test]
fn an_acknowledgement_makes_a_loss_a_new_state_unless_a_sync_came_first() {
    let unsynced = program([write(1, 0, &[2]), Op::Print(1)]);
    assert_eq!(crashes(&planned(&unsynced, 100, 0))[2..], [(2, vec![]), (2, vec![0])]);
    let synced = program([write(1, 0, &[2]), Op::Sync(NodeId(1), SyncKind::Full), Op::Print(1)]);
    assert_eq!(crashes(&planned(&synced, 100, 0))[2..], [(3, vec![])]);
}

#[test]
fn a_kill_loses_nothing() {
    let recording = long_program();
    let plan = plan(&mut replay(&recording, Profile::ProcessKill), 100, 0).unwrap();
    assert!(plan.exhaustive);
    assert_eq!(crashes(&plan), (0..=60).map(|point| (point, vec![])).collect::<Vec<_>>());
}

#[test]
fn one_state_over_the_limit_makes_a_sample() {
    let recording = program([write(1, 0, &[2; 1024])]);
    assert!(planned(&recording, 4, 0).exhaustive);
    let sample = planned(&recording, 3, 0);
    assert!(!sample.exhaustive);
    assert_eq!(sample.crashes.len(), 3);
}

#[test]
fn a_sample_is_full_of_distinct_states_that_its_crashes_give() {
    let recording = long_program();
    let (sample, mut replay) = (planned(&recording, 50, 7), replay(&recording, Profile::Posix));
    assert!(sample.crashes.is_sorted_by_key(|crash| crash.point));
    assert_eq!(sample.crashes.iter().map(|crash| crash.digest).collect::<BTreeSet<_>>().len(), 50);
    // Backwards, so that the replay has to start again.
    for crash in sample.crashes.iter().rev() {
        replay.seek(crash.point).unwrap();
        assert_eq!(replay.crashed(&crash.choice).digest(), crash.digest);
    }
}

#[test]
fn a_sample_has_the_end_both_whole_and_with_losses() {
    let sample = crashes(&planned(&long_program(), 20, 3));
    assert!(sample.contains(&(60, vec![])));
    assert!(sample.iter().any(|(point, lost)| *point == 60 && !lost.is_empty()));
}

#[test]
fn the_seed_alone_chooses_the_sample() {
    let sample = |seed| crashes(&planned(&long_program(), 30, seed));
    assert_eq!(sample(1), sample(1));
    assert_ne!(sample(1), sample(2));
}

/// Two hundred synced commits of pages, and among them one rewrite of a header in which only two
/// sectors change.
fn database() -> (Recording, usize) {
    let mut header = [1; 1024].repeat(4);
    (header[0], header[4000]) = (2, 2);
    let sync = || Op::Sync(NodeId(1), SyncKind::Data);
    let commit = |n: u8| {
        [write(1, 1 << 20, &[n; 2048]), write(1, 2 << 20, &[n; 2048]), sync(), Op::Print(1)]
    };
    let mut ops =
        vec![write(1, 0, &[1; 4096]), Op::SetLen { node: NodeId(1), len: 3 << 20 }, sync()];
    ops.extend((1..100).flat_map(commit));
    ops.extend([write(1, 0, &header), sync()]);
    let call = ops.len() - 1;
    ops.extend((100..200).flat_map(commit));
    (program(ops), call)
}

#[test]
fn a_small_sample_tears_the_one_write_of_its_kind() {
    let (recording, call) = database();
    for seed in 0..3 {
        let (sample, mut replay) =
            (planned(&recording, 8, seed), replay(&recording, Profile::Posix));
        assert_eq!(sample.kinds, Some(KindCoverage { total: 4, covered: 4 }));
        replay.seek(call).unwrap();
        let header = |crash: &PlannedCrash| {
            let image = replay.disk.crashed(&replay.pending, &crash.choice);
            let bytes = image.content(image.lookup("a".as_ref()).unwrap()).unwrap().slice(0, 4096);
            bytes[0] + bytes[4000]
        };
        let sums: BTreeSet<_> =
            sample.crashes.iter().filter(|it| it.point == call).map(header).collect();
        assert!(sums.contains(&2) && sums.contains(&3), "{sums:?}");
    }
}

#[test]
fn a_sample_that_is_too_small_says_so() {
    assert_eq!(
        planned(&database().0, 3, 0).kinds.map(|kinds| kinds.covered < kinds.total),
        Some(true)
    );
}

#[test]
fn what_a_killed_process_left_unsynced_can_be_lost_in_its_recovery() {
    let first = program([write(1, 0, &[2]), Op::Print(1), write(3, 0, &[4])]);
    let after = |restart| {
        let joined = first.followed_by(2, restart, "crash", program([write(2, 0, &[3])]));
        assert_eq!((joined.calls.len(), joined.restart_before(4)), (4, 3));
        let mut replay = replay(&joined, Profile::Posix);
        replay.seek(4).unwrap();
        assert_eq!(replay.visible().acknowledgements(), 1);
        assert!(planned(&joined, 1, 0).crashes.iter().all(|crash| crash.point == 4));
        crashes(&planned(&joined, 100, 0))
    };
    assert_eq!(after(Restart::Settled), [(4, vec![]), (4, vec![0])]);
    assert_eq!(after(Restart::Killed), [(4, vec![]), (4, vec![0]), (4, vec![1]), (4, vec![0, 1])]);
}
