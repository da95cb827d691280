//! `repair` makes a sound store, lists what that lacks, and gives up no more than the harm has taken.

use std::collections::{BTreeMap, BTreeSet};

use brownout::{AlwaysYes, Engine, RepairReport, VerifyReport};

use super::contents::{Contents, own_keys};
use super::harmed::HarmedCopy;
use super::objects::Role;
use super::{StoreCopy, WHOLE};
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::copy_ops::Trouble;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::scratch::DB;
use crate::builtin::expect::{require, same};
use crate::builtin::harm::spare_the_data;
use crate::{Fault, Result};

pub(super) const SALVAGE: &str = "saves-what-is-left";
pub(super) const REPAIRED: &str = "repaired";
const BEFORE: &str = "those before the harm";

impl HarmedCopy<'_> {
    /// `verified` is what `verify` said. Returns the counter for what came of it.
    pub fn repair(
        &self,
        opens: bool,
        verified: Option<&VerifyReport>,
        trouble: Option<Trouble>,
    ) -> Result<Option<&'static str>> {
        let copy = StoreCopy::on(&self.copy.disk, self.copy.run);
        let report = match self.copy.store(DB).repair(REPAIRED) {
            Err(error) if self.is_refusal(&error) && !opens => {
                let has_checkpoint = self.original.status.checkpoint.is_some() && self.was_sound();
                let has_enough =
                    self.hits.is_empty() || (has_checkpoint && self.hit_only_the_log());
                let hits = &self.hits;
                require!(SALVAGE, !has_enough, "after harm to {hits:?} repair gives up: {error}");
                return Ok(None);
            }
            report => report?,
        };
        let after = StoreCopy::on(&self.copy.disk, self.copy.run);
        after.disk.crash_losing_all();
        let engine = open_repaired(&after, &report)?;
        let found = Contents::of(&engine);
        self.check_report(&report, &engine, &found, opens)?;
        if self.was_sound() {
            self.check_salvage(&report, &found, verified)?;
        }
        trouble.map_or(Ok(()), |trouble| trouble.check(&copy, &report, &found))?;
        self.check_rollback(&engine)?;
        Ok(Some(if report.losses.is_empty() { "repaired_whole" } else { "repaired_with_losses" }))
    }

    /// Nothing is lost in silence, and nothing is made up.
    fn check_report(
        &self,
        report: &RepairReport,
        engine: &Engine,
        found: &Contents,
        opens: bool,
    ) -> Result<()> {
        let (original, hits, own) = (&self.original, &self.hits, own_keys(engine)?);
        if self.must_tell && report.losses.is_empty() {
            original.check_all(WHOLE, BEFORE, found)?;
            // A backend that has lost all of them cannot tell that it had any, nor one that has lost
            // its head how far it went.
            let is_headless = hits.iter().any(|(_, path)| path.ends_with("head")) && hits.len() > 1;
            if (!own.is_empty() && !is_headless) || hits.is_empty() {
                same(WHOLE, "the caller's keys are lost in silence", &self.own_keys, &own)?;
            }
        } else if self.must_tell && opens {
            check_same_bits(BEFORE, &original.entries, &found.entries)?;
        }
        let has_names = found.entries.iter().any(|it| !it.entity.has_valid_id());
        let mut invented = own.iter().any(|(key, value)| self.own_keys.get(key) != Some(value))
            || (found.status.has_names && !original.status.has_names)
            || ((has_names || (original.status.has_names && hits.is_empty()))
                && !found.status.has_names);
        if original.only_grew() {
            let (had, has) = (counts(&original.entries), counts(&found.entries));
            invented |= has.iter().any(|(key, count)| had.get(key) < Some(count));
        }
        require!(WHOLE, !invented, "after harm to {hits:?}, repair has made something up");
        Ok(())
    }

    /// Holds the losses against what each kind of harm may cost.
    fn check_salvage(
        &self,
        report: &RepairReport,
        found: &Contents,
        verified: Option<&VerifyReport>,
    ) -> Result<()> {
        let (original, hits, losses) = (&self.original, &self.hits, &report.losses);
        let [manifests, chunks] =
            [Role::Manifest, Role::Chunk].map(|it| self.casualties.destroyed(it));
        let is_clean = verified.is_some_and(|it| it.findings.is_empty() && it.torn_tail.is_none());
        if (is_clean && self.own_keys.is_empty() && !self.may_look_flat())
            || (spare_the_data(hits) && manifests + chunks == 0)
        {
            require!(SALVAGE, losses.is_empty(), "harm to {hits:?} has cost {losses:?}");
        }
        if hits.is_empty() {
            return self.check_objects_cost(report, found, manifests, chunks);
        }
        if !self.hit_only_the_log()
            || !original.only_grew()
            || self.copy.run.scratch.has_tried_rollback
        {
            return Ok(());
        }
        if self.after_checkpoint && hits.len() == 1 {
            original.check_ledger(SALVAGE, "those of the last checkpoint", found)?;
        }
        // With a signal's definition go the commits that use it.
        let took_a_signal = found.signals < original.signals;
        if self.hit_one_group() && !took_a_signal {
            let missing = original.status.events - found.status.events;
            let gaps = losses.iter().filter_map(|loss| self.gap_in(loss).transpose());
            let listed: u64 = gaps.sum::<Result<_>>()?;
            let mut findings = verified.iter().flat_map(|it| &it.findings);
            let belittles = listed > 0 && findings.any(|it| it.detail.contains("held no event"));
            require!(SALVAGE, !belittles, "verify says {verified:?}, and repair lists {losses:?}");
            let ends = &self.copy.run.scratch.commit_ends;
            let last = ends.last_chunk().map_or(0, |[before, end]| end - before);
            require!(
                SALVAGE,
                missing == listed || (listed == 0 && missing == last),
                "harm to {hits:?} has cost {missing} events, and repair lists {losses:?}"
            );
        }
        Ok(())
    }

    /// With the log whole, an object that is gone costs what it held, and the checkpoints that had it.
    fn check_objects_cost(
        &self,
        report: &RepairReport,
        found: &Contents,
        manifests: usize,
        chunks: usize,
    ) -> Result<()> {
        let (original, losses) = (&self.original, &report.losses);
        let gone =
            self.casualties.0.iter().filter(|it| it.is_destroyed() && it.role != Role::IndexPage);
        let gone: BTreeSet<_> = gone.map(|it| it.checkpoint).collect();
        let (lost, kept): (Vec<_>, Vec<_>) =
            original.checkpoints.iter().cloned().partition(|it| gone.contains(&it.id));
        same(SALVAGE, "repair has not carried the sound checkpoints", &kept, &found.checkpoints)?;
        let is_about = |loss: &String, id| loss.starts_with(&format!("checkpoint #{id} "));
        let is_listed = lost.iter().all(|it| losses.iter().any(|loss| is_about(loss, it.id)));
        require!(WHOLE, is_listed, "repair has lost {lost:?}, and lists {losses:?}");

        let has: BTreeMap<_, _> = found.entries.iter().map(|it| (it.key(), it)).collect();
        let exact = original.entries.iter().filter(|it| has.get(&it.key()) == Some(it)).count();
        let kept = original.entries.iter().filter(|it| has.contains_key(&it.key())).count();
        let wrong = (original.entries.len() - exact) + (found.entries.len() - kept);
        let is_whole =
            wrong == 0 && (&original.bookmark, &original.ids) == (&found.bookmark, &found.ids);
        let others = losses.len() - lost.len();
        require!(WHOLE, is_whole || others > 0, "repair has lost entries, and lists {losses:?}");
        // Chunks that no manifest lists cannot tell what was deleted.
        if manifests == 0 || original.only_grew() {
            let most = chunks * usize::from(self.copy.run.config.chunk_entries.max(1));
            let wrong = if manifests == 0 { wrong } else { original.entries.len() - kept };
            require!(
                SALVAGE,
                wrong <= most,
                "{chunks} chunks have cost {wrong} entries: {losses:?}"
            );
        }
        if manifests == 0 {
            same(SALVAGE, "repair has lost the bookmark", &original.bookmark, &found.bookmark)?;
            let is_proven = is_whole && self.after_checkpoint && original.ids.is_empty();
            let is_proven = is_proven && original.only_grew();
            require!(SALVAGE, !is_proven || others == 0, "repair has all, and lists {losses:?}");
        }
        Ok(())
    }

    /// The new store takes writes, and its oldest named checkpoint is what it was.
    fn check_rollback(&self, engine: &Engine) -> Result<()> {
        let Some(oldest) = engine.checkpoints().pop() else { return Ok(()) };
        let Some(expected) = self.copy.run.scratch.at_checkpoints.get(&oldest.sequence.get())
        else {
            return Ok(());
        };
        if self.was_sound() && self.is_unharmed() {
            for key in engine.checkpoint_index_keys(oldest.id)? {
                let is_there = engine.storage().get(&key)?.is_some();
                require!(SALVAGE, is_there, "checkpoint {} has lost its index", oldest.id);
            }
        }
        engine.rollback(oldest.id)?;
        check_same_bits("those of the checkpoint", expected, &OwnedEntry::all_of(engine))
    }
}

fn counts(entries: &[OwnedEntry]) -> BTreeMap<impl Ord + use<>, u64> {
    let all = |it: &OwnedEntry| it.entry.count(brownout::Window::AllTime, it.entry.last_update());
    entries.iter().map(|it| (it.key(), all(it))).collect()
}

/// The new store, which must be sound and as its report says.
fn open_repaired(copy: &StoreCopy, report: &RepairReport) -> Result<Engine> {
    let findings = copy.store(REPAIRED).verify()?.findings;
    let engine = copy.store(REPAIRED).create(false).confirmation(AlwaysYes).open()?;
    let found = (engine.event_count(), engine.entry_count() as u64, engine.checkpoints().len());
    require!(
        WHOLE,
        findings.is_empty() && found == (report.events, report.entries, report.checkpoints),
        "{report:?} made a store with {found:?} and {findings:?}"
    );
    Ok(engine)
}

impl Trouble {
    /// A repair that is disturbed leaves no store, or lists a loss, or gives what a calm one does.
    fn check(self, copy: &StoreCopy, calm: &RepairReport, expected: &Contents) -> Result<()> {
        match self.fault {
            Some(fault) => copy.disk.inject(fault, self.after.into()),
            None => copy.disk.halt_after(self.after.into()),
        }
        let result = copy.store(DB).repair(REPAIRED);
        let is_finished = result.is_ok() && !copy.disk.is_halted();
        copy.disk.clear_faults();
        copy.disk.crash();
        let hit_the_new_store = copy.disk.damage().iter().any(|it| it.path.starts_with(REPAIRED));
        let may_lose = matches!(self.fault, Some(Fault::IoError | Fault::UnreadableSector));
        let report = match result {
            _ if hit_the_new_store => return Ok(()),
            Ok(report) if is_finished => report,
            _ if brownout::Identity::read(&copy.env, REPAIRED).is_err() => return Ok(()),
            _ => calm.clone(),
        };
        let found = Contents::of(&open_repaired(copy, &report)?);
        if may_lose && !report.losses.is_empty() {
            return Ok(());
        }
        expected.check_all(WHOLE, "those of an undisturbed repair", &found)
    }
}
