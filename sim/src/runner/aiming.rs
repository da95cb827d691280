//! Aimed faults and rare paths, on top of what the planner spreads over a run.
//!
//! A defence often matters only after two or three faults in a row, each in one small place. Chance
//! seldom lines those up. So in some seeds a rare branch is the cue for a volley: calls fail just after
//! it, a crash follows, and the next step finds damage in what was last written or in what it reads.

use brownout_model::disk::{Cue, RareDice};
use brownout_model::fault::{Aim, Injection};
use brownout_model::image::Loss;

use crate::case::CrashKind;
use crate::{Fault, Rng};

/// One seed in this many aims its faults.
const AIMS_ONE_IN: u64 = 3;
/// One seed in this many takes rare paths.
const RARE_ONE_IN: u64 = 2;
/// A cue's crash comes after one of these numbers of changes to the disk. The last ends the step.
const CRASH_DELAYS: [u32; 8] = [0, 1, 2, 3, 5, u32::MAX, u32::MAX, u32::MAX];

pub(super) struct Aimer {
    rng: Rng,
    pub dice: Option<RareDice>,
    /// The faults that hit a call, and those that hit stored bytes.
    of_calls: Vec<Fault>,
    of_bytes: Vec<Fault>,
    cue_one_in: u64,
    /// The volley that is waiting, and how it crashes if it does.
    pub cue: Option<(Cue, CrashKind)>,
    was_cued: bool,
}

impl Aimer {
    pub fn new(mut rng: Rng, claimed: &[Fault]) -> Self {
        let dice = rng.one_in(RARE_ONE_IN).then(|| RareDice {
            salt: rng.u64(),
            on_one_in: 2,
            taken_one_in: *rng.pick(&[2, 4, 8, 32]),
        });
        let aims = rng.one_in(AIMS_ONE_IN);
        // Damage excuses a store from much, so half of the seeds that aim do without it.
        let media = rng.one_in(2);
        let is_on = |fault: &Fault| aims && (media || Fault::ORDINARY.contains(fault));
        let (mut of_bytes, mut of_calls): (Vec<_>, Vec<_>) =
            claimed.iter().copied().filter(is_on).partition(|fault| fault.can_be_aimed());
        of_calls.retain(|fault| {
            fault.is_error() || matches!(fault, Fault::LostWrite | Fault::MisdirectedWrite)
        });
        // A store can refuse what it cannot read. A flipped bit it has to notice.
        if of_bytes.contains(&Fault::BitFlip) {
            of_bytes.extend([Fault::BitFlip; 2]);
        }
        let cue_one_in = *rng.pick(&[4, 8, 16]);
        let mut aimer =
            Self { rng, dice, of_calls, of_bytes, cue_one_in, cue: None, was_cued: false };
        aimer.cue = aims.then(|| aimer.next_cue());
        aimer
    }

    /// The damage that a step begins with.
    pub fn damage(&mut self, is_recovery: bool) -> Vec<Injection> {
        let one_in = match (std::mem::take(&mut self.was_cued), is_recovery) {
            _ if self.of_bytes.is_empty() => return Vec::new(),
            (true, true) => 2,
            (true, false) => 4,
            (false, true) => 8,
            (false, false) => return Vec::new(),
        };
        if !self.rng.one_in(one_in) {
            return Vec::new();
        }
        let (written, read) = (Aim::Written, Aim::Read);
        let volleys: [&[Aim]; 7] =
            [&[written], &[written], &[written], &[read], &[read], &[written, read], &[read, read]];
        let aims = *self.rng.pick(&volleys);
        let mut faults: Vec<_> = aims.iter().filter_map(|&aim| self.at_bytes(aim)).collect();
        if self.rng.one_in(4) {
            faults.extend(self.at_call(5));
        }
        faults
    }

    /// Notes that the cue has come, and readies the next.
    pub fn reload(&mut self) {
        (self.cue, self.was_cued) = (Some(self.next_cue()), true);
    }

    fn next_cue(&mut self) -> (Cue, CrashKind) {
        let (faults, crashes) = match self.rng.below(8) {
            0..4 => ([None, None], true),
            4 => ([self.at_call(2), None], false),
            5 => ([self.at_call(2), None], true),
            // The second meets the code that handles the first.
            6 => ([self.at_call(2), self.at_call(3)], false),
            _ => ([self.at_bytes(Aim::Read), None], false),
        };
        let crash_after = crashes.then(|| *self.rng.pick(&CRASH_DELAYS));
        let seed = self.rng.u64() as u32;
        let kind = match self.rng.below(3) {
            0 => CrashKind::Kill,
            1 => CrashKind::PowerLoss(Loss::All),
            _ => CrashKind::PowerLoss(Loss::Random {
                seed,
                stale: false,
                garble: false,
                tear: false,
            }),
        };
        (Cue { salt: self.rng.u64(), one_in: self.cue_one_in, faults, crash_after }, kind)
    }

    fn at_call(&mut self, skip_bits: u32) -> Option<Injection> {
        let fault = *self.of_calls.get(self.rng.index(self.of_calls.len()))?;
        Some(self.injection(fault, skip_bits, None))
    }

    fn at_bytes(&mut self, aim: Aim) -> Option<Injection> {
        let fault = *self.of_bytes.get(self.rng.index(self.of_bytes.len()))?;
        Some(self.injection(fault, if aim == Aim::Read { 6 } else { 3 }, Some(aim)))
    }

    fn injection(&mut self, fault: Fault, skip_bits: u32, aim: Option<Aim>) -> Injection {
        Injection {
            fault,
            skip: self.rng.skewed(skip_bits) as u32,
            seed: self.rng.u64() as u32,
            aim,
        }
    }
}
