//! Short ways for a subject to say what must hold.

use std::fmt::{Debug, Display};

use brownout::storage::StorageError;

use crate::{Error, Mismatch, Result};

pub(crate) const MISUSE: &str = "refuses-misuse";

/// Returns a violation of the invariant, with this message, unless the condition holds.
macro_rules! require {
    ($invariant:expr, $holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err($crate::Error::violation($invariant, format!($($message)+)));
        }
    };
}

/// Returns a violation unless the call gives an error that fits the pattern.
macro_rules! refuses {
    ($call:expr, $error:pat $(if $guard:expr)?) => {
        match $call.map(drop) {
            Err($error) $(if $guard)? => {}
            other => return Err($crate::builtin::expect::not_refused(stringify!($call), &other)),
        }
    };
}

pub(crate) use {refuses, require};

#[cold]
pub(crate) fn not_refused(call: &str, result: &dyn Debug) -> Error {
    Error::violation(MISUSE, format!("`{call}` is not refused as it should be: {result:?}"))
}

/// `what` says what is wrong if the two differ.
pub(crate) fn same<T: PartialEq + Debug>(
    invariant: &'static str,
    what: impl Display,
    expected: T,
    found: T,
) -> Result<()> {
    if expected == found {
        return Ok(());
    }
    Err(Error::mismatch(invariant, what.to_string(), Mismatch::between(&expected, &found)))
}

/// Makes a violation of an error on a copy of the disk, which no fault of the run may excuse.
pub(crate) fn unexcused<T>(
    invariant: &'static str,
    context: impl Display,
    result: Result<T>,
) -> Result<T> {
    result.map_err(|error| {
        let is_the_stores = error.downcast_ref::<brownout::Error>().is_some()
            || error.downcast_ref::<StorageError>().is_some()
            || error.downcast_ref::<std::io::Error>().is_some();
        if is_the_stores {
            Error::violation(invariant, format!("{context}: {error}"))
        } else {
            error
        }
    })
}
