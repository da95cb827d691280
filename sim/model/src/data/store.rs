//! Where bytes are kept that are too many for memory.

use std::borrow::Cow;
use std::fmt::Debug;
use std::io;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128;

/// Runs of bytes that never change, each at a place.
pub trait Source: Debug + Send + Sync {
    /// Fills `buf` from the run at `place`, after its first `skip` bytes.
    ///
    /// The model cannot report an error from everywhere, and goes on with zeros. So a source that can
    /// fail must remember that it has, and its owner must [ask](Self::verify) before it believes a
    /// verdict.
    fn read(&self, place: u64, skip: usize, buf: &mut [u8]) -> io::Result<()>;

    /// Fails if any read has.
    fn verify(&self) -> io::Result<()> {
        Ok(())
    }
}

/// A source that takes more.
pub trait Store: Source {
    /// Returns the place of `bytes`, whose XXH3 is `hash`. Equal bytes are kept once.
    fn put(&self, hash: u128, bytes: &[u8]) -> io::Result<u64>;
}

/// The bytes of one write.
#[derive(Clone, Debug)]
pub struct Payload(Kept);

#[derive(Clone, Debug)]
enum Kept {
    InMemory(Vec<u8>),
    Stored { store: Arc<dyn Store>, place: u64, len: usize },
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Kept::InMemory(bytes))
    }
}

impl Payload {
    pub fn len(&self) -> usize {
        match &self.0 {
            Kept::InMemory(bytes) => bytes.len(),
            Kept::Stored { len, .. } => *len,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn read(&self) -> io::Result<Cow<'_, [u8]>> {
        match &self.0 {
            Kept::InMemory(bytes) => Ok(bytes.into()),
            Kept::Stored { store, place, len } => {
                let mut bytes = vec![0; *len];
                store.read(*place, 0, &mut bytes).map(|()| bytes.into())
            }
        }
    }

    /// Moves the bytes out of memory.
    pub fn move_to(&mut self, store: &Arc<dyn Store>) -> io::Result<()> {
        if let Kept::InMemory(bytes) = &self.0 {
            let place = store.put(xxh3_128(bytes), bytes)?;
            self.0 = Kept::Stored { store: store.clone(), place, len: bytes.len() };
        }
        Ok(())
    }
}
