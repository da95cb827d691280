//! How one recording differs from the others, where a test makes several.

use std::sync::Arc;
use std::time::Duration;

use brownout_model::trace::Recording;

use crate::check::intended::Intended;

#[derive(Clone, Debug, Default)]
pub(super) struct Round {
    /// Whether the program will run again, so that the directory has to be put back.
    pub repeats: bool,
    /// Which of `--runs` it belongs to, from 1, if there are several.
    pub run: Option<usize>,
    /// The seed of the delays at the program's calls.
    pub delays: Option<u64>,
    pub purpose: Purpose,
    /// The result of the run with no error, to compare this one's with.
    pub intended: Option<Intended>,
}

#[derive(Clone, Debug, Default)]
pub(super) enum Purpose {
    #[default]
    Test,
    /// A test that also lists the ways in which its calls could have failed.
    Survey,
    /// It has one of those faults.
    Trial {
        survey: Arc<Recording>,
        /// A program may never get over an error, and is killed after this long.
        limit: Duration,
        /// Whether a control has shown that the intended result does not vary by itself.
        confirmed: bool,
    },
    /// It has no fault and no crash, and only its result matters.
    Control,
}

impl Round {
    /// Whether an earlier recording has shown what the program does with no error.
    pub fn follows_survey(&self) -> bool {
        matches!(self.purpose, Purpose::Trial { .. } | Purpose::Control)
    }

    pub fn limit(&self) -> Option<Duration> {
        match self.purpose {
            Purpose::Trial { limit, .. } => Some(limit),
            _ => None,
        }
    }
}
