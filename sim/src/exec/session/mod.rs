//! One `exec`, stage by stage: record, plan the crash states, check, minimise, diagnose, save.

mod handover;
mod judging;
mod recovery;
mod series;

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use brownout_model::image::{Choice, Loss};
use brownout_model::states::{PlannedCrash, Replay, plan};
use brownout_model::text::counted;
use brownout_model::trace::{CallKind, Recording};

use self::series::{Handover, Series};
use super::causes;
use super::error::ExecError;
use super::judge::ProgramJudge;
use super::options::Exec;
use super::pattern::{self, Ignored};
use super::unseen;
use super::workload::{self, Recorded};
use super::workspace::Workspace;
use crate::check::{Verdict, pool};
use crate::report::program::ExecReport;

/// How far a test has come.
#[derive(Clone, Copy)]
pub(crate) enum Progress<'a> {
    /// Something that the user should know now, and not at the end.
    Notice(&'a str),
    /// The program has ended, and only checkers run from here on.
    Recorded,
    /// This many states are to be checked.
    Planned(usize),
    /// One more has been.
    Checked,
    /// So many of the failing states have a cause, out of so many.
    Minimising(usize, usize),
    /// So many of these further recordings have been tested, out of so many.
    Repeating(&'static str, usize, usize),
}

impl Exec {
    /// Runs the test, and returns what it found.
    ///
    /// # Errors
    /// If there is no verdict: the program failed, the checker cannot judge, or some writes could
    /// not be seen. [`ExecError`] lists the reasons.
    pub fn run(&self) -> Result<ExecReport, ExecError> {
        let (report, result) = self.run_watched(&|_| {});
        result.map(|()| report)
    }

    /// Runs the test.
    ///
    /// # Panics
    /// With the report if a crash state fails, and with the error if there is no verdict.
    #[track_caller]
    pub fn check(&self) {
        match self.run() {
            Ok(report) => assert!(report.passed(), "\n{report}"),
            Err(error) => panic!("the crash test has no verdict: {error}"),
        }
    }

    /// Even a test with no verdict has a report, of as much as it did.
    pub(crate) fn run_watched(
        &self,
        progress: &(dyn Fn(Progress) + Sync),
    ) -> (ExecReport, Result<(), ExecError>) {
        let started = Instant::now();
        let (result, mut report) = if self.inject_all || self.runs > 1 {
            let mut series = Series::new(self, progress);
            (series.run(), series.report)
        } else {
            let mut session = Session::new(self, progress);
            (session.run(), ExecReport { runs: 1, ..session.report })
        };
        let result = result.map_err(|error| match error {
            ExecError::Io(_) if self.cancelled.load(Relaxed) => ExecError::Cancelled,
            error => error,
        });
        if report.unexplained_states > 0 {
            let states = counted(report.unexplained_states, "failing state");
            report.note(&format!("there are too many causes to list: {states} may have others"));
        }
        let is_seen = |id: &&String| report.failures.iter().any(|cause| cause.ids.contains(id));
        let unseen = self.known.iter().filter(|id| report.states > 0 && !is_seen(id));
        report.known_not_seen = unseen.cloned().collect();
        report.error = result.as_ref().err().map(|error| error.to_string().trim_end().to_owned());
        report.seconds = started.elapsed().as_secs_f64();
        report.passed = result.is_ok() && !report.has_new_failure();
        (report, result)
    }

    fn empty_report(&self) -> ExecReport {
        let Self { profile, sector_size, seed, depth, .. } = *self;
        ExecReport { profile, sector_size, seed, depth, ..ExecReport::default() }
    }

    pub(super) fn allows_unseen(&self, name: &str) -> bool {
        self.allow_unseen.iter().any(|allowed| pattern::matches(allowed, name))
    }

    /// The interfaces that the program is not refused. A pattern such as `*` is meant for files.
    pub(super) fn granted(&self) -> Vec<&'static str> {
        let named = |interface: &&str| {
            self.allow_unseen
                .iter()
                .any(|it| it.starts_with("io") && pattern::matches(it, interface))
        };
        brownout_tracer::REFUSED_INTERFACES.into_iter().filter(named).collect()
    }
}

struct Session<'a> {
    exec: &'a Exec,
    progress: &'a (dyn Fn(Progress) + Sync),
    report: ExecReport,
    /// Why the test cannot pass. It can still fail.
    denial: Option<ExecError>,
    /// The call after which the checker rejects the uncrashed states.
    turn: Option<usize>,
    /// Whether the reader has been seen to print the same a second later.
    is_reader_steady: bool,
    handover: Handover,
}

impl<'a> Session<'a> {
    fn new(exec: &'a Exec, progress: &'a (dyn Fn(Progress) + Sync)) -> Self {
        Self {
            exec,
            progress,
            report: exec.empty_report(),
            denial: None,
            turn: None,
            is_reader_steady: false,
            handover: Handover::default(),
        }
    }

    fn run(&mut self) -> Result<(), ExecError> {
        let exec = self.exec;
        exec.validate()?;
        let ignored = Ignored::new(&exec.ignore)?;
        let workspace = Workspace::open(exec)?;
        let mut recording = self.record(&workspace)?;
        self.skip_surveyed(&mut recording);
        let mut replay = Replay::new(&recording, exec.rules())?;
        self.verify_recording(&mut replay, &workspace)?;
        (self.progress)(Progress::Recorded);

        let command = self.command(&workspace, &recording)?;
        let kind = match &command {
            None => self.files_judge(&mut replay, &workspace, &ignored)?,
            Some(command) => self.command_judge(&mut replay, &workspace, command)?,
        };
        let vetted = Instant::now();
        let mut judge = ProgramJudge::new(kind, exec, workspace.top_folder()?);
        if !self.weigh_result(&mut replay, &mut judge)? {
            return Ok(());
        }
        let checked = self.check_states(&mut replay, &judge)?;
        let verify_bytes = || recording.store.iter().try_for_each(|store| store.verify());
        verify_bytes()?;
        self.report.failing_states =
            checked.iter().filter(|(_, verdict)| !verdict.is_empty()).count();
        self.review(&mut replay, &judge, vetted)?;

        let progress = |done, all| (self.progress)(Progress::Minimising(done, all));
        causes::find(exec, &mut replay, &judge, &checked, &mut self.report, &progress)?;
        self.crash_recoveries(&mut replay, &judge, &checked, vetted)?;
        verify_bytes()?;
        self.denial.take().filter(|_| !self.report.has_new_failure()).map_or(Ok(()), Err)
    }

    fn warn(&mut self, warning: String) {
        (self.progress)(Progress::Notice(&format!("warning: {warning}")));
        self.report.warnings.push(warning);
    }

    fn deny(&mut self, reason: ExecError) {
        (self.progress)(Progress::Notice(&format!(
            "warning: this test can fail, but cannot pass: {reason}"
        )));
        self.denial.get_or_insert(reason);
    }

    fn record(&mut self, workspace: &Workspace) -> Result<Recording, ExecError> {
        let (exec, progress, started) = (self.exec, self.progress, Instant::now());
        let Recorded { recording, failure, faults, hung } =
            workload::record(exec, workspace, &|text| progress(Progress::Notice(text)))?;
        let program_time = started.elapsed();
        self.handover = Handover { faults, hung, program_time, ..Handover::default() };
        self.note_change(workspace, &recording)?;
        let (report, calls) = (&mut self.report, &recording.calls);
        report.calls = calls.len();
        report.trace = exec.trace.then(|| calls.iter().map(Into::into).collect());
        report.unsupported = recording.unseen.iter().map(ToString::to_string).collect();
        report.injected = recording.injected.map(|at| format!("call {}, {}", at + 1, calls[at]));
        report.notes.extend(buffering(&recording));
        report.refused = recording.refused.iter().map(|refusal| refusal.1).collect();
        report.notes.extend(unseen::notes(&recording));
        failure.map(|failure| unseen::explain(&recording, failure)).map_or(Ok(recording), Err)
    }

    /// The whole recording, replayed, must give what the directory really holds.
    fn verify_recording(
        &mut self,
        replay: &mut Replay,
        workspace: &Workspace,
    ) -> Result<(), ExecError> {
        let (exec, recording) = (self.exec, replay.recording);
        let unseen = recording.unseen.iter().find(|unseen| !exec.allows_unseen(unseen.name()));
        let unseen = unseen.map(|unseen| ExecError::UnseenWrites {
            what: unseen.to_string(),
            name: unseen.name().to_owned(),
        });
        replay.seek(recording.calls.len())?;
        let result = replay.visible().tree;
        let real = workspace.read(&result)?;
        if let Some(difference) = result.difference(&real, |name| exec.allows_unseen(name)) {
            return Err(ExecError::IncompleteRecording {
                difference,
                unseen: unseen.map(Box::new),
            });
        }
        if !exec.allow_unseen.is_empty()
            && let Some(difference) = result.difference(&real, |_| false)
        {
            self.report
                .unsupported
                .push(format!("changes that no recorded call made ({difference})"));
        }
        if unseen.is_none() && !self.report.unsupported.is_empty() {
            self.warn(format!("the crash states lack {}", self.report.unsupported.join(" and ")));
        }
        let reasons = unseen.into_iter().chain(unseen::missing_fallback(recording));
        reasons.for_each(|reason| self.deny(reason));
        Ok(())
    }

    fn check_states(
        &mut self,
        replay: &mut Replay,
        judge: &ProgramJudge,
    ) -> io::Result<Vec<(PlannedCrash, Verdict)>> {
        let (exec, report, progress) = (self.exec, &mut self.report, self.progress);
        let started = Instant::now();
        let mut plan = plan(replay, exec.states, exec.seed)?;
        // A sample may lack the one state that is known to fail, or those that show an error best.
        let end = exec.round.follows_survey().then_some(replay.recording.calls.len());
        let ends = end.into_iter().flat_map(|end| [(end, None), (end, Some(Loss::All))]);
        for (point, loss) in self.turn.map(|turn| (turn, None)).into_iter().chain(ends) {
            replay.seek(point)?;
            let choice = loss.map_or_else(Choice::default, |loss| replay.pending.resolve(&loss));
            let digest = replay.crashed(&choice).digest();
            if plan.crashes.iter().all(|crash| crash.digest != digest) {
                let at = plan.crashes.partition_point(|crash| crash.point < point);
                plan.crashes.insert(at, PlannedCrash { point, choice, digest });
            }
        }
        let (planning, before) = (started.elapsed(), judge.running_time());
        let copied_before = judge.copying_time();

        progress(Progress::Planned(plan.crashes.len()));
        let one_more = || progress(Progress::Checked);
        let checked = pool::check_all(replay, &plan.crashes, judge, exec.jobs, &one_more)?;
        let in_checkers = judge.running_time().saturating_sub(before);
        let in_copying = judge.copying_time() - copied_before;
        report.first_copies_seconds = judge.copying_time().as_secs_f64();

        report.states = checked.verdicts.len();
        report.exhaustive =
            plan.exhaustive && report.states == plan.crashes.len() && report.unsupported.is_empty();
        report.write_kinds = plan.kinds.filter(|_| report.states == plan.crashes.len());
        report.loops = plan.loops.filter(|_| report.states == plan.crashes.len());
        let judged = plan.crashes[..report.states].iter();
        report.skipped_states = judged.filter(|crash| judge.has_skipped(crash.digest)).count();
        if report.states < plan.crashes.len() {
            report
                .notes
                .push("the checker hung so often that the remaining states were left".to_owned());
        }
        let per_state = |time: Duration| time.as_secs_f64() * 1e3 / report.states as f64;
        report.harness_ms_per_state =
            per_state(planning + checked.busy.saturating_sub(in_checkers + in_copying));
        report.checker_ms_per_state = per_state(in_checkers);
        Ok(plan.crashes.into_iter().zip(checked.verdicts).collect())
    }
}

/// A note, if the acknowledgements seem to have waited in a buffer.
fn buffering(Recording { calls, stdout, .. }: &Recording) -> Option<String> {
    let prints = calls.iter().filter(|call| call.kind == CallKind::Print).count();
    let lines = stdout.iter().filter(|&&byte| byte == b'\n').count();
    let last = calls.iter().rfind(|call| call.kind != CallKind::Exit)?;
    (prints == 1 && lines > 1 && last.kind == CallKind::Print).then(|| {
        format!(
            "all {lines} lines of output came in one write at the end. If the program buffers its \
             acknowledgements, flush each one, or no earlier crash is held to them"
        )
    })
}
