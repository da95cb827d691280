//! The machine under calls that a real process has already made.

use super::Machine;
use crate::trace::Call;

impl Machine {
    /// Counts `call`, and returns false if the machine halts in its place. The caller applies its
    /// operations. No waiting fault fires by itself: one that `call` met is taken to have.
    pub fn admit_recorded(&mut self, call: &Call) -> bool {
        let mut waiting = std::mem::take(&mut self.plan.waiting);
        let admitted = self.admit(call.kind, None).is_ok();
        if admitted {
            self.absorb(call.offset);
            self.absorb(call.len);
            let met = waiting.iter().position(|(it, _)| Some(it.fault) == call.fault);
            self.plan.fired.extend(met.map(|at| waiting.remove(at).0));
        }
        self.plan.waiting = waiting;
        admitted
    }

    /// If the crash comes inside `write`, which was just admitted: halts, and returns how many of
    /// its bytes were written by then.
    pub fn halt_in_recorded(&mut self, write: &Call) -> Option<u64> {
        self.halt_inside(write.offset, write.len)
    }
}
