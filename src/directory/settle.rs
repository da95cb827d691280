//! Reading files that a writer may be changing.

use crate::Result;
use crate::env::{Env, Knob};

/// Repeats `attempt` until it succeeds with no `complaint`, or goes wrong in the same way twice.
///
/// A reader takes no lock, so a file may vanish between its being listed and opened, or be read in
/// the middle of a write. That looks like damage. But a complaint names its file and place, and a
/// writer moves on, whereas damage stays where it is.
pub(crate) fn settle<T>(
    env: &Env,
    mut attempt: impl FnMut() -> Result<T>,
    complaint: impl Fn(&T) -> Option<String>,
) -> Result<T> {
    let mut last = None;
    for _ in 1..env.knob(Knob::ReaderAttempts) {
        let result = attempt();
        let found = result.as_ref().map_or_else(|error| Some(error.to_string()), &complaint);
        if found.is_none() || found == last {
            return result;
        }
        last = found;
    }
    attempt()
}
