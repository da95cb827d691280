//! The time to find the zoo's ten hardest bugs, which is what the simulator's speed is for.
//!
//! The seed that finds a bug first is a matter of luck. So each bug gets the same seeds on one core,
//! and the campaign's time, divided by the seeds that fail, is the mean time to find it.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::context::Context;
use crate::simulator;
use crate::table::{Figure, Line};

/// Those that took the most seeds in the first release. The list is fixed, so that builds compare.
const BUGS: [&str; 10] = [
    "kv-trimmed-fallback",
    "kv-zero-hash",
    "log-unsafe-recovery",
    "log-short-read",
    "log-retried-sync",
    "superblock-clock-order",
    "scan-damage-as-tear",
    "log-no-space",
    "log-no-rewrite",
    "kv-ahead-of-log",
];

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let (ours, mut totals) = (simulator::build(context)?, [0.0; 2]);
    for bug in BUGS {
        for (total, path) in totals.iter_mut().zip([&ours].into_iter().chain(&context.baseline)) {
            *total += mean_seconds(context, path, bug)?;
        }
    }
    let [ours, earlier] = totals.map(Figure::Seconds);
    let line = Line::new("Finding the ten hardest planted bugs, one core", ours);
    Ok(vec![if context.baseline.is_some() { line.beside("the baseline", earlier) } else { line }])
}

fn mean_seconds(context: &Context, simulator: &Path, bug: &str) -> Result<f64> {
    let seeds = context.size(10_000, 1_000);
    let flags = [
        format!("--subject={bug}"),
        format!("--seeds={seeds}"),
        format!("--max-failures={seeds}"),
        "--jobs=1".to_owned(),
    ];
    let (summary, _) = simulator::campaign(context, simulator, &flags)?;
    ensure!(!summary.failures.is_empty(), "{} does not find {bug}", simulator.display());
    Ok(summary.seconds / summary.failures.len() as f64)
}
