//! Rebuilding the state: choose a checkpoint, verify and load it, replay the log, report.
//! Nothing here writes.

use std::slice;
use std::sync::Arc;

use super::lane_state::LaneState;
use super::writer::{apply, has_known_signals};
use crate::checkpoint::{self, Catalog, Head, Objects, Snapshot};
use crate::env::Sometimes;
use crate::error::ADVICE;
use crate::signals::{Contents, Entity, Events, Lane};
use crate::wal::{DedupWindow, Group, LogDir, Position, Record, Tail, TornTail, record};
use crate::{Error, Generation, Result};

/// No store counts this far, and from here none reaches 2^63, which the formats refuse.
const MAX_RECOVERED_COUNTER: u64 = 3 << 61;

/// What opening a store found and did.
///
/// ```
#[doc = include_str!("../doctest_prelude.txt")]
/// for rejected in &engine.recovery_report().rejected {
///     eprintln!("checkpoint {} was not loaded: {}", rejected.id, rejected.reason);
/// }
/// # Ok::<(), brownout::Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RecoveryReport {
    /// The checkpoint that was loaded, or `None` if the log alone was replayed.
    pub checkpoint: Option<Generation>,
    /// The newer checkpoints that were not loaded, newest first. Nothing was lost with them.
    pub rejected: Vec<Rejected>,
    /// The events and deletions that were replayed from the log.
    pub replayed: u64,
    /// What was cut off the end of the log.
    pub torn_tail: Option<TornTail>,
    /// The version of the flat checkpoint that the store was upgraded from, if this opening found one.
    pub upgraded_from: Option<u8>,
}

/// A checkpoint that was damaged, unreadable, or lost by the backend.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejected {
    /// Its number.
    pub id: Generation,
    /// The object at fault, and what is wrong with it.
    pub reason: String,
}

/// The state that a store holds.
pub(super) struct Recovered {
    pub catalog: Catalog,
    pub contents: Contents,
    pub dedup: DedupWindow,
    pub bookmark: Vec<u8>,
    pub changed_before: Group,
    pub lanes: [LaneState; 2],
    pub report: RecoveryReport,
}

impl Recovered {
    pub fn new(catalog: Catalog, snapshot: Snapshot, dedup_ids: usize) -> Self {
        Self {
            contents: Contents { schema: Arc::clone(&catalog.schema), table: snapshot.table },
            dedup: DedupWindow::new(dedup_ids, snapshot.ids),
            bookmark: snapshot.bookmark,
            changed_before: Group::default(),
            lanes: Default::default(),
            report: RecoveryReport::default(),
            catalog,
        }
    }

    /// Applies one logged group that holds no rollback.
    pub fn replay(&mut self, at: Position, records: &[Record]) -> Result<()> {
        let out_of_place =
            |what: &str| Error::damaged(format_args!("group {} of the log", at.group.0), what);
        for record in records {
            if let Record::Events(Events { list: events, .. }) = record {
                if !has_known_signals(slice::from_ref(record), self.contents.schema.signals().len())
                {
                    return Err(out_of_place("it holds a signal that the schema lacks"));
                }
                for id in events.iter().filter_map(|event| event.id) {
                    self.dedup.admit(id);
                }
            }
            if matches!(record, Record::Rollback(_)) {
                return Err(out_of_place("it holds a rollback that no sound checkpoint covers"));
            }
            let applied = apply(&mut self.contents, &mut self.bookmark, record);
            if applied.map_err(|error| out_of_place(&error.to_string()))? {
                self.changed_before = at.group.next();
            }
        }
        Ok(())
    }
}

pub(super) fn read_catalog(tail: &Tail) -> Result<Catalog> {
    Catalog::decode(tail.catalog()).map_err(|error| error.of(tail.path().display()))
}

pub(super) fn recover(
    objects: &Objects,
    log: &LogDir,
    tail: &Tail,
    catalog: Catalog,
    dedup_ids: usize,
) -> Result<Recovered> {
    recover_part(objects, log, tail, catalog, dedup_ids, None)
}

/// Recovers `only` one entity's entries, or with `None` the whole state.
pub(super) fn recover_part(
    objects: &Objects,
    log: &LogDir,
    tail: &Tail,
    catalog: Catalog,
    dedup_ids: usize,
    only: Option<Entity>,
) -> Result<Recovered> {
    let counters = [tail.end.group.0, tail.end.sequence.get(), catalog.next_generation.get()];
    if counters.into_iter().any(|counter| counter > MAX_RECOVERED_COUNTER) {
        return Err(Error::damaged(tail.path().display(), "its counters are out of range"));
    }
    let log_alone = catalog.log_alone && log.segments().first() == Some(&Group(0));
    let mut choice = choose(objects, &catalog, only)?;
    let (from, snapshot) = match choice.loaded.take() {
        Some((head, snapshot)) => (head.position, snapshot),
        None if log_alone => (Position::default(), Snapshot::empty(&objects.env)),
        None => return Err(choice.into_error(log)),
    };
    for (lane_state, head) in choice.lanes.iter_mut().zip(catalog.heads) {
        if head.is_none() && !log_alone {
            objects.env.sometimes(Sometimes::RecoveryLacksLane, true);
            *lane_state = LaneState::Broken;
        }
    }

    let mut state = Recovered::new(catalog, snapshot, dedup_ids);
    let mut next = from;
    let visit = |at: Position, mut records: Vec<Record>| {
        assert_eq!(at, next, "replay skips or repeats a group");
        next = at.after(record::changes(&records));
        for record in &mut records {
            if let (Record::Events(Events { list, names }), Some(entity)) = (record, only) {
                list.retain(|event| names.entity(event.key) == entity);
            }
        }
        state.replay(at, &records)
    };
    tail.replay(log, from, visit).map_err(|error| match error {
        // The log may be sound from the checkpoint that could not be read just now.
        Error::Damaged { object, detail } => choice.io_error.take().unwrap_or(Error::Damaged {
            object,
            detail: format!("{detail}, and no sound checkpoint covers that. {ADVICE}"),
        }),
        other => other,
    })?;

    assert_eq!(next, tail.end, "replay stops short of the log's end");
    assert!(state.changed_before <= tail.end.group);
    if objects.env.self_checks() {
        state.contents.table.check();
    }

    for Rejected { id, reason } in &choice.report.rejected {
        tracing::warn!(checkpoint = id.get(), %reason, "recovery fell back from a checkpoint, and lost nothing");
    }
    let replayed = tail.end.sequence.get() - from.sequence.get();
    state.report = RecoveryReport { replayed, torn_tail: tail.torn.clone(), ..choice.report };
    state.lanes = choice.lanes;
    Ok(state)
}

#[derive(Default)]
struct Choice {
    loaded: Option<(Head, Snapshot)>,
    lanes: [LaneState; 2],
    report: RecoveryReport,
    /// A failure to read, which unlike damage may pass.
    io_error: Option<Error>,
}

/// Loads the newer lane's checkpoint or, failing that, the older's.
fn choose(objects: &Objects, catalog: &Catalog, only: Option<Entity>) -> Result<Choice> {
    let mut choice = Choice::default();
    let generation = |lane: Lane| catalog.heads[lane.index()].map(|head| head.manifest.generation);
    let newer = if generation(Lane::B) > generation(Lane::A) { Lane::B } else { Lane::A };
    for lane in [newer, newer.other()] {
        let Some(head) = catalog.heads[lane.index()] else { continue };
        let older = catalog.heads[lane.other().index()].filter(|_| lane == newer);
        match load(objects, catalog, lane, head, older.map(|older| older.position.group), only) {
            Ok((manifest, snapshot)) => {
                // The older lane can take a delta if everything since its cut is in our deltas.
                if older.is_some_and(|older| manifest.layers[0].cut <= older.position.group) {
                    choice.lanes[lane.other().index()] = LaneState::Unverified;
                    objects.env.sometimes(Sometimes::RecoveryKeepsOlderLane, true);
                }
                choice.lanes[lane.index()] = LaneState::verified(&objects.env, Arc::new(manifest));
                choice.report.checkpoint = Some(head.manifest.generation);
                choice.loaded = Some((head, snapshot));
                break;
            }
            Err(error @ Error::NewerFormat { .. }) => return Err(error),
            Err(error) => {
                choice.lanes[lane.index()] = LaneState::Broken;
                choice
                    .report
                    .rejected
                    .push(Rejected { id: head.manifest.generation, reason: error.to_string() });
                objects.env.sometimes(Sometimes::RecoveryRejectsCheckpoint, true);
                if !error.is_damage() {
                    objects.env.sometimes(Sometimes::RecoveryMeetsReadError, true);
                    choice.io_error = Some(error);
                }
            }
        }
    }
    Ok(choice)
}

fn load(
    objects: &Objects,
    catalog: &Catalog,
    lane: Lane,
    head: Head,
    other_lane_at: Option<Group>,
    only: Option<Entity>,
) -> Result<(checkpoint::Manifest, Snapshot)> {
    let manifest = objects.manifest(head.manifest)?;
    let signals_are_known = manifest.schema.signals().len() <= catalog.schema.signals().len();
    if (manifest.lane, manifest.position) != (lane, head.position) || !signals_are_known {
        let name = format_args!("checkpoint {}", manifest.generation);
        return Err(Error::damaged(name, "it is not what the log says it is"));
    }
    let snapshot = match only {
        Some(entity) => checkpoint::load_entity(objects, &manifest, entity)?,
        None => checkpoint::load(objects, &manifest, other_lane_at)?,
    };
    Ok((manifest, snapshot))
}

impl Choice {
    fn into_error(self, log: &LogDir) -> Error {
        let reasons: String =
            self.report.rejected.iter().map(|rejected| format!("{}; ", rejected.reason)).collect();
        self.io_error.unwrap_or_else(|| {
            let store = log.path().parent().unwrap_or(log.path());
            let detail = format_args!("{reasons}the log does not reach back far enough to do without a checkpoint. {ADVICE}");
            Error::damaged(store.display(), detail)
        })
    }
}
