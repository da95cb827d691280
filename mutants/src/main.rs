//! Measures how many small wrong changes to the engine the campaigns catch, with no other test.
//!
//! It builds once, with all mutants behind a run-time switch (mutant schemata). Each mutant then
//! gets only the seeds that reach it, and stops at the first that fails.

mod find;
mod planted;
mod rewrite;
mod schemata;
mod trial;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use xxhash_rust::xxh3::xxh3_64;

use crate::schemata::Listed;
use crate::trial::{Baseline, Class};

const USAGE: &str = "\
Usage: .ci/mutants [--seeds N] [--runs N] [--sample N] [--skip N] [--only TEXT] [--again CLASS,...]

  --seeds N          the seeds of `engine` to choose from, and of the others in proportion (20000)
  --runs N           the most runs for each mutant (2000)
  --sample N         only so many mutants, chosen by a hash of each one's file and change
  --skip N           not the first so many in that order, for a sample that nobody has looked at
  --only TEXT        only the mutants whose file, function or change has this text
  --again CLASS,...  only those that the last results lack, or have in one of these classes";

struct Options {
    seeds: u64,
    runs: usize,
    sample: usize,
    skip: usize,
    only: String,
    again: Option<BTreeSet<String>>,
}

fn options() -> Result<Options> {
    let mut options = Options {
        seeds: 20_000,
        runs: 2000,
        sample: usize::MAX,
        skip: 0,
        only: String::new(),
        again: None,
    };
    let mut arguments = std::env::args().skip(1);
    while let Some(flag) = arguments.next() {
        let value = arguments.next().context(USAGE)?;
        match flag.as_str() {
            "--seeds" => options.seeds = value.parse().context(USAGE)?,
            "--runs" => options.runs = value.parse().context(USAGE)?,
            "--sample" => options.sample = value.parse().context(USAGE)?,
            "--skip" => options.skip = value.parse().context(USAGE)?,
            "--only" => options.only = value,
            "--again" => options.again = Some(value.split(',').map(str::to_owned).collect()),
            _ => bail!(USAGE),
        }
    }
    Ok(options)
}

/// The results in a file, by path and change. Lines move as the code changes, so they do not count;
/// equal changes in one function are told apart by their order.
fn earlier_results(path: &Path) -> BTreeMap<(String, String), Vec<(Class, String)>> {
    let mut results = BTreeMap::<_, Vec<_>>::new();
    for line in fs::read_to_string(path).unwrap_or_default().lines().rev() {
        if let [class, path, _line, what, evidence] = line.split('\t').collect::<Vec<_>>()[..]
            && let Some(class) = Class::ALL.into_iter().find(|it| it.name() == class)
        {
            results.entry((path.into(), what.into())).or_default().push((class, evidence.into()));
        }
    }
    results
}

fn print_table(counts: &BTreeMap<String, [usize; 5]>) {
    let row = |name: &str, counts: [usize; 5]| {
        let [caught, hangs, changed, ..] = counts;
        let share = 100.0 * (caught + hangs) as f64 / (caught + hangs + changed).max(1) as f64;
        println!("{name:12}{} {share:9.1}%", counts.map(|count| format!("{count:10}")).concat());
    };
    println!(
        "{:12}{}   of first three",
        "",
        Class::ALL.map(|it| format!("{:>10}", it.name())).concat()
    );
    counts.iter().for_each(|(module, counts)| row(module, *counts));
    row("all", std::array::from_fn(|class| counts.values().map(|it| it[class]).sum()));
}

fn main() -> Result<()> {
    let options = options()?;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("no project")?;
    let work = root.join("target/mutants");
    let mut build = schemata::build(root, &work)?;
    build.mutants.sort_by_cached_key(|Listed { number, path, what, .. }| {
        (*number >= planted::BUGS.len(), xxh3_64(format!("{path} {what}").as_bytes()))
    });
    eprintln!("{} mutants compile, and {} do not", build.mutants.len(), build.dropped);
    let baseline = Baseline::record(&build.driver, options.seeds, options.runs)?;

    let (results, partial) = (work.join("results.tsv"), work.join("partial.tsv"));
    let mut earlier = earlier_results(&results);
    let (mut file, mut counts) = (File::create(&partial)?, BTreeMap::<_, [usize; 5]>::new());
    let mut missed = 0;
    for (index, Listed { number, path, line, what }) in build.mutants.iter().enumerate() {
        let before = earlier.get_mut(&(path.clone(), what.clone())).and_then(Vec::pop);
        let is_settled = |(class, _): &(Class, _)| {
            options.again.as_ref().is_some_and(|again| !again.contains(class.name()))
        };
        let is_planted = *number < planted::BUGS.len();
        let place = index.checked_sub(planted::BUGS.len() + options.skip);
        let is_chosen = (is_planted || place.is_some_and(|place| place < options.sample))
            && (path.contains(&options.only) || what.contains(&options.only));
        let (class, evidence) = match before {
            Some(result) if !is_chosen || is_settled(&result) => result,
            None if !is_chosen => continue,
            _ => baseline.judge(&build.driver, *number)?,
        };
        writeln!(file, "{}\t{path}\t{line}\t{what}\t{evidence}", class.name())?;
        if is_planted {
            println!("{}: {what}: {evidence}", class.name());
            missed += usize::from(class > Class::Hangs);
            continue;
        }
        let module = path.split(['/', '.']).nth(1).unwrap_or_default();
        counts.entry(module.replace("export", "transfer")).or_default()[class as usize] += 1;
    }
    fs::rename(partial, &results)?;
    print_table(&counts);
    println!("Each mutant is in {}.", results.display());
    ensure!(missed == 0, "{missed} planted bugs were not caught");
    Ok(())
}
