//! An embedded engine for event signals: decaying scores and windowed counts that survive a crash.
//!
//! ```
//! use brownout::{Engine, EntityId, Schema, Signal, Timestamp, Window};
//!
//! # let dir = tempfile::tempdir().unwrap();
//! # let path = dir.path().join("db");
//! let schema = Schema::builder().signal(Signal::new("view")).build()?;
//! let engine = Engine::builder(&path).schema(schema).background(true).open()?;
//!
//! let (film, noon) = (EntityId::new(356), Timestamp::from_secs(1_709_294_400));
//! engine.record("view", film, 1.0, noon)?; // Durable from here on.
//!
//! let an_hour_later = Timestamp::from_secs(noon.as_secs() + 3600);
//! assert_eq!(engine.read_decay_score("view", film, 0, an_hour_later)?, 0.5);
//! assert_eq!(engine.read_windowed_count("view", film, Window::Day, an_hour_later)?, 1);
//! engine.close()?;
//! # Ok::<(), brownout::Error>(())
//! ```
//!
//! Start with [`Engine`]; its reads are on [`LedgerReader`]. The engine reaches the outside only
//! through [`Clock`], [`FileSystem`] and [`StorageEngine`], which is how `brownout-sim` crashes it.
//!
//! | Feature | Adds |
//! | --- | --- |
//! | `fjall` | the fjall backend |
//! | `nats` | following a NATS JetStream KV bucket |
//! | `events` | the reader for CSV, TSV, JSON and JSON Lines files |
//! | `parquet` | Parquet files in that reader |
//! | `cli` | the `brownout` command |
//!
//! All five are on by default.

#![forbid(unsafe_code)]
#![cfg_attr(not(test), warn(clippy::disallowed_methods))]

mod bytes;
mod checkpoint;
mod directory;
mod engine;
pub mod env;
mod error;
#[cfg(feature = "events")]
pub mod events;
mod export;
pub mod feed;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub mod fuzzing;
mod ids;
mod signals;
pub mod storage;
mod sync;
pub mod transfer;
mod wal;

pub use checkpoint::flat::{self, CheckpointMeta, hash_checkpoint_payload};
pub use checkpoint::{CheckpointInfo, CheckpointKind};
pub use directory::{Backend, Identity, StoreKind};
pub use engine::{
    AlwaysNo, AlwaysYes, Applied, Batch, CheckpointPolicy, ConfirmationHandler, Engine,
    EngineBuilder, Finding, Lookup, Preview, Receipt, RecoveryReport, Rejected, RepairReport,
    Status, TerminalConfirmation, Tuning, VerifyReport,
};
pub use env::{Clock, CrashPoint, Env, FileSystem, Timestamp};
pub use error::{Error, Result};
pub use ids::{EntityId, Generation, Sequence, SignalTypeId};
pub use signals::{
    Entry, Event, LedgerReader, NoopWal, Reading, Schema, SchemaBuilder, Selection, Signal,
    SignalLedger, StateDigest, WalWriter, Window,
};
pub use storage::StorageEngine;
#[doc(hidden)]
pub use sync::{Scheduler, with_scheduler};
pub use wal::TornTail;
