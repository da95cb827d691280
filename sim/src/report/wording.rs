//! A program's bug in words: one sentence for what happened, and one for the fix.

use brownout_model::fault::Fault;
use brownout_model::text::{counted, thousands};
use brownout_model::trace::{Call, CallKind, Fate, NodeKind, Op, Recording, quoted};

use crate::case::source::SourceFrame;
use crate::diagnose::program::{Bug, Defect};
use crate::diagnose::{Diagnosis, LostCall};

/// `diagnosis` is of the bug's example, whose last call is the one that made the losses matter.
pub(crate) fn headline(bug: &Bug, diagnosis: &Diagnosis, recording: &Recording) -> String {
    let Some(last) = &diagnosis.last_call else {
        return "the directory is rejected as it was before the program's first call".to_owned();
    };
    let happened = match last.kind {
        CallKind::Print => format!("{} was printed", quoted(printed_line(recording, last))),
        CallKind::Exit => "the program exited".to_owned(),
        _ => format!("{last} landed"),
    };
    let sentence = match (bug.blame.defect, &diagnosis.lost_calls[..]) {
        (Defect::MishandledError, _) => {
            after_error(&recording.calls[bug.blame.call - 1], last, &happened, recording)
        }
        (_, []) => format!(
            "a crash just after call {}, {last}, leaves a wrong state although nothing was lost: \
             no sync can mend this",
            last.number
        ),
        (Defect::TornWrite { grew }, [write, ..]) => torn(write, grew),
        (_, lost) => with_losses(bug, lost, &happened),
    };
    let sentence = match (recording.restarts.is_empty(), bug.blame.relied_on_by) {
        (true, _) => sentence,
        (false, None) => format!("in recovery, {sentence}"),
        (false, Some(_)) => format!("in recovery from a kill, {sentence}"),
    };
    let grew = diagnosis.lost_calls.iter().any(|lost| lost.lost_bytes > 0);
    match diagnosis.stale && grew {
        true => sentence + " (the file had grown, and held garbage in place of the lost bytes)",
        false => sentence,
    }
}

/// What `print` wrote, from the start of its line: some programs write a line's end by itself.
fn printed_line<'r>(recording: &'r Recording, print: &Call) -> &'r [u8] {
    let (before, _) = recording.stdout.split_at(print.offset as usize);
    let start = before.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
    &recording.stdout[start..before.len() + recording.printed(print).len()]
}

fn after_error(failed: &Call, last: &Call, happened: &str, recording: &Recording) -> String {
    let of_directory = matches!(
        failed.ops.first(),
        Some(Op::FailedSync(node)) if recording.nodes[node.0].kind == NodeKind::Directory
    );
    let note = match failed.fault == Some(Fault::FailedSync) && !of_directory {
        true => "; what a failed sync covered never lands, even if it is retried",
        false => "",
    };
    let then =
        if failed.number < last.number { format!("{happened} after ") } else { String::new() };
    let verb = if failed.fault == Some(Fault::ShortWrite) { "stopped short" } else { "failed" };
    format!("{then}call {} {verb} ({failed}){note}", failed.number)
}

fn torn(LostCall { call, change, lost_bytes, written_bytes, .. }: &LostCall, grew: bool) -> String {
    let (what, why) = match *lost_bytes {
        0 => ("only part of it landed".to_owned(), "the call is not atomic"),
        // Such a sector is counted as lost in full.
        lost if lost == *written_bytes && change.fate == Fate::Torn => {
            ("a sector was torn inside".to_owned(), "a write is not atomic")
        }
        lost if lost == *written_bytes && grew => (
            "the file grew while none of those bytes landed".to_owned(),
            "a length can land without its bytes",
        ),
        lost if lost == *written_bytes => ("none of it landed".to_owned(), "a write is not atomic"),
        lost => {
            (format!("{} of those bytes did not land", thousands(lost)), "a write is not atomic")
        }
    };
    let why = if call.stores.is_some() { "stores land in any order" } else { why };
    format!("the crash came during call {}, {call}, and {what}: {why}", call.number)
}

/// `all` is not empty. Only its first call is named: the others mostly fell with it.
fn with_losses(bug: &Bug, all: &[LostCall], happened: &str) -> String {
    let (first, from, point) = (&all[0], bug.blame.fix_after, bug.example.point);
    let between = match from == point {
        true => format!("before call {point}"),
        false => format!("between calls {from} and {point}"),
    };
    if all.iter().all(|lost| lost.lost_bytes > 0 && lost.exposed_by_last_call) {
        let lost: u64 = all.iter().map(|lost| lost.lost_bytes).sum();
        let written = || all.iter().map(|lost| lost.written_bytes).sum();
        let size = first.change.file_bytes.unwrap_or_else(written);
        let share = if lost == size { String::new() } else { format!("{} of ", thousands(lost)) };
        let bytes = counted(size, "byte");
        return format!(
            "{happened}, but {share}its {bytes} did not: no fsync of the file {between}"
        );
    }
    let in_full = all[all.len() - 1].call.number < point as u64;
    let lead = if in_full { format!("{happened}, but ") } else { String::new() };
    let others = match all.len() - 1 {
        0 => String::new(),
        others => format!(" (nor did {})", counted(others, "later call")),
    };
    format!("{lead}{}{others}: no fsync of {} {between}", failed_to_land(first), sync_target(first))
}

fn failed_to_land(
    LostCall { call, change, lost_bytes, written_bytes, none_landed, .. }: &LostCall,
) -> String {
    match lost_bytes {
        _ if *none_landed => format!("{call} did not land"),
        0 => format!("part of the {call} did not land"),
        lost if lost == written_bytes && change.fate == Fate::Torn => {
            format!("{call} was torn inside a sector")
        }
        lost if lost == written_bytes => format!("{call} did not land, although its length did"),
        &lost => format!("{} of the {call} did not land", counted(lost, "byte")),
    }
}

/// What a sync would have had to name, as the program knew it at the time.
pub(crate) fn sync_target(LostCall { call, change, .. }: &LostCall) -> String {
    match &*change.sync_target {
        _ if !change.is_name => call.target().to_owned(),
        "/" => "the directory".to_owned(),
        directory => format!("the directory {directory}"),
    }
}

/// What to add and where, or why no sync can help and what can. `source` is that of the blamed call.
pub(crate) fn fix(
    bug: &Bug,
    diagnosis: &Diagnosis,
    recording: &Recording,
    source: &[SourceFrame],
) -> String {
    const REPLACE: &str =
        "Write a temporary file, fsync it, rename it into place, and fsync the directory";
    let Some(call) = bug.blame.call.checked_sub(1).map(|index| &recording.calls[index]) else {
        return "no sync can help: the directory was wrong before the program ran".to_owned();
    };
    let (path, first) = (call.target(), place(bug.blame.fix_after, &bug.between[0]));
    let reason = match (bug.blame.defect, call.kind, diagnosis.lost_calls.first()) {
        (Defect::UnsyncedData | Defect::UnsyncedName, _, Some(lost)) => {
            return add_sync(bug, lost, recording, source);
        }
        (Defect::MishandledError, ..) if call.fault == Some(Fault::ShortWrite) => format!(
            "{first} stored only a part of its bytes. Check the count that it returns, and write the \
             rest or give up"
        ),
        (Defect::MishandledError, ..) if call.fault == Some(Fault::LostWrite) => format!(
            "{first} lost its data, and only the next sync said so, as on ext4 with \
             data=journal. When a sync fails, trust no \
             write since the one before the last"
        ),
        (Defect::MishandledError, ..) => format!(
            "{first} failed. Check its result, and then acknowledge nothing and keep the old data"
        ),
        (Defect::TornWrite { .. }, ..) if call.stores.is_some() => {
            return format!(
                "the stores to {path} in {first} can land in any order. If one relies on another, \
                 call msync with MS_SYNC between them, or have recovery detect a partial change"
            );
        }
        (Defect::NotAtomic, ..) if let Some(sync) = failed_before_kill(recording) => format!(
            "{first} may rely on bytes of {} that can be read and will never land, as call {} failed \
             to sync them. Have recovery write them again, and sync them",
            sync.path, sync.number
        ),
        (Defect::TornWrite { grew: true }, ..) => format!(
            "a crash can come during {first}, which extends {path}. Have the reader detect and drop \
             an incomplete end, as by a checksum, or write a temporary file and rename it"
        ),
        (Defect::TornWrite { .. }, ..) => format!(
            "{first} overwrites {path} in place, and a crash can tear it. {REPLACE}, or keep a \
             journal from which recovery can repair it"
        ),
        (_, CallKind::SetLen, _) if call.len == 0 => {
            format!("{first} empties {path} before its new content exists. {REPLACE}")
        }
        (_, CallKind::Create, _) => format!(
            "{first} gives {path} its name before it is complete. Build it under another name and \
             rename it, or have recovery expect it to be incomplete"
        ),
        (_, CallKind::Remove | CallKind::Rename, _) => format!(
            "{first} comes while the old {} is still needed. Put what replaces it in place first, \
             or have recovery finish the job",
            call.path
        ),
        (_, CallKind::Print | CallKind::Exit, _) => format!(
            "{first} acknowledges what is not in the files, or cannot be read back. Write and fsync \
             the data first, and look for bytes still in a buffer"
        ),
        _ => format!(
            "{first} leaves {path} in a state that recovery cannot use. Make the change in one \
             step, as by a rename or with a journal, or have recovery cope with it"
        ),
    };
    format!("no sync can help: {reason}")
}

/// A failed sync of a file by a process that was then killed, and whose recovery is recorded.
fn failed_before_kill(recording: &Recording) -> Option<&Call> {
    let drops = |op: &Op| matches!(op, Op::FailedSync(node) if recording.nodes[node.0].kind == NodeKind::File);
    recording.calls[..*recording.restarts.last()?].iter().find(|call| call.ops.iter().any(drops))
}

fn add_sync(bug: &Bug, lost: &LostCall, recording: &Recording, source: &[SourceFrame]) -> String {
    let (from, point) = (bug.blame.fix_after, bug.example.point);
    let after = place(from, &bug.between[0]);
    let before = match recording.calls[point - 1].kind {
        CallKind::Exit => "the program exits".to_owned(),
        _ => place(point, &bug.between[1]),
    };
    if bug.blame.relied_on_by.is_some() {
        return format!(
            "have recovery fsync {} before {before}: what a killed process wrote can be read, and \
             may still be unsynced",
            sync_target(lost)
        );
    }
    if from == point {
        return format!("fsync the file that becomes {} before {before}", lost.call.target());
    }
    let target = match bug.blame.defect {
        Defect::UnsyncedData => recording.calls[from - 1].target().to_owned(),
        _ => both_directories(&recording.calls[from - 1]).unwrap_or_else(|| sync_target(lost)),
    };
    let closes = |frame: &SourceFrame| {
        ["fclose", "filebuf", "BufWriter<W> as core::ops::drop"]
            .iter()
            .any(|f| frame.function.contains(f))
    };
    match bug.blame.defect == Defect::UnsyncedData && source.iter().any(closes) {
        true => format!(
            "flush and fsync {target} before it is closed, and before {before}: its bytes stay in a \
             buffer until {after}"
        ),
        false if lost.call.stores.is_some() => {
            format!("msync (with MS_SYNC) or fsync {target} after {after} and before {before}")
        }
        false => format!("fsync {target} after {after} and before {before}"),
    }
}

/// What has to be synced for a move from one directory to another.
fn both_directories(call: &Call) -> Option<String> {
    let Some(Op::Rename { from, to } | Op::Exchange(from, to)) = call.ops.last() else {
        return None;
    };
    let parent = |path: &str| path.rsplit_once('/').map_or(".", |(parent, _)| parent).to_owned();
    (from.directory != to.directory)
        .then(|| format!("both directories, {} and {},", parent(call.target()), parent(&call.path)))
}

/// Such as `call 3 (save, store.c:12)`.
fn place(call: usize, frame: &Option<SourceFrame>) -> String {
    match frame {
        Some(SourceFrame { function, file: Some(file), line: Some(line), .. }) => {
            format!("call {call} ({function}, {}:{line})", file.rsplit('/').next().unwrap_or(file))
        }
        Some(frame) => format!("call {call} (in {})", frame.function),
        None => format!("call {call}"),
    }
}
