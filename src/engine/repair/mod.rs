//! Salvaging a damaged store into a new one. Unlike recovery it goes on past damage, and lists it.

mod log;
mod rebuild;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use self::log::ReadableLog;
use self::rebuild::{Rebuilt, rebuild};
use super::start::{first_position, seed_lanes};
use super::{EngineBuilder, recovery};
use crate::checkpoint::{self, Catalog, Named, Objects};
use crate::directory::StoreDir;
use crate::storage::{BulkWriter, InMemoryBackend, StorageEngine, Tag, parse_key};
use crate::wal::{Group, Log, LogDir, Tail, Version};
use crate::{Error, Generation, Result, StoreKind};

/// What [`EngineBuilder::repair`] saved, and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// The events in the new store.
    pub events: u64,
    /// The entries in the new store.
    pub entries: u64,
    /// The named checkpoints in the new store.
    pub checkpoints: usize,
    /// Each thing that the new store lacks or may lack. It is whole if there is none.
    pub losses: Vec<String>,
}

/// A damaged store's backend.
struct Source {
    objects: Objects,
    /// Its damaged files. Most hold nothing that has no other copy.
    damage: Vec<String>,
    left_behind: Vec<String>,
}

impl EngineBuilder {
    /// Salvages the state, the named checkpoints and the caller's own keys into a new store at `dest`,
    /// which must be missing or empty. The damaged store is not changed.
    ///
    /// ```
    /// # use brownout::{Engine, EntityId, Schema, Signal, Timestamp};
    /// # let dir = tempfile::tempdir()?;
    /// # let (path, dest) = (dir.path().join("db"), dir.path().join("repaired"));
    /// # let schema = Schema::builder().signal(Signal::new("view")).build()?;
    /// Engine::open(&path, schema)?.record("view", EntityId::new(1), 1.0, Timestamp::from_secs(1))?;
    /// std::fs::write(path.join("BROWNOUT"), "garbled")?;
    /// let report = Engine::builder(&path).repair(&dest)?;
    /// assert_eq!((report.events, report.losses.len()), (1, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`InvalidInput`](Error::InvalidInput) if `dest` is taken, [`Locked`](Error::Locked) if a writer
    /// has the store, [`NotAStore`](Error::NotAStore) if it is no ledger store,
    /// [`NewerFormat`](Error::NewerFormat) if a later release wrote it, and
    /// [`Damaged`](Error::Damaged) if neither a log nor a checkpoint is left.
    pub fn repair(self, dest: impl AsRef<Path>) -> Result<RepairReport> {
        self.tuning.validate()?;
        let dir = StoreDir::open_damaged(&self.environment(), &self.path, StoreKind::Ledger)?;
        dir.check_repair_target(dest.as_ref())?;
        let log_dir = LogDir::list(dir.env(), &self.path)?;
        let log = ReadableLog::read(&log_dir);
        let source = self.source(&dir, &log)?;
        let mut rebuilt = match self.recover_whole(&source.objects, &log_dir) {
            Ok(Some(whole)) => whole,
            Err(error) if !error.is_the_medium() => return Err(error),
            Ok(None) | Err(_) => {
                rebuild(&source.objects, &log_dir, &log, self.new_catalog(), self.tuning.dedup_ids)?
            }
        };
        // Carried checkpoints keep their positions, which must lie before the new log.
        let last_group = Group(
            log.last_group().max(log_dir.mark().end).max(rebuilt.end.group).0.saturating_add(1),
        );
        let has_names = log.has_names || !rebuilt.state.contents.table.names().is_empty();
        drop(log);

        let mut target = dir.create_repair_target(dest.as_ref())?;
        let storage = target.inspect_backend(self.tuning.backend, false)?.take_over()?;
        let objects = Objects { env: dir.env().clone(), storage };
        let Rebuilt { state, losses, end, lacks_a_checkpoint } = &mut rebuilt;
        let whole_so_far = losses.len();
        state.catalog =
            carry_checkpoints(&source.objects, &state.catalog, &*objects.storage, losses)?;
        state.catalog.schema = Arc::clone(&state.contents.schema);
        let has_own_keys = carry_own_keys(&*source.objects.storage, &objects, losses)?;
        if *lacks_a_checkpoint || has_own_keys || losses.len() > whole_so_far {
            losses.extend(source.damage);
        }
        losses.extend(source.left_behind);

        let start = first_position(last_group, end.sequence)?;
        seed_lanes(&objects, state, start, &self.tuning)?;
        let log = LogDir::list(dir.env(), target.path())?;
        Log::create(
            log,
            start,
            Version::for_names(has_names),
            state.catalog.encode(),
            self.tuning.segment_bytes,
        )?;
        drop(objects);
        target.finish()?;
        Ok(RepairReport {
            events: state.contents.table.events(),
            entries: state.contents.table.len() as u64,
            checkpoints: state.catalog.named.len(),
            losses: rebuilt.losses,
        })
    }

    fn source(&self, dir: &StoreDir, log: &ReadableLog) -> Result<Source> {
        let env = dir.env();
        let plain = |storage, damage| Source {
            objects: Objects { env: env.clone(), storage },
            damage,
            left_behind: Vec::new(),
        };
        if let Some(storage) = &self.storage {
            return Ok(plain(Arc::clone(storage), storage.damage()));
        }
        let nothing = |why: String| {
            Ok(plain(Arc::new(InMemoryBackend::new()), vec![format!("every checkpoint, as {why}")]))
        };
        let backend = match dir.salvage_backend(self.tuning.backend) {
            Ok(Some(backend)) => backend,
            // The log may still hold everything.
            Ok(None) => {
                return nothing(dir.no_data());
            }
            Err(error) if error.is_the_medium() => {
                return nothing(format!("the backend does not open: {error}"));
            }
            Err(error) => return Err(error),
        };
        let named: Vec<_> = log.catalog.iter().flat_map(Catalog::manifests).collect();
        let damage = backend.losses().into_iter().map(|loss| loss.detail).collect();
        let left_behind = backend.left_behind();
        Ok(Source { objects: checkpoint::rescue(env, backend, &named)?, damage, left_behind })
    }

    fn recover_whole(&self, objects: &Objects, log: &LogDir) -> Result<Option<Rebuilt>> {
        let Some(tail) = Tail::read(log)? else { return Ok(None) };
        let state = recovery::recover(
            objects,
            log,
            &tail,
            recovery::read_catalog(&tail)?,
            self.tuning.dedup_ids,
        )?;
        let losses = tail.torn.iter().map(|torn| {
            format!(
                "{} bytes at the end of {} are no whole commit",
                torn.bytes,
                torn.segment.display()
            )
        });
        Ok(Some(Rebuilt {
            state,
            end: tail.end,
            losses: losses.collect(),
            lacks_a_checkpoint: false,
        }))
    }
}

/// Copies the named checkpoints that are whole, and returns a catalog of those alone.
fn carry_checkpoints(
    from: &Objects,
    old: &Catalog,
    to: &dyn StorageEngine,
    losses: &mut Vec<String>,
) -> Result<Catalog> {
    let mut catalog = Catalog::new(Arc::clone(&old.schema), old.retention);
    // An id is never given twice, and there must be room to count on from the last.
    let ids = old.named.iter().map(|named| named.info.id.get().saturating_add(1));
    let next = ids.fold(old.next_generation.get(), u64::max);
    if next >= 1 << 62 {
        return Err(Error::damaged("the catalog", "its checkpoints' ids are out of range"));
    }
    catalog.next_generation = Generation::new(next);
    let mut copied = BTreeSet::new();
    for named @ Named { info, .. } in &old.named {
        match checkpoint::copy(from, named.manifest(), to, &mut copied)? {
            Ok(()) => catalog.named.push(named.clone()),
            Err(error) if error.is_the_medium() => {
                losses.push(format!(
                    "checkpoint #{} {:?} stays behind in the old store: {error}",
                    info.id, info.name
                ));
            }
            Err(error) => return Err(error),
        }
    }
    Ok(catalog)
}

/// Copies the keys that are not the engine's, and returns whether there is any.
fn carry_own_keys(
    from: &dyn StorageEngine,
    to: &Objects,
    losses: &mut Vec<String>,
) -> Result<bool> {
    let is_own = |key: &Vec<u8>| !matches!(parse_key(key), Ok((_, Tag::Sig, _)));
    let (mut bulk, mut has_any) = (BulkWriter::new(&to.env, &*to.storage), false);
    // A backend that cannot get past damage reports it again and again.
    for key in from.scan_keys(b"").map_while(Result::ok).filter(is_own) {
        has_any = true;
        match from.get(&key).map_err(Error::from) {
            Ok(value) => value.map_or(Ok(()), |value| bulk.put(key, value))?,
            Err(error) if error.is_the_medium() => losses.push(error.to_string()),
            Err(error) => return Err(error),
        }
    }
    bulk.finish()?;
    Ok(has_any)
}
