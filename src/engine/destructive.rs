//! Deletions and rollbacks. Each commits in one group together with its automatic checkpoint, so a
//! crash leaves both or neither. Writers wait from that checkpoint's cut to the commit, so that no
//! event is destroyed that the checkpoint lacks.

use std::sync::Arc;

use super::checkpointer::{Checkpointer, Ready};
use super::named::{enlist, position};
use super::writer::{self, Writer};
use super::{Core, Engine, Preview};
use crate::checkpoint::{self, Catalog, CheckpointInfo, Snapshot};
use crate::signals::{Contents, Entity, Entry, Lane, Schema, Selection, Table};
use crate::wal::Record;
use crate::{CrashPoint, EntityId, Error, Generation, Result};

/// An entry's key has 12 bytes.
const MAX_PREFIX_BYTES: usize = 12;

/// What a deletion or a rollback did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// The entries that it removed, changed or brought back.
    pub entries: u64,
    /// The checkpoint that undoes it, if one was taken.
    pub undo: Option<CheckpointInfo>,
}

impl Engine {
    /// Deletes entries: it previews, asks and takes the checkpoint `auto-before-delete`, as far as the
    /// [`CheckpointPolicy`](super::CheckpointPolicy) says. If nothing matches, nothing happens.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// engine.record("view", film, 1.0, noon)?;
    /// let applied = engine.delete(&Selection::Entity(film))?;
    /// assert_eq!((applied.entries, engine.entry_count()), (1, 0));
    ///
    /// engine.rollback(applied.undo.unwrap().id)?;
    /// assert_eq!(engine.entry_count(), 1);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if it is not confirmed, [`Error::UnknownSignal`], or
    /// [`Error::InvalidInput`] for a prefix of more than 12 bytes or a name that no entity can
    /// have. Otherwise it fails as any write may: see [`Engine`](Engine#errors).
    pub fn delete(&self, selection: &Selection) -> Result<Applied> {
        let core = &*self.core;
        if matches!(selection, Selection::KeyPrefix(prefix) if prefix.len() > MAX_PREFIX_BYTES) {
            return Err(Error::InvalidInput(format!(
                "a key prefix has at most {MAX_PREFIX_BYTES} bytes"
            )));
        }
        if let Selection::Name(name) = selection {
            // Logged as a name, an id would make a store of integers one that holds names.
            if let Some(id) = EntityId::parse(name) {
                return self.delete(&Selection::Entity(id));
            }
            Entity::Name(name).validate()?;
        }
        core.writer().check()?;
        let view = core.ledger.snapshot();
        let matches = selection.matcher(&view.schema)?;
        let doomed = view.iter().filter(|entry| matches(view.entity(entry), entry.signal()));
        let changes = doomed.map(|entry| (view.entity(entry), Some(entry), None));
        let preview = preview(format!("delete {selection}"), &view.schema, changes);
        drop(view);
        if preview.count == 0 {
            return Ok(Applied { entries: 0, undo: None });
        }
        core.confirm(|| preview.clone())?;

        let mut checkpointer = core.checkpointer();
        let lane = checkpointer.prepare(core)?;
        let mut writer = core.writer();
        let (catalog, safety) =
            safeguard(core, &mut checkpointer, &mut writer, lane, "delete", preview.operation)?;
        let (ready, undo) = safety.unzip();
        let before = core.ledger.entry_count();
        core.objects.env.reach(CrashPoint::DeletePreCommit);
        checkpointer.publish(
            core,
            &mut writer,
            catalog,
            ready.as_slice(),
            Some(Record::Delete(selection.clone())),
        )?;
        core.objects.env.reach(CrashPoint::DeletePostCommit);
        let entries = (before - core.ledger.entry_count()) as u64;
        drop(writer);
        checkpointer.clean_or_warn(core);
        Ok(Applied { entries, undo })
    }

    /// Returns the entries, the deduplication window and the bookmark to what a checkpoint holds. It
    /// previews, asks and takes the checkpoint `auto-before-rollback`, as far as the
    /// [`CheckpointPolicy`](super::CheckpointPolicy) says. The schema and the list of checkpoints stay.
    /// A damaged target is an error that changes nothing.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// let before = engine.create_checkpoint(Some("before-import"))?;
    /// engine.record("view", film, 1.0, noon)?;
    /// engine.rollback(before.id)?;
    /// assert_eq!(engine.event_count(), 0);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::UnknownCheckpoint`], [`Error::Damaged`] if the target is, or [`Error::Refused`] if
    /// it is not confirmed. Otherwise it fails as any write may: see [`Engine`](Engine#errors).
    pub fn rollback(&self, id: Generation) -> Result<Applied> {
        let core = &*self.core;
        core.writer().check()?;
        let checkpointer = core.checkpointer();
        let named = &checkpointer.catalog.named[position(&checkpointer.catalog, id)?];
        let operation = format!("roll back to #{id} {:?}", named.info.name);
        let target = core.objects.manifest(named.manifest())?;
        let Snapshot { table, ids, bookmark } = checkpoint::load(&core.objects, &target, None)?;
        drop(checkpointer);
        let preview = differences(operation, core, &table);
        core.confirm(|| preview.clone())?;

        let mut checkpointer = core.checkpointer();
        // While nobody held the checkpointer, the target may have been deleted and its chunks freed.
        position(&checkpointer.catalog, id)?;
        let lane = checkpointer.prepare(core)?;
        let mut writer = core.writer();
        let (mut catalog, safety) =
            safeguard(core, &mut checkpointer, &mut writer, lane, "rollback", preview.operation)?;

        // Both lanes start again after the rollback's own group. No replay can then cross it, and the
        // new state is in two sets of chunks before the old one is given up.
        let after = writer.log.end().after(1);
        let mut restored = Contents { schema: Arc::clone(&catalog.schema), table };
        let mut heads = Vec::new();
        for (lane, parent) in [(target.lane.other(), None), (target.lane, Some(&target))] {
            let cut =
                writer::cut(&mut restored, after, lane, parent.is_none(), ids.clone(), &bookmark);
            let pending = checkpointer.begin(core, lane, parent, cut);
            heads.push(checkpointer.store(core, Some(&mut writer), pending)?);
        }
        catalog.log_alone = false;
        core.objects.env.reach(CrashPoint::RollbackPreCommit);
        checkpointer.publish(core, &mut writer, catalog, &heads, Some(Record::Rollback(id)))?;
        std::mem::swap(&mut *core.ledger.contents_mut(), &mut restored);
        writer.dedup.replace(ids);
        (writer.bookmark, writer.changed_before) = (bookmark, after.group);
        core.objects.env.reach(CrashPoint::RollbackPostCommit);
        drop(writer);
        checkpointer.clean_or_warn(core);
        Ok(Applied { entries: preview.count, undo: safety.map(|(_, info)| info) })
    }
}

/// Stores the automatic checkpoint, if the policy wants one, and returns the catalog that lists it.
fn safeguard(
    core: &Core,
    checkpointer: &mut Checkpointer,
    writer: &mut Writer,
    lane: Lane,
    operation: &str,
    trigger: String,
) -> Result<(Catalog, Option<(Ready, CheckpointInfo)>)> {
    writer.check()?;
    let mut catalog = checkpointer.catalog_to_change(core);
    if !core.policy.automatic {
        return Ok((catalog, None));
    }
    let pending = checkpointer.cut(core, writer, lane);
    let ready = checkpointer.store(core, Some(writer), pending)?;
    let info = enlist(
        core,
        &mut catalog,
        &ready,
        format!("auto-before-{operation}"),
        Some(trigger),
        false,
    )?;
    Ok((catalog, Some((ready, info))))
}

/// The entries that are not the same now as in `target`.
fn differences(operation: String, core: &Core, target: &Table) -> Preview {
    let view = core.ledger.snapshot();
    let mut kept = vec![false; target.len()];
    let changed = view.iter().enumerate().filter_map(|(slot, now)| {
        let entity = view.entity(now);
        let then = target.find_near(entity, now.signal(), slot).map(|(slot, then)| {
            kept[slot] = true;
            then
        });
        then.is_none_or(|then| !then.has_values_of(now)).then_some((entity, Some(now), then))
    });
    let mut changes: Vec<_> = changed.collect();
    let gone = target.iter().zip(kept).filter(|(_, kept)| !kept);
    changes.extend(gone.map(|(then, _)| (target.names().entity(then.key), None, Some(then))));
    preview(operation, &view.schema, changes.into_iter())
}

/// Previews changes, each given as the entity, and its entry before and after.
fn preview<'a>(
    operation: String,
    schema: &Schema,
    changes: impl Iterator<Item = (Entity<'a>, Option<&'a Entry>, Option<&'a Entry>)>,
) -> Preview {
    let mut preview = Preview { operation, count: 0, samples: Vec::new() };
    for (entity, before, after) in changes {
        preview.count += 1;
        if let Some(entry) =
            before.or(after).filter(|_| preview.samples.len() < Preview::MAX_SAMPLES)
        {
            let name = schema.signal(entry.signal()).map_or("?", |signal| signal.name());
            let [from, to] = [before, after].map(|entry| entry.map_or(0, |entry| entry.events));
            preview
                .samples
                .push(format!("entity {entity}, {name}: count {from} now, {to} afterwards"));
        }
    }
    preview
}
