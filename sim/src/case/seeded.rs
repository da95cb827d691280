//! A run as plain data.

use brownout_model::disk::RarePath;
use brownout_model::fault::Injection;
use brownout_model::image::Loss;
use brownout_model::trace::At;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

#[derive(Clone, Debug)]
pub(crate) struct Case<Config, Op> {
    pub config: Config,
    pub steps: Vec<Step<Op>>,
    /// Applied after the steps, with faults off.
    pub epilogue: Vec<Op>,
    /// Of a store on a path: the transcript of the run that failed, as it is saved.
    pub trace: Option<Box<RawValue>>,
}

pub(crate) type CaseOf<S> = Case<<S as crate::Subject>::Config, <S as crate::Subject>::Op>;

impl<Config, Op> Case<Config, Op> {
    pub fn len(&self) -> usize {
        self.steps.len() + self.epilogue.len()
    }

    /// The faults and crashes that this case asks for, and that a run of it did not meet.
    pub fn missed_in(&self, happened: &Self) -> Vec<String> {
        let mut notes = Vec::new();
        for (number, (asked, met)) in (1..).zip(self.steps.iter().zip(&happened.steps)) {
            for Injection { fault, .. } in &asked.faults {
                if met.faults.iter().all(|other| other.fault != *fault) {
                    notes.push(format!("step {number} made no call that its {fault} could hit"));
                }
            }
            for RarePath { path, .. } in asked.rare.iter().filter(|it| !met.rare.contains(it)) {
                notes.push(format!("step {number} never came to its rare path {path:?}"));
            }
            if let (Some(asked), Some(met)) = (&asked.crash, &met.crash)
                && asked.at != met.at
            {
                notes.push(format!(
                    "step {number} was to crash {}, but never got there, and crashed at its end",
                    asked.at
                ));
            }
        }
        notes
    }
}

/// Faults and crashes belong to a step, so that dropping other steps does not move them.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Step<Op> {
    #[serde(rename = "do")]
    pub action: Action<Op>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub faults: Vec<Injection>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rare: Vec<RarePath>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crash: Option<Crash>,
}

impl<Op> Step<Op> {
    pub fn plain(action: Action<Op>) -> Self {
        Self { action, faults: Vec::new(), rare: Vec::new(), crash: None }
    }

    /// Whether it has what version 2 of the case file lacks.
    pub fn needs_version_3(&self) -> bool {
        !self.rare.is_empty() || self.faults.iter().any(|fault| fault.aim.is_some())
    }

    pub fn try_map<'a, T, E>(
        &'a self,
        map: impl FnOnce(&'a Op) -> Result<T, E>,
    ) -> Result<Step<T>, E> {
        let action = match &self.action {
            Action::Op(op) => Action::Op(map(op)?),
            Action::Open => Action::Open,
            Action::Close => Action::Close,
            Action::Idle => Action::Idle,
        };
        Ok(Step {
            action,
            faults: self.faults.clone(),
            rare: self.rare.clone(),
            crash: self.crash.clone(),
        })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action<Op> {
    /// A store that is down is opened first, out of reach of the step's faults.
    Op(Op),
    Open,
    Close,
    /// Only the step's faults and crash.
    Idle,
}

impl<Op> Action<Op> {
    pub fn as_ref(&self) -> Action<&Op> {
        match self {
            Self::Op(op) => Action::Op(op),
            Self::Open => Action::Open,
            Self::Close => Action::Close,
            Self::Idle => Action::Idle,
        }
    }
}

impl<Op: Clone> Action<&Op> {
    pub fn cloned(self) -> Action<Op> {
        match self {
            Self::Op(op) => Action::Op(op.clone()),
            Self::Open => Action::Open,
            Self::Close => Action::Close,
            Self::Idle => Action::Idle,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Crash {
    /// If the step does not get this far, the crash comes at its end.
    pub at: At,
    pub by: CrashKind,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CrashKind {
    Kill,
    PowerLoss(Loss),
}
