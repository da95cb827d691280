//! A valid store with a past, and every state that it has been in.

use arbitrary::{Result, Unstructured};
use brownout::env::Knobs;
use brownout::fuzzing::{blob, list, number, weight};
use brownout::storage::LogOptions;
use brownout::{
    Batch, CheckpointPolicy, Engine, EngineBuilder, Event, Schema, Selection, Sequence, Signal,
    StateDigest, Timestamp, Tuning,
};
use brownout_sim::Disk;

use super::STORE;
use crate::files::{Files, empty_disk};

pub const SIGNALS: [&str; 3] = ["view", "like", "share"];
pub const ENTITIES: [&str; 12] =
    ["1", "2", "3", "4", "5", "6", "7", "8", "0", "07", "sku-1", "é\n"];

#[derive(Clone, Debug, PartialEq)]
pub struct State {
    sequence: Sequence,
    digest: StateDigest,
    bookmark: Option<Vec<u8>>,
}

impl State {
    pub fn of(engine: &Engine) -> Self {
        let sequence = engine.status().wal_sequence;
        Self { sequence, digest: engine.state_digest(), bookmark: engine.bookmark() }
    }
}

/// How a store is opened.
pub struct Settings {
    pub tuning: Tuning,
    pub knobs: Knobs,
}

impl Settings {
    pub fn builder(&self, disk: &Disk, path: &str) -> EngineBuilder {
        let policy = CheckpointPolicy::automated().with_retention(2);
        let env = disk.env().with_knobs(self.knobs);
        Engine::builder(path).env(env).tuning(self.tuning.clone()).policy(policy)
    }
}

pub struct History {
    pub settings: Settings,
    /// Oldest first. The store holds the last.
    pub states: Vec<State>,
    pub files: Files,
    /// Whether it was closed, as opposed to its process being killed.
    pub closed: bool,
}

impl History {
    pub fn build(u: &mut Unstructured) -> Result<Self> {
        let tuning = Tuning::default()
            .segment_bytes(*u.choose(&[1 << 20, 1024, 3072])?)
            .chunk_entries(*u.choose(&[64, 1, 3])?)
            .dedup_ids(4)
            .log_backend(LogOptions::default().file_bytes(*u.choose(&[1 << 20, 2048])?));
        let settings = Settings { tuning, knobs: Knobs::USUAL };
        let (disk, closed) = (empty_disk(), u.arbitrary::<bool>()?);
        let open = || settings.builder(&disk, STORE).schema(schema(2)).open().unwrap();

        let mut engine = open();
        let mut states = vec![State::of(&engine)];
        for _ in 0..u.int_in_range(0..=14)? {
            if u.int_in_range(0..=15)? == 15 {
                kill(&disk, engine);
                engine = open();
            }
            operate(u, &engine)?.unwrap();
            states.push(State::of(&engine));
        }
        if closed {
            engine.close().unwrap();
        } else {
            kill(&disk, engine);
        }
        Ok(Self { settings, states, files: Files::of(&disk, STORE), closed })
    }

    pub fn builder(&self, disk: &Disk, path: &str) -> EngineBuilder {
        self.settings.builder(disk, path).create(false)
    }
}

pub fn schema(signals: usize) -> Schema {
    let signals = SIGNALS[..signals].iter().map(|&name| Signal::new(name).with_velocity(true));
    signals.fold(Schema::builder(), |schema, signal| schema.signal(signal)).build().unwrap()
}

pub fn kill(disk: &Disk, engine: Engine) {
    disk.halt();
    drop(engine);
    disk.kill();
}

pub fn operate(u: &mut Unstructured, engine: &Engine) -> Result<brownout::Result<()>> {
    let entity = |u: &mut Unstructured| u.choose(&ENTITIES).copied();
    let signals = &SIGNALS[..engine.schema().signals().len()];
    Ok(match u.int_in_range(0..=11)? {
        ..=4 => {
            let mut batch = Batch::from_iter(list(u, 6, |u| {
                let time = Timestamp::from_secs(number(u)?.saturating_mul(600));
                let event = Event::named(u.choose(signals)?, entity(u)?, weight(u)?, time);
                Ok(if u.arbitrary()? { event.with_id(number(u)?.into()) } else { event })
            })?);
            if u.int_in_range(0..=3)? == 3 {
                batch.set_bookmark(blob(u)?);
            }
            engine.commit(batch).map(drop)
        }
        5 | 6 => engine.checkpoint(),
        7 => engine.create_checkpoint(Some("named")).map(drop),
        8 => {
            let by_signal = Selection::Signal(u.choose(signals)?.to_string());
            let selections =
                [Selection::Name(entity(u)?.to_owned()), by_signal, Selection::KeyPrefix(vec![0])];
            engine.delete(u.choose(&selections)?).map(drop)
        }
        9 => u.choose(&engine.checkpoints()).map_or(Ok(()), |to| engine.rollback(to.id).map(drop)),
        10 => engine.add_signals(&schema(SIGNALS.len())),
        _ => engine.storage().compact().map_err(Into::into),
    })
}
