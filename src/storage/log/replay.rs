//! Rebuilds the index from the committed frames, without reading their values.
//!
//! All of them were synced before the commit was written, so whatever does not decode here is damage
//! and never a torn write.

use std::io;
use std::ops::Range;
use std::path::Path;

use super::frame::{MARKER_BYTES, Marker, SECTOR};
use super::index::Index;
use super::segment::Segment;
use crate::storage::StorageError;
use crate::storage::tree::Named;

/// What opening passed over.
#[derive(Debug, Default)]
pub(super) struct Findings {
    pub damage: Vec<String>,
    /// The damage that took batches.
    pub losses: Vec<String>,
    /// Whether what cannot be read counts as lost. The next attempt may read it, so this is for an
    /// opener that cannot make the loss permanent.
    pub passes_unreadable: bool,
}

impl Findings {
    pub fn lost(&mut self, path: &Path, detail: impl std::fmt::Display) {
        let loss = format!("{} is damaged: {detail}", path.display());
        self.damage.push(loss.clone());
        self.losses.push(loss);
    }

    fn lost_range(&mut self, reader: &mut Reader, range: Range<u64>) -> Result<(), StorageError> {
        let Segment { start, path, .. } = reader.segment;
        let fate = match reader.error.take() {
            None => "are lost".to_owned(),
            Some(error) if self.passes_unreadable => format!("cannot be read: {error}"),
            Some(error) => return Err(error).named("read", path),
        };
        let (from, to) = (range.start - start, range.end - start);
        self.lost(path, format_args!("the batches in bytes {from} to {to} {fate}"));
        Ok(())
    }
}

/// Applies the frames of the index's last segment, whose file has `size` bytes, up to address `end`.
pub(super) fn replay(
    segment: &Segment,
    size: u64,
    end: u64,
    read_ahead: u64,
    index: &mut Index,
    findings: &mut Findings,
) -> Result<(), StorageError> {
    let present = end.min(segment.start + size / SECTOR * SECTOR);
    let mut reader =
        Reader { segment, end: present, read_ahead, start: 0, window: Vec::new(), error: None };
    let mut next = segment.start;
    while let Some((marker, at_front)) = reader.find_frame(next) {
        if marker.address > next {
            findings.lost_range(&mut reader, next..marker.address)?;
        }
        let copy = marker.tables().into_iter().position(|table| {
            let entries = reader.read(table, marker.table_len).and_then(|t| marker.decode_table(t));
            entries.map(|entries| index.apply(&entries, marker.table_checksum)).is_some()
        });
        if copy.is_none() {
            findings.lost_range(&mut reader, marker.address..marker.end())?;
        } else if reader.error.take().is_none() && (copy != Some(0) || !at_front) {
            findings.damage.push(format!(
                "{} is damaged at byte {}: a batch's keys were read from their second copy",
                segment.path.display(),
                marker.address - segment.start,
            ));
        }
        next = marker.end();
    }
    if next < end && next == present && reader.error.is_none() {
        let following = super::segment::path(crate::env::parent_dir(&segment.path), next);
        let (following, size) = (following.display(), next - segment.start);
        findings.lost(
            &segment.path,
            format_args!(
                "it was cut at byte {size}, or {following}, which would follow it, is missing"
            ),
        );
    } else if next < end {
        findings.lost_range(&mut reader, next..end)?;
    }
    Ok(())
}

struct Reader<'a> {
    segment: &'a Segment,
    end: u64,
    read_ahead: u64,
    start: u64,
    window: Vec<u8>,
    /// A failed read that no second copy has made up for yet.
    error: Option<io::Error>,
}

impl Reader<'_> {
    /// The first frame from `from` on, and whether it was found by its front marker.
    fn find_frame(&mut self, from: u64) -> Option<(Marker, bool)> {
        let (end, len) = (self.end, MARKER_BYTES as u64);
        let in_range = |marker: &Marker| marker.address >= from && marker.end() <= end;
        (from..end).step_by(SECTOR as usize).find_map(|sector| {
            let front =
                self.read(sector, len).and_then(|bytes| Marker::decode_front(bytes, sector));
            if let Some(marker) = front.filter(in_range) {
                return Some((marker, true));
            }
            let back = Marker::decode_back(self.read(sector + SECTOR - len, len)?, sector + SECTOR);
            back.filter(in_range).map(|marker| (marker, false))
        })
    }

    fn read(&mut self, address: u64, len: u64) -> Option<&[u8]> {
        if address < self.start || address + len > self.start + self.window.len() as u64 {
            let ahead = self.read_ahead.min(self.end - address).max(len);
            // The sector that cannot be read may be one that is not needed.
            if let Err(error) = self.fill(address, ahead).or_else(|_| self.fill(address, len)) {
                self.window.clear();
                self.error = Some(error);
                return None;
            }
        }
        Some(&self.window[(address - self.start) as usize..][..len as usize])
    }

    fn fill(&mut self, address: u64, len: u64) -> io::Result<()> {
        self.start = address;
        self.window.resize(len as usize, 0);
        self.segment.file.read_exact_at(&mut self.window, address - self.segment.start)
    }
}
