//! What the store should hold. It shares no code with the engine: scores come from the formula, and
//! counts from a list of the events' minutes.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use brownout::Window;
use brownout::env::Knob;

use super::entity::EntitySpec;
use super::ops::{
    DeleteTarget, EngineConfig, EngineOp, EventSpec, FIRST_SIGNALS, SIGNALS, checkpoint_name,
};

/// A score may be off by this share of the sum of its terms' magnitudes.
const RELATIVE_TOLERANCE: f64 = 1e-9;
/// Terms this small may underflow at different steps.
const ABSOLUTE_TOLERANCE: f64 = 1e-200;
/// Past this many terms the formula is evaluated once, and its value stands in for them.
const MAX_TERMS: usize = 24;
const MINUTE_NANOS: u64 = 60_000_000_000;

/// A time, and for each half-life a weight and the magnitude that bounds its rounding error.
type Term = (u64, [(f64, f64); 3]);

/// The events of one entity and signal.
#[derive(Clone, Debug, Default)]
pub(super) struct History {
    terms: Vec<Term>,
    /// Each event's minute since the epoch, sorted.
    minutes: Vec<u32>,
    pub latest: u64,
}

impl History {
    fn add(&mut self, signal: usize, event: &EventSpec) {
        if self.terms.len() == MAX_TERMS {
            let settled = std::array::from_fn(|index| self.formula(signal, index, self.latest));
            self.terms.clear();
            self.terms.push((self.latest, settled));
        }
        self.terms.push((event.nanos, [(event.weight(), event.weight().abs()); 3]));
        let minute = (event.nanos / MINUTE_NANOS) as u32;
        self.minutes.insert(self.minutes.partition_point(|&other| other <= minute), minute);
        self.latest = self.latest.max(event.nanos);
    }

    /// The sum of `weight * 2^(-(at - time) / half_life)`, and the sum of its terms' magnitudes.
    pub fn formula(&self, signal: usize, index: usize, at: u64) -> (f64, f64) {
        let Some(&seconds) = SIGNALS[signal].1.get(index) else { return (0.0, 0.0) };
        self.terms.iter().fold((0.0, 0.0), |(sum, bound), &(time, weights)| {
            let factor = libm::exp2(-((at - time) as f64) / (seconds as f64 * 1e9));
            (sum + weights[index].0 * factor, bound + weights[index].1 * factor)
        })
    }

    /// `at` must not be before the latest event.
    pub fn has_score(&self, signal: usize, index: usize, at: u64, found: f64) -> bool {
        let (expected, bound) = self.formula(signal, index, at);
        (found - expected).abs() <= RELATIVE_TOLERANCE * bound + ABSOLUTE_TOLERANCE
    }

    /// `at` must not be before the latest event.
    pub fn count(&self, window: Window, at: u64) -> u64 {
        let minute = (at / MINUTE_NANOS) as i64;
        let first_minute = match window {
            Window::Hour => minute - 59,
            Window::Day => (minute / 60 - 23) * 60,
            Window::Week => (minute / 60 - 167) * 60,
            _ => 0,
        };
        let before = self.minutes.partition_point(|&minute| i64::from(minute) < first_minute);
        (self.minutes.len() - before) as u64
    }
}

/// What a checkpoint holds and a rollback restores.
#[derive(Clone, Debug, Default)]
pub(super) struct Ledger {
    /// By entity and signal.
    pub entries: BTreeMap<(EntitySpec, usize), Rc<History>>,
    pub events: u64,
    pub bookmark: Option<u8>,
    recent_ids: VecDeque<u16>,
}

#[derive(Clone, Debug)]
pub(super) struct Saved {
    pub name: String,
    pub pinned: bool,
    pub sequence: u64,
    pub ledger: Rc<Ledger>,
}

/// The last operation that took a sequence number.
#[derive(Clone, Debug)]
pub(super) enum LastChange {
    Events(Vec<EventSpec>),
    Deletion,
    RollbackTo { sequence: u64 },
}

#[derive(Clone, Debug)]
pub(crate) struct EngineModel {
    dedup_ids: usize,
    retention: usize,
    most_saved: usize,
    automatic: bool,
    asks: bool,
    has_feed: bool,
    pub(super) signals: usize,
    pub(super) ledger: Ledger,
    pub(super) sequence: u64,
    /// Newest first.
    pub(super) saved: VecDeque<Saved>,
    pub(super) feed: BTreeMap<u8, u16>,
    pub(super) feed_cursor: u64,
    /// How many operations have changed the ledger's store.
    pub(super) commits: u64,
    pub(super) last_change: LastChange,
}

impl EngineModel {
    pub(super) fn new(config: &EngineConfig) -> Self {
        let mut model = Self {
            dedup_ids: config.dedup_ids.into(),
            retention: config.retention.into(),
            most_saved: config.knobs.get(Knob::NamedCheckpoints),
            automatic: config.automatic,
            asks: config.confirm,
            has_feed: config.feed,
            signals: FIRST_SIGNALS,
            ledger: Ledger::default(),
            sequence: 0,
            saved: VecDeque::new(),
            feed: BTreeMap::new(),
            feed_cursor: 0,
            commits: 0,
            last_change: LastChange::Deletion,
        };
        let flat = config.flat.iter().flat_map(|flat| &flat.events);
        flat.filter(|event| event.entity.has_valid_id()).for_each(|event| model.record(event));
        model
    }

    pub(super) fn update(&mut self, op: &EngineOp) {
        let changed = match *op {
            EngineOp::Commit { ref events, bookmark } => self.commit(events, bookmark),
            EngineOp::AddSignal => {
                std::mem::replace(&mut self.signals, SIGNALS.len()) != SIGNALS.len()
            }
            EngineOp::Name { name }
            | EngineOp::RewindBackend { name }
            | EngineOp::NameAfterRot { name, .. } => self.save(checkpoint_name(name)),
            EngineOp::Pin { nth, pinned } => {
                self.nth(nth).map(|at| self.saved[at].pinned = pinned).is_some()
            }
            EngineOp::Forget { nth, yes } => self
                .nth(nth)
                .filter(|_| yes || !self.asks)
                .and_then(|at| self.saved.remove(at))
                .is_some(),
            EngineOp::Delete { ref target, yes } => (yes || !self.asks) && self.delete(target),
            EngineOp::DeleteAfterRot { ref target, .. } => self.delete(target),
            EngineOp::Rollback { nth, yes } => {
                self.nth(nth).filter(|_| yes || !self.asks).is_some_and(|at| self.roll_back(at))
            }
            EngineOp::Feed { ref updates } if self.has_feed => {
                self.feed_cursor += 1;
                for &(key, value) in updates {
                    match value {
                        Some(value) => self.feed.insert(key, value),
                        None => self.feed.remove(&key),
                    };
                }
                false
            }
            _ => false,
        };
        self.commits += u64::from(changed);
    }

    fn commit(&mut self, events: &[EventSpec], bookmark: Option<u8>) -> bool {
        if events.iter().any(|event| event.entity == EntitySpec::REFUSED) {
            return false;
        }
        let mut accepted = Vec::with_capacity(events.len());
        for event in events {
            if let Some(id) = event.id {
                let recent = &mut self.ledger.recent_ids;
                if recent.contains(&id) {
                    continue;
                }
                recent.push_front(id);
                recent.truncate(self.dedup_ids);
            }
            self.record(event);
            accepted.push(event.clone());
        }
        self.ledger.bookmark = bookmark.or(self.ledger.bookmark);
        let any = !accepted.is_empty();
        if any {
            self.last_change = LastChange::Events(accepted);
        }
        any || bookmark.is_some()
    }

    fn record(&mut self, event: &EventSpec) {
        let signal = usize::from(event.signal) % self.signals;
        Rc::make_mut(self.ledger.entries.entry((event.entity.clone(), signal)).or_default())
            .add(signal, event);
        self.ledger.events += 1;
        self.sequence += 1;
    }

    fn nth(&self, nth: u8) -> Option<usize> {
        usize::from(nth).checked_rem(self.saved.len())
    }

    /// Returns false, and changes nothing, if the store would have too many.
    fn save(&mut self, name: String) -> bool {
        let pinned = self.saved.iter().filter(|saved| saved.pinned).count();
        let most_unpinned = if self.retention == 0 { usize::MAX } else { self.retention };
        if pinned + most_unpinned.min(self.saved.len() - pinned + 1) > self.most_saved {
            return false;
        }
        let ledger = Rc::new(self.ledger.clone());
        self.saved.push_front(Saved { name, pinned: false, sequence: self.sequence, ledger });
        let mut unpinned = 0;
        self.saved.retain(|saved| {
            unpinned += usize::from(!saved.pinned);
            saved.pinned || unpinned <= most_unpinned
        });
        true
    }

    fn delete(&mut self, target: &DeleteTarget) -> bool {
        let signals = self.signals;
        let is_doomed = |&(ref entity, signal): &(EntitySpec, usize)| match *target {
            DeleteTarget::Entity(ref doomed) => entity == doomed,
            DeleteTarget::Signal(doomed) => signal == usize::from(doomed) % signals,
            DeleteTarget::Prefix { entity: like, bytes } => match entity {
                EntitySpec::Id(id) => (id ^ like).leading_zeros() >= 8 * u32::from(bytes.min(8)),
                EntitySpec::Name(_) => bytes == 0,
            },
        };
        if !self.ledger.entries.keys().any(is_doomed) {
            return false;
        }
        if self.automatic && !self.save("auto-before-delete".to_owned()) {
            return false;
        }
        self.ledger.entries.retain(|key, _| !is_doomed(key));
        self.ledger.events =
            self.ledger.entries.values().map(|history| history.minutes.len() as u64).sum();
        self.sequence += 1;
        self.last_change = LastChange::Deletion;
        true
    }

    fn roll_back(&mut self, at: usize) -> bool {
        let target = self.saved[at].clone();
        if self.automatic && !self.save("auto-before-rollback".to_owned()) {
            return false;
        }
        self.ledger = Ledger::clone(&target.ledger);
        self.sequence += 1;
        self.last_change = LastChange::RollbackTo { sequence: target.sequence };
        true
    }
}
