//! A call that is about to be made, and what can be done to it.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;

use brownout_model::fault::Fault;
use brownout_model::profile::BLOCK_BYTES;
use brownout_model::text::{counted, thousands};
use brownout_model::trace::{Call, NodeId, Op};
use rustix::fs::{SeekFrom, seek};

use crate::arch;
use crate::intent::Intent;
use crate::syscalls::Source;
use crate::tracee::Tracee;

/// This many of a refused write's bytes are kept, to recognise a second try.
const KEPT_BYTES: u64 = 256;
/// The kernel's limit on the buffers of one call.
const MAX_BUFFERS: u64 = 1024;
const IOVEC_BYTES: u64 = 16;

pub(crate) struct Attempt<'a> {
    pub tracee: Tracee,
    pub name: &'static str,
    pub arguments: [u64; 6],
    pub intent: &'a Intent,
}

/// A write that runs with a smaller count than the program gave.
pub(super) struct Cut {
    pub tracee: Tracee,
    count: u64,
    /// The address of a buffer's length that was lowered, and what it was.
    lowered: Option<(u64, u64)>,
    wanted: u64,
    rest: Op,
}

impl Attempt<'_> {
    /// Makes the call do nothing and fail. `path` is what it acts on.
    pub fn fail(&self, path: String, errno: &str) -> io::Result<Call> {
        arch::fail(self.tracee.0, if errno == "EIO" { libc::EIO } else { libc::ENOSPC })?;
        let synced = self.synced();
        let fault = match (synced.is_empty(), errno) {
            (false, _) => Fault::FailedSync,
            (true, "EIO") => Fault::IoError,
            (true, _) => Fault::NoSpace,
        };
        let ops = synced.into_iter().map(Op::FailedSync).chain(self.refused(0)).collect();
        Ok(self.call(path, &format!("made to fail with {errno}"), fault, ops))
    }

    /// Makes a sync lose its data, and return 0.
    pub(super) fn feign_sync(&self, path: String) -> io::Result<Call> {
        arch::fail(self.tracee.0, 0)?;
        let ops = self.synced().into_iter().map(Op::FailedSync).collect();
        Ok(self.call(path, "made to write nothing and report no error", Fault::LostWrite, ops))
    }

    fn call(&self, path: String, how: &str, fault: Fault, ops: Vec<Op>) -> Call {
        let subject = if path == "." { "the directory" } else { &path };
        let text = format!("{} of {subject}, {how}", self.name);
        Call { fault: Some(fault), ..Call::recorded(path, text, ops) }
    }

    pub(super) fn synced(&self) -> Vec<NodeId> {
        match self.intent {
            Intent::Sync(node, _) => vec![*node],
            Intent::SyncRanges(ranges) => ranges.iter().map(|range| range.0).collect(),
            _ => Vec::new(),
        }
    }

    /// Of a write: what it leaves undone if it stores only `stored` bytes.
    fn refused(&self, stored: u64) -> Option<Op> {
        let &Intent::Write { node, offset, .. } = self.intent else { return None };
        let (mut skip, mut start) = (stored, Vec::new());
        for (address, len) in self.buffers() {
            let part = len.saturating_sub(skip).min(KEPT_BYTES - start.len() as u64);
            if part > 0 {
                start.extend(
                    self.tracee.bytes(address.wrapping_add(skip), part).unwrap_or_default(),
                );
            }
            skip = skip.saturating_sub(len);
        }
        Some(Op::Refused { node, offset: offset + stored, start })
    }

    /// The addresses and lengths of a write's bytes, if they are in memory.
    fn buffers(&self) -> Vec<(u64, u64)> {
        let count = self.arguments[2];
        match *self.intent {
            Intent::Write { source: Source::Buffer(address), .. } => vec![(address, count)],
            Intent::Write { source: Source::Vector(address), .. } => {
                let word = |at: u64| self.tracee.word(address.wrapping_add(at)).ok();
                let starts = (0..count.min(MAX_BUFFERS)).map(|index| index * IOVEC_BYTES);
                starts.map_while(|at| word(at).zip(word(at + 8))).collect()
            }
            _ => Vec::new(),
        }
    }

    /// The most bytes that a write may store.
    pub(super) fn wanted(&self) -> u64 {
        match self.intent {
            Intent::Write { source: Source::File | Source::Pipe, .. } => {
                self.arguments[if self.name == "sendfile" { 3 } else { 4 }]
            }
            _ => self.buffers().iter().fold(0, |sum, buffer| sum.saturating_add(buffer.1)),
        }
    }

    /// How many bytes a write stores if the disk fills in its middle. Linux stops between two
    /// pages, and POSIX lets the part past the file's end stop at any byte.
    pub(super) fn middle(&self) -> Option<u64> {
        let Intent::Write { file, offset, source: Source::Buffer(_) | Source::Vector(_), .. } =
            self.intent
        else {
            return None;
        };
        let (len, end) = (fs::metadata(file).ok()?.len(), offset.checked_add(self.wanted())?);
        let from = if len < end { len.max(*offset) } else { *offset };
        let middle = from.midpoint(end);
        let page = middle - middle % BLOCK_BYTES;
        let places = [Some(page), page.checked_add(BLOCK_BYTES), (len < end).then_some(middle)];
        let place = places.into_iter().flatten().find(|&at| from <= at && *offset < at && at < end);
        place.map(|at| at - offset)
    }

    /// Lets a write run with only its first `stored` bytes.
    pub(super) fn cut(&self, stored: u64) -> io::Result<Cut> {
        let rest = self.refused(stored).expect("only a write has a middle");
        let (tracee, count, wanted) = (self.tracee, self.arguments[2], self.wanted());
        let mut cut = Cut { tracee, count, lowered: None, wanted, rest };
        let Intent::Write { source: Source::Vector(vector), .. } = *self.intent else {
            return arch::set_count(tracee.0, stored).map(|()| cut);
        };
        let mut left = stored;
        for (index, (_, len)) in (0..).zip(self.buffers()) {
            if left <= len {
                let address = vector + index * IOVEC_BYTES + 8;
                set_word(tracee, address, left)?;
                cut.lowered = Some((address, len));
                arch::set_count(tracee.0, index + 1)?;
                break;
            }
            left -= len;
        }
        Ok(cut)
    }

    /// Whether a full disk refuses the call. A file keeps the room for the bytes that it has.
    pub(super) fn needs_room(&self) -> bool {
        match self.intent {
            Intent::Write { file, offset, .. } => {
                let hole =
                    File::open(file).ok().and_then(|it| seek(it, SeekFrom::Hole(*offset)).ok());
                hole.unwrap_or(*offset) < offset.saturating_add(self.wanted())
            }
            Intent::Allocate { zeroes, grows, .. } => *grows || !zeroes,
            Intent::Make(_) => self.name == "mkdir",
            _ => false,
        }
    }
}

impl Cut {
    /// Gives the program its arguments back, as no call may change them.
    pub fn undo(&self) {
        // The thread may have been killed meanwhile.
        let _ = arch::set_count(self.tracee.0, self.count);
        let _ = self.lowered.map(|(address, len)| set_word(self.tracee, address, len));
    }

    /// Makes the write's entry say that it was cut.
    pub fn describe(self, call: &mut Call, fills: bool) {
        let (stored, wanted) = (thousands(call.len), counted(self.wanted, "byte"));
        let why = if fills { "as the disk was made to fill" } else { "made to stop short" };
        let name = call.text.split(" of ").next().unwrap_or_default();
        call.text = format!(
            "{name} of only {stored} of {wanted} at {} to {}, {why}",
            call.offset, call.path
        );
        call.fault = Some(Fault::ShortWrite);
        call.ops.insert(0, self.rest);
    }
}

fn set_word(tracee: Tracee, address: u64, word: u64) -> io::Result<()> {
    let memory = OpenOptions::new().write(true).open(tracee.proc("mem"))?;
    memory.write_all_at(&word.to_ne_bytes(), address)
}
