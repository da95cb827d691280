//! Running a subject from a `#[test]`.

use std::fmt::{self, Display, Formatter};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use brownout_model::text::printable;

use crate::case::CaseFile;
use crate::report::{self, FailureRecord, RunReport, Summary};
use crate::runner::{Bounds, Campaign, Harness, Limits, Target, relaunch};
use crate::{Profile, SectorSize, Subject};

/// Runs 1,000 seeds of `subject`, and panics with a shrunk case if one fails.
///
/// [`Simulation`] has the options.
#[track_caller]
pub fn check(subject: impl Subject) {
    Simulation::new(subject).check();
}

/// Runs 100 seeds of a store that does its own I/O, and panics with a shrunk case if one fails.
///
/// [`Simulation::on_path`] has the options.
#[cfg(all(
    feature = "exec",
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
#[track_caller]
pub fn check_on_path(subject: impl crate::PathSubject) {
    Simulation::on_path(subject).check();
}

/// A campaign of seeds against one subject.
///
/// These environment variables override what the code asks for:
///
/// | Variable | Effect |
/// | --- | --- |
/// | `BROWNOUT_SEED=N` | Runs that seed alone. |
/// | `BROWNOUT_SEEDS=N` | Runs that many seeds. |
/// | `BROWNOUT_START=N` | Starts from that seed. |
/// | `BROWNOUT_TRACE=1` | Adds every I/O call to a failure's report. |
/// | `BROWNOUT_HTML=FILE` | Writes a failure's page there. |
///
/// ```no_run
/// use brownout_sim::{Profile, Simulation, Subject};
///
/// fn test_on_xfs(store: impl Subject) {
///     let report = Simulation::new(store).seeds(20_000).profile(Profile::Xfs).run();
///     if let Some(failure) = report.failure() {
///         panic!("{} does not hold:\n{failure}", failure.invariant());
///     }
/// }
/// ```
#[must_use = "a simulation does nothing until `check` or `run`"]
pub struct Simulation {
    target: Target,
    campaign: Campaign,
    exhaustive: Option<usize>,
    max_states: usize,
    kills_recoveries: bool,
    cases: Option<PathBuf>,
}

impl Simulation {
    /// Seeds 0 to 999 under the `posix` profile, on every core.
    pub fn new<S: Subject>(subject: S) -> Self {
        Self::of(std::any::type_name::<S>(), Arc::new(subject))
    }

    /// Seeds 0 to 99 of a store that does its own I/O, under the `posix` profile, on every core.
    ///
    /// A seed gives the same workload each time. With threads it need not give the same calls, so
    /// use [`cases`](Self::cases) to keep a failure: its case holds the calls, and replays exactly.
    #[cfg(all(
        feature = "exec",
        target_os = "linux",
        any(target_arch = "x86_64", target_arch = "aarch64")
    ))]
    pub fn on_path<S: crate::PathSubject>(subject: S) -> Self {
        let harness = crate::runner::PathHarness::new(crate::subject::OnPath(subject));
        Self::of(std::any::type_name::<S>(), Arc::new(harness)).seeds(100)
    }

    fn of(name: &str, harness: Arc<dyn Harness>) -> Self {
        // The test harness names each thread after its test.
        let test = std::thread::current().name().filter(|&name| name != "main").map(str::to_owned);
        let reproduce = move |seed| match &test {
            Some(test) => format!("BROWNOUT_SEED={seed} cargo test {test}"),
            None => format!("BROWNOUT_SEED={seed}"),
        };
        let target = Target {
            name: name.to_owned(),
            harness,
            platform: Profile::default().into(),
            limits: Limits::default(),
            reproduce: Arc::new(reproduce),
        };
        let campaign = Campaign::new(1000);
        Self {
            target,
            campaign,
            exhaustive: None,
            max_states: Bounds::USUAL_STATES,
            kills_recoveries: false,
            cases: None,
        }
    }

    /// How many seeds to run.
    pub fn seeds(mut self, seeds: u64) -> Self {
        self.campaign.seeds = Some(seeds);
        self
    }

    /// The first seed.
    pub fn start(mut self, seed: u64) -> Self {
        self.campaign.start = seed;
        self
    }

    /// Goes on until so many seeds have failed, so that one bug does not hide another. The default is 1.
    pub fn max_failures(mut self, failures: usize) -> Self {
        self.campaign.max_failures = failures.max(1);
        self
    }

    /// How many threads to use. The result does not depend on it.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.campaign.jobs = jobs.max(1);
        self
    }

    /// The rules that crashes follow.
    pub fn profile(mut self, profile: Profile) -> Self {
        self.target.platform.profile = profile;
        self
    }

    /// The size of the disk's sectors. The default is 512 bytes.
    pub fn sector_size(mut self, sector_size: SectorSize) -> Self {
        self.target.platform.sector_size = sector_size;
        self
    }

    /// The subject's name in reports and case files. The default is the name of its type.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.target.name = name.into();
        self
    }

    /// Gives each seed only `operations` operations and no faults, but crashes it at every change
    /// to the disk, and tries every outcome of each crash.
    pub fn exhaustive(mut self, operations: usize) -> Self {
        self.exhaustive = Some(operations);
        self
    }

    /// The most outcomes of one crash that [`exhaustive`](Self::exhaustive) tries. The default is
    /// 2,000. [`Report::bound_hit`] says whether a crash had more.
    pub fn max_states(mut self, states: usize) -> Self {
        self.max_states = states;
        self
    }

    /// Makes [`exhaustive`](Self::exhaustive) also kill the recovery from each outcome of a power loss,
    /// after each of its changes to the disk. That finds a repair that cannot be interrupted.
    pub fn kill_recoveries(mut self) -> Self {
        self.kills_recoveries = true;
        self
    }

    /// How long one step may take before it counts as an endless loop. The default is 20 s.
    pub fn step_timeout(mut self, timeout: Duration) -> Self {
        self.target.limits.step_time = timeout;
        self
    }

    /// How much one run may allocate. The default is 1 GiB. See [`AllocationGuard`](crate::AllocationGuard).
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.target.limits.memory_bytes = bytes;
        self
    }

    /// Saves each shrunk failure in `dir`, and replays the `.case` files there before any seed. They
    /// must all pass. Give each subject a directory of its own.
    pub fn cases(mut self, dir: impl Into<PathBuf>) -> Self {
        self.cases = Some(dir.into());
        self
    }

    /// Runs it.
    ///
    /// # Panics
    /// With the report, if a run fails.
    #[track_caller]
    pub fn check(self) {
        let report = self.run();
        assert!(report.passed(), "\n{report}");
    }

    /// Runs it, and returns what it found.
    ///
    /// # Panics
    /// If an environment variable or a case file is malformed, or there is nothing to run.
    #[track_caller]
    pub fn run(self) -> Report {
        let Target { name, harness, limits, .. } = self.target.clone();
        let cases = self.cases.clone();
        let run = |way_back: relaunch::WayBack| {
            harness.prepare(limits, way_back)?;
            let result = self.try_run()?;
            let read = |it: &FailureRecord| std::fs::read_to_string(it.case_file.as_ref()?).ok();
            Ok((result.0.failures.iter().map(read).collect::<Vec<_>>(), result))
        };
        match relaunch::in_turn(&name, || harness.serve(), run) {
            Ok((saved, (mut summary, trace, unsaved))) => {
                for (failure, case) in summary.failures.iter_mut().zip(saved) {
                    if let (Some(path), Some(dir), Some(case)) =
                        (&mut failure.case_file, &cases, case)
                    {
                        relaunch::restore_file(path, dir, &case);
                    }
                }
                let failures = summary.failures.iter().cloned().map(Failure).collect();
                Report { summary, failures, trace, unsaved }
            }
            Err(problem) => panic!("the simulation could not run: {}", printable(&problem)),
        }
    }

    /// Returns the summary, the trace if it was asked for, and the files that could not be saved.
    fn try_run(mut self) -> Result<(Summary, Option<String>, Vec<String>), String> {
        let seed = variable("BROWNOUT_SEED")?;
        let campaign = &mut self.campaign;
        campaign.start = seed.or(variable("BROWNOUT_START")?).unwrap_or(campaign.start);
        campaign.seeds = seed.map(|_| 1).or(variable("BROWNOUT_SEEDS")?).or(campaign.seeds);
        let last =
            campaign.seeds.and_then(|seeds| seeds.checked_sub(1)).ok_or("it has no seeds")?;
        if campaign.start.checked_add(last).is_none() {
            return Err(format!("its seeds go past the last one, {}", u64::MAX));
        }
        if self.exhaustive == Some(0) || self.max_states == 0 {
            return Err("`exhaustive` and `max_states` must be at least 1".to_owned());
        }
        let (states, kills_recoveries) = (self.max_states, self.kills_recoveries);
        campaign.exhaustive =
            self.exhaustive.map(|operations| Bounds { operations, states, kills_recoveries });
        let saved = self.cases.as_deref().filter(|_| seed.is_none());
        let (mut summary, runs) =
            match saved.map(|dir| self.replay_saved(dir)).transpose()?.flatten() {
                Some(run) => {
                    let failures = run.failure.iter().cloned().collect();
                    let empty = Summary::new(&self.target.name, run.profile);
                    (Summary { failures, ending: report::Ending::Failed, ..empty }, vec![run])
                }
                None => {
                    self.campaign.run(&self.target, |_| {}).map_err(|error| error.to_string())?
                }
            };
        // A file that cannot be written must not hide the failure.
        let mut unsaved = Vec::new();
        let mut attempt = |path: &Path, written: std::io::Result<()>| {
            unsaved.extend(written.err().map(|error| format!("{}: {error}", path.display())));
        };
        if let Some(dir) = &self.cases {
            attempt(dir, summary.save_cases(&runs, dir));
        }
        let first = runs.into_iter().next();
        if let Some((run, path)) = first.as_ref().zip(variable::<PathBuf>("BROWNOUT_HTML")?) {
            let parent = path.parent().map_or(Ok(()), std::fs::create_dir_all);
            attempt(
                &path,
                parent.and_then(|()| std::fs::write(&path, report::pages::run_page(run))),
            );
        }
        let traced = variable::<String>("BROWNOUT_TRACE")?.is_some_and(|value| value != "0");
        let trace = first.filter(|_| traced).map(|run| run.trace.to_string());
        Ok((summary, trace, unsaved))
    }

    /// The first saved case that still fails.
    fn replay_saved(&self, dir: &Path) -> Result<Option<RunReport>, String> {
        let located = |path: &Path, error: &dyn Display| format!("{}: {error}", path.display());
        let mut paths = match std::fs::read_dir(dir) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            entries => entries
                .and_then(|entries| {
                    entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>, _>>()
                })
                .map_err(|error| located(dir, &error))?,
        };
        paths.retain(|path| path.extension().is_some_and(|extension| extension == "case"));
        paths.sort();
        for path in paths {
            let file = CaseFile::load(&path).map_err(|error| located(&path, &error))?;
            let target = Target { platform: file.platform, ..self.target.clone() };
            let mut run =
                target.replay_case(file.seed, file.case).map_err(|error| located(&path, &error))?;
            if let Some(failure) = &mut run.failure {
                (failure.case_file, failure.reproduce) = (Some(path.display().to_string()), None);
                return Ok(Some(RunReport { case: None, ..run }));
            }
        }
        Ok(None)
    }
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation").field("subject", &self.target.name).finish_non_exhaustive()
    }
}

fn variable<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>, String> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty());
    let parse = |value: std::ffi::OsString| {
        value.to_string_lossy().parse().map_err(|error| format!("{name} is {value:?}: {error}"))
    };
    value.map(parse).transpose()
}

/// What a [`Simulation`] found. It displays as its failure, or else as its summary.
#[derive(Clone, Debug)]
pub struct Report {
    summary: Summary,
    failures: Vec<Failure>,
    trace: Option<String>,
    unsaved: Vec<String>,
}

impl Report {
    /// Whether nothing failed.
    pub fn passed(&self) -> bool {
        self.failures.is_empty()
    }

    /// The failure with the lowest seed, shrunk.
    pub fn failure(&self) -> Option<&Failure> {
        self.failures.first()
    }

    /// Up to [`max_failures`](Simulation::max_failures) of them, by rising seed. The first of each
    /// kind is shrunk: of each invariant, and for an error or a panic, of each wording.
    pub fn failures(&self) -> &[Failure] {
        &self.failures
    }

    /// How many seeds were run.
    pub fn runs(&self) -> u64 {
        self.summary.runs
    }

    /// How often a crash point was crashed at, a fault was injected, a counter was counted or a rare
    /// path was taken, or in how many runs a [`sometimes`](crate::Disk::sometimes) happened.
    pub fn count(&self, name: &str) -> u64 {
        let Summary { crash_points, faults, counters, sometimes, rare_paths, .. } = &self.summary;
        [crash_points, faults, counters, sometimes, rare_paths]
            .iter()
            .filter_map(|counts| counts.get(name))
            .sum()
    }

    /// Whether an exhaustive search left outcomes of a crash untried.
    pub fn bound_hit(&self) -> bool {
        self.summary.exhaustive.is_some_and(|search| search.bound_hit)
    }

    /// A digest of every I/O call of every run. For a store on a path, it covers the workloads.
    pub fn digest(&self) -> String {
        self.summary.digest.into()
    }

    /// The summary, as `brownout-sim run --json` prints it.
    pub fn to_json(&self) -> String {
        self.summary.to_json()
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.passed() {
            return Display::fmt(&self.summary, f);
        }
        f.write_str(self.trace.as_deref().unwrap_or_default())?;
        self.failures.iter().try_for_each(|failure| Display::fmt(failure, f))?;
        self.unsaved
            .iter()
            .try_for_each(|problem| writeln!(f, "  not saved: {}", printable(problem)))
    }
}

/// A failed check. It displays with what was expected, what was found, and why.
#[derive(Clone, Debug)]
pub struct Failure(FailureRecord);

impl Failure {
    /// The seed, unless the campaign as a whole has failed to reach something.
    pub fn seed(&self) -> Option<u64> {
        self.0.seed
    }

    /// The name of the check, such as `INV-CR-2`.
    pub fn invariant(&self) -> &str {
        &self.0.invariant
    }

    /// What went wrong.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The steps in the shrunk case, if there is one.
    pub fn steps(&self) -> Option<usize> {
        self.0.steps
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
