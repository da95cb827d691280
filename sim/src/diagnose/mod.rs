//! The likely cause of a failure, as data: what each crash lost, and what had relied on it.
//!
//! It reads a [`Trace`], whichever front end made it, and knows no output format. `program`
//! goes further for a recorded program, whose many failing states it sorts into bugs.

#[cfg(feature = "exec")]
pub(crate) mod program;
mod reliance;

use brownout_model::trace::{
    At, Call, CallKind, ChangeFate, CrashOutcome, Event, Fate, StepKind, Trace,
};

pub(crate) use self::reliance::Reliance;
use self::reliance::reliance;

/// Looking for what relied on a change takes a pass over the trace, so few of a crash's get one.
const MAX_FOLLOWED_CHANGES: usize = 4;

#[derive(Debug)]
pub(crate) struct Diagnosis {
    /// The faults and crashes, oldest first.
    pub findings: Vec<Finding>,
    /// The call before the last crash.
    pub last_call: Option<Call>,
    /// The calls of which the last crash lost something, oldest first.
    pub lost_calls: Vec<LostCall>,
    /// Whether that crash was to leave old bytes in place of lost ones.
    pub stale: bool,
    /// The run ends in a recovery from a crash, and the disk kept all that it was given.
    pub no_sync_helps: bool,
}

#[derive(Debug)]
pub(crate) enum Finding {
    /// A call that met an injected fault.
    FaultyCall(Call),
    /// A fault that belongs to no call.
    Fault {
        name: &'static str,
        detail: String,
    },
    Kill(At),
    /// A power loss at which every unsynced change landed.
    AllLanded(At),
    /// A change that a power loss lost or tore.
    Lost(ChangeFate, Reliance),
    /// Where a store on a path made the call of the finding before, innermost first.
    Source(Vec<String>),
    /// How many more that power loss lost or tore.
    LostMore(usize),
    StaleSector {
        path: String,
        sector: u64,
    },
}

/// A call of which something did not land.
#[derive(Debug)]
pub(crate) struct LostCall {
    pub call: Call,
    /// The first of its changes that did not land in full. It names the sync that was missing.
    pub change: ChangeFate,
    pub written_bytes: u64,
    pub lost_bytes: u64,
    pub none_landed: bool,
    /// The last call gave its file the name that it has, and so brought the loss into view.
    pub exposed_by_last_call: bool,
}

pub(crate) fn diagnose(trace: &Trace) -> Diagnosis {
    let (mut findings, mut last_crash) = (Vec::new(), None);
    for (index, event) in trace.events.iter().enumerate() {
        match event {
            Event::Call(call) if call.fault.is_some() => {
                findings.push(Finding::FaultyCall(call.clone()))
            }
            Event::Fault { name, detail } => {
                findings.push(Finding::Fault { name, detail: detail.clone() })
            }
            Event::Crash(crash) => {
                examine(crash, &trace.events[..index], &mut findings);
                last_crash = Some((crash, &trace.events[..index]));
            }
            _ => {}
        }
    }
    let calls: Vec<_> = last_crash.iter().flat_map(|(_, before)| calls_in(before)).collect();
    Diagnosis {
        findings,
        last_call: calls.last().map(|&call| call.clone()),
        lost_calls: last_crash.map(|(crash, _)| lost_calls(crash, &calls)).unwrap_or_default(),
        stale: last_crash.is_some_and(|(crash, _)| crash.stale),
        no_sync_helps: lost_nothing(&trace.events),
    }
}

fn calls_in(events: &[Event]) -> impl Iterator<Item = &Call> {
    events.iter().filter_map(|event| match event {
        Event::Call(call) => Some(call),
        _ => None,
    })
}

fn examine(crash: &CrashOutcome, before: &[Event], findings: &mut Vec<Finding>) {
    if !crash.power_loss {
        return findings.push(Finding::Kill(crash.at.clone()));
    }
    let harmed: Vec<_> = crash.changes.iter().filter(|c| c.fate != Fate::Landed).collect();
    for &change in harmed.iter().take(MAX_FOLLOWED_CHANGES) {
        findings.push(Finding::Lost(change.clone(), reliance(change, crash, before)));
        #[cfg(feature = "exec")]
        if let Some(call) = calls_in(before).find(|call| call.number == change.call) {
            let frames: Vec<_> =
                program::store_source(call).iter().map(ToString::to_string).collect();
            findings.extend((!frames.is_empty()).then_some(Finding::Source(frames)));
        }
    }
    if harmed.len() > MAX_FOLLOWED_CHANGES {
        findings.push(Finding::LostMore(harmed.len() - MAX_FOLLOWED_CHANGES));
    }
    for file in &crash.files {
        if let Some((&sector, _)) = file.sectors.iter().find(|(_, fate)| **fate == Fate::Stale) {
            findings.push(Finding::StaleSector { path: file.path.clone(), sector });
        }
    }
    if harmed.is_empty() && !crash.changes.is_empty() {
        findings.push(Finding::AllLanded(crash.at.clone()));
    }
}

/// `calls` are those before the crash, in order.
fn lost_calls(crash: &CrashOutcome, calls: &[&Call]) -> Vec<LostCall> {
    let names =
        |call: &&&Call| matches!(call.kind, CallKind::Create | CallKind::Link | CallKind::Rename);
    let named = calls.last().filter(names).map(|call| call.target());
    let lost_call = |changes: &[ChangeFate]| {
        let change = changes.iter().find(|change| !change.all_landed)?;
        let at = calls.binary_search_by_key(&change.call, |call| call.number).ok()?;
        Some(LostCall {
            call: calls[at].clone(),
            change: change.clone(),
            written_bytes: changes.iter().map(|change| change.written_bytes).sum(),
            lost_bytes: changes.iter().map(|change| change.lost_bytes).sum(),
            none_landed: changes.iter().all(|change| change.none_landed),
            exposed_by_last_call: named == Some(&change.file),
        })
    };
    crash.changes.chunk_by(|a, b| a.call == b.call).filter_map(lost_call).collect()
}

fn lost_nothing(events: &[Event]) -> bool {
    let harms = |event: &Event| match event {
        Event::Call(call) => call.fault.is_some(),
        Event::Fault { .. } => true,
        Event::Crash(crash) => {
            let sectors = crash.files.iter().flat_map(|file| file.sectors.values());
            sectors.chain(crash.changes.iter().map(|c| &c.fate)).any(|f| *f != Fate::Landed)
        }
        _ => false,
    };
    let mut last = events.iter().rev();
    let recovering = last.find_map(|event| match event {
        Event::Step { kind, .. } => Some(*kind == StepKind::Open),
        _ => None,
    });
    recovering == Some(true)
        && matches!(last.next(), Some(Event::Crash(_)))
        && !events.iter().any(harms)
}
