//! The likely cause of a failure: what each crash lost, and the sync that would have covered it.

use super::{CallKind, ChangeFate, Event, Fate, StepKind, Trace, Wreck};
use crate::disk::Fault;

const MAX_STORY_LINES: usize = 40;
const NOT_YET: &str = "had not yet come";
const NO_SYNC_HELPS: &str = "nothing that was written was lost, so no sync would have helped: look \
                             at the order of the changes, at bytes still in a buffer, and at the recovery";
const MAX_LINES: usize = 12;
const MAX_CHANGES_PER_CRASH: usize = 4;

impl Trace {
    /// The steps, errors, crashes and recoveries, a line each. Of a long run, only the last few.
    pub fn story(&self) -> Vec<String> {
        let told = self.events.iter().enumerate().filter_map(|(index, event)| match event {
            Event::Call(call) => {
                let gave_up = matches!(self.events.get(index + 1), Some(Event::Error(_)));
                let matters = call.fault.is_some() || (call.error.is_some() && gave_up);
                matters.then(|| format!("  {call}"))
            }
            Event::Point(_) => None,
            Event::Acknowledged { .. } => Some("  acknowledged".to_owned()),
            Event::Crash(wreck) => Some(format!("  {wreck}")),
            _ => Some(event.to_string()),
        });
        let mut lines: Vec<String> = told.rev().take(MAX_STORY_LINES + 1).collect();
        if let Some(first) = lines.get_mut(MAX_STORY_LINES) {
            "...".clone_into(first);
        }
        lines.reverse();
        lines
    }

    /// One sentence for each fault and each loss, oldest first. Of a long run, only the last few.
    pub fn explain(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (index, event) in self.events.iter().enumerate() {
            match event {
                Event::Call(call) if call.fault == Some(Fault::FailedSync) => lines.push(format!(
                    "call {}, the sync of {}, failed: unsynced bytes stay readable, but no later \
                     sync writes them unless they are written again",
                    call.number, call.path
                )),
                Event::Call(call) if call.fault.is_some() => {
                    lines.push(format!("call {}: {call}", call.number));
                }
                Event::Fault { name, detail } => lines.push(format!("{name} {detail}")),
                Event::Crash(wreck) => explain_crash(wreck, &self.events[..index], &mut lines),
                _ => {}
            }
        }
        if lines.len() > MAX_LINES {
            // Nothing had relied on these, so they are the least likely cause.
            lines.retain(|line| !line.ends_with(NOT_YET));
        }
        if self.lost_nothing() {
            lines.push(NO_SYNC_HELPS.to_owned());
        }
        lines.split_off(lines.len().saturating_sub(MAX_LINES))
    }

    /// Whether the run ends in a recovery from a crash, and the disk kept all that it was given.
    fn lost_nothing(&self) -> bool {
        let harms = |event: &Event| match event {
            Event::Call(call) => call.fault.is_some(),
            Event::Fault { .. } => true,
            Event::Crash(wreck) => {
                let sectors = wreck.files.iter().flat_map(|file| file.sectors.values());
                sectors.chain(wreck.changes.iter().map(|c| &c.fate)).any(|f| *f != Fate::Landed)
            }
            _ => false,
        };
        let mut last = self.events.iter().rev();
        let recovering = last.find_map(|event| match event {
            Event::Step { kind, .. } => Some(*kind == StepKind::Open),
            _ => None,
        });
        recovering == Some(true)
            && matches!(last.next(), Some(Event::Crash(_)))
            && !self.events.iter().any(harms)
    }

    /// Drops all that follows the step with this number.
    pub fn end_after(&mut self, step: usize) {
        let is_next = |e: &Event| matches!(e, Event::Step { number, .. } if *number > Some(step));
        if let Some(at) = self.events.iter().position(is_next) {
            self.events.truncate(at);
        }
    }
}

fn explain_crash(wreck: &Wreck, before: &[Event], lines: &mut Vec<String>) {
    if !wreck.power_loss {
        return lines
            .push(format!("{wreck}: unsynced changes stayed visible, and stayed unsynced"));
    }
    let harmed: Vec<_> = wreck.changes.iter().filter(|c| c.fate != Fate::Landed).collect();
    for change in harmed.iter().take(MAX_CHANGES_PER_CRASH) {
        let verb = if change.fate == Fate::Torn { "tore" } else { "lost" };
        let (what, call) = (&change.what, change.call);
        let remedy = remedy(change, wreck, before);
        lines.push(format!("the power loss {verb} the {what} (call {call}){remedy}"));
    }
    if harmed.len() > MAX_CHANGES_PER_CRASH {
        lines.push(format!("it lost or tore {} more", harmed.len() - MAX_CHANGES_PER_CRASH));
    }
    for file in &wreck.files {
        if let Some((sector, _)) = file.sectors.iter().find(|(_, fate)| **fate == Fate::Stale) {
            lines.push(format!("sector {sector} of {} was left with stale bytes", file.path));
        }
    }
    if harmed.is_empty() && !wreck.changes.is_empty() {
        lines.push(format!("{wreck}: every unsynced change landed"));
    }
}

/// Names the first thing that relied on `change`: an acknowledgement, a recovery that showed it, or
/// a later change that overtook it.
fn remedy(change: &ChangeFate, wreck: &Wreck, before: &[Event]) -> String {
    let noun = if change.is_name { "directory " } else { "" };
    let sync = format!("a sync of {noun}{} after call {}", change.sync_target, change.call);
    let mut since =
        before.iter().skip_while(|e| !matches!(e, Event::Call(c) if c.number == change.call));
    if let Some(cause) = dropped_by(change, since.clone()) {
        return cause;
    }
    let overtaker = wreck
        .changes
        .iter()
        .find(|later| later.call > change.call && later.fate == Fate::Landed && later.is_name);
    let reliance = since.find_map(|event| match (event, overtaker) {
        (Event::Call(call), Some(later)) if call.number == later.call => Some(format!(
            ", while the {} landed: {sync} and before call {} would have covered it",
            later.what, later.call
        )),
        (Event::Acknowledged { .. }, _) => {
            Some(format!(": {sync} and before the next acknowledgement would have covered it"))
        }
        (Event::Recovered { matched: Some(1..), .. }, _) => {
            Some(format!(": {sync} and before the store was next opened would have covered it"))
        }
        _ => None,
    });
    reliance.unwrap_or_else(|| format!(", which was in flight: {sync} {NOT_YET}"))
}

/// The fault that kept a write from the disk, if one did. `since` starts with the write.
fn dropped_by<'t>(change: &ChangeFate, since: impl Iterator<Item = &'t Event>) -> Option<String> {
    let mut calls = since.filter_map(|event| match event {
        Event::Call(call) => Some(call),
        _ => None,
    });
    let write = calls.next().filter(|_| !change.is_name)?;
    if matches!(write.fault, Some(Fault::LostWrite | Fault::MisdirectedWrite)) {
        return Some(": the disk never put it there, and no sync would have covered it".to_owned());
    }
    let mut path = &write.path;
    for call in calls {
        match (&call.to, call.fault) {
            _ if call.path != *path => {}
            (Some(to), None) if call.kind == CallKind::Rename => path = to,
            (_, Some(Fault::FailedSync)) => {
                return Some(format!(
                    ": the failed sync (call {}) dropped it, and only writing it again and then \
                     syncing would have covered it",
                    call.number
                ));
            }
            _ => {}
        }
    }
    None
}
