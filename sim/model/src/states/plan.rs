//! Which crash states to try: all of them if they fit, and otherwise a sample. The sample first
//! loses and tears each kind of change once, and crashes one round of each loop in every way. It then
//! goes from simple crashes to mixed ones.

use std::collections::{BTreeMap, HashSet};
use std::io;

use super::Replay;
use super::kinds::{self, KindCoverage};
use super::loops::{LoopCoverage, Loops};
use crate::image::{Choice, EffectKind, Loss, Pending};
use crate::rng::Rng;
use crate::trace::{Call, CallKind, Op};

/// Many choices give the same state. This many may be built for each state wanted.
const ATTEMPTS_PER_STATE: usize = 16;
/// The most choices that are drawn for one pass over the trace.
const MAX_DRAWS: usize = 1 << 16;

/// A crash inside or just after call number `point`.
#[derive(Clone)]
pub struct PlannedCrash {
    pub point: usize,
    pub choice: Choice,
    pub digest: u128,
}

pub struct Plan {
    /// Each gives a different state. They are in the order of their points.
    pub crashes: Vec<PlannedCrash>,
    pub exhaustive: bool,
    /// For a sample.
    pub kinds: Option<KindCoverage>,
    /// For a sample of a program that repeats itself.
    pub loops: Option<LoopCoverage>,
}

pub fn plan(replay: &mut Replay, limit: usize, seed: u64) -> io::Result<Plan> {
    // A sector can tear at any byte, which makes too many states to list.
    if !replay.rules.torn_sectors
        && let Some(crashes) = every_crash(replay, limit)?
    {
        return Ok(Plan { crashes, exhaustive: true, kinds: None, loops: None });
    }
    let (points, loops) = (points(replay, seed), Loops::of(replay)?);
    let mut sample = Sample { replay, seed, points, seen: HashSet::new(), crashes: Vec::new() };
    let kinds = Some(sample.cover_kinds(limit)?);
    let complete = loops.as_ref().map(|loops| sample.cover_loops(loops, limit)).transpose()?;
    sample.fill_tiers(limit)?;
    // Where little can be lost, the simple tiers are all that there is.
    sample.fill(Tier::Nothing, limit)?;
    sample.fill(Tier::Single, limit)?;
    sample.crashes.sort_by_key(|crash| crash.point);
    let loops = loops.zip(complete).map(|(it, complete)| it.coverage(&sample.crashes, complete));
    Ok(Plan { crashes: sample.crashes, exhaustive: false, kinds, loops })
}

/// `None` if there are more than `limit` states, or too many choices to count them.
fn every_crash(replay: &mut Replay, limit: usize) -> io::Result<Option<Vec<PlannedCrash>>> {
    let (mut seen, mut crashes) = (HashSet::new(), Vec::new());
    let calls = &replay.recording.calls;
    let mut attempts = limit.saturating_mul(ATTEMPTS_PER_STATE).saturating_add(calls.len() + 1);
    let first = replay.recording.tried_from;
    for point in first..=calls.len() {
        // Most syncs only rule states out.
        let loosenings = replay.disk.loosenings;
        replay.advance(point)?;
        let only_syncs = |call: &Call| {
            call.ops.is_empty()
                || matches!(call.kind, CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll)
        };
        if point > first && only_syncs(&calls[point - 1]) && replay.disk.loosenings == loosenings {
            continue;
        }
        if !calls.get(point).is_none_or(Call::follows_a_point) {
            continue;
        }
        replay.seek(point)?;
        // With more single losses than states wanted, counting the rest is wasted work.
        if replay.pending.effects.len() > limit.saturating_mul(2) {
            return Ok(None);
        }
        for choice in replay.pending.choices(true) {
            let digest = replay.crashed(&choice).digest();
            if seen.insert(digest) {
                crashes.push(PlannedCrash { point, choice, digest });
            }
            attempts -= 1;
            if crashes.len() > limit || attempts == 0 {
                return Ok(None);
            }
        }
    }
    Ok(Some(crashes))
}

/// The crash points in the order in which they get a turn: the end, then by seed, with every other
/// turn going to a point just after an acknowledgement.
fn points(replay: &Replay, seed: u64) -> Vec<usize> {
    let calls = &replay.recording.calls;
    let mut earlier: Vec<_> = (replay.recording.tried_from..calls.len()).collect();
    earlier.retain(|&point| calls[point].follows_a_point());
    shuffle(&mut earlier, &mut Rng::new(seed));
    let prints = |point: &usize| *point > 0 && matches!(calls[point - 1].ops[..], [Op::Print(_)]);
    let (acknowledged, others): (Vec<_>, Vec<_>) = earlier.into_iter().partition(prints);
    let turns = 0..acknowledged.len().max(others.len());
    let mixed = turns.flat_map(|turn| [acknowledged.get(turn), others.get(turn)]).flatten();
    std::iter::once(calls.len()).chain(mixed.copied()).collect()
}

fn shuffle<T>(items: &mut [T], rng: &mut Rng) {
    for last in (1..items.len()).rev() {
        items.swap(last, rng.index(last + 1));
    }
}

/// How much a crash loses.
#[derive(Clone, Copy)]
enum Tier {
    Nothing,
    /// Everything unsynced, or all of its data, or all of its names.
    Wholesale,
    /// One call, or one sector of one.
    Single,
    Mixed,
}

impl Tier {
    /// The tier's choices at one point, from the `skip`th on.
    fn choices(self, replay: &Replay, mut rng: Rng, skip: usize, take: usize) -> Vec<Choice> {
        let pending = &replay.pending;
        match self {
            Self::Nothing => [Choice::default()].into_iter().skip(skip).take(take).collect(),
            _ if pending.effects.is_empty() => Vec::new(),
            Self::Wholesale => {
                let plain = [Loss::All, Loss::Names, Loss::Data].map(|loss| pending.resolve(&loss));
                let stale = Choice { stale: true, ..plain[2].clone() };
                plain.into_iter().chain([stale]).skip(skip).take(take).collect()
            }
            Self::Single => singles(pending, &mut rng).into_iter().skip(skip).take(take).collect(),
            Self::Mixed => {
                let seeds = std::iter::repeat_with(|| rng.u64()).skip(skip).take(take);
                let tear = replay.rules.torn_sectors;
                let random =
                    |seed| Loss::Random { seed: seed as u32, stale: true, garble: false, tear };
                seeds.map(|seed: u64| pending.resolve(&random(seed))).collect()
            }
        }
    }
}

/// Each call lost whole, and then its sectors one at a time. The calls take turns, so that a long
/// write does not crowd out a rename.
fn singles(pending: &Pending, rng: &mut Rng) -> Vec<Choice> {
    let indices: Vec<_> = (0..pending.effects.len()).collect();
    let mut ranked = Vec::new();
    for call in indices.chunk_by(|&a, &b| pending.effects[a].call == pending.effects[b].call) {
        ranked.push((0, rng.u64(), Choice { lost: call.to_vec(), ..Choice::default() }));
        let is_data =
            |&index: &usize| matches!(pending.effects[index].kind, EffectKind::Data { .. });
        let mut parts = if call.len() > 1 { call.to_vec() } else { Vec::new() };
        shuffle(&mut parts, rng);
        for (rank, part) in (1..).zip(parts) {
            let stale = is_data(&part) && rng.one_in(2);
            ranked.push((rank, rng.u64(), Choice { lost: vec![part], stale, ..Choice::default() }));
        }
    }
    ranked.sort_by_key(|&(rank, order, _)| (rank, order));
    ranked.into_iter().map(|(.., choice)| choice).collect()
}

struct Sample<'m, 'a> {
    replay: &'m mut Replay<'a>,
    seed: u64,
    points: Vec<usize>,
    seen: HashSet<u128>,
    crashes: Vec<PlannedCrash>,
}

impl Sample<'_, '_> {
    /// Loses and tears each kind once, as far as `limit` allows. With room to spare it tries them
    /// again in other ways, up to half of the sample.
    fn cover_kinds(&mut self, limit: usize) -> io::Result<KindCoverage> {
        let (total, trials) = kinds::trials(self.replay, limit, self.seed)?;
        let (mut covered, mut more) = (0, Vec::new());
        for trials in trials {
            let mut all = true;
            for crash in trials.first {
                all &= self.add(crash, limit);
            }
            covered += usize::from(all);
            more.extend(trials.more.into_iter().enumerate());
        }
        more.sort_by_key(|(round, _)| *round);
        more.into_iter().for_each(|(_, crash)| _ = self.add(crash, limit / 2));
        Ok(KindCoverage { total, covered })
    }

    /// Tries every crash of one round of each loop if that fits, and returns whether it did. It then
    /// does so for two more rounds, or else samples the one. Either stops at half of what is left, as
    /// a round can differ from the others in its bytes alone.
    fn cover_loops(&mut self, loops: &Loops, limit: usize) -> io::Result<bool> {
        let [round, others @ ..] = loops.rounds();
        let complete = self.add_all_at(&round, limit)?;
        let half = self.crashes.len().midpoint(limit);
        if complete {
            others.iter().try_for_each(|round| self.add_all_at(round, half).map(drop))?;
        } else {
            let mut few = self.points.clone();
            few.retain(|point| round.binary_search(point).is_ok());
            let all = std::mem::replace(&mut self.points, few);
            self.fill_tiers(half)?;
            self.points = all;
        }
        Ok(complete)
    }

    /// Adds every crash at `points`, unless the sample would then have more than `goal`.
    fn add_all_at(&mut self, points: &[usize], goal: usize) -> io::Result<bool> {
        let (room, mut found) = (goal.saturating_sub(self.crashes.len()), Vec::new());
        let (mut attempts, mut new) = (goal.saturating_mul(ATTEMPTS_PER_STATE), HashSet::new());
        for &point in points {
            self.replay.seek(point)?;
            if self.replay.rules.torn_sectors || self.replay.pending.effects.len() > goal {
                return Ok(false);
            }
            for choice in self.replay.pending.choices(true) {
                let digest = self.replay.crashed(&choice).digest();
                if !self.seen.contains(&digest) && new.insert(digest) {
                    found.push(PlannedCrash { point, choice, digest });
                }
                attempts = attempts.saturating_sub(1);
                if found.len() > room || attempts == 0 {
                    return Ok(false);
                }
            }
        }
        found.into_iter().for_each(|crash| _ = self.add(crash, goal));
        Ok(true)
    }

    /// Each tier may fill the rest up to its share, so that a long run gets some of every tier.
    fn fill_tiers(&mut self, goal: usize) -> io::Result<()> {
        let taken = self.crashes.len();
        for (tier, percent) in
            [(Tier::Nothing, 20), (Tier::Wholesale, 50), (Tier::Single, 80), (Tier::Mixed, 100)]
        {
            self.fill(tier, taken + (goal - taken).saturating_mul(percent).div_ceil(100))?;
        }
        Ok(())
    }

    /// Adds a crash unless the sample has `goal` already. Returns whether it holds that state.
    fn add(&mut self, crash: PlannedCrash, goal: usize) -> bool {
        if self.crashes.len() < goal && self.seen.insert(crash.digest) {
            self.crashes.push(crash);
            return true;
        }
        self.seen.contains(&crash.digest)
    }

    /// Lets the points take turns at adding a state, until the sample has `goal` or they have none.
    fn fill(&mut self, tier: Tier, goal: usize) -> io::Result<()> {
        let mut live = self.points.clone();
        let mut drawn = vec![0; self.replay.recording.calls.len() + 1];
        let mut attempts = goal.saturating_mul(ATTEMPTS_PER_STATE);
        while self.crashes.len() < goal && !live.is_empty() && attempts > 0 {
            // A pass replays the whole trace, so it is not made for just the last few states.
            let draws = (goal - self.crashes.len()).max(goal / 8).min(MAX_DRAWS);
            attempts = attempts.saturating_sub(draws);
            let mut turns: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
            for (turn, &point) in live.iter().cycle().take(draws).enumerate() {
                turns.entry(point).or_default().push(turn);
            }
            let next = draws % live.len();
            live.rotate_left(next);

            let (mut found, mut spent) = (BTreeMap::new(), HashSet::new());
            for (point, turns) in turns {
                self.replay.seek(point)?;
                let rng = Rng::stream(self.seed, point as u64 + 1);
                let choices = tier.choices(self.replay, rng, drawn[point], turns.len());
                drawn[point] += turns.len();
                if choices.len() < turns.len() {
                    spent.insert(point);
                }
                for (turn, choice) in turns.into_iter().zip(choices) {
                    let digest = self.replay.crashed(&choice).digest();
                    found.insert(turn, PlannedCrash { point, choice, digest });
                }
            }
            live.retain(|point| !spent.contains(point));
            found.into_values().for_each(|crash| _ = self.add(crash, goal));
        }
        Ok(())
    }
}
