//! Puts each failing state down to a cause, and minimises as few as that takes.
//!
//! A state that loses what a known cause loses may fail for a new reason too. So those losses are
//! undone, and only if the state then passes is it the known cause's.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;

use brownout_model::image::Choice;
use brownout_model::states::PlannedCrash;

use super::blame::Blame;
use super::losses::Losses;
use super::site::{SiteId, Sites};
use crate::check::Rejection;
use crate::minimise::{CrashMinimiser, FailingCrash};

/// Past these limits, failing states are only counted.
const MAX_CAUSES: usize = 50;
const MAX_REDUCTIONS: usize = 300;
/// How many more crashes of a cause are kept, to try under other profiles and with its fix.
const MAX_RECURRENCES: usize = 6;

/// One cause.
pub(super) struct FailureGroup {
    pub blame: Blame,
    /// The minimal crash that is blamed.
    pub example: FailingCrash,
    /// Other crashes with no second cause, which end at the same place in the program.
    pub recurrences: Vec<FailingCrash>,
    pub files: BTreeSet<String>,
    pub exit_codes: BTreeSet<i32>,
    /// Their digests.
    pub states: HashSet<u128>,
}

/// One thing that a crash did, in terms that the rounds of a loop share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    /// It lost nothing, and came after a call from here.
    After(Option<SiteId>),
    Lost {
        site: SiteId,
        name: bool,
        torn: bool,
        last: bool,
    },
}

/// A failing state's cause, and whether it has no other.
#[derive(Clone, Copy)]
struct Attribution {
    group: usize,
    alone: bool,
}

struct Grouping<'g, 'r, 'a> {
    minimiser: &'g mut CrashMinimiser<'r, 'a>,
    sites: &'g mut Sites<'a>,
    earlier: &'g [&'g str],
    groups: Vec<FailureGroup>,
    /// The group that a mark has led to, with each rejection. These name no file.
    explained: BTreeMap<Mark, Vec<(Rejection, usize)>>,
    reductions: usize,
}

/// Also returns how many states have no group.
pub(super) fn group<'a>(
    minimiser: &mut CrashMinimiser<'_, 'a>,
    sites: &mut Sites<'a>,
    failing: &[(&PlannedCrash, &Rejection)],
    earlier: &[&str],
    progress: &dyn Fn(usize),
) -> io::Result<(Vec<FailureGroup>, usize)> {
    let (groups, explained) = (Vec::new(), BTreeMap::new());
    let mut grouping = Grouping { minimiser, sites, earlier, groups, explained, reductions: 0 };
    let mut by_marks: BTreeMap<_, Vec<Vec<(u128, FailingCrash)>>> = BTreeMap::new();
    for &(&PlannedCrash { point, ref choice, digest }, rejection) in failing {
        let crash = FailingCrash { point, choice: choice.clone(), rejection: rejection.clone() };
        let marks: BTreeSet<_> = grouping.marks(&crash)?.into_values().collect();
        let batches =
            by_marks.entry((marks.len(), *choice != Choice::default(), marks)).or_default();
        match batches.iter_mut().find(|batch| batch[0].1.rejection.resembles(rejection)) {
            Some(batch) => batch.push((digest, crash)),
            None => batches.push(vec![(digest, crash)]),
        }
    }

    // The states that lose least come first, and the first of each batch speaks for it.
    let (mut done, mut unexplained) = (0, HashSet::new());
    for batch in by_marks.into_values().flatten() {
        done += batch.len();
        match grouping.attribute(&batch[0].1)? {
            Some(attribution) => grouping.add(attribution, batch),
            None => unexplained.extend(batch.iter().map(|(digest, _)| *digest)),
        }
        progress(done);
    }
    Ok((grouping.groups, unexplained.len()))
}

impl Grouping<'_, '_, '_> {
    /// By the number of the lost call. It leaves the replay at the crash.
    fn marks(&mut self, crash: &FailingCrash) -> io::Result<BTreeMap<usize, Mark>> {
        self.minimiser.replay.seek(crash.point)?;
        let mut marks = BTreeMap::new();
        for (call, loss) in Losses::of(&self.minimiser.replay.pending, &crash.choice).calls {
            if loss.direct {
                let (site, last) = (self.sites.of(call), call == crash.point);
                marks.insert(call, Mark::Lost { site, name: loss.name, torn: loss.torn, last });
            }
        }
        if marks.is_empty() {
            marks.insert(0, Mark::After((crash.point > 0).then(|| self.sites.of(crash.point))));
        }
        Ok(marks)
    }

    fn attribute(&mut self, crash: &FailingCrash) -> io::Result<Option<Attribution>> {
        let marks = self.marks(crash)?;
        let rejection = Rejection { file: None, ..crash.rejection.clone() };
        let group_of = |mark| {
            let mut seen = self.explained.get(mark)?.iter();
            seen.find(|(known, _)| known.resembles(&rejection)).map(|&(_, group)| group)
        };
        let known: BTreeMap<_, _> =
            marks.iter().filter_map(|(&call, mark)| Some((call, group_of(mark)?))).collect();
        let Some(&group) = known.values().next() else { return self.reduce(crash, &marks) };
        if known.len() == marks.len() {
            let alone = known.values().all(|&other| other == group);
            return Ok(Some(Attribution { group, alone }));
        }

        let pending = &self.minimiser.replay.pending;
        let landed = pending.landed(&crash.choice);
        let mut lost = pending.losing(|index, _| !landed[index]).lost;
        lost.retain(|&index| !known.contains_key(&(pending.effects[index].call as usize)));
        let torn = crash
            .choice
            .torn
            .filter(|it| !known.contains_key(&(pending.effects[it.effect].call as usize)));
        let choice = Choice { lost, stale: crash.choice.stale, torn, ..Choice::default() };
        let state = self.minimiser.replay.crashed(&choice);
        let attribution = match self.minimiser.rejects(&state, |r| r.resembles(&crash.rejection))? {
            // Each round loses less, so this ends.
            Some(rejection) => self.attribute(&FailingCrash { choice, rejection, ..*crash })?,
            None => Some(Attribution { group, alone: false }),
        };
        Ok(attribution.map(|found| Attribution { alone: false, ..found }))
    }

    fn reduce(
        &mut self,
        crash: &FailingCrash,
        marks: &BTreeMap<usize, Mark>,
    ) -> io::Result<Option<Attribution>> {
        if self.reductions == MAX_REDUCTIONS || self.groups.len() == MAX_CAUSES {
            return Ok(None);
        }
        self.reductions += 1;
        let example = self.minimiser.reduce(crash)?;
        let blame = Blame::of(self.minimiser.replay, self.sites, &example);
        let blame = blame.or_earlier(self.earlier, self.minimiser.replay, self.sites);
        let same = self.groups.iter().position(|group| group.blame.is_same_bug(&blame, self.sites));
        let group = same.unwrap_or(self.groups.len());

        // A loss that had no part in the failure explains nothing.
        let distinct: BTreeSet<_> = marks.values().copied().collect();
        let loses =
            |crash: &FailingCrash| !crash.choice.lost.is_empty() || crash.choice.torn.is_some();
        let needed = distinct.len() == 1 && loses(crash) == loses(&example);
        let blamed = self.marks(&example)?.into_values().next();
        for mark in blamed.into_iter().chain(distinct.into_iter().filter(|_| needed)) {
            let rejection = Rejection { file: None, ..example.rejection.clone() };
            self.explained.entry(mark).or_default().push((rejection, group));
        }

        let files = example.rejection.file.iter().cloned().collect();
        let exit_codes = example.rejection.exit_code().into_iter().collect();
        match self.groups.get_mut(group) {
            None => {
                let (recurrences, states) = (Vec::new(), HashSet::new());
                self.groups.push(FailureGroup {
                    blame,
                    example,
                    recurrences,
                    files,
                    exit_codes,
                    states,
                });
            }
            Some(known) => {
                known.files.extend(files);
                known.exit_codes.extend(exit_codes);
                known.recurrences.push(example);
                let last = known.recurrences.last_mut().expect("one was just added");
                if last.rejection.kind > known.example.rejection.kind {
                    std::mem::swap(last, &mut known.example);
                    known.blame = blame;
                }
            }
        }
        Ok(Some(Attribution { group, alone: needed }))
    }

    fn add(&mut self, Attribution { group, alone }: Attribution, batch: Vec<(u128, FailingCrash)>) {
        let group = &mut self.groups[group];
        let calls = &self.minimiser.replay.recording.calls;
        group.states.extend(batch.iter().map(|(digest, _)| digest));
        if !alone {
            return;
        }
        group.files.extend(batch[0].1.rejection.file.clone());
        // From the back, as the example is usually the first.
        for (_, crash) in batch.into_iter().rev() {
            let (a, b) = (group.example.point, crash.point);
            let is_new = a != b && group.recurrences.iter().all(|known| known.point != b);
            if is_new && a.min(b) > 0 && group.recurrences.len() < MAX_RECURRENCES {
                let acknowledged = [a, b].iter().all(|&call| calls[call - 1].kind.acknowledges());
                group.recurrences.extend((acknowledged || self.sites.same(a, b)).then_some(crash));
            }
        }
    }
}

impl FailureGroup {
    pub fn crashes(&self) -> impl Iterator<Item = &FailingCrash> {
        std::iter::once(&self.example).chain(&self.recurrences)
    }
}
