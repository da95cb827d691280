//! Named checkpoints, and the destructive commands that take one first.

use std::collections::BTreeSet;

use brownout::{Applied, CheckpointInfo, Engine, Selection, Timestamp};
use serde_json::json;

use crate::failure::Result;
use crate::output::{self, count};

pub fn create(engine: &Engine, name: Option<&str>, pinned: bool) -> Result {
    let create = if pinned { Engine::create_pinned_checkpoint } else { Engine::create_checkpoint };
    let info = telling_of_retention(engine, || create(engine, name))?;
    let (events, entries) = (count(info.events, "event"), count(info.entries, "entry"));
    output::line(format_args!("Took {}, with {events} in {entries}.", title(&info)))
}

pub fn list(engine: &Engine, limit: Option<usize>, as_json: bool) -> Result {
    let all = engine.checkpoints();
    let shown = all.iter().take(limit.unwrap_or(usize::MAX));
    if as_json {
        let fields = |info: &CheckpointInfo| {
            json!({
                "id": info.id.get(),
                "name": info.name,
                "created": info.created.to_string(),
                "kind": info.kind().name(),
                "trigger": info.trigger,
                "pinned": info.pinned,
                "events": info.events,
                "entries": info.entries,
                "bytes": info.bytes,
            })
        };
        return output::json(&shown.map(fields).collect());
    }
    if all.is_empty() {
        return output::line("There are no checkpoints.");
    }
    let headings = ["id", "name", "created", "kind", "events", "entries", "size", "trigger"];
    let row = |info: &CheckpointInfo| {
        [
            info.id.to_string(),
            info.name.clone(),
            Timestamp::from_secs(info.created.as_secs()).to_string(),
            format!("{}{}", info.kind().name(), if info.pinned { ", pinned" } else { "" }),
            info.events.to_string(),
            info.entries.to_string(),
            indicatif::HumanBytes(info.bytes).to_string(),
            info.trigger.clone().unwrap_or_default(),
        ]
    };
    output::table([headings.map(str::to_owned)].into_iter().chain(shown.map(row)))
}

pub fn pin(engine: &Engine, target: &str, pinned: bool) -> Result {
    let info = engine.find_checkpoint(target)?;
    engine.pin_checkpoint(info.id, pinned)?;
    output::line(format_args!("{} {}.", if pinned { "Pinned" } else { "Unpinned" }, title(&info)))
}

pub fn delete(engine: &Engine, target: &str) -> Result {
    let info = engine.find_checkpoint(target)?;
    engine.delete_checkpoint(info.id)?;
    output::line(format_args!("Deleted {}.", title(&info)))
}

pub fn rollback(engine: &Engine, target: &str) -> Result {
    let info = engine.find_checkpoint(target)?;
    let applied = telling_of_retention(engine, || engine.rollback(info.id))?;
    let entries = count(applied.entries, "entry");
    output::line(format_args!(
        "Rolled back to {}: {entries} changed.{}",
        title(&info),
        undo(&applied)
    ))
}

pub fn delete_entries(engine: &Engine, selection: Selection) -> Result {
    let applied = telling_of_retention(engine, || engine.delete(&selection))?;
    if applied.entries == 0 {
        return output::line(format_args!("Nothing was deleted: {selection} has no entries."));
    }
    output::line(format_args!("Deleted {}.{}", count(applied.entries, "entry"), undo(&applied)))
}

/// Does work that takes a checkpoint, and names the older ones that retention removed for it.
fn telling_of_retention<T>(
    engine: &Engine,
    work: impl FnOnce() -> brownout::Result<T>,
) -> Result<T> {
    let (before, done) = (engine.checkpoints(), work()?);
    let kept: BTreeSet<_> = engine.checkpoints().iter().map(|info| info.id).collect();
    let retention = engine.status().retention;
    for info in before.iter().filter(|info| !kept.contains(&info.id)) {
        output::remark(format_args!("Removed {}: the store keeps {retention}.", title(info)));
    }
    Ok(done)
}

fn title(info: &CheckpointInfo) -> String {
    format!("checkpoint {} {:?}", info.id, info.name)
}

fn undo(applied: &Applied) -> String {
    let hint = |info| format!(" To undo it, roll back to {}.", title(info));
    applied.undo.as_ref().map(hint).unwrap_or_default()
}
