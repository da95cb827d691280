//! Opening a store's backend in two steps, of which only the second may change a file. A store
//! recovers in between, so an opening that fails has changed nothing.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Backend, BackendOptions, DATA, StoreDir, settle};
use crate::env::child;
use crate::error::{ADVICE, Error, Result, with_advice};
use crate::storage::salvage::Salvage;
#[cfg(feature = "fjall")]
use crate::storage::{FjallBackend, FjallOptions, fjall};
use crate::storage::{InMemoryBackend, LogBackend, StorageEngine};

type TakeOver = Box<dyn FnOnce() -> Result<Arc<dyn StorageEngine>>>;

/// A backend that can be read, and whose files are still as they were found.
pub(crate) struct Inspected {
    pub storage: Arc<dyn StorageEngine>,
    take_over: Option<TakeOver>,
    /// What may be only a crash's doing, and so is told only if recovery fails.
    suspicion: Option<String>,
}

impl Inspected {
    /// A backend that needs no second step: the caller's own, or one that is only read.
    pub fn ready(storage: Arc<dyn StorageEngine>) -> Self {
        Self { storage, take_over: None, suspicion: None }
    }

    fn then<S: StorageEngine + 'static>(
        storage: Arc<dyn StorageEngine>,
        take_over: impl FnOnce() -> Result<Arc<S>, crate::error::StorageError> + 'static,
    ) -> Self {
        let take_over = move || Ok(take_over()? as Arc<dyn StorageEngine>);
        Self { storage, take_over: Some(Box::new(take_over)), suspicion: None }
    }

    fn suspecting(self, suspicion: Option<String>) -> Self {
        Self { suspicion, ..self }
    }

    /// Recovery knows only which checkpoint it lacks. This adds the file that took it.
    pub fn name_the_file(&self, error: Error) -> Error {
        let Error::Damaged { object, detail } = error else { return error };
        let cause = self.suspicion.clone().or_else(|| self.storage.damage().into_iter().next());
        let (before, advice) = detail.split_at(detail.rfind(ADVICE).unwrap_or(detail.len()));
        match cause.filter(|cause| !advice.is_empty() && !detail.contains(cause)) {
            Some(cause) => {
                Error::damaged(object, format!("{before}{}. {advice}", cause.trim_end_matches('.')))
            }
            None => Error::Damaged { object, detail },
        }
    }

    /// Creates the backend, or tidies up after a crash, if the store is open for writing.
    pub fn take_over(self) -> Result<Arc<dyn StorageEngine>> {
        let Self { storage, take_over, .. } = self;
        let Some(take_over) = take_over else { return Ok(storage) };
        drop(storage);
        take_over().map_err(with_advice)
    }
}

impl StoreDir {
    fn data(&self) -> PathBuf {
        child(&self.path, DATA)
    }

    /// Says that the backend's directory holds nothing.
    pub fn no_data(&self) -> String {
        format!("{} is missing or empty", self.data().display())
    }

    /// Opens the backend that the identity names. With `thorough`, a reader also fails on whatever
    /// would keep a writer from opening it.
    pub fn inspect_backend(&self, options: BackendOptions, thorough: bool) -> Result<Inspected> {
        let attempt = || match self.identity.backend {
            Backend::Log => self.inspect_log(options),
            Backend::Fjall => self.inspect_fjall(options, thorough),
            Backend::Custom => Err(self.is_custom()),
        };
        if !self.is_read_only() {
            return attempt().map_err(with_advice);
        }
        let is_log = self.identity.backend == Backend::Log;
        // Only the log backend has its list of damage at hand.
        let damage = |Inspected { storage, .. }: &Inspected| {
            if is_log || storage.lost_writes() { storage.damage().pop() } else { None }
        };
        settle(&self.env, attempt, damage).map_err(with_advice)
    }

    fn inspect_log(&self, options: BackendOptions) -> Result<Inspected> {
        let (env, data) = (self.env.clone(), self.data());
        let options = options.log.read_only(self.is_read_only());
        Ok(match (LogBackend::inspect(env.clone(), &data, options)?, self.is_read_only()) {
            (Some(backend), true) => Inspected::ready(Arc::new(backend)),
            (None, true) => Inspected::ready(nothing()).suspecting(Some(self.no_data())),
            (Some(backend), false) => {
                let backend = Arc::new(backend);
                Inspected::then(backend.clone(), move || backend.take_over().map(|()| backend))
            }
            (None, false) => Inspected::then(nothing(), move || {
                LogBackend::open(env, &data, options).map(Arc::new)
            })
            .suspecting(Some(self.no_data())),
        })
    }

    #[cfg(feature = "fjall")]
    fn fjall_options(&self, options: BackendOptions) -> FjallOptions {
        let options = options.fjall.unwrap_or_else(match self.identity.kind {
            super::StoreKind::Ledger => FjallOptions::default,
            super::StoreKind::Feed => FjallOptions::for_feed,
        });
        options.with_knobs(self.env.knobs())
    }

    #[cfg(feature = "fjall")]
    fn inspect_fjall(&self, options: BackendOptions, thorough: bool) -> Result<Inspected> {
        use fjall::{FjallFiles, Purpose};
        let (data, options) = (self.data(), self.fjall_options(options));
        Ok(match (self.lacks_data()?, self.is_read_only()) {
            (false, true) => {
                let purpose = if thorough { Purpose::WriteItems } else { Purpose::Read };
                let files = Arc::new(FjallFiles::open(&data, options, purpose)?);
                Inspected::ready(files.clone()).suspecting(files.early_end())
            }
            (true, true) => Inspected::ready(nothing()).suspecting(Some(self.no_data())),
            (false, false) => {
                let locked = fjall::Locked::new(&data, options, Purpose::WriteItems)?;
                let early_end = locked.files.early_end();
                Inspected::then(locked.files.clone(), move || locked.open().map(Arc::new))
                    .suspecting(early_end)
            }
            (true, false) => {
                Inspected::then(nothing(), move || FjallBackend::open(&data, options).map(Arc::new))
                    .suspecting(Some(self.no_data()))
            }
        })
    }

    #[cfg(not(feature = "fjall"))]
    fn inspect_fjall(&self, _: BackendOptions, _: bool) -> Result<Inspected> {
        Err(self.needs_fjall())
    }

    /// Opens whatever can be read of the backend, or returns `None` if its directory holds nothing.
    pub fn salvage_backend(&self, options: BackendOptions) -> Result<Option<Arc<dyn Salvage>>> {
        Ok(Some(match self.identity.backend {
            Backend::Custom => return Err(self.is_custom()),
            _ if self.lacks_data()? => return Ok(None),
            Backend::Log => {
                Arc::new(LogBackend::salvage(self.env.clone(), &self.data(), options.log)?)
            }
            #[cfg(feature = "fjall")]
            Backend::Fjall => {
                Arc::new(fjall::FjallFiles::salvage(&self.data(), self.fjall_options(options))?)
            }
            #[cfg(not(feature = "fjall"))]
            Backend::Fjall => return Err(self.needs_fjall()),
        }))
    }

    #[cfg(not(feature = "fjall"))]
    fn needs_fjall(&self) -> Error {
        Error::InvalidInput(format!(
            "{} needs the fjall backend, and this build lacks the \"fjall\" feature",
            self.path.display()
        ))
    }

    fn is_custom(&self) -> Error {
        Error::InvalidInput(format!(
            "{} keeps its data in a custom backend, which the program that opens it must supply",
            self.path.display()
        ))
    }
}

fn nothing() -> Arc<dyn StorageEngine> {
    Arc::new(InMemoryBackend::new())
}
