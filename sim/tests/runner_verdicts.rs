//! The runner passes a correct store, and names the check that each wrong one breaks.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use brownout_sim::{
    Ack, AllocationGuard, Claims, Error, Failure, Fault, Mismatch, Profile, Restart, Result, Rng,
    RunOf, Simulation, Subject,
};

#[global_allocator]
static ALLOCATOR: AllocationGuard = AllocationGuard;

/// A list of bytes, stored with a checksum in a file that is replaced.
#[derive(Clone, Copy, Debug, PartialEq)]
enum List {
    Correct,
    /// Stores only every fourth operation, and says so.
    Buffered,
    /// Forgets a failed operation, and goes on.
    Persevering,
    /// Checks its checksum, under media faults.
    Checked,
    /// Comes back empty from damage, and has said that it may.
    ResetsOpenly,
    ResetsSilently,
    NoFileSync,
    NoDirectorySync,
    RetriesAFailedSync,
    TrustsThePageCache,
    TripsOverItsTemporaryFile,
    FailsForNoReason,
    LeaksFiles,
    NeverReachesAPoint,
    Panics,
    Retries,
    Hangs,
    Hoards,
    AsksForATerabyte,
    Wavers,
    /// Has a rare path, on which it syncs twice.
    RarelySyncsTwice,
    /// Has one on which it does not sync.
    RarelySkipsTheSync,
    /// Does not sync the directory when it has exactly 40 items, and says when it has.
    SlipsOnce,
    /// Two correct ones that differ only in whether the runner may branch.
    Branched,
    Unbranched,
    /// Loses its list in a branch, and nowhere else.
    FailsInABranch,
}

thread_local! {
    static IS_IN_A_BRANCH: Cell<bool> = const { Cell::new(false) };
}

impl List {
    fn save(self, items: &[u8], run: &RunOf<Self>) -> Result<()> {
        let disk = run.disk();
        let file = disk.create("tmp")?;
        file.write_all_at(&[blake3::hash(items).as_bytes(), items].concat(), 0)?;
        let has_a_rare_path = matches!(self, Self::RarelySyncsTwice | Self::RarelySkipsTheSync);
        let is_rare = has_a_rare_path && disk.buggify("odd sync");
        if is_rare && self == Self::RarelySyncsTwice {
            file.sync()?;
        }
        if self != Self::NoFileSync && !(is_rare && self == Self::RarelySkipsTheSync) {
            let retry =
                |error| if self == Self::RetriesAFailedSync { file.sync() } else { Err(error) };
            file.sync().or_else(retry)?;
        }
        disk.crash_point("Staged");
        disk.rename("tmp", "list")?;
        if matches!(self, Self::SlipsOnce | Self::RarelySyncsTwice) {
            disk.sometimes("forty items", items.len() == 40);
        }
        if self != Self::NoDirectorySync && (self, items.len()) != (Self::SlipsOnce, 40) {
            disk.sync_dir("/")?;
        }
        Ok(())
    }

    fn misbehave(self, run: &RunOf<Self>) -> Result<()> {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let mut hoard = Vec::new();
        match self {
            Self::FailsForNoReason => return Err(Error::new("bad mood")),
            Self::Panics => panic!("bad \x1b[31m luck"),
            Self::LeaksFiles => run.disk().write("leak", "")?,
            Self::Retries => while run.disk().open("missing").is_err() {},
            Self::Hangs => loop {
                std::thread::park();
            },
            Self::Hoards => loop {
                hoard.push(vec![1u8; 1 << 20]);
            },
            Self::AsksForATerabyte => drop(std::hint::black_box(vec![0u8; 1 << 40])),
            Self::Wavers => run.disk().write("stamp", CALLS.fetch_add(1, Relaxed).to_le_bytes())?,
            _ => {}
        }
        Ok(())
    }
}

impl Subject for List {
    type Config = ();
    type Op = u8;
    type Store = Vec<u8>;
    type Model = Vec<u8>;
    type Observed = Vec<u8>;
    type Scratch = ();

    fn claims(&self, _: Profile) -> Claims {
        let claims = Claims::new().crash_points(["Staged"]).counters(["finished"]);
        match self {
            Self::Persevering => claims.continues_after_errors(),
            Self::Checked | Self::ResetsOpenly | Self::ResetsSilently => claims.with(Fault::ALL),
            Self::NeverReachesAPoint => {
                claims.crash_points(["Nowhere"]).sometimes(["Unsaid"]).rare_paths(["Unoffered"])
            }
            _ => claims,
        }
    }

    fn config(&self, _: &mut Rng) {}

    fn workload(&self, (): &(), rng: &mut Rng, len: usize) -> Vec<u8> {
        let len = if *self == Self::NeverReachesAPoint { 0 } else { len.min(300) };
        (0..len).map(|_| rng.range(1..=255) as u8).collect()
    }

    fn model(&self, (): &()) -> Vec<u8> {
        Vec::new()
    }

    fn update(&self, model: &mut Vec<u8>, op: &u8) {
        model.push(*op);
    }

    fn open(&self, run: &mut RunOf<Self>) -> Result<Vec<u8>> {
        let disk = run.disk();
        if *self == Self::NeverReachesAPoint {
            disk.sometimes("Untrue", false);
            disk.sometimes("Fresh", run.is_fresh());
        }
        if *self != Self::TrustsThePageCache {
            disk.sync_dir("/")?;
        }
        if *self == Self::TripsOverItsTemporaryFile && disk.exists("tmp")? {
            return Err(Error::new("tmp is in the way"));
        }
        if IS_IN_A_BRANCH.take() || !disk.exists("list")? {
            return Ok(Vec::new());
        }
        match disk.read("list")?.split_first_chunk() {
            Some((hash, items)) if blake3::hash(items) == *hash => Ok(items.to_vec()),
            _ if *self == Self::Checked => Err(Error::new("the list is damaged")),
            _ => Ok(Vec::new()),
        }
    }

    fn apply(&self, items: &mut Vec<u8>, op: &u8, run: &mut RunOf<Self>) -> Result<Ack> {
        if *op > 200 {
            self.misbehave(run)?;
        }
        if *op == 7 && *self == Self::Correct {
            run.restart_after(Restart::PowerLoss);
        }
        items.push(*op);
        if *self == Self::Buffered && !items.len().is_multiple_of(4) {
            return Ok(Ack::Buffered);
        }
        self.save(items, run).inspect_err(|_| drop(items.split_off(items.len() - 1)))?;
        Ok(Ack::Durable)
    }

    fn observe(&self, items: &mut Vec<u8>, _: &mut RunOf<Self>) -> Result<Vec<u8>> {
        Ok(items.clone())
    }

    fn matches(&self, model: &Vec<u8>, observed: &Vec<u8>, _: &RunOf<Self>) -> bool {
        model == observed
    }

    fn mismatch(&self, model: &Vec<u8>, observed: &Vec<u8>, _: &RunOf<Self>) -> Mismatch {
        Mismatch::between(model, observed)
    }

    fn branch(&self, (): &()) -> Option<()> {
        IS_IN_A_BRANCH.set(*self == Self::FailsInABranch);
        matches!(self, Self::Branched | Self::FailsInABranch).then_some(())
    }

    fn may_lose(&self, acknowledged: &[&u8], _: &Vec<u8>, run: &RunOf<Self>) -> usize {
        let damaged = !run.disk().damage().is_empty();
        if *self == Self::ResetsOpenly && damaged { acknowledged.len() } else { 0 }
    }

    fn finish(&self, _: Vec<u8>, run: &mut RunOf<Self>) -> Result<()> {
        assert!(run.faults_are_off() && run.disk().damage().is_empty());
        run.count("finished");
        if run.disk().exists("leak")? { Err(Error::violation("no-leaks", "leak")) } else { Ok(()) }
    }
}

#[track_caller]
fn failure_of(simulation: Simulation, invariant: &str) -> Failure {
    let report = simulation.jobs(1).run();
    let failure = report.failure().unwrap_or_else(|| panic!("it passed:\n{report}"));
    assert_eq!(failure.invariant(), invariant, "{report}");
    failure.clone()
}

#[test]
fn correct_stores_pass_and_every_run_is_a_full_one() {
    for list in
        [List::Correct, List::Buffered, List::Persevering, List::Checked, List::ResetsOpenly]
    {
        for &profile in Profile::ALL {
            let report = Simulation::new(list).profile(profile).seeds(150).run();
            assert!(report.passed(), "{list:?}: {report}");
            assert_eq!((report.runs(), report.count("finished")), (150, 150));
            let summary: serde_json::Value = serde_json::from_str(&report.to_json()).unwrap();
            assert!(summary["operations"].as_u64() >= Some(150 * 100));
            assert!(summary["crashes"].as_u64() >= Some(150 * 3));
            assert!(report.count("Staged") > 0 && report.count("failed_sync") > 0);
        }
    }
}

#[test]
fn branches_are_counted_apart_and_leave_the_run_as_it_was() {
    let [mut with, mut without] = [List::Branched, List::Unbranched].map(|list| {
        let report = Simulation::new(list).seeds(40).run();
        assert!(report.passed(), "{report}");
        serde_json::from_str::<serde_json::Value>(&report.to_json()).unwrap()
    });
    assert!(with["branch_checks"].take().as_u64() > Some(40));
    assert_eq!(without["branch_checks"].take(), 0);
    with["seconds"] = without["seconds"].clone();
    assert_eq!(with, without);
}

#[test]
fn a_failure_that_only_a_branch_shows_is_no_pass() {
    let failure = failure_of(Simulation::new(List::FailsInABranch).seeds(20), "determinism");
    assert!(failure.to_string().contains("then passed from the same disk"), "{failure}");
}

#[test]
fn a_missing_sync_is_shrunk_and_named() {
    for (list, sync) in
        [(List::NoFileSync, "a sync of list"), (List::NoDirectorySync, "a sync of directory /")]
    {
        let failure = failure_of(Simulation::new(list), "INV-CR-2");
        let text = failure.to_string();
        assert_eq!(failure.steps(), Some(1), "{text}");
        assert!(text.contains("expected: [1]") && text.contains(sync), "{text}");
        let seed = failure.seed().unwrap();
        assert!(text.contains(&format!("BROWNOUT_SEED={seed} cargo test")), "{text}");
        Simulation::new(list).profile(Profile::ProcessKill).seeds(50).check();
    }
}

#[test]
fn what_one_recovery_showed_the_next_may_not_take_back() {
    let failure = failure_of(Simulation::new(List::TrustsThePageCache), "INV-CR-2");
    assert!(failure.to_string().contains("process kill"), "{failure}");
}

#[test]
fn a_write_that_a_failed_sync_dropped_is_named_as_lost() {
    let text = failure_of(Simulation::new(List::RetriesAFailedSync), "INV-CR-2").to_string();
    assert!(text.contains("lost the write of 33 bytes") && text.contains("dropped it"), "{text}");
}

#[test]
fn each_other_check_has_its_own_name() {
    for (list, invariant) in [
        (List::ResetsSilently, "no-silent-loss"),
        (List::TripsOverItsTemporaryFile, "liveness"),
        (List::FailsForNoReason, "unexplained-error"),
        (List::LeaksFiles, "no-leaks"),
    ] {
        assert!(failure_of(Simulation::new(list), invariant).steps() <= Some(3));
    }
}

#[test]
fn a_panic_is_reported_with_its_place_and_without_its_escapes() {
    let text = failure_of(Simulation::new(List::Panics), "panic").to_string();
    assert!(text.contains("runner_verdicts.rs") && !text.contains('\x1b'), "{text}");
}

#[test]
fn endless_loops_end_with_their_seed() {
    let hung = Simulation::new(List::Hangs).start(5).step_timeout(Duration::from_secs(1));
    let hung = failure_of(hung, "endless-loop");
    let text = hung.to_string();
    let last_step = text.lines().rev().nth(1).and_then(|line| line.split_once("apply "));
    assert!(hung.seed() == Some(5) && last_step.unwrap().1.parse::<u8>().unwrap() > 200, "{text}");
    let retrying = failure_of(Simulation::new(List::Retries).start(5), "endless-loop");
    assert!(retrying.seed() == Some(5) && retrying.message().contains("I/O calls"));
}

#[test]
fn runaway_allocations_end_with_their_seed() {
    for list in [List::Hoards, List::AsksForATerabyte] {
        let simulation = Simulation::new(list).start(5).memory_limit(32 << 20);
        assert_eq!(failure_of(simulation, "runaway-allocation").seed(), Some(5));
    }
}

#[test]
fn a_subject_that_differs_between_runs_is_reported_with_the_step() {
    let failure = failure_of(Simulation::new(List::Wavers).start(3).seeds(1), "determinism");
    assert!(failure.message().contains("first differ in step"), "{failure}");
    let step = failure.message().split([' ', ';']).find_map(|word| word.parse::<u32>().ok());
    let told = |step| failure.to_string().contains(&format!("step {step}: "));
    assert!(told(step.unwrap()) && !told(step.unwrap() + 1), "{failure}");
}

#[test]
fn only_a_large_campaign_must_reach_everything() {
    Simulation::new(List::NeverReachesAPoint).seeds(100).check();
    let failure = failure_of(Simulation::new(List::NeverReachesAPoint).seeds(50_000), "coverage");
    assert!(failure.message().contains("Nowhere") && !failure.message().contains("Fresh"));
    assert!(
        failure.seed().is_none() && failure.message().contains("Unsaid, Untrue, Unoffered;"),
        "{}",
        failure.message()
    );
}

#[test]
fn a_bug_on_a_rare_path_is_found_and_its_case_takes_that_path() {
    let twin = Simulation::new(List::RarelySyncsTwice).seeds(60).run();
    assert!(twin.passed() && twin.count("odd sync") > 0, "{twin}");
    assert!((50..=60).contains(&twin.count("forty items")), "{twin}");

    let dir = tempfile::tempdir().unwrap();
    let buggy = || Simulation::new(List::RarelySkipsTheSync).seeds(200).cases(dir.path());
    failure_of(buggy(), "INV-CR-2");
    let case = std::fs::read_dir(dir.path()).unwrap().next().unwrap().unwrap().path();
    let case = std::fs::read_to_string(case).unwrap();
    assert!(case.contains(r#""brownout_case": 3"#), "{case}");
    assert_eq!(case.matches(r#""rare":[{"path":"odd sync","skip":0}]"#).count(), 1, "{case}");
    let again = buggy().run();
    assert!(!again.passed() && again.runs() == 0, "{again}");
}

#[test]
fn a_slip_in_a_rare_branch_is_found() {
    failure_of(Simulation::new(List::SlipsOnce).seeds(300), "INV-CR-2");
}

#[test]
fn exhaustive_search_finds_a_bug_in_one_seed_and_states_its_bound() {
    let exhaustive = |list, states| Simulation::new(list).seeds(1).exhaustive(3).max_states(states);
    failure_of(exhaustive(List::NoFileSync, 100), "INV-CR-2");
    failure_of(exhaustive(List::TrustsThePageCache, 100), "INV-CR-2");
    for (states, verdict) in [(100, "was not hit"), (2, "was hit")] {
        let report = exhaustive(List::Correct, states).run();
        assert!(report.passed() && report.to_string().contains(verdict), "{report}");
        assert_eq!(report.bound_hit(), states == 2);
    }
}

#[test]
fn a_saved_failure_is_replayed_before_any_seed() {
    let dir = tempfile::tempdir().unwrap();
    let with_cases = |list| Simulation::new(list).seeds(20).cases(dir.path());
    failure_of(with_cases(List::NoFileSync), "INV-CR-2");
    let again = with_cases(List::NoFileSync).run();
    assert!(!again.passed() && again.runs() == 0, "{again}");
    with_cases(List::Correct).check();
}

#[test]
fn a_seeds_next_failure_does_not_replace_its_last() {
    let dir = tempfile::tempdir().unwrap();
    for list in [List::FailsForNoReason, List::NoFileSync] {
        Simulation::new(list).seeds(1).cases(dir.path()).run();
        let saved = std::fs::read_dir(dir.path()).unwrap().map(|entry| entry.unwrap().path());
        // Emptied, they pass, and the seed runs again.
        let passing = r#"{"brownout_case":1,"subject":"","profile":"process-kill","expect":"pass",
                          "config":null,"steps":[]}"#;
        saved.for_each(|path| std::fs::write(path, passing).unwrap());
    }
    assert_eq!(std::fs::read_dir(dir.path()).unwrap().count(), 2);
}
