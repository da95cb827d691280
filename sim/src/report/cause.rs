//! One cause of a program's failures, as text and as JSON.

use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};

use brownout_model::profile::Profile;
use brownout_model::text::{counted, shown, shown_path};
use brownout_model::tree::Tree;
use serde::{Serialize, Serializer};

use super::FailureRecord;
use super::shell::replay_command;
use crate::case::exec::{ExecCase, ExecFailure, Explanation, SavedFirstCrash};
use crate::case::source::{Origin, SourceFrame};
use crate::check::{FailureKind, invariant};

/// How many of a call's frames are shown, of the program's own and of its libraries'.
const MAX_FRAMES_OF_EACH: usize = 4;
const MAX_LOSSES: usize = 4;
const MAX_NAMED: usize = 3;
const MAX_OUTPUT_LINES: usize = 10;

/// One bug of a program, with its simplest crash.
#[derive(Clone, Debug, Serialize)]
pub struct Cause {
    #[serde(flatten, serialize_with = "failure_of")]
    pub(crate) case: ExecCase,
    pub(crate) known: bool,
    pub(crate) states: usize,
    /// Every file that it harms, if the files were judged.
    pub(crate) files: Vec<String>,
    /// Every code with which the checker has rejected it. The example's is in the case.
    pub(crate) exit_codes: Vec<i32>,
    /// Every fault that has brought it out, if it takes one.
    pub(crate) faults: Vec<String>,
    /// Those of several `--runs` that have shown it.
    pub(crate) runs: Vec<usize>,
    /// Every id that stands for it in `--known`. Recordings can differ in what they call it.
    #[serde(skip)]
    pub(crate) ids: Vec<String>,
    /// Where in the program it is.
    #[serde(skip)]
    pub(crate) place: u64,
    #[serde(serialize_with = "lossy")]
    pub(crate) case_file: Option<PathBuf>,
    /// A copy of the crashed directory, unless that is very large.
    #[serde(serialize_with = "lossy")]
    pub(crate) directory: Option<PathBuf>,
    /// What the cases of one report share, if they are large.
    #[serde(skip)]
    pub(crate) base: Tree,
}

/// `kind` is there even where the judge cannot tell.
fn failure_of<S: Serializer>(case: &ExecCase, serializer: S) -> Result<S::Ok, S::Error> {
    let mut failure = serde_json::json!(case.failure);
    failure["kind"] = serde_json::json!(case.failure.kind);
    failure.serialize(serializer)
}

fn lossy<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}

impl Cause {
    /// It has no states yet.
    pub(crate) fn new(case: ExecCase, place: u64) -> Self {
        Self {
            case,
            known: false,
            states: 0,
            files: Vec::new(),
            exit_codes: Vec::new(),
            faults: Vec::new(),
            runs: Vec::new(),
            ids: Vec::new(),
            place,
            case_file: None,
            directory: None,
            base: Tree::default(),
        }
    }

    /// What was lost, and the sync that was missing, in one sentence.
    pub fn message(&self) -> &str {
        &self.case.failure.message
    }

    /// A name such as `unsynced-data-5e1f09c2`, which is the same in every run of the program.
    pub fn id(&self) -> &str {
        &self.explanation().id
    }

    /// Whether its id was given to [`Exec::known`](crate::exec::Exec::known).
    pub fn is_known(&self) -> bool {
        self.known
    }

    /// Whether the crash corrupts the data or only loses some, where the judge can tell.
    pub fn kind(&self) -> Option<FailureKind> {
        self.case.failure.kind
    }

    /// The file that is wrong in its simplest crash, if the files were judged.
    pub fn file(&self) -> Option<&str> {
        self.case.failure.file.as_deref()
    }

    /// The sync to add and where, or why no sync can help.
    pub fn fix(&self) -> &str {
        &self.explanation().fix
    }

    /// The profiles under which it was made to happen.
    pub fn profiles(&self) -> &[Profile] {
        &self.explanation().profiles
    }

    /// The frames of the lost call, the program's own first. If nothing was lost, they are those of
    /// the call that failed or that left the wrong state.
    pub fn source(&self) -> &[SourceFrame] {
        &self.explanation().source
    }

    /// The frames of the call that relied on the lost one, such as a rename or an acknowledgement.
    pub fn early_source(&self) -> &[SourceFrame] {
        &self.explanation().early_source
    }

    /// The fault of the run that showed it, as [`Exec::inject`](crate::exec::Exec::inject) parses it.
    pub fn fault(&self) -> Option<&str> {
        self.case.failure.inject.as_deref()
    }

    /// Whether its crash comes in the recovery from another.
    pub fn is_in_recovery(&self) -> bool {
        self.case.failure.first_crash.is_some()
    }

    /// How many of the states tried are put down to it.
    pub fn states(&self) -> usize {
        self.states
    }

    /// The file that `brownout-sim replay` takes, if failures were to be saved.
    pub fn case_file(&self) -> Option<&Path> {
        self.case_file.as_deref()
    }

    fn explanation(&self) -> &Explanation {
        self.case.failure.explanation.as_ref().expect("only a released case lacks one")
    }
}

/// A labelled part of a failure, which text and HTML both show.
pub(crate) struct Row {
    pub label: &'static str,
    pub text: String,
    /// Frames, or other lines that belong under it.
    pub details: Vec<String>,
}

fn row(label: &'static str, text: impl Into<String>) -> Row {
    Row { label, text: text.into(), details: Vec::new() }
}

impl ExecCase {
    /// All but the headline and the judge's output.
    pub fn rows(&self) -> Vec<Row> {
        let ExecFailure { kind, checker, crash_after, lost, explanation, .. } = &self.failure;
        let call = |number: u64| {
            let call = (number as usize).checked_sub(1).and_then(|index| self.calls.get(index));
            format!("call {number}, {}", call.map_or("", |call| &call.text))
        };
        let losses = lost.iter().take(MAX_LOSSES);
        let mut rows: Vec<_> = losses
            .map(|loss| row(if loss.torn { "torn" } else { "lost" }, call(loss.call)))
            .collect();
        let more = lost.len().saturating_sub(MAX_LOSSES);
        rows.extend((more > 0).then(|| row("", format!("and {}", counted(more, "more call")))));

        if let Some(why) = explanation.as_ref().filter(|why| why.source_call > 0) {
            if lost.first().is_none_or(|loss| loss.call != why.source_call) {
                rows.insert(0, row("at fault", call(why.source_call)));
            }
            rows[0].details = frames(&why.source, why.made_by.as_deref());
            rows.extend(why.early_call.map(|number| Row {
                details: frames(&why.early_source, None),
                ..row("too early", call(number))
            }));
        }
        let during = lost.last().is_some_and(|loss| loss.call == *crash_after && loss.torn);
        let ExecFailure { first_crash, inject, .. } = &self.failure;
        rows.extend(inject.iter().map(|fault| row("fault", format!("--inject {fault}"))));
        rows.extend(first_crash.iter().map(SavedFirstCrash::row));
        rows.push(row(
            if first_crash.is_some() { "2nd crash" } else { "crash" },
            match (crash_after, during) {
                (0, _) => "before the first call".to_owned(),
                (_, true) => format!("during call {crash_after}"),
                (_, false) => format!("after call {crash_after}"),
            },
        ));
        rows.extend(explanation.iter().flat_map(|why| {
            let checked = why.fix_verified.map(|gone| match gone {
                true => "checked: with that sync in the trace, this cause is gone",
                false => "checked: that sync is not enough, as a crash there still fails",
            });
            let profiles: Vec<_> = why.profiles.iter().map(|profile| profile.name()).collect();
            [
                Row {
                    details: checked.into_iter().map(Into::into).collect(),
                    ..row("fix", &why.fix)
                },
                row("profiles", profiles.join(", ")),
                row("id", &why.id),
            ]
        }));
        rows.push(row(
            "verdict",
            kind.map_or(checker.clone(), |kind| format!("{kind}: {checker}")),
        ));
        rows
    }

    /// A replayed case may hold any text, so all of it is escaped here.
    pub fn text(&self, verdict: &str) -> String {
        let mut text = format!("{verdict}: {}\n", shown(&self.failure.message));
        text.extend(self.rows().iter().map(ToString::to_string));
        let output = &self.failure.output;
        let last = output.lines().skip(output.lines().count().saturating_sub(MAX_OUTPUT_LINES));
        text.extend(last.map(|line| format!("{:11}| {}\n", "", shown(line))));
        text
    }
}

impl SavedFirstCrash {
    fn row(&self) -> Row {
        let when = match self.crash_after {
            0 => "before the first call".to_owned(),
            call => format!("after call {call}"),
        };
        let what = if self.power_loss { "a power loss" } else { "a kill" };
        let first = self.crash_after.saturating_add(2);
        let losses = self.lost.iter().take(MAX_LOSSES).map(|loss| {
            format!("{} call {}, {}", if loss.torn { "tore" } else { "lost" }, loss.call, loss.what)
        });
        let more = self.lost.len().saturating_sub(MAX_LOSSES);
        let more = (more > 0).then(|| format!("and {}", counted(more, "more call")));
        Row {
            details: losses.chain(more).collect(),
            ..row(
                "1st crash",
                format!("{what} {when}; the calls from {first} on are the recovery's"),
            )
        }
    }
}

/// The first few of `items`, and how many more there are.
fn listed(items: &[impl ToString]) -> String {
    let named: Vec<_> = items.iter().take(MAX_NAMED).map(ToString::to_string).collect();
    match items.len() - named.len() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// The frames worth a reader's time. If there are none, `made_by` says which program it was.
fn frames(source: &[SourceFrame], made_by: Option<&str>) -> Vec<String> {
    let of = |origin, word: &'static str| {
        let frames = source.iter().filter(move |frame| frame.origin == origin);
        frames.take(MAX_FRAMES_OF_EACH).map(move |frame| format!("{word} {frame}"))
    };
    let mut lines: Vec<_> =
        of(Origin::Program, "at").chain(of(Origin::Library, "through")).collect();
    lines.extend(made_by.filter(|_| lines.is_empty()).map(|program| format!("made by {program}")));
    lines
}

impl Display for Row {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let label = if self.label.is_empty() { String::new() } else { format!("{}:", self.label) };
        writeln!(f, "  {label:10} {}", shown(&self.text))?;
        self.details.iter().try_for_each(|line| writeln!(f, "{:15}{}", "", shown(line)))
    }
}

impl Cause {
    /// The rows that a saved case does not have.
    pub(crate) fn extent(&self) -> Vec<Row> {
        let copy = self.directory.as_ref().map(|copy| format!(", such as {}", shown_path(copy)));
        let states = row("seen in", counted(self.states, "state") + &copy.unwrap_or_default());
        let example = self.case.failure.exit_code;
        let others = self.exit_codes.iter().filter(|&&code| Some(code) != example);
        let others: Vec<_> = others.map(i32::to_string).collect();
        let others =
            (!others.is_empty()).then(|| row("also", format!("exit code {}", others.join(", "))));
        let files = (self.files.len() > 1).then(|| row("harms", listed(&self.files)));
        let faults = (self.faults.len() > 1).then(|| row("faults", listed(&self.faults)));
        let runs = (!self.runs.is_empty()).then(|| row("runs", listed(&self.runs)));
        [others, files, faults, runs, Some(states)].into_iter().flatten().collect()
    }
}

impl Display for Cause {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.case.text(if self.known { "KNOWN" } else { "FAILED" }))?;
        let replay = self.case_file.as_ref().map(|file| row("replay", replay_command(file)));
        self.extent().iter().chain(&replay).try_for_each(|row| row.fmt(f))
    }
}

impl FailureRecord {
    /// A program's failure, in the form that a seeded run's has.
    pub fn of_case(case: &ExecCase, file: Option<&Path>) -> Self {
        let rows = case.rows().into_iter().filter(|row| !row.label.is_empty());
        Self {
            seed: Some(case.seed),
            explanation: rows.map(|row| format!("{}: {}", row.label, row.text)).collect(),
            case_file: file.map(|file| file.to_string_lossy().into_owned()),
            reproduce: file.map(replay_command),
            ..Self::new(invariant::CHECKER, case.failure.message.clone())
        }
    }
}
