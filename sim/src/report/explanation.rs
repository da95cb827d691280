//! A seeded run's diagnosis in words: a line for each finding.

use brownout_model::fault::Fault;
use brownout_model::trace::{ChangeFate, Event, Fate, Trace};

use crate::diagnose::{Diagnosis, Finding, Reliance};

const MAX_HISTORY_LINES: usize = 40;
const MAX_LINES: usize = 12;
const NO_SYNC_HELPS: &str = "nothing that was written was lost, so no sync would have helped: look \
                             at the order of the changes, at bytes still in a buffer, and at the recovery";

/// The steps, errors, crashes and recoveries, a line each. Of a long run, only the last few.
pub(crate) fn history(trace: &Trace) -> Vec<String> {
    let told = trace.events.iter().enumerate().filter_map(|(index, event)| match event {
        Event::Call(call) => {
            let gave_up = matches!(trace.events.get(index + 1), Some(Event::Error(_)));
            let matters = call.fault.is_some() || (call.error.is_some() && gave_up);
            matters.then(|| format!("  {call}"))
        }
        Event::Point(_) => None,
        Event::Acknowledged { .. } => Some("  acknowledged".to_owned()),
        Event::Crash(crash) => Some(format!("  {crash}")),
        _ => Some(event.to_string()),
    });
    let mut lines: Vec<String> = told.rev().take(MAX_HISTORY_LINES + 1).collect();
    if let Some(first) = lines.get_mut(MAX_HISTORY_LINES) {
        "...".clone_into(first);
    }
    lines.reverse();
    lines
}

/// One sentence for each fault and each loss, oldest first. Of a long run, only the last few.
pub(crate) fn lines(diagnosis: &Diagnosis) -> Vec<String> {
    // A finding goes with the place in the source that follows it.
    let is_source = |_: &Finding, next: &Finding| matches!(next, Finding::Source(_));
    let mut findings: Vec<_> = diagnosis.findings.chunk_by(is_source).collect();
    if findings.len() > MAX_LINES {
        // Nothing had relied on these, so they are the least likely cause.
        findings.retain(|it| !matches!(it[0], Finding::Lost(_, Reliance::InFlight)));
    }
    let joined = |it: &[Finding]| it.iter().map(line).collect::<Vec<_>>().join("\n");
    let mut lines: Vec<_> = findings.into_iter().map(joined).collect();
    lines.extend(diagnosis.no_sync_helps.then(|| NO_SYNC_HELPS.to_owned()));
    lines.split_off(lines.len().saturating_sub(MAX_LINES))
}

fn line(finding: &Finding) -> String {
    match finding {
        Finding::FaultyCall(call) if call.fault == Some(Fault::FailedSync) => format!(
            "call {}, the sync of {}, failed: unsynced bytes stay readable, but no later sync \
             writes them unless they are written again",
            call.number, call.path
        ),
        Finding::FaultyCall(call) => format!("call {}: {call}", call.number),
        Finding::Fault { name, detail } => format!("{name} {detail}"),
        Finding::Kill(at) => {
            format!("process kill {at}: unsynced changes stayed visible, and stayed unsynced")
        }
        Finding::AllLanded(at) => format!("power loss {at}: every unsynced change landed"),
        Finding::Lost(change @ ChangeFate { what, call, fate, .. }, reliance) => {
            let verb = if *fate == Fate::Torn { "tore" } else { "lost" };
            format!("the power loss {verb} the {what} (call {call}){}", remedy(change, reliance))
        }
        Finding::Source(frames) => format!("made in {}", frames.join("\n  from ")),
        Finding::LostMore(count) => format!("it lost or tore {count} more"),
        Finding::StaleSector { path, sector } => {
            format!("sector {sector} of {path} was left with stale bytes")
        }
    }
}

fn remedy(change: &ChangeFate, reliance: &Reliance) -> String {
    let noun = if change.is_name { "directory " } else { "" };
    let sync = format!("a sync of {noun}{} after call {}", change.sync_target, change.call);
    let before = |moment: &str| format!(": {sync} and before {moment} would have covered it");
    match reliance {
        Reliance::Overtaken { call, what } => {
            format!(", while the {what} landed{}", before(&format!("call {call}")))
        }
        Reliance::Acknowledged => before("the next acknowledgement"),
        Reliance::Recovered => before("the store was next opened"),
        Reliance::InFlight => format!(", which was in flight: {sync} had not yet come"),
        Reliance::NeverWritten => {
            ": the disk never put it there, and no sync would have covered it".to_owned()
        }
        Reliance::FailedSync { call } => format!(
            ": the failed sync (call {call}) dropped it, and only writing it again and then syncing \
             would have covered it"
        ),
    }
}
