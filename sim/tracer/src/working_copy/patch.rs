//! Turns a file that held one content into one that holds another.

use std::collections::BTreeSet;
use std::fs::{self, File, OpenOptions, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use brownout_model::data::{FileData, PAGE_BYTES, without_trailing_zeros};
use rustix::fs::{FallocateFlags, fallocate};

use super::RestoreWork;
use crate::directory::{BLOCK_BYTES, next_data, write_into_hole};

/// A range of more pages is searched for holes.
const FEW_PAGES: u64 = 16;

/// The file held `old`, and may since have been appended to, and changed in the `unsure` ranges.
pub(super) fn patch(
    path: &Path,
    old: &FileData,
    unsure: &[Range<u64>],
    new: &FileData,
    work: &mut RestoreWork,
) -> io::Result<()> {
    let file = open(path)?;
    let found_len = file.metadata()?.len();
    let kept = found_len.min(old.len()).min(new.len());
    if kept < found_len {
        file.set_len(kept)?;
    }
    let mut differing: BTreeSet<_> = old.differing_pages(new).into_iter().collect();
    if kept < new.len() {
        file.set_len(new.len())?;
        differing.extend(new.pages_in(kept / PAGE_BYTES..u64::MAX).map(|page| page.number));
    }
    let mut suspect = BTreeSet::new();
    for range in unsure.iter().filter(|range| range.start < kept) {
        let numbers = range.start / PAGE_BYTES..range.end.min(kept).div_ceil(PAGE_BYTES);
        if numbers.end.saturating_sub(numbers.start) <= FEW_PAGES {
            suspect.extend(numbers);
            continue;
        }
        suspect.extend(new.pages_in(numbers.clone()).map(|page| page.number));
        let mut next = numbers.start;
        while next < numbers.end
            && let Some(data) = next_data(&file, next * PAGE_BYTES)?
        {
            next = data.end.div_ceil(PAGE_BYTES).min(numbers.end);
            suspect.extend(data.start / PAGE_BYTES..next);
        }
    }

    let mut buffer = vec![0; PAGE_BYTES.min(new.len()) as usize];
    for &number in differing.union(&suspect).filter(|&number| number * PAGE_BYTES < new.len()) {
        let (offset, page) = (number * PAGE_BYTES, new.page(number));
        let found = &mut buffer[..PAGE_BYTES.min(new.len() - offset) as usize];
        if offset >= kept {
            let wanted = page.map(|page| page.bytes()).transpose()?.unwrap_or_default();
            write_into_hole(&file, offset, &wanted)?;
            work.written_bytes += wanted.len() as u64;
            continue;
        }
        file.read_exact_at(found, offset)?;
        if !differing.contains(&number) {
            work.compared_bytes += found.len() as u64;
            if page.map_or_else(|| is_zero(found), |page| page.holds(found)) {
                continue;
            }
        }
        let mut wanted = page.map(|page| page.bytes()).transpose()?.unwrap_or_default();
        if wanted.len() < found.len() {
            wanted.to_mut().resize(found.len(), 0);
        }
        work.written_bytes += overwrite(&file, offset, found, &wanted)?;
    }
    Ok(())
}

fn open(path: &Path) -> io::Result<File> {
    let open =
        || OpenOptions::new().read(true).write(true).custom_flags(libc::O_NOFOLLOW).open(path);
    match open() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            fs::set_permissions(path, Permissions::from_mode(0o600)).and_then(|()| open())
        }
        opened => opened,
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    without_trailing_zeros(bytes).is_empty()
}

/// Writes the blocks that differ, and returns their size. As in a new copy, zeros become holes.
fn overwrite(file: &File, offset: u64, found: &[u8], wanted: &[u8]) -> io::Result<u64> {
    let blocks = found.chunks(BLOCK_BYTES).zip(wanted.chunks(BLOCK_BYTES));
    // For each block that differs, whether it is to be a hole.
    let fates: Vec<_> = blocks.map(|(found, it)| (found != it).then(|| is_zero(it))).collect();
    let (mut start, mut written) = (0, 0);
    for run in fates.chunk_by(PartialEq::eq) {
        let (at, len) = (offset + start as u64, run.len() * BLOCK_BYTES);
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if run[0].is_some_and(|hole| !hole || fallocate(file, punch, at, len as u64).is_err()) {
            let bytes = &wanted[start..wanted.len().min(start + len)];
            file.write_all_at(bytes, at)?;
            written += bytes.len() as u64;
        }
        start += len;
    }
    Ok(written)
}
