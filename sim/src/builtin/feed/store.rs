//! A feed store with its follower, and the checks of what it holds against the stream.

use std::collections::BTreeMap;
use std::time::Duration;

use brownout::feed::{Follower, Page, Progress, Snapshot, SnapshotStore, Summary};

use super::ops::{FeedConfig, FeedOp};
use super::repairs::FlushedCopy;
use super::stream::{Connection, Delivery, Position, STEPS_TO_CATCH_UP, Stream};
use super::transfers::Transfer;
use super::{FeedDamage, misuse, reads, restores};
use crate::builtin::expect::{require, same, unexcused};
use crate::builtin::harm::copy_of;
use crate::{Error, Mismatch, Result, Run};

pub(super) const DB: &str = "db";
/// Longer than any pause between two audits, and than any wait for a flush.
pub(super) const LONG_WAIT: Duration = Duration::from_secs(3600);

type FeedRun = Run<FeedConfig, FeedScratch>;

#[derive(Clone, Default)]
pub(super) struct FeedScratch {
    pub stream: Stream,
    /// No recovery may go back before this.
    floor: Position,
    pub transfer: Transfer,
    last_read: Option<(Snapshot, Summary)>,
    /// Whether a page has begun past the store's cursor.
    has_outrun: bool,
}

pub(super) struct FeedStore {
    pub store: SnapshotStore,
    follower: Follower,
    progress: Progress,
    /// Whether the last step failed. It may have ended a resynchronisation that `progress` lacks.
    step_failed: bool,
}

impl FeedStore {
    pub fn new(store: SnapshotStore) -> Self {
        Self { store, follower: Follower::new(), progress: Progress::default(), step_failed: false }
    }

    /// Returns whether the follower has caught up.
    pub fn step(&mut self, delivery: Delivery, burst: &[u8], run: &mut FeedRun) -> Result<bool> {
        let last_failed = std::mem::replace(&mut self.step_failed, true);
        let live = run.scratch.stream.versions();
        let cursor = self.store.cursor();
        let mut source = Connection::new(&mut run.scratch.stream, delivery, burst);
        let (stepped, page) = (self.follower.step(&mut self.store, &mut source), source.page);
        run.scratch.has_outrun |=
            cursor > 0 && page.as_ref().is_some_and(|it| it.first > cursor + 1);
        let progress = match stepped {
            Err(brownout::Error::Feed(_)) => {
                run.fault("disconnect");
                return Ok(false);
            }
            progress => progress?,
        };
        self.step_failed = false;
        let before = std::mem::replace(&mut self.progress, progress);
        if let Some(page) = page.filter(|_| !last_failed) {
            self.check_progress(before, cursor, &page, run)?;
        }
        if delivery.redeliver > 0 {
            run.fault("redelivery");
        }
        if progress.resyncs > before.resyncs {
            run.count("resynchronised");
        }
        if progress.pruned > before.pruned {
            run.count("dropped_key_removed");
        }
        if burst.iter().any(|key| live.get(key).is_some_and(|&it| it > before.position)) {
            run.fault("superseded_in_read");
        }
        if progress.caught_up || (progress.resyncs > before.resyncs && !last_failed) {
            self.check_fresh(&live, run)?;
        }
        Ok(progress.caught_up)
    }

    /// While nothing has called for a resynchronisation, a step applies just what is new.
    fn check_progress(
        &self,
        before: Progress,
        cursor: u64,
        page: &Page,
        run: &FeedRun,
    ) -> Result<()> {
        let was_recreated = run.scratch.stream.end().0 > 0;
        if was_recreated || run.scratch.has_outrun || FeedDamage::on(run.disk()) > FeedDamage::None
        {
            return Ok(());
        }
        let new = page.changes.iter().filter(|(sequence, _)| *sequence > cursor).count() as u64;
        let expected = (before.applied + new, page.through.max(cursor), page.last, 0);
        let Progress { applied, position, last, resyncs, caught_up, .. } = self.progress;
        let what = "the changes applied, the position, the end or the resynchronisations are wrong";
        same("true-reply", what, expected, (applied, position, last, resyncs))?;
        require!("true-reply", !caught_up || position >= last, "the follower has caught up early");
        Ok(())
    }

    /// Each key that was `live` when the step began must be there, at that version or a later one.
    fn check_fresh(&self, live: &BTreeMap<u8, u64>, run: &FeedRun) -> Result<()> {
        let snapshot = match run.disk().undisturbed(|| self.store.load()) {
            // `check` decides whether there is a cause for damage.
            Err(error) if error.is_damage() => return Ok(()),
            snapshot => snapshot?,
        };
        let held = |key: u8| snapshot.entries.get(&[key][..]).map(|it| it.version);
        let Some((key, version)) = live.iter().find(|&(&key, &it)| held(key) < Some(it)) else {
            return Ok(());
        };
        let message = format!(
            "the follower has caught up without version {version} of key {key}, with {}",
            describe(&snapshot)
        );
        Err(Error::violation("feed-has-live-keys", message))
    }

    pub fn catch_up(&mut self, run: &mut FeedRun) -> Result<()> {
        (self.follower, self.progress) = Default::default();
        self.resume(run)
    }

    /// An audit that was under way may have listed the changes too early, so it takes a second one.
    pub fn resume_after_a_wait(&mut self, run: &mut FeedRun) -> Result<()> {
        for _ in 0..STEPS_TO_CATCH_UP {
            if self.step(Delivery::FULL, &[], run)? {
                break;
            }
        }
        run.disk().advance(LONG_WAIT);
        self.resume(run)
    }

    pub fn read(&self, run: &mut FeedRun) -> Result<()> {
        let (store, disk) = (&self.store, run.disk().clone());
        disk.undisturbed(|| {
            let content = match store.load() {
                Err(error) if error.is_damage() => None,
                content => Some(content?),
            };
            reads::check_verdict(
                store,
                content.is_some(),
                FeedDamage::on(&disk) > FeedDamage::None,
            )?;
            if let Some(content) = content {
                let earlier = run.scratch.last_read.as_ref();
                run.scratch.last_read = Some(reads::check(store, &content, earlier)?);
            }
            Ok(())
        })
    }

    /// The store must just have been flushed.
    pub fn on_a_copy(&self, op: &FeedOp, run: &mut FeedRun) -> Result<()> {
        let is_calm = !run.call_has_failed() && FeedDamage::on(run.disk()) == FeedDamage::None;
        if !is_calm || run.disk().is_halted() {
            return Ok(());
        }
        let (disk, stream) = (&copy_of(run.disk()), &run.scratch.stream);
        let env = &run.config.knobs.apply(disk.env());
        let checked = match op {
            FeedOp::Repair(harms) => {
                let content = &run.disk().undisturbed(|| self.store.load())?;
                if (FlushedCopy { disk, env, dir: DB, content, stream }).check_repair(harms)? {
                    run.count("repair_checked");
                }
                Ok(())
            }
            FeedOp::Ship(tampering) => tampering.check(disk, env, |dest| {
                SnapshotStore::builder().env(env.clone()).open(DB)?.export(dest)
            }),
            &FeedOp::Restore { lost, others } => {
                restores::of_the_stream(env, DB, stream.clone(), lost, others)
            }
            FeedOp::ShipFromMemory => misuse::export_from_memory(disk, env, stream.clone()),
            _ => misuse::of_the_feed(disk, env, DB, stream.clone()),
        };
        unexcused("liveness", format_args!("on a copy of the store, {op:?} failed"), checked)
    }

    fn resume(&mut self, run: &mut FeedRun) -> Result<()> {
        for _ in 0..STEPS_TO_CATCH_UP {
            if self.step(Delivery::FULL, &[], run)? {
                let snapshot = run.disk().undisturbed(|| self.store.load())?;
                if run.scratch.stream.is_mirrored_by(&snapshot) {
                    return Ok(());
                }
                let message = format!("the follower has caught up, with {}", describe(&snapshot));
                return Err(Error::violation("feed-equals-source", message));
            }
        }
        Err(Error::violation("liveness", "the follower never catches up"))
    }

    /// Checks the content against the stream. If it is `durable`, no recovery may take it back.
    pub fn check(&self, durable: bool, run: &mut FeedRun) -> Result<()> {
        let harm = FeedDamage::on(run.disk());
        if harm == FeedDamage::Head || (harm > FeedDamage::None && self.store.needs_resync()) {
            run.scratch.floor = Position::default();
        }
        let snapshot = match run.disk().undisturbed(|| self.store.load()) {
            Err(error) if error.is_damage() && harm > FeedDamage::None => {
                run.count("damage_refused");
                return Ok(());
            }
            snapshot => snapshot?,
        };
        let FeedScratch { stream, floor, .. } = &mut run.scratch;
        let Some(position) = stream.locate(&snapshot, *floor) else {
            let expected =
                format!("the fold of incarnation {} to cursor {} or later", floor.0, floor.1);
            let states = Mismatch::new(expected, describe(&snapshot));
            return Err(Error::mismatch("feed-is-fold", "the stream never held this", states));
        };
        if durable {
            *floor = position;
        }
        Ok(())
    }
}

fn describe(snapshot: &Snapshot) -> String {
    let versions: Vec<_> = snapshot.entries.iter().map(|(key, it)| (key[0], it.version)).collect();
    format!("cursor {} and (key, version) {versions:?}", snapshot.cursor)
}
