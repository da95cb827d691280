//! Opening a store: recover it, upgrade it or create it, then make what was found durable.

use std::sync::Arc;

use super::builder::EngineBuilder;
use super::checkpointer::Checkpointer;
use super::group_commit::CommitQueue;
use super::lane_state::LaneState;
use super::recovery::{self, Recovered};
use super::writer::{self, Writer};
use super::{CheckpointPolicy, Core, Engine, Tuning};
use crate::checkpoint::flat;
use crate::checkpoint::{Catalog, CheckpointWriter, Collector, Objects, Snapshot};
use crate::directory::{Access, Inspected, LOST_IDENTITY, Stage, StoreDir, not_a_store, settle};
use crate::error::{IoContext, with_advice};
use crate::signals::{Entity, Lane, LedgerReader};
use crate::sync::Mutex;
use crate::wal::{Group, Log, LogDir, Position, Tail, Version};
use crate::{CrashPoint, Error, Result, Sequence, StoreKind};

/// A store's files, open and unchanged.
pub(super) struct Found {
    pub log: LogDir,
    /// `None` if the log has no segment.
    pub end: Option<(Tail, Catalog)>,
    pub backend: Inspected,
}

/// Where a store's state came from.
#[expect(clippy::large_enum_variant, reason = "there is one for each opening")]
enum Origin {
    Log(Tail),
    Flat(Position),
    Nothing,
}

impl EngineBuilder {
    pub(super) fn directory(&self, access: Access) -> Result<StoreDir> {
        StoreDir::open(&self.environment(), &self.path, StoreKind::Ledger, self.backend, access)
    }

    /// Reads the log's end, and then opens the backend, which therefore holds the checkpoints that
    /// the log names. `thorough` is as for [`StoreDir::inspect_backend`].
    pub(super) fn inspect(&self, dir: &StoreDir, thorough: bool) -> Result<Found> {
        let attempt = || {
            let mut log = LogDir::list(dir.env(), &self.path)?;
            if dir.is_read_only() {
                log.hold_open();
            }
            let tail = Tail::read(&log).map_err(with_advice)?;
            let catalog = tail.as_ref().map(recovery::read_catalog).transpose()?;
            let backend = match &self.storage {
                Some(storage) => Inspected::ready(Arc::clone(storage)),
                None => dir.inspect_backend(self.tuning.backend, thorough)?,
            };
            Ok(Found { log, end: tail.zip(catalog), backend })
        };
        if !dir.is_read_only() {
            return attempt();
        }
        // A writer moves the mark before it removes any segment or chunk.
        let has_moved = |found: &Found| {
            let mark = LogDir::list(dir.env(), &self.path).ok()?.mark();
            (mark != found.log.mark()).then(|| mark.name())
        };
        settle(dir.env(), attempt, has_moved)
    }

    /// Opens the store, recovering it if it was not closed.
    ///
    /// # Errors
    ///
    /// [`NotAStore`](Error::NotAStore) if the directory holds something else, and
    /// [`Locked`](Error::Locked) if another writer has it. [`NewerFormat`](Error::NewerFormat) if a
    /// later release wrote it, and [`Schema`](Error::Schema) if the schema would reinterpret it. An
    /// error for which [`is_damage`](Error::is_damage) holds if it cannot be recovered whole. None of
    /// these changes a file. [`Io`](Error::Io) or [`Storage`](Error::Storage) if the disk fails.
    pub fn open(self) -> Result<Engine> {
        let _span = tracing::info_span!("recovery", path = %self.path.display()).entered();
        self.tuning.validate()?;
        let mut dir = self.directory(Access::new(self.read_only, self.create))?;
        let Found { log, end, backend } = self.inspect(&dir, false)?;
        let objects = |storage| Objects { env: dir.env().clone(), storage };
        let found = objects(Arc::clone(&backend.storage));
        let (mut state, origin) = match end {
            Some((tail, catalog)) => {
                let state = self.recover(&found, &log, &tail, catalog);
                (state.map_err(|error| backend.name_the_file(error))?, Origin::Log(tail))
            }
            None => self.adopt(&found, &log, dir.stage())?,
        };
        drop(found);

        // Up to here nothing was written.
        let objects = objects(backend.take_over()?);
        let log = self.start_log(&objects, log, origin, &mut state)?;
        if !self.read_only {
            dir.finish()?;
        }

        let upgraded = state.catalog.upgraded;
        let mut engine = self.assemble(dir, objects, state, log);
        if !self.read_only {
            let core = &*engine.core;
            let mut checkpointer = core.checkpointer();
            checkpointer.add_signals(core, &self.schema)?;
            // The store is whole without these two, so a full disk does not keep it from opening.
            let tidied = if upgraded { flat::remove(&core.objects) } else { Ok(()) };
            if let Err(error) = checkpointer.heal(core).and(tidied) {
                tracing::warn!(%error, "a damaged or flat checkpoint could not be replaced yet");
            }
            core.writer().check()?;
        }
        engine.closed = false;
        if self.background && !self.read_only {
            engine.start_driver().at("start a thread for", &self.path)?;
        }
        Ok(engine)
    }

    fn recover(
        &self,
        objects: &Objects,
        log: &LogDir,
        tail: &Tail,
        catalog: Catalog,
    ) -> Result<Recovered> {
        catalog.schema.merged(&self.schema)?;
        let only = self.only.as_deref().map(Entity::from_text);
        // A reader admits no event, so it has no use for the ids.
        let dedup_ids = if self.read_only { 0 } else { self.tuning.dedup_ids };
        let state = recovery::recover_part(objects, log, tail, catalog, dedup_ids, only)?;
        objects.env.reach(CrashPoint::RecoveryPostReplay);
        Ok(state)
    }

    /// The state of a store that has no log: a new one, or one with a flat checkpoint.
    fn adopt(&self, objects: &Objects, log: &LogDir, stage: Stage) -> Result<(Recovered, Origin)> {
        if stage == Stage::Whole {
            let detail =
                "it holds no segment. Run \"brownout repair\" to salvage the last checkpoint.";
            return Err(Error::damaged(log.path().display(), detail));
        }
        let recovered =
            |catalog, snapshot| Recovered::new(catalog, snapshot, self.tuning.dedup_ids);
        match flat::read(&*objects.storage, &self.schema, objects.env.knobs())? {
            flat::Found::Whole(flat) => {
                let snapshot = Snapshot { table: flat.table, ..Snapshot::default() };
                let mut state =
                    recovered(Catalog { upgraded: true, ..self.new_catalog() }, snapshot);
                state.report.upgraded_from =
                    Some(if flat.meta.payload_hash.is_some() { 2 } else { 1 });
                Ok((state, Origin::Flat(first_position(Group(0), flat.meta.wal_sequence)?)))
            }
            flat::Found::HashMismatch => Err(Error::damaged(
                format_args!("the flat checkpoint in {}", self.path.display()),
                "it fails its BLAKE3 hash, and there is no log to fall back to",
            )),
            flat::Found::Nothing if stage == Stage::Bare => {
                let reason = "it has no BROWNOUT file, no log and no flat checkpoint";
                Err(not_a_store(&self.path, &format!("{reason}. {LOST_IDENTITY}")))
            }
            flat::Found::Nothing => {
                Ok((recovered(self.new_catalog(), Snapshot::empty(&objects.env)), Origin::Nothing))
            }
        }
    }

    fn start_log(
        &self,
        objects: &Objects,
        dir: LogDir,
        origin: Origin,
        state: &mut Recovered,
    ) -> Result<Log> {
        let segment_bytes = self.tuning.segment_bytes;
        match origin {
            Origin::Log(tail) if self.read_only => Ok(Log::read_only(dir, tail.end, Some(&tail))),
            Origin::Log(tail) => {
                let (log, torn) = Log::resume(dir, tail, segment_bytes)?;
                if let Some(torn) = &torn {
                    let (segment, offset, bytes) =
                        (torn.segment.display(), torn.offset, torn.bytes);
                    tracing::warn!(%segment, offset, bytes, "the log ended in a torn write, which was set aside");
                }
                state.report.torn_tail = torn;
                Ok(log)
            }
            Origin::Flat(start) if self.read_only => Ok(Log::read_only(dir, start, None)),
            Origin::Flat(start) => {
                seed_lanes(objects, state, start, &self.tuning)?;
                objects.env.reach(CrashPoint::UpgradePreCommit);
                let log = Log::create(
                    dir,
                    start,
                    Version::Integers,
                    state.catalog.encode(),
                    segment_bytes,
                )?;
                objects.env.reach(CrashPoint::UpgradePostCommit);
                Ok(log)
            }
            Origin::Nothing => Log::create(
                dir,
                Position::default(),
                Version::Integers,
                state.catalog.encode(),
                segment_bytes,
            ),
        }
    }

    pub(super) fn new_catalog(&self) -> Catalog {
        Catalog::new(Arc::new(self.schema.clone()), self.policy.unwrap_or_default().retention)
    }

    fn assemble(&self, dir: StoreDir, objects: Objects, state: Recovered, log: Log) -> Engine {
        let Recovered { catalog, contents, dedup, bookmark, changed_before, lanes, report } = state;
        let Tuning { group_events, group_delay, chunk_entries, .. } = self.tuning;
        let policy =
            self.policy.unwrap_or(CheckpointPolicy::default().with_retention(catalog.retention));
        let checkpointer = Checkpointer::new(
            catalog,
            lanes,
            self.checkpoint_interval,
            chunk_entries,
            objects.env.now(),
        );
        let core = Core {
            ledger: LedgerReader::new(contents),
            queue: CommitQueue::new(group_events, group_delay),
            writer: Mutex::new(Writer::new(log, dedup, bookmark, changed_before, self.read_only)),
            checkpointer: Mutex::new(checkpointer),
            objects,
            policy,
            confirmation: Arc::clone(&self.confirmation),
            report,
            dir,
        };
        // It counts as closed until it is handed out, so that a failed opening writes no checkpoint.
        Engine { driver: None, core: Arc::new(core), closed: true }
    }
}

/// Where the log starts in a store that has had `sequence` changes elsewhere.
pub(super) fn first_position(group: Group, sequence: Sequence) -> Result<Position> {
    if group.0.max(sequence.get()) >= 1 << 62 {
        return Err(Error::damaged("the checkpoint", "its sequence number is out of range"));
    }
    Ok(Position { group, sequence })
}

/// Stores a state that no log led to in both lanes, and makes them the catalog's heads.
pub(super) fn seed_lanes(
    objects: &Objects,
    state: &mut Recovered,
    start: Position,
    tuning: &Tuning,
) -> Result<()> {
    state.catalog.log_alone = false;
    for lane in Lane::BOTH {
        let cut =
            writer::cut(&mut state.contents, start, lane, true, state.dedup.ids(), &state.bookmark);
        let mut output = CheckpointWriter::new(
            state.catalog.take_generation(),
            lane,
            None,
            cut,
            tuning.chunk_entries,
        );
        let stored =
            output.finish(objects, &mut Collector::default()).map_err(|failure| failure.error)?;
        state.catalog.heads[lane.index()] = Some(stored.head);
        state.lanes[lane.index()] = LaneState::verified(&objects.env, stored.manifest);
    }
    Ok(())
}
