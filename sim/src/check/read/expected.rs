//! The outputs that a reader may give for one crash state. It is plain data, so that a case can hold it.

use std::collections::HashSet;

use brownout_model::text::{Bytes, shown};
use serde::{Deserialize, Serialize};

/// How many differing lines of each side a failure shows, and how much of each.
const SHOWN_LINES: usize = 4;
const SHOWN_BYTES: usize = 160;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ExpectedOutput {
    /// One of these, oldest first.
    Exact(Vec<Bytes>),
    Lines(LineRule),
}

/// What a reader prints for the result of a run with no error.
#[derive(Clone, Debug)]
pub(crate) struct IntendedOutput {
    pub at_end: ExpectedOutput,
    /// What the reader may print if data was only lost.
    pub older: Vec<ExpectedOutput>,
}

/// What an output must be as a set of lines.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LineRule {
    pub required: Vec<Bytes>,
    /// The other lines that it may have.
    pub optional: Vec<Bytes>,
    /// The keys whose lines change, and which must have one line or another.
    pub keys: Vec<Bytes>,
}

/// How an output breaks a [`LineRule`].
pub(super) struct LineFaults<'a> {
    /// The lines, and the keys, that it lacks.
    pub missing: Vec<&'a [u8]>,
    pub extra: Vec<&'a [u8]>,
}

impl LineRule {
    pub(super) fn faults<'a>(&'a self, output: &'a [u8]) -> Option<LineFaults<'a>> {
        let present: HashSet<_> = lines(output).collect();
        let keys: HashSet<_> = lines(output).map(key).collect();
        let allowed: HashSet<_> = slices(&self.required).chain(slices(&self.optional)).collect();
        let missing = slices(&self.required).filter(|line| !present.contains(line));
        let faults = LineFaults {
            missing: missing.chain(slices(&self.keys).filter(|key| !keys.contains(key))).collect(),
            extra: lines(output).filter(|line| !allowed.contains(line)).collect(),
        };
        (!faults.missing.is_empty() || !faults.extra.is_empty()).then_some(faults)
    }
}

impl ExpectedOutput {
    /// How `output` differs, if it is not accepted.
    pub fn difference(&self, output: &[u8]) -> Option<String> {
        match self {
            Self::Exact(outputs) if slices(outputs).any(|accepted| accepted == output) => None,
            Self::Exact(outputs) => {
                Some(difference(slices(outputs).next().unwrap_or_default(), output))
            }
            Self::Lines(rule) => rule.faults(output).map(|faults| faults.to_text()),
        }
    }
}

impl LineFaults<'_> {
    pub fn to_text(&self) -> String {
        let side = |word: &'static str, lines: &[&[u8]]| {
            let cut = |line: &&[u8]| match line.get(..SHOWN_BYTES) {
                Some(start) => format!("{word}: {}...", shown(start)),
                None => format!("{word}: {}", shown(line)),
            };
            let more = (lines.len() > SHOWN_LINES)
                .then(|| format!("and {} more", lines.len() - SHOWN_LINES));
            lines.iter().take(SHOWN_LINES).map(cut).chain(more).collect::<Vec<_>>()
        };
        [side("missing", &self.missing), side("unexpected", &self.extra)].concat().join("\n")
    }
}

/// A few of the lines in which two outputs differ.
pub(super) fn difference(expected: &[u8], output: &[u8]) -> String {
    let only_in = |one, other| {
        let other: HashSet<_> = lines(other).collect();
        lines(one).filter(|line| !other.contains(line)).collect()
    };
    let text = LineFaults { missing: only_in(expected, output), extra: only_in(output, expected) }
        .to_text();
    if text.is_empty() { "the same lines, in another order or number".to_owned() } else { text }
}

pub(super) fn lines(output: &[u8]) -> impl Iterator<Item = &[u8]> {
    output.split(|&byte| byte == b'\n').filter(|line| !line.is_empty())
}

/// A line's first field.
pub(super) fn key(line: &[u8]) -> &[u8] {
    line.trim_ascii_start().split(|byte| b" \t=,|".contains(byte)).next().unwrap_or_default()
}

fn slices(list: &[Bytes]) -> impl Iterator<Item = &[u8]> {
    list.iter().map(|bytes| &bytes.0[..])
}
