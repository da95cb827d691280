//! The `brownout-sim` command. Not a stable interface of the library.

#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod demo;
mod events;
#[cfg_attr(
    not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))),
    path = "exec_elsewhere.rs"
)]
mod exec;
#[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
mod known;
mod merge;
mod output;
mod replay;
mod reports;
mod run;
mod selection;
mod zoo;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

#[cfg(not(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64"))))]
use self::exec::demo;
use self::output::{Outcome, print};
use crate::builtin;
pub use crate::builtin::engine::bench_on_real_files;
pub use crate::case::exec::reencode as reencode_exec_case;

const EXAMPLES: &str = "\
Examples:
  brownout-sim demo                          See a crash bug found and fixed
  brownout-sim exec -- black app.py          Crash-test any program
  brownout-sim run --seeds 100000            Crash-test the engine
  brownout-sim run --subject example-no-sync See what a failure looks like
  brownout-sim replay 42 --trace             Show every I/O call of one seed

Exit codes: 0 passed, 1 a check failed, 2 bad usage or the job could not run.";

/// Deterministic crash simulation: does my data survive a crash?
#[derive(Parser)]
#[command(name = "brownout-sim", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a campaign of seeds
    Run(run::RunArgs),
    /// Run one seed or case file again
    Replay(replay::ReplayArgs),
    /// Reduce a failing seed or case file to a few steps
    Shrink(replay::ShrinkArgs),
    /// Crash-test an unmodified program, in any language
    Exec(exec::ExecArgs),
    /// Show a real failure and its fix, in a temporary directory
    #[command(after_help = "Example:\n  brownout-sim demo")]
    Demo,
    /// Add up the JSON summaries of a campaign's shards
    Merge(merge::MergeArgs),
    /// Measure how quickly the planted bugs are found
    Zoo(zoo::ZooArgs),
    /// List what --subject can name
    #[command(after_help = "Example:\n  brownout-sim subjects --json")]
    Subjects {
        /// Print one JSON value
        #[arg(long)]
        json: bool,
    },
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(brownout-sim completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the command with this process's arguments.
pub fn main() -> ExitCode {
    if let Some(name) = crate::runner::relaunch::briefing() {
        builtin::all(None).iter().filter(|it| it.name == name).for_each(|it| it.harness.serve());
    }
    let outcome = match Cli::try_parse().unwrap_or_else(|error| output::usage(&error)).command {
        Command::Run(args) => run::run(&args),
        Command::Replay(args) => replay::replay(&args),
        Command::Shrink(args) => replay::shrink(&args),
        Command::Exec(args) => exec::run(&args),
        Command::Demo => demo::run(),
        Command::Merge(args) => merge::run(&args),
        Command::Zoo(args) => zoo::run(&args),
        Command::Subjects { json } => list_subjects(json),
        Command::Completions { shell } => completions(shell),
    };
    outcome.unwrap_or_else(output::Problem::report)
}

fn list_subjects(json: bool) -> Outcome {
    let entries = builtin::all(None);
    if json {
        let describe = |entry: &builtin::SubjectEntry| {
            let builtin::SubjectEntry { name, description, planted_bug, .. } = entry;
            serde_json::json!({ "name": name, "description": description, "planted_bug": planted_bug })
        };
        output::print_json(&entries.iter().map(describe).collect::<Vec<_>>())?;
    } else {
        let width = entries.iter().map(|entry| entry.name.len()).max().unwrap_or(0);
        for builtin::SubjectEntry { name, description, planted_bug, .. } in &entries {
            let mark = if *planted_bug { "bug" } else { "" };
            print(format_args!("{name:width$}  {mark:3}  {description}\n"))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn completions(shell: clap_complete::Shell) -> Outcome {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "brownout-sim", &mut script);
    print(String::from_utf8_lossy(&script))?;
    Ok(ExitCode::SUCCESS)
}
