//! An append log on a medium that flips bits. It syncs every record, so only the last can be torn,
//! and a whole record after a bad one proves that the bad one was damaged.

use super::files::read_if_present;
use super::log::{Log, payload_at, scan};
use super::value::{Blob, Value};
use crate::{Ack, Claims, Error, Fault, Mismatch, Profile, Result, Rng, RunOf, Subject};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScanBug {
    DamageIsTornTail,
}

pub struct ScannedLog(pub Option<ScanBug>);

impl Subject for ScannedLog {
    type Config = ();
    type Op = Value;
    type Store = (Log, Vec<Blob>);
    type Model = Vec<Blob>;
    type Observed = Vec<Blob>;
    type Scratch = ();

    fn branch(&self, (): &()) -> Option<()> {
        Some(())
    }

    fn claims(&self, _: Profile) -> Claims {
        Claims::new().with(&[Fault::BitFlip])
    }

    fn config(&self, _: &mut Rng) {}

    fn workload(&self, (): &(), rng: &mut Rng, len: usize) -> Vec<Value> {
        (0..len).map(|_| Value::generate(rng)).collect()
    }

    fn model(&self, (): &()) -> Vec<Blob> {
        Vec::new()
    }

    fn update(&self, model: &mut Vec<Blob>, value: &Value) {
        model.push(value.blob());
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<Self::Store> {
        if self.0 != Some(ScanBug::DamageIsTornTail) {
            let bytes = read_if_present(run.disk(), "log")?.unwrap_or_default();
            let (_, end) = scan(&bytes, None);
            if (end..bytes.len()).any(|offset| payload_at(&bytes, offset, None).is_some()) {
                return Err(Error::new(format!("the log is damaged at byte {end}")));
            }
        }
        let (log, records) = Log::open(run.disk(), "log", None)?;
        Ok((log, records.into_iter().map(|record| record.payload).collect()))
    }

    fn apply(&self, (log, _): &mut Self::Store, value: &Value, _: &mut RunOf<Self>) -> Result<Ack> {
        log.append(&value.blob().0)?;
        log.sync()?;
        Ok(Ack::Durable)
    }

    fn observe(&self, (_, recovered): &mut Self::Store, _: &mut RunOf<Self>) -> Result<Vec<Blob>> {
        Ok(recovered.clone())
    }

    fn matches(&self, model: &Vec<Blob>, observed: &Vec<Blob>, _: &RunOf<Self>) -> bool {
        model == observed
    }

    fn mismatch(&self, model: &Vec<Blob>, observed: &Vec<Blob>, _: &RunOf<Self>) -> Mismatch {
        Mismatch::between(model, observed)
    }

    /// Damaged records at the very end cannot be told from torn ones. Each takes a flip of its own.
    fn may_lose(&self, _: &[&Value], _: &Vec<Blob>, run: &RunOf<Self>) -> usize {
        run.disk().damage().len()
    }
}
