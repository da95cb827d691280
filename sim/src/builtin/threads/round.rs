//! Running one round's threads, with their part of the trace and the counters.

use std::rc::Rc;

use super::client::{Client, Journal, News, Shared};
use super::history::{Effect, NEVER, Record};
use super::model::Change;
use super::ops::{MAX_CALLS, MAX_THREADS, Round, ThreadsConfig};
use super::scheduler::{self, Progress};
use crate::{Result, Run};

/// A large campaign must reach each of these.
pub(super) const COUNTERS: [&str; 7] =
    [SLEPT, TIMED_OUT, GROUP_FAILED, CRASH_IN_COMMITS, READ_IN_COMMIT, RACED[0], RACED[1]];
const SLEPT: &str = "slept_for_a_group";
const TIMED_OUT: &str = "leader_timed_out";
const GROUP_FAILED: &str = "several_commits_failed";
const CRASH_IN_COMMITS: &str = "crashed_in_several_commits";
const READ_IN_COMMIT: &str = "read_within_a_commit";
const RACED: [&str; 2] = ["commit_within_a_checkpoint", "commit_within_a_rollback"];

/// Leaves what happened in the shared journal, also if a thread panics.
pub(super) fn play<S>(
    shared: &Rc<Shared>,
    round: &Round,
    run: &mut Run<ThreadsConfig, S>,
) -> Result<()> {
    let threads = round.threads.iter().take(MAX_THREADS).enumerate().map(|(thread, calls)| {
        let client = Client { shared: Rc::clone(shared), thread };
        let calls = calls[..calls.len().min(MAX_CALLS)].to_vec();
        move || client.run(&calls)
    });
    // The thread that the trace has named last.
    let mut shown = None;
    scheduler::run(round.schedule, threads, &mut |progress| match progress {
        Progress::Io(thread) if shown != Some(thread) && !run.disk().is_halted() => {
            shown = Some(thread);
            run.note(|| format!("thread {thread} goes on"));
        }
        Progress::Io(_) => {}
        Progress::Sleeps(thread) if !run.disk().is_halted() => {
            shown = None;
            run.count(SLEPT);
            run.note(|| format!("thread {thread} sleeps"));
        }
        Progress::TimesOut(thread) if !run.disk().is_halted() => {
            shown = None;
            run.count(TIMED_OUT);
            run.note(|| format!("thread {thread} times out"));
        }
        Progress::Sleeps(_) | Progress::TimesOut(_) => {}
        Progress::TurnEnded => {
            let Journal { news, records, errors, .. } = &mut *shared.journal.borrow_mut();
            for news in news.drain(..) {
                shown = if let News::Began(thread, _) = news { Some(thread) } else { None };
                run.note(|| match news {
                    News::Began(thread, at) => {
                        format!("thread {thread} calls {:?}", round.threads[thread][at])
                    }
                    News::Returned(at) => records[at].to_string(),
                    News::Failed(thread, at) => format!("thread {thread} fails: {}", errors[at].0),
                    News::Finished(thread) => format!("thread {thread} returns"),
                });
            }
        }
    })
}

/// Counts the overlaps that this subject exists to reach.
pub(super) fn count_overlaps<S>(records: &[Record], run: &mut Run<ThreadsConfig, S>) {
    let is_commit = |it: &&Record| matches!(it.effect, Effect::Change(Change::Commit { .. }, _));
    let commits = || records.iter().filter(is_commit);
    if commits().filter(|commit| commit.is_in_doubt()).count() > 1 {
        run.count(if run.disk().is_halted() { CRASH_IN_COMMITS } else { GROUP_FAILED });
    }
    let within = |inner: &Record, outer: &Record| {
        outer.started < inner.started && inner.returned < outer.returned && outer.returned < NEVER
    };
    for record in records {
        let holds_commit = || commits().any(|commit| within(commit, record));
        match record.effect {
            Effect::Read(_) if commits().any(|it| within(record, it)) => run.count(READ_IN_COMMIT),
            Effect::Change(Change::Name { .. }, _) if holds_commit() => run.count(RACED[0]),
            Effect::Change(Change::Rollback { .. }, _) if holds_commit() => run.count(RACED[1]),
            _ => {}
        }
    }
}
