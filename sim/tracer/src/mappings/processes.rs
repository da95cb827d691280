//! Which process each thread belongs to, and what each process has mapped.

use std::collections::{BTreeMap, HashMap};

use super::space::{Mapping, Space};
use super::tracking::{Openers, PageTracker};
use crate::sys::{self, Tid};
use crate::tracee::Tracee;

/// To compare this much costs about as much as to ask the kernel which pages to compare.
const MAX_UNTRACKED_BYTES: u64 = 128 << 10;

#[derive(Default)]
pub(super) struct Process {
    pub space: Space,
    pub tracker: Option<PageTracker>,
    /// Whether it has been asked for a tracker.
    asked: bool,
}

#[derive(Default)]
pub(super) struct Processes {
    /// Only those that have mapped a file of interest.
    by_id: BTreeMap<Tid, Process>,
    /// Every thread, with the process whose memory it uses once that has been looked up.
    threads: HashMap<Tid, Option<Tid>>,
    openers: Openers,
}

impl Processes {
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Process> {
        self.by_id.values_mut()
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.by_id.values().flat_map(|process| process.space.iter())
    }

    /// Whether another thread may run while one is stopped.
    pub fn has_several_threads(&self) -> bool {
        self.threads.len() > 1
    }

    /// What `tid` has mapped. A program that maps nothing pays for no look-up.
    pub fn find(&mut self, tid: Tid) -> Option<&mut Process> {
        let id = (!self.by_id.is_empty()).then(|| self.id_of(tid))?;
        self.by_id.get_mut(&id)
    }

    pub fn entry(&mut self, tid: Tid) -> &mut Process {
        let id = self.id_of(tid);
        self.by_id.entry(id).or_default()
    }

    fn id_of(&mut self, tid: Tid) -> Tid {
        let id = self.threads.entry(tid).or_default();
        *id.get_or_insert_with(|| Tracee(tid).status("Tgid").unwrap_or(tid))
    }

    /// `tid` is a thread or process that has not run yet, unless it is known. Its first stop and its
    /// `parent`'s report come in either order.
    pub fn started(&mut self, tid: Tid, parent: Option<Tid>) {
        if self.threads.contains_key(&tid) {
            return;
        }
        // A child may have run to its end before its parent reports it.
        if parent.is_some() && !Tracee(tid).proc("task").exists() {
            return;
        }
        self.threads.insert(tid, None);
        if self.by_id.is_empty() || self.id_of(tid) != tid {
            return;
        }
        let Some(parent) = parent.or_else(|| Tracee(tid).status("PPid")) else { return };
        let id = self.id_of(parent);
        let Some(Process { space, .. }) = self.by_id.get(&id) else { return };
        if sys::share_memory(parent, tid) {
            self.threads.insert(tid, Some(id));
        } else {
            let mut space = space.clone();
            space.iter_mut().for_each(|mapping| mapping.tracked = None);
            self.by_id.insert(tid, Process { space, ..Process::default() });
        }
    }

    /// `tid` has ended, or else has started another program. Returns the mappings that are gone.
    pub fn left(&mut self, tid: Tid, ended: bool) -> Option<Space> {
        self.openers.forget(tid);
        match ended {
            true => self.threads.remove(&tid),
            false => self.threads.insert(tid, Some(tid)),
        };
        self.by_id.remove(&tid).map(|process| process.space)
    }

    /// Whether the call that `tracee` is about to make has been put off for one of ours.
    pub fn borrow(&mut self, tracee: Tracee) -> bool {
        if self.openers.proceed(tracee.0) {
            return true;
        }
        let Some(process) = self.find(tracee.0).filter(|process| !process.asked) else {
            return false;
        };
        let writable = process.space.iter().filter(|mapping| mapping.writable);
        let bytes: u64 = writable.map(|it| it.addresses.end - it.addresses.start).sum();
        process.asked = bytes > MAX_UNTRACKED_BYTES;
        process.asked && self.openers.begin(tracee)
    }

    /// A call of `tracee` has returned, which may have been one of ours.
    pub fn give_back(&mut self, tracee: Tracee) {
        let Some(&Some(id)) = self.threads.get(&tracee.0) else { return };
        if let Some(tracker) = self.openers.finish(tracee, id) {
            self.entry(tracee.0).tracker = Some(tracker);
        }
    }
}
