//! Runs brownout beside its peers, and prints the figures as a Markdown table.
//!
//! Each module in [`rows`] states its own method. Every contender's result is read back and checked,
//! and a row whose check fails gives no figure.

#![deny(unsafe_code)]

mod child;
mod context;
mod entities;
mod files;
mod flat;
mod host;
mod ledger;
mod measure;
mod rows;
mod serve;
mod simulator;
mod table;
mod workload;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;
use clap::{Parser, ValueEnum};

use context::Context;
use rows::Row;

/// Runs brownout beside its peers, and prints the figures as a Markdown table.
///
/// The exit code is 1 if a row fails its checks. A missed target is only printed.
#[derive(Parser)]
struct Args {
    /// The rows to run [default: all]
    rows: Vec<Row>,
    /// Use small sizes, to prove that every row runs. The figures mean nothing
    #[arg(long)]
    quick: bool,
    /// Where the stores go, in a directory that is removed afterwards. Use a real disk
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/target"))]
    scratch: PathBuf,
    /// Where the peers that run on tmpfs keep their files
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    tmpfs: PathBuf,
    /// The brownout-sim to measure [default: the workspace's, in the profile `dist`]
    #[arg(long, value_name = "FILE")]
    simulator: Option<PathBuf>,
    /// Another build of brownout-sim, for `runs` and `hardest` to run beside this one
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// MovieLens's ratings.csv, for `runs` to take workloads from
    #[arg(long, value_name = "FILE")]
    movielens: Option<PathBuf>,
}

fn main() -> ExitCode {
    serve::serve().unwrap_or_else(|| run(Args::parse())).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn run(args: Args) -> Result<ExitCode> {
    let mut context = Context::new(args.quick, &args.scratch, &args.tmpfs)?;
    // Some rows run these from another directory.
    let absolute = |path: Option<PathBuf>| path.map(std::path::absolute).transpose();
    (context.simulator, context.baseline) = (absolute(args.simulator)?, absolute(args.baseline)?);
    context.movielens = args.movielens;
    let rows = if args.rows.is_empty() { Row::value_variants() } else { &args.rows };
    let (mut lines, mut failures) = (Vec::new(), Vec::new());
    for row in rows {
        eprint!("{row}: ");
        let start = Instant::now();
        match row.run(&context) {
            Ok(measured) => {
                eprintln!("{:.1?}", start.elapsed());
                lines.extend(measured);
            }
            Err(error) => {
                eprintln!("failed");
                failures.push(format!("**The row `{row}` failed:** {error:#}"));
            }
        }
    }

    let mut out = io::stdout().lock();
    if args.quick {
        writeln!(out, "**Smoke test (`--quick`): at these sizes the figures mean nothing.**\n")?;
    }
    if cfg!(debug_assertions) {
        writeln!(out, "**Unoptimised build: run again with `--release`.**\n")?;
    }
    writeln!(out, "{}\n", host::describe(&args.scratch, &args.tmpfs)?)?;
    write!(out, "{}", table::markdown(&lines, args.quick))?;
    failures.iter().try_for_each(|failure| writeln!(out, "\n{failure}"))?;
    Ok(if failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
