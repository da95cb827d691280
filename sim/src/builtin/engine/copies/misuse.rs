//! A caller's mistakes are refused, each with its own error, and change nothing.

use brownout::Error::{
    InvalidInput, Locked, NotAStore, ReadOnly, Refused, UnknownCheckpoint, UnknownSignal,
};
use brownout::feed::SnapshotStore;
use brownout::{
    AlwaysNo, Backend, Batch, CheckpointPolicy, Engine, EntityId, Event, Generation, Selection,
    Tuning,
};

use super::StoreCopy;
use super::contents::Contents;
use crate::Result;
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::ops::{FIRST_SIGNALS, SIGNALS, schema};
use crate::builtin::engine::scratch::{DB, EngineRun};
use crate::builtin::expect::{MISUSE, refuses, same, unexcused};
use crate::builtin::harm::fingerprint;
use crate::builtin::tampering::Tampering;

const SIGNAL: &str = SIGNALS[0].0;
const ENTITY: EntityId = EntityId::new(1);
const MAX_CHECKPOINT_NAME_BYTES: usize = 128;
const MAX_PREFIX_BYTES: usize = 12;

fn with_bookmark(bytes: usize) -> Batch {
    let mut batch = Batch::new();
    batch.set_bookmark(vec![1; bytes]);
    batch
}

/// A reader shows a flat store as its upgrade will, and does not upgrade it.
pub(crate) fn check_flat(run: &EngineRun) -> Result<()> {
    let Some(copy) = StoreCopy::of(run) else { return Ok(()) };
    let check = || {
        let (store, files) =
            (copy.store(DB).schema(schema(FIRST_SIGNALS)), fingerprint(&copy.disk, DB)?);
        let seen = OwnedEntry::all_of(&store.clone().read_only(true).open()?);
        same(MISUSE, "a reader has changed a flat store", files, fingerprint(&copy.disk, DB)?)?;
        let upgraded = store.open()?;
        copy.disk.halt();
        check_same_bits("those that a reader saw", &seen, &OwnedEntry::all_of(&upgraded))
    };
    unexcused("liveness", "a flat store does not open", check())
}

impl StoreCopy<'_> {
    pub fn check_misuse(&self) -> Result<()> {
        let policy = CheckpointPolicy::safe();
        let engine = self.store(DB).policy(policy).confirmation(AlwaysNo).open()?;
        self.use_the_limits(&engine)?;
        self.disk.create_dir_all("foreign/data")?;
        self.disk.write("foreign/data/notes", "mine")?;
        let (before, files) = (Contents::of(&engine), fingerprint(&self.disk, "")?);
        self.misuse_the_engine(&engine)?;
        self.misuse_the_builder()?;
        before.check_all(MISUSE, "those before the refusals", &Contents::of(&engine))?;
        same(MISUSE, "a refused call has changed files", files, fingerprint(&self.disk, "")?)?;

        engine.close()?;
        refuses!(self.store(DB).backend(Backend::Fjall).open(), InvalidInput(_));
        refuses!(SnapshotStore::builder().env(self.env.clone()).open(DB), NotAStore { .. });
        for dest in ["foreign", "db/inside"] {
            refuses!(self.store(DB).repair(dest), InvalidInput(_));
        }
        Ok(())
    }

    /// The largest of each input is taken.
    fn use_the_limits(&self, engine: &Engine) -> Result<()> {
        let (now, name) = (self.env.now(), "é".repeat(EntityId::MAX_NAME_BYTES / 2));
        let mut batch = with_bookmark(Batch::MAX_BOOKMARK_BYTES);
        let empty = (batch.is_empty(), batch.len(), batch.name_bytes());
        batch.extend([Event::named(SIGNAL, &name, 1.0, now), Event::new(SIGNAL, ENTITY, 1.0, now)]);
        let sizes = [empty, (batch.is_empty(), batch.len(), batch.name_bytes())];
        same(MISUSE, "a batch has another size", [(true, 0, 0), (false, 2, name.len())], sizes)?;
        engine.commit(batch)?;
        same(
            MISUSE,
            "the longest name is not kept",
            1,
            engine.read_named(&name, now).len().min(1),
        )?;
        let named =
            engine.create_pinned_checkpoint(Some(&"x".repeat(MAX_CHECKPOINT_NAME_BYTES)))?;
        same(MISUSE, "a pinned checkpoint is not pinned", true, named.pinned)?;
        engine.delete(&Selection::KeyPrefix(vec![0xee; MAX_PREFIX_BYTES]))?;
        Ok(())
    }

    fn misuse_the_engine(&self, engine: &Engine) -> Result<()> {
        let now = self.env.now();
        refuses!(engine.record("unknown", ENTITY, 1.0, now), UnknownSignal(_));
        refuses!(engine.delete(&Selection::Signal("unknown".into())), UnknownSignal(_));
        for weight in [f64::NAN, f64::INFINITY] {
            refuses!(engine.record(SIGNAL, ENTITY, weight, now), InvalidInput(_));
        }
        for name in [String::new(), "x".repeat(EntityId::MAX_NAME_BYTES + 1)] {
            refuses!(engine.record_named(SIGNAL, &name, 1.0, now), InvalidInput(_));
            refuses!(engine.delete(&Selection::Name(name)), InvalidInput(_));
        }
        refuses!(engine.commit(with_bookmark(Batch::MAX_BOOKMARK_BYTES + 1)), InvalidInput(_));
        let prefix = Selection::KeyPrefix(vec![0; MAX_PREFIX_BYTES + 1]);
        refuses!(engine.delete(&prefix), InvalidInput(_));
        for name in ["", "#1", "a\nb", &"x".repeat(MAX_CHECKPOINT_NAME_BYTES + 1)] {
            refuses!(engine.create_checkpoint(Some(name)), InvalidInput(_));
        }
        let unknown = Generation::new(u64::MAX);
        refuses!(engine.pin_checkpoint(unknown, true), UnknownCheckpoint(_));
        refuses!(engine.delete_checkpoint(unknown), UnknownCheckpoint(_));
        refuses!(engine.rollback(unknown), UnknownCheckpoint(_));

        let named = engine.checkpoints()[0].id;
        refuses!(engine.delete_checkpoint(named), Refused);
        refuses!(engine.rollback(named), Refused);
        refuses!(engine.delete(&Selection::Name(ENTITY.get().to_string())), Refused);
        refuses!(engine.export("foreign"), InvalidInput(_));
        Ok(())
    }

    fn misuse_the_builder(&self) -> Result<()> {
        refuses!(self.store(DB).open(), Locked { .. });
        refuses!(self.store(DB).repair("repaired"), Locked { .. });
        refuses!(self.store("missing").create(false).open(), NotAStore { .. });
        refuses!(self.store("missing").verify(), NotAStore { .. });
        refuses!(self.store("foreign").open(), NotAStore { .. });
        refuses!(self.store("foreign").repair("repaired"), NotAStore { .. });
        let usual = Tuning::default;
        for tuning in [
            usual().segment_bytes(1023),
            usual().segment_bytes((256 << 20) + 1),
            usual().chunk_entries(0),
            usual().dedup_ids(usize::MAX),
            usual().group_commit(0, Default::default()),
        ] {
            refuses!(self.store("missing").tuning(tuning.clone()).open(), InvalidInput(_));
            refuses!(self.store("missing").tuning(tuning).repair("repaired"), InvalidInput(_));
        }
        Ok(())
    }

    /// A reader changes nothing, and keeps what it saw however far a writer goes on.
    pub fn check_reader(&self) -> Result<()> {
        let files = fingerprint(&self.disk, DB)?;
        let reader = self.store(DB).read_only(true).open()?;
        refuses!(self.touch(&reader), ReadOnly);
        refuses!(reader.checkpoint(), ReadOnly);
        refuses!(reader.create_checkpoint(None), ReadOnly);
        refuses!(reader.delete(&Selection::Entity(ENTITY)), ReadOnly);
        refuses!(reader.rollback(Generation::new(1)), ReadOnly);
        refuses!(reader.storage().put(b"key", b"value"), _);
        if reader.schema().signals().len() < SIGNALS.len() {
            refuses!(reader.add_signals(&schema(SIGNALS.len())), ReadOnly);
        }
        same(MISUSE, "a reader has background work", false, reader.tick()?)?;
        same(MISUSE, "a reader has changed files", files, fingerprint(&self.disk, DB)?)?;

        let writer = self.open()?;
        for _lane in 0..2 {
            self.touch(&writer)?;
            writer.checkpoint()?;
        }
        writer.storage().compact()?;
        Tampering::Nothing.check(&self.disk, &self.env, |dest| reader.export(dest))
    }
}
