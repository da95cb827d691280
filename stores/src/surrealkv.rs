use std::{collections::BTreeMap, path::Path};

use brownout_sim::{Ack, PathSubject, Result, Rng};
use surrealkv::{Durability, Tree, TreeBuilder};
use tokio::runtime::Runtime;

pub struct SurrealKv;

impl PathSubject for SurrealKv {
    /// A key, the length of its value, and whether to commit durably.
    type Op = (u8, usize, bool);
    type Store = (Tree, Runtime);
    type State = BTreeMap<u8, Vec<u8>>;

    fn generate(&self, rng: &mut Rng) -> Self::Op {
        // Four of these fill a memtable, so a run compacts early.
        (rng.below(64) as u8, rng.below(3072) as usize, !rng.one_in(4))
    }

    fn update(&self, state: &mut Self::State, &(key, len, _): &Self::Op) {
        state.insert(key, vec![len as u8; len]);
    }

    fn create(&self, dir: &Path) -> Result<()> {
        self.close(self.open(dir)?).map(drop)
    }

    fn open(&self, dir: &Path) -> Result<Self::Store> {
        let builder = TreeBuilder::new().with_path(dir.into()).with_max_memtable_size(1 << 13);
        let runtime = Runtime::new()?;
        Ok((runtime.block_on(async { builder.build() })?, runtime))
    }

    fn apply(&self, (tree, runtime): &mut Self::Store, op: &Self::Op) -> Result<Ack> {
        let &(key, len, syncs) = op;
        let durability = if syncs { Durability::Immediate } else { Durability::Eventual };
        let mut transaction = tree.begin()?.with_durability(durability);
        transaction.set(vec![key], vec![len as u8; len])?;
        runtime.block_on(transaction.commit())?;
        Ok(if syncs { Ack::Durable } else { Ack::Buffered })
    }

    fn observe(&self, (tree, _): &mut Self::Store) -> Result<Self::State> {
        let transaction = tree.begin()?;
        let read = |key| transaction.get(vec![key]).map(|value| Some((key, value?.to_vec())));
        Ok((0..64).filter_map(|key| read(key).transpose()).collect::<Result<_, _>>()?)
    }

    fn close(&self, (tree, runtime): Self::Store) -> Result<Ack> {
        Ok(runtime.block_on(async move { tree.close().await }).map(|()| Ack::Buffered)?)
    }
}
