//! The file that holds the latest commit.
//!
//! Commit `n` is written to slot `n % 2` and synced, which leaves the durable copy of commit `n - 1`
//! alone. Only then is it echoed into the other slot. Two equal slots therefore prove that a sync
//! succeeded, which nothing else that is read from the page cache can.
//!
//! A 4,096-byte sector holds both slots. There each commit replaces the file, and has no echo.

use std::io;
use std::path::{Path, PathBuf};

use super::commit::{Commit, SLOT_BYTES, newer_version};
use super::frame::SECTOR;
use crate::env::{Env, File, OpenMode, RarePath, Sometimes, child};
use crate::storage::StorageError;
use crate::storage::tree::{self, Named};

pub(super) const NAME: &str = "head";
pub(super) const TEMPORARY_NAME: &str = "head.new";

pub(super) struct Head {
    /// `None` in salvage, if the file is lost.
    file: Option<Box<dyn File>>,
    path: PathBuf,
    pub commit: Commit,
    /// Whether the commit is known to be on the disk.
    is_durable: bool,
}

pub(super) fn missing(dir: &Path) -> StorageError {
    StorageError::Damaged(format!("{} is missing", dir.join(NAME).display()))
}

impl Head {
    /// Reads the latest commit. A writer then calls [`make_durable`](Self::make_durable).
    pub fn open(env: &Env, dir: &Path, read_only: bool) -> Result<Self, StorageError> {
        let path = child(dir, NAME);
        let mode = if read_only { OpenMode::Read } else { OpenMode::Write };
        let file = env.fs().open(&path, mode).named("open", &path)?;
        let read = |slot| read_slot(&*file, slot).named("read", &path);
        let slots = [read(0)?, read(1)?];
        let commits = slots.map(|slot| Commit::decode_slot(&slot));
        let Some(commit) = commits.into_iter().flatten().max_by_key(|commit| commit.number) else {
            let path = path.display();
            return Err(match slots.iter().find_map(|slot| newer_version(slot)) {
                Some(version) => StorageError::Backend(format!(
                    "{path} has format version {version}, which is newer than this release reads. \
                     Upgrade brownout."
                )),
                None => StorageError::Damaged(format!("{path} is damaged in both of its slots")),
            });
        };
        let is_durable = commits[0] == commits[1];
        if read_only && !is_durable {
            // The most that can be done without writing. A read-only disk may refuse even this.
            let _ = file.sync();
        }
        Ok(Self { file: Some(file), path, commit, is_durable })
    }

    /// A head for reading, in place of a lost one.
    pub fn assumed(dir: &Path, commit: Commit) -> Self {
        Self { file: None, path: dir.join(NAME), commit, is_durable: false }
    }

    pub fn is_assumed(&self) -> bool {
        self.file.is_none()
    }

    pub fn make_durable(&mut self, env: &Env, dir: &Path) -> Result<(), StorageError> {
        if !self.is_durable {
            env.sometimes(Sometimes::BackendRewritesHead, true);
            // Either slot may be the only durable one, so neither may be overwritten.
            *self = Self::create(env, dir, self.commit)?;
        }
        Ok(())
    }

    fn file(&self) -> &dyn File {
        self.file.as_deref().expect("only a reader assumes a head")
    }

    /// Puts a new file in place, atomically and durably.
    pub fn create(env: &Env, dir: &Path, commit: Commit) -> Result<Self, StorageError> {
        let (fs, temporary, path) = (env.fs(), child(dir, TEMPORARY_NAME), child(dir, NAME));
        let mut bytes = [0; SECTOR as usize + SLOT_BYTES];
        bytes[offset(commit.number) as usize..][..SLOT_BYTES]
            .copy_from_slice(&commit.encode_slot());
        let file = tree::write_file(fs, &temporary, &bytes)?;
        fs.rename(&temporary, &path).named("rename", &temporary)?;
        tree::sync_dir(fs, dir)?;
        let head = Self { file: Some(file), path, commit, is_durable: true };
        if slots_are_apart(env) {
            head.echo();
        }
        Ok(head)
    }

    /// Makes the next commit durable. After a failure the file must be opened again.
    pub fn advance(
        &mut self,
        env: &Env,
        dir: &Path,
        start: u64,
        end: u64,
        sum: u64,
    ) -> Result<(), StorageError> {
        assert!(self.is_durable, "a slot is overwritten only while the other is durable");
        let commit = Commit { number: self.commit.number + 1, start, end, sum };
        if env.buggify(RarePath::BackendReplacesHead) || !slots_are_apart(env) {
            return Self::create(env, dir, commit).map(|head| *self = head);
        }
        let written = self.file().write_all_at(&commit.encode_slot(), offset(commit.number));
        written.named("write", &self.path)?;
        self.file().sync().named("sync", &self.path)?;
        self.commit = commit;
        self.echo();
        Ok(())
    }

    fn echo(&self) {
        // The commit stands without its echo; the next open only has more to do.
        let _ =
            self.file().write_all_at(&self.commit.encode_slot(), offset(self.commit.number + 1));
    }
}

fn slots_are_apart(env: &Env) -> bool {
    env.sector_bytes() as u64 <= SECTOR
}

fn offset(number: u64) -> u64 {
    number % 2 * SECTOR
}

fn read_slot(file: &dyn File, slot: u64) -> io::Result<[u8; SLOT_BYTES]> {
    let mut bytes = [0; SLOT_BYTES];
    match file.read_exact_at(&mut bytes, offset(slot)) {
        Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(error),
        _ => Ok(bytes),
    }
}
