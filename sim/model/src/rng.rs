//! Seeded randomness.

use std::ops::RangeInclusive;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};

/// A ChaCha stream. It gives the same values on every platform.
#[derive(Clone, Debug)]
pub struct Rng {
    chacha: ChaCha8Rng,
    /// A fuzzer's edits that are yet to come, the next one last.
    edits: Vec<(u16, u16)>,
}

impl Rng {
    /// The first stream of `seed`.
    pub fn new(seed: u64) -> Self {
        Self::stream(seed, 0)
    }

    #[doc(hidden)]
    pub fn stream(seed: u64, stream: u64) -> Self {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(stream);
        Self { chacha: rng, edits: Vec::new() }
    }

    /// Each edit is a number's place in the stream, and new top bits for it. The others stay.
    #[doc(hidden)]
    pub fn with_edits(self, mut edits: Vec<(u16, u16)>) -> Self {
        edits.sort_unstable_by(|a, b| b.cmp(a));
        Self { edits, ..self }
    }

    #[cold]
    fn edited(&mut self) -> u64 {
        let place = self.chacha.get_word_pos() / 2;
        let mut number = self.chacha.next_u64();
        while let Some((_, top)) = self.edits.pop_if(|(at, _)| u128::from(*at) <= place) {
            number = u64::from(top) << 48 | number << 16 >> 16;
        }
        number
    }

    /// Any 64 bits.
    #[inline]
    pub fn u64(&mut self) -> u64 {
        if self.edits.is_empty() { self.chacha.next_u64() } else { self.edited() }
    }

    /// A number in `0..bound`, or 0 if that is empty.
    #[inline]
    pub fn below(&mut self, bound: u64) -> u64 {
        scale(self.u64(), bound)
    }

    /// An index in `0..len`, or 0 if that is empty.
    #[inline]
    pub fn index(&mut self, len: usize) -> usize {
        self.below(len as u64) as usize
    }

    /// A number in `range`, or its start if it is empty.
    #[inline]
    pub fn range(&mut self, range: RangeInclusive<u64>) -> u64 {
        match range.end().saturating_sub(*range.start()).checked_add(1) {
            Some(span) => range.start() + self.below(span),
            None => self.u64(),
        }
    }

    /// A number below `2^bits` whose magnitude is uniform, so that small ones are common.
    pub fn skewed(&mut self, bits: u32) -> u64 {
        let width = self.below(u64::from(bits.min(63)) + 1);
        self.below(1 << width)
    }

    /// True once in `n` times.
    #[inline]
    pub fn one_in(&mut self, n: u64) -> bool {
        self.below(n) == 0
    }

    /// A number in `0.0..1.0`.
    #[inline]
    pub fn unit(&mut self) -> f64 {
        (self.u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// One of `items`.
    ///
    /// # Panics
    /// If `items` is empty.
    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> &'a T {
        &items[self.index(items.len())]
    }

    /// An index into `weights`, in proportion to them; 0 if they are all zero.
    pub fn weighted(&mut self, weights: &[u32]) -> usize {
        let ticket = self.below(weights.iter().copied().map(u64::from).sum());
        let mut total = 0;
        let reaches = |&weight: &u32| {
            total += u64::from(weight);
            ticket < total
        };
        weights.iter().position(reaches).unwrap_or(0)
    }

    /// `len` random bytes.
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.chacha.fill_bytes(&mut bytes);
        bytes
    }
}

/// Expands a number stored in a case into the few decisions that it stands for. Saved cases depend
/// on its exact output.
#[derive(Clone, Debug)]
pub struct SplitMix(pub u64);

impl SplitMix {
    /// Any 64 bits.
    pub fn u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        mix(mix(0, self.0), 0)
    }

    /// A number in `0..bound`, or 0 if that is empty.
    pub fn below(&mut self, bound: u64) -> u64 {
        scale(self.u64(), bound)
    }
}

#[inline]
fn scale(bits: u64, bound: u64) -> u64 {
    ((u128::from(bits) * u128::from(bound)) >> 64) as u64
}

/// Folds `value` into a running digest. For a given value it is a bijection, so nothing folded
/// earlier is forgotten.
#[inline]
pub fn mix(digest: u64, value: u64) -> u64 {
    let product = (digest ^ value).wrapping_add(1).wrapping_mul(0xd6e8_feb8_6659_fd93);
    product ^ (product >> 32)
}
