//! A set of offsets or addresses, kept as ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Each range's end, by its start. No two touch.
#[derive(Default)]
pub(super) struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&from, &to)) = self.0.range(..=end).next_back().filter(|it| *it.1 >= start)
        {
            self.0.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.0.insert(start, end);
    }

    pub fn remove(&mut self, Range { start, end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&from, &to)) = self.0.range(..end).next_back().filter(|it| *it.1 > start) {
            self.0.remove(&from);
            self.0.extend([(from, start), (end, to)].into_iter().filter(|(from, to)| from < to));
        }
    }

    /// The parts of `range` that are in the set, in rising order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.0.range(..=range.start).next_back().map_or(range.start, |it| *it.0);
        let near = self.0.range(first..range.end.max(first));
        near.map(move |(&from, &to)| from.max(range.start)..to.min(range.end))
            .filter(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set, in rising order.
    pub fn gaps(&self, range: Range<u64>) -> Vec<Range<u64>> {
        let (mut gaps, mut at) = (Vec::new(), range.start);
        for part in self.within(range.clone()).chain(std::iter::once(range.end..range.end)) {
            gaps.extend((at < part.start).then_some(at..part.start));
            at = part.end;
        }
        gaps
    }
}

#[cfg(test)]
mod tests {
    use brownout_model::rng::Rng;

    use super::*;

    #[test]
    fn it_agrees_with_a_list_of_flags() {
        let (mut rng, mut ranges, mut flags) = (Rng::new(1), Ranges::default(), [false; 24]);
        for _ in 0..2000 {
            let mut draw = || rng.index(flags.len()) as u64..rng.index(flags.len()) as u64;
            let (changed, asked, inserts) = (draw(), draw(), rng.one_in(2));
            changed.clone().for_each(|at| flags[at as usize] = inserts);
            if inserts {
                ranges.insert(changed)
            } else {
                ranges.remove(changed)
            }
            let (inside, outside): (Vec<_>, Vec<_>) =
                asked.clone().partition(|&at| flags[at as usize]);
            assert_eq!(Vec::from_iter(ranges.within(asked.clone()).flatten()), inside);
            assert_eq!(Vec::from_iter(ranges.gaps(asked).into_iter().flatten()), outside);
        }
    }
}
