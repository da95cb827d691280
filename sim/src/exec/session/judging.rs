//! Sets up a session's judge, and reports what limits its verdicts: before the states and after.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use brownout_model::states::Replay;
use brownout_model::text::{Bytes, shown};
use brownout_model::trace::{CallKind, Recording};

use super::{Progress, Session};
use crate::check::command::{CommandCheck, CommandSettings};
use crate::check::files::FilesCheck;
use crate::check::read::{ReadCheck, ReaderOutput};
use crate::check::saved::ServerCommand;
use crate::exec::error::{ExecError, STATE_HINT};
use crate::exec::judge::{JudgeKind, ProgramJudge};
use crate::exec::options::Promise;
use crate::exec::pattern::Ignored;
use crate::exec::round::Purpose;
use crate::exec::vetting;
use crate::exec::workspace::Workspace;

const CANNOT_FAIL: &str =
    "the checker also accepts an emptied and a garbled directory, so it cannot fail";
const IGNORE_HINT: &str = "a cache or a scratch file need not survive: leave it out with --ignore";
const PARTIAL_COPIES: &str = "the working directory is large, so the copies lack some of the files \
                              that the program did not touch; name the data's directory with --dir";
const SERVER_NOT_ASKED: &str = "with neither --read nor --check, the server is not started on the \
                                crash states, and what it had not yet written is not missed";
const UNBORN_STORE: &str = "--read fails on some states from before the first acknowledgement, \
                            when the store did not exist yet";

impl Session<'_> {
    /// The checker or the reader, if there is one.
    pub(super) fn command(
        &mut self,
        workspace: &Workspace,
        recording: &Recording,
    ) -> Result<Option<CommandCheck>, ExecError> {
        let exec = self.exec;
        let Some(command) = exec.checker.as_ref().or(exec.reader.as_ref()) else { return Ok(None) };
        if !changes_anything(recording) {
            let warning = format!("the program changed nothing in {}", workspace.name);
            self.report.notes.push(warning.clone());
            self.warn(warning);
        }
        if recording.partial {
            self.warn(PARTIAL_COPIES.to_owned());
        }
        if !exec.ignore.is_empty() {
            self.report.notes.push("--ignore has no effect with --check or --read".to_owned());
        }
        let words = exec.command.iter().map(|word| Bytes(word.as_encoded_bytes().to_vec()));
        let settings = CommandSettings {
            command: command.clone(),
            reads: exec.reader.is_some(),
            server: exec
                .client
                .as_ref()
                .map(|_| ServerCommand { words: words.collect(), ready: exec.ready.clone() }),
            limit: exec.timeout,
            start_inside: workspace.start_inside(exec, command),
            top: Some(workspace.top_folder()?),
            parts: workspace.root.parts.clone(),
            skips: exec.skip_unread,
        };
        Ok(Some(CommandCheck::new(settings, exec.cancelled.clone())))
    }

    pub(super) fn files_judge<'a>(
        &mut self,
        replay: &mut Replay<'a>,
        workspace: &Workspace,
        ignored: &Ignored,
    ) -> Result<JudgeKind<'a>, ExecError> {
        let litter = self.litter(replay.recording);
        let is_litter = |path: &[u8]| litter.contains(&shown(path));
        let files = FilesCheck::new(replay, |path| ignored.contains(path) || is_litter(path))?;
        let stores = (!files.stores.is_empty())
            .then(|| ExecError::StoreNeedsReader { files: files.stores.clone() });
        // An injected error may rightly keep the program from changing anything.
        if files.is_empty() && (stores.is_some() || replay.recording.injected.is_none()) {
            let nothing = || ExecError::NothingChanged { dir: workspace.name.clone() };
            return Err(stores.or(self.denial.take()).unwrap_or_else(nothing));
        }
        if let Some(reason) = stores {
            self.report.notes.push(reason.to_string());
            self.deny(reason);
        }
        if self.exec.client.is_some() {
            self.warn(SERVER_NOT_ASKED.to_owned());
        }
        Ok(JudgeKind::Files(files))
    }

    /// The scratch files that an injected error may have left behind. They are no data.
    fn litter(&self, recording: &Recording) -> HashSet<String> {
        let Some(failed) = recording.injected else { return HashSet::new() };
        let mut litter = HashSet::new();
        if let Purpose::Trial { survey, .. } = &self.exec.round.purpose {
            litter = FilesCheck::transient_paths(survey);
            // Their names may be random, but the same calls make them.
            for (ours, surveyed) in recording.calls[..failed].iter().zip(&survey.calls) {
                let creates = [ours, surveyed].iter().all(|call| call.kind == CallKind::Create);
                if creates && litter.contains(&surveyed.path) {
                    litter.insert(ours.path.clone());
                }
            }
        }
        let call = &recording.calls[failed];
        litter.extend((call.attempted() == CallKind::Remove).then(|| call.path.clone()));
        litter
    }

    pub(super) fn command_judge<'a>(
        &mut self,
        replay: &mut Replay<'a>,
        workspace: &Workspace,
        command: &'a CommandCheck,
    ) -> Result<JudgeKind<'a>, ExecError> {
        let exec = self.exec;
        let result = vetting::read_result(exec, workspace, command, &replay.visible())?;
        if result.opened_both {
            let name = if exec.reader.is_some() { "reader" } else { "checker" };
            self.report
                .notes
                .push(format!("the {name} opened the real directory too; {STATE_HINT}"));
        }
        if exec.checker.is_some() {
            self.find_turn(replay, command, result.output)?;
            return Ok(JudgeKind::Checker(command));
        }
        let reader = ReadCheck::new(command, replay, exec.comparison, exec.allow_intermediate)?;
        vetting::vet_reader(exec, &reader, &result.output)?;
        Ok(JudgeKind::Reader(command, Box::new(reader)))
    }

    /// A checker that rejects the `result` has found a bug, or is wrong. If it accepts no state at
    /// all, it is wrong.
    fn find_turn(
        &mut self,
        replay: &mut Replay,
        checker: &CommandCheck,
        result: ReaderOutput,
    ) -> Result<(), ExecError> {
        let Err(rejection) = result else { return Ok(()) };
        self.turn = vetting::turning_point(replay, checker, &rejection)?;
        let error = ExecError::CheckerRejectsResult {
            status: rejection.status(),
            output: rejection.output,
        };
        let Some(turn) = self.turn else { return Err(error) };
        let note = format!(
            "the verdict turns at call {turn}, {}: the checker accepts the state before it and \
             rejects the one after it, with no crash. Either the program has a bug, or the checker \
             is wrong",
            replay.recording.calls[turn - 1]
        );
        (self.progress)(Progress::Notice(&note));
        self.report.notes.push(note);
        // The crash states should show it. If they do not, that is still no pass.
        if self.exec.promise == Promise::Durable {
            self.denial.get_or_insert(error);
        }
        Ok(())
    }

    /// What only the verdicts on all the states can tell of the judge.
    pub(super) fn review(
        &mut self,
        replay: &mut Replay,
        judge: &ProgramJudge,
        vetted: Instant,
    ) -> Result<(), ExecError> {
        let (failed, loss_accepted) =
            (self.report.failing_states > 0, judge.loss_accepted.load(Relaxed));
        let notes = &mut self.report.notes;
        if loss_accepted {
            notes.push(
                "a crash can lose what was acknowledged, which --promise atomic accepts".to_owned(),
            );
        }
        match &judge.kind {
            JudgeKind::Files(files) => {
                for log in files.torn_tails() {
                    notes.push(format!(
                        "a crash can leave a torn tail on {log}, after what was acknowledged; \
                         whatever reads it must cope"
                    ));
                }
                if let [first, others @ ..] = &files.trailing()[..] {
                    let more = if others.is_empty() { "" } else { " and others" };
                    notes.push(format!(
                        "the program writes to {first}{more} after its last line, which is taken to \
                         acknowledge only what came before it"
                    ));
                }
                if failed {
                    notes.push(IGNORE_HINT.to_owned());
                }
            }
            JudgeKind::Reader(_, reader) => {
                if reader.unborn_seen.load(Relaxed) {
                    notes.push(UNBORN_STORE.to_owned());
                }
                if failed {
                    self.vet_again(judge, vetted)?;
                }
            }
            JudgeKind::Checker(checker) => {
                replay.seek(replay.recording.calls.len())?;
                let is_due = !failed && !loss_accepted && !self.exec.round.follows_survey();
                if is_due && vetting::cannot_fail(checker, replay.visible())? {
                    self.warn(CANNOT_FAIL.to_owned());
                }
            }
        }
        Ok(())
    }

    /// Before the test's first failure is believed, a reader must print the same once more.
    pub(super) fn vet_again(
        &mut self,
        judge: &ProgramJudge,
        vetted: Instant,
    ) -> Result<(), ExecError> {
        if let JudgeKind::Reader(_, reader) = &judge.kind
            && self.report.failures.is_empty()
            && !std::mem::replace(&mut self.is_reader_steady, true)
        {
            vetting::vet_reader_again(reader, vetted)
                .inspect_err(|_| self.report.failing_states = 0)?;
        }
        Ok(())
    }
}

pub(super) fn changes_anything(recording: &Recording) -> bool {
    let syncs = |kind| matches!(kind, CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll);
    recording.injected.is_some()
        || recording.calls.iter().any(|call| call.kind.changes_disk() && !syncs(call.kind))
}
