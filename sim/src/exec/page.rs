//! `--html`: a summary and its cases, as the simulator's report draws them.

use std::path::Path;

use super::case::{Case, Sectors, Step, StepKind};
use super::summary::Summary;
use super::text::{counted, replay_command};
use crate::disk::{At, Ino};
use crate::report::html::{Finding, Page};
use crate::trace::{self, Call, CallKind, ChangeFate, Event, Fate, FileFate, Wreck};

pub(super) fn of_run(title: &str, summary: &Summary, cases: &[Case]) -> String {
    let coverage = if summary.exhaustive { "all" } else { "sampled" };
    let facts = [
        ("Profile", summary.profile.to_string()),
        ("Calls", summary.calls.to_string()),
        ("Crash states", format!("{} ({coverage})", summary.states)),
        ("Failing", summary.failing_states.to_string()),
        ("Seed", summary.seed.to_string()),
    ];
    let mut page = Page::new(title, summary.passed, &facts);
    page.notes("No verdict", summary.error.as_slice());
    page.notes("Injected", summary.injected.as_slice());
    page.notes("Not seen", &summary.unsupported);
    page.notes("Notes", &summary.notes);
    for (number, (found, case)) in (1..).zip(summary.failures.iter().zip(cases)) {
        let heading = format!("Cause {number}, seen in {}", counted(found.states, "state"));
        draw(&mut page, &heading, case, Path::new(&found.case_file));
    }
    if let (true, Some(steps)) = (cases.is_empty(), &summary.trace) {
        page.trace(&timeline(steps));
    }
    page.finish()
}

pub(super) fn of_replay(case: &Case, file: &Path, passed: bool) -> String {
    let facts = [("Profile", case.profile.to_string()), ("Checker", case.check.clone())];
    let mut page = Page::new(&case.command, passed, &facts);
    draw(
        &mut page,
        if passed { "The saved failure, which is gone" } else { "The saved failure" },
        case,
        file,
    );
    page.finish()
}

fn draw(page: &mut Page, heading: &str, case: &Case, file: &Path) {
    let failure = &case.failure;
    let losses = failure.lost.iter().map(|loss| {
        let fate = if loss.torn { "was torn" } else { "was lost" };
        format!("call {}, {}, {fate}: {} had not been synced", loss.call, loss.what, loss.sync)
    });
    let end = format!("the crash came after call {}, and {}", failure.crash_after, failure.checker);
    page.finding(&Finding {
        heading,
        message: &failure.message,
        explanation: &losses.chain([end]).collect::<Vec<_>>(),
        reproduce: &replay_command(file),
        output: &failure.output,
        ..Finding::default()
    });
    let mut trace = timeline(&case.calls);
    trace.push(Event::Crash(wreck(case)));
    page.trace(&trace);
}

/// Each acknowledgement ends a step.
fn timeline(steps: &[Step]) -> trace::Trace {
    let mut trace = trace::Trace::default();
    let numbered: Vec<_> = (1u64..).zip(steps).collect();
    for (operations, group) in
        (1..).zip(numbered.split_inclusive(|(_, step)| step.kind == StepKind::Print))
    {
        let ((first, _), (last, step)) = (group[0], group[group.len() - 1]);
        let text = format!("calls {first} to {last}, up to the {}", step.text);
        trace.push(Event::Step {
            number: Some(operations),
            kind: trace::StepKind::Operation,
            text,
        });
        for &(number, step) in group {
            trace.push(event(number, step));
        }
        if step.kind == StepKind::Print {
            trace.push(Event::Acknowledged { operations });
        }
    }
    trace
}

fn event(number: u64, step: &Step) -> Event {
    let call = |kind| Call { number, ..Call::new(kind, step.path.clone()) };
    Event::Call(match &step.kind {
        StepKind::Create => call(CallKind::Create),
        StepKind::Rename { from } => {
            Call { path: from.clone(), to: Some(step.path.clone()), ..call(CallKind::Rename) }
        }
        StepKind::Remove => call(CallKind::Remove),
        &StepKind::Write { offset, len } => Call { offset, len, ..call(CallKind::Write) },
        &StepKind::SetLen { len } => Call { len, ..call(CallKind::SetLen) },
        StepKind::Sync => call(CallKind::Sync),
        StepKind::SyncDirectory => call(CallKind::SyncDir),
        StepKind::SyncAll => call(CallKind::SyncAll),
        StepKind::Print | StepKind::Other => {
            return Event::Note(format!("call {number}: {}", step.text));
        }
    })
}

fn wreck(case: &Case) -> Wreck {
    let changes = case.failure.lost.iter().map(|loss| ChangeFate {
        call: loss.call,
        what: loss.what.clone(),
        fate: if loss.torn { Fate::Torn } else { Fate::Lost },
        sync_target: loss.sync.clone(),
        // That already says whether it is a directory.
        is_name: false,
    });
    let files =
        (0..).zip(&case.files).map(|(number, Sectors { path, len, landed, lost, torn })| {
            let lists = [(landed, Fate::Landed), (lost, Fate::Lost), (torn, Fate::Torn)];
            let sectors =
                lists.into_iter().flat_map(|(list, fate)| list.iter().map(move |&at| (at, fate)));
            FileFate { ino: Ino(number), path: path.clone(), len: *len, sectors: sectors.collect() }
        });
    let power_loss = case.profile != crate::disk::Profile::ProcessKill;
    Wreck { at: At::End, power_loss, changes: changes.collect(), files: files.collect() }
}
