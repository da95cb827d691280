//! Building one copy of the project that holds every mutant which compiles.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use crate::find::{self, Place};
use crate::planted;
use crate::rewrite::{Mutant, rewrite};

const MUTATED: [&str; 7] = [
    "src/wal/",
    "src/checkpoint/",
    "src/engine/",
    "src/storage/",
    "src/feed/",
    "src/export/",
    "src/transfer",
];
/// Adapters that do their own I/O and so cannot run on the simulated disk, assertions, and tests.
const SPARED: [&str; 5] =
    ["/fjall/", "/nats/", "/invariants.rs", "/malformed.rs", "/interleavings/"];
const DRIVER: &str = "mutant-driver";
const BUILD: &str = "build --quiet --release --message-format json --package brownout \
    --package brownout-sim --no-default-features \
    --config profile.release.package.brownout-sim.opt-level=1 \
    --config profile.release.package.brownout-tracer.opt-level=0 \
    --features brownout/cli,brownout/fjall,brownout-sim/cli --bin";

/// A mutant that compiles.
#[derive(Clone, Debug)]
pub struct Listed {
    pub number: usize,
    pub path: String,
    pub line: usize,
    /// Its function and its change.
    pub what: String,
}

pub struct Build {
    pub driver: PathBuf,
    pub mutants: Vec<Listed>,
    /// How many did not compile.
    pub dropped: usize,
}

struct Source {
    text: String,
    /// Each place, and the number of its first mutant.
    places: Vec<(Place, usize)>,
    owners: Vec<(Range<usize>, Vec<usize>)>,
}

/// Leaves a file that would not change alone, so that Cargo need not build it again.
fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    fs::create_dir_all(path.parent().context("a file has no directory")?)?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}

/// Copies the project's files but for those to mutate, which it returns.
fn copy_project(root: &Path, copy: &Path) -> Result<BTreeMap<String, Source>> {
    let list =
        ["ls-files", "--cached", "--others", "--exclude-standard", "--", ":!corpus", ":!docs"];
    let listed =
        Command::new("git").args(list).current_dir(root).output().context("cannot run git")?;
    ensure!(listed.status.success(), "{} is not a git checkout", root.display());
    let (mut sources, mut count) = (BTreeMap::new(), planted::BUGS.len());
    let paths: BTreeSet<_> = str::from_utf8(&listed.stdout)?.lines().collect();
    for path in paths.into_iter().filter(|path| root.join(path).is_file()) {
        let mut bytes = fs::read(root.join(path))?;
        if MUTATED.iter().any(|it| path.starts_with(it))
            && !SPARED.iter().any(|it| path.contains(it))
        {
            let text = String::from_utf8(bytes)?;
            let numbered = |place: Place| {
                let first = count;
                count += place.mutants.len();
                (place, first)
            };
            let found = find::places(&text).context(path.to_owned())?;
            let mut places: Vec<_> = found.into_iter().map(numbered).collect();
            places.extend(planted::places(path, &text)?);
            sources.insert(path.to_owned(), Source { text, places, owners: Vec::new() });
            continue;
        }
        if path == "src/lib.rs" {
            bytes.splice(..0, *b"#![allow(warnings, unconditional_panic, arithmetic_overflow)]\n");
            bytes.extend(b"pub mod mutant;\n");
        }
        write(&copy.join(path), &bytes)?;
    }
    write(&copy.join("src/mutant.rs"), include_bytes!("../injected/switch.rs"))?;
    write(&copy.join(format!("sim/src/bin/{DRIVER}.rs")), include_bytes!("../injected/driver.rs"))?;
    Ok(sources)
}

impl Source {
    fn write(&mut self, path: &Path, dropped: &BTreeSet<usize>) -> Result<()> {
        let places = self.places.iter().map(|(place, first)| {
            let all = place.mutants.iter().zip(*first..);
            let kept = all.filter(|(_, number)| !dropped.contains(number));
            (place, kept.map(|((code, _), number)| Mutant { number, code: code.clone() }).collect())
        });
        let rewritten = rewrite(&self.text, places.collect());
        self.owners = rewritten.owners;
        write(path, rewritten.text.as_bytes())
    }
}

/// The mutants of the smallest place around one of an error's spans. An assignment that may be
/// skipped comes first, and then the primary span.
fn blame(error: &Value, sources: &BTreeMap<String, Source>) -> Option<Vec<usize>> {
    let is_skipped = |text: &Value| {
        text.as_str().is_some_and(|it| it.contains("skipped") || it.contains("initialized here"))
    };
    let mut spans: Vec<_> = error["spans"].as_array()?.iter().collect();
    spans.sort_by_key(|span| (!is_skipped(&span["label"]), span["is_primary"] != true));
    let notes = error["children"].as_array()?.iter().filter(|note| is_skipped(&note["message"]));
    notes.filter_map(|note| note["spans"].as_array()).flatten().chain(spans).find_map(|span| {
        let source = sources.get(span["file_name"].as_str()?)?;
        let (start, end) =
            (span["byte_start"].as_u64()? as usize, span["byte_end"].as_u64()? as usize);
        let around =
            source.owners.iter().filter(|(range, _)| range.start <= start && end <= range.end);
        around.min_by_key(|(range, _)| range.len()).map(|(_, numbers)| numbers.clone())
    })
}

/// A statement that may be skipped can keep a borrow alive, with no span on it. It lies between the
/// primary span and the one before, so the mutants there take the blame.
fn blame_between(error: &Value, sources: &BTreeMap<String, Source>) -> Option<Vec<usize>> {
    let spans = error["spans"].as_array()?;
    let start = |span: &Value| span["byte_start"].as_u64().map(|start| start as usize);
    let primary = spans.iter().find(|span| span["is_primary"] == true)?;
    let (source, to) = (sources.get(primary["file_name"].as_str()?)?, start(primary)?);
    let from = spans.iter().filter_map(start).filter(|&from| from < to).max()?;
    let between = source.owners.iter().filter(|(range, _)| from < range.start && range.end < to);
    Some(between.flat_map(|(_, numbers)| numbers.clone()).collect())
}

/// Builds the copy, drops the mutants that the errors point to, and repeats until there is none.
fn compile(
    target: &Path,
    copy: &Path,
    sources: &mut BTreeMap<String, Source>,
) -> Result<BTreeSet<usize>> {
    let mut dropped = BTreeSet::new();
    loop {
        sources.iter_mut().try_for_each(|(path, it)| it.write(&copy.join(path), &dropped))?;
        let mut cargo = Command::new("cargo");
        cargo.current_dir(copy).env("CARGO_TARGET_DIR", target).env("CARGO_INCREMENTAL", "1");
        let output =
            cargo.args(BUILD.split(' ')).arg(DRIVER).output().context("cannot run cargo")?;
        if output.status.success() {
            return Ok(dropped);
        }
        let (before, mut unexplained) = (dropped.len(), String::from_utf8(output.stderr)?);
        for line in str::from_utf8(&output.stdout)?.lines() {
            let error = &serde_json::from_str::<Value>(line)?["message"];
            let blamed = blame(error, sources).or_else(|| blame_between(error, sources));
            match blamed.filter(|numbers| error["level"] == "error" && !numbers.is_empty()) {
                Some(numbers) => dropped.extend(numbers),
                None => unexplained += error["rendered"].as_str().unwrap_or_default(),
            }
        }
        ensure!(dropped.len() > before, "no mutant explains why the copy fails:\n{unexplained}");
        eprintln!("{} mutants do not compile", dropped.len());
    }
}

/// Builds in `work`. In the project's own `target`, Cargo would take one build for the other.
pub fn build(root: &Path, work: &Path) -> Result<Build> {
    let copy = work.join("project");
    let mut sources = copy_project(root, &copy)?;
    let dropped = compile(&work.join("target"), &copy, &mut sources)?;
    if let Some((bug, _)) = dropped.first().and_then(|&first| planted::BUGS.get(first)) {
        bail!("the planted bug \"{bug}\" does not compile");
    }

    let mut mutants = Vec::new();
    for (path, source) in &sources {
        for (place, first) in &source.places {
            let line = source.text[..place.range.start].matches('\n').count() + 1;
            let all = place.mutants.iter().zip(*first..).filter(|(_, it)| !dropped.contains(it));
            mutants.extend(all.map(|((_, change), number)| Listed {
                number,
                path: path.clone(),
                line,
                what: format!("{}: {change}", place.function),
            }));
        }
    }
    // A planted bug may have several places.
    let mut listed = BTreeSet::new();
    mutants.retain(|mutant| listed.insert(mutant.number));
    Ok(Build { driver: work.join("target/release").join(DRIVER), mutants, dropped: dropped.len() })
}
