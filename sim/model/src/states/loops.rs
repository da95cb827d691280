//! Sorts crash points into kinds, so that the rounds of a loop count as one.
//!
//! Two points are of one kind if their last two calls come from the same places in the program, and
//! so do the calls that a crash can still take something from. A round that leaves out a sync, or
//! does anything else that the others do not, has points of other kinds.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use serde::Serialize;

use super::kinds::pattern;
use super::{PlannedCrash, Replay};
use crate::trace::{Call, CallKind};

/// A recording has a loop if it has this many points for each kind.
const MIN_POINTS_PER_KIND: usize = 3;

/// What a sample of a program with loops stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct LoopCoverage {
    /// How many crash points there are, and how many kinds of them.
    pub points: usize,
    pub kinds: usize,
    /// Whether every crash was tried at one point of each kind.
    pub complete: bool,
    /// The sample's states and the same crashes at the other points of their kinds.
    pub stands_for: u64,
}

/// The points of each kind, in rising order.
pub(super) struct Loops(Vec<Vec<usize>>);

impl Loops {
    /// `None` if the points are much unlike each other.
    pub fn of(replay: &mut Replay) -> io::Result<Option<Self>> {
        let (calls, first) = (&replay.recording.calls, replay.recording.tried_from);
        let (mut places, mut kinds) = (HashMap::new(), BTreeMap::<_, Vec<_>>::new());
        // For each place, its last call that a crash can take something from.
        let mut unsynced: BTreeMap<usize, usize> = BTreeMap::new();
        let (mut last_two, mut acknowledged) = ([None; 2], false);
        replay.advance(0)?;
        for point in 0..=calls.len() {
            if let Some(call) = point.checked_sub(1).map(|index| &calls[index]) {
                replay.advance(point)?;
                let count = places.len();
                let place = *places.entry(place(call)).or_insert(count);
                unsynced.retain(|_, call| replay.is_undecided(*call));
                unsynced.extend(replay.is_undecided(point).then_some((place, point)));
                last_two = [last_two[1], Some(place)];
                acknowledged |= call.kind.acknowledges();
            }
            if point >= first && calls.get(point).is_none_or(Call::follows_a_point) {
                let kind = (last_two, acknowledged, Vec::from_iter(unsynced.keys().copied()));
                kinds.entry(kind).or_default().push(point);
            }
            if kinds.len() * MIN_POINTS_PER_KIND > (calls.len() + 1).saturating_sub(first) {
                return Ok(None);
            }
        }
        Ok(Some(Self(kinds.into_values().collect())))
    }

    /// One point of each kind, three times: from its second round, its first and its last. The
    /// second is the first to have an earlier round's data to harm.
    pub fn rounds(&self) -> [Vec<usize>; 3] {
        [1, 0, usize::MAX].map(|round| {
            let of_round = |points: &Vec<usize>| points[round.min(points.len() - 1)];
            let mut points: Vec<_> = self.0.iter().map(of_round).collect();
            points.sort_unstable();
            points
        })
    }

    pub fn coverage(&self, crashes: &[PlannedCrash], complete: bool) -> LoopCoverage {
        let mut tried: HashMap<usize, u64> = HashMap::new();
        crashes.iter().for_each(|crash| *tried.entry(crash.point).or_default() += 1);
        let stands_for = |points: &Vec<usize>| {
            let most = points.iter().filter_map(|point| tried.get(point)).max();
            most.map_or(0, |most| most * points.len() as u64)
        };
        LoopCoverage {
            points: self.0.iter().map(Vec::len).sum(),
            kinds: self.0.len(),
            complete,
            stands_for: self.0.iter().map(stands_for).sum(),
        }
    }
}

/// What the calls of one line of a loop have in common. Calls with the same stack share it.
fn place(call: &Call) -> impl Eq + std::hash::Hash + use<> {
    let stack = call.stack.as_ref().map(|stack| Arc::as_ptr(stack).cast::<()>());
    let size = if call.kind == CallKind::Write { call.len.max(1).ilog2() / 2 } else { 0 };
    (call.kind.name(), pattern(call), stack, size, call.error.is_some())
}
