//! Everything that the engine takes from outside: time, files and threads.
//!
//! No other module touches `std::fs`, the system time or threads, the fjall and NATS adapters aside.
//! A simulator that supplies its own [`Clock`] and [`FileSystem`] therefore runs the code that ships.

mod clock;
mod crash_point;
mod driver;
mod durable;
mod fs;
mod knobs;
mod names;
#[cfg(not(unix))]
mod not_unix;
mod paths;
#[cfg(unix)]
mod permissions;
mod probes;
mod real;
#[cfg(unix)]
mod unix;

use std::path::Path;
use std::sync::{Arc, OnceLock};

pub use clock::{Clock, Timestamp};
pub use crash_point::CrashPoint;
pub(crate) use driver::Driver;
pub(crate) use durable::parent_dir;
pub use fs::{File, FileKind, FileSystem, OpenMode};
#[doc(hidden)]
pub use knobs::{Knob, Knobs};
pub(crate) use paths::{FileName, child};
#[doc(hidden)]
pub use probes::{RarePath, Sometimes};
pub use real::{RealFileSystem, SystemClock};

/// A clock and a file system, cheap to clone.
///
/// The engine uses [`Env::real`] unless it is given another. This one has real files and a clock that
/// stands still:
///
/// ```
/// use std::sync::Arc;
///
/// use brownout::env::{Clock, Env, RealFileSystem, Timestamp};
///
/// struct Noon;
///
/// impl Clock for Noon {
///     fn now(&self) -> Timestamp {
///         Timestamp::from_secs(1_709_294_400)
///     }
/// }
///
/// let env = Env::new(Arc::new(Noon), Arc::new(RealFileSystem));
/// assert_eq!(env.now().as_secs(), 1_709_294_400);
/// ```
#[derive(Clone)]
pub struct Env {
    clock: Arc<dyn Clock>,
    fs: Arc<dyn FileSystem>,
    real: bool,
    self_checks: bool,
    sector_bytes: usize,
    knobs: Knobs,
    /// Counting the cores takes several system calls, so it waits until the number is needed.
    cores: OnceLock<usize>,
}

impl Env {
    /// The system's clock and files. Large checkpoints are encoded and verified on all cores.
    pub fn real() -> Self {
        Self { real: true, ..Self::new(Arc::new(SystemClock), Arc::new(RealFileSystem)) }
    }

    /// An environment in which all work happens on the caller's thread, in a fixed order.
    pub fn new(clock: Arc<dyn Clock>, fs: Arc<dyn FileSystem>) -> Self {
        Self {
            clock,
            fs,
            real: false,
            sector_bytes: 512,
            knobs: Knobs::USUAL,
            self_checks: cfg!(debug_assertions),
            cores: OnceLock::new(),
        }
    }

    /// Turns on the assertions that are too slow for production: the engine reads back each log group,
    /// chunk and catalog before it writes it, and checks each ledger that it cuts or recovers. They are
    /// on by default in debug builds. The cheap assertions are always on.
    #[must_use]
    pub fn with_self_checks(self, self_checks: bool) -> Self {
        Self { self_checks, ..self }
    }

    pub(crate) fn self_checks(&self) -> bool {
        self.self_checks
    }

    /// Lays writes out for a disk with 4,096-byte sectors, in place of 512-byte ones.
    ///
    /// No write then touches a 4,096-byte sector that holds acknowledged data, so that data survives
    /// even if a power loss garbles the whole sector in flight. The smallest commit takes 4,096
    /// bytes of log. A store opens with or without this, whichever way it was written.
    ///
    /// ```
    /// use brownout::{Engine, Env};
    ///
    /// # let dir = tempfile::tempdir()?;
    /// let engine = Engine::builder(dir.path()).env(Env::real().with_4k_sectors()).open()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn with_4k_sectors(self) -> Self {
        Self { sector_bytes: 4096, ..self }
    }

    pub(crate) fn sector_bytes(&self) -> usize {
        self.sector_bytes
    }

    /// Replaces the engine's internal sizes, for a simulator. Not a stable interface.
    #[doc(hidden)]
    #[must_use]
    pub fn with_knobs(self, knobs: Knobs) -> Self {
        Self { knobs, ..self }
    }

    #[inline]
    pub(crate) fn knob(&self, knob: Knob) -> usize {
        self.knobs.get(knob)
    }

    pub(crate) fn knobs(&self) -> &Knobs {
        &self.knobs
    }

    /// The clock's reading.
    pub fn now(&self) -> Timestamp {
        self.clock.now()
    }

    /// The file system.
    pub fn fs(&self) -> &dyn FileSystem {
        &*self.fs
    }

    pub(crate) fn reach(&self, point: CrashPoint) {
        self.fs.crash_point(point);
    }

    /// Tells a simulator of `what`, if it has `happened`.
    #[inline]
    pub(crate) fn sometimes(&self, what: Sometimes, happened: bool) {
        if !self.real && happened {
            self.fs.sometimes(what);
        }
    }

    /// Whether a simulator wants the rare path taken.
    #[inline]
    pub(crate) fn buggify(&self, path: RarePath) -> bool {
        !self.real && self.fs.buggify(path)
    }

    /// Whether the files are the operating system's, so that fjall would see the same ones.
    pub(crate) fn is_real(&self) -> bool {
        self.real
    }

    /// Refuses a destination that would become part of the directory that it is made from.
    pub(crate) fn check_outside(&self, dest: &Path, source: &Path) -> crate::Result<()> {
        let resolve = |path: &Path| if self.real { real::resolve(path) } else { path.to_owned() };
        let rest = resolve(dest).strip_prefix(resolve(source)).map(Path::to_owned);
        if rest.is_ok_and(|rest| !rest.as_os_str().is_empty() && !rest.starts_with("..")) {
            let (dest, source) = (dest.display(), source.display());
            return Err(crate::Error::InvalidInput(format!(
                "{dest} is inside {source}. Choose a destination outside it."
            )));
        }
        Ok(())
    }

    pub(crate) fn threads(&self) -> usize {
        if self.real { *self.cores.get_or_init(real::cores) } else { 1 }
    }

    /// Maps `items` in order, on several threads where the environment allows them.
    pub(crate) fn map<T: Sync, U: Send>(&self, items: &[T], f: impl Fn(&T) -> U + Sync) -> Vec<U> {
        if items.len() < 2 || self.threads() == 1 {
            items.iter().map(f).collect()
        } else {
            real::map_on_threads(self.threads(), items, f)
        }
    }
}

impl std::fmt::Debug for Env {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Env").field("real", &self.real).finish_non_exhaustive()
    }
}
