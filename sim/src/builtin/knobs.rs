//! The engine's internal sizes, as a part of a seed's configuration, and its probes.

use std::collections::BTreeMap;

use brownout::Env;
use brownout::env::{Knob, Knobs, RarePath, Sometimes};
use serde::{Deserialize, Serialize};

use crate::{Claims, Rng};

/// Declares those of the engine's probes whose names a subject `reaches`.
pub(crate) fn with_probes(claims: Claims, reaches: impl Fn(&str) -> bool) -> Claims {
    claims
        .sometimes(Sometimes::ALL.iter().map(|it| it.name()).filter(|name| reaches(name)))
        .rare_paths(RarePath::ALL.iter().map(|it| it.name()).filter(|name| reaches(name)))
}

/// In a case file it is a map of the knobs that do not have their usual value.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, u32>", into = "BTreeMap<String, u32>")]
pub(crate) struct DrawnKnobs(Knobs);

impl DrawnKnobs {
    /// Draws every knob that a caller of the engine cannot notice.
    pub fn draw(rng: &mut Rng) -> Self {
        // A fifth of the seeds have the sizes of production. With every size small, a run would
        // miss the bugs that need one size to be small and another large.
        let eighths = *rng.pick(&[0, 2, 4, 4, 7]);
        let hidden = Knob::ALL.iter().filter(|knob| !knob.is_a_limit());
        hidden.fold(Self::default(), |knobs, &knob| {
            if rng.below(8) < eighths { knobs.with_small(knob, rng) } else { knobs }
        })
    }

    /// Also draws the limits, for a subject that has one thread and models their refusals.
    pub fn draw_with_limits(rng: &mut Rng) -> Self {
        let limits = Knob::ALL.iter().filter(|knob| knob.is_a_limit());
        limits.fold(Self::draw(rng), |knobs, &knob| {
            if rng.one_in(6) { knobs.with_small(knob, rng) } else { knobs }
        })
    }

    fn with_small(self, knob: Knob, rng: &mut Rng) -> Self {
        let (least, most) = knob.small_values().into_inner();
        let span = u64::from(most - least);
        let above = if span < 8 { rng.range(0..=span) } else { rng.skewed(span.ilog2() + 1) };
        self.with(knob, least + above.min(span) as u32)
    }

    pub fn with(self, knob: Knob, value: u32) -> Self {
        Self(self.0.with(knob, value))
    }

    /// With the usual values of these.
    pub fn without(self, knobs: &[Knob]) -> Self {
        knobs.iter().fold(self, |all, &knob| all.with(knob, u32::MAX))
    }

    pub fn are_usual(&self) -> bool {
        self.0 == Knobs::USUAL
    }

    pub fn get(&self, knob: Knob) -> usize {
        self.0.get(knob)
    }

    pub fn apply(&self, env: Env) -> Env {
        env.with_knobs(self.0)
    }
}

impl From<DrawnKnobs> for BTreeMap<String, u32> {
    fn from(knobs: DrawnKnobs) -> Self {
        knobs.0.changed().map(|(knob, value)| (knob.name().to_owned(), value as u32)).collect()
    }
}

impl TryFrom<BTreeMap<String, u32>> for DrawnKnobs {
    type Error = String;

    fn try_from(values: BTreeMap<String, u32>) -> Result<Self, String> {
        values.into_iter().try_fold(Self::default(), |knobs, (name, value)| {
            let knob = Knob::ALL.iter().find(|knob| knob.name() == name);
            let knob = knob.ok_or_else(|| format!("the engine has no knob {name:?}"))?;
            Ok(knobs.with(*knob, value))
        })
    }
}
