//! Reading everything that a store holds, to find damage before recovery does.

use super::start::Found;
use super::{EngineBuilder, recovery};
use crate::checkpoint::{Catalog, Objects};
use crate::directory::Access;
use crate::error::ADVICE;
use crate::wal::{Group, LogDir, Tail, TornTail};
use crate::{Error, Result};

/// What [`EngineBuilder::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// Each damaged object. The store is sound if there is none.
    pub findings: Vec<Finding>,
    /// Whether the store opens with its whole state.
    pub recovers: bool,
    /// What opening would cut off the log. An ordinary crash leaves this, so it is not a finding.
    pub torn_tail: Option<TornTail>,
}

/// One damaged object.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The file, chunk or manifest.
    pub object: String,
    /// What is wrong with it.
    pub detail: String,
    /// Whether recovery does without it. A named checkpoint that needs it is lost either way.
    pub survivable: bool,
}

impl VerifyReport {
    fn add(&mut self, error: Error, survivable: bool) {
        let (object, detail) = match error {
            Error::Damaged { object, detail } => (object, detail),
            Error::Io { action, path, source } => {
                (path.display().to_string(), format!("cannot {action} it: {source}"))
            }
            other => ("the backend".to_owned(), other.to_string()),
        };
        // The report is the answer to that advice.
        let detail = detail
            .strip_suffix(ADVICE)
            .map_or(&*detail, |it| it.trim_end_matches([' ', '.']))
            .to_owned();
        self.findings.push(Finding { object, detail, survivable });
    }

    /// Records damage that stops the check, and passes any other error on.
    fn unless_fatal<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.is_damage() => {
                self.add(error, false);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

impl EngineBuilder {
    /// Checks the log, both lanes and every named checkpoint, then recovers the store in memory. It
    /// changes nothing. Damage is in the report; an error means that the check could not run.
    ///
    /// # Errors
    ///
    /// Those of a [read-only](Self::read_only) [`open`](Self::open), but for damage.
    pub fn verify(self) -> Result<VerifyReport> {
        let mut report = VerifyReport::default();
        let Some(dir) = report.unless_fatal(self.directory(Access::Read))? else {
            return Ok(report);
        };
        let Some(Found { log, end, backend }) = report.unless_fatal(self.inspect(&dir, true))?
        else {
            return Ok(report);
        };
        let Some((tail, catalog)) = end else {
            report.recovers = report.unless_fatal(self.read_only(true).open())?.is_some();
            return Ok(report);
        };
        let objects = Objects { env: dir.env().clone(), storage: backend.storage };
        self.audit(&objects, &log, &tail, catalog, &mut report)?;
        Ok(report)
    }

    fn audit(
        &self,
        objects: &Objects,
        log: &LogDir,
        tail: &Tail,
        catalog: Catalog,
        report: &mut VerifyReport,
    ) -> Result<()> {
        let outcome = match recovery::recover(objects, log, tail, catalog.clone(), 0) {
            Err(error @ Error::NewerFormat { .. }) => return Err(error),
            outcome => outcome.map(drop),
        };
        (report.recovers, report.torn_tail) = (outcome.is_ok(), tail.torn.clone());

        for detail in objects.storage.damage() {
            report.add(Error::damaged("the backend", detail), report.recovers);
        }
        for error in tail.audit(log, catalog.log_floor()) {
            report.add(error, report.recovers);
        }
        if let Some(detail) = missing_reserve(log, &catalog).filter(|_| report.recovers) {
            report.add(Error::damaged(log.path().display(), detail), true);
        }
        let mut manifests: Vec<_> = catalog.manifests().collect();
        manifests.sort_unstable_by_key(|manifest| manifest.generation);
        manifests.dedup();
        for manifest in manifests {
            let is_head = catalog.heads.iter().flatten().any(|head| head.manifest == manifest);
            for error in objects.audit(manifest) {
                report.add(error, report.recovers || !is_head);
            }
        }
        if let Err(error) = outcome
            && report.findings.iter().all(|finding| finding.survivable)
        {
            report.add(error, false);
        }
        Ok(())
    }
}

/// Says so if the log does not reach back to where recovery would start without the newest checkpoint.
fn missing_reserve(log: &LogDir, catalog: &Catalog) -> Option<String> {
    let first = *log.segments().first()?;
    match catalog.heads {
        [Some(a), Some(b)] => {
            let older = if a.position.group <= b.position.group { a } else { b };
            (first > older.position.group).then(|| {
                format!(
                    "the segment that follows checkpoint {} is missing, so recovery could not fall back to it",
                    older.manifest.generation
                )
            })
        }
        _ => (catalog.log_alone && first > Group(0)).then(|| {
            "it no longer has its start, so recovery could not do without the only checkpoint"
                .to_owned()
        }),
    }
}
