//! From the failing crash states to the causes of the report.

use std::io;

use brownout_model::states::{PlannedCrash, Replay};
use brownout_model::trace::{Call, CallKind};
use brownout_tracer::directory;

use super::error::ExecError;
use super::judge::ProgramJudge;
use super::options::Exec;
use super::round::Purpose;
use super::save;
use crate::case::exec::SavedFirstCrash;
use crate::check::{Check, Verdict};
use crate::diagnose::program::{Bug, Defect, find_bugs, place_in};
use crate::minimise::CrashMinimiser;
use crate::report::cause::Cause;
use crate::report::program::ExecReport;

/// `progress` is told how many rejections have been explained, and how many there are.
pub(super) fn find(
    exec: &Exec,
    replay: &mut Replay,
    judge: &ProgramJudge,
    checked: &[(PlannedCrash, Verdict)],
    report: &mut ExecReport,
    progress: &dyn Fn(usize, usize),
) -> Result<(), ExecError> {
    for bug in bugs(replay, judge, checked, report, progress)? {
        add(exec, replay, judge, bug, None, report)?;
    }
    Ok(())
}

pub(super) fn bugs(
    replay: &mut Replay,
    check: &dyn Check,
    checked: &[(PlannedCrash, Verdict)],
    report: &mut ExecReport,
    progress: &dyn Fn(usize, usize),
) -> io::Result<Vec<Bug>> {
    let failing: Vec<_> = checked
        .iter()
        .flat_map(|(crash, verdict)| verdict.iter().map(move |rejection| (crash, rejection)))
        .collect();
    progress(0, failing.len());
    let verdicts = checked.iter().map(|(crash, verdict)| (crash.digest, verdict.clone())).collect();
    let mut minimiser = CrashMinimiser { replay, check, verdicts };
    let earlier: Vec<_> = report.failures.iter().map(Cause::id).collect();
    let progress = |done| progress(done, failing.len());
    let bugs = find_bugs(&mut minimiser, &failing, &earlier, &progress)?;
    report.unexplained_states += bugs.unexplained_states;
    Ok(bugs.found)
}

/// Makes a cause of `bug`, or adds it to the one that another recording has shown. Returns that
/// cause's place in the report.
pub(super) fn add(
    exec: &Exec,
    replay: &mut Replay,
    judge: &ProgramJudge,
    mut bug: Bug,
    first_crash: Option<SavedFirstCrash>,
    report: &mut ExecReport,
) -> Result<usize, ExecError> {
    // What a program does after an error changes how the places of its calls look. Up to the error
    // the survey has the same calls, and it looks the same from every trial.
    if let (Purpose::Trial { survey, .. }, Some(failed)) =
        (&exec.round.purpose, replay.recording.injected)
        && let Some(index) = bug.blame.fix_after.checked_sub(1).filter(|&index| index <= failed)
        && let Some(surveyed) = survey.calls.get(index)
        && are_alike(surveyed, &replay.recording.calls[index])
    {
        bug.place = place_in(survey, &bug.blame);
    }
    if let Some(fault) =
        exec.inject.as_ref().filter(|_| bug.blame.defect == Defect::MishandledError)
    {
        bug.profiles.retain(|&profile| profile == exec.profile || fault.happens_under(profile));
    }
    let same = |cause: &Cause| cause.id() == bug.id || cause.place == bug.place;
    let earlier = report.failures.iter().position(same);
    let is_worse = |at: usize| {
        report.failures[at].kind().is_some_and(|it| Some(it) < bug.example.rejection.kind)
    };
    let at = earlier.unwrap_or(report.failures.len());
    if earlier.is_none_or(is_worse) {
        let mut case = save::case(exec, judge, replay, &bug, first_crash)?;
        if let (Some(at), Some(explanation)) = (earlier, &mut case.failure.explanation) {
            report.failures[at].id().clone_into(&mut explanation.id);
        }
        let base =
            report.failures.first().map_or_else(|| replay.first_tree(), |it| it.base.clone());
        let saved = exec.out.as_ref().map(|out| save::save(&case, &base, out)).transpose();
        let unsaved =
            |source| ExecError::CannotSave { message: case.failure.message.clone(), source };
        let (case_file, directory) = saved.map_err(unsaved)?.unzip();
        let directory = directory.flatten();
        if let Some(cause) = report.failures.get_mut(at) {
            discard_saved(cause);
            (cause.case, cause.case_file, cause.directory) = (case, case_file, directory);
        } else {
            report.failures.push(Cause {
                case_file,
                directory,
                base,
                ..Cause::new(case, bug.place)
            });
        }
    }
    let cause = &mut report.failures[at];
    let ids = [Some(bug.id), bug.former_id].into_iter().flatten();
    extend_set(&mut cause.ids, ids);
    cause.known = cause.ids.iter().any(|id| exec.known.contains(id));
    cause.states += bug.states;
    extend_set(&mut cause.files, bug.files);
    extend_set(&mut cause.exit_codes, bug.exit_codes);
    extend_set(&mut cause.runs, exec.round.run);
    if cause.case.failure.inject.is_some() {
        extend_set(&mut cause.faults, exec.inject.iter().map(ToString::to_string));
    }
    Ok(at)
}

/// Whether `failed` could be `call`, perhaps made to fail. An open that empties its file is a truncation.
fn are_alike(call: &Call, failed: &Call) -> bool {
    let name = |call: &Call| call.text.split(' ').next().map(str::to_owned);
    call.kind == failed.attempted() || (call.kind != CallKind::Other && name(call) == name(failed))
}

fn extend_set<T: PartialEq>(set: &mut Vec<T>, items: impl IntoIterator<Item = T>) {
    for item in items {
        if !set.contains(&item) {
            set.push(item);
        }
    }
}

/// A worse crash has taken its place. If the files stay, they are only clutter.
fn discard_saved(cause: &Cause) {
    let _ = cause.case_file.as_ref().map(std::fs::remove_file);
    let _ = cause.directory.as_deref().map(directory::remove);
}
