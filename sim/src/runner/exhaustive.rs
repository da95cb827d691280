//! Every crash state of a short workload.

use std::collections::BTreeSet;

use brownout_model::image::{Choice, Image, Loss};
use brownout_model::rng::mix;
use brownout_model::trace::At;

use super::driver::{Ran, Runner};
use super::execution::Keep;
use super::origin::Origin;
use crate::case::{Action, Case, CaseOf, Crash, CrashKind, RawCase, Step};
use crate::check::Violation;
use crate::subject::Tally;
use crate::{Fault, Profile, Subject};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    /// The length of each seed's workload.
    pub operations: usize,
    /// The most outcomes to try of one crash.
    pub states: usize,
    /// Whether the recovery from each outcome is killed too, at each of its calls.
    pub kills_recoveries: bool,
}

impl Bounds {
    pub const USUAL_STATES: usize = 2000;
}

#[derive(Debug, Default)]
pub(crate) struct Explored {
    pub digest: u64,
    /// The distinct states that were recovered from.
    pub states: u64,
    /// The crashes that had more outcomes than the bound.
    pub cut_short: u64,
    pub failure: Option<(Violation, Option<RawCase>)>,
}

pub(crate) struct Search<'a> {
    pub bounds: Bounds,
    pub tally: &'a mut Tally,
    /// Asked before each state, since one seed can take hours.
    pub going: &'a dyn Fn() -> bool,
}

enum Stop {
    Failed(Box<(Violation, Option<RawCase>)>),
    Abandoned,
}

struct Explorer<'e, 's, 'a, S: Subject> {
    runner: &'e Runner<'s, S>,
    search: Search<'a>,
    found: Explored,
}

impl<S: Subject> Runner<'_, S> {
    pub fn exhaust(&self, seed: u64, search: Search) -> Option<Explored> {
        let mut explorer = Explorer { runner: self, search, found: Explored::default() };
        match explorer.explore(seed) {
            Ok(()) => Some(explorer.found),
            Err(Stop::Failed(failure)) => {
                Some(Explored { failure: Some(*failure), ..explorer.found })
            }
            Err(Stop::Abandoned) => None,
        }
    }
}

impl<S: Subject> Explorer<'_, '_, '_, S> {
    fn explore(&mut self, seed: u64) -> Result<(), Stop> {
        let generated = self.runner.generate(Origin::Seed(seed), self.search.bounds.operations);
        let (config, ops, epilogue) =
            generated.map_err(|violation| Stop::Failed(Box::new((violation, None))))?;
        let mut case = Case { config, steps: Vec::new(), epilogue, trace: None };
        let ops = ops.into_iter().map(Action::Op);
        for action in [Action::Open].into_iter().chain(ops).chain([Action::Close]) {
            case.steps.push(Step::plain(action));
            // Within a step the same is promised, so equal states get equal verdicts.
            let mut seen = BTreeSet::new();
            for calls in 0.. {
                // The kill is a state of its own, and shows what a power loss would have to decide.
                let ran = self.run(&mut case, At::Call(calls), CrashKind::Kill)?;
                let last = ran.case.as_ref().and_then(|case| case.steps.last()?.crash.clone());
                let at = last.map_or(At::End, |crash| crash.at);
                if at == At::End {
                    seen.clear();
                }
                if let Some(image) = ran
                    .kept
                    .crash_image
                    .filter(|_| self.runner.platform.profile != Profile::ProcessKill)
                {
                    self.lose_power_after_recovery(&mut case)?;
                    self.lose_power(&mut case, &at, &image, &mut seen)?;
                }
                if at == At::End {
                    break;
                }
                self.kill_inside(&mut case, calls)?;
            }
            case.steps.last_mut().into_iter().for_each(|step| step.crash = None);
        }
        Ok(())
    }

    /// If this call is a write, kills it after each of its pages but the last.
    fn kill_inside(&mut self, case: &mut CaseOf<S>, call: u32) -> Result<(), Stop> {
        for pages in (1..=u32::MAX).take(self.search.bounds.states) {
            let at = At::Inside { call, pages };
            let ran = self.run(case, at.clone(), CrashKind::Kill)?;
            if ran.case.and_then(|mut case| case.steps.pop()?.crash).is_none_or(|it| it.at != at) {
                // The write was shorter, which made this a state that has been counted.
                self.found.states -= 1;
                return Ok(());
            }
        }
        self.found.cut_short += 1;
        Ok(())
    }

    /// What a recovery shows after a kill must be durable before anything else has synced it.
    fn lose_power_after_recovery(&mut self, case: &mut CaseOf<S>) -> Result<(), Stop> {
        case.steps.push(Step::plain(Action::Open));
        self.run(case, At::End, CrashKind::PowerLoss(Loss::All))?;
        case.steps.pop();
        Ok(())
    }

    /// Kills the recovery from the case's last crash after each of its calls.
    fn kill_recovery(&mut self, case: &mut CaseOf<S>) -> Result<(), Stop> {
        case.steps.push(Step::plain(Action::Open));
        for calls in 1.. {
            let ran = self.run(case, At::Call(calls), CrashKind::Kill)?;
            if ran
                .case
                .and_then(|mut case| case.steps.pop()?.crash)
                .is_none_or(|it| it.at == At::End)
            {
                break;
            }
        }
        case.steps.pop();
        Ok(())
    }

    fn lose_power(
        &mut self,
        case: &mut CaseOf<S>,
        at: &At,
        image: &Image,
        seen: &mut BTreeSet<u128>,
    ) -> Result<(), Stop> {
        let pending = image.pending();
        let claimed = |fault| self.runner.faults.contains(&fault);
        let garbled = pending.in_flight().filter(|_| claimed(Fault::GarbledSector));
        let torn = pending.tears().filter(|_| claimed(Fault::TornSector));
        let harms = garbled.map(|at| (Some(at), None)).chain(torn.map(|tear| (None, Some(tear))));
        let harms: Vec<_> = [(None, None)].into_iter().chain(harms).collect();
        let mut choices = pending.choices(claimed(Fault::StaleBytes)).flat_map(|choice| {
            harms.iter().map(move |&(garbled, torn)| Choice { garbled, torn, ..choice.clone() })
        });
        for choice in choices.by_ref().take(self.search.bounds.states) {
            if seen.insert(image.crashed(&pending, &choice).digest()) {
                self.run(case, at.clone(), CrashKind::PowerLoss(Loss::Exactly(choice)))?;
                if self.search.bounds.kills_recoveries {
                    self.kill_recovery(case)?;
                }
            }
        }
        self.found.cut_short += u64::from(choices.next().is_some());
        Ok(())
    }

    /// Runs the case with this crash in its last step.
    fn run(&mut self, case: &mut CaseOf<S>, at: At, by: CrashKind) -> Result<Ran<S>, Stop> {
        if !(self.search.going)() {
            return Err(Stop::Abandoned);
        }
        let probing = by == CrashKind::Kill;
        if let Some(step) = case.steps.last_mut() {
            step.crash = Some(Crash { at, by });
        }
        let keep = Keep { steps: probing, crash_image: probing, ..Keep::default() };
        let mut ran = self.runner.case(case, keep, self.search.tally);
        self.found.states += 1;
        self.found.digest = mix(self.found.digest, ran.outcome.digest);
        match ran.outcome.violation.take() {
            Some(violation) => Err(Stop::Failed(Box::new((violation, case.raw().ok())))),
            None => Ok(ran),
        }
    }
}
