//! What the disk still has under each unsynced write, so that a failed sync can put it back.

use std::collections::HashMap;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use brownout_model::trace::{Call, CallKind, NodeId, Op};

use super::attempt::Attempt;
use crate::intent::Intent;

/// A write's range, and the part of that which the file had before.
struct Replaced {
    offset: u64,
    len: u64,
    old: Vec<u8>,
}

#[derive(Default)]
pub(super) struct OldPages {
    /// Oldest first.
    files: HashMap<NodeId, Vec<Replaced>>,
    /// What the write that is running may replace.
    upcoming: Vec<u8>,
}

impl OldPages {
    pub fn before(&mut self, attempt: &Attempt) {
        let Intent::Write { file, offset, .. } = attempt.intent else { return };
        let read = || {
            let file = File::open(file)?;
            let len = file.metadata()?.len().saturating_sub(*offset).min(attempt.wanted());
            let mut old = vec![0; len as usize];
            file.read_exact_at(&mut old, *offset).map(|()| old)
        };
        self.upcoming = read().unwrap_or_default();
    }

    pub fn after(&mut self, call: &Call) {
        match call.ops.last() {
            Some(&Op::Write { node, offset, synchronous: None, .. })
                if call.kind == CallKind::Write =>
            {
                let (len, old) = (call.len, std::mem::take(&mut self.upcoming));
                self.files.entry(node).or_default().push(Replaced { offset, len, old });
            }
            Some(&Op::SetLen { node, len }) => {
                for write in self.files.entry(node).or_default() {
                    write.len = write.len.min(len.saturating_sub(write.offset));
                }
            }
            Some(Op::SyncAll | Op::SyncVolume(_)) => self.files.clear(),
            // After the rarer calls, the earlier pages simply stay as they are.
            Some(
                Op::Sync(node, _)
                | Op::SyncRange { node, .. }
                | Op::Write { node, .. }
                | Op::Zero { node, .. }
                | Op::Remap { node, .. },
            ) => _ = self.files.remove(node),
            _ => {}
        }
    }

    /// Puts the old bytes back into the file at `path`, and zeros where it had none. Its length stays.
    pub fn revert(&mut self, node: NodeId, path: &Path) -> io::Result<Vec<Op>> {
        // A file that its own mode closes to us keeps its new bytes.
        let Ok(file) = OpenOptions::new().write(true).open(path) else { return Ok(Vec::new()) };
        let writes = self.files.remove(&node).unwrap_or_default().into_iter().rev();
        let undo = |Replaced { offset, len, old: mut bytes }| {
            bytes.resize(len as usize, 0);
            file.write_all_at(&bytes, offset).map(|()| Op::Revert { node, offset, bytes })
        };
        writes.filter(|write| write.len > 0).map(undo).collect()
    }
}
