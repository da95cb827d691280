//! `run`.

use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use brownout_model::text::thousands;
use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};

use super::output::{Outcome, Problem, reserve, save};
use super::reports::Reports;
use super::selection::{Selection, duration};
use crate::report::Shard;
use crate::runner::{Bounds, Campaign};

const DEFAULT_SEEDS: u64 = 1000;
const DEFAULT_EXHAUSTIVE_SEEDS: u64 = 20;
/// `timeout` signals the command and then its whole group, which is one request and not two.
const ECHO: Duration = Duration::from_secs(1);

const EXAMPLES: &str = "\
Examples:
  brownout-sim run --seeds 100000
  brownout-sim run --duration 10m --start 5000000 --junit junit.xml --out failures
  brownout-sim run --seeds 1000000 --shard 2/4 --json > shard-2.json
  brownout-sim run --subject example --exhaustive
  brownout-sim run --events ratings.csv --entity movieId --signal-name rating --time timestamp";

#[derive(clap::Args, Debug)]
#[command(after_help = EXAMPLES)]
pub(super) struct RunArgs {
    /// How many seeds, over all shards [default: 1000, or 20 with --exhaustive]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Run seeds for this long instead, such as 30s or 10m
    #[arg(long, value_name = "TIME", value_parser = duration, conflicts_with = "seeds")]
    duration: Option<Duration>,
    /// The first seed
    #[arg(long, value_name = "S", default_value_t = 0)]
    start: u64,
    /// How many threads; the result does not depend on it [default: one for each core]
    #[arg(long, value_name = "J", value_parser = value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Run only every N-th seed, from the I-th; `merge` adds the shards up
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Stop after this many failures
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=100_000))]
    max_failures: u32,
    /// Crash short workloads at every change to the disk, and try every outcome
    #[arg(long)]
    exhaustive: bool,
    /// With --exhaustive: the operations in each workload
    #[arg(long, value_name = "N", default_value_t = 6, requires = "exhaustive", value_parser = value_parser!(u16).range(1..=1000))]
    operations: u16,
    /// With --exhaustive: the most outcomes to try of one crash
    #[arg(long, value_name = "N", default_value_t = Bounds::USUAL_STATES as u32, requires = "exhaustive", value_parser = value_parser!(u32).range(1..))]
    states: u32,
    /// Save summary.json and the shrunk case files here
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    reports: Reports,
    #[command(flatten)]
    selection: Selection,
}

pub(super) fn run(args: &RunArgs) -> Outcome {
    let campaign = args.campaign()?;
    let exhaustive = campaign.exhaustive;
    let (target, events) = args.selection.target(None, move |seed| match exhaustive {
        None => format!("replay {seed}"),
        Some(Bounds { operations, states, .. }) => {
            format!("run --start {seed} --seeds 1 --exhaustive --operations {operations} --states {states}")
        }
    })?;
    let interrupted = campaign.interrupted.clone();
    let mut first = None;
    let on_signal = move || {
        interrupted.store(true, Relaxed);
        if first.get_or_insert_with(Instant::now).elapsed() > ECHO {
            Problem("interrupted twice".to_owned()).report();
            std::process::exit(2);
        }
    };
    ctrlc::set_handler(on_signal)
        .map_err(|error| Problem(format!("cannot catch Ctrl-C: {error}")))?;
    let summary_file = args.out.as_ref().map(|dir| dir.join("summary.json"));
    summary_file.as_deref().map_or(Ok(()), reserve)?;
    args.reports.reserve()?;

    let (bar, started) = (progress_bar(&campaign), Instant::now());
    let ran = campaign.run(&target, |runs| {
        let elapsed = started.elapsed();
        let rate = thousands((runs as f64 / elapsed.as_secs_f64()) as u64);
        bar.set_message(format!("{} runs, {rate} a second", thousands(runs)));
        bar.set_position(if campaign.seeds.is_some() { runs } else { elapsed.as_millis() as u64 });
    });
    bar.finish_and_clear();
    let (mut summary, failures) = ran?;
    summary.events = events;

    let cases = args.out.as_ref().map_or(Ok(()), |dir| {
        summary.save_cases(&failures, dir).map_err(|error| Problem::at(dir, error))
    });
    let saved = cases.and(save(summary_file.as_deref(), || summary.to_json()));
    let code = args.reports.deliver(&summary, &failures)?;
    saved.map(|()| code)
}

impl RunArgs {
    fn campaign(&self) -> Result<Campaign, Problem> {
        let seeds = self.seeds.unwrap_or(if self.exhaustive {
            DEFAULT_EXHAUSTIVE_SEEDS
        } else {
            DEFAULT_SEEDS
        });
        if self.duration.is_none() && self.start.checked_add(seeds - 1).is_none() {
            return Err(Problem(format!(
                "--start and --seeds go past the last seed, {}",
                u64::MAX
            )));
        }
        let usual = Campaign::new(seeds);
        let bounds = Bounds {
            operations: self.operations.into(),
            states: self.states as usize,
            kills_recoveries: false,
        };
        Ok(Campaign {
            start: self.start,
            seeds: self.duration.is_none().then_some(seeds),
            duration: self.duration,
            shard: self.shard.unwrap_or(Shard::WHOLE),
            jobs: self.jobs.map_or(usual.jobs, usize::from),
            max_failures: self.max_failures as usize,
            exhaustive: self.exhaustive.then_some(bounds),
            ..usual
        })
    }
}

/// It draws on stderr, and only if that is a terminal.
fn progress_bar(campaign: &Campaign) -> ProgressBar {
    let millis = campaign.duration.map(|duration| duration.as_millis() as u64);
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {eta} left");
    let bar = ProgressBar::new(campaign.planned_runs().or(millis).unwrap_or(0));
    bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
