//! Judges a saved case's crashed directory again.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use brownout_model::data::{Source, Store};
use brownout_model::states::CrashState;
use brownout_model::text::shown;
use brownout_tracer::Spool;

use super::error::ExecError;
use crate::case::exec::{ExecCase, read};
use crate::case::packed::Unpacker;
use crate::check::command::{CommandCheck, CommandSettings, write_copy};
use crate::check::files::Listing;
use crate::check::read::ReadState;
use crate::check::{FailureKind, Rejection, Symptom};
use crate::report::program::Replayed;

/// A case that has been read, and of which nothing has been run.
pub(crate) struct SavedCase {
    case: ExecCase,
    file: PathBuf,
    digest: String,
    /// It holds the directory's bytes, unless no temporary file can be made.
    spool: Option<Arc<Spool>>,
}

impl SavedCase {
    pub fn load(path: &Path) -> Result<Self, ExecError> {
        let unreadable = |reason| ExecError::UnreadableCase { path: path.to_owned(), reason };
        let open = || -> io::Result<_> {
            let mut file = File::open(path)?;
            let digest = blake3::Hasher::new().update_reader(&file)?.finalize();
            file.rewind().map(|()| (BufReader::new(file), digest.to_hex()[..32].to_owned()))
        };
        let (input, digest) = open().map_err(|error| unreadable(error.to_string()))?;
        let open_base =
            |name: &str| Ok(Box::new(BufReader::new(File::open(path.with_file_name(name))?)) as _);
        let spool = Spool::shared().ok();
        let store = spool.clone().map(|spool| spool as Arc<dyn Store>);
        let case = read(input, Unpacker { open_base: &open_base, store: store.as_ref() });
        Ok(Self { case: case.map_err(unreadable)?, file: path.to_owned(), digest, spool })
    }

    /// Makes the directory `dir`, as the crash left it.
    pub fn unpack(&self, dir: &Path) -> Result<(), ExecError> {
        Ok(write_copy(&self.case.directory, self.case.top_folder, dir)?)
    }

    /// Each command that a replay will run, with what it is for. They are safe on a terminal.
    pub fn commands(&self) -> Vec<(&'static str, String)> {
        let judge = self.case.judge.clone().unwrap_or_default();
        if judge.file.is_some() {
            return Vec::new();
        }
        let mut commands = Vec::new();
        if let Some(server) = judge.server {
            let words: Vec<_> = server.words.iter().map(|word| shown(&word.0)).collect();
            commands.push(("server", words.join(" ")));
            commands.extend(server.ready.map(|ready| ("--ready command", shown(ready))));
        }
        commands.push((
            if judge.output.is_some() { "reader" } else { "checker" },
            shown(&self.case.check),
        ));
        commands
    }

    pub fn replay(self, cancelled: Arc<AtomicBool>) -> Result<Replayed, ExecError> {
        let Self { mut case, file, digest, spool } = self;
        let rejection = judge_again(&case, cancelled)?;
        spool.iter().try_for_each(|spool| spool.verify())?;
        let passed = rejection.is_none();
        if let Some(rejection) = rejection {
            if rejection.did_not_start() && rejection.exit_code() != case.failure.exit_code {
                return Err(ExecError::CheckerDidNotStart { output: rejection.output });
            }
            case.failure.set_verdict(&rejection);
        }
        Ok(Replayed { case, file, passed, digest })
    }
}

fn judge_again(
    case: &ExecCase,
    cancelled: Arc<AtomicBool>,
) -> Result<Option<Rejection>, ExecError> {
    let judge = case.judge.clone().unwrap_or_default();
    if let Some(expectation) = &judge.file {
        return Ok(expectation.judge(&Listing::of(&case.directory)));
    }
    let settings = CommandSettings {
        command: case.check.clone(),
        reads: judge.output.is_some(),
        server: judge.server,
        limit: Duration::from_millis(case.timeout_ms),
        start_inside: case.start_inside.as_ref().map(PathBuf::from),
        top: case.top_folder,
        parts: case.dirs.iter().map(|dir| OsStr::from_bytes(&dir.0).into()).collect(),
        skips: false,
    };
    let command = CommandCheck::new(settings, cancelled);
    let state = CrashState { tree: case.directory.clone(), stdout: &case.stdout.0, exited: false };
    // A reader that fails as it did keeps the kind that the whole run could tell.
    let as_before = |rejection: &Rejection| rejection.reason == case.failure.checker;
    Ok(match (command.read(&state)?, judge.output) {
        (Ok(_), None) => None,
        (Err(rejection), None)
            if judge.accepts_losses
                && command.kind_of(&state, &rejection)? == FailureKind::Loses =>
        {
            None
        }
        (Err(rejection), _) if as_before(&rejection) => Some(Rejection { kind: None, ..rejection }),
        (Err(rejection), _) => Some(rejection),
        (Ok(printed), Some(expected)) => expected.difference(&printed).map(|output| {
            let same = output == case.failure.output;
            let reason = if same {
                &case.failure.checker
            } else {
                "the reader prints none of the outputs that the case allows"
            };
            Rejection {
                symptom: Symptom::WrongData,
                kind: None,
                file: None,
                reason: reason.to_owned(),
                output,
            }
        }),
    })
}
