//! The plain data of a case. Every value of these types is valid, so that any of it can be shrunk
//! or fuzzed.

use std::path::Path;
use std::time::Duration;

use brownout::storage::{FjallOptions, LogOptions};
use brownout::{
    Backend, CheckpointPolicy, Engine, EngineBuilder, EntityId, Env, Schema, Selection, Signal,
    Timestamp, Tuning, Window,
};
use serde::{Deserialize, Serialize};

use super::copy_ops::{ObjectHarm, Trial, Trouble};
use super::entity::EntitySpec;
use crate::builtin::harm::Harm;
use crate::builtin::knobs::DrawnKnobs;

/// Each signal's name and half-lives in seconds. A store starts without the last.
pub(super) const SIGNALS: [(&str, &[u64]); 3] =
    [("view", &[3600, 86_400, 604_800]), ("like", &[90]), ("share", &[600, 2_592_000])];
pub(super) const FIRST_SIGNALS: usize = 2;
/// Far enough from overflow that the oracle needs no rule for it.
const MAX_WEIGHT: f64 = 1e100;

pub(super) fn schema(signals: usize) -> Schema {
    let declare = |&(name, half_lives): &(&str, &[u64])| {
        let half_lives = half_lives.iter().copied().map(Duration::from_secs);
        Signal::new(name).with_half_lives(half_lives).with_velocity(true)
    };
    let builder =
        SIGNALS[..signals].iter().map(declare).fold(Schema::builder(), |b, s| b.signal(s));
    builder.build().expect("the built-in signals are valid")
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EngineConfig {
    pub segment_sectors: u16,
    pub backend_file_sectors: u16,
    pub chunk_entries: u8,
    pub dedup_ids: u8,
    pub retention: u8,
    pub automatic: bool,
    pub confirm: bool,
    /// A feed store runs beside the ledger.
    pub feed: bool,
    /// The run ends with a full `verify`, and a check that the log is trimmed.
    pub audit: bool,
    /// Each recovery's reserves are checked. A case that was saved without this keeps its verdict.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub reserves: bool,
    /// That includes a `verify`, even if nothing is damaged.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub verifies: bool,
    /// A failed sync, and a crash in the middle of cleaning, are each followed up on a copy of the disk.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follows_up: bool,
    #[serde(default, skip_serializing_if = "DrawnKnobs::are_usual")]
    pub knobs: DrawnKnobs,
    /// The store starts as a flat checkpoint.
    pub flat: Option<Flat>,
    /// If set, the stores are on fjall, which needs real files.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fjall_memtable_bytes: Option<u16>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Flat {
    pub v1: bool,
    pub events: Vec<EventSpec>,
}

pub(super) fn builder(path: impl AsRef<Path>, env: &Env, config: &EngineConfig) -> EngineBuilder {
    Engine::builder(path)
        .env(env.clone())
        .backend(config.backend())
        .tuning(config.tuning())
        .policy(config.policy())
}

impl EngineConfig {
    pub(super) fn log_options(&self) -> LogOptions {
        LogOptions::default().file_bytes(512 * u64::from(self.backend_file_sectors))
    }

    pub(super) fn backend(&self) -> Backend {
        if self.fjall_memtable_bytes.is_some() { Backend::Fjall } else { Backend::Log }
    }

    pub(super) fn fjall_options(&self, usual: FjallOptions) -> FjallOptions {
        self.fjall_memtable_bytes.map_or(usual, |bytes| usual.memtable_bytes(bytes.into()))
    }

    pub(super) fn tuning(&self) -> Tuning {
        Tuning::default()
            .segment_bytes(512 * usize::from(self.segment_sectors.max(2)))
            .chunk_entries(self.chunk_entries.max(1).into())
            .dedup_ids(self.dedup_ids.into())
            .log_backend(self.log_options())
            .fjall_backend(self.fjall_options(FjallOptions::default()))
    }

    pub(super) fn policy(&self) -> CheckpointPolicy {
        let policy = CheckpointPolicy::default().with_retention(self.retention.into());
        policy.with_automatic(self.automatic).with_confirm(self.confirm)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct EventSpec {
    /// Taken modulo the signals that the store has.
    pub signal: u8,
    pub entity: EntitySpec,
    pub weight: f64,
    pub nanos: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<u16>,
}

impl EventSpec {
    pub(super) fn weight(&self) -> f64 {
        if self.weight.is_nan() { 0.0 } else { self.weight.clamp(-MAX_WEIGHT, MAX_WEIGHT) }
    }

    pub(super) fn for_engine(&self, signals: usize) -> brownout::Event<'_> {
        let (name, _) = SIGNALS[usize::from(self.signal) % signals];
        let time = Timestamp::from_nanos(self.nanos);
        let event = match &self.entity {
            &EntitySpec::Id(id) => {
                brownout::Event::new(name, EntityId::new(id), self.weight(), time)
            }
            EntitySpec::Name(entity) => brownout::Event::named(name, entity, self.weight(), time),
        };
        self.id.map_or(event, |id| event.with_id(id.into()))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum DeleteTarget {
    Entity(EntitySpec),
    Signal(u8),
    /// The first `bytes` bytes, up to 8, of the keys of the entity with this id.
    Prefix {
        entity: u64,
        bytes: u8,
    },
}

impl DeleteTarget {
    pub(super) fn selection(&self, signals: usize) -> Selection {
        match *self {
            Self::Entity(EntitySpec::Id(id)) => Selection::Entity(EntityId::new(id)),
            Self::Entity(EntitySpec::Name(ref name)) => Selection::Name(name.to_string()),
            Self::Signal(signal) => {
                Selection::Signal(SIGNALS[usize::from(signal) % signals].0.into())
            }
            Self::Prefix { entity, bytes } => {
                Selection::KeyPrefix(entity.to_be_bytes()[..usize::from(bytes.min(8))].to_vec())
            }
        }
    }
}

/// How one object of the newest checkpoint is harmed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum CheckpointDamage {
    /// A bit of the stored value, above the backend's checksums.
    FlipInValue,
    /// The stored value loses its end.
    Shorten,
    /// A bit of the backend's file.
    FlipInFile,
}

/// `nth` counts from the newest named checkpoint, modulo their number. `yes` is the answer if the
/// engine asks for confirmation.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) enum EngineOp {
    Commit {
        events: Vec<EventSpec>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        bookmark: Option<u8>,
    },
    Read {
        signal: u8,
        entity: EntitySpec,
        nanos: u64,
    },
    /// Reads an entity from the files, beside the open engine.
    Lookup {
        entity: EntitySpec,
    },
    /// Cuts the power, and loses all that is unsynced.
    PowerLoss,
    /// Moves the clock, and does some steps of background work.
    Tick {
        seconds: u16,
        steps: u8,
    },
    Checkpoint,
    AddSignal,
    Name {
        name: u8,
    },
    Pin {
        nth: u8,
        pinned: bool,
    },
    Forget {
        nth: u8,
        yes: bool,
    },
    Delete {
        target: DeleteTarget,
        yes: bool,
    },
    Rollback {
        nth: u8,
        yes: bool,
    },
    /// Exports the store, and imports the export.
    Export,
    /// Puts a value under each key of the feed, or deletes it.
    Feed {
        updates: Vec<(u8, Option<u16>)>,
    },
    /// Harms the checkpoint that recovery would use, and crashes.
    Damage {
        harm: CheckpointDamage,
        object: u8,
        at: u16,
    },
    /// Opens a harmed copy of the store, after a checkpoint if it is `sealed`. It may also repair it.
    HarmCopy {
        sealed: bool,
        repairs: bool,
        harms: Vec<Harm>,
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        objects: Vec<ObjectHarm>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        own_keys: Option<u8>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        trouble: Option<Trouble>,
    },
    /// Tries something out on a copy of the store.
    Trial(Trial),
    /// Flips a bit of the newest checkpoint, takes a named one that could share its chunks, and crashes.
    NameAfterRot {
        name: u8,
        object: u8,
        at: u16,
    },
    /// The same with a deletion, which need not take a checkpoint in the damaged one's place.
    DeleteAfterRot {
        target: DeleteTarget,
        object: u8,
        at: u16,
    },
    /// Takes a named checkpoint, puts the backend back as it was before, and crashes.
    RewindBackend {
        name: u8,
    },
}

pub(super) const WINDOWS: [Window; 4] = [Window::Hour, Window::Day, Window::Week, Window::AllTime];

pub(super) fn checkpoint_name(name: u8) -> String {
    format!("n{name}")
}
