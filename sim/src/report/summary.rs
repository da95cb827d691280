//! A campaign's totals. Its JSON is that of `run --json`, and is what `merge` reads.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};
use std::ops::AddAssign;
use std::path::Path;
use std::str::FromStr;

use brownout_model::profile::{Platform, SectorSize};
use brownout_model::text::{counted, printable, thousands};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

use super::{FailureRecord, RunReport};
use crate::Profile;
use crate::check::invariant::{COVERAGE, VACUOUS};
use crate::subject::Tally;

pub(super) const FORMAT_VERSION: u64 = 1;
/// From this many runs on, something declared and never reached fails the campaign.
const COVERAGE_RUNS: u64 = 50_000;
/// From this many runs on, a store must have acknowledged something.
const SUBSTANCE_RUNS: u64 = 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub brownout_summary: u64,
    /// The release that ran it. Another may give the same seed another run.
    pub release: String,
    pub subject: String,
    pub profile: Profile,
    #[serde(default, skip_serializing_if = "SectorSize::is_default")]
    pub sector_size: SectorSize,
    /// A digest of the events that the workloads were taken from.
    pub events: Option<String>,
    pub start: u64,
    /// The seeds of all the shards together; `None` under `--duration`.
    pub seeds: Option<u64>,
    /// Of merged `--duration` campaigns: how many seeds from `start` their runs are spread over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reach: Option<u64>,
    pub shard: Shard,
    pub ending: Ending,
    pub runs: u64,
    pub operations: u64,
    pub crashes: u64,
    pub io_calls: u64,
    pub invariant_checks: u64,
    /// Recoveries from other outcomes of a power loss than the one that its run went on with.
    #[serde(default)]
    pub branch_checks: u64,
    pub fallback_checks: u64,
    /// The crashes at each point. In these five maps a zero is something declared and not reached.
    pub crash_points: BTreeMap<String, u64>,
    pub faults: BTreeMap<String, u64>,
    pub counters: BTreeMap<String, u64>,
    /// The runs in which each `sometimes` happened.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sometimes: BTreeMap<String, u64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rare_paths: BTreeMap<String, u64>,
    pub exhaustive: Option<Exhaustive>,
    pub failures: Vec<FailureRecord>,
    pub digest: Digest,
    pub seconds: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Ending {
    /// Every seed was run, or the time was up.
    Finished,
    /// It stopped early, having found enough failures.
    Failed,
    Interrupted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Exhaustive {
    pub operations: usize,
    /// The most outcomes tried of one crash.
    pub bound: usize,
    pub bound_hit: bool,
    pub crashes_cut_short: u64,
    pub states: u64,
}

impl Exhaustive {
    pub fn add(&mut self, states: u64, cut_short: u64) {
        self.states = self.states.saturating_add(states);
        self.crashes_cut_short = self.crashes_cut_short.saturating_add(cut_short);
        self.bound_hit = self.crashes_cut_short > 0;
    }
}

/// Shard `index` of `count`, from 1, takes every `count`-th seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Shard {
    pub index: u64,
    pub count: u64,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 1, count: 1 };

    pub fn is_valid(self) -> bool {
        (1..=self.count).contains(&self.index)
    }

    pub fn share_of(self, seeds: u64) -> u64 {
        seeds.saturating_sub(self.index - 1).div_ceil(self.count)
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(index, count): (&str, &str)| {
            Some(Self { index: index.parse().ok()?, count: count.parse().ok()? })
        };
        let shard = text.split_once('/').and_then(parse).filter(|shard| shard.is_valid());
        shard.ok_or("a shard is I/N with I from 1 to N, such as 2/4")
    }
}

impl Display for Shard {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

/// The sum of a hash of each run, so that the order of the runs does not matter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Digest(u128);

impl Digest {
    pub fn of_run(seed: u64, digest: u64) -> Self {
        Self(xxh3_128_with_seed(&digest.to_le_bytes(), seed))
    }
}

impl AddAssign for Digest {
    fn add_assign(&mut self, other: Self) {
        self.0 = self.0.wrapping_add(other.0);
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        format!("{:032x}", digest.0)
    }
}

impl TryFrom<String> for Digest {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

impl Summary {
    pub fn new(subject: &str, platform: impl Into<Platform>) -> Self {
        let Platform { profile, sector_size, .. } = platform.into();
        Self {
            brownout_summary: FORMAT_VERSION,
            release: env!("CARGO_PKG_VERSION").to_owned(),
            subject: subject.to_owned(),
            profile,
            sector_size,
            events: None,
            start: 0,
            seeds: None,
            reach: None,
            shard: Shard::WHOLE,
            ending: Ending::Finished,
            runs: 0,
            operations: 0,
            crashes: 0,
            io_calls: 0,
            invariant_checks: 0,
            branch_checks: 0,
            fallback_checks: 0,
            crash_points: BTreeMap::new(),
            faults: BTreeMap::new(),
            counters: BTreeMap::new(),
            sometimes: BTreeMap::new(),
            rare_paths: BTreeMap::new(),
            exhaustive: None,
            failures: Vec::new(),
            digest: Digest::default(),
            seconds: 0.0,
        }
    }

    pub fn add_runs(&mut self, runs: u64, digest: Digest, tally: &Tally) {
        self.digest += digest;
        for (total, more) in [
            (&mut self.runs, runs),
            (&mut self.operations, tally.operations),
            (&mut self.crashes, tally.crashes),
            (&mut self.io_calls, tally.io_calls),
            (&mut self.invariant_checks, tally.invariant_checks),
            (&mut self.branch_checks, tally.branch_checks),
        ] {
            *total = total.saturating_add(more);
        }
        for (totals, counts) in [
            (&mut self.crash_points, &tally.crash_points),
            (&mut self.faults, &tally.faults),
            (&mut self.counters, &tally.counters),
            (&mut self.sometimes, &tally.sometimes),
            (&mut self.rare_paths, &tally.rare_paths),
        ] {
            for (name, count) in counts.iter() {
                match totals.get_mut(name) {
                    Some(total) => *total = total.saturating_add(count),
                    None => drop(totals.insert(name.to_owned(), count)),
                }
            }
        }
        self.fallback_checks = self.counters.get("fallback_checks").copied().unwrap_or(0);
    }

    pub fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("a summary is plain data") + "\n"
    }

    /// Writes each run's case into `dir`, and names the file in its failure.
    pub fn save_cases(&mut self, runs: &[RunReport], dir: &Path) -> std::io::Result<()> {
        for case in runs.iter().filter_map(|run| run.case.as_ref()) {
            // With a hash in its name, a seed's next failure does not replace its last.
            let text = case.encode();
            let hash = xxh3_64(text.as_bytes()) >> 40;
            let path = dir.join(format!("{}-{}-{hash:06x}.case", case.platform.profile, case.seed));
            std::fs::create_dir_all(dir)?;
            std::fs::write(&path, text)?;
            for failure in self.failures.iter_mut().filter(|f| f.seed == Some(case.seed)) {
                failure.case_file = Some(path.display().to_string());
            }
        }
        Ok(())
    }

    fn tables(&self) -> [(&'static str, &BTreeMap<String, u64>); 3] {
        [
            ("crash points", &self.crash_points),
            ("faults", &self.faults),
            ("counters", &self.counters),
        ]
    }

    /// A store may have hundreds of these, so the text gives only the rarest.
    fn probe_tables(&self) -> [(&'static str, &BTreeMap<String, u64>); 2] {
        [("sometimes", &self.sometimes), ("rare paths", &self.rare_paths)]
    }

    /// What was declared and never reached.
    pub fn unreached(&self) -> Vec<&str> {
        let all =
            self.tables().into_iter().chain(self.probe_tables()).flat_map(|(_, counts)| counts);
        all.filter(|(_, count)| **count == 0).map(|(name, _)| name.as_str()).collect()
    }

    pub fn check_coverage(&mut self) {
        let unreached = self.unreached().join(", ");
        if self.runs >= COVERAGE_RUNS && !unreached.is_empty() {
            let message = format!(
                "{} runs never reached {unreached}; make the workload reach them, or take them out \
                 of the subject's claims",
                thousands(self.runs)
            );
            self.fail(COVERAGE, message);
        }
    }

    /// Fails a campaign that no store could have failed.
    pub fn check_substance(&mut self, acknowledged: bool) {
        let message = if self.operations == 0 || !self.failures.is_empty() {
            return;
        } else if self.io_calls == 0 {
            "the store made no call on the simulated disk, so no crash could harm it: do its I/O \
             through the `Disk` that it is opened with"
        } else if !acknowledged && self.runs >= SUBSTANCE_RUNS {
            "the store never answered `Ack::Durable`, so losing everything would pass: return it \
             from `apply` or `close` once the operations so far must survive"
        } else {
            return;
        };
        self.fail(VACUOUS, message.to_owned());
    }

    fn fail(&mut self, invariant: &str, message: String) {
        self.failures.push(FailureRecord::new(invariant, message));
    }
}

const LINE_COLUMNS: usize = 100;
/// Besides those that were never reached.
const RAREST_SHOWN: usize = 3;

impl Display for Summary {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} under {}", printable(&self.subject), self.profile)?;
        if !self.sector_size.is_default() {
            write!(f, " with {}-byte sectors", self.sector_size)?;
        }
        if self.shard != Shard::WHOLE {
            write!(f, ", shard {}", self.shard)?;
        }
        let rate = thousands((self.runs as f64 / self.seconds.max(1e-6)) as u64);
        writeln!(f, ": {} in {:.1} s ({rate} a second)", counted(self.runs, "run"), self.seconds)?;
        let [operations, calls, crashes, checks, fallbacks] = [
            self.operations,
            self.io_calls,
            self.crashes,
            self.invariant_checks,
            self.fallback_checks,
        ]
        .map(thousands);
        writeln!(f, "  {operations} operations, {calls} I/O calls, {crashes} crashes")?;
        write!(f, "  {checks} recoveries checked")?;
        if self.branch_checks > 0 {
            write!(f, ", and {} more in branches", thousands(self.branch_checks))?;
        }
        if self.fallback_checks > 0 {
            write!(f, "; {fallbacks} fallbacks from a damaged checkpoint")?;
        }
        writeln!(f)?;
        if let Some(Exhaustive { operations, bound, crashes_cut_short, states, .. }) =
            self.exhaustive
        {
            write!(f, "  {} crash states of {operations} operations a seed; ", thousands(states))?;
            match crashes_cut_short {
                0 => writeln!(f, "the bound of {bound} outcomes a crash was not hit")?,
                cut => writeln!(f, "the bound of {bound} outcomes a crash was hit {cut} times")?,
            }
        }
        for (title, counts) in self.tables().into_iter().filter(|(_, counts)| !counts.is_empty()) {
            let reached = counts.values().filter(|&&count| count > 0).count();
            let items = counts
                .iter()
                .map(|(name, count)| format!("{} {}", printable(name), thousands(*count)));
            wrapped(f, &format!("  {title} ({reached} of {} reached):", counts.len()), items)?;
        }
        for (title, counts) in self.probe_tables().into_iter().filter(|(_, it)| !it.is_empty()) {
            let mut rarest: Vec<_> = counts.iter().collect();
            rarest.sort_by_key(|(_, count)| **count);
            let missed = rarest.partition_point(|(_, count)| **count == 0);
            let items = rarest.iter().take(missed + RAREST_SHOWN);
            let items =
                items.map(|(name, count)| format!("{} {}", printable(name), thousands(**count)));
            let (reached, all) = (counts.len() - missed, counts.len());
            wrapped(f, &format!("  {title} ({reached} of {all} reached), the rarest:"), items)?;
        }
        writeln!(f, "  digest {}", String::from(self.digest))?;
        let (detailed, brief): (Vec<_>, Vec<_>) =
            self.failures.iter().enumerate().partition(|(index, failure)| {
                self.failures[..*index].iter().all(|earlier| earlier.invariant != failure.invariant)
            });
        detailed.iter().try_for_each(|(_, failure)| write!(f, "\n{failure}"))?;
        if !brief.is_empty() {
            let seeds =
                brief.iter().filter_map(|(_, failure)| failure.seed).map(|seed| seed.to_string());
            wrapped(f, "\nalso failed: seeds", seeds)?;
        }
        match (self.ending, self.failures.len()) {
            (Ending::Interrupted, 0) if self.runs == 0 => {
                writeln!(f, "no verdict: it stopped before the first seed was finished")
            }
            (Ending::Interrupted, 0) => writeln!(f, "interrupted: no failure so far"),
            (_, 0) => writeln!(f, "ok: no failure"),
            (Ending::Finished, failures) => writeln!(f, "failures: {failures}"),
            (_, failures) => writeln!(f, "failures: {failures}, and the campaign stopped early"),
        }
    }
}

fn wrapped(
    f: &mut Formatter<'_>,
    heading: &str,
    items: impl Iterator<Item = String>,
) -> fmt::Result {
    let mut line = heading.to_owned();
    for (index, item) in items.enumerate() {
        if index > 0 {
            line.push(',');
        }
        if line.len() + item.len() + 2 > LINE_COLUMNS {
            writeln!(f, "{}", std::mem::replace(&mut line, "   ".to_owned()))?;
        }
        line.extend([" ", &item]);
    }
    writeln!(f, "{line}")
}
