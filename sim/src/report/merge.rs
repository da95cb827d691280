//! Adding up the summaries of shards, once they are shown to fit together.

use std::collections::BTreeMap;

use super::summary::FORMAT_VERSION;
use super::{Ending, Shard, Summary};
use crate::check::invariant::COVERAGE;
use crate::subject::Tally;

const MAX_MISSING_NAMED: usize = 10;

/// A summary, and the name of its file.
type Part = (String, Summary);

/// The summary of all the parts together, or everything that is wrong with them. The parts may be
/// shards of one range of seeds, or of several that follow one another.
pub(crate) fn merge(parts: &[Part]) -> Result<Summary, Vec<String>> {
    let Some((first_name, first)) = parts.first() else {
        return Err(vec!["no summary".to_owned()]);
    };
    let mut problems = Vec::new();
    let mut ranges: BTreeMap<_, Vec<&Part>> = BTreeMap::new();
    for part @ (name, summary) in parts {
        if summary.brownout_summary != FORMAT_VERSION || !summary.shard.is_valid() {
            return Err(vec![format!("{name} is not a summary of version {FORMAT_VERSION}")]);
        }
        for ((what, ours), (_, theirs)) in identity(summary).into_iter().zip(identity(first)) {
            if ours != theirs {
                problems.push(format!(
                    "mismatched {what}: {name} has {ours}, {first_name} has {theirs}"
                ));
            }
        }
        let planned = summary.seeds.map(|seeds| summary.shard.share_of(seeds));
        if summary.failures.is_empty()
            && (summary.ending != Ending::Finished || planned.is_some_and(|n| n != summary.runs))
        {
            problems
                .push(format!("missing seeds: {name} was interrupted after {} runs", summary.runs));
        }
        ranges.entry((summary.start, summary.seeds, summary.shard.count)).or_default().push(part);
    }
    let mut previous: Option<(&str, u64, bool)> = None;
    for (&(start, seeds, count), shards) in &ranges {
        check_shards(count, shards, &mut problems);
        let name = shards[0].0.as_str();
        match previous {
            Some((other, end, _)) if start < end => problems.push(format!(
                "overlapping seeds: {name} and {other} both have seed {start}, but are mismatched in \
                 --start, --seeds or the number of shards"
            )),
            Some((other, end, true)) if start > end => problems.push(format!(
                "missing seeds: {end} to {} lie between {other} and {name}",
                start - 1
            )),
            _ => {}
        }
        let reach = |shard: &Summary| shard.reach.unwrap_or(shard.runs.saturating_mul(count));
        let longest = shards.iter().map(|(_, shard)| reach(shard)).max();
        previous =
            Some((name, start.saturating_add(seeds.or(longest).unwrap_or(0)), seeds.is_some()));
    }
    if !problems.is_empty() {
        return Err(problems);
    }
    let mut total = add_up(first, parts, ranges.keys());
    total.reach = previous.filter(|_| total.seeds.is_none()).map(|(_, end, _)| end - total.start);
    Ok(total)
}

/// What must be the same in every part.
fn identity(summary: &Summary) -> [(&'static str, String); 7] {
    let bounds =
        summary.exhaustive.map(|e| format!("{} operations and {} states", e.operations, e.bound));
    let faults = summary.faults.keys().map(String::as_str).collect::<Vec<_>>();
    [
        ("release", summary.release.clone()),
        ("subject", summary.subject.clone()),
        ("profile", summary.profile.to_string()),
        ("--sector-size", summary.sector_size.to_string()),
        ("--events", summary.events.clone().unwrap_or("none".to_owned())),
        ("faults", if bounds.is_some() { String::new() } else { faults.join(" ") }),
        ("--exhaustive", bounds.unwrap_or("none".to_owned())),
    ]
}

fn check_shards(count: u64, shards: &[&Part], problems: &mut Vec<String>) {
    let mut names = BTreeMap::new();
    for (name, summary) in shards {
        if let Some(other) = names.insert(summary.shard.index, name) {
            problems
                .push(format!("overlapping shards: {other} and {name} are both {}", summary.shard));
        }
    }
    let missing = (1..=count).filter(|index| !names.contains_key(index)).take(MAX_MISSING_NAMED);
    let missing: Vec<_> = missing.map(|index| Shard { index, count }.to_string()).collect();
    if !missing.is_empty() {
        let absent = count - names.len() as u64;
        problems.push(format!("missing shards ({absent} of {count}): {}", missing.join(", ")));
    }
}

fn add_up<'a>(
    first: &Summary,
    parts: &[Part],
    ranges: impl Iterator<Item = &'a (u64, Option<u64>, u64)>,
) -> Summary {
    let mut total = Summary::new(&first.subject, first.profile);
    total.sector_size = first.sector_size;
    (total.release, total.events) = (first.release.clone(), first.events.clone());
    (total.start, total.seeds) = ranges.fold((u64::MAX, Some(0u64)), |(start, sum), range| {
        (start.min(range.0), sum.zip(range.1).map(|(sum, seeds)| sum.saturating_add(seeds)))
    });
    for (_, part) in parts {
        let tally = Tally {
            operations: part.operations,
            crashes: part.crashes,
            invariant_checks: part.invariant_checks,
            branch_checks: part.branch_checks,
            io_calls: part.io_calls,
            crash_points: (&part.crash_points).into(),
            faults: (&part.faults).into(),
            counters: (&part.counters).into(),
            sometimes: (&part.sometimes).into(),
            rare_paths: (&part.rare_paths).into(),
            ..Tally::default()
        };
        total.add_runs(part.runs, part.digest, &tally);
        match (&mut total.exhaustive, part.exhaustive) {
            (Some(sum), Some(more)) => sum.add(more.states, more.crashes_cut_short),
            (sum, more) => *sum = more,
        }
        // What one shard never reached, another may have.
        total.failures.extend(part.failures.iter().filter(|f| f.invariant != COVERAGE).cloned());
        total.seconds += part.seconds;
        if part.ending != Ending::Finished {
            total.ending = Ending::Failed;
        }
    }
    total.failures.sort_by_key(|failure| failure.seed);
    total.check_coverage();
    total
}
