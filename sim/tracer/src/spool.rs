//! The file that holds a directory's bytes and a program's writes, so that memory need not.

use std::collections::HashMap;
use std::fmt::{self, Debug, Formatter};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};

use brownout_model::data::{Source, Store};
use brownout_model::text::shown_path;

/// A temporary file with no name, in which equal runs of bytes are kept once.
pub struct Spool {
    file: File,
    directory: PathBuf,
    index: Mutex<SpoolIndex>,
    /// The first error of a read.
    failure: OnceLock<String>,
}

#[derive(Default)]
struct SpoolIndex {
    places: HashMap<u128, u64>,
    end: u64,
}

impl Spool {
    /// The one that this process uses, so that several recordings of a directory keep its bytes once.
    /// The file is gone when nothing refers to it any more.
    ///
    /// # Errors
    /// If there is none, and none can be made.
    pub fn shared() -> io::Result<Arc<Self>> {
        static SHARED: Mutex<Weak<Spool>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(spool) = shared.upgrade().filter(|spool| spool.verify().is_ok()) {
            return Ok(spool);
        }
        let directory = temp_dir_on_disk();
        let file =
            tempfile::tempfile_in(&directory).map_err(|error| no_room(&directory, &error))?;
        let spool =
            Arc::new(Self { file, directory, index: Mutex::default(), failure: OnceLock::new() });
        *shared = Arc::downgrade(&spool);
        Ok(spool)
    }
}

impl Source for Spool {
    fn verify(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(io::Error::other(failure.clone())))
    }

    fn read(&self, place: u64, skip: usize, buf: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buf, place + skip as u64).or_else(|error| {
            let directory = shown_path(&self.directory);
            self.failure
                .get_or_init(|| format!("cannot read a temporary file in {directory}: {error}"));
            self.verify()
        })
    }
}

impl Store for Spool {
    fn put(&self, hash: u128, bytes: &[u8]) -> io::Result<u64> {
        let mut index = self.index.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(&place) = index.places.get(&hash) {
            return Ok(place);
        }
        let place = index.end;
        self.file.write_all_at(bytes, place).map_err(|error| no_room(&self.directory, &error))?;
        index.places.insert(hash, place);
        index.end += bytes.len() as u64;
        Ok(place)
    }
}

impl Debug for Spool {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "Spool(in {})", shown_path(&self.directory))
    }
}

fn no_room(directory: &Path, error: &io::Error) -> io::Error {
    let directory = shown_path(directory);
    let text = format!(
        "cannot keep the recorded bytes in {directory}: {error}; TMPDIR names another place"
    );
    io::Error::new(error.kind(), text)
}

/// `$TMPDIR` if it is set. Otherwise `/tmp`, or `/var/tmp` where `/tmp` is memory.
pub fn temp_dir_on_disk() -> PathBuf {
    let (usual, lasting) = (std::env::temp_dir(), Path::new("/var/tmp"));
    let in_memory = rustix::fs::statfs(&usual).is_ok_and(|it| it.f_type == libc::TMPFS_MAGIC);
    let moves = std::env::var_os("TMPDIR").is_none()
        && in_memory
        && rustix::fs::access(lasting, rustix::fs::Access::WRITE_OK).is_ok();
    if moves { lasting.to_owned() } else { usual }
}
