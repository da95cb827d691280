//! Damage that is worse than any fault: what a careless hand or a failing medium does to a file.
//!
//! It is done to a copy of the disk, so the run goes on as if nothing had happened.

use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum HarmKind {
    Flip,
    ZeroSector,
    Cut,
    Remove,
    /// Removes the file, and every other in its directory.
    EmptyDirectory,
}

/// What a harm did to one file.
pub(crate) type Hit = (HarmKind, PathBuf);

impl Harm {
    pub fn draw_some(rng: &mut Rng) -> Vec<Self> {
        use HarmKind::*;
        let count = *rng.pick(&[0, 1, 1, 1, 1, 2, 2, 3, 6]);
        let kinds = [Flip, Flip, Flip, Flip, ZeroSector, ZeroSector, Cut, Remove, EmptyDirectory];
        let harm = |_| Self {
            kind: *rng.pick(&kinds),
            file: rng.u64() as u8,
            at: if rng.one_in(2) { rng.skewed(8) } else { rng.u64() } as u16,
        };
        (0..count).map(harm).collect()
    }

    fn apply(self, disk: &Disk, dir: &str, hits: &mut Vec<Hit>) -> io::Result<()> {
        let files = files_under(disk, dir);
        let Some(index) = usize::from(self.file).checked_rem(files.len()) else { return Ok(()) };
        let path = &files[index];
        let bytes = disk.peek(path)?;
        // Zeros are mostly padding.
        let set: Vec<u64> =
            (0..).zip(&bytes).filter(|(_, it)| **it != 0).map(|(at, _)| at).collect();
        let at = usize::from(self.at).checked_rem(set.len()).map(|nth| set[set.len() - 1 - nth]);
        match (self.kind, at) {
            (kind @ (HarmKind::EmptyDirectory | HarmKind::Remove), _) | (kind, None) => {
                let takes_all = kind == HarmKind::EmptyDirectory;
                let goes = |it: &&PathBuf| *it == path || takes_all && it.parent() == path.parent();
                for path in files.iter().filter(goes) {
                    disk.remove_file(path)?;
                    hits.push((HarmKind::Remove, path.clone()));
                }
                return Ok(());
            }
            (HarmKind::Flip, Some(at)) => disk.flip_bit(path, at, self.file >> 5)?,
            (HarmKind::Cut, Some(at)) => disk.open_or_create(path)?.set_len(at)?,
            (HarmKind::ZeroSector, Some(at)) => {
                let start = at - at % SECTOR_BYTES;
                let zeros = vec![0; SECTOR_BYTES.min(bytes.len() as u64 - start) as usize];
                disk.open_or_create(path)?.write_all_at(&zeros, start)?;
            }
        }
        hits.push((self.kind, path.clone()));
        Ok(())
    }
}

/// The disk as a kill would leave it, with no fault waiting.
pub(crate) fn copy_of(disk: &Disk) -> Disk {
    let copy = disk.branch();
    copy.clear_faults();
    copy.kill();
    copy
}

/// Harms files under `dir`.
pub(crate) fn inflict(disk: &Disk, dir: &str, harms: &[Harm]) -> io::Result<Vec<Hit>> {
    let mut hits = Vec::new();
    harms.iter().try_for_each(|harm| harm.apply(disk, dir, &mut hits))?;
    Ok(hits)
}

pub(crate) fn files_under(disk: &Disk, dir: impl AsRef<Path>) -> Vec<PathBuf> {
    disk.files().into_iter().map(|(path, _)| path).filter(|path| path.starts_with(&dir)).collect()
}

/// Each file under `dir`, with its length and a hash of its bytes.
pub(crate) fn fingerprint(disk: &Disk, dir: &str) -> io::Result<Vec<(PathBuf, usize, u64)>> {
    let hashed = |path| disk.peek(&path).map(|bytes| (path, bytes.len(), xxh3_64(&bytes)));
    files_under(disk, dir).into_iter().map(hashed).collect()
}

/// Whether the hits are all to files that only say what a store is, and where its backend ends.
pub(crate) fn spare_the_data(hits: &[Hit]) -> bool {
    hits.iter().all(|(_, path)| path.ends_with("BROWNOUT") || path.ends_with("head"))
}

/// Whether the hits explain an error other than damage.
pub(crate) fn explain(hits: &[Hit], error: &brownout::Error) -> bool {
    let count = |name| hits.iter().filter(|(_, path)| path.ends_with(name)).count();
    match error {
        // The identity file is text, so one flipped bit can make it that of a later release.
        brownout::Error::NewerFormat { .. } => count("BROWNOUT") > 0,
        // So can the backend's head, once the other copies of its record are gone.
        brownout::Error::Storage(brownout::storage::StorageError::Backend(text)) => {
            count("head") > 1 && text.contains("newer than this release reads")
        }
        brownout::Error::NotAStore { .. } => count("BROWNOUT") > 0,
        _ => false,
    }
}
