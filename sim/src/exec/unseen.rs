//! What a recording lacks, and what that means for the verdict.

use std::collections::BTreeSet;

use brownout_model::trace::{Call, CallKind, Recording};

use super::error::ExecError;

/// How many mapped files a note names.
const MAX_NAMED: usize = 3;

/// What a reader of the verdict should know of refused calls and of mapped files.
pub(super) fn notes(recording: &Recording) -> Vec<String> {
    let refusal = |(_, interface): &(usize, &str)| {
        format!(
            "{interface} was refused with ENOSYS, as writes through it cannot be seen: this tests \
             what the program does without it"
        )
    };
    let stores = recording.calls.iter().filter(|call| call.stores.is_some());
    let mapped: BTreeSet<_> = stores.map(|call| &*call.path).collect();
    let order = (!mapped.is_empty()).then(|| {
        let named: Vec<_> = mapped.iter().copied().take(MAX_NAMED).collect();
        let more = if mapped.len() > named.len() { " and others" } else { "" };
        format!(
            "stores to mapped files ({}{more}) are seen at the next call: their order between two \
             calls is not, nor is a value that was overwritten meanwhile",
            named.join(", ")
        )
    });
    let crossing = recording.crossing.iter().map(|call| {
        format!("the {call} failed with EXDEV, as each --dir is a file system of its own")
    });
    recording.refused.iter().map(refusal).chain(crossing).chain(order).collect()
}

/// Adds the likely reason to the `failure` of a program that was refused something.
pub(super) fn explain(recording: &Recording, failure: ExecError) -> ExecError {
    match (recording.crossing.clone(), recording.refused.first()) {
        _ if matches!(failure, ExecError::NothingInjected { .. }) => failure,
        (Some(call), _) => ExecError::CrossedDirectories { call, failure: Box::new(failure) },
        (_, Some(&(_, interface))) => {
            ExecError::NoFallback { interface, failure: Some(Box::new(failure)) }
        }
        _ => failure,
    }
}

/// A program that does no work after a refusal may have given up in silence.
pub(super) fn missing_fallback(recording: &Recording) -> Option<ExecError> {
    let works = |call: &Call| {
        call.fault.is_some()
            || matches!(call.kind, CallKind::Write | CallKind::Rename | CallKind::Remove)
    };
    let mut refusals = recording.refused.iter();
    let &(_, interface) =
        refusals.find(|&&(made, _)| !recording.calls[made..].iter().any(works))?;
    Some(ExecError::NoFallback { interface, failure: None })
}
