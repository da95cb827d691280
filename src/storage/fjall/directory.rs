//! What must happen to fjall's directory before fjall sees it.
//!
//! fjall does not create a database atomically. It refuses to open a journal whose last batch landed
//! with a sector missing, which any power loss can cause. And it cuts a damaged journal off without a
//! word, and loads its lists of tables without looking at their checksums.

#![allow(clippy::disallowed_methods)]

use std::fs::{self, File};
use std::io::{self, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_128;

use super::journal;
use crate::env::{FileSystem, RealFileSystem};
use crate::storage::StorageError;
use crate::storage::tree::{self, Named};

/// fjall's own mark of a database.
const VERSION_FILE: &str = "version";
/// Present while the journal is known to be synced to its end.
const CLOSED_FILE: &str = "closed";
/// Present from the loss of a synced batch until the next full compaction.
const LOST_WRITES_FILE: &str = "lost-writes";
/// The end of the last journal that was cut with whole batches in it.
const TORN_FILE: &str = "torn";
/// The extension of a copy of a journal as it was before damage was taken out.
const SET_ASIDE: &str = "damaged";

/// Whether `dir` holds a database, as opposed to being missing or empty.
pub(super) fn holds_database(dir: &Path) -> Result<bool, StorageError> {
    let names = match RealFileSystem.list(dir) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        names => names.named("list", dir)?,
    };
    if names.is_empty() || names.iter().any(|name| name == VERSION_FILE) {
        return Ok(!names.is_empty());
    }
    Err(StorageError::Damaged(format!("{} is missing", dir.join(VERSION_FILE).display())))
}

/// Has `build` make a database under a temporary name, and renames it to `dir` once it is durable.
pub(super) fn create(
    dir: &Path,
    build: impl FnOnce(&Path) -> Result<(), StorageError>,
) -> Result<(), StorageError> {
    let mut name = dir.file_name().unwrap_or_default().to_owned();
    name.push(".brownout-new");
    let staging = dir.with_file_name(name);
    if staging.is_dir() {
        tree::remove(&RealFileSystem, &staging)?;
    }
    build(&staging)?;
    tree::sync(&RealFileSystem, &staging)?;
    fs::rename(&staging, dir).named("rename", &staging)?;
    tree::sync_dir(&RealFileSystem, crate::env::parent_dir(dir))
}

/// Checks each keyspace's list of tables, `v<id>`, against the file `current`, which is
/// `id u64 | XXH3-128 of the list | 0`.
pub(super) fn check_table_lists(dir: &Path) -> Result<(), StorageError> {
    let read = |path: &Path| match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        bytes => bytes.named("read", path),
    };
    let keyspaces = dir.join("keyspaces");
    for entry in fs::read_dir(&keyspaces).named("list", &keyspaces)? {
        let keyspace = entry.named("list", &keyspaces)?.path();
        if !keyspace.is_dir() {
            continue;
        }
        let current = read(&keyspace.join("current"))?;
        let (id, checksum) = current.split_first_chunk().unwrap_or((&[0; 8], &[]));
        let list = read(&keyspace.join(format!("v{}", u64::from_le_bytes(*id))))?;
        if !checksum.starts_with(&xxh3_128(&list).to_le_bytes()) {
            return Err(StorageError::Damaged(format!(
                "{} is damaged: its list of tables is missing or fails its checksum",
                keyspace.display()
            )));
        }
    }
    Ok(())
}

/// Takes what is not a whole batch out of the journals, and describes the damage that is on record.
pub(super) fn repair_journals(dir: &Path) -> Result<Vec<String>, StorageError> {
    let mut journals = with_extension(dir, "jnl")?;
    journals.sort_by_key(|path| (path.as_os_str().len(), path.clone()));
    let Some(newest) = journals.last() else {
        return Err(StorageError::Damaged(format!("{} has lost its journal", dir.display())));
    };
    for path in &journals {
        let Some(intact) = find_break(path).named("read", path)? else { continue };
        let bytes = fs::read(path).named("read", path)?;
        if path == newest && !dir.join(CLOSED_FILE).is_file() {
            cut_torn_end(dir, path, &bytes, intact)?;
        } else {
            drop_damaged_batches(dir, path, &bytes)?;
        }
    }
    let describe = |copy: &PathBuf| {
        format!(
            "{} was damaged, and has lost a batch or more. Its bytes are kept in {}; remove that file \
             to dismiss this.",
            copy.with_extension("jnl").display(),
            copy.display()
        )
    };
    Ok(with_extension(dir, SET_ASIDE)?.iter().map(describe).collect())
}

/// A crash must leave a prefix of the batches. Whole ones behind the break are kept aside, as damage
/// to a journal that was not closed looks the same.
fn cut_torn_end(dir: &Path, path: &Path, bytes: &[u8], intact: u64) -> Result<(), StorageError> {
    let rest = &bytes[intact as usize..];
    if !journal::intact_batches(rest).is_empty() {
        let written = rest.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        tree::write_file(&RealFileSystem, &dir.join(TORN_FILE), &rest[..written])?;
        tree::sync_dir(&RealFileSystem, dir)?;
    }
    let file = File::options().write(true).open(path);
    file.and_then(|file| file.set_len(intact).and_then(|()| file.sync_all()))
        .named("truncate", path)
}

/// The journal was synced to its end, so the batches behind the damage count. One of them may be the
/// checkpoint that stands in for the lost one.
fn drop_damaged_batches(dir: &Path, path: &Path, bytes: &[u8]) -> Result<(), StorageError> {
    let fs = &RealFileSystem;
    tree::write_file(fs, &path.with_extension(SET_ASIDE), bytes)?;
    tree::write_file(fs, &dir.join(LOST_WRITES_FILE), &[])?;
    tree::sync_dir(fs, dir)?;
    let mended = path.with_extension("mended");
    tree::write_file(fs, &mended, &journal::intact_batches(bytes).concat())?;
    fs.rename(&mended, path).named("rename", &mended)?;
    tree::sync_dir(fs, dir)
}

pub(super) fn has_lost_writes(dir: &Path) -> bool {
    dir.join(LOST_WRITES_FILE).is_file()
}

pub(super) fn forget_lost_writes(dir: &Path) -> Result<(), StorageError> {
    if has_lost_writes(dir) { remove_mark(dir, LOST_WRITES_FILE) } else { Ok(()) }
}

/// fjall does not open without its lock file, which people remove when they are told of a lock.
pub(super) fn restore_lock_file(dir: &Path) -> Result<(), StorageError> {
    let path = dir.join("lock");
    if path.exists() { Ok(()) } else { File::create(&path).map(drop).named("create", &path) }
}

/// Where a journal's whole batches end, unless only its preallocated zeros follow.
fn find_break(path: &Path) -> io::Result<Option<u64>> {
    let file = File::open(path)?;
    let intact = journal::intact_len(BufReader::with_capacity(256 << 10, &file))?;
    let mut following = [0; 4096];
    let len = file.read_at(&mut following, intact)?;
    Ok(following[..len].iter().any(|&byte| byte != 0).then_some(intact))
}

fn with_extension(dir: &Path, extension: &str) -> Result<Vec<PathBuf>, StorageError> {
    let paths = RealFileSystem.list(dir).named("list", dir)?.into_iter().map(|name| dir.join(name));
    Ok(paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect())
}

/// Records that a torn journal is to be expected from now on.
pub(super) fn mark_written(dir: &Path) -> Result<(), StorageError> {
    remove_mark(dir, CLOSED_FILE)
}

fn remove_mark(dir: &Path, name: &str) -> Result<(), StorageError> {
    let path = dir.join(name);
    match fs::remove_file(&path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).named("remove", &path),
        _ => tree::sync_dir(&RealFileSystem, dir),
    }
}

/// Records that the journal is synced. Losing the mark only makes damage pass for a torn write.
pub(super) fn mark_closed(dir: &Path) {
    let _ = File::create(dir.join(CLOSED_FILE));
}
