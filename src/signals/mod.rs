//! Signals in memory: the schema, one entry's arithmetic, and the ledger of all entries.
//! Nothing here does I/O.

mod buckets;
mod entity;
mod entry;
mod event;
mod ledger;
mod names;
mod reader;
mod schema;
mod schema_codec;
mod selection;
mod table;
mod view;

pub(crate) use buckets::{Buckets, HOUR_SLOTS, MINUTE_SLOTS, Older, hour_of, minute_of};
pub(crate) use entity::Entity;
pub use entry::Entry;
pub(crate) use entry::Key;
pub use event::Event;
pub(crate) use event::{Events, Stamped};
pub use ledger::{NoopWal, SignalLedger, WalWriter};
pub(crate) use names::{KeyList, NameList};
pub(crate) use reader::Contents;
pub use reader::{LedgerReader, Reading};
pub use schema::{Schema, SchemaBuilder, Signal, Window};
pub use selection::Selection;
pub(crate) use table::{Changes, Lane, PAGE_ENTRIES, Page, Table};
pub use view::StateDigest;
pub(crate) use view::View;
