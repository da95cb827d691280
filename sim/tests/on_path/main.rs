//! Stores on a path: planted bugs with their correct twins, and the engine on real fjall.

#![cfg(all(feature = "cli", target_os = "linux"))]

mod cases;
mod creation;
mod endings;
mod fjall;
mod journal;
mod mapped;

use brownout_sim::{Failure, PathSubject, Report, Simulation};

/// The tests already run side by side.
fn simulation(subject: impl PathSubject, seeds: u64) -> Simulation {
    Simulation::on_path(subject).seeds(seeds).jobs(1)
}

#[track_caller]
fn failure<'r>(report: &'r Report, invariant: &str, words: &[&str]) -> &'r Failure {
    let failure = report.failure().unwrap_or_else(|| panic!("it passes: {report}"));
    let text = failure.to_string();
    assert_eq!(failure.invariant(), invariant, "{text}");
    words.iter().for_each(|word| assert!(text.contains(word), "no {word:?} in\n{text}"));
    failure
}
