//! Runs seeds with one mutant on, or with none. It becomes a program in the copy of the harness.
//!
//! Each line of its input is a subject, a platform's byte and a seed. For each it prints `passed`
//! and the digest, with no mutant also those reached. `failed` or `hangs` is its last line.

use std::io::{BufRead, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use brownout::mutant::{ACTIVE, REACHED};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The longest seeds take a tenth of this processor time.
const HANG_CENTISECONDS: u64 = 300;
/// A deadlock takes no processor time.
const HANG_IDLE: Duration = Duration::from_secs(3);

static RUNS: AtomicU64 = AtomicU64::new(0);

/// The processor time of the main thread, and whether it is asleep.
fn main_thread() -> (u64, bool) {
    let path = format!("/proc/self/task/{}/stat", std::process::id());
    let stat = std::fs::read_to_string(path).unwrap();
    let fields: Vec<_> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
    (fields[11..13].iter().map(|ticks| ticks.parse::<u64>().unwrap()).sum(), fields[0] == "S")
}

fn watch() {
    let (mut runs, mut used_before, mut awake) = (0, 0, Instant::now());
    loop {
        std::thread::sleep(Duration::from_millis(100));
        let (used, sleeps) = main_thread();
        if runs != RUNS.load(Relaxed) {
            (runs, used_before, awake) = (RUNS.load(Relaxed), used, Instant::now());
        } else if !sleeps {
            awake = Instant::now();
        }
        if used - used_before > HANG_CENTISECONDS || awake.elapsed() > HANG_IDLE {
            println!("hangs");
            std::process::exit(0);
        }
    }
}

fn main() {
    let mutant = std::env::args().nth(1).map(|number| number.parse().unwrap());
    let runs: Vec<_> = std::io::stdin().lock().lines().map(Result::unwrap).collect();
    std::panic::set_hook(Box::new(|_| {}));
    if let Some(mutant) = mutant {
        ACTIVE.store(mutant, Relaxed);
        std::thread::spawn(watch);
    }
    for run in runs {
        let [subject, platform, seed] = run.split(' ').collect::<Vec<_>>()[..] else { panic!() };
        let mut input = vec![platform.parse().unwrap()];
        input.extend(seed.parse::<u64>().unwrap().to_le_bytes());
        let mut line = match brownout_sim::fuzzing::run_bytes(subject, &input) {
            Ok(digest) => format!("passed {digest}").into_bytes(),
            Err(failure) => return println!("failed {}", failure.lines().next().unwrap()),
        };
        RUNS.fetch_add(1, Relaxed);
        for (number, reached) in REACHED.iter().enumerate().filter(|_| mutant.is_none()) {
            if reached.load(Relaxed) {
                reached.store(false, Relaxed);
                write!(line, " {number}").unwrap();
            }
        }
        line.push(b'\n');
        std::io::stdout().write_all(&line).unwrap();
    }
}
