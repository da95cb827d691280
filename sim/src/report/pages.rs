//! The pages of a run, of a campaign and of a program.

use brownout_model::text::thousands;

#[cfg(feature = "exec")]
use super::cause::{Cause, Row};
use super::html::Page;
#[cfg(feature = "exec")]
use super::program::{ExecReport, Replayed};
use super::{FailureRecord, RunReport};
#[cfg(feature = "exec")]
use crate::case::exec::{ExecCase, trace_of};

/// One run.
pub(crate) fn run_page(report: &RunReport) -> String {
    let mut facts = vec![
        ("Profile", report.profile.to_string()),
        ("Operations", thousands(report.operations)),
        ("Crashes", thousands(report.crashes)),
    ];
    let sizes = report.failure.as_ref().and_then(|failure| failure.shrunk_from.zip(failure.steps));
    facts.extend(sizes.map(|(from, to)| ("Shrunk", format!("from {from} steps to {to}"))));
    facts.push(("Digest", report.digest.clone()));
    let title = format!("{}, seed {}", report.subject, report.seed);
    let mut page = Page::new(&title, report.passed, &facts);
    if let Some(failure) = &report.failure {
        draw_failure(&mut page, failure);
    }
    page.trace(&report.trace);
    page.finish()
}

/// A campaign, with the shrunk runs of its failures where they are at hand.
#[cfg(feature = "cli")]
pub(crate) fn campaign_page(summary: &super::Summary, runs: &[RunReport]) -> String {
    use super::{Ending, Shard};

    /// The other failures get a line each.
    const MAX_IN_FULL: usize = 8;

    let mut facts = vec![
        ("Profile", summary.profile.to_string()),
        ("Runs", thousands(summary.runs)),
        ("Failures", thousands(summary.failures.len() as u64)),
        ("Operations", thousands(summary.operations)),
        ("Crashes", thousands(summary.crashes)),
        ("Recoveries checked", thousands(summary.invariant_checks)),
        ("More in branches", thousands(summary.branch_checks)),
        ("Seconds", format!("{:.1}", summary.seconds)),
    ];
    facts.extend((summary.shard != Shard::WHOLE).then(|| ("Shard", summary.shard.to_string())));
    facts.extend(summary.exhaustive.map(|search| {
        let hit = if search.bound_hit { "hit" } else { "not hit" };
        ("Crash states", format!("{}; bound of {} {hit}", thousands(search.states), search.bound))
    }));
    facts.push(("Digest", summary.digest.into()));
    let mut page = match (summary.failures.is_empty(), summary.ending) {
        (true, Ending::Interrupted) => Page::undecided(&summary.subject, "Interrupted", &facts),
        (passed, _) => Page::new(&summary.subject, passed, &facts),
    };

    let (mut in_full, mut others) = (Vec::new(), Vec::new());
    for failure in &summary.failures {
        let FailureRecord { seed, invariant, message, .. } = failure;
        if in_full.contains(&invariant) || in_full.len() == MAX_IN_FULL {
            let seed = seed.map(|seed| seed.to_string()).unwrap_or_default();
            let rule = failure.rule().unwrap_or_default().to_owned();
            others.push([seed, invariant.clone(), rule, message.clone()]);
            continue;
        }
        in_full.push(invariant);
        draw_failure(&mut page, failure);
        match runs.iter().find(|run| Some(run.seed) == *seed) {
            Some(run) => page.trace(&run.trace),
            None => page.notes("What happened", &failure.history),
        }
    }
    for (heading, counts) in [
        ("Crash points", &summary.crash_points),
        ("Faults", &summary.faults),
        ("Counters", &summary.counters),
    ] {
        page.reached(heading, counts.iter().map(|(name, count)| (name.as_str(), *count)));
    }
    page.table("Other failures", ["Seed", "Invariant", "Meaning", "Message"], &others);
    page.finish()
}

/// A crash test of the program `command`.
#[cfg(feature = "exec")]
pub(crate) fn exec_page(command: &str, report: &ExecReport) -> String {
    let coverage = if report.exhaustive { "all" } else { "sampled" };
    let mut facts = vec![
        ("Profile", report.profile.to_string()),
        ("Calls", report.calls.to_string()),
        ("Crash states", format!("{} ({coverage})", report.states)),
        ("Failing", report.failing_states.to_string()),
        ("Seed", report.seed.to_string()),
    ];
    facts.extend(report.breadth().into_iter().map(|(label, count)| (label, count.to_string())));
    let mut page = match report.error {
        Some(_) => Page::undecided(command, "No verdict", &facts),
        None => Page::new(command, report.passed, &facts),
    };
    page.notes("No verdict", report.error.as_slice());
    page.notes("Warnings", &report.warnings);
    page.notes("Injected", report.injected.as_slice());
    page.notes("Not seen", &report.unsupported);
    page.notes("Notes", &report.notes);
    page.notes("Known, and not seen", &report.known_not_seen);
    if report.failures.len() > 1 {
        let line = |(number, cause): (usize, &Cause)| {
            let kind = cause.kind().map(|kind| kind.to_string()).unwrap_or_default();
            let kind = if cause.known { kind + ", known" } else { kind };
            [number.to_string(), cause.id().to_owned(), kind, cause.fix().to_owned()]
        };
        let lines: Vec<_> = (1..).zip(&report.failures).map(line).collect();
        page.table("Causes", ["", "Id", "Kind", "Fix"], &lines);
    }
    for (number, cause) in (1..).zip(&report.failures) {
        let heading = format!("Cause {number}{}", if cause.known { ", known" } else { "" });
        draw_case(&mut page, &heading, &cause.case, cause.extent(), cause.case_file());
    }
    if let (true, Some(calls)) = (report.failures.is_empty(), &report.trace) {
        page.trace(&trace_of(calls));
    }
    page.finish()
}

/// A program's saved failure, checked again.
#[cfg(feature = "exec")]
pub(crate) fn replayed_page(Replayed { case, file, passed, .. }: &Replayed) -> String {
    let judge = if case.check.is_empty() { "the files" } else { &case.check };
    let facts = [("Profile", case.profile.to_string()), ("Judged by", judge.to_owned())];
    let mut page = Page::new(&case.command, *passed, &facts);
    let heading = if *passed { "The saved failure, which is gone" } else { "The saved failure" };
    draw_case(&mut page, heading, case, Vec::new(), Some(file));
    page.finish()
}

#[cfg(feature = "exec")]
fn draw_case(
    page: &mut Page,
    heading: &str,
    case: &ExecCase,
    extent: Vec<Row>,
    file: Option<&std::path::Path>,
) {
    let rows: Vec<_> = case.rows().into_iter().chain(extent).collect();
    let replay = file.map(super::shell::replay_command);
    page.cause(heading, &case.failure.message, &rows, &case.failure.output, replay.as_deref());
    page.trace(&case.trace());
}

fn draw_failure(page: &mut Page, failure: &FailureRecord) {
    page.failure(&format!("{}: {}", failure.culprit(), failure.invariant), failure);
}
