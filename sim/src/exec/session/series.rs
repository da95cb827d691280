//! `--runs` and `--inject all`: many sessions, each from the same directory, with one report.

use std::collections::HashSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use brownout_model::rng::Rng;
use brownout_model::text::counted;
use brownout_model::trace::Recording;
use brownout_model::tree::Tree;
use brownout_tracer::CallFault;
use brownout_tracer::directory::Root;

use super::{Progress, Session};
use crate::check::Verdict;
use crate::check::intended::Intended;
use crate::exec::error::ExecError;
use crate::exec::options::Exec;
use crate::exec::round::{Purpose, Round};
use crate::locks::locked;
use crate::report::program::ExecReport;

/// The faults share `--states`, but each gets this many.
const MIN_STATES_PER_FAULT: usize = 64;
/// A program with a fault gets `--timeout`, and this many times as long as it took without.
const SLOWDOWN: u32 = 3;
/// How many runs with no error must agree before a result counts as intended.
const CONTROLS: usize = 3;
/// How many faults a note names.
const MAX_NAMED: usize = 3;

/// What a session leaves for those that follow it.
#[derive(Default)]
pub(super) struct Handover {
    pub change: Option<DirectoryChange>,
    pub program_time: Duration,
    /// Whether the program was killed for taking too long.
    pub hung: bool,
    /// Of a survey.
    pub faults: Vec<CallFault>,
    pub recording: Option<Arc<Recording>>,
    pub intended: Option<Intended>,
    /// How the result departs from the intended one. `None` if the program claimed other work.
    pub departures: Option<Verdict>,
}

/// What a run did to the user's directory.
pub(super) struct DirectoryChange {
    pub root: Root,
    pub start: Tree,
    pub end: Tree,
}

pub(super) struct Series<'a> {
    exec: &'a Exec,
    progress: &'a (dyn Fn(Progress) + Sync),
    pub report: ExecReport,
    /// Why the test cannot pass. It can still fail.
    denial: Option<ExecError>,
    /// The first run's change, and the one that the directory has now if that is another.
    first_change: Option<DirectoryChange>,
    later_change: Option<DirectoryChange>,
    is_first_undone: bool,
    started: bool,
    said: Mutex<HashSet<String>>,
    hung: Vec<String>,
    missed: Vec<String>,
}

/// What the trials of one survey share.
struct Surveyed {
    round: Round,
    recording: Arc<Recording>,
    limit: Duration,
    states: usize,
    intended: Option<Intended>,
    controls: usize,
}

impl<'a> Series<'a> {
    pub fn new(exec: &'a Exec, progress: &'a (dyn Fn(Progress) + Sync)) -> Self {
        Self {
            exec,
            progress,
            report: exec.empty_report(),
            denial: None,
            first_change: None,
            later_change: None,
            is_first_undone: false,
            started: false,
            said: Mutex::default(),
            hung: Vec::new(),
            missed: Vec::new(),
        }
    }

    pub fn run(&mut self) -> Result<(), ExecError> {
        let result = (1..=self.exec.runs).try_for_each(|run| self.one_order(run));
        let left = self.leave_first_result();
        for (faults, what) in [
            (&self.hung, "the program did not end, and was killed, under"),
            (&self.missed, "the program's calls vary from run to run, and it never met"),
        ] {
            if !faults.is_empty() {
                let named = faults[..faults.len().min(MAX_NAMED)].join(", ");
                let count = counted(faults.len(), "fault");
                self.report.warnings.push(format!("{what} {count}, such as {named}"));
            }
        }
        self.report.exhaustive &= result.is_ok() && self.missed.is_empty();
        result.and(left)?;
        self.denial.take().filter(|_| !self.report.has_new_failure()).map_or(Ok(()), Err)
    }

    fn one_order(&mut self, run: usize) -> Result<(), ExecError> {
        let exec = self.exec;
        if run > 1 {
            (self.progress)(Progress::Repeating("runs", run - 1, exec.runs));
        }
        let round = Round {
            repeats: true,
            run: (exec.runs > 1).then_some(run),
            delays: (run > 1).then(|| Rng::stream(exec.seed, run as u64).u64()),
            purpose: if exec.inject_all { Purpose::Survey } else { Purpose::Test },
            intended: None,
        };
        let handover = self.session(&Exec { round: round.clone(), ..exec.clone() })?;
        self.report.runs += 1;
        let Handover { faults, recording: Some(recording), intended, program_time, .. } = handover
        else {
            return Ok(());
        };
        if faults.is_empty() {
            self.denial.get_or_insert(ExecError::NothingInjected { candidates: 0 });
        }
        let mut surveyed = Surveyed {
            round,
            recording,
            limit: exec.timeout.saturating_add(program_time * SLOWDOWN),
            states: (exec.states / faults.len().max(1)).max(exec.states.min(MIN_STATES_PER_FAULT)),
            // Delays are there to change the result.
            intended: intended.filter(|_| run == 1),
            controls: 0,
        };
        for (done, fault) in faults.iter().enumerate() {
            (self.progress)(Progress::Repeating("faults", done, faults.len()));
            self.trial(fault, &mut surveyed)?;
        }
        Ok(())
    }

    fn trial(&mut self, fault: &CallFault, surveyed: &mut Surveyed) -> Result<(), ExecError> {
        let exec = self.exec;
        let trial = |surveyed: &Surveyed, confirmed| {
            let (survey, limit) = (surveyed.recording.clone(), surveyed.limit);
            let round = surveyed.round(Purpose::Trial { survey, limit, confirmed });
            Exec { round, inject: Some(fault.clone()), states: surveyed.states, ..exec.clone() }
        };
        let mut handover = self.session(&trial(surveyed, false))?;
        // That session has stopped short. A control comes after it, so as to show a clock too.
        if handover.departures.is_some_and(|departures| !departures.is_empty()) {
            self.control(surveyed)?;
            while surveyed.controls < CONTROLS {
                self.control(surveyed)?;
            }
            handover = self.session(&trial(surveyed, true))?;
        }
        self.hung.extend(handover.hung.then(|| fault.to_string()));
        Ok(())
    }

    fn control(&mut self, surveyed: &mut Surveyed) -> Result<(), ExecError> {
        surveyed.controls += 1;
        let control = Exec { round: surveyed.round(Purpose::Control), ..self.exec.clone() };
        let departures = self.session(&control)?.departures;
        if departures.as_ref().is_none_or(|departures| !departures.is_empty()) {
            self.report.note(
                "the program's result varies from run to run, so an ignored error can go unnoticed \
                 there; a --check would notice it",
            );
        }
        match (departures, &mut surveyed.intended) {
            (Some(departures), Some(intended)) => intended.forget(&departures),
            _ => surveyed.intended = None,
        }
        Ok(())
    }

    /// An error ends the series. A session that only has no verdict keeps the series from passing.
    fn session(&mut self, exec: &Exec) -> Result<Handover, ExecError> {
        self.undo()?;
        let is_first = !std::mem::replace(&mut self.started, true);
        let (said, outer) = (&self.said, self.progress);
        let is_new = |text: &str| locked(said).insert(text.to_owned());
        let progress = |step: Progress| match step {
            Progress::Notice(text) if is_new(text) && !exec.round.follows_survey() => outer(step),
            Progress::Notice(_) => {}
            _ if is_first => outer(step),
            _ => {}
        };
        let mut session = Session::new(exec, &progress);
        let causes = self.report.failures.len();
        session.report.failures = std::mem::take(&mut self.report.failures);
        let result = session.run();
        let Session { mut report, mut handover, .. } = session;

        let is_judged = report.states > 0;
        if exec.round.follows_survey() && report.failures.len() == causes {
            report.notes.clear();
        }
        self.report.faults_tried += usize::from(is_judged && exec.round.follows_survey());
        if is_first {
            (self.report, self.first_change) = (report, handover.change.take());
        } else {
            self.report.add(report);
            self.later_change = handover.change.take();
        }
        let fault = exec.inject.as_ref().filter(|_| exec.inject_all).map(ToString::to_string);
        match (result, fault) {
            (Ok(()), _) => {}
            (Err(ExecError::NothingInjected { .. }), Some(fault)) => self.missed.push(fault),
            (Err(error), _) if ends_series(&error) || (is_first && !is_judged) => {
                return Err(error);
            }
            (Err(error), _) if is_first => self.denial = Some(error),
            (Err(error), fault) => {
                let run = exec.round.run.map(|run| format!("in run {run}"));
                let fault = fault.map(|fault| format!("with --inject {fault}"));
                let parts: Vec<_> = run.into_iter().chain(fault).collect();
                let which = if parts.is_empty() { "run again".into() } else { parts.join(", ") };
                self.denial.get_or_insert(ExecError::Repetition { which, source: Box::new(error) });
            }
        }
        Ok(handover)
    }

    /// Puts the directory back as it was at the start.
    fn undo(&mut self) -> Result<(), ExecError> {
        let later = self.later_change.take();
        let first = self.first_change.as_ref().filter(|_| !self.is_first_undone);
        if let Some(DirectoryChange { root, start, end }) = later.as_ref().or(first) {
            root.restore(end, start).map_err(ExecError::CannotRestore)?;
            self.is_first_undone = true;
        }
        Ok(())
    }

    /// The user gets what a single run would have left, and not the wreck of the last fault.
    fn leave_first_result(&mut self) -> Result<(), ExecError> {
        if !self.is_first_undone {
            return Ok(());
        }
        self.undo()?;
        let Some(DirectoryChange { root, start, end }) = &self.first_change else { return Ok(()) };
        root.restore(start, end).map_err(ExecError::CannotRestore)
    }
}

impl Surveyed {
    fn round(&self, purpose: Purpose) -> Round {
        Round { purpose, intended: self.intended.clone(), ..self.round.clone() }
    }
}

/// Whether no later session could do better, or would start from the same directory.
fn ends_series(error: &ExecError) -> bool {
    use ExecError::*;
    matches!(
        error,
        Cancelled
            | Io(_)
            | CannotSave { .. }
            | CannotRecord { .. }
            | SetupFailed { .. }
            | IncompleteRecording { .. }
            | CheckerChangedDirectory { .. }
            | UsedRealDirectory { .. }
    )
}
