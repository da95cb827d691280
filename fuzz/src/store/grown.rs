//! A store with a past as long and as rough as those of a campaign: small internal sizes, an upgrade,
//! background work that is left half done, and power losses in the middle of operations.

use std::path::Path;
use std::time::Duration;

use arbitrary::{Result, Unstructured};
use brownout::env::{Knob, Knobs};
use brownout::storage::{LogBackend, LogOptions};
use brownout::{
    Batch, CheckpointMeta, Engine, EntityId, Event, NoopWal, Sequence, SignalLedger, StorageEngine,
    Timestamp, Tuning,
};
use brownout_sim::{Disk, Profile, Rng, SectorSize};

use super::STORE;
use super::history::{History, SIGNALS, Settings, State, kill, operate, schema};
use crate::files::Files;

const MAX_OPERATIONS: u64 = 160;
/// With a chunk for each entry, a few operations can take longer than hundreds of other inputs.
const MAX_CALLS: u64 = 1500;

pub fn history(rng: &mut Rng) -> Result<History> {
    let settings = settings(rng);
    let sector_size = if rng.one_in(8) { SectorSize::Bytes4096 } else { SectorSize::Bytes512 };
    let disk = Disk::with_sector_size(Profile::Posix, sector_size, rng.u64());
    if rng.one_in(8) {
        write_flat(&disk, rng).unwrap();
    }
    let open = |disk: &Disk| settings.builder(disk, STORE).schema(schema(2)).open().unwrap();
    // Each store has its own mix, so that some have long logs and others long chains of deltas.
    let mix = [(); 5].map(|()| rng.skewed(5) as u32);

    let mut engine = open(&disk);
    let mut states = vec![State::of(&engine)];
    for _ in 0..rng.range(1..=MAX_OPERATIONS) {
        if rng.one_in(24) {
            lose_power(&disk, engine, rng, &mix)?;
            engine = open(&disk);
        } else {
            step(&disk, &engine, rng, &mix)?.unwrap();
        }
        states.push(State::of(&engine));
        if disk.calls() > MAX_CALLS {
            break;
        }
    }
    let closed = rng.one_in(3);
    if closed {
        engine.close().unwrap();
    } else if rng.one_in(2) {
        kill(&disk, engine);
    } else {
        lose_power(&disk, engine, rng, &mix)?;
        states.push(State::of(&open(&Files::of(&disk, STORE).mount())));
    }
    Ok(History { settings, states, files: Files::of(&disk, STORE), closed })
}

fn settings(rng: &mut Rng) -> Settings {
    let tuning = Tuning::default()
        .segment_bytes(*rng.pick(&[1024, 3072, 16 << 10, 1 << 20]))
        .chunk_entries(*rng.pick(&[1, 3, 16, 200]))
        .dedup_ids(*rng.pick(&[0, 4, 64]))
        .log_backend(LogOptions::default().file_bytes(*rng.pick(&[2048, 16 << 10, 1 << 20])));
    let mut knobs = Knobs::USUAL;
    for &knob in Knob::ALL.iter().filter(|knob| !knob.is_a_limit()) {
        let (least, most) = knob.small_values().into_inner();
        if rng.one_in(2) {
            knobs = knobs.with(knob, rng.range(least.into()..=most.into()) as u32);
        }
    }
    Settings { tuning, knobs }
}

/// Writes a store as releases with flat checkpoints did.
fn write_flat(disk: &Disk, rng: &mut Rng) -> brownout::Result<()> {
    disk.create_dir(STORE).and_then(|()| disk.sync_dir(".")).unwrap();
    let dir = Path::new(STORE).join("data");
    let storage = LogBackend::open(disk.env(), &dir, LogOptions::default())?;
    let ledger = SignalLedger::new(schema(2), NoopWal);
    for entity in 1..rng.range(1..=12) {
        ledger.record_signal(SIGNALS[0], EntityId::new(entity), 1.0, Timestamp::default())?;
    }
    let sequence = Sequence::new(ledger.event_count());
    ledger.checkpoint(&storage, CheckpointMeta::new(disk.env().now(), sequence))?;
    Ok(storage.flush()?)
}

/// The disk fails at one of the next operation's first calls, or else after it.
fn lose_power(disk: &Disk, engine: Engine, rng: &mut Rng, mix: &[u32]) -> Result<()> {
    disk.halt_after(rng.skewed(4) as u32);
    let outcome = step(disk, &engine, rng, mix)?;
    assert!(outcome.is_ok() || disk.is_halted(), "{outcome:?}");
    disk.halt();
    drop(engine);
    disk.crash();
    Ok(())
}

fn step(disk: &Disk, engine: &Engine, rng: &mut Rng, mix: &[u32]) -> Result<brownout::Result<()>> {
    Ok(match rng.weighted(mix) {
        0 => operate(&mut Unstructured::new(&rng.bytes(512)), engine)?,
        1 => commit(engine, rng, 1),
        2 => {
            let events = rng.skewed(5);
            commit(engine, rng, events).and_then(|()| engine.checkpoint())
        }
        3 => {
            disk.advance(Duration::from_secs(3600));
            (0..rng.range(1..=6)).try_for_each(|_| engine.tick().map(drop))
        }
        _ => match (engine.checkpoints().last(), rng.below(4)) {
            (Some(oldest), 0) => engine.pin_checkpoint(oldest.id, !oldest.pinned),
            (Some(oldest), 1) => engine.delete_checkpoint(oldest.id),
            _ => commit(engine, rng, 40),
        },
    })
}

fn commit(engine: &Engine, rng: &mut Rng, events: u64) -> brownout::Result<()> {
    let event = |_| {
        let (entity, time) = (EntityId::new(1 + rng.skewed(5)), rng.skewed(20));
        Event::new(SIGNALS[rng.index(2)], entity, 1.0, Timestamp::from_secs(time))
    };
    engine.commit((0..events).map(event).collect::<Batch>()).map(drop)
}
