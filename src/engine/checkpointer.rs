//! Decides when a checkpoint is taken, in which lane and on what, and cleans up after it.
//!
//! A checkpoint goes through four stages: verify the chunks that it will inherit, cut the ledger,
//! store the chunks, and publish a catalog that names it. Only then may anything be thrown away.

use std::sync::Arc;
use std::time::Duration;

use super::Core;
use super::lane_state::{LaneState, Progress, deltas_between_scrubs, takes_delta};
use super::writer::Writer;
use crate::checkpoint::{Catalog, CheckpointWriter, Collector, Head, Manifest, Objects, Stored};
use crate::env::{RarePath, Sometimes};
use crate::signals::{Lane, Schema};
use crate::wal::Record;
use crate::{CrashPoint, Error, Result, Timestamp};

enum Job {
    Verify { lane: Lane, progress: Progress },
    Store(Box<Pending>),
}

/// A checkpoint that is being stored, and how long its lane may then go unverified.
pub(super) struct Pending {
    output: CheckpointWriter,
    deltas_left: u32,
}

/// A stored checkpoint that no catalog names yet.
pub(super) struct Ready {
    pub stored: Stored,
    deltas_left: u32,
}

pub(super) struct Checkpointer {
    /// The catalog that the log holds, but for generations taken since.
    pub catalog: Catalog,
    lanes: [LaneState; 2],
    collector: Collector,
    job: Option<Job>,
    needs_cleaning: bool,
    interval: Duration,
    chunk_entries: usize,
    last_due: Timestamp,
}

impl Checkpointer {
    pub fn new(
        catalog: Catalog,
        lanes: [LaneState; 2],
        interval: Duration,
        chunk_entries: usize,
        now: Timestamp,
    ) -> Self {
        let mut collector = Collector::default();
        for lane_state in &lanes {
            if let LaneState::Verified { manifest, .. } = lane_state {
                collector.remember(manifest);
            }
        }
        Self {
            catalog,
            lanes,
            collector,
            job: None,
            needs_cleaning: true,
            interval,
            chunk_entries,
            last_due: now,
        }
    }

    fn is_broken(&self, lane: Lane) -> bool {
        matches!(self.lanes[lane.index()], LaneState::Broken)
    }

    /// The checkpoint that recovery would use.
    pub fn newest(&self) -> Option<(Lane, Head)> {
        let sound = Lane::BOTH.into_iter().filter(|&lane| !self.is_broken(lane));
        let heads = sound.filter_map(|lane| Some((lane, self.catalog.heads[lane.index()]?)));
        heads.max_by_key(|(_, head)| head.manifest.generation)
    }

    /// The lane that needs a checkpoint, if one does: a broken one, or else the older.
    fn due_lane(&self, writer: &Writer) -> Option<Lane> {
        let broken = Lane::BOTH.into_iter().find(|&lane| self.is_broken(lane));
        let (older, covered) = match self.newest() {
            Some((lane, head)) => (lane.other(), head.position.group),
            None => (Lane::A, Default::default()),
        };
        broken.or((writer.changed_before > covered).then_some(older))
    }

    pub fn tick(&mut self, core: &Core) -> Result<bool> {
        core.writer().check()?;
        if self.job.is_none() && !self.needs_cleaning && self.interval_has_passed(core) {
            self.start(core);
        }
        if self.job.is_some() {
            self.advance(core)?;
        } else if self.needs_cleaning {
            self.clean(core)?;
        } else {
            return Ok(core.objects.storage.maintain()?);
        }
        Ok(true)
    }

    fn interval_has_passed(&mut self, core: &Core) -> bool {
        // A clock that jumps back must not put the next checkpoint off.
        let now = core.objects.env.now();
        let passed = u128::from(now.as_nanos().abs_diff(self.last_due.as_nanos()))
            >= self.interval.as_nanos()
            || core.objects.env.buggify(RarePath::CheckpointComesEarly);
        if passed {
            self.last_due = now;
        }
        passed
    }

    fn start(&mut self, core: &Core) {
        let due = self.due_lane(&core.writer());
        if let Some(lane_state @ LaneState::Verified { .. }) =
            due.map(|lane| &mut self.lanes[lane.index()])
            && core.objects.env.buggify(RarePath::CheckpointScrubsEarly)
        {
            *lane_state = LaneState::Unverified;
        }
        self.job = due.map(|lane| Job::Verify { lane, progress: None });
    }

    /// Takes a checkpoint if one is due, and cleans up.
    pub fn checkpoint(&mut self, core: &Core) -> Result<()> {
        core.writer().check()?;
        self.finish_job(core)?;
        self.start(core);
        self.finish_job(core)?;
        self.heal(core)?;
        self.clean_or_warn(core);
        Ok(())
    }

    /// Gives each broken lane a new checkpoint.
    pub fn heal(&mut self, core: &Core) -> Result<()> {
        for lane in Lane::BOTH {
            if self.is_broken(lane) {
                self.job = Some(Job::Verify { lane, progress: None });
                self.finish_job(core)?;
            }
        }
        Ok(())
    }

    fn finish_job(&mut self, core: &Core) -> Result<()> {
        while self.job.is_some() {
            self.advance(core)?;
        }
        Ok(())
    }

    /// One step of the job. An error abandons it.
    fn advance(&mut self, core: &Core) -> Result<()> {
        let _span = tracing::info_span!("checkpoint").entered();
        self.job = match self.job.take() {
            None => None,
            Some(Job::Verify { lane, mut progress }) => {
                Some(if self.verify_step(&core.objects, lane, &mut progress) {
                    let writer = core.writer();
                    writer.check()?;
                    Job::Store(Box::new(self.cut(core, &writer, lane)))
                } else {
                    Job::Verify { lane, progress }
                })
            }
            Some(Job::Store(mut pending)) => match pending
                .output
                .step(&core.objects, &mut self.collector)
            {
                Ok(None) => Some(Job::Store(pending)),
                Ok(Some(stored)) => {
                    let ready = Ready { stored, deltas_left: pending.deltas_left };
                    self.publish(core, &mut core.writer(), self.catalog.clone(), &[ready], None)?;
                    None
                }
                Err(failure) => {
                    core.objects.env.sometimes(Sometimes::CheckpointIsAbandoned, true);
                    return Err(self.abandon(&mut core.writer(), failure.error, failure.in_sync));
                }
            },
        };
        Ok(())
    }

    fn abandon(&mut self, writer: &mut Writer, error: Error, in_sync: bool) -> Error {
        self.needs_cleaning = true;
        if in_sync {
            writer.fail(&error);
        }
        error
    }

    fn verify_step(&mut self, objects: &Objects, lane: Lane, progress: &mut Progress) -> bool {
        self.lanes[lane.index()].verify_step(
            objects,
            lane,
            self.catalog.heads[lane.index()],
            progress,
        )
    }

    /// Readies a lane for a checkpoint that a caller waits for and may one day roll back to. Its
    /// chunks are verified however lately that was done. If nothing has changed it is the newest lane,
    /// whose chunks it then shares.
    pub fn prepare(&mut self, core: &Core) -> Result<Lane> {
        core.writer().check()?;
        self.finish_job(core)?;
        let newest = self.newest().map(|(lane, _)| lane);
        let lane = self.due_lane(&core.writer()).or(newest).unwrap_or(Lane::A);
        if let lane_state @ LaneState::Verified { .. } = &mut self.lanes[lane.index()] {
            *lane_state = LaneState::Unverified;
        }
        let mut progress = None;
        while !self.verify_step(&core.objects, lane, &mut progress) {}
        Ok(lane)
    }

    /// Cuts the ledger for `lane`: a delta while the deltas stay smaller than the ledger.
    pub fn cut(&mut self, core: &Core, writer: &Writer, lane: Lane) -> Pending {
        let (env, mut contents) = (&core.objects.env, core.ledger.contents_mut());
        let (changed, entries) = (contents.table.changed(lane), contents.table.len());
        // The cut takes the lane's record of changes, so only its own success can be built on.
        let lane_state = match &mut self.lanes[lane.index()] {
            LaneState::Broken => LaneState::Broken,
            lane_state => std::mem::take(lane_state),
        };
        let (parent, deltas_left) = match &lane_state {
            LaneState::Verified { manifest, deltas_left }
                if takes_delta(env, manifest, changed, entries)
                    && !env.buggify(RarePath::CheckpointRebases) =>
            {
                (Some(&**manifest), deltas_left - 1)
            }
            _ => (None, deltas_between_scrubs(env)),
        };
        env.sometimes(Sometimes::CheckpointIsDelta, parent.is_some());
        env.sometimes(Sometimes::CheckpointScrubIsDue, deltas_left == 0);
        if env.self_checks() {
            contents.table.check();
        }
        let cut = writer.cut(&mut contents, lane, parent.is_none());
        drop(contents);
        env.reach(CrashPoint::CheckpointPostCut);
        Pending { output: self.begin(core, lane, parent, cut).output, deltas_left }
    }

    pub fn begin(
        &mut self,
        core: &Core,
        lane: Lane,
        parent: Option<&Manifest>,
        cut: crate::checkpoint::Cut,
    ) -> Pending {
        let output = CheckpointWriter::new(
            self.catalog.take_generation(),
            lane,
            parent,
            cut,
            self.chunk_entries,
        );
        Pending { output, deltas_left: deltas_between_scrubs(&core.objects.env) }
    }

    /// Stores a checkpoint to the end. `writer` is the caller's lock, if it holds one.
    pub fn store(
        &mut self,
        core: &Core,
        writer: Option<&mut Writer>,
        mut pending: Pending,
    ) -> Result<Ready> {
        let _span = tracing::info_span!("checkpoint").entered();
        match (pending.output.finish(&core.objects, &mut self.collector), writer) {
            (Ok(stored), _) => Ok(Ready { stored, deltas_left: pending.deltas_left }),
            (Err(failure), Some(writer)) => {
                Err(self.abandon(writer, failure.error, failure.in_sync))
            }
            (Err(failure), None) => {
                Err(self.abandon(&mut core.writer(), failure.error, failure.in_sync))
            }
        }
    }

    /// Logs `catalog` with these checkpoints as their lanes' heads, in one group with `also`.
    pub fn publish(
        &mut self,
        core: &Core,
        writer: &mut Writer,
        mut catalog: Catalog,
        heads: &[Ready],
        also: Option<Record>,
    ) -> Result<()> {
        catalog.next_generation = self.catalog.next_generation;
        for lane in Lane::BOTH.into_iter().filter(|&lane| self.is_broken(lane)) {
            // The log must not be trimmed on the strength of a checkpoint that cannot be loaded.
            catalog.heads[lane.index()] = None;
            core.objects.env.sometimes(Sometimes::CheckpointDropsBrokenLane, true);
        }
        let is_rollback = matches!(also, Some(Record::Rollback(_)));
        assert!(
            !is_rollback || (heads.len() == 2 && !catalog.log_alone),
            "replay could cross a rollback"
        );
        let end = writer.log.end();
        for Ready { stored, .. } in heads {
            let at = stored.head.position;
            let is_logged = at.group <= end.group && at.sequence <= end.sequence;
            assert!(
                if is_rollback { at == end.after(1) } else { is_logged },
                "a checkpoint is ahead of the log"
            );
            catalog.heads[stored.manifest.lane.index()] = Some(stored.head);
        }
        assert!(
            catalog.manifests().all(|manifest| manifest.generation < catalog.next_generation),
            "a generation would be given out twice"
        );
        let bytes = catalog.encode();
        if core.objects.env.self_checks() {
            assert_eq!(
                Catalog::decode(&bytes).as_ref(),
                Ok(&catalog),
                "a catalog reads back otherwise"
            );
        }
        let records: Vec<_> = [Record::Catalog(bytes.into())].into_iter().chain(also).collect();
        writer.write(&core.ledger, &records)?;
        for Ready { stored, deltas_left } in heads {
            self.lanes[stored.manifest.lane.index()] = match *deltas_left {
                0 => LaneState::Unverified,
                deltas_left => {
                    LaneState::Verified { manifest: Arc::clone(&stored.manifest), deltas_left }
                }
            };
            core.objects.env.reach(CrashPoint::CheckpointPostPublish);
        }
        self.catalog = catalog;
        self.needs_cleaning = true;
        Ok(())
    }

    /// The catalog for a change to the named checkpoints, which also stores the policy's retention.
    pub fn catalog_to_change(&self, core: &Core) -> Catalog {
        Catalog { retention: core.policy.retention, ..self.catalog.clone() }
    }

    /// Logs added or changed signals, if there are any.
    pub fn add_signals(&mut self, core: &Core, signals: &Schema) -> Result<()> {
        let Some(schema) = self.catalog.schema.merged(signals)?.map(Arc::new) else {
            return Ok(());
        };
        let catalog = Catalog { schema: Arc::clone(&schema), ..self.catalog.clone() };
        self.publish(core, &mut core.writer(), catalog, &[], None)?;
        core.ledger.contents_mut().schema = schema;
        Ok(())
    }

    /// Removes the segments and objects that the catalog no longer needs.
    fn clean(&mut self, core: &Core) -> Result<()> {
        assert!(self.job.is_none(), "the chunks of a checkpoint under way would be collected");
        self.needs_cleaning = false;
        let mut writer = core.writer();
        // Damage to the log's last group is cut off, which would bring back the catalog before it.
        writer.with_log(|log| log.seal())?;
        let trim = writer.log.dir().trim(self.catalog.log_floor());
        drop(writer);
        trim.run(&core.objects.env)?;
        self.collector.collect(&core.objects, &self.catalog)
    }

    /// What is not removed now is removed after the next checkpoint or the next start.
    pub fn clean_or_warn(&mut self, core: &Core) {
        if self.job.is_none()
            && self.needs_cleaning
            && let Err(error) = self.clean(core)
        {
            tracing::warn!(%error, "old segments or chunks could not be removed");
        }
    }
}
