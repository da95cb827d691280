//! A store that panics, aborts or hangs fails with a seed, and the test goes on.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use brownout_sim::{Ack, Claims, Fault, PathSubject, Result, Rng, Simulation};

use crate::{failure, simulation};

/// It holds nothing, and calls its function for the operation 7.
struct Unlucky(fn());

impl PathSubject for Unlucky {
    type Op = u8;
    type Store = File;
    type State = ();

    fn generate(&self, rng: &mut Rng) -> u8 {
        rng.range(1..=7) as u8
    }

    fn update(&self, (): &mut (), _: &u8) {}

    fn open(&self, dir: &Path) -> Result<File> {
        Ok(File::create(dir.join("file"))?)
    }

    fn apply(&self, _: &mut File, op: &u8) -> Result<Ack> {
        (*op == 7).then(self.0);
        Ok(Ack::Durable)
    }

    fn observe(&self, _: &mut File) -> Result<()> {
        Ok(())
    }

    fn claims(&self) -> Claims {
        Claims::new().without(Fault::ALL)
    }
}

#[track_caller]
fn fails(simulation: Simulation, invariant: &str, words: &[&str]) -> Option<usize> {
    let report = simulation.run();
    let failure = failure(&report, invariant, words);
    assert_eq!(failure.seed(), Some(0));
    failure.steps()
}

#[test]
fn a_panic_on_any_thread_is_shrunk() {
    let own = Unlucky(|| panic!("seven"));
    assert_eq!(fails(simulation(own, 1), "panic", &["endings.rs", "seven"]), Some(1));
    let other = Unlucky(|| drop(std::thread::spawn(|| panic!("seven")).join()));
    assert_eq!(fails(simulation(other, 1), "panic", &["a thread of the store", "seven"]), Some(1));
}

#[test]
fn going_on_past_a_failure_shrinks_the_first_of_each_wording() {
    struct TwoBugs;
    impl PathSubject for TwoBugs {
        type Op = bool;
        type Store = ();
        type State = ();

        fn generate(&self, rng: &mut Rng) -> bool {
            rng.one_in(2)
        }

        fn update(&self, (): &mut (), _: &bool) {}

        fn open(&self, _: &Path) -> Result<()> {
            Ok(())
        }

        fn apply(&self, (): &mut (), &op: &bool) -> Result<Ack> {
            Err(brownout_sim::Error::new(if op { "heads" } else { "tails" }))
        }

        fn observe(&self, (): &mut ()) -> Result<()> {
            Ok(())
        }
    }
    let report = simulation(TwoBugs, 12).max_failures(8).run();
    let seeds: Vec<_> = report.failures().iter().filter_map(|it| it.seed()).collect();
    assert_eq!(seeds, Vec::from_iter(0..8), "{report}");
    let shrunk = report.failures().iter().filter(|it| it.steps().is_some());
    let mut endings: Vec<_> = shrunk.filter_map(|it| it.message().rsplit(' ').next()).collect();
    endings.sort_unstable();
    assert_eq!(endings, ["heads", "tails"], "{report}");
}

#[test]
fn an_abort_or_an_exit_comes_with_the_last_words() {
    let abort = Unlucky(|| {
        eprintln!("giving up");
        std::process::abort()
    });
    assert_eq!(fails(simulation(abort, 1), "abort", &["SIGABRT", "giving up"]), Some(1));
    fails(simulation(Unlucky(|| std::process::exit(0)), 1), "abort", &["exited with 0"]);
}

#[test]
fn a_hang_is_killed() {
    let hang = simulation(Unlucky(|| std::thread::sleep(Duration::MAX)), 1);
    fails(hang.step_timeout(Duration::from_secs(3)), "endless-loop", &["apply 7"]);
}

#[test]
fn a_runaway_allocation_is_killed() {
    let greedy = Unlucky(|| {
        let _held = std::hint::black_box(vec![1u8; 200 << 20]);
        std::thread::sleep(Duration::MAX);
    });
    fails(
        simulation(greedy, 1).memory_limit(150 << 20),
        "runaway-allocation",
        &["store's process"],
    );
}

#[test]
fn a_simulation_that_its_test_cannot_get_back_to_says_so() {
    let run = || simulation(Unlucky(|| {}), 1).check();
    let named = std::thread::Builder::new().name("no_such_test".to_owned()).spawn(run).unwrap();
    for thread in [named, std::thread::spawn(run)] {
        let message = thread.join().unwrap_err().downcast::<String>().unwrap();
        assert!(message.contains("on the test's own thread"), "{message}");
    }
}
