//! Standard runs of the engine, with every check on.
//!
//! The simulator's side is the `brownout-sim run --json` command as the workspace builds it, timed
//! from outside, so that its start and its report count. One job and two jobs run the same seeds, and
//! must give one digest. `--baseline` runs those seeds with another build, and `--movielens` with
//! workloads from that file.
//!
//! The peer runs the first of those seeds' workloads, with the same oracle, on real files in tmpfs.
//! There a crash is only a drop and a reopening, and no disk fault can be injected, so the peer does
//! less. All take turns.

use std::path::Path;

use anyhow::{Result, ensure};

use crate::context::Context;
use crate::measure::{alternate, median, timed};
use crate::simulator::{self, Summary};
use crate::table::{Figure, Line, Target};

const MOVIELENS_FLAGS: [&str; 4] =
    ["--entity=movieId", "--signal-name=rating", "--weight=rating", "--time=timestamp"];

/// What one turn did in each second.
#[derive(Default)]
struct Rates {
    runs: f64,
    operations: f64,
    /// The recoveries that were checked, without and with those in branches.
    checks: f64,
    all_checks: f64,
    digest: String,
}

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let (seeds, real_seeds) = context.size((5_000, 1_000), (200, 20));
    let (ours, Context { baseline, movielens, .. }) = (simulator::build(context)?, context);
    let turn = |path: &Path, jobs, events| simulated(context, path, seeds, jobs, events);
    let turns = alternate(context.slow_rounds(), 5, |contender| match contender {
        0 => on_real_files(context, real_seeds),
        1 | 2 => turn(&ours, contender, None),
        3 => baseline.as_ref().map_or(Ok(Rates::default()), |path| turn(path, 1, None)),
        _ => movielens.as_deref().map_or(Ok(Rates::default()), |it| turn(&ours, 1, Some(it))),
    })?;
    let [real, one, two, earlier, events] = std::array::from_fn(|index| &turns[index][..]);
    let differs = one.iter().chain(two).any(|turn| turn.digest != one[0].digest);
    ensure!(!differs, "the same seeds gave different digests");

    let rate =
        |turns, things, figure: fn(&Rates) -> f64| Figure::Rate(median(turns, figure), things);
    let runs = |turns| rate(turns, "runs", |it| it.runs);
    let mut lines = vec![
        Line::new("Standard runs of the engine, one core", runs(one))
            .beside("real files in tmpfs", runs(real))
            .target(Target::Reach(Figure::Rate(5000.0, "runs"))),
        Line::new("Standard runs of the engine, two cores", runs(two))
            .beside("one core", runs(one))
            .target(Target::Speedup(1.9)),
    ];
    if baseline.is_some() {
        let line = |work, things, figure| {
            Line::new(work, rate(one, things, figure))
                .beside("the baseline", rate(earlier, things, figure))
                .target(Target::Speedup(4.0))
        };
        lines.push(line("Operations, one core", "operations", |it| it.operations));
        lines.push(line("Crashes checked, without branches", "checks", |it| it.checks));
        lines.push(line("Crashes checked, with branches", "checks", |it| it.all_checks));
    }
    if movielens.is_some() {
        let line = Line::new("Runs on MovieLens's events, one core", runs(events));
        lines.push(line.beside("standard runs", runs(one)).target(Target::Within(2.0)));
    }
    Ok(lines)
}

fn simulated(
    context: &Context,
    path: &Path,
    seeds: u64,
    jobs: usize,
    movielens: Option<&Path>,
) -> Result<Rates> {
    let mut flags =
        vec!["--subject=engine".to_owned(), format!("--seeds={seeds}"), format!("--jobs={jobs}")];
    if let Some(file) = movielens {
        flags.push(format!("--events={}", file.display()));
        flags.extend(MOVIELENS_FLAGS.map(str::to_owned));
    }
    let (summary, seconds) = simulator::campaign(context, path, &flags)?;
    let Summary { runs, operations, invariant_checks: checks, branch_checks, .. } = summary;
    ensure!(runs == seeds && summary.failures.is_empty(), "{} failed", path.display());
    ensure!(checks.min(summary.fallback_checks) > 0, "the runs checked nothing");
    let [runs, operations, checks, all_checks] =
        [runs, operations, checks, checks + branch_checks].map(|count| count as f64 / seconds);
    Ok(Rates { runs, operations, checks, all_checks, digest: summary.digest })
}

fn on_real_files(context: &Context, seeds: u64) -> Result<Rates> {
    let dir = context.tmpfs_dir()?;
    let ((), seconds) = timed(|| {
        brownout_sim::cli::bench_on_real_files(0..seeds, dir.path())
            .map_err(|error| anyhow::anyhow!("{error}"))
    })?;
    Ok(Rates { runs: seeds as f64 / seconds, ..Rates::default() })
}
