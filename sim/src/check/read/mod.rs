//! `--read`: judges a crash state by comparing what a reader prints for it with what it prints for
//! uncrashed states of the same run, the `references`.
//!
//! A state is fine if its output equals a reference from its last acknowledgement up to its next. An
//! older reference means that it loses data, and any other output that it corrupts it.

mod expected;
mod lines;
mod readings;
mod references;

use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use brownout_model::states::{CrashState, Replay};
use brownout_model::text::Bytes;
use brownout_model::trace::CallKind;
use brownout_model::tree::TreeNode;

pub(crate) use self::expected::{ExpectedOutput, IntendedOutput};
use self::expected::{LineRule, difference};
use self::lines::{LineContext, NEARBY};
use self::readings::Readings;
pub(crate) use self::readings::{ReadState, ReaderOutput};
use super::FailureKind::{self, Corrupts, Loses};
use super::acknowledgements::{Acknowledgements, LATE};
use super::{Check, Rejection, Symptom, Verdict};
use crate::locks::locked;

/// How many uncrashed states are read in search of an output that is no reference: between the two
/// acknowledgements around the crash, and before the first of them.
const MAX_INTERMEDIATES: usize = 1000;
const MAX_EARLIER_INTERMEDIATES: usize = 100;

const HALF_DONE: &str = ": data is missing there, as in the middle of a rewrite";
const PERHAPS_A_COMMIT: &str = ", where nothing was synced or acknowledged. If that is a whole \
                                commit, add --allow-intermediate";

/// How a reader's output is compared with the references.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
#[non_exhaustive]
pub enum Comparison {
    /// The whole output must equal a reference
    #[default]
    Exact,
    /// Each line stands by itself, and their order does not matter: for independent keys or threads
    Lines,
}

pub(crate) struct ReadCheck<'a> {
    readings: Readings<'a>,
    acknowledgements: Acknowledgements<'a>,
    references: Vec<usize>,
    end: usize,
    comparison: Comparison,
    allow_intermediate: bool,
    /// From this many acknowledgements on, only the end will do, as it has data that they lacked.
    late_from: Option<usize>,
    /// The most acknowledgements that promise anything. A program that gives up may say so.
    max_promises: usize,
    /// Whether the store is yet to be made when the program starts.
    starts_empty: bool,
    line_rules: Mutex<HashMap<usize, Arc<LineRule>>>,
    /// Whether a state from before the store existed could not be read.
    pub unborn_seen: AtomicBool,
}

impl<'a> ReadCheck<'a> {
    pub fn new(
        reader: &'a dyn ReadState,
        replay: &Replay<'a>,
        comparison: Comparison,
        allow_intermediate: bool,
    ) -> io::Result<Self> {
        let recording = replay.recording;
        let (readings, end) = (Readings::new(reader, replay.clone()), recording.calls.len());
        let (acknowledgements, references) =
            (Acknowledgements::of(recording), references::points(recording));
        let no_files =
            readings.uncrashed(0)?.tree.iter().all(|entry| entry.content == TreeNode::Directory);
        let starts_empty = no_files || readings.at(0)?.is_err();

        let last = acknowledgements.lines().len().max(1);
        let late = recording.injected.is_none()
            && match (readings.at(acknowledgements.point(last))?, readings.at(end)?) {
                (Ok(then), Ok(finally)) => !comparison.same(&then, &finally),
                (Err(_), Ok(_)) => true,
                (_, Err(_)) => false,
            };
        let max_promises = match recording.calls.iter().any(|call| call.kind == CallKind::Exit) {
            true => usize::MAX,
            false => acknowledgements
                .points()
                .iter()
                .rposition(|point| references.binary_search(point).is_ok())
                .map_or(0, |index| index + 1),
        };
        Ok(Self {
            readings,
            acknowledgements,
            references,
            end,
            comparison,
            allow_intermediate,
            late_from: late.then_some(last),
            max_promises,
            starts_empty,
            line_rules: Mutex::default(),
            unborn_seen: AtomicBool::new(false),
        })
    }

    /// What the reader gives with no crash, at the start and at the end.
    pub fn ends(&self) -> io::Result<[ReaderOutput; 2]> {
        Ok([self.readings.at(0)?, self.readings.at(self.end)?])
    }

    /// How a new reading of the uncrashed result differs from the first, if it does.
    pub fn variation_at_end(&self) -> io::Result<Option<String>> {
        Ok(self
            .comparison
            .variation(&self.readings.at(self.end)?, &self.readings.again_at(self.end)?))
    }

    /// What the reader may print for `state`, which may be older if losses are accepted.
    pub fn expected(&self, state: &CrashState, accepts_losses: bool) -> io::Result<ExpectedOutput> {
        let count = state.acknowledgements();
        let older =
            self.references_in(0..=*self.window(count)?.start()).iter().filter(|_| accepts_losses);
        let outputs = [self.accepted_outputs(count)?, self.outputs_at(older.copied())?].concat();
        let mut seen = HashSet::new();
        let outputs =
            outputs.iter().map(|output| &output[..]).filter(|output| seen.insert(*output));
        Ok(match self.comparison {
            Comparison::Exact => {
                ExpectedOutput::Exact(outputs.map(|output| Bytes(output.to_vec())).collect())
            }
            Comparison::Lines if accepts_losses => ExpectedOutput::Lines(
                LineContext { references: outputs.collect(), ..LineContext::default() }.rule(),
            ),
            Comparison::Lines => ExpectedOutput::Lines(LineRule::clone(&*self.line_rule(count)?)),
        })
    }

    /// What the reader prints for `state`.
    pub fn reading(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        self.readings.of_state(state)
    }

    /// What it prints for the uncrashed result, if it can read that.
    pub fn result(&self) -> io::Result<Option<IntendedOutput>> {
        let [start, Ok(end)] = self.ends()? else { return Ok(None) };
        let lines: Vec<_> = expected::lines(&end).map(|line| Bytes(line.to_vec())).collect();
        let exactly = |output: &[u8]| match self.comparison {
            Comparison::Exact => ExpectedOutput::Exact(vec![Bytes(output.to_vec())]),
            Comparison::Lines => ExpectedOutput::Lines(
                LineContext { references: vec![output], ..LineContext::default() }.rule(),
            ),
        };
        let some_of_it = ExpectedOutput::Lines(LineRule { optional: lines, ..LineRule::default() });
        let older = start.iter().map(|start| exactly(start)).chain([some_of_it]).collect();
        Ok(Some(IntendedOutput { at_end: exactly(&end), older }))
    }

    /// The points whose references a state with `count` acknowledgements may equal.
    fn window(&self, count: usize) -> io::Result<RangeInclusive<usize>> {
        if self.late_from.is_some_and(|late| count >= late) {
            return Ok(self.end..=self.end);
        }
        let last = self.acknowledgements.point(count.min(self.max_promises));
        // If that gave no reference, the one before it stands in.
        let mut start = 0;
        for &point in self.references_in(0..=last).iter().rev() {
            if self.readings.at(point)?.is_ok() {
                start = point;
                break;
            }
        }
        Ok(start..=self.acknowledgements.point(count + 1))
    }

    fn references_in(&self, points: RangeInclusive<usize>) -> &[usize] {
        let start = self.references.partition_point(|point| point < points.start());
        &self.references[start..self.references.partition_point(|point| point <= points.end())]
    }

    fn accepted_outputs(&self, count: usize) -> io::Result<Vec<Arc<[u8]>>> {
        let window = self.window(count)?;
        let others = spread(window.clone()).filter(|_| self.allow_intermediate);
        self.outputs_at(self.references_in(window).iter().copied().chain(others))
    }

    fn outputs_at(&self, points: impl Iterator<Item = usize>) -> io::Result<Vec<Arc<[u8]>>> {
        points.filter_map(|point| self.readings.at(point).map(Result::ok).transpose()).collect()
    }

    /// The first of `points` at which the reader prints `output`.
    fn find(
        &self,
        points: impl IntoIterator<Item = usize>,
        output: &[u8],
    ) -> io::Result<Option<usize>> {
        for point in points {
            if self.readings.at(point)?.is_ok_and(|reference| *reference == *output) {
                return Ok(Some(point));
            }
        }
        Ok(None)
    }

    fn judge_failure(&self, count: usize, failure: Rejection) -> io::Result<Option<Rejection>> {
        if count == 0 && self.starts_empty && matches!(failure.symptom, Symptom::Failed(_)) {
            self.unborn_seen.store(true, Relaxed);
            return Ok(None);
        }
        // To be back where the store did not exist is to lose it. A reader that fails in silence
        // does not tell that from damage.
        let as_at_first =
            |first: Rejection| (first.symptom, &first.output) == (failure.symptom, &failure.output);
        let lost =
            count > 0 && !failure.output.is_empty() && self.readings.at(0)?.is_err_and(as_at_first);
        Ok(Some(Rejection { kind: Some(if lost { Loses } else { Corrupts }), ..failure }))
    }

    fn judge_exactly(&self, count: usize, output: &[u8]) -> io::Result<Option<Rejection>> {
        let window = self.window(count)?;
        let (start, current) = (*window.start(), self.references_in(window.clone()));
        // The two acknowledgements are the likeliest, and spare reading the syncs between them.
        let ends = current.first().into_iter().chain(current.last());
        if self.find(ends.chain(current).copied(), output)?.is_some() {
            return Ok(None);
        }
        let expected = self.outputs_at(current.first().copied().into_iter())?;
        let differences = difference(expected.first().map_or(&[], |expected| expected), output);
        let reject = |symptom, kind, reason: String| {
            Ok(Some(rejection(symptom, kind, reason, differences.clone())))
        };

        let older = self.references_in(0..=start);
        let recent = older.iter().rev().take(NEARBY);
        let older = self.find(recent.chain(older).copied(), output)?;
        let between = match older.is_none() || self.allow_intermediate {
            true => self.find(spread(window), output)?,
            false => None,
        };
        let earlier = || self.find(start.saturating_sub(MAX_EARLIER_INTERMEDIATES)..start, output);
        let (older, between) = match (older, between) {
            (_, Some(_)) if self.allow_intermediate => return Ok(None),
            (None, None) if self.allow_intermediate => (earlier()?, None),
            (None, None) => (None, earlier()?),
            found => found,
        };
        match (older, between) {
            (Some(point), _) if self.is_late(count, point) => {
                reject(Symptom::WrongData, Loses, LATE.to_owned())
            }
            (Some(point), _) => {
                let when = if point == 0 {
                    "at the start".to_owned()
                } else {
                    format!("after call {point}")
                };
                reject(
                    Symptom::WrongData,
                    Loses,
                    format!(
                        "the reader prints the data as it was {when}, which is older than what was acknowledged"
                    ),
                )
            }
            (None, Some(point)) => {
                // The flag would accept the middle of a rewrite too, so it is not offered for one.
                let rule = self.line_rule(count)?;
                let lacks_data = rule.faults(output).is_some_and(|it| !it.missing.is_empty());
                let emptied = output.is_empty() && expected.iter().any(|it| !it.is_empty());
                let (symptom, advice) = match point > start && (lacks_data || emptied) {
                    true => (Symptom::WrongData, HALF_DONE),
                    false => (Symptom::Intermediate, PERHAPS_A_COMMIT),
                };
                let state = format!("the in-between state after call {point}");
                reject(
                    symptom,
                    Corrupts,
                    format!("the reader prints what only {state} gives{advice}"),
                )
            }
            (None, None) => {
                let hint = match self.line_rule(count)?.faults(output) {
                    None => ". If its lines are independent of each other, add --compare lines",
                    Some(_) => "",
                };
                reject(
                    Symptom::WrongData,
                    Corrupts,
                    format!("the reader prints what no uncrashed state gives{hint}"),
                )
            }
        }
    }

    fn is_late(&self, count: usize, reference: usize) -> bool {
        self.late_from
            .is_some_and(|late| count >= late && reference >= self.acknowledgements.point(late))
    }

    fn line_rule(&self, count: usize) -> io::Result<Arc<LineRule>> {
        if let Some(rule) = locked(&self.line_rules).get(&count) {
            return Ok(rule.clone());
        }
        let references = self.accepted_outputs(count)?;
        let earlier =
            (count.saturating_sub(NEARBY)..count).map(|count| self.acknowledgements.point(count));
        let recent = self.outputs_at(earlier)?;
        let all = self.acknowledgements.lines();
        let (printed, to_come) = all.split_at(count.min(all.len()));
        let context = LineContext {
            references: references.iter().map(|output| &output[..]).collect(),
            recent: recent.iter().map(|output| &output[..]).collect(),
            printed: &printed[printed.len().saturating_sub(NEARBY)..],
            to_come: &to_come[..to_come.len().min(NEARBY)],
        };
        let rule = Arc::new(context.rule());
        locked(&self.line_rules).insert(count, rule.clone());
        Ok(rule)
    }

    fn judge_lines(&self, count: usize, output: &[u8]) -> io::Result<Option<Rejection>> {
        let rule = self.line_rule(count)?;
        let Some(faults) = rule.faults(output) else { return Ok(None) };
        let older =
            self.outputs_at(self.references_in(0..=*self.window(count)?.start()).iter().copied())?;
        let ever: HashSet<_> = older.iter().flat_map(|output| expected::lines(output)).collect();
        // No loss of what the program did can take away a line that has been there all along.
        let always = |missing: &&[u8]| {
            let has = |output: &Arc<[u8]>| {
                expected::lines(output)
                    .any(|line| line == *missing || expected::key(line) == *missing)
            };
            older.iter().all(has)
        };
        let (kind, reason) = if faults.extra.iter().any(|line| !ever.contains(line)) {
            (Corrupts, "the reader prints a line that no reference has")
        } else if self.readings.at(0)?.is_ok() && faults.missing.iter().any(always) {
            (Corrupts, "the reader lacks a line that was there from the start")
        } else if self.late_from.is_some_and(|late| count >= late) {
            (Loses, LATE)
        } else {
            (Loses, "the reader's lines are older than what was acknowledged")
        };
        Ok(Some(rejection(Symptom::WrongData, kind, reason.to_owned(), faults.to_text())))
    }
}

impl Check for ReadCheck<'_> {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        let count = state.acknowledgements();
        let rejection = match (self.readings.of_state(state)?, self.comparison) {
            (Err(failure), _) => self.judge_failure(count, failure)?,
            (Ok(output), Comparison::Exact) => self.judge_exactly(count, &output)?,
            (Ok(output), Comparison::Lines) => self.judge_lines(count, &output)?,
        };
        Ok(Vec::from_iter(rejection))
    }
}

impl Comparison {
    /// How two readings of one state differ, if they do.
    pub(crate) fn variation(self, first: &ReaderOutput, second: &ReaderOutput) -> Option<String> {
        match (first, second) {
            (Ok(first), Ok(second)) => {
                (!self.same(first, second)).then(|| difference(first, second))
            }
            (Ok(_), Err(failure)) | (Err(failure), Ok(_)) => {
                Some(format!("one time, {}\n{}", failure.reason, failure.output))
            }
            (Err(_), Err(_)) => None,
        }
    }

    pub(crate) fn same(self, one: &[u8], other: &[u8]) -> bool {
        let set = |output| expected::lines(output).collect::<HashSet<_>>();
        one == other || (self == Self::Lines && set(one) == set(other))
    }
}

fn rejection(symptom: Symptom, kind: FailureKind, reason: String, output: String) -> Rejection {
    Rejection { symptom, kind: Some(kind), file: None, reason, output }
}

/// All of `points`, or an even sample of very many.
fn spread(points: RangeInclusive<usize>) -> impl Iterator<Item = usize> {
    let step = (points.end() - points.start()) / MAX_INTERMEDIATES + 1;
    points.step_by(step)
}
