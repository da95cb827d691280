//! Whether a checker or a reader can be trusted, from what it says of states that no crash left.

use std::io;
use std::time::{Duration, Instant};

use brownout_model::data::{FileData, Page};
use brownout_model::rng::Rng;
use brownout_model::states::{CrashState, Replay};
use brownout_model::tree::{Tree, TreeNode};

use super::error::ExecError;
use super::options::Exec;
use super::workspace::Workspace;
use crate::check::command::CommandCheck;
use crate::check::read::{ReadCheck, ReaderOutput};
use crate::check::{Check, Rejection};

/// How many uncrashed states a checker is offered before it counts as accepting none.
const MAX_OFFERS: usize = 32;
/// A clock that counts seconds shows in two readings that are this far apart.
const CLOCK_TICK: Duration = Duration::from_millis(1100);
/// Of a file that is all holes, this much is garbled.
const GARBLED_HOLE_BYTES: u64 = 4096;
/// The noise is held in memory.
const MAX_GARBLED_BYTES: usize = 64 << 20;

/// What a command made of the program's result.
pub(super) struct ResultRead {
    pub output: ReaderOutput,
    /// Whether it opened the real directory as well as its copy.
    pub opened_both: bool,
}

/// Runs the command on the uncrashed result, and refuses one that uses the real directory.
pub(super) fn read_result(
    exec: &Exec,
    workspace: &Workspace,
    command: &CommandCheck,
    result: &CrashState,
) -> Result<ResultRead, ExecError> {
    let before = workspace.read(&result.tree)?;
    let (output, opened) = command.read_watching(result, &workspace.root)?;
    let difference =
        before.difference(&workspace.read(&result.tree)?, |name| exec.allows_unseen(name));
    let is_plain_checker = exec.checker.is_some() && exec.client.is_none();
    match (difference, opened) {
        (None, None | Some([false, _] | [true, true])) => {
            Ok(ResultRead { output, opened_both: opened == Some([true, true]) })
        }
        (Some(difference), _) if is_plain_checker => {
            Err(ExecError::CheckerChangedDirectory { difference })
        }
        (None, _) if is_plain_checker => Err(ExecError::CheckerIgnoredCopy),
        (difference, _) => Err(ExecError::UsedRealDirectory { difference }),
    }
}

/// The checker rejects the result. If it accepts an earlier uncrashed state, this finds a call
/// before which it accepts and after which it rejects.
pub(super) fn turning_point(
    replay: &mut Replay,
    checker: &CommandCheck,
    rejection: &Rejection,
) -> io::Result<Option<usize>> {
    let mut rejected = replay.recording.calls.len();
    let mut accepts = |point| -> io::Result<bool> {
        replay.seek(point)?;
        Ok(checker.check(&replay.visible())?.is_empty())
    };
    let offers = if rejection.timed_out() || rejection.did_not_start() { 1 } else { MAX_OFFERS };
    let mut points = (0..rejected).step_by(rejected.div_ceil(offers).max(1));
    let found = points
        .find_map(|point| accepts(point).map(|accepted| accepted.then_some(point)).transpose());
    let Some(mut accepted) = found.transpose()? else { return Ok(None) };
    while rejected - accepted > 1 {
        let middle = accepted.midpoint(rejected);
        *(if accepts(middle)? { &mut accepted } else { &mut rejected }) = middle;
    }
    Ok(Some(rejected))
}

/// Whether the checker accepts the result both with nothing left of it and with noise in each file.
pub(super) fn cannot_fail(checker: &CommandCheck, result: CrashState) -> io::Result<bool> {
    let emptied = CrashState { tree: Tree::default(), ..result };
    if !checker.accepts_probe(&emptied, "emptied")? {
        return Ok(false);
    }
    let (mut rng, mut budget) = (Rng::new(0), MAX_GARBLED_BYTES);
    let mut entries: Vec<_> = result.tree.iter().cloned().collect();
    // What the program wrote comes last, and is garbled first.
    for entry in entries.iter_mut().rev() {
        if let TreeNode::File(file) = &mut entry.content {
            *file = garbled(file, &mut rng, &mut budget)?;
        }
    }
    checker.accepts_probe(&CrashState { tree: entries.into(), ..result }, "garbled")
}

/// Noise in place of the stored bytes while the `budget` lasts, and then zeros.
fn garbled(file: &FileData, rng: &mut Rng, budget: &mut usize) -> io::Result<FileData> {
    let (len, mut pages) = (file.len().max(1), Vec::new());
    let filled = FileData::from(&vec![1; len.min(GARBLED_HOLE_BYTES) as usize][..]);
    for page in (if file.pages().next().is_some() { file } else { &filled }).pages() {
        let Some(left) = budget.checked_sub(page.used()) else { break };
        let mut bytes = page.bytes()?.into_owned();
        bytes.iter_mut().for_each(|byte| *byte ^= 1 + rng.index(255) as u8);
        pages.push(Page::in_memory(page.number, bytes.into()));
        *budget = left;
    }
    Ok(FileData::new(len, pages))
}

/// Refuses a reader that cannot tell states apart, or that tells equal ones apart. `result` is what
/// it printed for the uncrashed result on another run.
pub(super) fn vet_reader(
    exec: &Exec,
    reader: &ReadCheck,
    result: &ReaderOutput,
) -> Result<(), ExecError> {
    let [start, end] = reader.ends()?;
    if let Some(difference) = exec.comparison.variation(result, &end) {
        return Err(ExecError::ReaderVaries { difference });
    }
    match (start, end) {
        (Err(_), Err(Rejection { reason, output, .. }))
            if exec.inject.is_none() || did_not_start(result) =>
        {
            Err(ExecError::ReaderFails { reason, output })
        }
        // After an injected error, the program may well have changed nothing.
        (Ok(start), Ok(end)) if exec.inject.is_none() && exec.comparison.same(&start, &end) => {
            Err(ExecError::ReaderSeesNothing)
        }
        _ => Ok(()),
    }
}

fn did_not_start(result: &ReaderOutput) -> bool {
    result.as_ref().is_err_and(Rejection::did_not_start)
}

/// Before a difference in output is called a failure: has the output changed with the time alone?
/// The result was first read no later than `first_read`.
pub(super) fn vet_reader_again(reader: &ReadCheck, first_read: Instant) -> Result<(), ExecError> {
    std::thread::sleep(CLOCK_TICK.saturating_sub(first_read.elapsed()));
    reader
        .variation_at_end()?
        .map_or(Ok(()), |difference| Err(ExecError::ReaderVaries { difference }))
}
