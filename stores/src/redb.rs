use std::{collections::BTreeMap, path::Path};

use brownout_sim::{Ack, Claims, Fault, PathSubject, Result, Rng};
use redb::{Database, Durability, ReadableDatabase, ReadableTable, TableDefinition, TableError};

const ITEMS: TableDefinition<u8, &[u8]> = TableDefinition::new("items");

pub struct Redb;

impl PathSubject for Redb {
    /// A key, the length of its value, and whether to commit durably.
    type Op = (u8, usize, bool);
    type Store = Database;
    type State = BTreeMap<u8, Vec<u8>>;

    fn generate(&self, rng: &mut Rng) -> Self::Op {
        (rng.below(64) as u8, rng.skewed(14) as usize, rng.one_in(2))
    }

    fn update(&self, state: &mut Self::State, &(key, len, _): &Self::Op) {
        state.insert(key, vec![len as u8; len]);
    }

    fn create(&self, dir: &Path) -> Result<()> {
        self.close(self.open(dir)?).map(drop)
    }

    fn open(&self, dir: &Path) -> Result<Database> {
        Ok(Database::create(dir.join("data.redb"))?)
    }

    fn apply(&self, database: &mut Database, &(key, len, syncs): &Self::Op) -> Result<Ack> {
        let mut transaction = database.begin_write()?;
        transaction.set_durability(if syncs { Durability::Immediate } else { Durability::None })?;
        transaction.open_table(ITEMS)?.insert(key, &vec![len as u8; len][..])?;
        transaction.commit()?;
        Ok(if syncs { Ack::Durable } else { Ack::Buffered })
    }

    fn observe(&self, database: &mut Database) -> Result<Self::State> {
        let items = match database.begin_read()?.open_table(ITEMS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(BTreeMap::new()),
            items => items?,
        };
        items.iter()?.map(|pair| Ok(pair.map(|(k, v)| (k.value(), v.value().to_vec()))?)).collect()
    }

    fn claims(&self) -> Claims {
        Claims::new().without(&[Fault::FailedSync])
    }
}
