//! The names under which the harness's own checks fail, and what each means.

pub(crate) const PREFIX: &str = "INV-CR-2";
pub(crate) const NO_SILENT_LOSS: &str = "no-silent-loss";
pub(crate) const LIVENESS: &str = "liveness";
pub(crate) const UNEXPLAINED_ERROR: &str = "unexplained-error";
pub(crate) const PANIC: &str = "panic";
pub(crate) const ENDLESS_LOOP: &str = "endless-loop";
pub(crate) const RUNAWAY_ALLOCATION: &str = "runaway-allocation";
pub(crate) const DETERMINISM: &str = "determinism";
pub(crate) const COVERAGE: &str = "coverage";
pub(crate) const VACUOUS: &str = "vacuous";
pub(crate) const ABORT: &str = "abort";
pub(crate) const HARNESS: &str = "harness";
pub(crate) const CHECKER: &str = "checker";
pub(crate) const LINEARIZABILITY: &str = "linearizability";
pub(crate) const DEADLOCK: &str = "deadlock";
pub(crate) const LOST_WAKE_UP: &str = "lost-wake-up";

/// The rule that a name stands for. `None` for a name that a subject has made up.
pub(crate) fn meaning(invariant: &str) -> Option<&'static str> {
    Some(match invariant {
        PREFIX => {
            "after a crash, the store must hold its operations up to some point, and that point \
             must include all that it acknowledged"
        }
        NO_SILENT_LOSS => {
            "on a damaged disk, the store must return all that it acknowledged, or else an error"
        }
        "BLAKE3-fallback" => {
            "a damaged checkpoint must fail its hash, and recovery must rebuild the state without it"
        }
        LIVENESS => "with no fault in its way, the store must open and take writes",
        UNEXPLAINED_ERROR => "the store may return an error only after an injected fault",
        PANIC => "the store must not panic",
        ABORT => "the store must not end its process",
        HARNESS => {
            "the simulator must be able to start the store, and to record all that it writes"
        }
        ENDLESS_LOOP => "every step must return",
        RUNAWAY_ALLOCATION => "a run must stay within its memory limit",
        DETERMINISM => "the same seed must give the same run",
        COVERAGE => {
            "a large campaign must reach every crash point, fault, counter and rare branch declared"
        }
        VACUOUS => "a test must be able to fail",
        CHECKER => "the checker must accept every directory that a crash can leave",
        LINEARIZABILITY => {
            "concurrent calls must return what they would if each took effect at one instant \
             between its start and its return"
        }
        DEADLOCK => "threads must not wait for each other's locks for ever",
        LOST_WAKE_UP => "a sleeping thread must be woken once what it waits for has happened",
        _ => return None,
    })
}
