//! Choosing what a power loss takes: by name, at random, or every way in turn.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{EffectKind, Ino, Pending};
use crate::rng::SplitMix;

/// One outcome of a power loss. The default loses nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Choice {
    /// Indices into [`Pending::effects`]. Whatever needs a lost effect is lost with it.
    pub lost: Vec<usize>,
    /// A sector that a file grew into, and that did not land, holds old bytes instead of zeros.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub stale: bool,
    /// The effect whose whole sector becomes noise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub garbled: Option<usize>,
    /// The effect that lands only in part.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub torn: Option<Tear>,
}

/// A tear inside a sector. Bytes that the write did not cover stay as they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tear {
    /// An index into [`Pending::effects`].
    pub effect: usize,
    /// How many of its bytes come before the tear.
    pub at: u64,
    /// Whether those are the bytes that land. Otherwise the rest do.
    pub keeps_front: bool,
}

/// A [`Choice`], planned before the effects are known.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Loss {
    /// Nothing unsynced lands.
    All,
    /// Every write's bytes are lost, while sizes and names land where they can.
    Data,
    /// Every directory operation is lost.
    Names,
    /// Decided by `seed`, which may also expose stale bytes, or garble or tear a sector, if allowed to.
    Random {
        #[serde(rename = "dice")]
        seed: u32,
        stale: bool,
        garble: bool,
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        tear: bool,
    },
    Exactly(Choice),
}

impl Pending {
    /// For each effect, whether it lands.
    pub fn landed(&self, choice: &Choice) -> Vec<bool> {
        let mut landed = vec![true; self.effects.len()];
        for &lost in choice.lost.iter().filter(|&&lost| lost < self.effects.len()) {
            landed[lost] = false;
        }
        for &(later, earlier) in &self.needs {
            landed[later] &= landed[earlier];
        }
        landed
    }

    /// For each file and directory whose last changes are all lost, the call that made the first of those.
    pub fn undone_since(&self, choice: &Choice) -> BTreeMap<Ino, u64> {
        let (mut undone, mut changed) = (BTreeMap::new(), BTreeSet::new());
        for (effect, lands) in self.effects.iter().zip(self.landed(choice)).rev() {
            let inos = match &effect.kind {
                EffectKind::Name(op) => [Some(op.target.dir), op.source.as_ref().map(|it| it.dir)],
                _ => [Some(effect.ino), None],
            };
            for ino in inos.into_iter().flatten() {
                if !lands && !changed.contains(&ino) {
                    undone.insert(ino, effect.call);
                } else if lands && changed.insert(ino) {
                    // A call that lands in part has changed its file.
                    undone.entry(ino).and_modify(|call| *call += u64::from(*call == effect.call));
                }
            }
        }
        undone
    }

    /// Loses the effects for which `lose` says so, and names only those that nothing else takes.
    pub fn losing(&self, mut lose: impl FnMut(usize, &EffectKind) -> bool) -> Choice {
        let all = (0..self.effects.len()).filter(|&index| lose(index, &self.effects[index].kind));
        let mut choice = Choice { lost: all.collect(), ..Choice::default() };
        let landed = self.landed(&choice);
        let mut follows = vec![false; landed.len()];
        for &(later, earlier) in &self.needs {
            follows[later] |= !landed[earlier];
        }
        choice.lost.retain(|&index| !follows[index]);
        choice
    }

    pub fn resolve(&self, loss: &Loss) -> Choice {
        match *loss {
            Loss::All => self.losing(|_, _| true),
            Loss::Data => self.losing(|_, kind| matches!(kind, EffectKind::Data { .. })),
            Loss::Names => self.losing(|_, kind| matches!(kind, EffectKind::Name(_))),
            Loss::Random { seed, stale, garble, tear } => {
                let choice = self.sample(seed.into(), stale, garble);
                if tear { self.with_tear(choice, seed.into()) } else { choice }
            }
            Loss::Exactly(ref choice) => choice.clone(),
        }
    }

    /// A random choice. Uniform odds would almost never lose just one effect, or all of one kind,
    /// so each sample first draws its own odds.
    pub fn sample(&self, seed: u64, stale: bool, garble: bool) -> Choice {
        let count = self.effects.len() as u64;
        if count == 0 {
            return Choice::default();
        }
        let mut rng = SplitMix(seed);
        let mark = rng.below(count) as usize;
        let mut choice = match rng.below(8) {
            0 => self.losing(|_, _| true),
            1 => self.losing(|index, _| index >= mark),
            2 | 3 => self.losing(|index, _| index == mark),
            _ => {
                let mut eighths = |odds: [u64; 4]| odds[rng.below(4) as usize];
                let (data, size, name) =
                    (eighths([1, 4, 4, 8]), eighths([0, 0, 1, 4]), eighths([0, 2, 4, 8]));
                self.losing(|_, kind| {
                    rng.below(8)
                        < match kind {
                            EffectKind::Data { .. } => data,
                            EffectKind::Grow { .. } => size,
                            _ => name,
                        }
                })
            }
        };
        choice.stale = rng.below(2) == 0 && stale && self.exposes_stale;
        if garble && rng.below(2) == 0 {
            let in_flight: Vec<usize> = self.in_flight().collect();
            choice.garbled = in_flight.get(rng.below(in_flight.len() as u64) as usize).copied();
        }
        choice
    }

    /// Half of the time, tears one of the sectors that `choice` lets land.
    pub fn with_tear(&self, choice: Choice, seed: u64) -> Choice {
        let (mut rng, landed) = (SplitMix(!seed), self.landed(&choice));
        let whole: Vec<_> = self.tearable().filter(|&(effect, _)| landed[effect]).collect();
        let picked = whole.get(rng.below(2 * whole.len() as u64) as usize);
        let torn = picked.map(|&(effect, len)| Tear {
            effect,
            at: 1 + rng.below(len - 1),
            keeps_front: rng.below(2) == 0,
        });
        Choice { torn, ..choice }
    }

    /// Two tears for each sector in flight: in the middle, with either half kept.
    pub fn tears(&self) -> impl Iterator<Item = Tear> {
        self.tearable().flat_map(|(effect, len)| {
            [true, false].map(|keeps_front| Tear { effect, at: len / 2, keeps_front })
        })
    }

    /// The effects that write more than one byte in place, with their lengths.
    fn tearable(&self) -> impl Iterator<Item = (usize, u64)> {
        self.effects.iter().enumerate().filter_map(|(index, effect)| match effect.kind {
            EffectKind::Data { len: len @ 2.., grows: false, .. } => Some((index, len)),
            _ => None,
        })
    }

    /// The effects that a power loss could garble.
    pub fn in_flight(&self) -> impl Iterator<Item = usize> {
        let is_data = |&index: &usize| matches!(self.effects[index].kind, EffectKind::Data { .. });
        (0..self.effects.len()).filter(is_data)
    }

    /// Every choice that the profile allows, once, with the fewest losses first. One that loses
    /// data comes again with stale bytes, if `stale` is set and the profile has them.
    pub fn choices(&self, stale: bool) -> impl Iterator<Item = Choice> {
        let mut search = Subsets { pending: self, lost: Vec::new(), size: 0, found: false };
        let plain = std::iter::once(Vec::new()).chain(std::iter::from_fn(move || search.next()));
        plain.flat_map(move |lost| {
            let choice = Choice { lost, ..Choice::default() };
            let is_data =
                |&index: &usize| matches!(self.effects[index].kind, EffectKind::Data { .. });
            let twice = stale && self.exposes_stale && choice.lost.iter().any(is_data);
            let again = twice.then(|| Choice { stale: true, ..choice.clone() });
            std::iter::once(choice).chain(again)
        })
    }
}

/// Iterative deepening over the sets of effects in which none is lost through another.
struct Subsets<'a> {
    pending: &'a Pending,
    lost: Vec<usize>,
    size: usize,
    /// Whether any set of this size exists. If none does, no larger one does.
    found: bool,
}

impl Subsets<'_> {
    fn next(&mut self) -> Option<Vec<usize>> {
        self.size = self.size.max(1);
        let mut from = self.lost.pop().map_or(0, |last| last + 1);
        loop {
            let landed =
                self.pending.landed(&Choice { lost: self.lost.clone(), ..Choice::default() });
            if let Some(next) = (from..landed.len()).find(|&index| landed[index]) {
                self.lost.push(next);
                from = next + 1;
                if self.lost.len() == self.size {
                    self.found = true;
                    return Some(self.lost.clone());
                }
            } else if let Some(last) = self.lost.pop() {
                from = last + 1;
            } else if std::mem::take(&mut self.found) {
                (self.size, from) = (self.size + 1, 0);
            } else {
                return None;
            }
        }
    }
}
