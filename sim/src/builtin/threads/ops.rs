//! The plain data of a case. Every value of these types is valid, so that any of it can be shrunk
//! or fuzzed.

use std::path::Path;
use std::time::Duration;

use brownout::storage::LogOptions;
use brownout::{
    Backend, CheckpointPolicy, Engine, EngineBuilder, Env, Schema, Signal, Timestamp, Tuning,
};
use serde::{Deserialize, Serialize};

use crate::builtin::knobs::DrawnKnobs;

/// The store's directory.
pub(super) const DB: &str = "db";
/// A store starts with the first two.
pub(super) const SIGNALS: [&str; 12] =
    ["view", "like", "s2", "s3", "s4", "s5", "s6", "s7", "s8", "s9", "s10", "s11"];
pub(super) const FIRST_SIGNALS: u8 = 2;
/// Every event has this time, so a score is the exact sum of its weights.
pub(super) const NOW: Timestamp = Timestamp::from_secs(1_767_225_600);
/// Entities from this number on have names, which sort as their numbers do.
pub(super) const FIRST_NAMED: u8 = 128;
/// Threads and calls past these are left out, which bounds the search for an order.
pub(super) const MAX_THREADS: usize = 8;
pub(super) const MAX_CALLS: usize = 4;

pub(super) fn schema(signals: u8) -> Schema {
    let names = SIGNALS.iter().take(signals.max(1).into());
    let builder = names.fold(Schema::builder(), |builder, &name| builder.signal(Signal::new(name)));
    builder.build().expect("the built-in signals are valid")
}

/// What the engine calls an entity: an id in decimal, or a name.
pub(super) fn entity_text(entity: u8) -> String {
    if entity < FIRST_NAMED { (entity + 1).to_string() } else { format!("n{entity}") }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ThreadsConfig {
    pub group_events: u8,
    pub segment_sectors: u16,
    pub backend_file_sectors: u16,
    pub chunk_entries: u8,
    pub dedup_ids: u8,
    pub retention: u8,
    pub automatic: bool,
    /// The run ends with a full `verify`.
    pub audit: bool,
    #[serde(default, skip_serializing_if = "DrawnKnobs::are_usual")]
    pub knobs: DrawnKnobs,
}

impl ThreadsConfig {
    pub(super) fn retention(&self) -> usize {
        self.retention.max(1).into()
    }

    pub(super) fn builder(&self, path: impl AsRef<Path>, env: &Env) -> EngineBuilder {
        let backend = LogOptions::default().file_bytes(512 * u64::from(self.backend_file_sectors));
        let tuning = Tuning::default()
            .group_commit(self.group_events.max(1).into(), Duration::from_millis(10))
            .segment_bytes(512 * usize::from(self.segment_sectors.max(2)))
            .chunk_entries(self.chunk_entries.max(1).into())
            .dedup_ids(self.dedup_ids.into())
            .log_backend(backend);
        let policy = CheckpointPolicy::automated().with_retention(self.retention());
        Engine::builder(path)
            .env(self.knobs.apply(env.clone()))
            .backend(Backend::Log)
            .tuning(tuning)
            .policy(policy.with_automatic(self.automatic))
            .checkpoint_interval(Duration::ZERO)
    }
}

/// Threads that start together. The round ends when all have made their calls.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Round {
    /// The seed of the order in which they run.
    pub schedule: u32,
    pub threads: Vec<Vec<Call>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EventSpec {
    pub entity: u8,
    /// Taken modulo their number. A signal that the store lacks gets the batch refused.
    pub signal: u8,
    pub weight: u16,
    /// Taken modulo [`Self::IDS`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u8>,
}

impl EventSpec {
    pub(super) const IDS: u8 = 12;

    pub(super) fn id(self) -> Option<u8> {
        self.id.map(|id| id % Self::IDS)
    }

    pub(super) fn signal(self) -> u8 {
        self.signal % SIGNALS.len() as u8
    }
}

impl std::fmt::Debug for EventSpec {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let signal = SIGNALS[usize::from(self.signal())];
        write!(f, "{} {signal} +{}", entity_text(self.entity), self.weight)?;
        self.id().map_or(Ok(()), |id| write!(f, " id {id}"))
    }
}

/// `nth` counts from the newest named checkpoint, modulo their number. `entity: None` is every entity.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum Call {
    Commit {
        events: Vec<EventSpec>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        bookmark: Option<u8>,
    },
    ReadAll,
    Read {
        entity: u8,
    },
    Status,
    Bookmark,
    /// Does some steps of background work.
    Tick {
        steps: u8,
    },
    Checkpoint,
    Name {
        pinned: bool,
    },
    Pin {
        nth: u8,
        pinned: bool,
    },
    Forget {
        nth: u8,
    },
    Delete {
        entity: Option<u8>,
    },
    Rollback {
        nth: u8,
    },
    /// Adds those of the first so many signals that the store lacks.
    AddSignals {
        signals: u8,
    },
    Signals,
    /// Exports the store, imports the export, and reads that.
    Export,
    /// Reads the store as another process would, beside the writer.
    OpenReadOnly,
    /// Puts a value in the backend under the thread's own key, flushes it, and reads it back.
    Put {
        value: u8,
    },
    Compact,
}
