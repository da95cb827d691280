//! One `exec`, step by step: record, check the recording, plan, check, reduce, save.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};

use super::args::Args;
use super::case::Case;
use super::checker::{Checker, Rejection, ending};
use super::directory::Root;
use super::inject::Injector;
use super::model::{Model, Rules};
use super::plan::{Crash, plan};
use super::reduce::Reducer;
use super::summary::{Found, Summary};
use super::text::{counted, matches, shown, shown_path};
use super::trace::{Op, Trace};
use super::{causes, pool, record, save};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Fills in `summary` as far as it gets, and returns the failures' cases.
pub(super) fn run(args: &Args, summary: &mut Summary) -> Outcome<Vec<Case>> {
    let root = open_root(&args.dir)?;
    let trace = record(args, &root, summary)?;
    let mut model =
        Model::new(&trace, Rules { profile: args.profile, stale_files: args.stale_files })?;
    let allowed = |name: &str| args.allow_unseen.iter().any(|pattern| matches(pattern, name));
    let unseen = trace.unseen.iter().find(|unseen| !allowed(unseen.name())).map(|unseen| {
        format!(
            "the program used {unseen}, so some writes may not have been seen. \
             If recovery does not depend on them, add --allow-unseen '{}'",
            unseen.name()
        )
    });

    model.seek(trace.calls.len())?;
    if let Some(difference) = model.visible().image.difference(&root.read()?, allowed) {
        let hint = unseen.unwrap_or_else(|| "did another process write there?".to_owned());
        return Err(format!(
            "the replayed trace differs from the real directory: {difference}; {hint}"
        )
        .into());
    }
    let here = std::env::current_dir().unwrap_or_default();
    let start_inside = here.strip_prefix(&root.path).ok();
    let checker = Checker::new(&args.check, args.timeout, start_inside.map(PathBuf::from))?;
    let uncrashed = check_uncrashed(&mut model, &checker, &root, allowed, summary)?;

    let progress = ProgressBar::new(0).with_message("checking");
    progress.set_style(ProgressStyle::with_template(
        "{msg} {wide_bar} {pos}/{len} states, {eta} left",
    )?);
    let progress = progress.with_finish(indicatif::ProgressFinish::AndClear);
    let checked = check_states(args, &mut model, &checker, &progress, summary)?;
    progress.set_message("reducing");
    let failing: Vec<_> =
        checked.iter().filter_map(|(crash, verdict)| Some((crash, verdict.as_ref()?))).collect();
    let verdicts = checked.iter().map(|(crash, verdict)| (crash.digest, verdict.clone())).collect();
    let causes =
        causes::group(&mut Reducer { model: &mut model, checker: &checker, verdicts }, &failing)?;
    summary.failing_states = failing.len();

    let mut cases = Vec::new();
    for cause in causes {
        let case = save::case(args, start_inside, &mut model, &cause)?;
        let (file, crashed) = save::save(&case, &args.out).map_err(|error| {
            format!("cannot save a failure: {error}. The failure: {}", case.failure.message)
        })?;
        let [file, directory] = [file, crashed].map(|path| path.to_string_lossy().into_owned());
        summary.failures.push(Found {
            failure: case.failure.clone(),
            states: cause.states,
            case_file: file,
            directory,
        });
        cases.push(case);
    }
    match uncrashed.map(|rejection| rejected_uncrashed(&rejection)).or(unseen) {
        Some(reason) if cases.is_empty() => Err(reason.into()),
        _ => Ok(cases),
    }
}

fn open_root(dir: &Path) -> Outcome<Root> {
    let refuse = |reason: &dyn std::fmt::Display| format!("--dir {}: {reason}", shown_path(dir));
    let path = dir.canonicalize().map_err(|error| refuse(&format!("{error}; create it first")))?;
    if !path.is_dir() {
        return Err(refuse(&"it is not a directory").into());
    }
    Ok(Root { path, alias: std::path::absolute(dir)? })
}

fn record(args: &Args, root: &Root, summary: &mut Summary) -> Outcome<Trace> {
    let mut injector = args.inject.clone().map(|injection| Injector::new(injection, args.seed));
    let (trace, status) = record::record(root, &args.command, injector.as_mut())?;
    summary.calls = trace.calls.len();
    summary.trace =
        (args.trace || args.html.is_some()).then(|| save::steps(&trace, trace.calls.len()));
    summary.unsupported = trace.unseen.iter().map(ToString::to_string).collect();
    summary.injected =
        trace.injected.map(|at| format!("call {}, {}", at + 1, trace.calls[at].text));
    summary.notes = notes(args, &trace);

    // Giving up is a sound answer to an injected error.
    if !status.success() && trace.injected.is_none() {
        let program = shown_path(Path::new(&args.command[0]));
        let last =
            trace.stdout.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
        let last = &last[last.len().saturating_sub(200)..];
        let output = if last.is_empty() {
            String::new()
        } else {
            format!(". Its last line: {}", shown(last))
        };
        return Err(
            format!("the program must succeed, but {program} {}{output}", ending(status)).into()
        );
    }
    if let Some(injector) = injector.filter(|_| trace.injected.is_none()) {
        return Err(format!(
            "nothing was injected: the program made {} that --inject could have chosen, and the \
             one asked for is not among them. --trace lists the calls",
            counted(injector.candidates, "call")
        )
        .into());
    }
    Ok(trace)
}

fn notes(args: &Args, trace: &Trace) -> Vec<String> {
    let is_print = |ops: &[Op]| matches!(ops, [Op::Print(_)]);
    let prints = trace.calls.iter().filter(|call| is_print(&call.ops)).count();
    let lines = trace.stdout.iter().filter(|&&byte| byte == b'\n').count();
    let mut notes = Vec::new();
    if prints == trace.calls.len() {
        notes.push(format!("the program changed nothing in {}", shown_path(&args.dir)));
    } else if prints == 1 && lines > 1 && trace.calls.last().is_some_and(|call| is_print(&call.ops))
    {
        notes.push(format!(
            "all {lines} lines of output came in one write at the end. If the program buffers its \
             acknowledgements, flush each one, or no earlier crash is held to them"
        ));
    }
    notes
}

/// A checker that rejects a complete run is at fault itself, unless an error was injected and it
/// accepts the start: then the program has ignored the error, and the crash states will show it.
/// So is one that looks at the real directory, where every crash state would seem whole.
fn check_uncrashed(
    model: &mut Model,
    checker: &Checker,
    root: &Root,
    allowed: impl Fn(&str) -> bool,
    summary: &mut Summary,
) -> Outcome<Option<Rejection>> {
    const HINT: &str = "each crash state is in $BROWNOUT_DIR";
    let (state, before) = (model.visible(), root.read()?);
    let (verdict, opened) = checker.check_watching(&state.image, state.stdout, &root.path)?;
    if let Some(difference) = before.difference(&root.read()?, allowed) {
        return Err(format!("the checker changed the real directory ({difference}); {HINT}").into());
    }
    match opened {
        Some([true, false]) => {
            return Err(format!(
                "the checker opened the real directory and not its copy; {HINT}, and the \
                 checker's own files belong outside --dir"
            )
            .into());
        }
        Some([true, true]) => {
            summary.notes.push(format!("the checker opened the real directory too; {HINT}"));
        }
        _ => {}
    }
    let Some(rejection) = verdict else { return Ok(None) };
    model.seek(0)?;
    match model.trace.injected.is_some() && checker.check(&model.visible().image, &[])?.is_none() {
        true => Ok(Some(rejection)),
        false => Err(rejected_uncrashed(&rejection).into()),
    }
}

fn rejected_uncrashed(rejection: &Rejection) -> String {
    let (summary, output) = (rejection.summary(), &rejection.output);
    format!("{summary} on the program's result without any crash, so it cannot judge one\n{output}")
}

fn check_states(
    args: &Args,
    model: &mut Model,
    checker: &Checker,
    progress: &ProgressBar,
    summary: &mut Summary,
) -> Outcome<Vec<(Crash, Option<Rejection>)>> {
    let started = Instant::now();
    let plan = plan(model, args.states.get(), args.seed)?;
    let planning = started.elapsed();

    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = args.jobs.map_or_else(cores, usize::from);
    progress.set_length(plan.crashes.len() as u64);
    let checked = pool::check_all(model, &plan.crashes, checker, jobs, progress)?;

    summary.states = checked.verdicts.len();
    summary.exhaustive = plan.exhaustive && summary.states == plan.crashes.len();
    if summary.states < plan.crashes.len() {
        summary
            .notes
            .push("the checker hung so often that the remaining states were left".to_owned());
    }
    let per_state = |time: std::time::Duration| time.as_secs_f64() * 1e3 / summary.states as f64;
    summary.harness_ms_per_state =
        per_state(planning + checked.busy.saturating_sub(checked.in_checkers));
    summary.checker_ms_per_state = per_state(checked.in_checkers);
    Ok(plan.crashes.into_iter().zip(checked.verdicts).collect())
}
