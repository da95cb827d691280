//! Finding the seeds that reach each mutant, and running those with the mutant on.

use std::collections::{BTreeMap, VecDeque};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::planted;

/// The campaigns of `.ci/run`, each with the byte that picks its platform, and how many of its seeds
/// there are to 20 of the first.
const CAMPAIGNS: [(&str, u8, u64); 5] = [
    ("engine", 0, 20),
    ("engine", 128, 2),
    ("engine-threads", 0, 3),
    ("feed", 0, 4),
    ("log-backend", 0, 4),
];
/// A mutant that allocates without end must not take the machine with it.
const MEMORY_KIB: u64 = 6 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// A run failed, or the process died.
    Caught,
    Hangs,
    /// No run failed, though some made other calls or wrote other bytes.
    Changed,
    /// Every run had the digest that it has without the mutant.
    Unchanged,
    /// No run got there, or none gave a comparison operands on which the mutant differs.
    Unreached,
}

impl Class {
    pub const ALL: [Self; 5] =
        [Self::Caught, Self::Hangs, Self::Changed, Self::Unchanged, Self::Unreached];

    pub fn name(self) -> &'static str {
        ["caught", "hangs", "changed", "unchanged", "unreached"][self as usize]
    }
}

/// What the runs do with no mutant on.
pub struct Baseline {
    /// Each run as the driver reads it, and its digest.
    runs: Vec<(String, String)>,
    /// For each mutant, the first runs that reach it.
    reaching: BTreeMap<usize, Vec<usize>>,
}

fn drive<'a>(
    driver: &Path,
    mutant: Option<usize>,
    runs: impl Iterator<Item = &'a str>,
) -> Result<String> {
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("ulimit -c 0; ulimit -v {MEMORY_KIB}; exec \"$@\""), "sh"])
        .arg(driver);
    command.args(mutant.map(|number| number.to_string()));
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn()?;
    let input: String = runs.flat_map(|run| [run, "\n"]).collect();
    child.stdin.take().context("no pipe")?.write_all(input.as_bytes())?;
    Ok(String::from_utf8_lossy(&child.wait_with_output()?.stdout).into_owned())
}

impl Baseline {
    /// Runs `seeds` seeds of `engine`, and the other campaigns in proportion. It keeps up to `most`
    /// runs for each mutant, in which the campaigns take turns.
    pub fn record(driver: &Path, seeds: u64, most: usize) -> Result<Self> {
        let mut runs = Vec::new();
        for step in 0..seeds.div_ceil(20) {
            for (subject, platform, share) in CAMPAIGNS {
                runs.extend(
                    (step * share..(step + 1) * share)
                        .map(|it| format!("{subject} {platform} {it}")),
                );
            }
        }
        let mut baseline = Self { runs: Vec::new(), reaching: BTreeMap::new() };
        let mut lines = VecDeque::new();
        let mut reaching: Vec<Vec<usize>> = Vec::new();
        for (index, run) in runs.iter().enumerate() {
            // The driver stops at a failure.
            if lines.is_empty() {
                let output = drive(driver, None, runs[index..].iter().map(String::as_str))?;
                lines = output.lines().map(str::to_owned).collect();
            }
            let line = lines.pop_front().context("the driver died with no mutant on")?;
            let Some(mut words) = line.strip_prefix("passed ").map(|rest| rest.split(' ')) else {
                eprintln!("Left out, since it fails with no mutant on: {run}: {line}");
                continue;
            };
            let digest = words.next().context("no digest")?.to_owned();
            for number in words {
                let number: usize = number.parse()?;
                reaching.resize(reaching.len().max(number + 1), Vec::new());
                let is_kept = match planted::subject_of(number) {
                    Some(subject) => run.split(' ').next() == Some(subject),
                    None => reaching[number].len() < most,
                };
                if is_kept {
                    reaching[number].push(baseline.runs.len());
                }
            }
            baseline.runs.push((run.clone(), digest));
        }
        baseline.reaching =
            reaching.into_iter().enumerate().filter(|(_, it)| !it.is_empty()).collect();
        ensure!(!baseline.reaching.is_empty(), "no run reaches any mutant");
        Ok(baseline)
    }

    /// A mutant's class, and the evidence for it.
    pub fn judge(&self, driver: &Path, mutant: usize) -> Result<(Class, String)> {
        let Some(reaching) = self.reaching.get(&mutant) else {
            return Ok((Class::Unreached, String::new()));
        };
        let runs = || reaching.iter().map(|&index| &self.runs[index]);
        let output = drive(driver, Some(mutant), runs().map(|(run, _)| run.as_str()))?;
        let (mut lines, mut changed) = (output.lines(), 0);
        for (index, (run, digest)) in runs().enumerate() {
            let line = lines.next().unwrap_or("the process died");
            let Some(found) = line.strip_prefix("passed ") else {
                let class = if line == "hangs" { Class::Hangs } else { Class::Caught };
                let line: String = line.chars().take(100).collect();
                return Ok((class, format!("run {}, {run}: {}", index + 1, line.escape_debug())));
            };
            changed += usize::from(found != digest);
        }
        let class = if changed > 0 { Class::Changed } else { Class::Unchanged };
        Ok((class, format!("{changed} of {} runs", reaching.len())))
    }
}
