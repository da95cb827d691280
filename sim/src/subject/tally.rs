//! Counting what runs reach, without allocating in each.

use std::borrow::Cow;

/// Counts by name, in no particular order.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counts(Vec<(Cow<'static, str>, u64)>);

impl Counts {
    pub fn add(&mut self, name: impl Into<Cow<'static, str>>, count: u64) {
        let name = name.into();
        match self.0.iter_mut().find(|entry| entry.0 == name) {
            Some(entry) => entry.1 += count,
            None => self.0.push((name, count)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(name, count)| (&**name, *count))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Tally {
    pub operations: u64,
    pub acknowledgements: u64,
    pub crashes: u64,
    pub invariant_checks: u64,
    /// The recoveries that were checked in branches, which count nowhere else.
    pub branch_checks: u64,
    pub io_calls: u64,
    /// The crashes at each point.
    pub crash_points: Counts,
    pub faults: Counts,
    pub counters: Counts,
    /// The runs in which each `sometimes` happened.
    pub sometimes: Counts,
    /// How often each rare path was taken.
    pub rare_paths: Counts,
}

impl From<&std::collections::BTreeMap<String, u64>> for Counts {
    fn from(counts: &std::collections::BTreeMap<String, u64>) -> Self {
        Self(counts.iter().map(|(name, count)| (name.clone().into(), *count)).collect())
    }
}
