//! `replay` and `shrink`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use brownout_model::text::printable;

use super::output::{Outcome, Problem, print, print_json, quoted, save, verdict};
use super::selection::Selection;
use crate::case::CaseFile;
use crate::case::exec::is_case;
use crate::report::{RunReport, pages};
use crate::runner::Target;

const REPLAY_EXAMPLES: &str = "\
Examples:
  brownout-sim replay 42 --trace
  brownout-sim replay 0 --subject example-no-sync --html failure.html
  brownout-sim replay failures/posix-42-5d1c09.case";

const SHRINK_EXAMPLES: &str = "\
Example:
  brownout-sim shrink 0 --subject example-no-sync --out no-sync.case

It exits with 0 once the case file is written, and with 2 if there is no failure to shrink.";

#[derive(clap::Args, Debug)]
#[command(after_help = REPLAY_EXAMPLES)]
pub(super) struct ReplayArgs {
    /// A seed, or a case file
    #[arg(value_name = "SEED|CASE-FILE")]
    source: PathBuf,
    /// Show every step, I/O call and crash
    #[arg(long)]
    trace: bool,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
    /// Write a self-contained page here
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write an .exec case's crashed directory to this new one, and run nothing
    #[arg(long, value_name = "DIR", conflicts_with_all = ["trace", "json", "html"])]
    unpack: Option<PathBuf>,
    #[command(flatten)]
    selection: Selection,
}

#[derive(clap::Args, Debug)]
#[command(after_help = SHRINK_EXAMPLES)]
pub(super) struct ShrinkArgs {
    /// A seed that fails, or a case file
    #[arg(value_name = "SEED|CASE-FILE")]
    source: PathBuf,
    /// Where to write the shrunk case
    #[arg(long, value_name = "CASE-FILE")]
    out: PathBuf,
    /// Print one JSON value
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    selection: Selection,
}

pub(super) fn replay(args: &ReplayArgs) -> Outcome {
    if let Some(dir) = &args.unpack {
        return super::exec::unpack(&args.source, dir);
    }
    if is_case(&args.source) {
        if args.selection.names_a_run() {
            let problem = "it holds a crashed directory, so --subject, --profile and --sector-size cannot apply";
            return Err(Problem::at(&args.source, problem));
        }
        return super::exec::replay(&args.source, args.trace, args.json, args.html.as_deref());
    }
    let (target, report) = examine(&args.source, &args.selection)?;
    // A seed's hundred steps hide the few that matter.
    let shrinks = seed_in(&args.source).is_some() && !args.trace && !report.passed;
    let shrunk =
        (shrinks && (!args.json || args.html.is_some())).then(|| target.shrink(report.clone()));
    let shown = shrunk.as_ref().unwrap_or(&report);
    let page = save(args.html.as_deref(), || pages::run_page(shown));
    if args.json {
        let mut value = serde_json::to_value(&report).map_err(std::io::Error::from)?;
        if args.trace {
            value["trace"] = report.trace.to_string().lines().collect();
        }
        print_json(&value)?;
    } else if args.trace {
        print(format_args!("{}{report}", report.trace))?;
    } else {
        print(shown)?;
    }
    page.map(|()| verdict(report.passed))
}

pub(super) fn shrink(args: &ShrinkArgs) -> Outcome {
    if is_case(&args.source) {
        return Err(Problem::at(&args.source, "`exec` has reduced it already; `replay` shows it"));
    }
    let (target, report) = examine(&args.source, &args.selection)?;
    let mut report = target.shrink(report);
    let source = args.source.display();
    let (failure, case) = match (&mut report.failure, &report.case) {
        (Some(failure), Some(case)) => (failure, case),
        (None, _) => {
            return Err(Problem(format!("{source} passes, so there is nothing to shrink")));
        }
        (Some(failure), None) => {
            return Err(Problem(format!(
                "{source} fails in a way that no case file can hold:\n{failure}"
            )));
        }
    };
    save(Some(&args.out), || case.encode())?;
    failure.case_file = Some(printable(&args.out.to_string_lossy()));
    failure.reproduce = Some(format!("brownout-sim {}", replay_of(&args.out)));
    if args.json { print_json(&report) } else { print(&report) }?;
    Ok(ExitCode::SUCCESS)
}

fn seed_in(source: &Path) -> Option<u64> {
    source.to_str()?.parse().ok()
}

fn replay_of(case_file: &Path) -> String {
    let path = case_file.to_string_lossy();
    let ambiguous = seed_in(case_file).is_some() || path.starts_with('-');
    format!("replay {}{}", if ambiguous { "./" } else { "" }, quoted(&path))
}

fn examine(source: &Path, selection: &Selection) -> Result<(Target, RunReport), Problem> {
    if let Some(seed) = seed_in(source) {
        let (target, _) = selection.target(None, |seed| format!("replay {seed}"))?;
        let report = target.replay_seed(seed)?;
        return Ok((target, report));
    }
    if !source.exists() {
        return Err(Problem::at(
            source,
            format!("it is neither a file nor a seed from 0 to {}", u64::MAX),
        ));
    }
    let file = CaseFile::load(source).map_err(|error| Problem::at(source, error))?;
    let command = replay_of(source);
    let (target, _) = selection.target(Some(&file), move |_| command.clone())?;
    let report =
        target.replay_case(file.seed, file.case).map_err(|error| Problem::at(source, error))?;
    Ok((target, report))
}
