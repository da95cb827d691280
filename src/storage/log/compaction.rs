//! Reclaims space by moving the live records of the oldest segment to the end of the log.
//!
//! Going oldest first means that no older record is left for a delete to hide, so deletes are never
//! copied. A pass goes through the index once, to learn which keys each segment holds.

use std::ops::Bound;
use std::sync::Arc;

use super::LogBackend;
use super::frame::{Location, Value};
use super::writer::{Compaction, Writer};
use crate::env::{CrashPoint, Knob, RarePath, Sometimes};
use crate::storage::StorageError;
use crate::storage::tree::Named;

impl LogBackend {
    /// Does one step, and returns whether a pass is still under way.
    pub(super) fn compaction_step(&self, writer: &mut Writer) -> Result<bool, StorageError> {
        let goal = match writer.compaction.goal {
            Some(goal) => goal,
            None if self.compaction_is_due(writer) => {
                self.seal(writer)?;
                writer.compaction = Compaction::new(false);
                *writer.compaction.goal.insert(writer.end)
            }
            None => return Ok(false),
        };
        self.move_records(writer, goal)?;
        self.remove_unused(writer, goal)?;
        if writer.head.commit.start < goal {
            self.env.sometimes(Sometimes::BackendCompactsInSteps, true);
            return Ok(true);
        }
        writer.compaction.goal = None;
        Ok(writer.compaction.requested)
    }

    fn step_bytes(&self) -> u64 {
        self.options.file_bytes.min(self.env.knob(Knob::CompactionStepBytes) as u64)
    }

    fn compaction_is_due(&self, writer: &Writer) -> bool {
        let live = self.index().live_bytes();
        let garbage = writer.end - writer.head.commit.start - live;
        writer.compaction.requested
            || garbage > writer.compaction.overhead_bytes + live.max(self.step_bytes())
            || (garbage > 0 && self.env.buggify(RarePath::BackendCompactsEarly))
    }

    /// Notes some more keys under the segments that hold their values. Returns whether all are noted.
    /// Whatever is written meanwhile lies past `goal`.
    fn search(&self, compaction: &mut Compaction, goal: u64) -> bool {
        let Some(after) = &compaction.unsearched else { return true };
        let index = self.index();
        let mut keys =
            index.keys.range::<[u8], _>((after.as_ref().map(|it| &**it), Bound::Unbounded));
        let mut last = None;
        for (key, &location) in keys.by_ref().take(self.env.knob(Knob::CompactionStepKeys)) {
            if location.address < goal {
                let holder = index.segment(location).start;
                compaction.to_move.entry(holder).or_default().push_back(key.clone());
            }
            last = Some(key);
        }
        compaction.unsearched = keys.next().and(last.cloned()).map(Bound::Excluded);
        compaction.unsearched.is_none()
    }

    fn move_records(&self, writer: &mut Writer, goal: u64) -> Result<(), StorageError> {
        let oldest = self.index().segments.first().map(|it| (it.segment.clone(), it.live_bytes));
        let Some((segment, 1..)) = oldest else { return Ok(()) };
        if segment.start >= goal || !self.search(&mut writer.compaction, goal) {
            return Ok(());
        }
        let index = self.index();
        let keys = writer.compaction.to_move.get(&segment.start).into_iter().flatten();
        let (mut records, mut bytes, mut seen) = (Vec::<(Arc<[u8]>, Location)>::new(), 0, 0);
        for key in keys.take(self.env.knob(Knob::CompactionStepKeys)) {
            if bytes >= self.step_bytes() {
                break;
            }
            if let Some(&location) = index.keys.get(key).filter(|it| it.address < goal) {
                bytes += location.footprint(key);
                records.push((key.clone(), location));
            }
            seen += 1;
        }
        drop(index);

        if !records.is_empty() {
            let values = records.iter().map(|&(_, location)| segment.read_raw(location));
            let values = values.collect::<Result<Vec<_>, _>>()?;
            let changes = records.iter().zip(&values).map(|((key, location), bytes)| {
                // A value that is gone becomes an empty one, which fails the same checksum.
                let bytes = bytes.as_deref().unwrap_or_default();
                (&**key, Some(Value { bytes, checksum: location.checksum }))
            });
            let before = writer.end;
            self.append(writer, &changes.collect::<Vec<_>>())?;
            writer.compaction.overhead_bytes += (writer.end - before).saturating_sub(bytes);
            self.env.reach(CrashPoint::CompactionPostCopy);
        }
        writer.compaction.to_move.entry(segment.start).or_default().drain(..seen);
        Ok(())
    }

    /// Removes the oldest segments, as far as nothing in them is in use.
    fn remove_unused(&self, writer: &mut Writer, goal: u64) -> Result<(), StorageError> {
        let index = self.index();
        let segments = index.segments.iter();
        let count = segments.take_while(|it| it.live_bytes == 0 && it.segment.start < goal).count();
        let start = index.segments.get(count).map_or(writer.end, |kept| kept.segment.start);
        drop(index);
        if start == writer.head.commit.start {
            return Ok(());
        }
        self.commit_from(writer, start)?;
        writer.compaction.to_move = writer.compaction.to_move.split_off(&start);
        self.env.reach(CrashPoint::CompactionPreRemove);
        // No sync is needed: the next open removes a segment that comes back.
        let unused: Vec<_> = self.index_mut().segments.drain(..count).collect();
        for path in unused.iter().map(|usage| &usage.segment.path) {
            self.env.fs().remove_file(path).named("remove", path)?;
        }
        self.env.reach(CrashPoint::CompactionPostRemove);
        Ok(())
    }
}
