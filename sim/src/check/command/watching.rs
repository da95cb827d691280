//! Runs a command under a watch, while that pays: its reads let other states be skipped, and its
//! writes tell which pages of its copy to restore.

use std::collections::HashSet;
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Duration;

use brownout_model::states::{CrashState, Observation, Observer};
use brownout_tracer::Footprint;

use super::precedents::Precedents;
use super::{CommandCheck, Surroundings};
use crate::check::read::ReaderOutput;
use crate::locks::locked;

/// Reads are watched while there is credit, which is counted in stops of the command. A server
/// gets one try, as it tends to read all that there is.
const FIRST_CREDIT: i64 = 10_000;
/// What a run with no watch on its reads earns, so that they are watched again now and then.
const CREDIT_PER_RUN: i64 = 10;
/// About how long a stop takes. A skipped state earns as many as fit in the run that it saves.
const STOP_TIME: Duration = Duration::from_micros(20);
/// Writes are watched if finding them afterwards takes longer than this, and than watching does.
const SHORT_SEARCH: Duration = Duration::from_micros(500);
/// After so many watches in a row that did not see everything, there are no more.
const MAX_INCOMPLETE: u32 = 3;

pub(super) struct Watching {
    skips: bool,
    precedents: RwLock<Precedents>,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    credit: i64,
    /// Of the last run whose reads were watched.
    stops: i64,
    incomplete: u32,
    /// Whether a watch has changed what the command does.
    disturbs: bool,
    /// How long it takes to find the command's writes, with a watch and with none.
    watch_time: Duration,
    search_time: Duration,
    /// The reasons for which it has also failed with no watch.
    confirmed: HashSet<String>,
    /// The digests of the states that it has been run on.
    run_on: HashSet<u128>,
}

impl Watching {
    pub fn new(skips: bool, has_server: bool) -> Self {
        let credit = if has_server { 1 } else { FIRST_CREDIT };
        let account = Mutex::new(Account { credit, ..Account::default() });
        Self { skips, precedents: RwLock::default(), account }
    }

    /// Whether to watch the next run, and then whether its reads too.
    fn choose(&self, may_stand_for_others: bool) -> Option<bool> {
        let is_full = self.precedents.read().unwrap_or_else(PoisonError::into_inner).is_full();
        let mut account = locked(&self.account);
        if account.disturbs || account.incomplete >= MAX_INCOMPLETE {
            return None;
        }
        if self.skips && may_stand_for_others && account.credit > 0 && !is_full {
            // Paid beforehand, so that other jobs do not spend it too.
            account.credit -= account.stops;
            return Some(true);
        }
        account.credit += CREDIT_PER_RUN;
        // A busy moment must not decide for good.
        account.watch_time = account.watch_time * 63 / 64;
        (account.search_time > SHORT_SEARCH.max(account.watch_time)).then_some(false)
    }

    fn note(&self, with_reads: bool, footprint: &Footprint) {
        let mut account = locked(&self.account);
        account.disturbs |= footprint.disturbed;
        account.incomplete = if footprint.is_complete() { 0 } else { account.incomplete + 1 };
        if with_reads {
            let stops = footprint.stops as i64;
            account.credit += std::mem::replace(&mut account.stops, stops) - stops;
        } else {
            account.watch_time = (account.watch_time * 7 + footprint.cost) / 8;
        }
    }

    /// After a run with no watch, finding its writes took this long.
    pub fn note_search(&self, time: Duration) {
        let mut account = locked(&self.account);
        account.search_time = account.search_time.max(time);
    }
}

impl CommandCheck {
    /// What the command gives for `state`, or has given for one that it cannot tell from it.
    pub(super) fn recall_or_run(&self, state: &CrashState) -> io::Result<ReaderOutput> {
        let precedents = self.watching.precedents.read().unwrap_or_else(PoisonError::into_inner);
        if let Some(output) = precedents.find(state) {
            let mut account = locked(&self.watching.account);
            let saved = self.running_time() / account.run_on.len().max(1) as u32;
            account.credit += saved.div_duration_f64(STOP_TIME) as i64;
            return Ok(output);
        }
        drop(precedents);
        let digest = state.digest();
        locked(&self.watching.account).run_on.insert(digest);
        self.run_watched(state, None)
    }

    /// Whether the command was spared the state with this digest, which has been judged.
    pub fn has_skipped(&self, digest: u128) -> bool {
        self.watching.skips && !locked(&self.watching.account).run_on.contains(&digest)
    }

    pub(super) fn run_watched(
        &self,
        state: &CrashState,
        probe: Option<&str>,
    ) -> io::Result<ReaderOutput> {
        let unwatched = || self.on_copy(state, |it| self.serve_and_run(it, probe));
        let mut copy = self.take_copy(state)?;
        let Some(with_reads) = self.watching.choose(probe.is_none()) else {
            return self.beside(copy, |it| self.serve_and_run(it, probe));
        };
        let watch = Arc::new(copy.watch(with_reads));
        let output = self.timed(&copy, |surroundings| {
            let watched = Surroundings { watch: Some(watch.clone()), ..surroundings.clone() };
            self.serve_and_run(&watched, probe)
        });
        let footprint = watch.finish();
        self.watching_ns.fetch_add(footprint.cost.as_nanos() as u64, Relaxed);
        self.watching.note(with_reads, &footprint);
        let (cost, disturbed) = (footprint.cost, footprint.disturbed);
        let seen = (with_reads && footprint.is_complete()).then(|| copy.observations(&footprint));
        copy.working.trust(footprint);
        self.copies.put_back(copy);

        // No state may fail through the watch, so each new way to fail is seen without one too.
        let (output, account) = (output?, || locked(&self.watching.account));
        match &output {
            _ if disturbed => return unwatched(),
            Err(rejection) if rejection.timed_out() => {
                let may_be_ours = cost * 10 > self.patience(probe);
                account().disturbs |= may_be_ours;
                return if may_be_ours { unwatched() } else { Ok(output) };
            }
            Err(rejection) if !account().confirmed.contains(&rejection.reason) => {
                let again = unwatched()?;
                if !again.as_ref().is_err_and(|again| again.reason == rejection.reason) {
                    account().disturbs = true;
                    return Ok(again);
                }
                account().confirmed.insert(rejection.reason.clone());
            }
            _ => {}
        }
        if let Some(seen) = seen {
            self.keep_precedent(state, seen, output.clone());
        }
        Ok(output)
    }

    fn keep_precedent(&self, state: &CrashState, mut seen: Vec<Observation>, output: ReaderOutput) {
        // Where the command starts depends on these.
        let above_start = self.settings.start_inside.iter().flat_map(|start| start.ancestors());
        let entry = |path: &Path| Observation::Entry(path.as_os_str().as_encoded_bytes().to_vec());
        seen.extend(above_start.map(entry));
        let observer = Observer::new(state);
        let facts = seen.into_iter().map(|it| (observer.digest(&it), it));
        let facts = facts.map(|(digest, observation)| (observation, digest)).collect();
        self.watching.precedents.write().unwrap_or_else(PoisonError::into_inner).add(facts, output);
    }
}
