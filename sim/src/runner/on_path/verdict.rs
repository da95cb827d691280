//! Replaying a case that has a transcript.
//!
//! The transcript alone would fail for ever, even once the store is fixed. The steps alone may not
//! fail twice, as threads differ. So a replay shows the transcript's run, exactly, for as long as the
//! store could still make it; and otherwise a run of the steps.

use std::io::Read;
use std::sync::{Arc, OnceLock};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::rig::{Rig, Tried};
use super::session::Source;
use crate::case::transcript::Transcript;
use crate::case::{CaseError, CaseOf, RawCase};
use crate::check::Violation;
use crate::check::invariant::{ENDLESS_LOOP, HARNESS, RUNAWAY_ALLOCATION};
use crate::diagnose::program::store_frames;
use crate::subject::Hosted;

/// How often the steps must pass before a changed store counts as fixed.
const LIVE_RUNS: usize = 10;
/// How often the last process must fail on the same directory to be taken to do so always.
const RECURRENCES: usize = 3;
/// The same for the whole run, which a race may well fail a few times in a row.
const REPEATS: usize = 8;
/// An executable's start, which holds the linker's hash of all of it.
const BUILD_BYTES: u64 = 1 << 16;

fn this_build() -> &'static str {
    static BUILD: OnceLock<String> = OnceLock::new();
    BUILD.get_or_init(|| {
        let mut start = Vec::new();
        let len = std::fs::File::open("/proc/self/exe").and_then(|file| {
            (&file).take(BUILD_BYTES).read_to_end(&mut start)?;
            Ok(file.metadata()?.len())
        });
        format!("{:016x}", xxh3_64_with_seed(&start, len.unwrap_or(0)))
    })
}

pub(super) fn transcript_of(case: &RawCase) -> Result<Option<Arc<Transcript>>, CaseError> {
    let decoded = case.trace.as_deref().map(Transcript::decode).transpose();
    Ok(decoded
        .map_err(|error| CaseError::Foreign { place: "trace".to_owned(), error })?
        .map(Arc::new))
}

/// The case as it is saved, with the transcript of the run in which it failed.
pub(super) fn sealed<S: Hosted>(
    rig: &Rig<S>,
    case: &CaseOf<S>,
    transcript: Arc<Transcript>,
    violation: &Violation,
) -> serde_json::Result<RawCase> {
    let recurs = !is_costly(violation)
        && (0..RECURRENCES).all(|_| last_life_fails(rig, case, &transcript, violation));
    let repeats = !is_costly(violation)
        && (0..REPEATS).all(|_| fails_alike(&rig.case(case, Source::Live, false), violation));
    let build = this_build().to_owned();
    let transcript = Transcript { recurs, repeats, build, ..Arc::unwrap_or_clone(transcript) };
    Ok(RawCase { trace: Some(transcript.encode(store_frames)?), ..case.raw()? })
}

pub(super) fn replay<S: Hosted>(
    rig: &Rig<S>,
    case: &CaseOf<S>,
    transcript: Option<Arc<Transcript>>,
) -> Tried<S> {
    let Some(transcript) = transcript else { return rig.case(case, Source::Live, true) };
    let exact = rig.case(case, Source::Transcript(transcript.clone()), true);
    let Some(violation) = exact.outcome.violation.as_ref().filter(|it| it.invariant != HARNESS)
    else {
        let note = "the case's trace does not fit its steps, so the steps were run afresh";
        return noted(rig.case(case, Source::Live, true), note.to_owned());
    };
    let (mut runs, mut could_recur, mut other_failure) = (0, None, None);
    loop {
        let live = rig.case(case, Source::Live, true);
        runs += 1;
        // One executable may hold a store both with its bug and without.
        let mut is_same_store = || {
            transcript.build == this_build()
                && !transcript.repeats
                && syncs_alike(&transcript, &live.transcript)
                && *could_recur.get_or_insert_with(|| {
                    !transcript.recurs || last_life_fails(rig, case, &transcript, violation)
                })
        };
        if fails_alike(&live, violation) || is_same_store() {
            return exact;
        }
        match &live.outcome.violation {
            Some(other) if is_costly(other) || runs == LIVE_RUNS => return live,
            Some(_) => other_failure = Some(live),
            None if runs == LIVE_RUNS => {
                let note = format!(
                    "the store has changed since the case's trace was made, and passed its steps {runs} times"
                );
                return other_failure.unwrap_or_else(|| noted(live, note));
            }
            None => {}
        }
    }
}

/// Whether running it again would run into a limit, or could tell nothing.
pub(super) fn is_costly(violation: &Violation) -> bool {
    [ENDLESS_LOOP, RUNAWAY_ALLOCATION, HARNESS].contains(&violation.invariant)
}

fn noted<S: Hosted>(mut tried: Tried<S>, note: String) -> Tried<S> {
    tried.outcome.notes.push(note);
    tried
}

fn fails_alike<S: Hosted>(tried: &Tried<S>, violation: &Violation) -> bool {
    tried.outcome.violation.as_ref().is_some_and(|found| found.resembles(violation))
}

/// Whether the store fails on the directory with which the transcript's last process began.
fn last_life_fails<S: Hosted>(
    rig: &Rig<S>,
    case: &CaseOf<S>,
    transcript: &Arc<Transcript>,
    violation: &Violation,
) -> bool {
    fails_alike(&rig.case(case, Source::UntilLastLife(transcript.clone()), false), violation)
}

/// Whether the calling thread synced as often in each step of the first life. Other threads' calls,
/// and so all later lives, depend on timing.
fn syncs_alike(saved: &Transcript, live: &Transcript) -> bool {
    let first_life = |transcript: &Transcript| -> Vec<u32> {
        let life =
            transcript.exchanges.iter().take(transcript.lives().nth(1).unwrap_or(usize::MAX));
        life.filter(|it| it.question.is_marked()).map(|it| it.own_syncs).collect()
    };
    first_life(saved).into_iter().zip(first_life(live)).all(|(saved, live)| saved == live)
}
