//! `--depth 2`: records the checker or the reader on crash states, and crashes that too.
//!
//! Each recovery is joined to the calls before its crash, which gives a recording like any other.
//! Its states go to the same judge, and so are held to the program's own acknowledgements.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::time::Instant;
use std::{io, thread};

use brownout_model::image::Choice;
use brownout_model::states::{CrashState, PlannedCrash, Replay, Restart, plan};
use brownout_model::trace::{CallKind, Recording};
use xxhash_rust::xxh3::Xxh3;

use super::judging::changes_anything;
use super::{Progress, Session};
use crate::check::command::{CommandCheck, Recovery};
use crate::check::remembering::Remembering;
use crate::check::{Check, Verdict, pool};
use crate::exec::causes;
use crate::exec::error::ExecError;
use crate::exec::first_crashes::{self, FirstCrash};
use crate::exec::judge::ProgramJudge;

/// One recovery is recorded for this many of `--states`, or else the minimum if `--states` allows.
const STATES_PER_RECOVERY: usize = 4;
const MIN_RECOVERIES: usize = 32;
/// The recoveries share twice `--states`, but each gets this many.
const MIN_STATES_PER_RECOVERY: usize = 16;
/// The first few recoveries that make other calls than any before get this part of `--states` each.
const NOVEL_RECOVERIES: usize = 8;
/// A recovery is also crashed after this many of its syncs.
const MAX_STEPS: usize = 8;
/// Once a test has failed, recoveries that make the same calls and fail alike are diagnosed this often.
const MAX_DIAGNOSES: usize = 3;

/// What the recoveries of one recording share.
struct Search<'s, 'a> {
    judge: &'s ProgramJudge<'a>,
    remembering: Remembering<'s>,
    vetted: Instant,
    share: usize,
    shapes: HashSet<u64>,
    /// For each way to fail: how often it has been diagnosed, and its cause's place in the report.
    diagnosed: HashMap<(u64, Vec<String>), (usize, Option<usize>)>,
    /// The failures that turned out to need no recovery.
    before_recovery: Vec<(PlannedCrash, Verdict)>,
}

impl Session<'_> {
    pub(super) fn crash_recoveries(
        &mut self,
        replay: &mut Replay,
        judge: &ProgramJudge,
        checked: &[(PlannedCrash, Verdict)],
        vetted: Instant,
    ) -> Result<(), ExecError> {
        let exec = self.exec;
        let Some(command) = judge.runner().filter(|_| exec.depth > 1) else { return Ok(()) };
        let limit = (exec.states / STATES_PER_RECOVERY).max(exec.states.min(MIN_RECOVERIES));
        let (firsts, all) = first_crashes::choose(replay, checked, limit, exec.seed)?;
        self.report.exhaustive &= all;
        let mut search = Search {
            judge,
            remembering: Remembering::new(judge),
            vetted,
            share: (exec.states.saturating_mul(2) / firsts.len().max(1))
                .max(exec.states.min(MIN_STATES_PER_RECOVERY)),
            shapes: HashSet::new(),
            diagnosed: HashMap::new(),
            before_recovery: Vec::new(),
        };
        for (crash, verdict) in checked {
            replay.seek(crash.point)?;
            search.remembering.insert(&replay.crashed(&crash.choice), verdict.clone());
        }

        let (mut done, mut succeeded) = (0, firsts.is_empty());
        for batch in firsts.chunks(exec.jobs) {
            (self.progress)(Progress::Repeating("recoveries", done, firsts.len()));
            done += batch.len();
            let states = batch.iter().map(|first| first.state(replay));
            let states = states.collect::<io::Result<Vec<_>>>()?;
            let recoveries = record_all(command, &search.remembering, &states, &exec.granted())?;
            for (first, recovery) in batch.iter().zip(recoveries) {
                let Some(recovery) = recovery else { continue };
                self.report.recoveries += 1;
                succeeded |= recovery.succeeded;
                self.crash_recovery(replay, first, recovery, &mut search)?;
            }
        }
        causes::find(exec, replay, judge, &search.before_recovery, &mut self.report, &|_, _| {})?;

        let name = exec.recoverer();
        if !succeeded && !exec.round.follows_survey() {
            self.deny(ExecError::RecoveryNotRecorded {
                reason: format!("the {name} never succeeded under ptrace"),
            });
        } else if search.shapes.is_empty() && !firsts.is_empty() && !exec.round.follows_survey() {
            self.warn(format!("the {name} changed no crash state, so no recovery was crashed"));
        }
        Ok(())
    }

    fn crash_recovery(
        &mut self,
        replay: &mut Replay,
        first: &FirstCrash,
        Recovery { recording, left, .. }: Recovery,
        search: &mut Search,
    ) -> Result<(), ExecError> {
        let (exec, rules) = (self.exec, replay.rules());
        let (changes, shape) = (changes_anything(&recording), shape(&recording, first.restart()));
        let unseen = recording.unseen.iter().find(|unseen| !exec.allows_unseen(unseen.name()));
        let unseen = unseen.map(|unseen| format!("the {} used {unseen}", exec.recoverer()));
        let crash = if first.is_kill(rules.profile) { "a kill" } else { "a power loss" };
        let text = format!("{crash}, and the start of recovery");
        let joined = replay.recording.followed_by(first.point, first.restart(), &text, recording);
        let mut second = Replay::new(&joined, rules)?;
        second.seek(joined.calls.len())?;
        let difference = second.visible().tree.difference(&left, |name| exec.allows_unseen(name));
        if let Some(reason) = unseen.or(difference.clone()).filter(|_| self.denial.is_none()) {
            self.deny(ExecError::RecoveryNotRecorded { reason });
        }
        if !changes || difference.is_some() {
            return Ok(());
        }

        let is_novel = search.shapes.insert(shape) && search.shapes.len() <= NOVEL_RECOVERIES;
        let limit = search.share.max(if is_novel { exec.states / NOVEL_RECOVERIES } else { 0 });
        let planned =
            plan(&mut second, limit, exec.seed.wrapping_add(self.report.recoveries as u64))?;
        let mut crashes = Vec::new();
        for crash in with_steps(&mut second, planned.crashes)? {
            second.seek(crash.point)?;
            if !search.remembering.has_accepted(&second.crashed(&crash.choice)) {
                crashes.push(crash);
            }
        }
        let verdicts =
            pool::check_all(&second, &crashes, &search.remembering, exec.jobs, &|| {})?.verdicts;
        self.report.exhaustive &= planned.exhaustive && verdicts.len() == crashes.len();
        self.report.states += verdicts.len();
        self.report.recovery_states += verdicts.len();
        let judged = crashes[..verdicts.len()].iter();
        self.report.skipped_states +=
            judged.filter(|it| search.judge.has_skipped(it.digest)).count();
        let checked: Vec<_> = crashes.into_iter().zip(verdicts).collect();
        self.explain(replay, first, (&mut second, shape), &checked, search)
    }

    /// Puts the failing states of one recovery down to causes.
    fn explain(
        &mut self,
        replay: &mut Replay,
        first: &FirstCrash,
        (second, shape): (&mut Replay, u64),
        checked: &[(PlannedCrash, Verdict)],
        search: &mut Search,
    ) -> Result<(), ExecError> {
        let failing = checked.iter().filter(|(_, verdict)| !verdict.is_empty()).count();
        if failing == 0 {
            return Ok(());
        }
        self.vet_again(search.judge, search.vetted)?;
        self.report.failing_states += failing;
        let rejections = checked.iter().flat_map(|(_, verdict)| verdict);
        let mut symptoms: Vec<_> =
            rejections.map(|it| format!("{:?}", (it.symptom, it.kind))).collect();
        symptoms.sort();
        symptoms.dedup();
        let (diagnoses, cause) = search.diagnosed.entry((shape, symptoms)).or_default();
        if *diagnoses >= MAX_DIAGNOSES && self.report.has_new_failure() {
            cause.iter().for_each(|&cause| self.report.failures[cause].states += failing);
            return Ok(());
        }
        *diagnoses += 1;
        let bugs =
            causes::bugs(second, &search.remembering, checked, &mut self.report, &|_, _| {})?;
        for mut bug in bugs {
            if bug.example.point > first.point + 1 || first.restart() == Restart::Settled {
                let profiles = first.profiles(replay)?;
                bug.profiles.retain(|profile| profiles.contains(profile));
                let first = Some(first.saved(replay)?);
                let at =
                    causes::add(self.exec, second, search.judge, bug, first, &mut self.report)?;
                *cause = Some(at);
            } else {
                // The calls up to a kill are the program's own, and so are its crashes there.
                let (point, choice) = (bug.example.point.min(first.point), bug.example.choice);
                replay.seek(point)?;
                let digest = replay.crashed(&choice).digest();
                let crash = PlannedCrash { point, choice, digest };
                search.before_recovery.push((crash, vec![bug.example.rejection]));
            }
        }
        Ok(())
    }
}

/// Adds the crashes that come just after a recovery's first few syncs, and lose nothing. Those are
/// its steps, at which it stays longest, and a small sample may have none of them.
fn with_steps(
    replay: &mut Replay,
    mut crashes: Vec<PlannedCrash>,
) -> io::Result<Vec<PlannedCrash>> {
    let recording = replay.recording;
    let calls = recording.calls[recording.tried_from - 1..].iter();
    let syncs = calls.filter(|call| matches!(call.kind, CallKind::Sync | CallKind::SyncDir));
    for point in syncs.take(MAX_STEPS).map(|call| call.number as usize) {
        replay.seek(point)?;
        let (choice, digest) = (Choice::default(), replay.crashed(&Choice::default()).digest());
        if crashes.iter().all(|crash| crash.digest != digest) {
            crashes.push(PlannedCrash { point, choice, digest });
        }
    }
    crashes.sort_by_key(|crash| crash.point);
    Ok(crashes)
}

/// Records the recoveries from all of `states` at once. A state that is rejected gets none.
fn record_all(
    command: &CommandCheck,
    judge: &Remembering,
    states: &[CrashState],
    granted: &[&'static str],
) -> io::Result<Vec<Option<Recovery>>> {
    let record = |state: &CrashState| -> io::Result<_> {
        judge.check(state)?.is_empty().then(|| command.record(state, granted)).transpose()
    };
    thread::scope(|scope| {
        let workers: Vec<_> = states.iter().map(|state| scope.spawn(|| record(state))).collect();
        let join = |worker: thread::ScopedJoinHandle<_>| {
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        };
        workers.into_iter().map(join).collect()
    })
}

/// Stands for the calls of a recovery, less their numbers, their sizes and their repeats.
fn shape(recording: &Recording, restart: Restart) -> u64 {
    let (mut hasher, mut seen) = (Xxh3::new(), HashSet::new());
    (restart == Restart::Killed).hash(&mut hasher);
    for call in &recording.calls {
        let step = (call.kind.name(), call.path.replace(|c: char| c.is_ascii_digit(), ""));
        if seen.insert(step.clone()) {
            step.hash(&mut hasher);
        }
    }
    hasher.finish()
}
