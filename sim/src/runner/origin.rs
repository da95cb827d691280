//! Where a run's random numbers come from.

use crate::Rng;

/// Each has its own ChaCha stream, so that a change to one generator leaves the others alone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RngStream {
    Config,
    Workload,
    Epilogue,
    Faults,
    Aim,
}

/// The streams that a fuzzer edits, and about how many numbers a run takes from each.
const EDITED: [(RngStream, u16); 5] = [
    (RngStream::Config, 128),
    (RngStream::Workload, 64),
    (RngStream::Workload, 4096),
    (RngStream::Faults, 512),
    (RngStream::Aim, 64),
];

#[derive(Clone, Copy)]
pub(super) enum Origin<'e> {
    Seed(u64),
    /// A seed's numbers, with some replaced by a fuzzer. An edit has a byte that picks a stream, two
    /// for a place in it, and two for the top bits of the number there.
    Edited(u64, &'e [[u8; 5]]),
}

impl Origin<'_> {
    pub fn stream(self, stream: RngStream) -> Rng {
        let (seed, edits) = match self {
            Self::Seed(seed) => return Rng::stream(seed, stream as u64),
            Self::Edited(seed, edits) => (seed, edits),
        };
        let edit = |&[which, a, b, c, d]: &[u8; 5]| {
            let (edited, numbers) = EDITED[usize::from(which) % EDITED.len()];
            let (place, top) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
            (edited == stream).then_some((place % numbers, top))
        };
        Rng::stream(seed, stream as u64).with_edits(edits.iter().filter_map(edit).collect())
    }
}
