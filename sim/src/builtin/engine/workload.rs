//! Generating a seed's configuration and operations. Each seed has its own mix.

use super::copy_ops::{ObjectHarm, Trial, Trouble};
use super::entity::EntitySpec;
use super::ops::{CheckpointDamage, DeleteTarget, EngineConfig, EngineOp, EventSpec, Flat};
use super::stretches::Stretch;
use crate::Rng;
use crate::builtin::harm::Harm;
use crate::builtin::knobs::DrawnKnobs;

const SECOND_NANOS: u64 = 1_000_000_000;
const START_NANOS: u64 = 1_767_225_600 * SECOND_NANOS;

pub(super) fn config(rng: &mut Rng) -> EngineConfig {
    let flat = |rng: &mut Rng| {
        let mut events = EventSource::new(rng, &[]);
        Flat { v1: rng.one_in(2), events: (0..rng.below(6)).map(|_| events.next(rng)).collect() }
    };
    EngineConfig {
        segment_sectors: *rng.pick(&[4, 16, 32, 64, 64, 256]),
        backend_file_sectors: *rng.pick(&[4, 16, 64, 256]),
        chunk_entries: *rng.pick(&[1, 3, 8, 32, 64, 200]),
        dedup_ids: *rng.pick(&[0, 1, 4, 32]),
        retention: *rng.pick(&[0, 1, 2, 3, 10]),
        automatic: !rng.one_in(3),
        confirm: rng.one_in(2),
        feed: rng.one_in(8),
        audit: rng.one_in(16),
        reserves: true,
        verifies: rng.one_in(16),
        follows_up: rng.one_in(4),
        knobs: DrawnKnobs::draw_with_limits(rng),
        flat: rng.one_in(12).then(|| flat(rng)),
        fjall_memtable_bytes: None,
    }
}

fn first_event() -> EventSpec {
    EventSpec { signal: 0, entity: EntitySpec::Id(1), weight: 1.0, nanos: START_NANOS, id: None }
}

/// Names of many shapes. Some look like the ids beside them, and a few span sectors.
fn name(rng: &mut Rng, index: u64) -> EntitySpec {
    let name = match rng.below(32) {
        0..4 => "0".to_owned(),
        4..8 => format!("0{index}"),
        8..10 => format!("{index}.0"),
        10..12 => format!(" \0é\n{index}"),
        12 => format!("{index:x>700}"),
        13..20 => format!("{:016x}{index:016x}", rng.u64()),
        _ => format!("sku-{index}"),
    };
    EntitySpec::of_text(name.into())
}

/// A seed's events: made up, or a slice of real ones.
struct EventSource<'a> {
    real: &'a [EventSpec],
    next_real: usize,
    first_entity: u64,
    entities: u64,
    /// The names of the first entities, where the seed has any.
    names: Vec<EntitySpec>,
    now: u64,
    /// The most that time moves between events, and that an event is late, as powers of two.
    step_bits: u32,
    late_bits: u32,
    with_ids: bool,
    last: EventSpec,
}

impl<'a> EventSource<'a> {
    fn new(rng: &mut Rng, real: &'a [EventSpec]) -> Self {
        Self {
            real,
            next_real: rng.index(real.len()),
            first_entity: *rng.pick(&[1, 1, 1, 250, u64::MAX - 400]),
            entities: 1 + rng.skewed(5),
            names: Vec::new(),
            now: *rng.pick(&[START_NANOS, START_NANOS, START_NANOS, 0]),
            step_bits: *rng.pick(&[20, 36, 40, 44, 50]),
            late_bits: *rng.pick(&[0, 38, 44, 51]),
            with_ids: rng.one_in(3),
            last: first_event(),
        }
    }

    fn next(&mut self, rng: &mut Rng) -> EventSpec {
        let id = (self.with_ids && rng.one_in(2)).then(|| rng.below(24) as u16);
        self.last = if let Some(event) = self.real.get(self.next_real) {
            self.next_real = (self.next_real + 1) % self.real.len();
            EventSpec { id, ..event.clone() }
        } else {
            // One draw serves the small choices, as this runs a few hundred times for each seed.
            let bits = rng.u64();
            self.now += rng.u64() >> (64 - self.step_bits) >> (bits & 7);
            let late = if bits >> 3 & 3 == 0 { rng.below(1 << self.late_bits) } else { 0 };
            let weight = match bits >> 5 & 15 {
                0..8 => 1.0,
                8..14 => f64::from((bits >> 9) as u8) / 8.0,
                14 => -rng.unit() * 100.0,
                _ => *rng.pick(&[0.0, 1e-12, 1e12]),
            };
            let index = ((bits >> 32) * self.entities) >> 32;
            let name = self.names.get(index as usize).cloned();
            let entity = name.unwrap_or(EntitySpec::Id(self.first_entity + index));
            EventSpec {
                signal: (bits >> 17 & 255) as u8 % 3,
                entity,
                weight,
                nanos: self.now.saturating_sub(late),
                id,
            }
        };
        self.last.clone()
    }
}

#[derive(Clone, Copy)]
enum OpKind {
    Commit,
    Read,
    Lookup,
    Tick,
    Checkpoint,
    AddSignal,
    Name,
    Pin,
    Forget,
    Delete,
    Rollback,
    Export,
    Feed,
    Damage,
    RewindBackend,
    HarmCopy,
    AfterRot,
    Trial,
}

/// Each kind, one in how many seeds has it, and its highest weight there. Commits weigh 400.
const MIX: [(OpKind, u64, u64); 17] = [
    (OpKind::Read, 1, 80),
    (OpKind::Lookup, 6, 12),
    (OpKind::Tick, 1, 80),
    (OpKind::Checkpoint, 3, 16),
    (OpKind::AddSignal, 2, 10),
    (OpKind::Name, 2, 16),
    (OpKind::Pin, 4, 10),
    (OpKind::Forget, 4, 10),
    (OpKind::Delete, 3, 12),
    (OpKind::Rollback, 3, 12),
    (OpKind::Export, 12, 8),
    (OpKind::Feed, 1, 60),
    (OpKind::Damage, 4, 8),
    (OpKind::RewindBackend, 8, 8),
    (OpKind::HarmCopy, 4, 20),
    (OpKind::AfterRot, 12, 8),
    (OpKind::Trial, 4, 8),
];

pub(super) fn workload(
    config: &EngineConfig,
    rng: &mut Rng,
    len: usize,
    real: &[EventSpec],
) -> Vec<EngineOp> {
    let mut events = EventSource::new(rng, real);
    // A long run gets enough entries to fill several pages, and exports that stay rare.
    let is_long = len > 1000;
    if is_long {
        events.entities = 1 + rng.skewed(8);
    }
    if rng.one_in(2) {
        let count = if rng.one_in(2) { events.entities } else { rng.range(1..=events.entities) };
        events.names = (0..count).map(|index| name(rng, index)).collect();
    }
    let (mut kinds, mut weights) = (vec![OpKind::Commit], vec![400 * 16]);
    for (kind, one_in, weight) in MIX {
        if rng.one_in(one_in) && (config.feed || !matches!(kind, OpKind::Feed)) {
            let scale = if is_long
                && matches!(
                    kind,
                    OpKind::Export | OpKind::Lookup | OpKind::HarmCopy | OpKind::Trial
                ) {
                1
            } else {
                16
            };
            kinds.push(kind);
            weights.push(rng.range(1..=weight) as u32 * scale);
        }
    }
    let batch_bits = *rng.pick(&[0, 1, 2, 3]);
    let stretch = match len {
        // An exhaustive search crashes everywhere, and needs every operation to be small.
        ..100 => None,
        _ if is_long || rng.one_in(500) => Some(*rng.pick(&Stretch::COSTLY)),
        _ => rng.one_in(40).then(|| *rng.pick(&Stretch::CHEAP)),
    };
    // What a stretch leaves slows every later recovery, so it comes near the end.
    let len = if is_long { len - len / 5 } else { len };
    let (start, mut ops) = (len.saturating_sub(1 + rng.index(40)), Vec::with_capacity(len));
    for index in 0..len {
        if let Some(stretch) = stretch.filter(|_| index == start) {
            ops.extend(stretch.ops(config.chunk_entries, rng, |rng| events.next(rng)));
        }
        ops.push(op(kinds[rng.weighted(&weights)], rng, &mut events, batch_bits));
    }
    ops
}

fn op(kind: OpKind, rng: &mut Rng, events: &mut EventSource, batch_bits: u32) -> EngineOp {
    let EventSpec { signal, entity, nanos, .. } = events.last.clone();
    let small = |rng: &mut Rng| rng.below(4) as u8;
    match kind {
        OpKind::Commit => {
            let roll = rng.below(256);
            // A few batches span sectors, so that they can be torn.
            let len = match roll {
                0 => rng.range(30..=60),
                1 => 0,
                _ => 1 + rng.skewed(batch_bits),
            };
            let mut events: Vec<_> = (0..len).map(|_| events.next(rng)).collect();
            if roll == 2 {
                events.push(EventSpec { entity: EntitySpec::REFUSED, ..events[0].clone() });
            }
            EngineOp::Commit { events, bookmark: (roll >= 240).then(|| rng.u64() as u8) }
        }
        OpKind::Read => {
            EngineOp::Read { signal, entity, nanos: nanos.saturating_add(rng.skewed(50)) }
        }
        OpKind::Lookup => EngineOp::Lookup { entity },
        OpKind::Tick => {
            EngineOp::Tick { seconds: *rng.pick(&[0, 0, 5, 31]), steps: 1 + small(rng) }
        }
        OpKind::Checkpoint => EngineOp::Checkpoint,
        OpKind::AddSignal => EngineOp::AddSignal,
        OpKind::Name => EngineOp::Name { name: small(rng) },
        OpKind::Pin => EngineOp::Pin { nth: small(rng), pinned: !rng.one_in(3) },
        OpKind::Forget => EngineOp::Forget { nth: small(rng), yes: !rng.one_in(4) },
        OpKind::Delete => {
            let id = if let EntitySpec::Id(id) = entity { id } else { 1 };
            let target = match rng.below(4) {
                0 => DeleteTarget::Signal(signal),
                1 => DeleteTarget::Prefix { entity: id, bytes: 6 + small(rng) },
                _ => DeleteTarget::Entity(entity),
            };
            EngineOp::Delete { target, yes: !rng.one_in(4) }
        }
        OpKind::Rollback => EngineOp::Rollback { nth: small(rng), yes: !rng.one_in(4) },
        OpKind::Export => EngineOp::Export,
        OpKind::Feed => {
            let update =
                |rng: &mut Rng| (rng.below(8) as u8, (!rng.one_in(4)).then(|| rng.u64() as u16));
            EngineOp::Feed { updates: (0..small(rng)).map(|_| update(rng)).collect() }
        }
        OpKind::Damage => damage(rng),
        OpKind::HarmCopy => harm_copy(rng),
        OpKind::Trial => EngineOp::Trial(Trial::draw(rng)),
        OpKind::AfterRot if rng.one_in(2) => EngineOp::DeleteAfterRot {
            target: DeleteTarget::Entity(entity),
            object: rng.u64() as u8,
            at: rng.u64() as u16,
        },
        OpKind::AfterRot => EngineOp::NameAfterRot {
            name: small(rng),
            object: rng.u64() as u8,
            at: rng.u64() as u16,
        },
        OpKind::RewindBackend => EngineOp::RewindBackend { name: small(rng) },
    }
}

fn harm_copy(rng: &mut Rng) -> EngineOp {
    let (of_files, of_objects) = *rng.pick(&[(true, false), (true, false), (false, true)]);
    let of_both = rng.one_in(8);
    EngineOp::HarmCopy {
        sealed: rng.one_in(2),
        repairs: of_objects || rng.one_in(2),
        harms: if of_files || of_both { Harm::draw_some(rng) } else { Vec::new() },
        objects: if of_objects || of_both { ObjectHarm::draw_some(rng) } else { Vec::new() },
        own_keys: rng.one_in(6).then(|| rng.range(1..=4) as u8),
        trouble: rng.one_in(4).then(|| Trouble::draw(rng)),
    }
}

fn damage(rng: &mut Rng) -> EngineOp {
    let harm = *rng.pick(&[
        CheckpointDamage::FlipInValue,
        CheckpointDamage::FlipInValue,
        CheckpointDamage::Shorten,
        CheckpointDamage::FlipInFile,
    ]);
    EngineOp::Damage { harm, object: rng.u64() as u8, at: rng.u64() as u16 }
}

/// A write, which shows that the store is alive and gives it something to checkpoint; then damage.
pub(super) fn epilogue(rng: &mut Rng) -> Vec<EngineOp> {
    let event = first_event();
    vec![EngineOp::Commit { events: vec![event], bookmark: None }, damage(rng)]
}
