use std::{collections::BTreeMap, path::Path};

use brownout_sim::{Ack, PathSubject, Result, Rng};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode};

pub struct Fjall;

impl PathSubject for Fjall {
    /// A key, the length of its value, and whether to persist.
    type Op = (u8, usize, bool);
    type Store = (Database, Keyspace);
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

    fn open(&self, dir: &Path) -> Result<Self::Store> {
        let database = Database::builder(dir).open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(2048);
        let items = database.keyspace("items", options)?;
        Ok((database, items))
    }

    fn apply(&self, (database, items): &mut Self::Store, op: &Self::Op) -> Result<Ack> {
        let &(key, len, persists) = op;
        items.insert([key], vec![len as u8; len])?;
        database.persist(if persists { PersistMode::SyncAll } else { PersistMode::Buffer })?;
        Ok(if persists { Ack::Durable } else { Ack::Buffered })
    }

    fn observe(&self, (_, items): &mut Self::Store) -> Result<Self::State> {
        let pairs = items.iter().map(|item| item.into_inner());
        pairs.map(|pair| Ok(pair.map(|(key, value)| (key[0], value.to_vec()))?)).collect()
    }
}
