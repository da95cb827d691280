//! A store's directory: its lock, its identity file and the backend inside it.
//!
//! Creation writes the identity under a temporary name first and renames it last. A directory is
//! therefore empty, a store in the making, a whole store, or somebody else's.
//!
//! A writer locks the directory. A reader takes no lock, and holds its files open instead.

mod backend;
mod identity;
mod kinds;
mod settle;

use std::io;
use std::path::{Path, PathBuf};

pub(crate) use backend::Inspected;
pub use identity::Identity;
pub(crate) use kinds::BackendOptions;
pub use kinds::{Backend, StoreKind};
pub(crate) use settle::settle;

use crate::env::{CrashPoint, Env, OpenMode, child};
use crate::error::{Error, IoContext, Result, with_advice};
use crate::storage::LogBackend;

const IDENTITY: &str = "BROWNOUT";
const IDENTITY_PENDING: &str = "BROWNOUT.tmp";
const MAX_IDENTITY_BYTES: u64 = 4096;
/// The manifest that makes a directory an export, and not a store.
pub(crate) const MANIFEST_FILE: &str = "EXPORT";
pub(crate) const LOST_IDENTITY: &str =
    "If it is a store that has lost that file, \"brownout repair\" makes a whole one of it.";
/// The backend's directory within a store.
pub(crate) const DATA: &str = "data";

impl Identity {
    /// Reads what the store at `path` is, without locking or changing it.
    pub fn read(env: &Env, path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        match Self::read_file(env, &path.join(IDENTITY)) {
            Err(Error::Io { source, .. }) if is_absent(&source) => {
                Err(not_a_store(path, "it has no BROWNOUT file"))
            }
            other => other,
        }
    }

    fn read_file(env: &Env, path: &Path) -> Result<Self> {
        let file = env.fs().open(path, OpenMode::Read).at("open", path)?;
        let mut bytes = vec![0; file.size().at("read", path)?.min(MAX_IDENTITY_BYTES) as usize];
        file.read_exact_at(&mut bytes, 0).at("read", path)?;
        Self::decode(&bytes).map_err(|error| error.of(path.display()))
    }

    /// Writes the identity file into a staging directory, which the caller syncs and renames.
    pub(crate) fn stage(self, env: &Env, dir: &Path) -> Result<()> {
        env.write_synced(&dir.join(IDENTITY), self.encode().as_bytes()).map(drop)
    }
}

/// What opening may do to a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read,
    Write,
    /// Write, and create the store if the directory is missing or empty.
    Create,
}

impl Access {
    pub fn new(read_only: bool, create: bool) -> Self {
        match (read_only, create) {
            (true, _) => Self::Read,
            (false, false) => Self::Write,
            (false, true) => Self::Create,
        }
    }
}

/// How far a directory is on the way to being a store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It is being created. Nothing in it was ever acknowledged.
    New,
    /// It has a backend and no identity file, as stores with flat checkpoints do.
    Bare,
    Whole,
}

/// A store's directory, locked unless it is only read.
pub(crate) struct StoreDir {
    env: Env,
    path: PathBuf,
    identity: Identity,
    stage: Stage,
    access: Access,
    _lock: Option<Box<dyn Send + Sync>>,
}

impl StoreDir {
    /// Identifies `path`, and locks it for a writer. `backend` is for a new store; an existing one must match it.
    /// A caller that may write calls [`finish`](Self::finish) once its own files are durable.
    pub fn open(
        env: &Env,
        path: &Path,
        kind: StoreKind,
        backend: Option<Backend>,
        access: Access,
    ) -> Result<Self> {
        let lock = (access != Access::Read).then(|| lock(env, path, access)).transpose()?;
        let names = env.fs().list(path).map_err(|error| open_error(path, error))?;
        let has = |name: &str| names.iter().any(|other| other == name);
        if has(MANIFEST_FILE) {
            return Err(not_a_store(
                path,
                "it is an export. Make a store of it with \"brownout import\"",
            ));
        }
        let default =
            if cfg!(feature = "fjall") && env.is_real() { Backend::Fjall } else { Backend::Log };
        let wanted = Identity { kind, backend: backend.unwrap_or(default) };

        let (identity, stage) = if has(IDENTITY) {
            (Identity::read_file(env, &child(path, IDENTITY)).map_err(with_advice)?, Stage::Whole)
        } else if let Some(backend) = bare_backend(env, path, has(DATA))? {
            let stage = if has(IDENTITY_PENDING) { Stage::New } else { Stage::Bare };
            (Identity { kind, backend }, stage)
        } else if has(IDENTITY_PENDING) || names.iter().all(|name| name == "lost+found") {
            (wanted, Stage::New)
        } else {
            return Err(not_a_store(path, "it holds other files, and no BROWNOUT file"));
        };

        match stage {
            Stage::New if access != Access::Create => {
                return Err(not_a_store(path, "no store was ever completed in it"));
            }
            Stage::Bare if kind != StoreKind::Ledger => {
                return Err(not_a_store(
                    path,
                    &format!("it has no BROWNOUT file. {LOST_IDENTITY}"),
                ));
            }
            _ => {}
        }
        check_identity(path, identity, kind, backend)?;
        let dir =
            Self { env: env.clone(), path: path.to_owned(), identity, stage, access, _lock: lock };
        if stage == Stage::New {
            dir.write_pending_identity()?;
        }
        Ok(dir)
    }

    /// Opens a store for reading, even if its identity file is damaged or gone. It is locked, as what
    /// a writer added meanwhile would be missing from the repaired store.
    pub fn open_damaged(env: &Env, path: &Path, kind: StoreKind) -> Result<Self> {
        let (access, _lock) = (Access::Read, Some(lock(env, path, Access::Read)?));
        let backend = match Self::open(env, path, kind, None, access) {
            Ok(dir) => return Ok(Self { _lock, ..dir }),
            Err(error) => match (&error, bare_backend(env, path, true)?) {
                (Error::Damaged { .. }, backend) => backend.unwrap_or(Backend::Log),
                (Error::NewerFormat { found, .. }, Some(backend))
                    if identity::is_flipped(*found) =>
                {
                    backend
                }
                (Error::NotAStore { .. }, Some(backend))
                    if has_only_lost_its_identity(env, path)? =>
                {
                    backend
                }
                _ => return Err(error),
            },
        };
        let (env, path, identity) = (env.clone(), path.to_owned(), Identity { kind, backend });
        Ok(Self { env, path, identity, stage: Stage::Bare, access, _lock })
    }

    /// Refuses `dest` as the place for a repaired copy of this store, unless it is missing or empty.
    pub fn check_repair_target(&self, dest: &Path) -> Result<()> {
        self.env.check_outside(dest, &self.path)?;
        if self.env.fs().list(dest).is_ok_and(|names| !names.is_empty()) {
            let dest = dest.display();
            return Err(Error::InvalidInput(format!(
                "{dest} is not empty; repair into a new directory"
            )));
        }
        Ok(())
    }

    /// Begins a store of the same kind at `dest`, and on the same backend unless that is a custom one.
    pub fn create_repair_target(&self, dest: &Path) -> Result<Self> {
        self.check_repair_target(dest)?;
        let backend = Some(self.identity.backend).filter(|&backend| backend != Backend::Custom);
        let dir = Self::open(&self.env, dest, self.identity.kind, backend, Access::Create)?;
        if dir.stage != Stage::New {
            self.check_repair_target(dest)?;
        }
        Ok(dir)
    }

    pub fn env(&self) -> &Env {
        &self.env
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn identity(&self) -> Identity {
        self.identity
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn is_read_only(&self) -> bool {
        self.access == Access::Read
    }

    /// Whether the backend's directory is missing or empty.
    pub fn lacks_data(&self) -> Result<bool> {
        let data = child(&self.path, DATA);
        match self.env.fs().list(&data) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(true),
            names => Ok(names.at("list", &data)?.is_empty()),
        }
    }

    /// Makes the directory a whole, durable store. Nothing may be acknowledged before this.
    pub fn finish(&mut self) -> Result<()> {
        if self.stage == Stage::Whole {
            // The process that renamed the identity file may have been killed before it synced.
            return self.env.sync_dir(&self.path);
        }
        if self.stage == Stage::Bare {
            self.write_pending_identity()?;
        }
        self.env.sync_ancestors(&self.path)?;
        self.env.sync_dir(&self.path)?;
        self.env.reach(CrashPoint::StorePreIdentity);
        let identity = self.path.join(IDENTITY);
        self.env
            .fs()
            .rename(&self.path.join(IDENTITY_PENDING), &identity)
            .at("create", &identity)?;
        self.env.sync_dir(&self.path)?;
        self.env.reach(CrashPoint::StorePostIdentity);
        self.stage = Stage::Whole;
        Ok(())
    }

    fn write_pending_identity(&self) -> Result<()> {
        let pending = self.path.join(IDENTITY_PENDING);
        self.env.write_synced(&pending, self.identity.encode().as_bytes())?;
        self.env.sync_dir(&self.path)
    }
}

fn lock(env: &Env, path: &Path, access: Access) -> Result<Box<dyn Send + Sync>> {
    let mut locked = env.fs().lock(path);
    if access == Access::Create && matches!(&locked, Err(e) if e.kind() == io::ErrorKind::NotFound)
    {
        env.create_dirs(path)?;
        locked = env.fs().lock(path);
    }
    locked.map_err(|error| open_error(path, error))
}

fn has_only_lost_its_identity(env: &Env, path: &Path) -> Result<bool> {
    let names = env.fs().list(path).at("list", path)?;
    Ok(!names
        .iter()
        .any(|name| [IDENTITY, IDENTITY_PENDING, MANIFEST_FILE].iter().any(|it| name == it)))
}

/// Recognises a backend's own files in a directory that has no identity file.
fn bare_backend(env: &Env, path: &Path, has_data: bool) -> Result<Option<Backend>> {
    if !has_data {
        return Ok(None);
    }
    let data = path.join(DATA);
    let names = match env.fs().list(&data) {
        Err(error) if is_absent(&error) => return Ok(None),
        other => other.at("list", &data)?,
    };
    let has = |name: &str| names.iter().any(|other| other == name);
    let is_log_file = |name: &std::ffi::OsString| LogBackend::owns(name);
    Ok(if has("version") && has("keyspaces") {
        Some(Backend::Fjall)
    } else if !names.is_empty() && names.iter().all(is_log_file) {
        Some(Backend::Log)
    } else {
        None
    })
}

fn check_identity(
    path: &Path,
    found: Identity,
    kind: StoreKind,
    backend: Option<Backend>,
) -> Result<()> {
    if found.kind != kind {
        let expected = match kind {
            StoreKind::Ledger => "a ledger store",
            StoreKind::Feed => "a feed store",
        };
        let reason = format!("it is a {} store", found.kind.name());
        return Err(Error::NotAStore { path: path.to_owned(), expected, reason });
    }
    match backend {
        Some(backend) if backend != found.backend => Err(Error::InvalidInput(format!(
            "{} uses the {} backend, not {}. Leave the backend unset to use the store's own.",
            path.display(),
            found.backend.name(),
            backend.name()
        ))),
        _ => Ok(()),
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn open_error(path: &Path, source: io::Error) -> Error {
    match source.kind() {
        io::ErrorKind::WouldBlock => Error::Locked { path: path.to_owned() },
        io::ErrorKind::NotFound => not_a_store(path, "it does not exist"),
        io::ErrorKind::NotADirectory => not_a_store(path, "it is not a directory"),
        _ => Error::Io { action: "open", path: path.to_owned(), source },
    }
}

pub(crate) fn not_a_store(path: &Path, reason: &str) -> Error {
    Error::NotAStore {
        path: path.to_owned(),
        expected: "a brownout store",
        reason: reason.to_owned(),
    }
}
