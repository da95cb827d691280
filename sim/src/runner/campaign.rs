//! Many seeds on many threads.
//!
//! Workers take blocks of seeds, and the results are added up in the order of the blocks. Where a
//! campaign stops, and what it reports, therefore do not depend on the number of workers.

use std::collections::BTreeMap;
use std::io;
use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use super::exhaustive::Search;
use super::{Bounds, Target, watch};
use crate::case::RawCase;
use crate::check::Violation;
use crate::check::invariant::DETERMINISM;
use crate::locks::locked;
use crate::report::{Digest, Ending, Exhaustive, RunReport, Shard, Summary};
use crate::subject::Tally;

const SEEDS_PER_BLOCK: u64 = 16;
/// Bounds the results that wait for one slow block.
const MAX_BLOCKS_AHEAD: u64 = 4096;

#[derive(Clone, Debug)]
pub(crate) struct Campaign {
    pub start: u64,
    /// How many seeds all the shards have together. `None` goes on until `duration` is over.
    pub seeds: Option<u64>,
    pub duration: Option<Duration>,
    pub shard: Shard,
    pub jobs: usize,
    pub max_failures: usize,
    pub exhaustive: Option<Bounds>,
    /// Set from outside to stop early.
    pub interrupted: Arc<AtomicBool>,
}

struct FailedSeed {
    seed: u64,
    violation: Violation,
    /// Only an exhaustive run has one. Any other is found again from its seed.
    case: Option<RawCase>,
}

#[derive(Default)]
struct Block {
    runs: u64,
    digest: Digest,
    tally: Tally,
    states: u64,
    cut_short: u64,
    /// It was stopped before its last seed, so no block may follow it.
    is_partial: bool,
    found: Vec<FailedSeed>,
}

struct Totals {
    summary: Summary,
    found: Vec<FailedSeed>,
    acknowledged: bool,
    blocks: u64,
    is_closed: bool,
    waiting: BTreeMap<u64, Block>,
}

struct Workers {
    campaign: Campaign,
    target: Target,
    next_block: AtomicU64,
    stop: AtomicBool,
    totals: Mutex<Totals>,
}

impl Campaign {
    /// Seeds 0 to `seeds - 1`, on every core, until the first failure.
    pub fn new(seeds: u64) -> Self {
        Self {
            start: 0,
            seeds: Some(seeds),
            duration: None,
            shard: Shard::WHOLE,
            jobs: std::thread::available_parallelism().map_or(1, usize::from),
            max_failures: 1,
            exhaustive: None,
            interrupted: Arc::default(),
        }
    }

    /// How many seeds this shard has, if that is known.
    pub fn planned_runs(&self) -> Option<u64> {
        self.seeds.map(|seeds| self.shard.share_of(seeds))
    }

    /// This shard's `nth` seed.
    fn seed(&self, nth: u64) -> Option<u64> {
        let offset = nth.checked_mul(self.shard.count)?.checked_add(self.shard.index - 1)?;
        self.start.checked_add(offset).filter(|_| self.seeds.is_none_or(|seeds| offset < seeds))
    }

    /// Runs it, calling `progress` with the runs so far. The first failure of each kind is
    /// shrunk, and comes back with its report.
    pub fn run(
        &self,
        target: &Target,
        mut progress: impl FnMut(u64),
    ) -> io::Result<(Summary, Vec<RunReport>)> {
        let started = Instant::now();
        let summary = self.empty_summary(target);
        let shared = Arc::new(Workers {
            campaign: self.clone(),
            target: target.clone(),
            next_block: AtomicU64::new(0),
            stop: AtomicBool::new(false),
            totals: Mutex::new(Totals {
                summary,
                found: Vec::new(),
                acknowledged: false,
                blocks: 0,
                is_closed: false,
                waiting: BTreeMap::new(),
            }),
        });
        let workers =
            std::iter::repeat_n(shared.clone(), self.jobs).map(|shared| move || shared.work());
        let ended = watch::supervise(workers, target.limits, || {
            if self.duration.is_some_and(|duration| started.elapsed() >= duration) {
                shared.stop.store(true, Relaxed);
            }
            let runs = shared.totals().summary.runs;
            progress(runs);
            // However short the time, a campaign has one run.
            let is_over = shared.stop.load(Relaxed) && runs > 0;
            if is_over || self.interrupted.load(Relaxed) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        shared.stop.store(true, Relaxed);
        let stuck = ended.err().map(|halt| target.stuck(halt)).transpose()?;

        let mut totals = shared.totals();
        let (mut summary, mut found) = (totals.summary.clone(), std::mem::take(&mut totals.found));
        // A block that was never finished must not hide the failures in those behind it.
        found.extend(totals.waiting.values_mut().flat_map(|block| block.found.drain(..)));
        let acknowledged = totals.acknowledged;
        drop(totals);
        summary.seconds = started.elapsed().as_secs_f64();
        summary.ending = match self.planned_runs() {
            Some(planned) if summary.runs == planned => Ending::Finished,
            _ if stuck.is_some() || found.len() >= self.max_failures => Ending::Failed,
            _ if self.interrupted.load(Relaxed) || summary.runs == 0 => Ending::Interrupted,
            _ => Ending::Finished,
        };
        found.truncate(self.max_failures);
        let mut reports = self.diagnose(target, found, &mut summary)?;
        match stuck {
            Some(stuck) if self.exhaustive.is_none() => {
                let report = target.retrace(stuck, None)?;
                summary.failures.extend(report.failure.clone());
                reports.push(report);
            }
            Some(stuck) => summary.failures.push(target.failure(stuck.seed, stuck.violation)),
            None => {}
        }
        summary.check_substance(acknowledged);
        summary.check_coverage();
        Ok((summary, reports))
    }

    fn diagnose(
        &self,
        target: &Target,
        found: Vec<FailedSeed>,
        summary: &mut Summary,
    ) -> io::Result<Vec<RunReport>> {
        let (mut reports, mut kinds) = (Vec::new(), Vec::new());
        for FailedSeed { seed, violation, case } in found {
            let is_new = !kinds.iter().any(|known| violation.resembles(known));
            kinds.extend(is_new.then(|| violation.clone()));
            let mut failure = target.failure(seed, violation);
            if is_new && !self.interrupted.load(Relaxed) {
                let again = match case {
                    Some(case) => target.replay_case(seed, case).ok(),
                    None if self.exhaustive.is_none() => Some(target.replay_seed(seed)?),
                    None => None,
                };
                match again.map(|report| target.shrink(report)) {
                    Some(report @ RunReport { failure: Some(_), .. }) => {
                        failure = report.failure.clone().unwrap_or(failure);
                        reports.push(report);
                    }
                    _ if failure.invariant == DETERMINISM => {}
                    _ => failure
                        .explanation
                        .push("the failure did not come again when it was replayed".into()),
                }
            }
            summary.failures.push(failure);
        }
        Ok(reports)
    }

    fn empty_summary(&self, target: &Target) -> Summary {
        let mut summary = Summary::new(&target.name, target.platform);
        (summary.start, summary.seeds, summary.shard) = (self.start, self.seeds, self.shard);
        summary.exhaustive = self.exhaustive.map(|bounds| Exhaustive {
            operations: bounds.operations,
            bound: bounds.states,
            ..Exhaustive::default()
        });
        if self.exhaustive.is_none() {
            let claims = target.harness.claims(target.platform.profile);
            let zeros = |names: &[&str]| names.iter().map(|&name| (name.to_owned(), 0)).collect();
            let mut faults: Vec<_> =
                claims.faults_under(target.platform.profile).map(|f| f.name()).collect();
            faults.extend(&claims.own_faults);
            summary.faults = zeros(&faults);
            summary.crash_points = zeros(&claims.crash_points);
            summary.counters = zeros(&claims.counters);
            summary.sometimes = zeros(&claims.sometimes);
            summary.rare_paths = zeros(&claims.rare_paths);
        }
        summary
    }
}

impl Workers {
    fn totals(&self) -> MutexGuard<'_, Totals> {
        locked(&self.totals)
    }

    fn work(&self) {
        let (campaign, Target { harness, platform, .. }) = (&self.campaign, &self.target);
        let run_seed = harness.worker(*platform, campaign.start);
        let block_len = if campaign.exhaustive.is_some() { 1 } else { SEEDS_PER_BLOCK };
        let going = || !self.stop.load(Relaxed) && !campaign.interrupted.load(Relaxed);
        while going() {
            let number = self.next_block.fetch_add(1, Relaxed);
            let mut block = Block::default();
            for seed in
                (number * block_len..).take(block_len as usize).map_while(|nth| campaign.seed(nth))
            {
                if block.runs > 0 && !going() {
                    block.is_partial = true;
                    break;
                }
                watch::working_on(seed);
                let before = block.tally.clone();
                let (digest, failure) = if let Some(bounds) = campaign.exhaustive {
                    let search = Search { bounds, tally: &mut block.tally, going: &going };
                    let Some(explored) = harness.exhaust(*platform, seed, search) else { return };
                    (block.states, block.cut_short) = (explored.states, explored.cut_short);
                    (explored.digest, explored.failure)
                } else {
                    let outcome = run_seed(seed, &mut block.tally);
                    (outcome.digest, outcome.violation.map(|violation| (violation, None)))
                };
                if watch::is_abandoned() {
                    (block.tally, block.is_partial) = (before, true);
                    break;
                }
                block.runs += 1;
                block.digest += Digest::of_run(seed, digest);
                block.found.extend(failure.map(|(violation, case)| FailedSeed {
                    seed,
                    violation,
                    case,
                }));
                if block.found.len() >= campaign.max_failures {
                    break;
                }
            }
            if block.runs == 0 {
                return;
            }
            super::allocator::lift_limit();
            let mut done = self.commit(number, block);
            while number > done + MAX_BLOCKS_AHEAD && going() {
                std::thread::sleep(Duration::from_millis(10));
                watch::beat();
                done = self.totals().blocks;
            }
        }
    }

    /// Adds every block whose turn has come, and returns how many have been added in all.
    fn commit(&self, number: u64, block: Block) -> u64 {
        let totals = &mut *self.totals();
        totals.waiting.insert(number, block);
        while totals.found.len() < self.campaign.max_failures
            && !totals.is_closed
            && let Some(block) = totals.waiting.remove(&totals.blocks)
        {
            totals.blocks += 1;
            totals.is_closed = block.is_partial;
            totals.found.extend(block.found);
            totals.acknowledged |= block.tally.acknowledgements > 0;
            totals.summary.add_runs(block.runs, block.digest, &block.tally);
            if let Some(exhaustive) = &mut totals.summary.exhaustive {
                exhaustive.add(block.states, block.cut_short);
            }
        }
        if totals.found.len() >= self.campaign.max_failures {
            self.stop.store(true, Relaxed);
        }
        totals.blocks
    }
}
