//! Minimising and grouping, against judges whose answer is known.

use std::convert::Infallible;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use brownout_model::image::Choice;
use brownout_model::states::example::{program, write};
use brownout_model::states::{CrashState, Replay, Rules};
use brownout_model::trace::{Op, Recording};
use brownout_model::tree::TreeNode;

use super::search::remove_runs;
use super::workload::{Attempt, CaseFor, Rerun, shrink};
use super::{CrashMinimiser, FailingCrash};
use crate::case::{Action, Case, Step};
use crate::check::{Check, Rejection, Verdict, Violation};

/// Gives an exit code for the bytes of `a`, `b` and `c`, and the number of acknowledgements.
struct Judge<F>(F);

impl<F: Fn([&[u8]; 3], usize) -> i32 + Sync> Check for Judge<F> {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        let files = [b"a", b"b", b"c"].map(|name| match &state.tree.get(name).unwrap().content {
            TreeNode::File(file) => file.to_vec(),
            other => panic!("{other:?} is no file"),
        });
        let code = self.0(files.each_ref().map(Vec::as_slice), state.stdout.len());
        let status = Some(ExitStatus::from_raw(code << 8));
        Ok(Vec::from_iter((code != 0).then(|| Rejection::of_checker(status, String::new()))))
    }
}

pub fn judge(code: impl Fn([&[u8]; 3], usize) -> i32 + Sync) -> impl Check {
    Judge(code)
}

pub fn replay(recording: &Recording) -> Replay<'_> {
    Replay::new(recording, Rules::default()).unwrap()
}

/// The call and the rank in it of each effect that `choice` loses.
fn losses(replay: &Replay, choice: &Choice) -> Vec<(u64, usize)> {
    let calls = replay.pending.effects.chunk_by(|a, b| a.call == b.call);
    let ids = calls.flat_map(|effects| effects.iter().map(|effect| effect.call).zip(0..));
    ids.zip(replay.pending.landed(choice)).filter(|(_, lands)| !lands).map(|(id, _)| id).collect()
}

/// Minimises a crash at the end that loses these effects, and gives its point and its losses.
fn minimised(
    recording: &Recording,
    lost: &[usize],
    check: &dyn Check,
) -> (usize, Vec<(u64, usize)>) {
    let (mut replay, point) = (replay(recording), recording.calls.len());
    replay.seek(point).unwrap();
    let choice = Choice { lost: lost.to_vec(), ..Choice::default() };
    let rejection = check.check(&replay.crashed(&choice)).unwrap().remove(0);
    let mut minimiser = CrashMinimiser { replay: &mut replay, check, verdicts: Default::default() };
    let FailingCrash { choice, .. } =
        minimiser.reduce(&FailingCrash { point, choice, rejection }).unwrap();
    (replay.point, losses(&replay, &choice))
}

/// Calls 1 to 3 change a byte of each file. Call 4 acknowledges them, and call 5 prints again.
pub fn three_writes() -> Recording {
    program([write(1, 0, &[2]), write(2, 0, &[2]), write(3, 0, &[2]), Op::Print(1), Op::Print(1)])
}

#[test]
fn the_search_keeps_what_matters_in_few_attempts() {
    let (mut list, mut attempts) = ((0..1000).collect::<Vec<_>>(), 0);
    let Ok(()) = remove_runs(
        &mut list,
        |list| Some(list.len()),
        |list, run| {
            attempts += 1;
            if !list[run.clone()].iter().any(|item| [3, 500, 999].contains(item)) {
                list.drain(run);
            }
            Ok::<_, Infallible>(())
        },
    );
    assert_eq!(list, [3, 500, 999]);
    assert!(attempts < 100, "{attempts} attempts");
}

#[test]
fn only_the_loss_that_matters_is_left_at_the_first_point_where_it_does() {
    let check = judge(|[_, b, _], acknowledged| (acknowledged > 0 && b[0] == 1).into());
    assert_eq!(minimised(&three_writes(), &[0, 1, 2], &check), (4, vec![(2, 0)]));
}

#[test]
fn two_losses_that_matter_only_together_both_stay() {
    let check =
        judge(|[a, _, c], acknowledged| (acknowledged > 0 && a[0] == 1 && c[0] == 1).into());
    assert_eq!(minimised(&three_writes(), &[0, 1, 2], &check), (4, vec![(1, 0), (3, 0)]));
}

#[test]
fn minimising_does_not_drift_to_another_failure() {
    let check = judge(|[a, _, c], acknowledged| match (acknowledged, a[0], c[0]) {
        (1.., 1, _) => 7,
        (1.., _, 1) => 8,
        _ => 0,
    });
    assert_eq!(minimised(&three_writes(), &[0, 1, 2], &check), (4, vec![(1, 0)]));
}

#[test]
fn a_wrong_state_is_not_put_down_to_an_earlier_one() {
    let recording = program([2, 2, 2, 2, 2, 1, 1, 2, 2, 2].map(|byte| write(1, 0, &[byte])));
    let check = judge(|[a, ..], _| (a[0] == 2).into());
    assert_eq!(minimised(&recording, &[], &check), (8, vec![]));
}

#[test]
fn a_write_is_lost_whole_unless_its_tear_matters() {
    let recording = program([write(1, 0, &[2; 1024]), Op::Print(1)]);
    let missing = judge(|[a, ..], acknowledged| (acknowledged > 0 && a[1023] == 1).into());
    assert_eq!(minimised(&recording, &[1], &missing), (2, vec![(1, 0), (1, 1)]));
    let torn = judge(|[a, ..], _| (a[0] != a[1023]).into());
    assert_eq!(minimised(&recording, &[1], &torn), (1, vec![(1, 1)]));
}

#[test]
fn a_hang_is_not_waited_for_many_times() {
    struct Hangs(AtomicUsize);
    impl Check for Hangs {
        fn check(&self, _: &CrashState) -> io::Result<Verdict> {
            let first = self.0.fetch_add(1, Relaxed) == 0;
            Ok(Vec::from_iter(first.then(|| Rejection::of_checker(None, String::new()))))
        }
    }
    let (recording, check) = (program((2..60).map(|n| write(1, 0, &[n]))), Hangs(0.into()));
    minimised(&recording, &[0], &check);
    assert_eq!(check.0.into_inner(), 1 + 6);
}

/// Fails once an operation of 40 or more follows a 7.
struct SevenThenLarge;

impl Rerun for SevenThenLarge {
    type Config = ();
    type Op = u32;

    fn rerun(&self, case: &CaseFor<Self>) -> Attempt<Self> {
        let mut rest = operations(case).into_iter().skip_while(|&op| op != 7);
        let failure = rest.any(|op| op >= 40).then(|| (Violation::new("order", ""), case.clone()));
        Attempt { failure, choices: Vec::new(), crashes: 0, io_calls: 0 }
    }

    fn simplify(&self, op: &u32) -> Vec<u32> {
        op.checked_sub(1).into_iter().collect()
    }
}

fn operations(case: &Case<(), u32>) -> Vec<u32> {
    let op = |step: &Step<u32>| if let Action::Op(op) = step.action { Some(op) } else { None };
    case.steps.iter().filter_map(op).collect()
}

#[test]
fn a_workload_shrinks_to_the_steps_and_the_values_that_matter() {
    let case = |len| {
        let steps = (0..len).map(|op| Step::plain(Action::Op(op))).collect();
        Case { config: (), steps, epilogue: Vec::new(), trace: None }
    };
    assert_eq!(
        shrink(&SevenThenLarge, &case(100)).map(|case| operations(&case)),
        Some(vec![7, 40])
    );
    assert!(shrink(&SevenThenLarge, &case(40)).is_none());
}
