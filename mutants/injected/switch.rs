//! The run-time switch, which becomes the module `mutant` in the copy of the engine.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

/// The one mutant that is on.
pub static ACTIVE: AtomicUsize = AtomicUsize::new(usize::MAX);
/// The mutants that would have made a difference, as far as that is known without trying them.
pub static REACHED: [AtomicBool; 1 << 14] = [const { AtomicBool::new(false) }; 1 << 14];

#[inline]
pub fn on(mutant: usize) -> bool {
    REACHED[mutant].store(true, Relaxed);
    ACTIVE.load(Relaxed) == mutant
}

/// A comparison, or what a mutant makes of it. A mutant counts as reached only where the two differ.
#[inline]
pub fn either(original: bool, mutant: usize, mutated: bool) -> bool {
    if original != mutated && on(mutant) { mutated } else { original }
}

thread_local! {
    /// For a planted bug, the receipts that the latest group would have had.
    pub static RECEIPTS: std::cell::RefCell<Vec<crate::Receipt>> = Default::default();
}
