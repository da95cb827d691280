//! Checking other outcomes of a power loss than the one that the run goes on with.
//!
//! A branch is a copy of the run at the crash. It loses other writes, recovers once, is checked and
//! is dropped. If it fails, the run itself takes that outcome, so its trace and case need no branch.

use brownout_model::image::{Choice, Loss};
use brownout_model::rng::mix;

use super::execution::{Execution, Keep, Kept};
use crate::case::{Action, CrashKind};
use crate::subject::Tally;
use crate::{Profile, Run, Subject};

/// How many more outcomes are drawn at each power loss. Only those that differ are checked.
const DRAWS: u64 = 3;

impl<S: Subject> Execution<'_, S> {
    /// Another outcome of this crash from which the store does not recover as it should.
    pub fn failing_branch(&mut self, kind: &CrashKind) -> Option<CrashKind> {
        for other in self.other_outcomes(kind) {
            let mut branch = self.branch()?;
            branch.begin_life(&other);
            let failed = branch.implied(Action::Open).is_err();
            branch.run.disk.machine().halted = true;
            branch.drop_store();
            self.run.tally.branch_checks += branch.run.tally.invariant_checks;
            if failed {
                return Some(other);
            }
            // Each step keeps a number of its own, by which a hang is found again.
            self.begun = branch.begun;
        }
        None
    }

    fn other_outcomes(&self, kind: &CrashKind) -> Vec<CrashKind> {
        let &CrashKind::PowerLoss(ref loss @ Loss::Random { seed, stale, garble, tear }) = kind
        else {
            return Vec::new();
        };
        if self.run.profile == Profile::ProcessKill {
            return Vec::new();
        }
        let pending = self.run.disk.machine().image.pending();
        let outcome = |loss: &Loss| {
            let choice = pending.resolve(loss);
            Choice { stale: choice.stale && !choice.lost.is_empty(), ..choice }
        };
        let (mut seen, mut others) = (vec![outcome(loss)], Vec::new());
        for draw in 1..=DRAWS {
            let loss = Loss::Random { seed: mix(seed.into(), draw) as u32, stale, garble, tear };
            let choice = outcome(&loss);
            if !seen.contains(&choice) {
                seen.push(choice);
                others.push(CrashKind::PowerLoss(loss));
            }
        }
        others
    }

    /// A copy of the run between two lives, which keeps no record.
    fn branch(&self) -> Option<Self> {
        let run = Run {
            scratch: self.subject.branch(&self.run.scratch)?,
            config: self.run.config.clone(),
            disk: self.run.disk.branch(),
            tally: Tally::default(),
            ..self.run
        };
        Some(Self {
            run,
            store: None,
            oracle: self.oracle.clone(),
            keep: Keep { until: self.keep.until, ..Keep::default() },
            kept: Kept::default(),
            ..*self
        })
    }
}
