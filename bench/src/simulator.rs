//! The `brownout-sim` command, as the workspace builds it.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::child;
use crate::context::Context;
use crate::measure::timed;

/// The path of the command that was given, or else of the workspace's, brought up to date.
pub fn build(context: &Context) -> Result<PathBuf> {
    if let Some(given) = &context.simulator {
        return Ok(given.clone());
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../sim"));
    cargo.args(["build", "--profile=dist", "--quiet", "--message-format=json-render-diagnostics"]);
    let output = child::stdout(cargo.args(["--package=brownout-sim", "--bin=brownout-sim"]))?;
    let messages = serde_json::Deserializer::from_slice(&output).into_iter::<serde_json::Value>();
    let path = messages.flatten().find_map(|it| it["executable"].as_str().map(PathBuf::from));
    path.context("cargo built no brownout-sim")
}

/// The fields of a campaign's summary that the rows use.
#[derive(Deserialize)]
pub struct Summary {
    pub runs: u64,
    pub operations: u64,
    pub invariant_checks: u64,
    /// A release that does not branch has none.
    #[serde(default)]
    pub branch_checks: u64,
    pub fallback_checks: u64,
    pub failures: Vec<IgnoredAny>,
    pub digest: String,
    /// Of the runs alone, without the command's start and the shrinking of a failure.
    pub seconds: f64,
}

/// Runs a campaign, which may fail. Returns its summary, and the seconds that the command took.
pub fn campaign(context: &Context, simulator: &Path, flags: &[String]) -> Result<(Summary, f64)> {
    let (out, mut command) = (context.dir()?, Command::new(simulator));
    command.args(["run", "--json", "--start=0", "--out"]).arg(out.path()).args(flags);
    let (output, seconds) =
        timed(|| command.output()).with_context(|| format!("cannot run {command:?}"))?;
    let summary = serde_json::from_slice(&output.stdout).with_context(|| {
        format!("{command:?} gave no summary: {}", String::from_utf8_lossy(&output.stderr).trim())
    })?;
    Ok((summary, seconds))
}
