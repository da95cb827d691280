//! Stretches of a workload that make one thing large in earnest.
//!
//! Knobs bring the engine's thresholds down to a short run. These reach what no knob names: an array
//! that is too short, a count that overflows its type, a size that somebody wrote into the code.

use super::entity::EntitySpec;
use super::ops::{EngineOp, EventSpec};
use crate::Rng;

/// Entities that no other part of a workload has.
const FIRST_ENTITY: u64 = 1 << 32;

#[derive(Clone, Copy)]
pub(super) enum Stretch {
    /// One commit of up to 4,096 events.
    Events,
    /// One commit of up to a megabyte.
    Bytes,
    /// Up to 5,000 entries, in up to 300 chunks.
    Entries,
    /// Up to 70 deltas in each lane.
    Layers,
    /// Up to 70 named checkpoints, if the retention keeps them.
    Named,
}

impl Stretch {
    /// These cost about as much as a short run.
    pub const CHEAP: [Self; 2] = [Self::Events, Self::Bytes];
    pub const COSTLY: [Self; 5] =
        [Self::Entries, Self::Layers, Self::Layers, Self::Layers, Self::Named];

    pub fn ops(
        self,
        chunk_entries: u8,
        rng: &mut Rng,
        mut next: impl FnMut(&mut Rng) -> EventSpec,
    ) -> Vec<EngineOp> {
        let commit = |events| EngineOp::Commit { events, bookmark: None };
        let mut on = |rng: &mut Rng, entity| EventSpec { entity, id: None, ..next(rng) };
        let mut ops = match self {
            Self::Events => {
                let count = 256 << rng.below(5);
                vec![commit((0..count).map(|at| on(rng, own(at % 8))).collect())]
            }
            Self::Bytes => {
                let name = EntitySpec::of_text("x".repeat(4096).into());
                let count = 16 << rng.below(5);
                vec![commit((0..count).map(|_| on(rng, name.clone())).collect())]
            }
            Self::Entries => {
                let (count, named) = (
                    *rng.pick(&[300, 1100, 5000]).min(&(300 * u64::from(chunk_entries))),
                    rng.one_in(2),
                );
                let entity =
                    |at| if named { EntitySpec::of_text(format!("n{at}").into()) } else { own(at) };
                vec![
                    commit((0..count).map(|at| on(rng, entity(at))).collect()),
                    EngineOp::Checkpoint,
                ]
            }
            Self::Layers => {
                // A lane's deltas must stay smaller than the ledger, and each holds two changes.
                let deltas = rng.range(36..=70);
                let mut ops = vec![commit((0..3 * deltas).map(|at| on(rng, own(at))).collect())];
                for at in 0..2 * deltas {
                    ops.extend([commit(vec![on(rng, own(at))]), EngineOp::Checkpoint]);
                }
                ops
            }
            Self::Named => {
                let pairs = 0..rng.range(20..=70) as u8;
                pairs
                    .flat_map(|name| [commit(vec![on(rng, own(0))]), EngineOp::Name { name }])
                    .collect()
            }
        };
        // The next write may well make good what the large one left undone.
        ops.extend((!rng.one_in(4)).then_some(EngineOp::PowerLoss));
        ops
    }
}

fn own(index: u64) -> EntitySpec {
    EntitySpec::Id(FIRST_ENTITY + index)
}
