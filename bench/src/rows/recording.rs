//! What it costs a program to be recorded by `exec`.
//!
//! A shell notes the time before it starts the program and after that has ended, once under `exec`
//! and once alone. So the figure is the program's own time, without the checking of crash states.
//! Each turn has a fresh directory on the disk, and the recording must have all its calls.

use std::ffi::OsString;
use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;

use crate::context::Context;
use crate::measure::medians;
use crate::table::{Figure, Line, Target};
use crate::{child, simulator};

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../sim/examples/exec");
const STOPWATCH: &str = r#"a=$EPOCHREALTIME; "$@" && echo "$a $EPOCHREALTIME" > "$TIMES""#;
const CHECK: &str = r#"grep -q . "$BROWNOUT_DIR/untouched""#;

struct Program {
    name: String,
    command: Vec<OsString>,
    /// The fewest calls that its recording may have.
    calls: u64,
    target: f64,
}

#[derive(Deserialize)]
struct Report {
    calls: u64,
}

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let (simulator, built) = (simulator::build(context)?, context.dir()?);
    let mut lines = Vec::new();
    for program in programs(context, built.path())? {
        let [recorded, alone] = medians(context.size(15, 1), |contender| {
            seconds(context, &program, (contender == 0).then_some(simulator.as_path()))
        })?;
        lines.push(
            Line::new(format!("`exec` recording {}", program.name), Figure::Seconds(recorded))
                .beside("no tracing", Figure::Seconds(alone))
                .target(Target::Within(program.target)),
        );
    }
    Ok(lines)
}

/// Those of the verdict page that need no library, and then a loop of nothing but writes.
fn programs(context: &Context, built: &Path) -> Result<Vec<Program>> {
    let example = |name: &str| Path::new(EXAMPLES).join(name).into_os_string();
    let compile = |name: &str| -> Result<OsString> {
        let (source, program) = (example(&format!("{name}.c")), built.join(name));
        child::stdout(Command::new("cc").arg(source).args(["-O2", "-o"]).arg(&program))?;
        Ok(program.into())
    };
    let verdicts = [
        ("a shell script that replaces a file", vec![example("replace.sh")]),
        ("the same in C", vec![compile("replace")?]),
        ("the same in Python", vec![example("replace.py")]),
        ("SQLite, DELETE and FULL", vec![example("sqlite.sh"), "DELETE".into(), "FULL".into()]),
        ("SQLite, WAL and FULL", vec![example("sqlite.sh"), "WAL".into(), "FULL".into()]),
    ];
    let verdicts = verdicts.map(|(name, command)| Program {
        name: name.to_owned(),
        command,
        calls: 6,
        target: 1.5,
    });
    let (writes, words) = context.size((20_000, "20,000"), (200, "200"));
    let appends = Program {
        name: format!("{words} writes of 64 bytes"),
        command: vec![compile("append")?, writes.to_string().into()],
        calls: writes,
        target: 10.0,
    };
    Ok(verdicts.into_iter().chain([appends]).collect())
}

fn seconds(context: &Context, program: &Program, simulator: Option<&Path>) -> Result<f64> {
    let (data, scratch) = (context.dir()?, context.tmpfs_dir()?);
    for name in ["config", "untouched"] {
        fs::write(data.path().join(name), "old\n")?;
    }
    let mut command = Command::new(simulator.unwrap_or("bash".as_ref()));
    if simulator.is_some() {
        command.args(["exec", "--json", "--states=1", "--check", CHECK, "--dir"]).arg(data.path());
        command.arg("--out").arg(scratch.path()).args(["--", "bash"]);
    }
    let times = scratch.path().join("times");
    command.args(["-c", STOPWATCH, "bash"]).args(&program.command);
    command.env("BROWNOUT_DIR", data.path()).env("TIMES", &times).env("LC_ALL", "C");
    let output = child::stdout(&mut command)?;
    if simulator.is_some() {
        let Report { calls } = serde_json::from_slice(&output)?;
        ensure!(calls >= program.calls, "only {calls} calls of {} were recorded", program.name);
    }
    let times = fs::read_to_string(times)?;
    let (start, end) = times.trim().split_once(' ').context("bash 5 or later is needed")?;
    Ok(end.parse::<f64>()? - start.parse::<f64>()?)
}
