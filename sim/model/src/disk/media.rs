//! Where a flipped bit or an unreadable sector falls: anywhere, or where it is [aimed](Aim).

use std::ops::Range;

use super::Machine;
use crate::fault::{Aim, Fault, Hit, Injection};
use crate::image::Ino;
use crate::rng::SplitMix;

const RECENT_WRITES: usize = 8;
/// How much of a long call is searched for a byte to hit.
const WINDOW_BYTES: u64 = 4096;

/// Some bytes of a file.
pub(super) type Span = (Ino, Range<u64>);

/// The latest writes.
#[derive(Clone, Debug, Default)]
pub(super) struct RecentWrites {
    ring: [Option<Span>; RECENT_WRITES],
    count: usize,
}

impl RecentWrites {
    fn newest_first(&self) -> impl Iterator<Item = &Span> {
        let (newer, older) = self.ring.split_at(self.count % RECENT_WRITES);
        older.iter().chain(newer).rev().flatten()
    }
}

impl Machine {
    /// Damages a synced byte of a named file. Returns false if there is none.
    pub(super) fn damage(&mut self, injection: Injection) -> bool {
        let mut rng = SplitMix(injection.seed.into());
        let aimed = (injection.aim == Some(Aim::Written))
            .then(|| self.written_byte(injection.skip as usize, &mut rng));
        let place = aimed.flatten().or_else(|| self.any_byte(&mut rng));
        place.is_some_and(|(ino, offset)| self.strike(injection.fault, ino, offset, &mut rng))
    }

    fn any_byte(&self, rng: &mut SplitMix) -> Option<(Ino, u64)> {
        let reachable = self.image.reachable();
        // Each file is as likely as any other, since small ones often matter most.
        let mut spans = Vec::new();
        for (ino, file) in self.image.files().filter(|(ino, _)| reachable[ino.0 as usize]) {
            let synced = file.synced_len();
            let extents: Vec<_> = file.content().extents().filter(|(at, _)| *at < synced).collect();
            if let Some((start, bytes)) = extents.get(rng.below(extents.len() as u64) as usize) {
                spans.push((ino, *start, (synced - start).min(bytes.len() as u64)));
            }
        }
        let &(ino, start, len) = spans.get(rng.below(spans.len() as u64) as usize)?;
        Some((ino, start + rng.below(len)))
    }

    /// A byte of the latest write that is on the disk, or of the one `skip` before it.
    fn written_byte(&self, skip: usize, rng: &mut SplitMix) -> Option<(Ino, u64)> {
        let reachable = self.image.reachable();
        let named = |(ino, _): &&Span| reachable.get(ino.0 as usize) == Some(&true);
        let writes = self.recent_writes.newest_first().filter(named);
        let synced = writes.filter_map(|span| self.synced_part(span.clone()));
        let (ino, range) = synced.take(skip.saturating_add(1)).last()?;
        Some((ino, self.telling_byte(ino, range, rng)?))
    }

    fn synced_part(&self, (ino, range): Span) -> Option<Span> {
        let end = range.end.min(self.image.file(ino).ok()?.synced_len());
        (range.start < end).then_some((ino, range.start..end))
    }

    /// One that is not zero, if there is any: zeros are mostly padding, which nothing reads.
    fn telling_byte(&self, ino: Ino, range: Range<u64>, rng: &mut SplitMix) -> Option<u64> {
        let windows = (range.end - range.start).div_ceil(WINDOW_BYTES);
        let start = range.start + rng.below(windows) * WINDOW_BYTES;
        let end = range.end.min(start + WINDOW_BYTES);
        let bytes = self.image.content(ino).ok()?.slice(start, end);
        let mut set = (start..).zip(&bytes).filter(|(_, byte)| **byte != 0);
        let nth = rng.below(set.clone().count() as u64) as usize;
        Some(set.nth(nth).map_or_else(|| start + rng.below(end - start), |(at, _)| at))
    }

    #[inline]
    pub(super) fn note_write(&mut self, span: Span) {
        if !self.plan.waiting.is_empty() {
            self.plan.touched.push(span.clone());
        }
        let recent = &mut self.recent_writes;
        recent.ring[recent.count % RECENT_WRITES] = Some(span);
        recent.count += 1;
    }

    /// Lets the faults that are aimed at this read hit its bytes. They spare what the step has
    /// already read or written, so the damage might as well have come before the step.
    #[cold]
    pub(super) fn damage_ahead_of_read(&mut self, span: Span) {
        let mut index = 0;
        while let Some((injection, passed)) = self.plan.waiting.get_mut(index) {
            index += 1;
            if injection.aim != Some(Aim::Read) {
                continue;
            }
            let (due, aimed) =
                (*passed >= injection.skip, Injection { skip: *passed, ..*injection });
            *passed += 1;
            if due && self.strike_read(aimed, span.clone()) == Some(true) {
                index -= 1;
                self.plan.waiting.remove(index);
                self.plan.fired.push(aimed);
            }
        }
        if self.plan.waiting.iter().any(|(injection, _)| injection.aim == Some(Aim::Read)) {
            self.plan.touched.push(span);
        }
    }

    fn strike_read(&mut self, injection: Injection, span: Span) -> Option<bool> {
        let (mut rng, (ino, range)) = (SplitMix(injection.seed.into()), self.synced_part(span)?);
        let offset = self.telling_byte(ino, range, &mut rng)?;
        let hit = self.reach_of(injection.fault, offset);
        let overlaps =
            |(file, range): &Span| *file == ino && range.start < hit.end && hit.start < range.end;
        let is_fresh = !self.plan.touched.iter().any(overlaps);
        Some(is_fresh && self.strike(injection.fault, ino, offset, &mut rng))
    }

    /// The bytes that a fault at `offset` spoils.
    fn reach_of(&self, fault: Fault, offset: u64) -> Range<u64> {
        let len = if fault == Fault::BitFlip { 1 } else { self.image.platform.sector_size.bytes() };
        let start = offset - offset % len;
        start..start + len
    }

    fn strike(&mut self, fault: Fault, ino: Ino, offset: u64, rng: &mut SplitMix) -> bool {
        let Range { start, end } = self.reach_of(fault, offset);
        let Ok(file) = self.image.file_mut(ino) else { return false };
        if fault == Fault::BitFlip {
            file.flip(offset, rng.below(8) as u8);
        } else {
            file.unreadable.push(start..end);
        }
        self.hit(Hit { fault, ino, offset: start, len: end - start });
        true
    }
}
