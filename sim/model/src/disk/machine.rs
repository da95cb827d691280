//! The machine around an image: its power, its planned faults, and the record of its calls.

use std::io;

use xxhash_rust::xxh3::xxh3_64;

use super::media::{RecentWrites, Span};
use super::probes::{ProbePlan, Probes};
use crate::fault::{Fault, Hit, Injection};
use crate::image::{Choice, Image, Ino, Loss};
use crate::profile::{BLOCK_BYTES, Platform, Profile};
use crate::rng::{SplitMix, mix};
use crate::text::shown_from_root;
use crate::trace::{At, Call, CallKind, CrashOutcome, Event, Trace};

#[derive(Clone, Debug)]
pub enum Trigger {
    At(At),
    /// In place of a sync, when the most is undecided, after this many in the step.
    Sync(u32),
    /// Inside the next write that spans pages, after a number of them that this seed picks.
    LongWrite(u32),
    /// Like [`At::Point`], and free to clone.
    Point(&'static str),
    /// At any crash point in a share of them, picked by `salt`. Those that every operation passes
    /// would take most crashes, so `only_new` leaves out the ones that the run has reached before.
    SomePoint {
        salt: u64,
        one_in: u64,
        only_new: bool,
    },
}

/// What is to go wrong in the current step, and what has.
#[derive(Clone, Debug, Default)]
pub struct FaultPlan {
    pub crash: Option<Trigger>,
    /// Each fault that waits, with the number of calls that it has let by.
    pub waiting: Vec<(Injection, u32)>,
    pub fired: Vec<Injection>,
    pub crashed_at: Option<At>,
    pub changes: u32,
    pub disk_full: bool,
    pub probes: ProbePlan,
    /// What the step has read and written while a fault waited.
    pub touched: Vec<Span>,
}

/// What a power loss did, for the counters.
#[derive(Debug, Default)]
pub struct CrashStats {
    choice: Choice,
    landed: Vec<bool>,
    pub torn: bool,
    pub stale: bool,
    pub garbled: bool,
    pub torn_sector: bool,
}

impl CrashStats {
    /// The outcome, with every lost effect named: also those that were lost through another.
    pub fn spelt_out(self) -> Choice {
        let lost = (0..self.landed.len()).filter(|&index| !self.landed[index]).collect();
        Choice { lost, ..self.choice }
    }
}

/// A store that retries until its disk answers would outlive its crash. This call unwinds it.
const LAST_CALL_AFTER_HALT: u32 = 100;

/// The payload with which a call unwinds out of a store that makes too many.
pub struct TooManyCalls;

#[derive(Clone, Debug)]
pub struct Machine {
    pub image: Image,
    /// Counts the restarts. A handle works only in the life that opened it.
    pub life: u64,
    pub halted: bool,
    pub calls: u64,
    /// Only a runner sets one, and it catches what unwinds.
    pub call_limit: u64,
    calls_after_halt: u32,
    pub digest: u64,
    pub plan: FaultPlan,
    pub hits: Vec<Hit>,
    pub locks: Vec<Ino>,
    /// Where a short write has just stopped.
    pub(super) short_write: Option<(Ino, u64)>,
    /// One bit for each hash of a crash point that was reached.
    points_seen: [u64; 16],
    pub probes: Probes,
    pub(super) recent_writes: RecentWrites,
    pub rng: SplitMix,
    pub trace: Option<Box<Trace>>,
}

impl Machine {
    pub fn new(platform: Platform, seed: u64) -> Self {
        Self {
            image: Image::new(platform),
            life: 0,
            halted: false,
            calls: 0,
            call_limit: u64::MAX,
            calls_after_halt: 0,
            digest: 0,
            plan: FaultPlan::default(),
            hits: Vec::new(),
            locks: Vec::new(),
            short_write: None,
            points_seen: [0; 16],
            probes: Probes::default(),
            recent_writes: RecentWrites::default(),
            rng: SplitMix(seed),
            trace: None,
        }
    }

    #[inline]
    pub fn absorb(&mut self, value: u64) {
        self.digest = mix(self.digest, value);
    }

    #[inline]
    pub fn absorb_bytes(&mut self, bytes: &[u8]) {
        self.absorb(xxh3_64(bytes));
    }

    #[inline]
    pub fn record(&mut self, event: impl FnOnce(&Image) -> Event) {
        if let Some(trace) = &mut self.trace {
            trace.push(event(&self.image));
        }
    }

    /// Lets a call begin, and returns the fault that it meets, if any.
    #[inline]
    pub(super) fn admit(
        &mut self,
        kind: CallKind,
        life: Option<u64>,
    ) -> io::Result<Option<Injection>> {
        self.calls += 1;
        self.short_write = None;
        if self.calls > self.call_limit && !std::thread::panicking() {
            std::panic::resume_unwind(Box::new(TooManyCalls));
        }
        if self.halted || life.is_some_and(|life| life != self.life) {
            return Err(self.refuse());
        }
        if kind.changes_disk() {
            let due = match &mut self.plan.crash {
                Some(Trigger::At(At::Call(calls))) => *calls == self.plan.changes,
                Some(Trigger::Sync(left)) if matches!(kind, CallKind::Sync | CallKind::SyncDir) => {
                    std::mem::replace(left, left.saturating_sub(1)) == 0
                }
                _ => false,
            };
            if due {
                self.halt(At::Call(self.plan.changes));
                return Err(crashed());
            }
            self.plan.changes = self.plan.changes.wrapping_add(1);
        }
        self.image.set_call(self.calls);
        self.absorb(kind as u64);
        Ok(if self.plan.waiting.is_empty() && !self.plan.disk_full { None } else { self.due(kind) })
    }

    #[cold]
    fn refuse(&mut self) -> io::Error {
        if self.plan.crashed_at.is_some() && self.call_limit != u64::MAX {
            self.calls_after_halt += 1;
            if self.calls_after_halt == LAST_CALL_AFTER_HALT && !std::thread::panicking() {
                std::panic::resume_unwind(Box::new(TooManyCalls));
            }
        }
        crashed()
    }

    fn due(&mut self, kind: CallKind) -> Option<Injection> {
        let plan = &mut self.plan;
        if plan.disk_full && kind.can_meet(Fault::NoSpace) {
            return Some(Injection { fault: Fault::NoSpace, skip: 0, seed: 0, aim: None });
        }
        let mut due = None;
        for (index, (injection, passed)) in plan.waiting.iter_mut().enumerate() {
            if kind.can_meet(injection.fault) {
                if *passed >= injection.skip && due.is_none() {
                    // Where two faults fall on one call, the second takes the next, and says so.
                    injection.skip = *passed;
                    due = Some(index);
                }
                *passed += 1;
            }
        }
        let (injection, _) = plan.waiting.remove(due?);
        plan.disk_full |= injection.fault == Fault::NoSpace;
        plan.fired.push(injection);
        self.absorb(injection.fault as u64);
        Some(injection)
    }

    #[cold]
    pub(super) fn record_call(
        &mut self,
        mut call: Call,
        fault: Option<Injection>,
        error: Option<&io::Error>,
    ) {
        call.number = self.calls;
        call.fault = fault.map(|injection| injection.fault);
        call.error = error.map(ToString::to_string);
        self.record(|_| Event::Call(call));
    }

    #[inline]
    pub(super) fn reach(&mut self, point: &'static str) {
        if self.halted {
            return;
        }
        self.record(|_| Event::Point(point));
        let hash = xxh3_64(point.as_bytes());
        let (word, bit) = (&mut self.points_seen[(hash >> 60) as usize], 1 << (hash % 64));
        let is_new = std::mem::replace(word, *word | bit) & bit == 0;
        let chosen = match &self.plan.crash {
            Some(Trigger::At(At::Point(name))) => name == point,
            Some(Trigger::Point(name)) => *name == point,
            Some(Trigger::SomePoint { salt, one_in, only_new }) => {
                (is_new || !only_new) && mix(mix(*salt, hash), 0).is_multiple_of(*one_in)
            }
            _ => false,
        };
        if chosen {
            self.halt(At::Point(point.to_owned()));
        } else {
            self.offer_cue_at_point(hash);
        }
    }

    /// If the crash comes inside the write that was just admitted: halts, and returns how many of
    /// its `len` bytes at `offset` were written by then.
    #[inline]
    pub(super) fn halt_inside(&mut self, offset: u64, len: u64) -> Option<u64> {
        let call = self.plan.changes.wrapping_sub(1);
        let skipped = match self.plan.crash {
            Some(Trigger::LongWrite(seed)) => seed,
            Some(Trigger::At(At::Inside { call: at, pages })) if at == call => {
                pages.wrapping_sub(1)
            }
            _ => return None,
        };
        let first = offset / BLOCK_BYTES;
        let boundaries = (offset.checked_add(len.checked_sub(1)?)? / BLOCK_BYTES) - first;
        let pages = 1 + u64::from(skipped).checked_rem(boundaries)?;
        self.halt(At::Inside { call, pages: pages as u32 });
        Some((first + pages) * BLOCK_BYTES - offset)
    }

    pub fn halt(&mut self, at: At) {
        self.halted = true;
        self.calls_after_halt = 0;
        self.plan.crash = None;
        self.plan.crashed_at = Some(at);
    }

    /// Starts the next life: after a power loss, or with the page cache intact if `loss` is `None`.
    pub fn restart(&mut self, loss: Option<&Loss>) -> CrashStats {
        let mut stats = CrashStats::default();
        let at = self.plan.crashed_at.take().unwrap_or(At::End);
        match loss.filter(|_| self.image.platform.profile != Profile::ProcessKill) {
            Some(loss) => stats = self.lose_power(at, loss),
            None => {
                if let Some(trace) = &mut self.trace {
                    let mut outcome = CrashOutcome::of_kill(at);
                    outcome.add_damage(&self.image, &self.hits, &[]);
                    trace.push(Event::Crash(outcome));
                }
                self.image.free_nameless();
            }
        }
        (self.life, self.halted, self.plan.disk_full) = (self.life + 1, false, false);
        self.locks.clear();
        self.absorb(self.life);
        stats
    }

    /// Starts the next life on another disk.
    pub fn replace(&mut self, image: Image) {
        (self.image, self.life, self.halted) = (image, self.life + 1, false);
        self.hits.clear();
        self.recent_writes = RecentWrites::default();
        self.locks.clear();
    }

    fn lose_power(&mut self, at: At, loss: &Loss) -> CrashStats {
        let pending = self.image.pending();
        let choice = pending.resolve(loss);
        let before = self.trace.is_some().then(|| self.image.clone());
        let stale = self.image.lose_power(&pending, &choice);
        let sector_bytes = self.image.platform.sector_size.bytes();
        let garbled = pending.garbled_sector(&choice, sector_bytes);
        if let Some((ino, offset)) = garbled {
            self.hits.push(Hit { fault: Fault::GarbledSector, ino, offset, len: sector_bytes });
        }
        if let Some(before) = before {
            let mut outcome = CrashOutcome::of_power_loss(&before, &pending, &choice);
            outcome.at = at;
            outcome.add_damage(&before, &self.hits, &stale);
            self.record(|_| Event::Crash(outcome));
        }
        let landed = pending.landed(&choice);
        landed.iter().for_each(|&lands| self.absorb(lands.into()));
        self.absorb(stale.len() as u64 * 2 + u64::from(garbled.is_some()));
        let same_call = pending.effects.windows(2).map(|pair| pair[0].call == pair[1].call);
        let torn =
            same_call.zip(landed.windows(2)).any(|(same, lands)| same && lands[0] != lands[1]);
        let tear = choice.torn.filter(|tear| landed.get(tear.effect) == Some(&true));
        tear.into_iter().for_each(|tear| self.absorb(tear.at));
        let (stale, garbled) = (!stale.is_empty(), garbled.is_some());
        CrashStats { choice, landed, torn, stale, garbled, torn_sector: tear.is_some() }
    }

    pub(super) fn hit(&mut self, hit: Hit) {
        self.hits.push(hit);
        self.absorb(mix(hit.ino.0.into(), hit.offset));
        self.record(|image| {
            let path = shown_from_root(&image.path_of(hit.ino));
            Event::Fault {
                name: hit.fault.name(),
                detail: format!("{path} at byte {}", hit.offset),
            }
        });
    }
}

#[cold]
pub(super) fn crashed() -> io::Error {
    io::Error::other("the simulated machine has crashed")
}
