//! What a crash state of a large directory costs `exec`, apart from the reader's own time.
//!
//! PostgreSQL makes a table in a new cluster, and recovers on each state. The figure is the report's
//! `harness_ms_per_state`: choosing and building the state, bringing a working copy to it, and watching
//! the server. Writing that copy for the first time is a line of its own. The peer is `cp -a` of the
//! cluster to the same file system. The large directory is the same cluster with files of noise added,
//! which the server opens and syncs at each recovery. The time is divided among the states that
//! were not skipped.
//!
//! It needs PostgreSQL's programs on the path, and three times the large directory's size on the disk.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use serde::Deserialize;
use tempfile::TempDir;

use crate::context::Context;
use crate::measure::{median, timed};
use crate::table::{Figure, Line, Target};
use crate::{child, host, simulator};

const SQL: &str = "psql -h 127.0.0.1 -p {port} -U postgres -XAt";
const CHANGES: &str = "-c 'create table t(n int primary key)' -c 'insert into t values (1), (2)' \
                       -c checkpoint -c 'update t set n = n + 10'";
const QUERY: &str = r#"-c "select query_to_xml('table ' || tablename, true, true, '') from pg_tables where tablename = 't'""#;
/// PostgreSQL will not run as root.
const AS_NOBODY: [&str; 4] = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
const NOBODY: u32 = 65534;
const NOISE_FILES: u64 = 10;

#[derive(Deserialize)]
struct Report {
    states: u64,
    skipped_states: u64,
    harness_ms_per_state: f64,
    first_copies_seconds: f64,
    #[serde(skip)]
    peak_bytes: f64,
}

impl Report {
    fn per_state(&self) -> Figure {
        let checked = (self.states - self.skipped_states).max(1) as f64;
        Figure::Seconds(self.harness_ms_per_state / 1e3 * self.states as f64 / checked)
    }
}

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let (simulator, states) = (simulator::build(context)?, context.size(300, 5));
    let (noise_bytes, size) = context.size((10_000_000_000, "10 GB"), (10_000_000, "10 MB"));
    let (mut lines, mut small) = (Vec::new(), None);
    for (place, scratch) in [("in memory", context.tmpfs_dir()?), ("on the disk", context.dir()?)] {
        let cluster = new_cluster(context)?;
        let copy = |_| {
            let target = TempDir::new_in(&scratch)?;
            let mut cp = Command::new("cp");
            cp.arg("-a").arg(cluster.path()).arg(target.path().join("copy"));
            timed(|| child::stdout(&mut cp)).map(|(_, seconds)| seconds)
        };
        let copies = (0..context.rounds()).map(copy).collect::<Result<Vec<_>>>()?;
        let ours = exec(&simulator, cluster.path(), scratch.path(), states)?.per_state();
        lines.push(
            Line::new(format!("A crash state of a PostgreSQL cluster, {place}"), ours)
                .beside("`cp -a`", Figure::Seconds(median(&copies, |&seconds| seconds)))
                .target(Target::Within(0.1)),
        );
        small = Some(ours);
    }

    let (cluster, scratch) = (new_cluster(context)?, context.dir()?);
    add_noise(cluster.path(), noise_bytes)?;
    let large = exec(&simulator, cluster.path(), scratch.path(), states)?;
    lines.extend([
        Line::new(format!("A crash state of the same in {size}"), large.per_state())
            .beside("the cluster alone", small.context("the cluster was not measured")?)
            .target(Target::Within(2.0)),
        Line::new(format!("The memory of `exec` on {size}"), Figure::Bytes(large.peak_bytes))
            .target(Target::Reach(Figure::Bytes(500e6))),
        Line::new(
            format!("A job's first copy of {size}"),
            Figure::Seconds(large.first_copies_seconds),
        ),
    ]);
    Ok(lines)
}

/// The words that start one of PostgreSQL's programs.
fn unprivileged(program: &str) -> Result<Vec<&str>> {
    let is_root = fs::metadata("/proc/self")?.uid() == 0;
    Ok(AS_NOBODY.into_iter().filter(|_| is_root).chain([program]).collect())
}

fn new_cluster(context: &Context) -> Result<TempDir> {
    let (dir, words) = (context.dir()?, unprivileged("initdb")?);
    if words.len() > 1 {
        chown(&dir, Some(NOBODY), Some(NOBODY))?;
    }
    let mut initdb = Command::new(words[0]);
    initdb.args(&words[1..]).args(["-N", "-U", "postgres", "--wal-segsize", "1"]);
    child::stdout(initdb.arg(dir.path()).current_dir("/"))?;
    Ok(dir)
}

/// No two pages are alike, so none is kept only once.
fn add_noise(cluster: &Path, bytes: u64) -> Result<()> {
    let (owner, mut word) = (fs::metadata(cluster)?, 1u64);
    for number in 0..NOISE_FILES {
        let path = cluster.join(format!("noise.{number}"));
        let mut file = BufWriter::with_capacity(1 << 20, File::create(&path)?);
        for _ in 0..bytes / NOISE_FILES / 8 {
            word = word.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            file.write_all(&word.to_le_bytes())?;
        }
        file.into_inner()?.sync_all()?;
        chown(path, Some(owner.uid()), Some(owner.gid()))?;
    }
    Ok(())
}

fn exec(simulator: &Path, cluster: &Path, scratch: &Path, states: u64) -> Result<Report> {
    let (report, mut command) = (scratch.join("report"), Command::new(simulator));
    command.args(["exec", "--json", "--jobs=1", "--timeout=600"]);
    command.arg(format!("--states={states}")).arg("--dir").arg(cluster);
    for (flag, words) in [("--client", CHANGES), ("--ready", "-c ''"), ("--read", QUERY)] {
        command.args([flag, &format!("{SQL} {words}")]);
    }
    command.arg("--").args(unprivileged("postgres")?);
    command.args(["-D", "{dir}", "-h", "127.0.0.1", "-p", "{port}", "-k", ""]);
    command.current_dir(scratch).env("TMPDIR", scratch).stdout(File::create(&report)?);
    let (mut running, mut peak_bytes) = (command.spawn()?, 0.0);
    let status = loop {
        peak_bytes = host::peak_bytes_of(running.id()).unwrap_or(peak_bytes);
        match running.try_wait()? {
            Some(status) => break status,
            None => sleep(Duration::from_millis(50)),
        }
    };
    let text = fs::read_to_string(report)?;
    // Under `posix`, a few states fail: PostgreSQL does not sync the folder of a new table.
    ensure!(matches!(status.code(), Some(0 | 1)), "{command:?} ended with {status}: {text}");
    let report = Report { peak_bytes, ..serde_json::from_str(&text)? };
    ensure!(report.states == states, "only {} states were tried", report.states);
    Ok(report)
}
