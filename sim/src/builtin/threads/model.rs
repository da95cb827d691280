//! What the store would do if its calls came one at a time. It shares no code with the engine.

use std::collections::VecDeque;
use std::rc::Rc;

use super::ops::{EventSpec, FIRST_NAMED, FIRST_SIGNALS, MAX_THREADS, SIGNALS, ThreadsConfig};

/// One entity and signal, with the number of its events and the sum of their weights.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Row {
    pub entity: u8,
    pub signal: u8,
    pub count: u64,
    pub sum: f64,
}

/// No sum is NaN. With this, two `Rc`s of one ledger are equal without a look inside.
impl Eq for Row {}

impl std::fmt::Debug for Row {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let entity = match self.entity {
            FIRST_NAMED => "(name)".to_owned(),
            entity => super::ops::entity_text(entity),
        };
        let signal = SIGNALS.get(usize::from(self.signal)).unwrap_or(&"?");
        write!(f, "{entity} {signal}: {} for {}", self.count, self.sum)
    }
}

/// A named checkpoint, as the store lists it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Listed {
    /// The store chooses it, so it is unknown while the call that made it is in doubt.
    pub id: Option<u64>,
    pub pinned: bool,
    pub sequence: u64,
    pub events: u64,
    pub entries: u64,
}

/// Something that a read has shown.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Fact {
    Totals {
        sequence: u64,
        events: u64,
        entries: u64,
    },
    /// No one read gives all entries with their names, so every name counts as [`FIRST_NAMED`].
    Rows(Vec<Row>),
    RowsOf(u8, Vec<Row>),
    Bookmark(Option<Vec<u8>>),
    Signals(u8),
    Checkpoints(Vec<Listed>),
    /// What each thread's key holds in the backend.
    Values(Vec<Option<Vec<u8>>>),
}

/// A call that may change the state.
#[derive(Clone, Debug)]
pub(super) enum Change {
    Commit { events: Vec<EventSpec>, bookmark: Option<u8> },
    Name { pinned: bool },
    Pin { id: u64, pinned: bool },
    Forget { id: u64 },
    Delete { entity: Option<u8> },
    Rollback { id: u64 },
    AddSignals { signals: u8 },
    Put { thread: usize, value: u8 },
}

/// What it returns.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reply {
    Receipt {
        accepted: u64,
        duplicates: u64,
        sequence: u64,
        events: u64,
    },
    Named(Listed),
    Deleted {
        entries: u64,
        undo: Option<Listed>,
    },
    RolledBack {
        undo: Option<Listed>,
    },
    Done,
    /// The store has no such signal or checkpoint.
    Refused,
}

impl Reply {
    fn new_id(self) -> Option<u64> {
        match self {
            Self::Named(listed) => listed.id,
            Self::Deleted { undo, .. } | Self::RolledBack { undo } => undo?.id,
            _ => None,
        }
    }
}

/// What a checkpoint holds and a rollback restores.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Ledger {
    /// By entity and signal.
    rows: Vec<Row>,
    events: u64,
    bookmark: Option<u8>,
    recent_ids: VecDeque<u8>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct State {
    sequence: u64,
    signals: u8,
    values: [Option<u8>; MAX_THREADS],
    ledger: Rc<Ledger>,
    /// Newest first.
    saved: Saved,
    /// The list before a checkpoint that is in doubt. Commits go on between its cut and its logging,
    /// and if that then fails, readers see this list until the store is opened again.
    unpublished: Option<Saved>,
}

/// Each checkpoint, with the ledgers that it may hold. Only a rollback tells those apart.
type Saved = Rc<Vec<(Listed, Vec<Rc<Ledger>>)>>;

impl Default for State {
    fn default() -> Self {
        let (values, ledger, saved) = Default::default();
        Self { sequence: 0, signals: FIRST_SIGNALS, values, ledger, saved, unpublished: None }
    }
}

impl State {
    /// What the read that showed `fact` would show in this state.
    pub fn answer(&self, fact: &Fact) -> Fact {
        let Ledger { rows, events, bookmark, .. } = &*self.ledger;
        match fact {
            Fact::Totals { .. } => Fact::Totals {
                sequence: self.sequence,
                events: *events,
                entries: rows.len() as u64,
            },
            Fact::Rows(_) => {
                let unnamed = |&row: &Row| Row { entity: row.entity.min(FIRST_NAMED), ..row };
                Fact::Rows(rows.iter().map(unnamed).collect())
            }
            &Fact::RowsOf(entity, _) => Fact::RowsOf(
                entity,
                rows.iter().filter(|it| it.entity == entity).copied().collect(),
            ),
            Fact::Bookmark(_) => Fact::Bookmark(bookmark.map(|byte| vec![byte])),
            Fact::Signals(_) => Fact::Signals(self.signals),
            Fact::Checkpoints(shown) => {
                let with_id = |(at, (listed, _)): (usize, &(Listed, _))| Listed {
                    id: listed.id.or_else(|| shown.get(at)?.id),
                    ..*listed
                };
                Fact::Checkpoints(self.saved.iter().enumerate().map(with_id).collect())
            }
            Fact::Values(_) => {
                Fact::Values(self.values.map(|value| value.map(|byte| vec![byte])).into())
            }
        }
    }

    pub fn shows(&self, facts: &[Fact]) -> bool {
        let showed = |saved: &Saved, fact| {
            Self { saved: Rc::clone(saved), ..self.clone() }.answer(fact) == *fact
        };
        facts.iter().all(|fact| {
            self.answer(fact) == *fact
                || self.unpublished.as_ref().is_some_and(|it| showed(it, fact))
        })
    }

    /// The state once its round is over.
    pub fn settled(&self) -> Self {
        Self { unpublished: None, ..self.clone() }
    }

    /// Takes in `other` if it differs only in what its checkpoints hold. As states of their own, the
    /// doubts about each checkpoint would multiply.
    pub fn absorb(&mut self, other: &Self) -> bool {
        let is_alike = *self == Self { saved: Rc::clone(&self.saved), ..other.clone() }
            && self.saved.iter().map(|it| it.0).eq(other.saved.iter().map(|it| it.0));
        if is_alike && self.saved != other.saved {
            let pairs = Rc::make_mut(&mut self.saved).iter_mut().zip(&*other.saved);
            for ((_, ours), (_, theirs)) in pairs {
                let new: Vec<_> = theirs.iter().filter(|it| !ours.contains(it)).cloned().collect();
                ours.extend(new);
            }
        }
        is_alike
    }

    /// Copies of this state, in each of which the target of a rollback holds one ledger.
    fn choices(&self, change: &Change) -> Vec<Self> {
        let is_target = |(listed, _): &(Listed, _)| matches!(*change, Change::Rollback { id } if listed.id == Some(id));
        let Some(at) = self.saved.iter().position(is_target) else { return vec![self.clone()] };
        let choose = |ledger: &Rc<Ledger>| {
            let mut state = self.clone();
            Rc::make_mut(&mut state.saved)[at].1 = vec![Rc::clone(ledger)];
            state
        };
        self.saved[at].1.iter().map(choose).collect()
    }

    /// Takes the ids of checkpoints that were in doubt from facts that this state [`shows`](Self::shows).
    pub fn learn_ids(&mut self, facts: &[Fact]) {
        for fact in facts {
            if let Fact::Checkpoints(shown) = fact {
                let saved = Rc::make_mut(&mut self.saved).iter_mut();
                saved.zip(shown).for_each(|((listed, _), shown)| listed.id = shown.id);
            }
        }
    }

    /// The states to which `change` can lead, given its reply if it had one.
    pub fn after(
        &self,
        change: &Change,
        reply: Option<Reply>,
        config: &ThreadsConfig,
    ) -> impl Iterator<Item = Self> {
        // Most wrong orders fail here, before anything is copied.
        let is_misplaced = matches!(reply, Some(Reply::Receipt { accepted, sequence, .. })
            if sequence != self.sequence + accepted);
        let choices = if is_misplaced { Vec::new() } else { self.choices(change) };
        let changed = choices.into_iter().map(|mut next| {
            if matches!((change, reply), (Change::Name { .. }, None)) {
                next.unpublished.get_or_insert_with(|| Rc::clone(&self.saved));
            }
            (next.apply(change, reply.and_then(Reply::new_id), config), next)
        });
        let changed: Vec<_> = changed.collect();
        // A deletion that finds nothing does nothing. But once it has found something it is logged,
        // even if another thread has removed that meanwhile.
        let idle = matches!(changed[..], [(Reply::Deleted { entries: 0, .. }, _)])
            .then(|| (Reply::Deleted { entries: 0, undo: None }, self.clone()));
        let fits = move |(expected, _): &(Reply, Self)| reply.is_none_or(|it| it == *expected);
        changed.into_iter().chain(idle).filter(fits).map(|(_, state)| state)
    }

    /// `new_id` is that of the checkpoint which it takes, if it takes one.
    pub fn apply(&mut self, change: &Change, new_id: Option<u64>, config: &ThreadsConfig) -> Reply {
        let position = |id| self.saved.iter().position(|(listed, _)| listed.id == Some(id));
        match *change {
            Change::Commit { ref events, bookmark } => self.commit(events, bookmark, config),
            Change::Name { pinned } => Reply::Named(self.save(new_id, pinned, config)),
            Change::Pin { id, pinned } => position(id).map_or(Reply::Refused, |at| {
                Rc::make_mut(&mut self.saved)[at].0.pinned = pinned;
                Reply::Done
            }),
            Change::Forget { id } => position(id).map_or(Reply::Refused, |at| {
                Rc::make_mut(&mut self.saved).remove(at);
                Reply::Done
            }),
            Change::Delete { entity } => {
                let undo = config.automatic.then(|| self.save(new_id, false, config));
                let Ledger { rows, events, .. } = Rc::make_mut(&mut self.ledger);
                let before = rows.len();
                rows.retain(|row| entity.is_some_and(|doomed| row.entity != doomed));
                *events = rows.iter().map(|row| row.count).sum();
                self.sequence += 1;
                Reply::Deleted { entries: (before - rows.len()) as u64, undo }
            }
            Change::Rollback { id } => position(id).map_or(Reply::Refused, |at| {
                let target = Rc::clone(&self.saved[at].1[0]);
                let undo = config.automatic.then(|| self.save(new_id, false, config));
                (self.ledger, self.sequence) = (target, self.sequence + 1);
                Reply::RolledBack { undo }
            }),
            Change::AddSignals { signals } => {
                self.signals = signals.clamp(self.signals, SIGNALS.len() as u8);
                Reply::Done
            }
            Change::Put { thread, value } => {
                self.values[thread] = Some(value);
                Reply::Done
            }
        }
    }

    fn commit(
        &mut self,
        batch: &[EventSpec],
        bookmark: Option<u8>,
        config: &ThreadsConfig,
    ) -> Reply {
        if batch.iter().any(|event| event.signal() >= self.signals) {
            return Reply::Refused;
        }
        let ledger = Rc::make_mut(&mut self.ledger);
        let mut accepted = 0;
        for event in batch {
            if let Some(id) = event.id() {
                if ledger.recent_ids.contains(&id) {
                    continue;
                }
                ledger.recent_ids.push_front(id);
                ledger.recent_ids.truncate(config.dedup_ids.into());
                // A window that holds every id never shows their order, so states that differed
                // only in that would multiply with each crash.
                if config.dedup_ids >= EventSpec::IDS {
                    ledger.recent_ids.make_contiguous().sort_unstable();
                }
            }
            let (entity, signal) = (event.entity, event.signal());
            let found =
                ledger.rows.binary_search_by_key(&(entity, signal), |it| (it.entity, it.signal));
            let at = found.unwrap_or_else(|at| {
                ledger.rows.insert(at, Row { entity, signal, count: 0, sum: 0.0 });
                at
            });
            ledger.rows[at].count += 1;
            ledger.rows[at].sum += f64::from(event.weight);
            accepted += 1;
        }
        ledger.bookmark = bookmark.or(ledger.bookmark);
        ledger.events += accepted;
        self.sequence += accepted;
        let duplicates = batch.len() as u64 - accepted;
        Reply::Receipt { accepted, duplicates, sequence: self.sequence, events: ledger.events }
    }

    fn save(&mut self, id: Option<u64>, pinned: bool, config: &ThreadsConfig) -> Listed {
        let (events, entries) = (self.ledger.events, self.ledger.rows.len() as u64);
        let listed = Listed { id, pinned, sequence: self.sequence, events, entries };
        let saved = Rc::make_mut(&mut self.saved);
        saved.insert(0, (listed, vec![Rc::clone(&self.ledger)]));
        let mut unpinned = 0;
        saved.retain(|(listed, _)| {
            unpinned += usize::from(!listed.pinned);
            listed.pinned || unpinned <= config.retention()
        });
        listed
    }
}
