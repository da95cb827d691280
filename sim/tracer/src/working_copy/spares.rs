//! Large files that have lost their names. A state in which a rename is lost, or a checker that
//! moves a file, then costs a rename and not a copy.

use std::fs;
use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use brownout_model::data::{FileData, PAGE_BYTES};

const MIN_SPARE_BYTES: u64 = 256 << 10;
const MAX_SPARES: usize = 64;
/// How many pages are compared to tell which spare is most like a file.
const SAMPLED_PAGES: u64 = 8;

pub(super) struct Spare {
    path: PathBuf,
    pub data: FileData,
    /// Where its bytes may be others.
    pub unsure: Vec<Range<u64>>,
}

pub(super) struct Spares {
    folder: PathBuf,
    kept: Vec<Spare>,
    names: u64,
}

pub(super) fn is_large(data: &FileData) -> bool {
    data.max_stored_bytes() >= MIN_SPARE_BYTES
}

impl Spares {
    pub fn new(folder: PathBuf) -> Self {
        Self { folder, kept: Vec::new(), names: 0 }
    }

    /// A path that is free, and out of sight.
    pub fn unused_path(&mut self) -> PathBuf {
        self.names += 1;
        self.folder.join(self.names.to_string())
    }

    /// Takes the file at `real` away if it is worth keeping. Returns whether it was.
    pub fn keep(&mut self, real: &Path, data: &FileData, unsure: Vec<Range<u64>>) -> bool {
        if !is_large(data) {
            return false;
        }
        if self.kept.len() == MAX_SPARES {
            let _ = fs::remove_file(self.kept.remove(0).path);
        }
        let path = self.unused_path();
        let moved = fs::rename(real, &path).is_ok();
        self.kept.extend(moved.then(|| Spare { path, data: data.clone(), unsure }));
        moved
    }

    /// Moves the spare that is most like `wanted` to `real`, if there is one.
    pub fn take(&mut self, wanted: &FileData, real: &Path) -> io::Result<Option<Spare>> {
        let likeness = |spare: &Spare| {
            let pages = wanted.len().min(spare.data.len()) / PAGE_BYTES;
            let hash = |file: &FileData, number| file.page(number).map(|page| page.hash);
            let sampled = (0..SAMPLED_PAGES).map(|step| step * pages / SAMPLED_PAGES);
            sampled.filter(|&number| hash(wanted, number) == hash(&spare.data, number)).count()
        };
        while is_large(wanted)
            && let Some(best) = (0..self.kept.len()).max_by_key(|&at| likeness(&self.kept[at]))
        {
            if likeness(&self.kept[best]) == 0 {
                break;
            }
            let spare = self.kept.remove(best);
            if fs::symlink_metadata(&spare.path)?.nlink() == 1 {
                return fs::rename(&spare.path, real).map(|()| Some(spare));
            }
            fs::remove_file(&spare.path)?;
        }
        Ok(None)
    }

    pub fn clear(&mut self) {
        self.kept.drain(..).for_each(|spare| _ = fs::remove_file(spare.path));
    }
}
