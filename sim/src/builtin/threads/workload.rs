//! Generating a seed's configuration and rounds, and making a round simpler.

use std::cell::Cell;

use super::ops::{Call, EventSpec, FIRST_NAMED, FIRST_SIGNALS, Round, SIGNALS, ThreadsConfig};
use crate::Rng;
use crate::builtin::knobs::DrawnKnobs;

/// A round stands for this many of the operations that the runner asks for.
const OPERATIONS_PER_ROUND: usize = 4;
/// A smaller round interleaves differently, so it is tried under this many schedules.
const SCHEDULES_TO_TRY: u32 = 24;

pub(super) fn config(rng: &mut Rng) -> ThreadsConfig {
    ThreadsConfig {
        group_events: *rng.pick(&[1, 2, 3, 5, 100, 100, 100]),
        segment_sectors: *rng.pick(&[2, 4, 16, 64, 256]),
        backend_file_sectors: *rng.pick(&[4, 16, 64, 256]),
        chunk_entries: *rng.pick(&[1, 3, 8, 64, 200]),
        dedup_ids: *rng.pick(&[0, 1, 4, 32]),
        retention: *rng.pick(&[1, 2, 3, 10]),
        automatic: !rng.one_in(3),
        audit: rng.one_in(4),
        knobs: DrawnKnobs::draw(rng),
    }
}

type Draw = fn(&mut Rng, &Mix) -> Call;

/// One in how many seeds has each kind of call, and its highest weight there. Commits weigh 100.
const KINDS: [(u64, u64, Draw); 17] = [
    (1, 30, |_, _| Call::ReadAll),
    (2, 15, |rng, mix| Call::Read { entity: mix.entity(rng) }),
    (2, 15, |_, _| Call::Status),
    (3, 8, |_, _| Call::Bookmark),
    (2, 20, |rng, _| Call::Tick { steps: 1 + rng.skewed(3) as u8 }),
    (2, 10, |_, _| Call::Checkpoint),
    (1, 10, |rng, _| Call::Name { pinned: rng.one_in(8) }),
    (4, 5, |rng, _| Call::Pin { nth: rng.skewed(2) as u8, pinned: rng.one_in(2) }),
    (3, 8, |rng, _| Call::Forget { nth: rng.skewed(2) as u8 }),
    (3, 10, |rng, mix| Call::Delete { entity: (!rng.one_in(4)).then(|| mix.entity(rng)) }),
    (2, 12, |rng, _| Call::Rollback { nth: rng.skewed(2) as u8 }),
    (3, 20, |_, mix| Call::AddSignals { signals: mix.one_more_signal() }),
    (3, 15, |_, _| Call::Signals),
    (8, 4, |rng, mix| mix.seldom_if_long(rng, Call::Export)),
    (4, 8, |_, _| Call::OpenReadOnly),
    (5, 12, |rng, _| Call::Put { value: rng.u64() as u8 }),
    (8, 5, |rng, mix| mix.seldom_if_long(rng, Call::Compact)),
];

/// What a seed's calls are drawn from.
struct Mix {
    entities: u64,
    has_names: bool,
    has_ids: bool,
    batch_bits: u32,
    is_long: bool,
    /// How many the calls so far add up to.
    signals: Cell<u8>,
}

impl Mix {
    fn entity(&self, rng: &mut Rng) -> u8 {
        let index = rng.below(self.entities) as u8;
        if self.has_names && index % 2 == 1 { FIRST_NAMED + index } else { index }
    }

    /// For a call that copies the whole store. The disk keeps every copy until the next crash.
    fn seldom_if_long(&self, rng: &mut Rng, call: Call) -> Call {
        if self.is_long && !rng.one_in(32) { Call::Status } else { call }
    }

    fn one_more_signal(&self) -> u8 {
        self.signals.update(|signals| (signals + 1).min(SIGNALS.len() as u8));
        self.signals.get()
    }

    fn commit(rng: &mut Rng, mix: &Self) -> Call {
        let event = |rng: &mut Rng| {
            let bits = rng.u64();
            EventSpec {
                entity: mix.entity(rng),
                signal: match bits % 32 {
                    // The store lacks this one, and may be adding the next just now.
                    0 => mix.signals.get(),
                    1..16 => mix.signals.get() - 1,
                    _ => (bits >> 5) as u8 % 2,
                },
                weight: 1 + (bits >> 16) as u16 % 999,
                id: (mix.has_ids && bits >> 32 & 1 == 1)
                    .then_some((bits >> 33) as u8 % EventSpec::IDS),
            }
        };
        let len = match rng.below(64) {
            0 => 0,
            1 => rng.range(30..=60),
            _ => 1 + rng.skewed(mix.batch_bits),
        };
        let events = (0..len).map(|_| event(rng)).collect();
        Call::Commit { events, bookmark: rng.one_in(8).then(|| rng.u64() as u8) }
    }
}

pub(super) fn workload(rng: &mut Rng, len: usize) -> Vec<Round> {
    let mix = Mix {
        entities: *rng.pick(&[1, 2, 4, 4, 8, 16, 100]),
        has_names: rng.one_in(3),
        has_ids: rng.one_in(3),
        batch_bits: *rng.pick(&[0, 1, 2]),
        is_long: len > 1000,
        signals: Cell::new(FIRST_SIGNALS),
    };
    let (mut draws, mut weights): (Vec<Draw>, _) = (vec![Mix::commit], vec![100]);
    for (one_in, weight, draw) in KINDS {
        if rng.one_in(one_in) {
            draws.push(draw);
            weights.push(rng.range(1..=weight) as u32);
        }
    }
    let (threads, calls) = (*rng.pick(&[2, 3, 4, 4, 6]), *rng.pick(&[1, 2, 2, 3]));
    let thread = |rng: &mut Rng| {
        (0..rng.range(1..=calls)).map(|_| draws[rng.weighted(&weights)](rng, &mix)).collect()
    };
    let round = |_| Round {
        schedule: rng.u64() as u32,
        threads: (0..rng.range(2..=threads)).map(|_| thread(rng)).collect(),
    };
    (0..len.div_ceil(OPERATIONS_PER_ROUND)).map(round).collect()
}

/// Two writers and a checkpoint, which show that the store is alive.
pub(super) fn epilogue(rng: &mut Rng) -> Vec<Round> {
    let events = vec![EventSpec { entity: 0, signal: 0, weight: 1, id: None }];
    let commit = vec![Call::Commit { events, bookmark: None }];
    let threads = vec![commit.clone(), commit, vec![Call::Checkpoint]];
    vec![Round { schedule: rng.u64() as u32, threads }]
}

/// The round with a thread, a call or some events fewer.
pub(super) fn simplify(round: &Round) -> Vec<Round> {
    let edited = |edit: &dyn Fn(&mut Vec<Vec<Call>>)| {
        let mut threads = round.threads.clone();
        edit(&mut threads);
        threads
    };
    let mut smaller = Vec::new();
    if round.threads.len() > 1 {
        smaller.extend((0..round.threads.len()).map(|at| edited(&|all| drop(all.remove(at)))));
    }
    for (thread, calls) in round.threads.iter().enumerate() {
        for (at, call) in calls.iter().enumerate() {
            if calls.len() > 1 {
                smaller.push(edited(&|all| drop(all[thread].remove(at))));
            }
            for simpler in simpler_calls(call) {
                smaller.push(edited(&|all| all[thread][at] = simpler.clone()));
            }
        }
    }
    let schedules = (0..SCHEDULES_TO_TRY).map(|salt| round.schedule ^ salt);
    let under = |schedule| smaller.iter().cloned().map(move |threads| Round { schedule, threads });
    schedules.flat_map(under).collect()
}

fn simpler_calls(call: &Call) -> Vec<Call> {
    let Call::Commit { events, bookmark } = call else { return Vec::new() };
    let commit = |events: &[EventSpec], bookmark| Call::Commit { events: events.into(), bookmark };
    let mut simpler = Vec::new();
    if events.len() > 1 {
        let (first, second) = events.split_at(events.len() / 2);
        simpler.extend([commit(first, *bookmark), commit(second, *bookmark)]);
    }
    if bookmark.is_some() && !events.is_empty() {
        simpler.push(commit(events, None));
    }
    simpler
}
