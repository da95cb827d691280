//! What is done to the journals before fjall opens them, and after it has closed them.
//!
//! fjall refuses a journal whose last batch landed with a sector missing, which any power loss can
//! cause, and cuts a damaged one off without a word. So it is given journals of sound batches only.
//! Every byte that is taken out, but for zeros at the end, is first made durable in a file of its own.

use std::path::Path;

use super::format::closed;
use super::marks;
use super::read::{FjallFiles, Journal, Source, Survey, journal_extents};
use crate::env::{FileSystem, OpenMode, RealFileSystem};
use crate::storage::StorageError;
use crate::storage::tree::{self, Named};

const FS: &dyn FileSystem = &RealFileSystem;

/// Readies files that were opened for writing.
pub(super) fn before_opening(files: &FjallFiles) -> Result<(), StorageError> {
    let dir = &files.dir;
    let was_closed = marks::exists(&dir.join(marks::CLOSED))?;
    for (journal, survey) in &files.journals {
        if !survey.gaps.is_empty() {
            take_out_damage(dir, journal, survey)?;
            continue;
        }
        if !was_closed {
            write_again(&journal.source)?;
        }
        if let Some(at) = survey.stopped_at {
            cut_torn_end(dir, &journal.source, at)?;
        }
    }
    sync_directories(dir)?;
    // fjall does not open without its lock file, which people remove when they are told of a lock.
    let lock = dir.join("lock");
    if !marks::exists(&lock)? {
        FS.open(&lock, OpenMode::Create).named("create", &lock)?;
    }
    // fjall begins and removes journals as it flushes, even if nothing more is written.
    marks::remove(dir, marks::CLOSED)
}

/// What a failed sync has dropped can still be read, and no later sync writes it. The batches behind it
/// would be lost with it, however they were synced.
fn write_again(source: &Source) -> Result<(), StorageError> {
    let (path, bytes) = (&source.path, written_bytes(source, 0)?);
    let file = FS.open(path, OpenMode::Write).named("open", path)?;
    file.write_all_at(&bytes, 0).named("write", path)?;
    file.sync().named("sync", path)
}

/// Opening removes the lists of tables that `current` does not name. The last process may have renamed
/// that file and not synced it, and then a power loss would bring back the one before.
fn sync_directories(dir: &Path) -> Result<(), StorageError> {
    let keyspaces = dir.join("keyspaces");
    for name in FS.list(&keyspaces).named("list", &keyspaces)? {
        if name.to_str().is_some_and(|name| name.parse::<u64>().is_ok()) {
            tree::sync_dir(FS, &keyspaces.join(name))?;
        }
    }
    tree::sync_dir(FS, dir)
}

/// The bytes from `from` to the last one that is not zero.
fn written_bytes(source: &Source, from: u64) -> Result<Vec<u8>, StorageError> {
    let written = source.window().written(from).named("read", &source.path)?;
    source.read(from..written.map_or(from, |written| written.end))
}

/// Damage to a journal that was not closed looks like a torn write, so the cut bytes may matter.
fn cut_torn_end(dir: &Path, source: &Source, at: u64) -> Result<(), StorageError> {
    let torn = written_bytes(source, at)?;
    if torn.is_empty() {
        return Ok(());
    }
    marks::keep(&dir.join(marks::TORN), &torn)?;
    tree::sync_dir(FS, dir)?;
    let file = FS.open(&source.path, OpenMode::Write).named("open", &source.path)?;
    file.set_len(at).and_then(|()| file.sync()).named("truncate", &source.path)
}

/// The batches behind the damage were synced, so they count. One of them may be the checkpoint that
/// stands in for a lost one.
fn take_out_damage(dir: &Path, journal: &Journal, survey: &Survey) -> Result<(), StorageError> {
    let (path, bytes) = (&journal.source.path, written_bytes(&journal.source, 0)?);
    marks::keep(&path.with_extension(marks::DAMAGED), &bytes)?;
    if survey.gaps.iter().any(|gap| !gap.is_harmless) {
        tree::write_file(FS, &dir.join(marks::LOST_WRITES), &[])?;
    }
    tree::sync_dir(FS, dir)?;
    let sound = survey.sound.iter().map(|run| journal.source.read(run.clone()));
    let mended = path.with_extension("mended");
    tree::write_file(FS, &mended, &sound.collect::<Result<Vec<_>, _>>()?.concat())?;
    FS.rename(&mended, path).named("rename", &mended)?;
    tree::sync_dir(FS, dir)
}

/// Records where each journal ends. They must be synced, and fjall must have let go of them.
pub(super) fn after_closing(dir: &Path, items_id: u64) -> Result<(), StorageError> {
    let extents = journal_extents(dir, items_id)?;
    marks::write_closed(dir, &closed::encode(&extents)).named("write", &dir.join(marks::CLOSED))
}
