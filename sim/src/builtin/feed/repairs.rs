//! Whatever is done to the files, `repair` gives the whole content or says that it does not.

use brownout::Env;
use brownout::feed::{RepairReport, Snapshot, SnapshotStore};

use super::stream::Stream;
use crate::builtin::expect::{require, same, unexcused};
use crate::builtin::harm::{self, Harm, HarmKind, Hit};
use crate::{Disk, Result};

const INVARIANT: &str = "whole-or-refused";
const SALVAGE: &str = "saves-what-is-left";
const REPAIRED: &str = "repaired";

/// A copy of the store in `dir`, which has flushed `content`.
pub(super) struct FlushedCopy<'a> {
    pub disk: &'a Disk,
    pub env: &'a Env,
    pub dir: &'a str,
    pub content: &'a Snapshot,
    pub stream: &'a Stream,
}

impl FlushedCopy<'_> {
    /// Returns whether a repaired store was checked.
    pub fn check_repair(&self, harms: &[Harm]) -> Result<bool> {
        let hits = harm::inflict(self.disk, self.dir, harms)?;
        unexcused(INVARIANT, format_args!("after harm to {hits:?}"), self.repair(&hits))
    }

    fn repair(&self, hits: &[Hit]) -> Result<bool> {
        let store = || SnapshotStore::builder().env(self.env.clone());
        let report = match store().repair(self.dir, REPAIRED) {
            Err(error)
                if error.is_damage() && hits.len() > usize::from(self.content.cursor > 0) =>
            {
                return Ok(false);
            }
            Err(error @ brownout::Error::NotAStore { .. }) if hits.len() == 1 => Err(error)?,
            Err(error) if harm::explain(hits, &error) => return Ok(false),
            report => report?,
        };
        self.disk.crash_losing_all();
        let mut repaired = store().create(false).open(REPAIRED)?;
        let found = repaired.load()?;
        let sizes = (found.entries.len() as u64, found.cursor);
        same(INVARIANT, "the new store is not as reported", (report.keys, report.cursor), sizes)?;
        // The head says where the log starts and ends, so with it a segment at either end goes unseen.
        if hits.iter().any(|(_, path)| path.ends_with("head")) && !harm::spare_the_data(hits) {
            return Ok(true);
        }
        self.check_losses(hits, &report, &found)?;

        let mut stream = self.stream.clone();
        stream.feed(&mut Default::default(), &mut repaired)?;
        let is_mended = stream.is_mirrored_by(&repaired.load()?);
        require!(
            INVARIANT,
            is_mended,
            "after harm to {hits:?}, a follower leaves {report:?} stale"
        );
        Ok(true)
    }

    fn check_losses(&self, hits: &[Hit], report: &RepairReport, found: &Snapshot) -> Result<()> {
        if report.losses.is_empty() {
            let what = format_args!("after harm to {hits:?}, repair has lost keys in silence");
            same(INVARIANT, what, self.content, found)?;
        }
        let is_a_fold = self.stream.locate(found, Default::default()).is_some();
        let is_honest = found.cursor == 0 || is_a_fold;
        require!(INVARIANT, is_honest, "after harm to {hits:?}, the cursor of {report:?} is false");
        let differs = |(key, value): &(_, _)| found.entries.get(*key) != Some(*value);
        let lost = self.content.entries.iter().filter(differs).count();
        let is_too_much = match hits {
            _ if harm::spare_the_data(hits) => !report.losses.is_empty(),
            // Without its cursor, a store does not know which of its lanes is in use.
            [(HarmKind::Flip, _)] => lost > 1 && !report.losses[0].contains("cursor"),
            _ => false,
        };
        require!(SALVAGE, !is_too_much, "harm to {hits:?} has cost {lost} keys: {report:?}");
        Ok(())
    }
}
