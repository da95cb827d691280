//! A counter that is written through a mapping, into two slots in turn.

use std::fs::File;
use std::path::Path;

use brownout_sim::{Ack, Claims, Fault, PathSubject, Result, Rng};
use memmap2::MmapMut;

use crate::{failure, simulation};

/// Each slot spans several sectors, and repeats the total throughout.
const SLOT_BYTES: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
enum Bug {
    NeverFlushes,
    FlushesTheOtherSlot,
    HasOneSlot,
}

struct Mapped(Option<Bug>);

/// The highest total in a whole slot, and that slot.
fn newest(map: &MmapMut) -> (u64, usize) {
    let total = |slot: &[u8]| {
        let first = slot.first_chunk().copied().unwrap();
        if slot.chunks(8).all(|word| word == first) { u64::from_le_bytes(first) } else { 0 }
    };
    map.chunks(SLOT_BYTES).map(total).zip(0..).max().unwrap()
}

impl PathSubject for Mapped {
    type Op = u64;
    type Store = MmapMut;
    type State = u64;

    fn generate(&self, rng: &mut Rng) -> u64 {
        rng.range(1..=100)
    }

    fn update(&self, total: &mut u64, amount: &u64) {
        *total += amount;
    }

    fn open(&self, dir: &Path) -> Result<MmapMut> {
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).open(dir.join("slots"))?;
        file.set_len(2 * SLOT_BYTES as u64)?;
        file.sync_all()?;
        File::open(dir)?.sync_all()?;
        // SAFETY: nothing else uses the file.
        Ok(unsafe { MmapMut::map_mut(&file) }?)
    }

    fn apply(&self, map: &mut MmapMut, amount: &u64) -> Result<Ack> {
        let (total, old) = newest(map);
        let new = if self.0 == Some(Bug::HasOneSlot) { 0 } else { 1 - old };
        let bytes = (total + amount).to_le_bytes().repeat(SLOT_BYTES / 8);
        map[new * SLOT_BYTES..][..SLOT_BYTES].copy_from_slice(&bytes);
        match self.0 {
            Some(Bug::NeverFlushes) => {}
            Some(Bug::FlushesTheOtherSlot) => map.flush_range(old * SLOT_BYTES, SLOT_BYTES)?,
            _ => map.flush_range(new * SLOT_BYTES, SLOT_BYTES)?,
        }
        Ok(Ack::Durable)
    }

    fn observe(&self, map: &mut MmapMut) -> Result<u64> {
        Ok(newest(map).0)
    }

    fn claims(&self) -> Claims {
        Claims::new().without(&[Fault::FailedSync, Fault::StaleBytes])
    }
}

#[test]
fn the_correct_counter_passes() {
    simulation(Mapped(None), 5).check();
}

#[test]
fn each_bug_is_found() {
    for bug in [Bug::NeverFlushes, Bug::FlushesTheOtherSlot, Bug::HasOneSlot] {
        failure(&simulation(Mapped(Some(bug)), 32).run(), "INV-CR-2", &["to slots"]);
    }
}
