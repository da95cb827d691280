//! The log-structured backend by itself, against a map.

mod copies;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use brownout::StorageEngine;
use brownout::storage::{LogBackend, LogOptions, StorageError, WriteBatch};
use serde::{Deserialize, Serialize};

use super::{BACKEND_CRASH_POINTS, FeedDamage, remove_tree};
use crate::builtin::expect::{require, unexcused};
use crate::builtin::harm::{Harm, copy_of};
use crate::builtin::knobs::{DrawnKnobs, with_probes};
use crate::{Ack, Claims, Disk, Error, Fault, Mismatch, Profile, Result, Rng, RunOf, Subject};

const DIR: &str = "data";
const COPY: &str = "copy";

pub(super) struct LogSubject;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct BackendConfig {
    file_bytes: u64,
    keys: u8,
    value_bits: u32,
    /// Of the operations, in their order.
    weights: [u32; 5],
    #[serde(default, skip_serializing_if = "DrawnKnobs::are_usual")]
    knobs: DrawnKnobs,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum BackendOp {
    /// Puts, and deletes where there is no value.
    Batch(Vec<(u8, Option<BackendValue>)>),
    Flush,
    Maintain,
    Compact,
    Copy,
    /// These four flush, and work on a copy of the disk.
    Misuse,
    Restore,
    Harm(Vec<Harm>),
    /// Background work, to its end.
    Settle,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct BackendValue {
    seed: u16,
    len: u16,
}

impl BackendValue {
    fn bytes(self) -> Vec<u8> {
        (0..self.len).map(|at| (at.wrapping_mul(self.seed) >> 3) as u8).collect()
    }
}

type BackendModel = BTreeMap<u8, BackendValue>;

/// Each key's value, or `None` where that reads as damaged.
type BackendState = BTreeMap<u8, Option<Vec<u8>>>;

#[derive(Clone, Default)]
pub(super) struct BackendScratch {
    written: BTreeSet<(u8, BackendValue)>,
    /// The backend has said that batches are missing.
    admitted_loss: bool,
}

fn read(storage: &LogBackend) -> Result<BackendState> {
    let pair = |key: Vec<u8>| match storage.get(&key) {
        Err(StorageError::Damaged(_)) => Ok((key[0], None)),
        Ok(None) => Err(Error::violation("listed-key-is-there", format!("{key:?} has no value"))),
        value => Ok((key[0], value?)),
    };
    storage.scan_keys(b"").map(|key| pair(key?)).collect()
}

/// The bytes of the backend's files, and the most that its keys need.
fn space(storage: &LogBackend, disk: &Disk) -> Result<(u64, u64)> {
    // A frame is padded to a sector, and the head takes two slots.
    let overhead = 512 + disk.sector_size().bytes();
    let live: u64 = read(storage)?.values().flatten().map(|it| it.len() as u64 + overhead).sum();
    let files = disk.files().into_iter().filter(|(path, _)| path.starts_with(DIR));
    Ok((files.map(|(_, len)| len).sum(), live + overhead))
}

impl BackendConfig {
    fn open(&self, disk: &Disk) -> Result<LogBackend, StorageError> {
        let options = LogOptions::default().file_bytes(self.file_bytes);
        LogBackend::open(self.knobs.apply(disk.env()), Path::new(DIR), options)
    }
}

impl Subject for LogSubject {
    type Config = BackendConfig;
    type Op = BackendOp;
    type Store = LogBackend;
    type Model = BackendModel;
    type Observed = BackendState;
    type Scratch = BackendScratch;

    fn branch(&self, scratch: &BackendScratch) -> Option<BackendScratch> {
        Some(scratch.clone())
    }

    fn claims(&self, _: Profile) -> Claims {
        with_probes(Claims::new(), |name| name.starts_with("Backend"))
            .with(Fault::ALL)
            .crash_points(BACKEND_CRASH_POINTS.map(|point| point.name()))
            .counters(["copy_checked"])
            .continues_after_errors()
    }

    fn config(&self, rng: &mut Rng) -> BackendConfig {
        BackendConfig {
            file_bytes: 512 << rng.below(8),
            keys: rng.range(1..=24) as u8,
            value_bits: rng.range(4..=12) as u32,
            weights: [16, 12, 12, 2, 2].map(|most| rng.range(most / 8..=most) as u32),
            knobs: DrawnKnobs::draw(rng),
        }
    }

    fn workload(&self, config: &BackendConfig, rng: &mut Rng, len: usize) -> Vec<BackendOp> {
        let change = |rng: &mut Rng| {
            let value =
                BackendValue { seed: rng.u64() as u16, len: rng.skewed(config.value_bits) as u16 };
            (rng.below(config.keys.into()) as u8, (!rng.one_in(4)).then_some(value))
        };
        let op = |_| match rng.weighted(&config.weights) {
            0 => BackendOp::Batch((0..=rng.skewed(3)).map(|_| change(rng)).collect()),
            1 => BackendOp::Flush,
            2 => BackendOp::Maintain,
            3 => BackendOp::Compact,
            _ => match rng.below(16) {
                0 => BackendOp::Misuse,
                1 => BackendOp::Restore,
                2..4 => BackendOp::Settle,
                4..10 => BackendOp::Harm(Harm::draw_some(rng)),
                _ => BackendOp::Copy,
            },
        };
        (0..len).map(op).collect()
    }

    fn epilogue(&self, _: &BackendConfig, _: &mut Rng) -> Vec<BackendOp> {
        vec![
            BackendOp::Batch(vec![(0, Some(BackendValue { seed: 1, len: 40 }))]),
            BackendOp::Compact,
            BackendOp::Flush,
        ]
    }

    fn model(&self, _: &BackendConfig) -> BackendModel {
        BackendModel::new()
    }

    fn update(&self, model: &mut BackendModel, op: &BackendOp) {
        let BackendOp::Batch(changes) = op else { return };
        for &(key, value) in changes {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<LogBackend> {
        let storage = run.config.open(run.disk())?;
        let harm = FeedDamage::on(run.disk());
        if (harm == FeedDamage::None && !storage.damage().is_empty())
            || (harm <= FeedDamage::OneBit && storage.lost_writes())
        {
            return Err(Error::violation("damage-is-confined", storage.damage().join("; ")));
        }
        run.scratch.admitted_loss |= storage.lost_writes();
        Ok(storage)
    }

    fn apply(
        &self,
        storage: &mut LogBackend,
        op: &BackendOp,
        run: &mut RunOf<Self>,
    ) -> Result<Ack> {
        match op {
            BackendOp::Batch(changes) => {
                let mut batch = WriteBatch::new();
                for &(key, value) in changes {
                    run.scratch.written.extend(value.map(|value| (key, value)));
                    match value {
                        Some(value) => batch.put([key], value.bytes()),
                        None => batch.delete([key]),
                    }
                }
                storage.write_batch(batch)?;
            }
            BackendOp::Flush => storage.flush()?,
            BackendOp::Maintain => drop(storage.maintain()?),
            BackendOp::Compact => storage.compact()?,
            BackendOp::Copy => {
                run.disk().undisturbed(|| remove_tree(run.disk(), Path::new(COPY)))?;
                storage.copy_to(Path::new(COPY))?;
            }
            BackendOp::Misuse | BackendOp::Restore | BackendOp::Harm(_) | BackendOp::Settle => {
                storage.flush()?;
                if FeedDamage::on(run.disk()) == FeedDamage::None && !run.disk().is_halted() {
                    let checked = run.config.try_out(op, &copy_of(run.disk()));
                    unexcused("liveness", format_args!("on a copy, {op:?} failed"), checked)?;
                }
            }
        }
        Ok(if matches!(op, BackendOp::Batch(_) | BackendOp::Maintain) {
            Ack::Buffered
        } else {
            Ack::Durable
        })
    }

    fn observe(&self, storage: &mut LogBackend, _: &mut RunOf<Self>) -> Result<BackendState> {
        read(storage)
    }

    fn matches(&self, model: &BackendModel, observed: &BackendState, run: &RunOf<Self>) -> bool {
        let harm = FeedDamage::on(run.disk());
        if run.scratch.admitted_loss || harm == FeedDamage::Head {
            // Batches may be missing, but no value may be invented.
            let written = |key: u8, bytes: &[u8]| {
                run.scratch.written.iter().any(|it| it.0 == key && it.1.bytes() == bytes)
            };
            return observed.iter().all(|(&key, it)| it.as_ref().is_none_or(|it| written(key, it)));
        }
        let agrees = |(value, found): (&BackendValue, &Option<Vec<u8>>)| {
            found.as_ref().map_or(harm > FeedDamage::None, |found| *found == value.bytes())
        };
        model.keys().eq(observed.keys()) && model.values().zip(observed.values()).all(agrees)
    }

    fn mismatch(&self, model: &BackendModel, observed: &BackendState, _: &RunOf<Self>) -> Mismatch {
        let model: BackendState = model.iter().map(|(&key, it)| (key, Some(it.bytes()))).collect();
        Mismatch::between(&model, observed)
    }

    fn after_apply(
        &self,
        storage: &mut LogBackend,
        op: &BackendOp,
        model: &BackendModel,
        run: &mut RunOf<Self>,
    ) -> Result<()> {
        let observed = match op {
            BackendOp::Copy if FeedDamage::on(run.disk()) == FeedDamage::None => {
                run.count("copy_checked");
                let options = LogOptions::default().read_only(true);
                read(&LogBackend::open(run.env(), Path::new(COPY), options)?)?
            }
            _ => read(storage)?,
        };
        if self.matches(model, &observed, run) {
            return Ok(());
        }
        let states = self.mismatch(model, &observed, run);
        Err(Error::mismatch("content-is-kept", format!("{op:?} gave other content"), states))
    }

    fn accepts_error(&self, error: &Error, run: &RunOf<Self>) -> bool {
        // A sector that cannot be read might be readable at the next attempt, so it is an error.
        let unreadable = run.disk().damage().iter().any(|it| it.fault == Fault::UnreadableSector);
        match error.downcast_ref() {
            Some(StorageError::Io(_)) => unreadable,
            Some(StorageError::Damaged(_)) => FeedDamage::on(run.disk()) == FeedDamage::Head,
            _ => false,
        }
    }

    fn finish(&self, storage: LogBackend, run: &mut RunOf<Self>) -> Result<()> {
        let (size, live) = space(&storage, run.disk())?;
        require!("no-leak", size <= live, "compaction has left {size} bytes");
        Ok(())
    }
}
