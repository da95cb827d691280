//! Whatever is done to the files, opening and `repair` give the whole state or say that they do not.

use std::path::PathBuf;

use brownout::storage::StorageError;
use brownout::{Engine, EngineBuilder, Env};

use super::compare::check_same_bits;
use super::damage::{is_in_a_log, media_damage};
use super::entity::OwnedEntry;
use super::ops::builder;
use super::scratch::{DB, EngineRun};
use crate::builtin::harm::{Harm, harmed_copy};
use crate::{Error, Result};

const INVARIANT: &str = "whole-or-refused";
const REPAIRED: &str = "repaired";

struct HarmedCopy<'a> {
    env: Env,
    hit: Vec<PathBuf>,
    /// The engine whose entries the copy must have, unless the harm can go unnoticed.
    original: Option<&'a Engine>,
    run: &'a EngineRun,
}

/// `after_checkpoint` says that the engine has just taken one.
pub(super) fn check(
    engine: &Engine,
    harms: &[Harm],
    after_checkpoint: bool,
    repairs: bool,
    run: &mut EngineRun,
) -> Result<()> {
    let is_on_real_files = run.disk().files().is_empty();
    if is_on_real_files
        || run.disk().is_halted()
        || run.call_has_failed()
        || !media_damage(run).is_empty()
    {
        return Ok(());
    }
    let (disk, hit) = harmed_copy(run.disk(), DB, harms)?;
    let env = run.config.knobs.apply(disk.env().with_self_checks(true));
    // An end that was not sealed can go unnoticed, unless its whole segment goes. So can any end
    // together with the mark.
    let is_sealed = after_checkpoint || run.scratch.sealed == run.scratch.commits;
    let must_tell = match hit.iter().filter(|path| is_in_a_log(path)).collect::<Vec<_>>()[..] {
        [] => true,
        [only] => is_sealed || disk.peek(only).is_err(),
        _ => false,
    };
    let copy = HarmedCopy { env, hit, original: must_tell.then_some(engine), run };
    let checked = copy
        .open(after_checkpoint)
        .and_then(|opens| if repairs { copy.repair(opens) } else { Ok(None) });
    match checked {
        Err(error) if error.downcast_ref::<brownout::Error>().is_some() => {
            Err(copy.violation(error))
        }
        checked => checked.map(|counter| counter.into_iter().for_each(|name| run.count(name))),
    }
}

impl HarmedCopy<'_> {
    fn store(&self, path: &str) -> EngineBuilder {
        builder(path, &self.env, &self.run.config)
    }

    fn violation(&self, what: impl std::fmt::Display) -> Error {
        Error::violation(INVARIANT, format!("after harm to {:?}: {what}", self.hit))
    }

    fn is_refusal(&self, error: &brownout::Error) -> bool {
        match error {
            // The identity file is text, so one flipped bit can make it that of a later release.
            brownout::Error::NewerFormat { .. } => {
                self.hit.iter().any(|it| it.ends_with("BROWNOUT"))
            }
            // So can the backend's head, once the other copies of its record are gone.
            brownout::Error::Storage(StorageError::Backend(text)) => {
                let hits = self.hit.iter().filter(|it| it.ends_with("head")).count();
                hits > 1 && text.contains("newer than this release reads")
            }
            brownout::Error::NotAStore { .. } => !self.hit.is_empty(),
            _ => error.is_damage() && !self.hit.is_empty(),
        }
    }

    fn check_entries(&self, found: &Engine) -> Result<()> {
        self.original.map_or(Ok(()), |original| {
            let [expected, found] = [original, found].map(OwnedEntry::all_of);
            check_same_bits("those before the harm", &expected, &found)
        })
    }

    /// Returns whether it opens.
    fn open(&self, after_checkpoint: bool) -> Result<bool> {
        let opened = match self.store(DB).read_only(true).open() {
            Err(error) if self.is_refusal(&error) => return Ok(false),
            opened => opened?,
        };
        self.check_entries(&opened)?;
        let hit_only_the_log = self.hit.iter().all(|path| is_in_a_log(path));
        if let Some(original) = self.original.filter(|_| after_checkpoint && hit_only_the_log)
            && original.status().checkpoint != opened.status().checkpoint
        {
            return Err(self.violation("the log ends before its last checkpoint, and opens"));
        }
        Ok(true)
    }

    /// Returns the counter for what came of it.
    fn repair(&self, opens: bool) -> Result<Option<&'static str>> {
        match self.store(DB).verify() {
            Err(error) if self.is_refusal(&error) && !opens => {}
            Ok(report) if report.recovers == opens && (opens || !report.findings.is_empty()) => {}
            other => {
                let verb = if opens { "opens" } else { "does not open" };
                return Err(self.violation(format!("the store {verb}, and verify says {other:?}")));
            }
        }
        let report = match self.store(DB).repair(REPAIRED) {
            Err(error) if self.is_refusal(&error) && !opens => return Ok(None),
            report => report?,
        };
        let findings = self.store(REPAIRED).verify()?.findings;
        let repaired = self.store(REPAIRED).read_only(true).open()?;
        let found =
            (repaired.event_count(), repaired.entries().len() as u64, repaired.checkpoints().len());
        if !findings.is_empty() || found != (report.events, report.entries, report.checkpoints) {
            return Err(
                self.violation(format!("{report:?} made a store with {found:?} and {findings:?}"))
            );
        }
        if opens || report.losses.is_empty() {
            self.check_entries(&repaired)?;
        }
        Ok(Some(if report.losses.is_empty() { "repaired_whole" } else { "repaired_with_losses" }))
    }
}
