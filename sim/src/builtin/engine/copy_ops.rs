//! The plain data of the operations that work on a copy of the disk, and how a seed draws it.

use serde::{Deserialize, Serialize};

use crate::builtin::harm::Harm;
use crate::builtin::tampering::Tampering;
use crate::{Fault, Rng};

/// A short scenario. `copies` has a check for each.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Trial {
    Misuse,
    Reader,
    /// A sync of the log fails, or one of the backend.
    FailedSync {
        in_backend: bool,
    },
    Background,
    Closing,
    FailedClosing,
    DamageBeforeTear,
    Cleaning,
    Rewriting,
    Scrubbing,
    Removals,
    LaneLoss(LaneLoss),
    Export(Tampering),
    /// The files are harmed under the open engine.
    ExportOfDamage(Vec<Harm>),
}

impl Trial {
    pub fn draw(rng: &mut Rng) -> Self {
        match rng.below(19) {
            0 => Self::Misuse,
            1 => Self::Reader,
            2 => Self::FailedSync { in_backend: rng.one_in(2) },
            3 => Self::Background,
            4 => Self::Closing,
            5 => Self::Cleaning,
            6 => Self::Rewriting,
            7 => Self::Scrubbing,
            8 => Self::Removals,
            9 => Self::ExportOfDamage(Harm::draw_some(rng)),
            10 => Self::FailedClosing,
            11..14 => Self::LaneLoss(LaneLoss::draw(rng)),
            14 => Self::DamageBeforeTear,
            _ => Self::Export(Tampering::draw(rng)),
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LaneLoss {
    pub between: Between,
    /// The chunk that the older lane loses, and the newer. Each wraps around.
    pub chunks: [u8; 2],
    pub loses_manifests: bool,
}

/// What parts the two checkpoints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Between {
    Events,
    Deletion,
    /// It gives both lanes the same chunks.
    Rollback,
}

impl LaneLoss {
    pub fn draw(rng: &mut Rng) -> Self {
        let between = *rng.pick(&[Between::Events, Between::Deletion, Between::Rollback]);
        let chunks = [rng.u64() as u8, rng.u64() as u8];
        Self { between, chunks, loses_manifests: between == Between::Events && rng.one_in(3) }
    }
}

/// `checkpoint` counts from the newest. Object 0 is its manifest, and the others wrap around.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ObjectHarm {
    pub fate: Fate,
    pub checkpoint: u8,
    pub object: u8,
}

/// After the first two, the backend's files still hold the old bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fate {
    Overwritten,
    Deleted,
    /// Every copy of its bytes has a flipped bit.
    Destroyed,
}

impl ObjectHarm {
    pub fn draw_some(rng: &mut Rng) -> Vec<Self> {
        use Fate::*;
        let fates = *rng.pick(&[&[Overwritten, Deleted][..], &[Destroyed], &[Destroyed, Deleted]]);
        let manifest_one_in = *rng.pick(&[1, 3, u64::MAX, u64::MAX]);
        let count = *rng.pick(&[1, 2, 2, 2, 3, 4, 8]);
        // The two newest checkpoints are mostly those of the lanes, and it takes both to lose anything.
        let harm = |nth: u8| Self {
            fate: *rng.pick(fates),
            checkpoint: if rng.one_in(4) { rng.u64() as u8 } else { nth % 2 },
            object: if rng.one_in(manifest_one_in) { 0 } else { rng.range(1..=255) as u8 },
        };
        (0..count).map(harm).collect()
    }
}

/// What gets in the way of a second repair: a fault, or else a power loss, after so many calls.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Trouble {
    pub fault: Option<Fault>,
    pub after: u8,
}

impl Trouble {
    pub fn draw(rng: &mut Rng) -> Self {
        use Fault::*;
        let faults = [IoError, IoError, UnreadableSector, NoSpace, FailedSync].map(Some);
        let fault = rng.pick(&faults).filter(|_| !rng.one_in(4));
        Self { fault, after: rng.skewed(7) as u8 }
    }
}
