//! What the engine says of its own work must agree with what it has done. No check here does I/O.

use std::collections::BTreeMap;
use std::fmt::Debug;

use brownout::env::Knob;
use brownout::transfer::Stamp;
use brownout::{Applied, Backend, Engine, Preview};

use super::entity::OwnedEntry;
use super::scratch::{DB, EngineRun};
use crate::Result;
use crate::builtin::expect;
use crate::builtin::harm::files_under;

const INVARIANT: &str = "true-reply";
const PREVIEW_SAMPLES: u64 = 5;

fn same<T: PartialEq + Debug>(what: &str, expected: T, found: T) -> Result<()> {
    expect::same(INVARIANT, format_args!("the engine is wrong about {what}"), expected, found)
}

/// A confirmation handler cannot return an error, so this one panics.
pub(super) fn check_preview(preview: &Preview) {
    assert_eq!(preview.samples.len() as u64, preview.count.min(PREVIEW_SAMPLES), "{preview}");
}

/// A deletion or a rollback counts the entries that differ from `before`, and lists its checkpoint.
pub(super) fn check_applied(
    engine: &Engine,
    before: &[OwnedEntry],
    applied: &Applied,
) -> Result<()> {
    let bits = |it: &OwnedEntry| it.entry.scores().map(f64::to_bits);
    let mut gone: BTreeMap<_, _> = before.iter().map(|it| (it.key(), it)).collect();
    let is_changed = |now: &&OwnedEntry| {
        gone.remove(&now.key()).is_none_or(|then| then != *now || bits(then) != bits(now))
    };
    let changed = OwnedEntry::all_of(engine).iter().filter(is_changed).count();
    same("the entries that it changed", (changed + gone.len()) as u64, applied.entries)?;
    applied.undo.as_ref().map_or(Ok(()), |undo| {
        same("the checkpoint that undoes a change", engine.checkpoints().first(), Some(undo))
    })
}

pub(super) fn check_recovered(
    engine: &Engine,
    entries: &[OwnedEntry],
    run: &EngineRun,
) -> Result<()> {
    let (report, status) = (engine.recovery_report(), engine.status());
    let has_names = entries.last().is_some_and(|last| !last.entity.has_valid_id());
    let expected = has_names || (status.has_names && run.scratch.may_have_names);
    same("whether it has held names", expected, status.has_names)?;
    if let Some(torn) = report.torn_tail.as_ref().filter(|_| run.config.backend() == Backend::Log) {
        let mut kept = files_under(run.disk(), DB);
        kept.retain(|path| path.extension().is_some_and(|it| it == "torn"));
        let is_kept = torn.kept_in.as_ref().is_some_and(|path| kept.contains(path));
        let are_few = kept.len() <= run.config.knobs.get(Knob::WalTornFiles);
        same("where it keeps a torn tail, among how many", (true, true), (is_kept, are_few))?;
    }

    let logged = status.wal_sequence.get();
    let is_from_start = report.checkpoint.is_none() && report.upgraded_from.is_none();
    let replayed = if is_from_start { logged } else { report.replayed.min(logged) };
    same("how much it replayed", replayed, report.replayed)?;

    let all = engine.checkpoints();
    let find = |text: &str| match engine.find_checkpoint(text) {
        Ok(found) => Ok(found.id),
        Err(error) => Err(matches!(error, brownout::Error::AmbiguousCheckpoint { .. })),
    };
    let Some(oldest) = all.last() else { return same("an unknown name", Err(false), find("n0")) };
    let is_unique = all.iter().filter(|it| it.name == oldest.name).count() == 1;
    same("a checkpoint's name", is_unique.then_some(oldest.id).ok_or(true), find(&oldest.name))?;
    same("a checkpoint's id", Ok(oldest.id), find(&format!("#{}", oldest.id)))
}

/// An export and its import bear the stamp of the engine's state, and none goes inside the store.
pub(super) fn check_stamps(engine: &Engine, stamps: [Stamp; 2]) -> Result<()> {
    let state = (engine.status().wal_sequence.get(), *engine.state_digest().as_bytes());
    same("what it exported and imported", [state; 2], stamps.map(|it| (it.cursor, it.digest)))?;
    let inside = engine.export(format!("{DB}/export"));
    let is_refused = matches!(inside, Err(brownout::Error::InvalidInput(_)));
    same("whether to refuse an export into the store", true, is_refused)
}
