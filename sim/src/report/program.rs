//! What `exec` found, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;

use brownout_model::profile::{Profile, SectorSize};
use brownout_model::states::{KindCoverage, LoopCoverage};
use brownout_model::text::{counted, shown};
use serde::Serialize;

use super::FailureRecord;
use super::cause::Cause;
use crate::case::exec::{ExecCase, SavedCall};

/// What a crash test of a program found. It displays as `brownout-sim exec` prints it.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ExecReport {
    pub(crate) passed: bool,
    pub(crate) calls: usize,
    pub(crate) states: usize,
    /// Those that took their verdicts from others, and got no run of the checker or reader.
    pub(crate) skipped_states: usize,
    pub(crate) exhaustive: bool,
    /// Of a sample.
    pub(crate) write_kinds: Option<KindCoverage>,
    /// Of a sample of a program that repeats itself.
    pub(crate) loops: Option<LoopCoverage>,
    pub(crate) failing_states: usize,
    pub(crate) failures: Vec<Cause>,
    /// Failing states that were put down to no cause, as there were too many.
    pub(crate) unexplained_states: usize,
    /// The known ids that no cause has.
    pub(crate) known_not_seen: Vec<String>,
    pub(crate) unsupported: Vec<String>,
    /// The interfaces that the program tried, and was told that the kernel lacks.
    pub(crate) refused: Vec<&'static str>,
    /// Reasons why a pass may mean less than it seems to.
    pub(crate) notes: Vec<String>,
    /// Reasons why it may mean nothing. The summary line repeats them.
    pub(crate) warnings: Vec<String>,
    pub(crate) injected: Option<String>,
    /// How many orders of the threads were recorded.
    pub(crate) runs: usize,
    /// How many faults `--inject all` tried, each in a run of its own.
    pub(crate) faults_tried: usize,
    pub(crate) depth: usize,
    /// How many recoveries were recorded, and how many of `states` come from crashing them.
    pub(crate) recoveries: usize,
    pub(crate) recovery_states: usize,
    /// Why there is no verdict.
    pub(crate) error: Option<String>,
    pub(crate) profile: Profile,
    pub(crate) sector_size: SectorSize,
    pub(crate) seed: u64,
    pub(crate) seconds: f64,
    /// Writing each job's copy for the first time.
    pub(crate) first_copies_seconds: f64,
    /// Choosing and building a state, bringing a copy to it, and watching the checker.
    pub(crate) harness_ms_per_state: f64,
    pub(crate) checker_ms_per_state: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) trace: Option<Vec<SavedCall>>,
}

impl ExecReport {
    /// Whether the checker accepted every crash state that was tried, but for those of known causes.
    pub fn passed(&self) -> bool {
        self.passed
    }

    /// Whether any state failed for a reason that is not known.
    pub(crate) fn has_new_failure(&self) -> bool {
        self.unexplained_states > 0 || self.failures.iter().any(|cause| !cause.known)
    }

    /// Adds a note, unless it is there.
    pub(crate) fn note(&mut self, note: &str) {
        if self.notes.iter().all(|it| it != note) {
            self.notes.push(note.to_owned());
        }
    }

    /// Takes in the report on a later recording, which has been given this one's causes to add to.
    pub(crate) fn add(&mut self, later: Self) {
        self.failures = later.failures;
        later.notes.iter().for_each(|note| self.note(note));
        for (all, more) in
            [(&mut self.warnings, later.warnings), (&mut self.unsupported, later.unsupported)]
        {
            let new: Vec<_> = more.into_iter().filter(|it| !all.contains(it)).collect();
            all.extend(new);
        }
        if later.states == 0 {
            return;
        }
        let share = later.states as f64 / (self.states + later.states) as f64;
        self.harness_ms_per_state +=
            share * (later.harness_ms_per_state - self.harness_ms_per_state);
        self.checker_ms_per_state +=
            share * (later.checker_ms_per_state - self.checker_ms_per_state);
        self.exhaustive &= later.exhaustive;
        self.states += later.states;
        self.skipped_states += later.skipped_states;
        self.first_copies_seconds += later.first_copies_seconds;
        self.failing_states += later.failing_states;
        self.unexplained_states += later.unexplained_states;
        self.recoveries += later.recoveries;
        self.recovery_states += later.recovery_states;
    }

    /// What was tried besides one crash of one run: a label and a number for each.
    pub(crate) fn breadth(&self) -> Vec<(&'static str, usize)> {
        let counts = [
            (self.runs > 1, "Runs", self.runs),
            (self.faults_tried > 0, "Faults", self.faults_tried),
            (self.depth > 1, "Recoveries", self.recoveries),
            (self.depth > 1, "States in recovery", self.recovery_states),
        ];
        counts.into_iter().filter_map(|(shown, label, n)| shown.then_some((label, n))).collect()
    }

    /// How many crash states were tried.
    pub fn states(&self) -> usize {
        self.states
    }

    /// How many of them got no run of the checker or reader, as they differ from another state only
    /// in what that does not read.
    pub fn skipped_states(&self) -> usize {
        self.skipped_states
    }

    /// Whether the states were all that there are, and not a sample.
    pub fn is_exhaustive(&self) -> bool {
        self.exhaustive
    }

    /// The distinct ways in which states failed.
    pub fn causes(&self) -> &[Cause] {
        &self.failures
    }

    /// The report, as `brownout-sim exec --json` prints it.
    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a report is plain data") + "\n"
    }
}

/// A saved case, with its failure as the checker gives it now.
pub(crate) struct Replayed {
    pub case: ExecCase,
    pub file: PathBuf,
    pub passed: bool,
    /// Of the file's bytes.
    pub digest: String,
}

impl Replayed {
    /// It has every field of a seeded run's JSON. The subject is the program.
    pub fn json(&self, with_calls: bool) -> serde_json::Value {
        let Self { case, file, passed, digest } = self;
        let failure = (!passed).then(|| {
            let mut failure = serde_json::json!(FailureRecord::of_case(case, Some(file)));
            if let serde_json::Value::Object(fields) = serde_json::json!(case.failure) {
                fields.into_iter().for_each(|(name, value)| failure[name] = value);
            }
            failure
        });
        serde_json::json!({
            "seed": case.seed,
            "subject": case.command,
            "profile": case.profile,
            "passed": passed,
            "operations": case.calls.len(),
            "crashes": 1 + usize::from(case.failure.first_crash.is_some()),
            "digest": digest,
            "failure": failure,
            "notes": [],
            "trace": with_calls.then_some(&case.calls),
        })
    }

    pub fn text(&self, with_calls: bool) -> String {
        let calls = if with_calls { listing(&self.case.calls) + "\n" } else { String::new() };
        match self.passed {
            true => calls + "passed: the saved crash state is now accepted\n",
            false => calls + &self.case.text("FAILED"),
        }
    }
}

fn listing(calls: &[SavedCall]) -> String {
    (1..).zip(calls).map(|(number, call)| format!("{number:>6}  {}\n", shown(&call.text))).collect()
}

impl Display for ExecReport {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(calls) = &self.trace {
            writeln!(f, "{}", listing(calls))?;
        }
        self.failures.iter().try_for_each(|cause| writeln!(f, "{cause}"))?;
        self.injected.iter().try_for_each(|call| writeln!(f, "injected: {call}"))?;
        self.unsupported.iter().try_for_each(|what| writeln!(f, "not seen: {what}"))?;
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        if self.states == 0 {
            return Ok(());
        }
        if !self.known_not_seen.is_empty() {
            writeln!(f, "note: known, and not seen: {}", shown(self.known_not_seen.join(", ")))?;
        }
        let (causes, failed) = (self.failures.len(), counted(self.failing_states, "state"));
        let known = self.failures.iter().filter(|cause| cause.known).count();
        let verdict = match (self.has_new_failure(), self.passed, known) {
            (true, _, 0) => format!("{failed} failed, from {}", counted(causes, "cause")),
            (true, ..) => {
                format!("{failed} failed, from {} ({known} known)", counted(causes, "cause"))
            }
            (false, false, _) => "no verdict".to_owned(),
            (false, true, 0) => "passed".to_owned(),
            (false, true, _) => format!("passed but for {}", counted(known, "known cause")),
        };
        let coverage = match self.exhaustive {
            true => "all there are".to_owned(),
            false if self.write_kinds.is_none() && !self.unsupported.is_empty() => {
                "of the writes that were seen".to_owned()
            }
            false => format!("a sample, seed {}", self.seed),
        };
        let (calls, states) = (counted(self.calls, "call"), counted(self.states, "crash state"));
        write!(f, "{verdict}: {calls}, {states} under {} ({coverage})", self.profile)?;
        self.warnings.iter().try_for_each(|warning| write!(f, "; warning: {warning}"))?;
        writeln!(f)?;
        let breadth = self.breadth().into_iter();
        let breadth: Vec<_> = breadth.map(|(label, count)| format!("{label}: {count}")).collect();
        if !breadth.is_empty() {
            writeln!(f, "{}", breadth.join(", ").to_lowercase())?;
        }
        if let Some(KindCoverage { total: total @ 1.., covered }) = self.write_kinds {
            let (kinds, percent) = (counted(total, "kind"), 100 * covered / total);
            writeln!(
                f,
                "the sample lost and tore {covered} of {kinds} of unsynced write ({percent}%)"
            )?;
        }
        if let Some(LoopCoverage { points, kinds, complete, stands_for }) = self.loops {
            let (kinds, each) = (counted(kinds, "kind"), ", each crashed in every way");
            writeln!(
                f,
                "the program repeats itself: its {points} crash points are of {kinds}{}, so the \
                 sample stands for about {stands_for} states",
                if complete { each } else { "" }
            )?;
        }
        if self.skipped_states > 0 {
            let (checked, all) = (counted(self.states - self.skipped_states, "state"), self.states);
            writeln!(
                f,
                "checking {checked} stood for all {all}: the rest differ only in what is not read"
            )?;
        }
        let (seconds, harness) = (self.seconds, self.harness_ms_per_state);
        write!(f, "{seconds:.1} s; for each state, {harness:.2} ms in the harness")?;
        // No command runs where the files are judged.
        if self.checker_ms_per_state > 0.0 {
            write!(f, " and {:.1} ms in the checker", self.checker_ms_per_state)?;
        }
        if self.first_copies_seconds >= 0.1 {
            write!(f, "; {:.1} s for the first copies", self.first_copies_seconds)?;
        }
        writeln!(f)
    }
}
