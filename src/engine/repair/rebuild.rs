//! Piecing a state together when recovery cannot.
//!
//! It starts from the best checkpoint, whole or not, and replays every group that can be read. As it
//! passes a later checkpoint that is not whole, it takes from that one the entries which it lacks. If
//! it then has that checkpoint's totals, and can have missed no deletion, nothing up to there is lost.

use std::sync::Arc;

use super::log::ReadableLog;
use crate::checkpoint::{self, Catalog, Gaps, Manifest, Objects, Snapshot};
use crate::engine::recovery::Recovered;
use crate::signals::{Lane, Table};
use crate::wal::{Group, LogDir, Position, Record, record};
use crate::{Error, Result};

const SHORTFALL: &str = "and what is left of it and of the other lane holds";

pub(super) struct Rebuilt {
    pub state: Recovered,
    pub end: Position,
    pub losses: Vec<String>,
    /// Whether a checkpoint that could not be loaded would have made up for a loss.
    pub lacks_a_checkpoint: bool,
}

/// What is sound of a checkpoint.
struct Part<'a> {
    position: Position,
    /// `None` if it is lost, and the entries are those of loose chunks.
    manifest: Option<&'a Manifest>,
    snapshot: Snapshot,
    gaps: Gaps,
}

pub(super) fn rebuild(
    objects: &Objects,
    dir: &LogDir,
    log: &ReadableLog,
    new_catalog: Catalog,
    dedup_ids: usize,
) -> Result<Rebuilt> {
    let manifests = candidates(objects, dir, log);
    let from_manifest = manifests
        .last()
        .map(|manifest| Catalog::new(Arc::clone(&manifest.schema), new_catalog.retention));
    let Some(mut catalog) = log.catalog.clone().or(from_manifest) else {
        let detail = "neither a log nor a checkpoint can be read, so there is nothing to salvage";
        return Err(Error::damaged(crate::env::parent_dir(dir.path()).display(), detail));
    };
    let schemas = manifests.iter().map(|manifest| &manifest.schema).chain([&catalog.schema]);
    catalog.schema =
        schemas.max_by_key(|schema| schema.signals().len()).cloned().unwrap_or_default();

    let whole = whole_start(objects, &manifests, log, &catalog);
    let start = whole.as_ref().map(|(position, _)| position.group);
    let mut parts = parts(objects, &manifests, log, &catalog, start).into_iter().peekable();
    let has_a_start = whole.is_some() || catalog.log_alone;
    let (end, snapshot) = whole.unwrap_or_default();
    let state = Recovered::new(catalog, snapshot, dedup_ids);
    let mut progress = Progress {
        state,
        end,
        losses: Vec::new(),
        has_ids: true,
        is_undone: false,
        may_hold_deleted: false,
        lacks_a_checkpoint: false,
    };
    if !has_a_start {
        progress.lose(
            "no checkpoint can be read, so everything from before the log is lost".to_owned(),
        );
        progress.lacks_a_checkpoint = true;
    }

    for (position, payload) in log.groups.range(end.group..).map(|(_, group)| group) {
        while let Some(part) = parts.next_if(|part| part.position.group <= position.group) {
            progress.absorb(part);
        }
        if position.group >= progress.end.group {
            progress.replay(*position, payload);
        }
    }
    parts.for_each(|part| progress.absorb(part));
    // A segment may have no group yet, and then only its header shows that those before it are gone.
    if log.last_start.group > progress.end.group {
        progress.skip_to(log.last_start);
    }

    let Progress { state, end, mut losses, has_ids, lacks_a_checkpoint, .. } = progress;
    if !has_ids && losses.is_empty() {
        losses.push(
            "the ids of the latest events cannot be read, so a repeat of one counts again"
                .to_owned(),
        );
    }
    if !log.has_its_end {
        losses.push(format!(
            "the log's end is damaged or missing: any event after {} is lost",
            end.sequence
        ));
    }
    Ok(Rebuilt { state, end, losses, lacks_a_checkpoint })
}

/// The manifests that may have been the store's state, oldest first.
fn candidates(objects: &Objects, dir: &LogDir, log: &ReadableLog) -> Vec<Manifest> {
    let mut manifests = objects.all_manifests();
    let Some(catalog) = &log.catalog else { return manifests };
    let is_named = |manifest: &Manifest| {
        catalog.manifests().any(|named| named.generation == manifest.generation)
    };
    let later = manifests
        .split_off(manifests.partition_point(|it| it.generation < catalog.next_generation));
    if manifests.iter().any(|manifest| is_head(catalog, manifest)) {
        manifests.retain(is_named);
    }
    // What no catalog named may be a rollback that never happened, unless the log got that far and
    // has lost the catalog with its end.
    let is_from_lost_end = |group| log.last_group() < group && group <= dir.mark().end;
    manifests.extend(later.into_iter().filter(|it| is_from_lost_end(it.position.group)));
    manifests
}

fn is_head(catalog: &Catalog, manifest: &Manifest) -> bool {
    catalog.heads.iter().flatten().any(|head| head.manifest.generation == manifest.generation)
}

/// The newest whole checkpoint that the log goes on from, or else the log's own start.
fn whole_start(
    objects: &Objects,
    manifests: &[Manifest],
    log: &ReadableLog,
    catalog: &Catalog,
) -> Option<(Position, Snapshot)> {
    let goes_on_from = log.goes_on_from();
    let load = |manifest: &Manifest| {
        Some((manifest.position, checkpoint::load(objects, manifest, None).ok()?))
    };
    let usable = manifests.iter().rev().filter(|it| goes_on_from(it.position.group)).find_map(load);
    usable.or_else(|| (catalog.log_alone && goes_on_from(Group(0))).then(Default::default))
}

/// What is sound of the checkpoints after `start`, in the order of their positions.
fn parts<'a>(
    objects: &Objects,
    manifests: &'a [Manifest],
    log: &ReadableLog,
    catalog: &Catalog,
    start: Option<Group>,
) -> Vec<Part<'a>> {
    let newest = manifests.last().map(|manifest| manifest.generation);
    let is_of_use = |manifest: &&Manifest| {
        Some(manifest.position.group) > start
            && (is_head(catalog, manifest) || Some(manifest.generation) == newest)
    };
    let part = |manifest: &'a Manifest| {
        let (snapshot, gaps) = checkpoint::salvage(objects, manifest).ok()?;
        Some(Part { position: manifest.position, manifest: Some(manifest), snapshot, gaps })
    };
    let mut parts: Vec<_> = manifests.iter().filter(is_of_use).filter_map(part).collect();

    for (lane, head) in Lane::BOTH.into_iter().zip(catalog.heads) {
        let Some(head) = head.filter(|head| Some(head.position.group) > start) else { continue };
        let Err(error) = objects.manifest(head.manifest) else { continue };
        let table =
            checkpoint::loose_entries(objects, lane, manifests, catalog.schema.signals().len());
        // The chunks of a checkpoint that was under way are later than the lane's head, and events
        // that were replayed over them would count twice.
        let last = Position { group: Group(u64::MAX), ..head.position };
        let position = if log.is_at_rest(catalog) { head.position } else { last };
        parts.push(Part {
            position,
            manifest: None,
            snapshot: Snapshot { table, ..Snapshot::default() },
            gaps: Gaps { errors: vec![error], may_be_removals: true },
        });
    }
    parts.sort_by_key(|part| part.position.group);
    parts
}

struct Progress {
    state: Recovered,
    end: Position,
    /// What the state lacks, as far as it has got.
    losses: Vec<String>,
    has_ids: bool,
    /// Whether it has passed a rollback, after which its entries are no good to a later checkpoint.
    is_undone: bool,
    /// Whether it may have missed a deletion.
    may_hold_deleted: bool,
    lacks_a_checkpoint: bool,
}

impl Progress {
    fn lose(&mut self, loss: String) {
        self.losses.push(loss);
        self.has_ids = false;
    }

    /// Notes the groups that lie between the state and `next`.
    fn skip_to(&mut self, next: Position) {
        let at = std::mem::replace(&mut self.end, next);
        if next.sequence > at.sequence {
            self.may_hold_deleted |= self.state.contents.table.len() > 0;
            self.lose(format!(
                "events {} to {} cannot be read",
                at.sequence.get() + 1,
                next.sequence
            ));
        } else if next.group > at.group {
            let loss = format!(
                "a commit after event {} cannot be read; it held no event, but perhaps a bookmark",
                at.sequence
            );
            self.losses.push(loss);
        }
    }

    fn replay(&mut self, position: Position, payload: &[u8]) {
        self.skip_to(position);
        let Ok(records) = record::decode(payload) else { return };
        self.end = position.after(record::changes(&records));
        if let Some(Record::Rollback(id)) = records.last() {
            self.is_undone = true;
            self.lose(format!(
                "the rollback to checkpoint #{id} is lost, so what it undid is back"
            ));
        } else if let Err(error) = self.state.replay(position, &records) {
            self.lose(error.to_string());
        }
    }

    fn absorb(&mut self, Part { position, manifest, snapshot, gaps }: Part) {
        if position.group.0 != u64::MAX {
            self.skip_to(position);
        }
        if self.losses.is_empty() && self.has_ids {
            return;
        }
        self.lacks_a_checkpoint = true;
        let Gaps { errors, may_be_removals } = gaps;
        self.may_hold_deleted |= may_be_removals;
        let table = &mut self.state.contents.table;
        let Some(manifest) = manifest else {
            let taken = table.absorb(snapshot.table.iter(), snapshot.table.names());
            let cause = errors.iter().map(Error::to_string).collect::<String>();
            if taken > 0 {
                self.losses.push(format!("{cause}. {taken} entries were taken from its chunks; they may be out of date, or may have been deleted"));
            }
            return;
        };

        let has_totals = |table: &Table| {
            (table.len() as u64, table.events()) == (manifest.entries, manifest.events)
        };
        let before = (table.len(), table.events());
        if std::mem::take(&mut self.is_undone) || has_totals(&snapshot.table) || table.len() == 0 {
            (*table, self.may_hold_deleted) = (snapshot.table, may_be_removals);
        } else {
            table.absorb(snapshot.table.iter(), snapshot.table.names());
        }
        self.state.bookmark = snapshot.bookmark;
        if manifest.ids.is_none() || !snapshot.ids.is_empty() {
            self.state.dedup.replace(snapshot.ids);
            self.has_ids = true;
        }
        // The totals now say what is missing, whatever it was lost with.
        if has_totals(table) || before != (table.len(), table.events()) {
            self.losses.clear();
        }
        if has_totals(table) {
            self.lacks_a_checkpoint = !self.has_ids;
            // Each deletion takes a sequence number, and no event does without one.
            if self.may_hold_deleted && position.sequence.get() != manifest.events {
                self.lacks_a_checkpoint = true;
                self.losses.push(format!(
                    "checkpoint {} is damaged, and though its totals are met, entries that were \
                     deleted may be back in the place of others",
                    manifest.generation
                ));
            }
            return;
        }
        self.losses.retain(|loss| !loss.contains(SHORTFALL));
        let cause = match &errors[..] {
            [] => String::new(),
            [only] => format!("{only}. "),
            [first, rest @ ..] => format!("{first}, and so are {} more chunks. ", rest.len()),
        };
        self.losses.push(format!(
            "{cause}Checkpoint {} held {} events in {} entries, {SHORTFALL} {} in {}",
            manifest.generation,
            manifest.events,
            manifest.entries,
            table.events(),
            table.len(),
        ));
    }
}
