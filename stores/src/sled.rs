use std::{collections::BTreeMap, path::Path};

use brownout_sim::{Ack, PathSubject, Result, Rng};

pub struct Sled;

impl PathSubject for Sled {
    /// A key, the length of its value, and whether to flush.
    type Op = (u8, usize, bool);
    type Store = sled::Db;
    type State = BTreeMap<u8, Vec<u8>>;

    fn generate(&self, rng: &mut Rng) -> Self::Op {
        (rng.below(64) as u8, rng.skewed(11) as usize, rng.one_in(2))
    }

    fn update(&self, state: &mut Self::State, &(key, len, _): &Self::Op) {
        state.insert(key, vec![len as u8; len]);
    }

    fn create(&self, dir: &Path) -> Result<()> {
        self.close(self.open(dir)?).map(drop)
    }

    fn open(&self, dir: &Path) -> Result<sled::Db> {
        Ok(sled::Config::new().path(dir).segment_size(1 << 14).open()?)
    }

    fn apply(&self, db: &mut sled::Db, &(key, len, flushes): &Self::Op) -> Result<Ack> {
        db.insert([key], vec![len as u8; len])?;
        Ok(if flushes { db.flush().map(|_| Ack::Durable)? } else { Ack::Buffered })
    }

    fn observe(&self, db: &mut sled::Db) -> Result<Self::State> {
        db.iter().map(|pair| Ok(pair.map(|(key, value)| (key[0], value.to_vec()))?)).collect()
    }
}
