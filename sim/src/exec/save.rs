//! Diagnoses a minimised crash, makes a case of it, and saves that beside the crashed directory.

use std::fs::{self, File, Permissions};
use std::hash::Hash;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use brownout_model::states::Replay;
use brownout_model::text::Bytes;
use brownout_model::trace::{CrashOutcome, Event, Recording, Trace};
use brownout_model::tree::{Tree, TreeNode};
use brownout_tracer::directory::{self, at};
use xxhash_rust::xxh3::Xxh3;

use super::judge::ProgramJudge;
use super::options::Exec;
use crate::case::exec::{
    ExecCase, ExecFailure, Explanation, SavedFirstCrash, SavedLoss, encode, encode_packed, head,
};
use crate::case::packed::Packed;
use crate::check::command::write_copy;
use crate::diagnose::program::{Bug, made_by, source};
use crate::diagnose::{Diagnosis, diagnose};
use crate::minimise::FailingCrash;
use crate::report::shell::command_line;
use crate::report::wording::{fix, headline, sync_target};

/// A directory that comes to more is compressed. A smaller one's case stays text, and stands alone.
const MAX_TEXT_BYTES: usize = 64 << 10;
const ENTRY_TEXT_BYTES: usize = 200;
/// A larger directory is not written out for each cause. `replay --unpack` does that.
const MAX_COPIED_BYTES: u64 = 2 << 30;

pub(super) fn case(
    exec: &Exec,
    judge: &ProgramJudge,
    replay: &mut Replay,
    bug: &Bug,
    first_crash: Option<SavedFirstCrash>,
) -> io::Result<ExecCase> {
    let FailingCrash { point, choice, rejection } = &bug.example;
    replay.seek(*point)?;
    let calls = &replay.recording.calls[..*point];
    let mut trace = Trace::of_calls(calls);
    // What an injected fault has dropped is no loss of the crash's: the failed call explains it.
    trace.push(Event::Crash(CrashOutcome::of_choice(&replay.disk, &replay.pending, choice)));
    let diagnosis = diagnose(&trace);
    let files = CrashOutcome::of_power_loss(&replay.disk, &replay.pending, choice).files;
    let state = replay.crashed(choice);
    let mut case = ExecCase {
        command: command_line(&exec.command),
        check: judge.command().to_owned(),
        timeout_ms: u64::try_from(exec.timeout.as_millis()).unwrap_or(u64::MAX),
        start_inside: judge.start_inside().map(|path| path.to_string_lossy().into_owned()),
        judge: None,
        top_folder: None,
        dirs: Vec::new(),
        profile: exec.profile,
        seed: exec.seed,
        failure: ExecFailure {
            message: headline(bug, &diagnosis, replay.recording),
            crash_after: *point as u64,
            lost: losses(&diagnosis),
            first_crash,
            inject: exec.inject.as_ref().map(ToString::to_string),
            run: exec.round.run,
            explanation: Some(explanation(bug, &diagnosis, replay.recording)),
            ..ExecFailure::default()
        },
        calls: calls.iter().map(Into::into).collect(),
        files: files.into_iter().filter(|file| !file.sectors.is_empty()).map(Into::into).collect(),
        stdout: Bytes(state.stdout.to_vec()),
        directory: state.tree.clone(),
    };
    judge.complete(&mut case, &state, rejection)?;
    Ok(case)
}

pub(super) fn losses(diagnosis: &Diagnosis) -> Vec<SavedLoss> {
    let lost = diagnosis.lost_calls.iter().map(|lost| SavedLoss {
        call: lost.call.number,
        path: lost.call.target().to_owned(),
        what: lost.call.text.clone(),
        torn: !lost.none_landed,
        sync: sync_target(lost),
    });
    lost.collect()
}

fn explanation(bug: &Bug, diagnosis: &Diagnosis, recording: &Recording) -> Explanation {
    let call = |number: usize| number.checked_sub(1).map(|index| &recording.calls[index]);
    let blamed = call(bug.blame.call);
    let early = call(bug.example.point).filter(|_| bug.example.point > bug.blame.call);
    let frames = blamed.map(source).unwrap_or_default();
    Explanation {
        id: bug.id.clone(),
        fix: fix(bug, diagnosis, recording, &frames),
        fix_verified: bug.sync_helps,
        profiles: bug.profiles.clone(),
        source_call: bug.blame.call as u64,
        source: frames,
        made_by: blamed.and_then(made_by),
        early_call: early.map(|call| call.number),
        early_source: early.map(source).unwrap_or_default(),
    }
}

/// Returns the paths of the case file, and of the crashed directory unless that is too large. They
/// are named for what the case holds, less its times, so that one failure never takes another's
/// place and does take its own. A large directory is stored as what it does not share with
/// `base`, which is saved once.
pub(super) fn save(
    case: &ExecCase,
    base: &Tree,
    out: &Path,
) -> io::Result<(PathBuf, Option<PathBuf>)> {
    let (mut name, mut entries) = (blake3::Hasher::new(), Xxh3::new());
    case.directory.iter().for_each(|entry| entry.hash(&mut entries));
    name.update(&head(case)).update(&entries.digest128().to_le_bytes());
    let crashed = out.join(format!("exec-{}", &name.finalize().to_hex()[..12]));
    let file = crashed.with_extension("exec");
    fs::create_dir_all(out).map_err(at(out))?;
    // A release that knows only the plain versions would take several directories for one.
    if is_large(&case.directory) || !case.dirs.is_empty() {
        let base = is_large(base).then(|| Packed::new(base, None));
        if let Some(base) = &base
            && let path = out.join(base.base_name())
            && !path.exists()
        {
            write_whole(&path, |file| base.write_as_base(file))?;
        }
        write_whole(&file, |file| encode_packed(case, base.as_ref(), file))?;
    } else {
        fs::write(&file, encode(case)).map_err(at(&file))?;
    }
    if case.directory.max_stored_bytes() > MAX_COPIED_BYTES {
        return Ok((file, None));
    }
    directory::remove(&crashed)?;
    write_copy(&case.directory, case.top_folder, &crashed)?;
    Ok((file, Some(crashed)))
}

fn is_large(tree: &Tree) -> bool {
    let pages = tree.iter().flat_map(|entry| match &entry.content {
        TreeNode::File(data) => Some(data.pages()),
        _ => None,
    });
    let mut left = MAX_TEXT_BYTES.checked_sub(ENTRY_TEXT_BYTES * tree.entry_count());
    left.is_none()
        || pages.flatten().any(|page| {
            left = left.and_then(|left| left.checked_sub(page.used()));
            left.is_none()
        })
}

/// The file appears whole or not at all, so that a later run can rely on a base that it finds.
fn write_whole(path: &Path, write: impl FnOnce(&File) -> io::Result<()>) -> io::Result<()> {
    let mut builder = tempfile::Builder::new();
    builder.prefix(".saving-").permissions(Permissions::from_mode(0o666));
    let save = || {
        let file = builder.tempfile_in(path.parent().unwrap_or(path))?;
        write(file.as_file()).and_then(|()| file.as_file().sync_data())?;
        file.persist(path).map(drop).map_err(io::Error::from)
    };
    save().map_err(at(path))
}
