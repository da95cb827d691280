//! The plain data of a `feed` case, and how a seed draws it.

use serde::{Deserialize, Serialize};

use super::stream::{Delivery, StreamEvent};
use crate::Rng;
use crate::builtin::harm::Harm;
use crate::builtin::knobs::DrawnKnobs;
use crate::builtin::tampering::Tampering;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct FeedConfig {
    pub sync: bool,
    pub compacted: bool,
    pub file_bytes: u64,
    keys: u8,
    /// Of the events, and then of the other operations.
    weights: [u32; 12],
    #[serde(default, skip_serializing_if = "DrawnKnobs::are_usual")]
    pub knobs: DrawnKnobs,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FeedOp {
    Source(StreamEvent),
    Step(Delivery),
    /// A step during whose read these keys are overwritten, which drops their earlier changes.
    RacingStep(Delivery, Vec<u8>),
    /// A new follower runs until it has caught up.
    CatchUp,
    Tick,
    Flush,
    Settle,
    Transfer,
    /// Flushes, and repairs a harmed copy of the store.
    Repair(Vec<Harm>),
    /// After a long wait, the same follower runs until it has caught up.
    Resume,
    /// A tick after a long wait, which must flush.
    LateTick,
    /// Reads the store in every way.
    Read,
    /// These four work on a copy of the disk.
    Misuse,
    /// The stream loses its last changes, and takes others.
    Restore {
        lost: u8,
        others: u8,
    },
    Ship(Tampering),
    ShipFromMemory,
}

impl FeedConfig {
    pub fn draw(rng: &mut Rng) -> Self {
        let weights = [40, 10, 4, 3, 3, 1, 40, 3, 10, 5, 2, 3];
        Self {
            sync: rng.one_in(2),
            compacted: rng.one_in(3),
            file_bytes: 512 << rng.below(7),
            keys: rng.range(1..=16) as u8,
            weights: weights.map(|weight| if weight < 40 && rng.one_in(3) { 0 } else { weight }),
            knobs: DrawnKnobs::draw_with_limits(rng),
        }
    }
}

impl FeedOp {
    pub fn draw(config: &FeedConfig, rng: &mut Rng) -> Self {
        let key = rng.below(config.keys.into()) as u8;
        match rng.weighted(&config.weights) {
            0 => Self::Source(StreamEvent::Put { key, len: rng.skewed(10) as u16 }),
            1 => Self::Source(StreamEvent::Delete { key }),
            2 => Self::Source(StreamEvent::Purge { key }),
            3 => Self::Source(StreamEvent::Erase { key }),
            4 => Self::Source(StreamEvent::Expire { keep: rng.skewed(4) as u8 }),
            5 => Self::Source(StreamEvent::Recreate),
            6 => {
                let delivery = Delivery {
                    extra: rng.skewed(3) as u8,
                    redeliver: if rng.one_in(4) { rng.skewed(4) as u8 } else { 0 },
                    calls: rng.one_in(8).then(|| rng.below(2) as u8),
                    hides_end: rng.one_in(2),
                };
                if rng.one_in(3) {
                    let burst = (0..=rng.below(4)).map(|_| rng.below(config.keys.into()) as u8);
                    Self::RacingStep(delivery, burst.collect())
                } else {
                    Self::Step(delivery)
                }
            }
            7 if rng.one_in(2) => Self::Resume,
            7 => Self::CatchUp,
            8 if rng.one_in(4) => Self::LateTick,
            8 => Self::Tick,
            9 if rng.one_in(3) => Self::Read,
            9 => Self::Flush,
            10 => Self::Settle,
            _ => match rng.below(32) {
                0 => Self::Misuse,
                1 => Self::ShipFromMemory,
                2..4 => Self::Restore { lost: rng.skewed(3) as u8, others: rng.skewed(3) as u8 },
                4..8 => Self::Ship(Tampering::draw(rng)),
                8..20 => Self::Repair(Harm::draw_some(rng)),
                _ => Self::Transfer,
            },
        }
    }
}
