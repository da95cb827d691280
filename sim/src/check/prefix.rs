//! The prefix check: which states a recovery may show.

use brownout_model::text::counted;

use crate::{Mismatch, RunOf, Subject};

pub(crate) struct Oracle<'a, S: Subject> {
    subject: &'a S,
    /// The state after `history`.
    pub model: S::Model,
    /// The operations that were acknowledged, or that a recovery showed. None may be taken back.
    history: Vec<&'a S::Op>,
    /// Those submitted since, each with whether it failed and so may have had no effect.
    doubtful: Vec<(&'a S::Op, bool)>,
    /// How many of `doubtful` are acknowledged, but stuck behind one that failed.
    promised: usize,
}

impl<S: Subject> Clone for Oracle<'_, S> {
    fn clone(&self) -> Self {
        let (history, doubtful) = (self.history.clone(), self.doubtful.clone());
        Self { model: self.model.clone(), history, doubtful, ..*self }
    }
}

impl<'a, S: Subject> Oracle<'a, S> {
    pub fn new(subject: &'a S, config: &S::Config) -> Self {
        let (history, doubtful) = (Vec::with_capacity(128), Vec::new());
        Self { subject, model: subject.model(config), history, doubtful, promised: 0 }
    }

    pub fn acknowledged(&self) -> usize {
        self.history.len() + self.promised
    }

    pub fn submitted(&self) -> usize {
        self.history.len() + self.doubtful.len()
    }

    pub fn is_certain(&self) -> bool {
        self.doubtful.is_empty()
    }

    pub fn submit(&mut self, op: &'a S::Op, failed: bool) {
        self.doubtful.push((op, failed));
    }

    pub fn acknowledge(&mut self) {
        let sure = self.doubtful.iter().take_while(|(_, failed)| !failed).count();
        for (op, _) in self.doubtful.drain(..sure) {
            self.subject.update(&mut self.model, op);
            self.history.push(op);
        }
        self.promised = self.doubtful.len();
    }

    /// Finds the operations that explain `observed`, goes on from them, and returns their number.
    pub fn recover(&mut self, observed: &S::Observed, run: &RunOf<S>) -> Option<usize> {
        let unchanged = self.promised == 0 && self.subject.matches(&self.model, observed, run);
        if !unchanged && !self.advance(observed, run) {
            let mut acknowledged = self.history.clone();
            acknowledged.extend(self.doubtful[..self.promised].iter().map(|(op, _)| op));
            let allowance = self.subject.may_lose(&acknowledged, observed, run);
            if allowance == 0 {
                return None;
            }
            // The search starts again from the shortest prefix that is now allowed.
            let kept = acknowledged.len().saturating_sub(allowance);
            (self.model, self.history) = self.longest_prefix(kept, observed, run)?;
        }
        self.doubtful.clear();
        self.promised = 0;
        Some(self.history.len())
    }

    /// Each way in which the failed operations may have gone, as the doubtful ones that took effect
    /// with their positions. The runner allows only a few failures between two recoveries.
    fn courses(&self) -> impl Iterator<Item = Vec<(usize, &'a S::Op)>> {
        let failures = self.doubtful.iter().filter(|(_, failed)| *failed).count();
        (0..1u32 << failures).map(|mut applied| {
            let mut course = Vec::new();
            for (index, &(op, failed)) in self.doubtful.iter().enumerate() {
                if !failed || applied & 1 == 1 {
                    course.push((index, op));
                }
                applied >>= u32::from(failed);
            }
            course
        })
    }

    fn advance(&mut self, observed: &S::Observed, run: &RunOf<S>) -> bool {
        let found = self.courses().filter(|_| !self.is_certain()).find_map(|course| {
            let required = course.iter().filter(|(index, _)| *index < self.promised).count();
            if required == 0
                && self.promised > 0
                && self.subject.matches(&self.model, observed, run)
            {
                return Some((self.model.clone(), Vec::new()));
            }
            let mut model = (!course.is_empty()).then(|| self.model.clone())?;
            let len = (1..=course.len()).find(|&len| {
                self.subject.update(&mut model, course[len - 1].1);
                len >= required && self.subject.matches(&model, observed, run)
            })?;
            Some((model, course[..len].to_vec()))
        });
        let Some((model, applied)) = found else { return false };
        self.model = model;
        self.history.extend(applied.into_iter().map(|(_, op)| op));
        true
    }

    /// The longest prefix that matches and has at least `shortest` operations, with its model.
    fn longest_prefix(
        &self,
        shortest: usize,
        observed: &S::Observed,
        run: &RunOf<S>,
    ) -> Option<(S::Model, Vec<&'a S::Op>)> {
        self.courses().find_map(|course| {
            let mut ops = self.history.clone();
            ops.extend(course.into_iter().map(|(_, op)| op));
            let (mut model, mut best) = (self.subject.model(&run.config), None);
            for len in 0..=ops.len() {
                if len >= shortest && self.subject.matches(&model, observed, run) {
                    best = Some((model.clone(), len));
                }
                ops.get(len).inspect(|op| self.subject.update(&mut model, op));
            }
            best.map(|(model, len)| (model, ops[..len].to_vec()))
        })
    }

    /// Says what is wrong with a state that [`recover`](Self::recover) has refused.
    pub fn complaint(&self, observed: &S::Observed, run: &RunOf<S>) -> (String, Mismatch) {
        let (acknowledged, submitted) = (self.acknowledged(), self.submitted());
        let message = match self.longest_prefix(0, observed, run) {
            Some((_, held)) => format!(
                "the store came back with {}, but had acknowledged or shown {acknowledged}",
                counted(held.len(), "operation")
            ),
            None => format!(
                "the store came back in a state that no prefix of its operations gives \
                 ({acknowledged} acknowledged, {submitted} submitted)"
            ),
        };
        let mut expected = self.model.clone();
        for (op, _) in self.doubtful[..self.promised].iter().filter(|(_, failed)| !failed) {
            self.subject.update(&mut expected, op);
        }
        (message, self.subject.mismatch(&expected, observed, run))
    }
}
