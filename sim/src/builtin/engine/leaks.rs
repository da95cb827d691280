//! The last check of a run: nothing is left that no checkpoint needs.

use std::collections::BTreeSet;
use std::path::Path;

use brownout::{Engine, EntityId, Generation};

use super::damage::is_in;
use super::lookups;
use super::ops::{SIGNALS, builder};
use super::scratch::{DB, EngineRun};
use super::store::EngineStore;
use crate::{Error, Result};

const MAX_IDLE_TICKS: usize = 1_000_000;
/// Two checkpoints in a row write six groups, and a small segment holds one.
const MAX_SEGMENTS_AFTER_TRIM: usize = 8;

fn leak<T>(message: String) -> Result<T> {
    Err(Error::violation("liveness", message))
}

pub(super) fn check(store: EngineStore, run: &mut EngineRun) -> Result<()> {
    let EngineStore { engine, env, .. } = store;
    if run.config.audit {
        for _lane in 0..2 {
            engine.record(SIGNALS[0].0, EntityId::new(1), 1.0, env.now())?;
            engine.checkpoint()?;
        }
    }
    finish_background_work(&engine)?;
    check_objects(&engine)?;
    check_files(run)?;
    if !run.config.audit {
        // Closing was checked in the run, and would only take time here.
        run.disk().halt();
        return Ok(());
    }
    let expected = lookups::expect(&engine, env.now(), run);
    engine.close()?;
    lookups::check(&expected, &env, run)?;
    let report = builder(DB, &env, &run.config).verify()?;
    if !report.recovers
        || report.findings.iter().any(|finding| !finding.survivable)
        || report.torn_tail.is_some()
    {
        return leak(format!("a closed store does not verify: {report:?}"));
    }
    Ok(())
}

pub(super) fn finish_background_work(engine: &Engine) -> Result<()> {
    for _ in 0..MAX_IDLE_TICKS {
        if !engine.tick()? {
            return Ok(());
        }
    }
    leak("background work never ends".to_owned())
}

fn check_files(run: &EngineRun) -> Result<()> {
    let (mut segments, mut marks) = (0, 0);
    for (path, _) in run.disk().files().iter().filter(|(path, _)| path.starts_with(DB)) {
        let is =
            |extension| is_in(path, "wal") && path.extension().is_some_and(|it| it == extension);
        segments += usize::from(is("log"));
        marks += usize::from(is("mark"));
        let is_log_file = is("log") || is("torn") || (is("mark") && marks == 1);
        let is_backend_file = is_in(path, "data") && path.extension().is_none_or(|it| it == "seg");
        if !(is_log_file || is_backend_file || *path == Path::new(DB).join("BROWNOUT")) {
            return leak(format!("the file {} was left behind", path.display()));
        }
    }
    if run.config.audit && segments > MAX_SEGMENTS_AFTER_TRIM {
        return leak(format!(
            "the log still has {segments} segments after both lanes were checkpointed"
        ));
    }
    Ok(())
}

/// The keys that may be those of manifests, with their generations.
pub(super) fn stored_checkpoints(engine: &Engine) -> Result<Vec<(Vec<u8>, Generation)>> {
    let mut found = Vec::new();
    for key in engine.storage().scan_keys(&[]) {
        // A manifest's key ends with its generation.
        let key = key?;
        let id = key.last_chunk().map(|end| u64::from_be_bytes(*end));
        found.extend(id.filter(|&id| id <= u32::MAX.into()).map(|id| (key, Generation::new(id))));
    }
    Ok(found)
}

/// Every key in the backend must belong to a checkpoint that the engine knows.
pub(super) fn check_objects(engine: &Engine) -> Result<()> {
    let mut stray: BTreeSet<_> =
        engine.storage().scan_keys(&[]).collect::<std::result::Result<_, _>>()?;
    for (key, id) in stored_checkpoints(engine)? {
        let with_index = |keys| Ok([keys, engine.checkpoint_index_keys(id)?].concat());
        let needed = match engine.checkpoint_keys(id).and_then(with_index) {
            Ok(keys) => keys,
            // Its chunks cannot be told from strays, and go once the engine no longer remembers them.
            Err(error) if error.is_damage() => vec![key],
            Err(_) => continue,
        };
        for key in needed {
            stray.remove(&key);
        }
    }
    match stray.first() {
        Some(key) => {
            leak(format!("the backend keeps \"{}\", which no checkpoint needs", key.escape_ascii()))
        }
        None => Ok(()),
    }
}
