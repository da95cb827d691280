//! Sparse counts by minute and by hour, going back from an entry's latest event.
//!
//! Buckets lie on the epoch's minute and hour boundaries, so they depend on which events there were
//! and not on the order in which they came.

use std::ops::Range;

pub(crate) const MINUTE_SLOTS: u64 = 60;
pub(crate) const HOUR_SLOTS: u64 = 168;

pub(crate) fn minute_of(nanos: u64) -> u64 {
    nanos / 60_000_000_000
}

pub(crate) fn hour_of(nanos: u64) -> u64 {
    nanos / 3_600_000_000_000
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unit {
    Minute,
    Hour,
}

impl Unit {
    fn slots(self) -> Range<u64> {
        match self {
            Self::Minute => 0..MINUTE_SLOTS,
            Self::Hour => MINUTE_SLOTS..MINUTE_SLOTS + HOUR_SLOTS,
        }
    }

    /// The first age that is forgotten.
    fn span(self) -> u64 {
        self.slots().end - self.slots().start
    }
}

/// A bucket of an age above 0.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(2))]
pub(crate) struct Older {
    count: u32,
    /// How much older it is than the next bucket of its unit, or than age 0 if it is the last.
    gap: u8,
    unit: Unit,
}

impl Older {
    /// A bucket for [`Buckets::from_slots`]. `previous` is the slot before it, or 0.
    pub fn after(previous: u8, slot: u8, count: u32) -> Self {
        let unit = if u64::from(slot) < MINUTE_SLOTS { Unit::Minute } else { Unit::Hour };
        Self { count, gap: slot - previous.max(unit.slots().start as u8), unit }
    }
}

/// Counts by slot: slots 0 to 59 are minutes of that age, and 60 to 227 hours of age 0 to 167. The
/// two buckets of age 0 are inline, so an entry whose events fall in one minute allocates nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Buckets {
    pub minute: u32,
    pub hour: u32,
    /// Each unit's buckets, oldest first. They hold gaps and not ages, so one push ages them all.
    /// Those that have left their range stay until their room is needed.
    older: Vec<Older>,
}

impl PartialEq for Buckets {
    fn eq(&self, other: &Self) -> bool {
        (self.minute, self.hour) == (other.minute, other.hour)
            && (self.older.is_empty() && other.older.is_empty() || self.older().eq(other.older()))
    }
}

impl Eq for Buckets {}

impl Buckets {
    /// `older` is in the order of its slots.
    pub fn from_slots(minute: u32, hour: u32, mut older: Vec<Older>) -> Self {
        older.reverse();
        Self { minute, hour, older }
    }

    #[inline]
    pub fn add_minute(&mut self, age: u64, count: u32) {
        match age {
            0 => self.minute = self.minute.saturating_add(count),
            1..MINUTE_SLOTS => self.add_older(Unit::Minute, age, count),
            _ => {}
        }
    }

    #[inline]
    pub fn add_hour(&mut self, age: u64, count: u32) {
        match age {
            0 => self.hour = self.hour.saturating_add(count),
            1..HOUR_SLOTS => self.add_older(Unit::Hour, age, count),
            _ => {}
        }
    }

    fn add_older(&mut self, unit: Unit, mut age: u64, count: u32) {
        if count == 0 {
            return;
        }
        self.make_room();
        let mut at = self.older.len();
        let newest_first = self.older.iter_mut().enumerate().rev();
        for (index, bucket) in newest_first.filter(|(_, bucket)| bucket.unit == unit) {
            let gap = u64::from(bucket.gap);
            if gap == age {
                bucket.count = bucket.count.saturating_add(count);
                return;
            } else if gap > age {
                bucket.gap -= age as u8;
                break;
            }
            (at, age) = (index, age - gap);
        }
        self.older.insert(at, Older { count, gap: age as u8, unit });
    }

    /// Ages every bucket, and forgets those that leave their range.
    #[inline]
    pub fn rotate(&mut self, minutes: u64, hours: u64) {
        if minutes > 0 {
            let count = std::mem::take(&mut self.minute);
            self.close(Unit::Minute, minutes, count);
        }
        if hours > 0 {
            let count = std::mem::take(&mut self.hour);
            self.close(Unit::Hour, hours, count);
        }
    }

    /// Gives the bucket of age 0 this age.
    #[inline]
    fn close(&mut self, unit: Unit, age: u64, count: u32) {
        if age < unit.span() {
            self.make_room();
            self.older.push(Older { count, gap: age as u8, unit });
        } else {
            self.older.retain(|bucket| bucket.unit != unit);
        }
    }

    #[inline]
    fn make_room(&mut self) {
        if self.older.len() == self.older.capacity() && !self.older.is_empty() {
            self.drop_forgotten();
        }
    }

    #[cold]
    fn drop_forgotten(&mut self) {
        let mut ages = [0; 2];
        self.older.iter().for_each(|bucket| ages[bucket.unit as usize] += u64::from(bucket.gap));
        self.older.retain(|bucket| {
            let age = &mut ages[bucket.unit as usize];
            std::mem::replace(age, *age - u64::from(bucket.gap)) < bucket.unit.span()
        });
        // Or a list that is nearly full would be gone through for each event.
        self.older.reserve(self.older.len() / 4);
    }

    /// Reads the memory that the next event will write, to draw it into the cache.
    #[inline]
    pub fn touch(&self) -> u32 {
        self.older.last().map_or(0, |bucket| bucket.count)
    }

    /// The slots of an age above 0 that hold a count, in order, each with that count.
    pub fn older(&self) -> impl Iterator<Item = (u64, u32)> {
        let of = |unit: Unit| {
            let buckets = self.older.iter().rev().filter(move |bucket| bucket.unit == unit);
            buckets.scan(unit.slots().start, move |slot, bucket| {
                *slot += u64::from(bucket.gap);
                (*slot < unit.slots().end).then_some((*slot, bucket.count))
            })
        };
        of(Unit::Minute).chain(of(Unit::Hour)).filter(|&(_, count)| count > 0)
    }

    /// Every bucket that may hold a count, as slot and count.
    pub fn slots(&self) -> impl Iterator<Item = (u64, u32)> {
        [(0, self.minute), (MINUTE_SLOTS, self.hour)].into_iter().chain(self.older())
    }

    /// Events in the `span` minutes up to minute `now`, where age 0 is minute `head`.
    pub fn count_minutes(&self, head: u64, now: u64, span: u64) -> u64 {
        let ages = ages(head, now, span);
        self.count(ages.start..ages.end.min(MINUTE_SLOTS))
    }

    /// Events in the `span` hours up to hour `now`, where age 0 is hour `head`.
    pub fn count_hours(&self, head: u64, now: u64, span: u64) -> u64 {
        let ages = ages(head, now, span);
        self.count(MINUTE_SLOTS + ages.start..MINUTE_SLOTS + ages.end)
    }

    fn count(&self, slots: Range<u64>) -> u64 {
        self.slots().filter(|(slot, _)| slots.contains(slot)).map(|(_, n)| u64::from(n)).sum()
    }
}

fn ages(head: u64, now: u64, span: u64) -> Range<u64> {
    head.saturating_sub(now)..(head + span).saturating_sub(now)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    /// Moves the counts of a dense array to higher ages.
    fn shift(counts: &mut [u32], by: u64) {
        let by = counts.len().min(by as usize);
        counts.rotate_right(by);
        counts[..by].fill(0);
    }

    proptest! {
        #![proptest_config(Config {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        })]

        #[test]
        fn gaps_give_the_counts_of_a_dense_array(
            scale in prop::sample::select(vec![3_u64, 20, 70, 200]),
            steps in prop::collection::vec((any::<bool>(), any::<[u8; 2]>(), 0..3_u32), 0..400),
        ) {
            let mut buckets = Buckets::default();
            let (mut minutes, mut hours) = ([0; MINUTE_SLOTS as usize], [0; HOUR_SLOTS as usize]);
            for (rotates, ages, count) in steps {
                let [minute, hour] = ages.map(|age| u64::from(age) % scale);
                if rotates {
                    buckets.rotate(minute, hour);
                    shift(&mut minutes, minute);
                    shift(&mut hours, hour);
                } else {
                    buckets.add_minute(minute, count);
                    buckets.add_hour(hour, count);
                    minutes.get_mut(minute as usize).into_iter().for_each(|it| *it += count);
                    hours.get_mut(hour as usize).into_iter().for_each(|it| *it += count);
                }
                let dense = (0..).zip(minutes.into_iter().chain(hours));
                let older = dense.filter(|&(slot, n)| n > 0 && slot != 0 && slot != MINUTE_SLOTS);
                prop_assert!(buckets.older().eq(older));
                prop_assert_eq!((buckets.minute, buckets.hour), (minutes[0], hours[0]));
            }
        }
    }

    #[test]
    fn forgotten_buckets_give_their_room_back() {
        let mut buckets = Buckets::default();
        for minute in 1..100_000 {
            buckets.add_minute(0, 1);
            buckets.add_hour(0, 1);
            buckets.rotate(1, u64::from(minute % 60 == 0));
        }
        assert_eq!(buckets.older().count() as u64, MINUTE_SLOTS + HOUR_SLOTS - 2);
        assert!(buckets.older.capacity() <= 512);
    }
}
