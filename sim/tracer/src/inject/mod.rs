//! `--inject`: follows a program's calls until the chosen one comes, and makes it fail.

mod attempt;
mod fault;
mod old_pages;

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use brownout_model::trace::{Call, NodeId, Op};

pub(crate) use self::attempt::Attempt;
use self::attempt::Cut;
use self::fault::Manner;
pub use self::fault::{CallFault, ParseCallFaultError};
use self::old_pages::OldPages;
use crate::intent::Intent;
use crate::nodes::Nodes;
use crate::sys::Tid;

/// A program may wait for room, so a full disk gets some after refusing this many calls, or after
/// refusing one write again and again for this long.
const MAX_REFUSALS: u32 = 1000;
const MAX_WAIT_FOR_ROOM: Duration = Duration::from_secs(3);

/// Makes a call fail, or lists the calls that could.
#[derive(Default)]
pub struct Injector {
    fault: Option<CallFault>,
    seed: u64,
    /// How many calls so far could have been chosen.
    pub candidates: u64,
    stage: Stage,
    /// A write that was cut, while it runs and once it has returned.
    cut: Option<Cut>,
    ended_cut: Option<Cut>,
    old_pages: OldPages,
    survey: Survey,
}

#[derive(Default)]
enum Stage {
    #[default]
    Waiting,
    /// How many calls the disk has refused, and the latest write with the time of its first try.
    Full(u32, Option<(RefusedWrite, Instant)>),
    /// This file's next sync reports the error.
    Unreported(NodeId),
    Over,
}

/// Its file, its offset and its first bytes.
type RefusedWrite = (NodeId, u64, Vec<u8>);

/// The faults that a run could have met.
#[derive(Default)]
struct Survey {
    faults: Vec<CallFault>,
    counts: HashMap<&'static str, u64>,
    /// The number of each file's latest sync, if nothing can have relied on it since: nothing has
    /// been printed, and no other file or name has been changed.
    unacknowledged: HashMap<NodeId, u64>,
}

impl Injector {
    /// `seed` chooses the call, if `fault` has no number. With no fault it only takes notes.
    pub fn new(fault: Option<CallFault>, seed: u64) -> Self {
        Self { fault, seed, ..Self::default() }
    }

    /// Of a run with no fault: each way in which each of its calls can fail. Those that make
    /// many calls fail come last, when it is known which of them the program mishandles.
    pub fn into_faults(mut self) -> Vec<CallFault> {
        self.survey.faults.sort_by_key(|fault| fault.manner == Manner::Full);
        self.survey.faults
    }

    /// The trace would give the call this `number`. Returns its entry, if it is not to run at all.
    pub(crate) fn before(
        &mut self,
        attempt: &Attempt,
        nodes: &Nodes,
        number: usize,
    ) -> io::Result<Option<Call>> {
        if matches!(attempt.intent, Intent::Print { .. }) {
            self.survey.unacknowledged.clear();
        }
        let Some((family, path)) = attempt.intent.subject(attempt.name, nodes) else {
            return Ok(None);
        };
        let file = match *attempt.intent {
            Intent::Sync(node, _) if !nodes.is_directory(node) => Some(node),
            _ => None,
        };
        let Some(fault) = self.fault.clone() else {
            self.survey.add(attempt, family, file);
            return Ok(None);
        };
        if matches!(self.stage, Stage::Waiting) && self.chooses(&fault, family, number as u64) {
            return self.strike(&fault, attempt, path, file);
        }
        match self.stage {
            Stage::Waiting if fault.reverts() => {
                self.old_pages.before(attempt);
                Ok(None)
            }
            Stage::Full(..) if attempt.needs_room() => {
                let call = attempt.fail(path, fault.errno)?;
                self.count_refusal(&call);
                Ok(Some(call))
            }
            Stage::Unreported(node) if attempt.synced().contains(&node) => {
                self.stage = Stage::Over;
                attempt.fail(path, fault.errno).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// A thread's call has returned, with or without an error.
    pub(crate) fn returned(&mut self, tid: Tid) {
        self.ended_cut = self.cut.take_if(|cut| cut.tracee.0 == tid).inspect(Cut::undo);
    }

    /// The call that has just returned is about to be recorded.
    pub(crate) fn after(&mut self, call: &mut Call) {
        if let Some(cut) = self.ended_cut.take() {
            cut.describe(call, matches!(self.stage, Stage::Full(..)));
        }
        if matches!(self.stage, Stage::Waiting)
            && self.fault.as_ref().is_some_and(CallFault::reverts)
        {
            self.old_pages.after(call);
        }
    }

    fn chooses(&mut self, fault: &CallFault, family: &str, call: u64) -> bool {
        if fault.family.is_some_and(|wanted| wanted != family) {
            return false;
        }
        self.candidates += 1;
        match (fault.family, fault.number) {
            (None, Some(number)) => call == number,
            (Some(_), Some(number)) => self.candidates == number,
            // Seeds 0, 1, 2 and so on then try every call once, with no run spent on counting.
            (_, None) => self.candidates - 1 == self.seed,
        }
    }

    /// `file` is what the call syncs, if that is one whole file.
    fn strike(
        &mut self,
        fault: &CallFault,
        attempt: &Attempt,
        path: String,
        file: Option<NodeId>,
    ) -> io::Result<Option<Call>> {
        self.stage = match file {
            Some(node) if fault.is_late() => Stage::Unreported(node),
            _ if fault.manner == Manner::Full => Stage::Full(0, None),
            _ => Stage::Over,
        };
        if let (Manner::Short | Manner::Full, Some(stored)) = (fault.manner, attempt.middle()) {
            self.cut = Some(attempt.cut(stored)?);
            return Ok(None);
        }
        let mut call = match self.stage {
            Stage::Unreported(_) => attempt.feign_sync(path),
            _ => attempt.fail(path, fault.errno),
        }?;
        if let Some(node) = file.filter(|_| fault.reverts()) {
            let ops =
                self.old_pages.revert(node, &attempt.tracee.descriptor(attempt.arguments[0]))?;
            call.text += if ops.is_empty() { "" } else { " and to put the old bytes back" };
            call.ops.extend(ops);
        }
        Ok(Some(call))
    }

    fn count_refusal(&mut self, call: &Call) {
        let Stage::Full(refusals, latest) = &mut self.stage else { return };
        *refusals += 1;
        if let Some(Op::Refused { node, offset, start }) = call.ops.first() {
            let write = (*node, *offset, start.clone());
            latest.take_if(|(earlier, _)| *earlier != write);
            latest.get_or_insert_with(|| (write, Instant::now()));
        }
        let waited = latest.as_ref().is_some_and(|(_, since)| since.elapsed() >= MAX_WAIT_FOR_ROOM);
        if waited || *refusals >= MAX_REFUSALS {
            self.stage = Stage::Over;
        }
    }
}

impl Survey {
    fn add(&mut self, attempt: &Attempt, family: &'static str, file: Option<NodeId>) {
        let number = *self.counts.entry(family).and_modify(|count| *count += 1).or_insert(1);
        let mut ways = vec![("EIO", number, Manner::Plain), ("ENOSPC", number, Manner::Plain)];
        let can_be_cut = attempt.middle().is_some();
        ways.extend(can_be_cut.then_some(("ENOSPC", number, Manner::Short)));
        let fills = matches!(family, "write" | "fallocate") && (can_be_cut || attempt.needs_room());
        ways.extend(fills.then_some(("ENOSPC", number, Manner::Full)));
        match *attempt.intent {
            _ if family == "sync" => {}
            Intent::Write { node, .. } => self.unacknowledged.retain(|&synced, _| synced == node),
            _ => self.unacknowledged.clear(),
        }
        if let Some(node) = file {
            ways.push(("EIO", number, Manner::Revert));
            // No program can keep a promise that it makes before it is told of the error.
            if let Some(earlier) = self.unacknowledged.insert(node, number) {
                ways.extend([Manner::Late, Manner::LateRevert].map(|it| ("EIO", earlier, it)));
            }
        }
        self.faults.extend(ways.into_iter().map(|(errno, number, manner)| CallFault {
            errno,
            family: Some(family),
            number: Some(number),
            manner,
        }));
    }
}
