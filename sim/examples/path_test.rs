//! A crash test of a store that calls `std::fs`. Take out any one of its syncs, and it fails.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use brownout_sim::{Ack, PathSubject, Result, Rng};

/// A counter in a file that is replaced on every change.
pub struct Counter;

impl PathSubject for Counter {
    type Op = u64;
    type Store = PathBuf;
    type State = u64;

    fn generate(&self, rng: &mut Rng) -> u64 {
        rng.range(1..=100)
    }

    fn update(&self, total: &mut u64, amount: &u64) {
        *total += amount;
    }

    fn open(&self, dir: &Path) -> Result<PathBuf> {
        File::open(dir)?.sync_all()?;
        Ok(dir.to_owned())
    }

    fn apply(&self, dir: &mut PathBuf, amount: &u64) -> Result<Ack> {
        let total = self.observe(dir)? + amount;
        let mut file = File::create(dir.join("total.tmp"))?;
        file.write_all(total.to_string().as_bytes())?;
        file.sync_all()?;
        fs::rename(dir.join("total.tmp"), dir.join("total"))?;
        File::open(dir)?.sync_all()?;
        Ok(Ack::Durable)
    }

    fn observe(&self, dir: &mut PathBuf) -> Result<u64> {
        let total = dir.join("total");
        Ok(if total.try_exists()? { fs::read_to_string(total)?.parse()? } else { 0 })
    }
}

#[test]
fn the_counter_survives_crashes() {
    brownout_sim::check_on_path(Counter);
}
