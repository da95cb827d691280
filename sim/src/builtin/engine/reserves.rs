//! A recovered store must still have what it would need after the next fault.
//!
//! A log that was trimmed too far, or a chunk that was collected too soon, harms no recovery until the
//! newest checkpoint is damaged as well. Looking at the reserves finds that one fault sooner.

use brownout::Finding;

use super::damage::{is_in_a_log, media_damage};
use super::ops::builder;
use super::scratch::{DB, EngineRun};
use super::store::EngineStore;
use crate::{Error, Result};

const INVARIANT: &str = "fallback-is-whole";

pub(super) fn check(store: &EngineStore, run: &mut EngineRun) -> Result<()> {
    let (damage, report) = (media_damage(run), store.engine.recovery_report());
    let is_replaced = |id| store.engine.status().checkpoint > Some(id);
    if let Some(rejected) =
        report.rejected.first().filter(|it| !run.call_has_failed() && !is_replaced(it.id))
    {
        let message = format!("recovery rejected checkpoint {}, and wrote no other", rejected.id);
        return Err(Error::violation(INVARIANT, message));
    }
    if run.scratch.has_harmed
        || run.call_has_failed()
        || damage.iter().any(|hit| !is_in_a_log(&hit.path))
    {
        return Ok(());
    }
    if let Some(rejected) = report.rejected.first() {
        let message =
            format!("recovery rejected a checkpoint that nothing has damaged: {}", rejected.reason);
        return Err(Error::violation(INVARIANT, message));
    }
    if !run.config.verifies && damage.is_empty() {
        return Ok(());
    }
    let findings = builder(DB, &store.env, &run.config).verify()?.findings;
    check_findings("after recovery", &findings, !damage.is_empty())?;
    run.count("fallback_verified");
    Ok(())
}

/// Damage to a segment explains what is found in a segment, and nothing else.
pub(super) fn check_findings(when: &str, findings: &[Finding], log_is_hit: bool) -> Result<()> {
    let unexplained = findings.iter().find(|it| !log_is_hit || !it.object.ends_with(".log"));
    unexplained.map_or(Ok(()), |Finding { object, detail, .. }| {
        Err(Error::violation(INVARIANT, format!("{when}, {object} is damaged: {detail}")))
    })
}

/// A checkpoint that has just been named must not have inherited a chunk that was already damaged.
pub(super) fn check_newest_named(store: &EngineStore, run: &EngineRun) -> Result<()> {
    let is_calm = media_damage(run).is_empty() && !run.call_has_failed();
    let Some(named) = store.engine.checkpoints().into_iter().next().filter(|_| is_calm) else {
        return Ok(());
    };
    let findings = builder(DB, &store.env, &run.config).verify()?.findings;
    match findings.iter().find(|it| it.object.ends_with(&format!("of checkpoint {}", named.id))) {
        Some(finding) => {
            let message =
                format!("{} was damaged from the start: {}", finding.object, finding.detail);
            Err(Error::violation(INVARIANT, message))
        }
        None => Ok(()),
    }
}
