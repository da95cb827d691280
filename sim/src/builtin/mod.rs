//! The built-in subjects. They use only what any other crate can.

pub(crate) mod engine;
mod example;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod example_on_path;
mod expect;
mod feed;
mod harm;
mod knobs;
mod redb;
mod tampering;
#[cfg(test)]
mod tests;
mod threads;
pub(crate) mod zoo;

use std::sync::Arc;

use brownout::{EntityId, Timestamp};

use crate::Subject;
use crate::runner::Harness;

pub(crate) const DEFAULT: &str = "engine";

/// A subject that `--subject` can name.
pub(crate) struct SubjectEntry {
    pub name: String,
    pub description: String,
    pub planted_bug: bool,
    pub takes_events: bool,
    pub harness: Arc<dyn Harness>,
}

impl SubjectEntry {
    pub fn new(
        name: impl Into<String>,
        description: impl Into<String>,
        subject: impl Subject,
    ) -> Self {
        Self::of(name.into(), description.into(), Arc::new(subject))
    }

    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    pub fn hosted(name: &str, description: &str, subject: impl crate::subject::Hosted) -> Self {
        let harness = Arc::new(crate::runner::PathHarness::new(subject));
        Self::of(name.into(), description.into(), harness)
    }

    fn of(name: String, description: String, harness: Arc<dyn Harness>) -> Self {
        Self { name, description, planted_bug: false, takes_events: false, harness }
    }

    /// It is wrong on purpose, and a campaign should fail.
    pub fn planted(self) -> Self {
        Self { planted_bug: true, ..self }
    }

    /// It takes its workloads from `--events`, where that is given.
    pub fn taking_events(self) -> Self {
        Self { takes_events: true, ..self }
    }
}

/// The content of an `--events` file. It has at least one row.
#[derive(Debug, Default)]
pub(crate) struct Events {
    /// In order of first appearance.
    pub signals: Vec<String>,
    pub rows: Vec<EventRow>,
}

#[derive(Clone, Debug)]
pub(crate) struct EventRow {
    /// 0 if the entity has a name.
    pub entity: EntityId,
    pub name: Option<Arc<str>>,
    /// An index into [`Events::signals`].
    pub signal: usize,
    pub weight: f64,
    pub time: Timestamp,
}

pub(crate) fn all(events: Option<Arc<Events>>) -> Vec<SubjectEntry> {
    [
        engine::entries(events),
        threads::entries(),
        feed::entries(),
        example::entries(),
        #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
        example_on_path::entries(),
        redb::entries(),
        zoo::entries(),
    ]
    .into_iter()
    .flatten()
    .collect()
}
