//! What a store says of its rare branches: that it has reached one, or that it could take one.
//!
//! A runner answers with a [`Cue`] and with [`RareDice`]. What they bring about is written down by
//! its place in the step, so a saved case needs neither.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{Disk, Machine, Trigger};
use crate::fault::Injection;
use crate::rng::mix;
use crate::trace::{At, Event};

/// The `skip` of a fault whose cue has not come.
const DORMANT: u32 = u32::MAX;
/// Most crash points lie on the common path, so they are this many times less likely to be a cue.
const CRASH_POINT_ODDS: u64 = 4;

/// One call of [`Disk::buggify`] that answers `true`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RarePath {
    pub path: Cow<'static, str>,
    /// How many of the step's calls with this name answer `false` or `true` before it.
    #[serde(default)]
    pub skip: u32,
}

/// Decides which rare paths a seed has turned on, and when each is taken.
#[derive(Clone, Copy, Debug)]
pub struct RareDice {
    pub salt: u64,
    pub on_one_in: u64,
    pub taken_one_in: u64,
}

/// Faults and a crash that wait for a rare branch. They count their calls from there.
#[derive(Clone, Copy, Debug)]
pub struct Cue {
    /// With `one_in`, it picks the branches.
    pub salt: u64,
    pub one_in: u64,
    pub faults: [Option<Injection>; 2],
    /// The changes to the disk that come before the crash, unless the step ends first.
    pub crash_after: Option<u32>,
}

/// The probes' part of a step's plan.
#[derive(Clone, Debug, Default)]
pub struct ProbePlan {
    pub dice: Option<RareDice>,
    pub asked: Vec<RarePath>,
    pub taken: Vec<RarePath>,
    /// How often each rare path has been offered in this step.
    offered: Vec<(&'static str, u32)>,
    cue: Option<Cue>,
    pub is_cued: bool,
}

/// What a run has seen of its store's probes.
#[derive(Clone, Debug, Default)]
pub struct Probes {
    /// Each [`Disk::sometimes`] that was reached, and whether it has happened.
    pub sometimes: Vec<(&'static str, bool)>,
    /// How often a branch has gone by a waiting cue, by its name's hash.
    passed: Vec<(u64, u32)>,
    has_any: bool,
}

fn entry<K: PartialEq, V: Default>(list: &mut Vec<(K, V)>, key: K) -> &mut V {
    let at = list.iter().position(|(other, _)| *other == key).unwrap_or_else(|| {
        list.push((key, V::default()));
        list.len() - 1
    });
    &mut list[at].1
}

impl Disk {
    /// Says that `happened` must be true in some run. A large campaign fails if it never is, as the
    /// code behind it has then not been tested. Crashes and faults are also aimed just after it.
    ///
    /// ```
    /// # use brownout_model::{disk::Disk, profile::Profile};
    /// # let (disk, used, capacity) = (Disk::new(Profile::Posix, 0), 512, 512);
    /// disk.sometimes("a segment fills exactly", used == capacity);
    /// ```
    pub fn sometimes(&self, name: &'static str, happened: bool) {
        let machine = &mut *self.machine();
        if machine.halted {
            return;
        }
        *entry(&mut machine.probes.sometimes, name) |= happened;
        if happened {
            machine.offer_cue(xxh3_64(name.as_bytes()), 1);
        }
    }

    /// Whether to take a path that is correct at any time, but that the store seldom takes by
    /// itself. Each seed turns on its own few names, and takes them now and then. The answer is
    /// `false` in the epilogue, and outside a campaign.
    ///
    /// ```
    /// # use brownout_model::{disk::Disk, profile::Profile};
    /// # let (disk, garbage, limit) = (Disk::new(Profile::Posix, 0), 0, 1 << 20);
    /// let compacts = garbage > limit || disk.buggify("compact early");
    /// # assert!(!compacts);
    /// ```
    #[must_use]
    pub fn buggify(&self, name: &'static str) -> bool {
        let machine = &mut *self.machine();
        let plan = &mut machine.plan.probes;
        if machine.halted || (plan.dice.is_none() && plan.asked.is_empty()) {
            return false;
        }
        let (offered, hash) = (entry(&mut plan.offered, name), xxh3_64(name.as_bytes()));
        let this = RarePath { path: name.into(), skip: *offered };
        *offered += 1;
        let is_drawn = |RareDice { salt, on_one_in, taken_one_in }| {
            let roll = mix(mix(machine.digest, hash), this.skip.into());
            mix(mix(salt, hash), 0).is_multiple_of(on_one_in) && roll.is_multiple_of(taken_one_in)
        };
        if !(plan.asked.contains(&this) || plan.dice.is_some_and(is_drawn)) {
            return false;
        }
        plan.taken.push(this);
        machine.record(|_| Event::Note(format!("the store takes its rare path {name:?}")));
        machine.offer_cue(hash, 1);
        true
    }
}

impl Machine {
    /// Lets a cue wait through this step, once the store has shown that it has probes.
    pub fn arm_cue(&mut self, cue: Cue) {
        if self.probes.has_any {
            let dormant = |fault| (Injection { skip: DORMANT, ..fault }, 0);
            self.plan.waiting.extend(cue.faults.into_iter().flatten().map(dormant));
            self.plan.probes.cue = Some(cue);
        }
    }

    #[inline]
    pub(super) fn offer_cue_at_point(&mut self, hash: u64) {
        self.offer_cue(hash, CRASH_POINT_ODDS);
    }

    #[inline]
    fn offer_cue(&mut self, hash: u64, odds: u64) {
        self.probes.has_any = true;
        let Some(cue) = self.plan.probes.cue else { return };
        let count = entry(&mut self.probes.passed, hash);
        *count += 1;
        // A branch that is passed once has nearly the chance of one that is passed a thousand times.
        let counts = *count == 2 || (count.is_power_of_two() && count.ilog2().is_multiple_of(2));
        let roll = mix(mix(mix(cue.salt, hash), (*count).into()), 0);
        if !(counts && roll.is_multiple_of(cue.one_in * odds)) {
            return;
        }
        let plan = &mut self.plan;
        (plan.probes.cue, plan.probes.is_cued) = (None, true);
        let dormant = plan.waiting.iter_mut().filter(|(fault, _)| fault.skip == DORMANT);
        for ((fault, passed), relative) in dormant.zip(cue.faults.into_iter().flatten()) {
            fault.skip = *passed + relative.skip;
        }
        if let Some(calls) = cue.crash_after {
            plan.crash = Some(Trigger::At(At::Call(plan.changes.saturating_add(calls))));
        }
    }
}

impl ProbePlan {
    /// Ends a step, and returns the rare paths that it took.
    pub fn finish(&mut self) -> Vec<RarePath> {
        (self.dice, self.cue, self.is_cued) = (None, None, false);
        self.asked.clear();
        self.offered.clear();
        std::mem::take(&mut self.taken)
    }
}
