//! What every row is given: its sizes and somewhere to write.

use std::cell::Cell;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result};
use tempfile::TempDir;

/// What the flat layout measured.
#[derive(Clone, Copy, Debug)]
pub struct FlatFigures {
    pub checkpoint_seconds: f64,
    pub restore_seconds: f64,
    /// The keys and values that the backend was given.
    pub stored_bytes: f64,
    /// What they occupy once fjall has compressed them.
    pub directory_bytes: f64,
}

pub struct Context {
    quick: bool,
    disk: TempDir,
    tmpfs: TempDir,
    /// Three rows stand beside the flat layout, which is too slow to measure for each.
    pub flat: Cell<Option<FlatFigures>>,
    /// The simulator to measure, in place of the workspace's.
    pub simulator: Option<PathBuf>,
    /// Another build of the simulator.
    pub baseline: Option<PathBuf>,
    pub movielens: Option<PathBuf>,
}

impl Context {
    pub fn new(quick: bool, disk: &Path, tmpfs: &Path) -> Result<Self> {
        let inside = |parent: &Path| {
            fs::create_dir_all(parent)
                .and_then(|()| TempDir::with_prefix_in("brownout-bench-", parent))
                .with_context(|| format!("cannot make a directory in {}", parent.display()))
        };
        let (disk, tmpfs) = (inside(disk)?, inside(tmpfs)?);
        let (flat, simulator, baseline, movielens) = Default::default();
        Ok(Self { quick, disk, tmpfs, flat, simulator, baseline, movielens })
    }

    /// `full`, or `quick` in a smoke test.
    pub fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    /// The entries of the ledger in the checkpoint rows.
    pub fn entries(&self) -> u64 {
        self.size(1_000_000, 10_000)
    }

    /// How many turns each contender gets, where a turn is cheap.
    pub fn rounds(&self) -> usize {
        self.size(5, 1)
    }

    /// How many turns each contender gets, where a turn takes seconds.
    pub fn slow_rounds(&self) -> usize {
        self.size(3, 1)
    }

    /// The length of a turn that measures a rate.
    pub fn turn(&self) -> Duration {
        Duration::from_millis(self.size(400, 50))
    }

    /// An empty directory on the disk.
    pub fn dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.disk)?)
    }

    /// An empty directory in memory.
    pub fn tmpfs_dir(&self) -> Result<TempDir> {
        Ok(TempDir::new_in(&self.tmpfs)?)
    }
}
