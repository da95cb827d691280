//! The fuzz targets. Each is a function that takes any bytes, and panics if a promise is broken.
//!
//! Where a target covers several formats, the input's first byte picks one.

#![cfg(feature = "targets")]

mod case_file;
mod codec;
mod command;
mod damage;
mod event_file;
mod files;
mod flat_checkpoint;
mod log_directory;
mod memory;
mod store;

use arbitrary::{Result, Unstructured};
use brownout::fuzzing::{
    BackendCommit, BackendFrame, ExportManifest, FeedState, FeedValue, IndexPage, LogRecords,
    LogSegment, StorageKey, StoredCatalog, StoredChunk, StoredManifest,
};
use brownout::{CheckpointMeta, Entry, Identity};

use codec::check;
// The shell's parser looks for this module at the root of its crate.
use command::values;

/// One format's share of a target. An error means only that the input ran out.
type Part = fn(&mut Unstructured) -> Result<()>;

fn one_of(input: &[u8], parts: &[Part]) {
    let mut u = Unstructured::new(input);
    let _ = u.choose(parts).and_then(|part| part(&mut u));
}

/// The log's records, frames and segments.
pub fn wal(input: &[u8]) {
    one_of(input, &[check::<LogRecords>, check::<LogSegment>]);
}

/// The flat entry, the v1 and v2 meta, and a restore from both.
pub fn flat(input: &[u8]) {
    one_of(input, &[check::<Entry>, check::<CheckpointMeta>, flat_checkpoint::restore]);
}

/// The manifest and the catalog, with their schema, and a page of a layer's index.
pub fn manifest(input: &[u8]) {
    one_of(input, &[check::<StoredManifest>, check::<StoredCatalog>, check::<IndexPage>]);
}

/// A checkpoint's chunk, and its decompression.
pub fn chunk(input: &[u8]) {
    one_of(input, &[check::<StoredChunk>]);
}

/// The key, the identity file, a feed's state and values, and an export's manifest.
pub fn small_formats(input: &[u8]) {
    let parts: [Part; _] = [
        check::<StorageKey>,
        check::<Identity>,
        check::<FeedState>,
        check::<FeedValue>,
        check::<ExportManifest>,
    ];
    one_of(input, &parts);
}

/// The log-structured backend's commit records and frames, and opening its damaged directory.
pub fn log_backend(input: &[u8]) {
    one_of(input, &[check::<BackendCommit>, check::<BackendFrame>, log_directory::reopen]);
}

/// The reader of CSV, TSV and JSON files.
pub fn events(input: &[u8]) {
    one_of(input, &[event_file::any_bytes, event_file::any_spelling]);
}

/// Verifying, repairing and opening a valid store after any damage.
pub fn recovery(input: &[u8]) {
    one_of(input, &[store::recover_small, store::recover_grown]);
}

/// The `brownout` command's own parsers: the resume bookmark, the schema file and the shell.
pub fn command(input: &[u8]) {
    one_of(input, &[check::<command::Bookmark>, command::schema_file, command::shell]);
}

/// The simulator's case file and summary, and the case file of `exec`.
pub fn case_file(input: &[u8]) {
    one_of(input, &[case_file::case, case_file::summary, case_file::exec_case]);
}

/// A campaign's run under the full oracle, with some of the seed's random numbers replaced.
pub fn simulation(input: &[u8]) {
    let Some((first, run)) = input.split_first() else { return };
    let subject = match first % 8 {
        ..5 => "engine",
        5 => "engine-threads",
        6 => "feed",
        _ => "log-backend",
    };
    if let Err(failure) = brownout_sim::fuzzing::run_bytes(subject, run) {
        panic!("{failure}");
    }
}
