//! The judge that a test's settings ask for, held to the test's promise.

use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use brownout_model::states::CrashState;
use brownout_model::text::Bytes;

use super::options::{Exec, Promise};
use crate::case::exec::ExecCase;
use crate::check::command::{CommandCheck, stop_if};
use crate::check::files::FilesCheck;
use crate::check::intended::Intended;
use crate::check::read::ReadCheck;
use crate::check::saved::{SavedJudge, TopFolder};
use crate::check::{Check, FailureKind, Rejection, Verdict};

pub(super) enum JudgeKind<'a> {
    Files(FilesCheck<'a>),
    Reader(&'a CommandCheck, Box<ReadCheck<'a>>),
    Checker(&'a CommandCheck),
}

pub(super) struct ProgramJudge<'a> {
    pub kind: JudgeKind<'a>,
    promise: Promise,
    cancelled: &'a AtomicBool,
    top: TopFolder,
    /// Whether the promise let a state pass that loses data.
    pub loss_accepted: AtomicBool,
    /// What a state must be once the program has exited, if this run's own result is not that.
    pub held_to: Option<Intended>,
}

impl Check for ProgramJudge<'_> {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        stop_if(self.cancelled)?;
        let mut verdict = match &self.kind {
            JudgeKind::Files(files) => files.check(state),
            JudgeKind::Reader(_, reader) => reader.check(state),
            JudgeKind::Checker(checker) => checker.check(state),
        }?;
        if let Some(intended) = self.held_to.as_ref().filter(|_| state.exited) {
            let mut departures = self.departures(intended, state)?;
            departures.retain(|it| verdict.iter().all(|rejection| rejection.file != it.file));
            verdict.extend(departures);
        }
        if self.promise == Promise::Durable {
            return Ok(verdict);
        }
        let mut broken = Vec::new();
        for rejection in verdict {
            match self.kind_of(state, &rejection)? {
                FailureKind::Loses => self.loss_accepted.store(true, Relaxed),
                kind => broken.push(Rejection { kind: Some(kind), ..rejection }),
            }
        }
        Ok(broken)
    }
}

impl<'a> ProgramJudge<'a> {
    pub fn new(kind: JudgeKind<'a>, exec: &'a Exec, top: TopFolder) -> Self {
        let (promise, cancelled) = (exec.promise, &*exec.cancelled);
        Self { kind, promise, cancelled, top, loss_accepted: AtomicBool::new(false), held_to: None }
    }

    /// What other runs are held to, if this one's uncrashed `result` is to be the measure. A checker
    /// knows by itself what the program's output promises.
    pub fn intended(&self, result: &CrashState) -> io::Result<Option<Intended>> {
        let (files, output) = match &self.kind {
            JudgeKind::Files(files) => (files.results(&result.tree), None),
            JudgeKind::Reader(_, reader) => (Vec::new(), reader.result()?),
            JudgeKind::Checker(_) => return Ok(None),
        };
        Ok(Some(Intended { stdout: result.stdout.to_vec(), files, output }))
    }

    /// How `state` differs from the `intended` result.
    pub fn departures(&self, intended: &Intended, state: &CrashState) -> io::Result<Verdict> {
        Ok(match &self.kind {
            JudgeKind::Reader(_, reader) => {
                Vec::from_iter(intended.judge_output(&reader.reading(state)?))
            }
            _ => intended.judge_files(&state.tree),
        })
    }

    /// The checker or the reader. With neither, it is empty.
    pub fn command(&self) -> &str {
        self.runner().map_or("", |runner| &runner.settings.command)
    }

    /// Where in its copy that command starts.
    pub fn start_inside(&self) -> Option<&PathBuf> {
        self.runner()?.settings.start_inside.as_ref()
    }

    /// The time spent so far in that command, and in servers.
    pub fn running_time(&self) -> Duration {
        self.runner().map_or(Duration::ZERO, CommandCheck::running_time)
    }

    /// The time spent so far in making that command's first copies.
    pub fn copying_time(&self) -> Duration {
        self.runner().map_or(Duration::ZERO, CommandCheck::copying_time)
    }

    /// Whether that command was spared the judged state that has this digest.
    pub fn has_skipped(&self, digest: u128) -> bool {
        self.runner().is_some_and(|runner| runner.has_skipped(digest))
    }

    /// Gives a case the verdict on its `state`, and what a replay needs to judge that again.
    pub fn complete(
        &self,
        case: &mut ExecCase,
        state: &CrashState,
        rejection: &Rejection,
    ) -> io::Result<()> {
        case.failure.set_verdict(rejection);
        case.failure.kind = Some(self.kind_of(state, rejection)?);
        let server = self.runner().and_then(|runner| runner.settings.server.clone());
        let mut saved = SavedJudge {
            server,
            accepts_losses: self.promise == Promise::Atomic,
            ..SavedJudge::default()
        };
        match &self.kind {
            _ if let Some(intended) =
                self.held_to.as_ref().filter(|_| Intended::gave(rejection)) =>
            {
                let file = intended.files.iter().find(|it| Some(it.name()) == rejection.file);
                saved.file = file.cloned();
                saved.output = intended.output.as_ref().map(|output| output.at_end.clone());
            }
            JudgeKind::Files(files) => {
                saved.file = rejection.file.as_ref().and_then(|file| files.expectation(file, state))
            }
            JudgeKind::Reader(_, reader) => {
                saved.output = Some(reader.expected(state, self.promise == Promise::Atomic)?)
            }
            JudgeKind::Checker(_) => {}
        }
        case.judge = Some(saved).filter(|saved| *saved != SavedJudge::default());
        case.top_folder = Some(self.top);
        let parts = self.runner().into_iter().flat_map(|runner| &runner.settings.parts);
        case.dirs = parts.map(|part| Bytes(part.as_os_str().as_encoded_bytes().to_vec())).collect();
        Ok(())
    }

    fn kind_of(&self, state: &CrashState, rejection: &Rejection) -> io::Result<FailureKind> {
        match (rejection.kind, self.runner()) {
            (None, Some(checker)) => checker.kind_of(state, rejection),
            (kind, _) => Ok(kind.unwrap_or(FailureKind::Corrupts)),
        }
    }

    /// The checker or the reader.
    pub fn runner(&self) -> Option<&'a CommandCheck> {
        match self.kind {
            JudgeKind::Files(_) => None,
            JudgeKind::Reader(runner, _) | JudgeKind::Checker(runner) => Some(runner),
        }
    }
}
