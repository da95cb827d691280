//! What a lane's next checkpoint may inherit.

use std::sync::Arc;

use crate::checkpoint::{Head, Manifest, Objects};
use crate::env::{Knob, Sometimes};
use crate::signals::Lane;
use crate::{Env, Error, Result};

/// The manifest that is being verified, and how many of its chunks are done.
pub(super) type Progress = Option<(Arc<Manifest>, usize)>;

/// What a lane's next checkpoint can build on.
#[derive(Clone, Default)]
pub(super) enum LaneState {
    /// Nothing: it must hold every entry.
    #[default]
    Nothing,
    /// Nothing, and the lane's head is damaged or missing where fallback needs one.
    Broken,
    /// The lane's head, once that has been verified.
    Unverified,
    Verified {
        manifest: Arc<Manifest>,
        deltas_left: u32,
    },
}

impl LaneState {
    pub fn verified(env: &Env, manifest: Arc<Manifest>) -> Self {
        Self::Verified { manifest, deltas_left: deltas_between_scrubs(env) }
    }

    /// Verifies a few of the chunks that the lane's next checkpoint would inherit, and returns whether that is settled.
    pub fn verify_step(
        &mut self,
        objects: &Objects,
        lane: Lane,
        head: Option<Head>,
        progress: &mut Progress,
    ) -> bool {
        let (Self::Unverified, Some(head)) = (&*self, head) else {
            return true;
        };
        let (env, step_chunks) = (&objects.env, objects.env.knob(Knob::ChunksPerScrubStep));
        let step = || {
            let (manifest, done) = match progress.take() {
                Some(progress) => progress,
                None => (Arc::new(objects.manifest(head.manifest)?), 0),
            };
            if manifest.lane != lane {
                let name = format_args!("checkpoint {}", manifest.generation);
                return Err(Error::damaged(name, "it is not in the lane that the log says"));
            }
            let chunks: Vec<_> = manifest.chunks().skip(done).take(step_chunks).collect();
            let verdicts = env.map(&chunks, |chunk| objects.verified(&manifest, chunk).map(drop));
            verdicts.into_iter().collect::<Result<()>>()?;
            if chunks.len() == step_chunks {
                env.sometimes(Sometimes::CheckpointScrubTakesSteps, true);
                *progress = Some((manifest, done + step_chunks));
                return Ok(Self::Unverified);
            }
            Ok(Self::verified(env, manifest))
        };
        *self = { step }().unwrap_or_else(|error: Error| {
            tracing::warn!(%error, "a checkpoint cannot be built on, and its lane is written again");
            env.sometimes(Sometimes::CheckpointScrubFails, true);
            // A read that failed may work the next time, so the lane keeps its head until it has another.
            if error.is_damage() { Self::Broken } else { Self::Nothing }
        });
        !matches!(self, Self::Unverified)
    }
}

pub(super) fn deltas_between_scrubs(env: &Env) -> u32 {
    env.knob(Knob::DeltasBetweenScrubs) as u32
}

/// Whether a delta of `changed` items keeps the lane's deltas few, and smaller than the ledger.
pub(super) fn takes_delta(env: &Env, parent: &Manifest, changed: usize, entries: usize) -> bool {
    let deltas: usize = parent.layers[1..].iter().map(|layer| layer.items()).sum();
    let (is_small, has_room) =
        (deltas + changed < entries, parent.layers.len() < env.knob(Knob::LaneLayers));
    env.sometimes(Sometimes::CheckpointChainIsFull, is_small && !has_room);
    changed == 0 || (is_small && has_room)
}
