//! A mapped file, and a copy of what the recording has for it. What differs has been stored.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use brownout_model::data::{PAGE_BYTES, without_trailing_zeros};
use brownout_model::trace::NodeId;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::ranges::Ranges;
use super::snapshot::{Snapshot, Stored, changed_runs};
use crate::directory::{BLOCK_BYTES as BLOCK, next_data};

/// To look for the holes in less than this would cost more than to read them.
const SHORT_RANGE_BYTES: u64 = 256 << 10;

pub(super) struct MappedFile {
    file: File,
    /// `None` while it is outside the directory.
    pub node: Option<NodeId>,
    /// While it is outside: what has been stored, and not synced.
    pub unsynced: Ranges,
    /// The offsets that `snapshot` stands for.
    copied: Ranges,
    snapshot: Snapshot,
}

impl MappedFile {
    pub fn open(path: &Path, node: Option<NodeId>) -> io::Result<Self> {
        let file = File::open(path).or_else(|error| {
            // A program needs no descriptor for each file that it has mapped, and we do.
            if Errno::from_io_error(&error) == Some(Errno::MFILE) {
                let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
                setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
            }
            File::open(path)
        })?;
        let (unsynced, copied) = Default::default();
        Ok(Self { file, node, unsynced, copied, snapshot: Snapshot::default() })
    }

    pub fn is_unsynced_outside(&self) -> bool {
        self.node.is_none() && !self.unsynced.is_empty()
    }

    pub fn metadata(&self) -> io::Result<std::fs::Metadata> {
        self.file.metadata()
    }

    /// Stores are about to become possible at these offsets.
    pub fn copy(&mut self, offsets: Range<u64>) -> io::Result<()> {
        for gap in self.copied.gaps(offsets.clone()) {
            self.copied.insert(gap.clone());
            self.copy_again(gap)?;
        }
        Ok(())
    }

    /// A recorded call has changed the bytes at these offsets.
    pub fn copy_again(&mut self, offsets: Range<u64>) -> io::Result<()> {
        self.snapshot.clear(offsets.clone())?;
        let copied: Vec<_> = self.copied.within(offsets).collect();
        self.data_in(&copied)?.into_iter().try_for_each(|part| {
            read(&self.file, part, |offset, bytes| {
                self.snapshot.update(offset, bytes, |_, _, _| {})
            })
        })
    }

    /// A recorded call has made the bytes at these offsets zeros, or has cut them off.
    pub fn clear(&mut self, offsets: Range<u64>) -> io::Result<()> {
        self.snapshot.clear(offsets)
    }

    /// The parts of `ranges` that can hold anything but zeros. A store fills a hole.
    pub fn data_in(&self, ranges: &[Range<u64>]) -> io::Result<Vec<Range<u64>>> {
        let len = if ranges.is_empty() { 0 } else { self.metadata()?.len() };
        let mut data = Vec::new();
        for range in ranges {
            let (mut at, end) = (range.start, range.end.min(len));
            while at < end {
                let next = match end - at {
                    ..=SHORT_RANGE_BYTES => Some(at..end),
                    _ => next_data(&self.file, at)?,
                };
                let Some(next) = next.filter(|next| next.start < end) else { break };
                data.push(next.start..next.end.min(end));
                at = next.end;
            }
        }
        Ok(data)
    }

    /// Adds what has changed at these offsets to `stores`, and to the copy.
    pub fn compare(&mut self, offsets: Range<u64>, stores: &mut Vec<Stored>) -> io::Result<()> {
        read(&self.file, offsets, |offset, bytes| {
            self.snapshot.update(offset, bytes, |offset, old, new| {
                let runs = changed_runs(old, new).into_iter();
                stores.extend(runs.map(|run| (offset + run.start as u64, new[run].to_vec())));
            })
        })
    }

    /// Counts all that it holds as stored and not synced.
    pub fn mark_all_unsynced(&mut self) -> io::Result<()> {
        for part in self.data_in(std::slice::from_ref(&(0..u64::MAX)))? {
            read(&self.file, part, |offset, bytes| {
                for (offset, block) in (offset..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
                    if !without_trailing_zeros(block).is_empty() {
                        self.unsynced.insert(offset..offset + block.len() as u64);
                    }
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// Gives `each` the bytes at these offsets, page by page.
fn read(
    file: &File,
    offsets: Range<u64>,
    mut each: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut at, mut buffer) = (offsets.start, Vec::new());
    while at < offsets.end {
        buffer.resize((offsets.end - at).min(PAGE_BYTES - at % PAGE_BYTES) as usize, 0);
        let len @ 1.. = file.read_at(&mut buffer, at)? else { break };
        each(at, &buffer[..len])?;
        at += len as u64;
    }
    Ok(())
}
