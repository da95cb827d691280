use std::sync::mpsc::{Receiver, Sender, channel};
use std::{io, path::Path};

use brownout_sim::{Ack, PathSubject, Result, Rng};
use okaywal::{Configuration, Entry, EntryId, LogManager, SegmentReader, WriteAheadLog};

/// Passes on the chunks of each whole entry that a recovery finds.
#[derive(Debug)]
struct Reader(Sender<Option<Vec<Vec<u8>>>>);

impl LogManager for Reader {
    fn recover(&mut self, entry: &mut Entry) -> io::Result<()> {
        self.0.send(entry.read_all_chunks()?).map_err(io::Error::other)
    }

    fn checkpoint_to(
        &mut self,
        _: EntryId,
        _: &mut SegmentReader,
        _: &WriteAheadLog,
    ) -> io::Result<()> {
        unreachable!("the log never gets that long")
    }
}

pub struct OkayWal;

impl PathSubject for OkayWal {
    /// The length of an entry's one chunk.
    type Op = usize;
    type Store = (WriteAheadLog, Receiver<Option<Vec<Vec<u8>>>>);
    type State = Vec<Vec<u8>>;

    fn generate(&self, rng: &mut Rng) -> usize {
        1 + rng.skewed(11) as usize
    }

    fn update(&self, chunks: &mut Self::State, &len: &usize) {
        chunks.push(vec![len as u8; len]);
    }

    fn create(&self, dir: &Path) -> Result<()> {
        self.open(dir).map(drop)
    }

    fn open(&self, dir: &Path) -> Result<Self::Store> {
        let (sender, entries) = channel();
        let config = Configuration::default_for(dir).checkpoint_after_bytes(u64::MAX);
        Ok((config.preallocate_bytes(1 << 14).open(Reader(sender))?, entries))
    }

    fn apply(&self, (log, _): &mut Self::Store, &len: &usize) -> Result<Ack> {
        let mut entry = log.begin_entry()?;
        entry.write_chunk(&vec![len as u8; len])?;
        Ok(entry.commit().map(|_| Ack::Durable)?)
    }

    fn observe(&self, (_, entries): &mut Self::Store) -> Result<Self::State> {
        Ok(entries.try_iter().flatten().flatten().collect())
    }
}
