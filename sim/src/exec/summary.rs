//! What `exec` found, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;

use super::case::{Failure, Step};
use super::text::{counted, replay_command, shown};
use crate::disk::Profile;

#[derive(Default, Serialize)]
pub(super) struct Summary {
    pub passed: bool,
    pub calls: usize,
    pub states: usize,
    pub exhaustive: bool,
    pub failing_states: usize,
    pub failures: Vec<Found>,
    pub unsupported: Vec<String>,
    /// Reasons why a pass may mean less than it seems to.
    pub notes: Vec<String>,
    pub injected: Option<String>,
    /// Why there is no verdict.
    pub error: Option<String>,
    pub profile: Profile,
    pub seed: u64,
    pub seconds: f64,
    /// Choosing, building, writing out and removing a state.
    pub harness_ms_per_state: f64,
    pub checker_ms_per_state: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace: Option<Vec<Step>>,
}

/// A failure that has been saved.
#[derive(Serialize)]
pub(super) struct Found {
    #[serde(flatten)]
    pub failure: Failure,
    pub states: usize,
    pub case_file: String,
    pub directory: String,
}

pub(super) fn listing(steps: &[Step]) -> String {
    (1..).zip(steps).map(|(number, step)| format!("{number:>6}  {}\n", shown(&step.text))).collect()
}

/// A replayed case may hold any text, so all of it is escaped here.
impl Display for Failure {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        const MAX_LINES: usize = 10;
        writeln!(f, "FAILED: {}", shown(&self.message))?;
        writeln!(f, "  crash:   after call {}", self.crash_after)?;
        for loss in self.lost.iter().take(MAX_LINES) {
            let fate = if loss.torn { "torn" } else { "lost" };
            writeln!(f, "  {fate}:    call {}, {}", loss.call, shown(&loss.what))?;
        }
        if self.lost.len() > MAX_LINES {
            writeln!(f, "           and {} more", self.lost.len() - MAX_LINES)?;
        }
        writeln!(f, "  verdict: {}", shown(&self.checker))?;
        let skipped = self.output.lines().count().saturating_sub(MAX_LINES);
        self.output
            .lines()
            .skip(skipped)
            .try_for_each(|line| writeln!(f, "         | {}", shown(line)))
    }
}

impl Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(steps) = &self.trace {
            writeln!(f, "{}", listing(steps))?;
        }
        for found in &self.failures {
            write!(f, "{}", found.failure)?;
            writeln!(
                f,
                "  seen in: {}, such as {}",
                counted(found.states, "state"),
                shown(&found.directory)
            )?;
            writeln!(f, "  replay:  {}\n", replay_command(Path::new(&found.case_file)))?;
        }
        self.injected.iter().try_for_each(|call| writeln!(f, "injected: {call}"))?;
        self.unsupported.iter().try_for_each(|what| writeln!(f, "not seen: {what}"))?;
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        if self.states == 0 {
            return Ok(());
        }
        let verdict = match self.failures.len() {
            0 if self.passed => "passed".to_owned(),
            0 => "no verdict".to_owned(),
            causes => format!(
                "{} failed, from {}",
                counted(self.failing_states, "state"),
                counted(causes, "cause")
            ),
        };
        let coverage = match self.exhaustive {
            true => "all there are".to_owned(),
            false => format!("a sample, seed {}", self.seed),
        };
        let (calls, states) = (counted(self.calls, "call"), counted(self.states, "crash state"));
        writeln!(f, "{verdict}: {calls}, {states} under {} ({coverage})", self.profile)?;
        writeln!(
            f,
            "{:.1} s; for each state, {:.2} ms in the harness and {:.1} ms in the checker",
            self.seconds, self.harness_ms_per_state, self.checker_ms_per_state
        )
    }
}
