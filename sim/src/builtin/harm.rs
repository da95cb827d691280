//! Damage that is worse than any fault: what a careless hand or a failing medium does to a file.
//!
//! It is done to a copy of the disk, so the run goes on as if nothing had happened.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Disk, Rng};

const SECTOR_BYTES: u64 = 512;

/// `file` is taken modulo the number of files. `at` counts back from the end, and wraps around.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Harm {
    kind: HarmKind,
    file: u8,
    at: u16,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum HarmKind {
    Flip,
    ZeroSector,
    Cut,
    Remove,
}

impl Harm {
    pub fn draw_some(rng: &mut Rng) -> Vec<Self> {
        use HarmKind::*;
        let count = *rng.pick(&[0, 1, 1, 1, 1, 2, 2, 3, 6]);
        let harm = |_| Self {
            kind: *rng.pick(&[Flip, Flip, Flip, ZeroSector, Cut, Remove]),
            file: rng.u64() as u8,
            at: if rng.one_in(2) { rng.skewed(8) } else { rng.u64() } as u16,
        };
        (0..count).map(harm).collect()
    }

    fn apply(self, disk: &Disk, dir: &str) -> io::Result<Option<PathBuf>> {
        let mut files = disk.files();
        files.retain(|(path, _)| path.starts_with(dir));
        let Some(index) = usize::from(self.file).checked_rem(files.len()) else { return Ok(None) };
        let (path, _) = files.swap_remove(index);
        let bytes = disk.peek(&path)?;
        // Zeros are mostly padding.
        let set: Vec<u64> =
            (0..).zip(&bytes).filter(|(_, it)| **it != 0).map(|(at, _)| at).collect();
        let at = usize::from(self.at).checked_rem(set.len()).map(|nth| set[set.len() - 1 - nth]);
        match (self.kind, at) {
            (HarmKind::Remove, _) | (_, None) => disk.remove_file(&path)?,
            (HarmKind::Flip, Some(at)) => disk.flip_bit(&path, at, self.file >> 5)?,
            (HarmKind::Cut, Some(at)) => disk.open_or_create(&path)?.set_len(at)?,
            (HarmKind::ZeroSector, Some(at)) => {
                let start = at - at % SECTOR_BYTES;
                let zeros = vec![0; SECTOR_BYTES.min(bytes.len() as u64 - start) as usize];
                disk.open_or_create(&path)?.write_all_at(&zeros, start)?;
            }
        }
        Ok(Some(path))
    }
}

/// The disk as a kill would leave it, with harm done to files under `dir`, and those files.
pub(crate) fn harmed_copy(
    disk: &Disk,
    dir: &str,
    harms: &[Harm],
) -> io::Result<(Disk, Vec<PathBuf>)> {
    let copy = disk.branch();
    copy.clear_faults();
    copy.kill();
    let hit = harms.iter().filter_map(|harm| harm.apply(&copy, dir).transpose());
    let hit = hit.collect::<io::Result<_>>()?;
    Ok((copy, hit))
}
