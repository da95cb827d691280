//! Harming checkpoints on purpose, and deciding which answers to damage are fair.

use std::path::Path;

use brownout::storage::{StorageError, WriteBatch};
use brownout::{Engine, RecoveryReport, StorageEngine};

use super::ops::CheckpointDamage;
use super::scratch::{DB, EngineRun, Planted};
use crate::disk::Damage;
use crate::{Disk, Error, Fault, Restart, Result};

pub(super) const VALUE_DAMAGED: &str = "checkpoint_value_damaged";
pub(super) const FILE_DAMAGED: &str = "checkpoint_file_damaged";
pub(super) const BACKEND_REWOUND: &str = "backend_rewound";

pub(super) fn harm_checkpoint(
    engine: &Engine,
    run: &mut EngineRun,
    harm: CheckpointDamage,
    object: u8,
    at: u16,
) -> Result<()> {
    let Some(id) = engine.status().checkpoint else { return Ok(()) };
    let (disk, storage) = (run.disk(), engine.storage());
    disk.undisturbed(|| {
        let keys = engine.checkpoint_keys(id)?;
        let key = &keys[usize::from(object) % keys.len()];
        let mut value =
            storage.get(key)?.ok_or_else(|| Error::new("a checkpoint lacks an object"))?;
        let (byte, bit) = (usize::from(at / 8) % value.len(), (at % 8) as u8);
        match harm {
            CheckpointDamage::FlipInValue => value[byte] ^= 1 << bit,
            CheckpointDamage::Shorten => value.truncate(byte.max(32).min(value.len() - 1)),
            CheckpointDamage::FlipInFile => {
                return flip_in_file(disk, storage, key, &value, byte, bit);
            }
        }
        storage.put(key, &value)?;
        Ok(storage.flush()?)
    })?;
    let (name, reason) = if harm == CheckpointDamage::FlipInFile {
        (FILE_DAMAGED, "damaged")
    } else {
        (VALUE_DAMAGED, "BLAKE3")
    };
    plant(run, name, Planted { id, reason });
    Ok(())
}

/// Finds the copy of `value` that the backend reads for `key`, by flipping each in turn.
fn flip_in_file(
    disk: &Disk,
    storage: &dyn StorageEngine,
    key: &[u8],
    value: &[u8],
    byte: usize,
    bit: u8,
) -> Result<()> {
    storage.flush()?;
    for (path, _) in disk.files().iter().rev().filter(|(path, _)| is_in(path, "data")) {
        let bytes = disk.peek(path)?;
        let copies = bytes.windows(value.len()).enumerate().rev();
        for (start, _) in copies.filter(|(_, copy)| copy[0] == value[0] && *copy == value) {
            disk.flip_bit(path, (start + byte) as u64, bit)?;
            if matches!(storage.get(key), Err(StorageError::Damaged(_))) {
                return Ok(());
            }
            disk.flip_bit(path, (start + byte) as u64, bit)?;
        }
    }
    Err(Error::violation(
        "no-silent-loss",
        "the backend returns a value whose bytes on disk were flipped",
    ))
}

/// Takes a named checkpoint that the backend then forgets, as fjall does when it cuts its journal.
pub(super) fn rewind_backend(engine: &Engine, run: &mut EngineRun, name: &str) -> Result<()> {
    let (disk, storage) = (run.disk(), engine.storage());
    let readable = || storage.scan_prefix(&[]).filter_map(std::result::Result::ok);
    let before: Vec<_> = disk.undisturbed(|| readable().collect());
    let id = match engine.create_checkpoint(Some(name)) {
        Err(error) if is_one_too_many(&error) => return Ok(()),
        created => created?.id,
    };
    if disk.is_halted() {
        return Ok(());
    }
    disk.undisturbed(|| {
        let mut batch = WriteBatch::new();
        storage.scan_keys(&[]).try_for_each(|key| key.map(|key| batch.delete(key)))?;
        before.into_iter().for_each(|(key, value)| batch.put(key, value));
        storage.write_batch(batch).and_then(|()| storage.flush())
    })?;
    // Its manifest is gone, or is one that an earlier crash left under the same generation.
    plant(run, BACKEND_REWOUND, Planted { id, reason: "the log names" });
    Ok(())
}

/// Whether a named checkpoint was refused for their number. The oracle knows when that is right.
pub(super) fn is_one_too_many(error: &brownout::Error) -> bool {
    matches!(error, brownout::Error::InvalidInput(why) if why.starts_with("a store keeps at most"))
}

fn plant(run: &mut EngineRun, fault: &'static str, planted: Planted) {
    run.fault(fault);
    run.scratch.planted = Some(planted);
    run.scratch.has_harmed = true;
    run.restart_after(Restart::PowerLoss);
}

/// The first recovery after the harm must reject that checkpoint, for the right reason.
pub(super) fn check_fallback(
    planted: Planted,
    report: &RecoveryReport,
    run: &mut EngineRun,
) -> Result<()> {
    if run.call_has_failed() || !media_damage(run).is_empty() {
        return Ok(());
    }
    let Planted { id, reason } = planted;
    if report.checkpoint == Some(id)
        || !report.rejected.iter().any(|it| it.id == id && it.reason.contains(reason))
    {
        let message = format!(
            "checkpoint {id} was damaged, and recovery did not reject it with {reason:?}: {report:?}"
        );
        return Err(Error::violation("BLAKE3-fallback", message));
    }
    run.count("fallback_checks");
    Ok(())
}

/// What media faults have hit. A garbled sector excuses nothing: the engine never writes into a sector
/// that holds acknowledged data.
pub(super) fn media_damage(run: &EngineRun) -> Vec<Damage> {
    let mut damage = run.disk().damage();
    damage.retain(|hit| hit.fault != Fault::GarbledSector);
    damage
}

pub(super) fn is_in(path: &Path, dir: &str) -> bool {
    path.strip_prefix(DB).is_ok_and(|path| path.starts_with(dir))
}

/// A segment that an export has linked goes by its name there.
pub(super) fn is_in_a_log(path: &Path) -> bool {
    path.parent().is_some_and(|dir| dir.ends_with("wal"))
}

/// Whether the design promises a whole recovery: at most one checkpoint object is damaged, and
/// nothing else in the store.
pub(super) fn is_tolerated(run: &EngineRun) -> bool {
    match media_damage(run).as_slice() {
        [] => true,
        [Damage { fault: Fault::BitFlip, path, .. }] => {
            // A flat checkpoint has no second copy until its upgrade has started a log.
            let has_log = || {
                run.disk()
                    .files()
                    .iter()
                    .any(|(path, _)| path.extension().is_some_and(|it| it == "log"))
            };
            is_in(path, "data")
                && !run.scratch.has_harmed
                && (run.config.flat.is_none() || has_log())
        }
        _ => false,
    }
}

/// How many acknowledged commits a recovery may lack. Each hit on the log can take its last group.
/// A flipped bit leaves bytes behind, which must have been kept aside; a write that went nowhere, or
/// elsewhere, leaves none.
pub(super) fn commits_at_risk(run: &EngineRun) -> u64 {
    let kept_aside = || {
        run.disk().files().iter().any(|(path, _)| path.extension().is_some_and(|it| it == "torn"))
    };
    let takes_a_group = |hit: &&Damage| match hit.fault {
        _ if !is_in_a_log(&hit.path) => false,
        Fault::BitFlip => kept_aside(),
        fault => fault == Fault::LostWrite || fault == Fault::MisdirectedWrite,
    };
    media_damage(run).iter().filter(takes_a_group).count() as u64
}
