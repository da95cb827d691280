//! Opening: read the commit and replay the segments that it covers, which changes nothing. Only then
//! does a writer drop what lies outside the commit.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::commit::Commit;
use super::head::{self, Head};
use super::index::Index;
use super::replay::{Findings, replay};
use super::segment::{self, Segment};
use super::writer::{Compaction, Writer};
use super::{LogBackend, LogOptions};
use crate::env::{Env, Knob, OpenMode, Sometimes};
use crate::storage::StorageError;
use crate::storage::tree::{self, Named};
use crate::sync::{Mutex, RwLock};

impl LogBackend {
    /// Whether the backend gives its files names like this one.
    pub(crate) fn owns(name: &OsStr) -> bool {
        name == head::NAME || name == head::TEMPORARY_NAME || segment::parse_name(name).is_some()
    }

    /// Opens the backend in `dir`, and creates it there if it is missing. The caller makes sure that
    /// no other writer has it open.
    ///
    /// # Errors
    ///
    /// [`StorageError::Damaged`] if the file `head` is missing or does not decode, and
    /// [`StorageError::Backend`] if a later release wrote it. The directory is then as it was.
    pub fn open(env: Env, dir: &Path, options: LogOptions) -> Result<Self, StorageError> {
        match Self::inspect(env.clone(), dir, options)? {
            Some(backend) if options.read_only => Ok(backend),
            Some(backend) => backend.take_over().map(|()| backend),
            None if options.read_only => {
                env.fs().list(dir).named("list", dir)?;
                Err(head::missing(dir))
            }
            None => {
                match env.fs().create_dir(dir) {
                    Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                    created => created.named("create", dir)?,
                }
                tree::sync_dir(env.fs(), crate::env::parent_dir(dir))?;
                let head = Head::create(&env, dir, Commit::default())?;
                Self::load(env, dir, options, head, &[])
            }
        }
    }

    /// Opens the backend without changing a file, or returns `None` if `dir` holds none. It must not
    /// be written to before [`take_over`](Self::take_over).
    pub(crate) fn inspect(
        env: Env,
        dir: &Path,
        options: LogOptions,
    ) -> Result<Option<Self>, StorageError> {
        let names = match env.fs().list(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            names => names.named("list", dir)?,
        };
        let (starts, has) =
            (segment_starts(&names), |name| names.iter().any(|other| other == name));
        if !has(head::NAME) {
            return if starts.is_empty() { Ok(None) } else { Err(head::missing(dir)) };
        }
        let head = Head::open(&env, dir, options.read_only)?;
        let mut backend = Self::load(env, dir, options, head, &starts)?;
        backend.leftovers.temporary_head = has(head::TEMPORARY_NAME);
        Ok(Some(backend))
    }

    pub(super) fn load(
        env: Env,
        dir: &Path,
        options: LogOptions,
        head: Head,
        starts: &[u64],
    ) -> Result<Self, StorageError> {
        let (Commit { start, end, sum, .. }, read_only) = (head.commit, options.read_only);
        let (kept, stale): (Vec<u64>, Vec<u64>) =
            starts.iter().partition(|address| (start..=end).contains(address));
        // All are opened at once, as a writer's compaction may soon remove their names.
        let is_writable = |address| !read_only && kept.last() == Some(address);
        let segments = kept.iter().map(|address| {
            let mode = if is_writable(address) { OpenMode::Write } else { OpenMode::Read };
            Segment::open(env.fs(), dir, *address, mode).map(Arc::new)
        });
        let segments: Vec<_> = segments.collect::<Result<_, _>>()?;

        let mut index = Index::default();
        let mut findings = Findings { passes_unreadable: read_only, ..Findings::default() };
        if kept.first().unwrap_or(&end) != &start {
            findings.lost(&segment::path(dir, start), "the file is missing");
        }
        let (mut active, mut uncommitted_end) = (None, false);
        for (position, segment) in segments.into_iter().enumerate() {
            let next = kept.get(position + 1).copied().unwrap_or(end);
            let size = segment.file.size().named("inspect", &segment.path)?;
            index.push(segment.clone());
            let read_ahead = env.knob(Knob::BackendReadAheadBytes) as u64;
            replay(&segment, size, next, read_ahead, &mut index, &mut findings)?;
            // A file that is too short may be a sealed one, which a copy of the store shares.
            if is_writable(&kept[position]) && size >= end - segment.start {
                uncommitted_end = size > end - segment.start;
                active = Some(segment);
            }
        }
        if findings.losses.is_empty() && !head.is_assumed() && index.sum_from(start) != sum {
            findings.lost(dir, "its batches are not the ones that were committed");
        }
        // A segment starts where a commit ended, so the head has lost that commit.
        findings.damage.extend(stale.iter().filter(|&&address| address > end).map(|&address| {
            format!(
                "{} is damaged: it has gone back to before the batches in {}",
                dir.join(head::NAME).display(),
                segment::path(dir, address).display(),
            )
        }));

        env.sometimes(Sometimes::BackendFindsDamage, !findings.damage.is_empty());
        let compaction = Compaction::new(!findings.damage.is_empty());
        Ok(Self {
            dir: dir.to_owned(),
            options,
            index: RwLock::new(index),
            writer: Mutex::new(Writer { head, active, end, compaction }),
            closed: AtomicBool::new(false),
            findings,
            leftovers: Leftovers { stale, uncommitted_end, temporary_head: false },
            env,
        })
    }

    /// Makes the commit durable, and removes what lies outside it.
    pub(crate) fn take_over(&self) -> Result<(), StorageError> {
        let (fs, dir, mut writer) = (self.env.fs(), &self.dir, self.writer()?);
        let Leftovers { stale, uncommitted_end, temporary_head } = &self.leftovers;
        writer.head.make_durable(&self.env, dir)?;
        if *temporary_head {
            // Replacing the head may just have used it up, and it does no harm if it stays.
            let _ = fs.remove_file(&dir.join(head::TEMPORARY_NAME));
        }
        if let Some(active) = writer.active.as_ref().filter(|_| *uncommitted_end) {
            self.env.sometimes(Sometimes::BackendCutsUncommitted, true);
            active.file.set_len(writer.end - active.start).named("truncate", &active.path)?;
        }
        for &address in stale {
            self.env.sometimes(Sometimes::BackendRemovesStaleSegment, true);
            let path = segment::path(dir, address);
            fs.remove_file(&path).named("remove", &path)?;
            if address > writer.end {
                tree::sync_dir(fs, dir)?;
            }
        }
        Ok(())
    }
}

/// What a crash has left outside the commit.
pub(super) struct Leftovers {
    /// The segments that compaction had finished with, and any that lie past the commit.
    stale: Vec<u64>,
    uncommitted_end: bool,
    temporary_head: bool,
}

/// The addresses of the segments, in order.
pub(super) fn segment_starts(names: &[OsString]) -> Vec<u64> {
    names.iter().filter_map(|name| segment::parse_name(name)).collect()
}
