//! Prints the manual's verdicts on five Rust stores, and fails if the manual says anything else.
//!
//! Usage: `cargo run -- [STORE [COLUMN]]`. Each failure's report goes to standard error.

mod fjall;
mod okaywal;
mod redb;
mod sled;
mod surrealkv;

use std::path::Path;
use std::process::ExitCode;

use brownout_sim::{Ack, Claims, Fault, PathSubject, Profile, Result, Rng, Simulation};

const MANUAL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/verdicts.md");
const SEEDS: u64 = 20;

#[derive(Clone, Copy)]
struct Column {
    name: &'static str,
    profile: Profile,
    faults: &'static [Fault],
    /// Whether crashes come while the store is being created, too.
    is_new: bool,
    /// Says how much to try.
    scope: fn(Simulation) -> Simulation,
}

const fn crashes(name: &'static str, profile: Profile) -> Column {
    Column { name, profile, faults: &[], is_new: false, scope: |it| it.seeds(SEEDS) }
}

const COLUMNS: [Column; 3] = [
    Column { is_new: true, ..crashes("creation", Profile::ProcessKill) },
    Column { faults: &[Fault::NoSpace, Fault::IoError], ..crashes("errors", Profile::ProcessKill) },
    crashes("ext4-ordered", Profile::Ext4Ordered),
];

/// These find public bugs. They are not in the manual's table, and run only by name.
const OTHER_COLUMNS: [Column; 2] = [
    crashes("posix", Profile::Posix),
    Column {
        faults: &[Fault::TornSector],
        scope: |it| it.seeds(1).exhaustive(2).max_states(3).kill_recoveries(),
        ..crashes("torn-search", Profile::Ext4Ordered)
    },
];

/// A subject as one column tests it.
struct Under<S>(Column, S);

impl<S: PathSubject> PathSubject for Under<S> {
    type Op = S::Op;
    type Store = S::Store;
    type State = S::State;

    fn generate(&self, rng: &mut Rng) -> S::Op {
        self.1.generate(rng)
    }

    fn update(&self, state: &mut S::State, op: &S::Op) {
        self.1.update(state, op);
    }

    fn create(&self, dir: &Path) -> Result<()> {
        if self.0.is_new { Ok(()) } else { self.1.create(dir) }
    }

    fn open(&self, dir: &Path) -> Result<S::Store> {
        self.1.open(dir)
    }

    fn apply(&self, store: &mut S::Store, op: &S::Op) -> Result<Ack> {
        self.1.apply(store, op)
    }

    fn observe(&self, store: &mut S::Store) -> Result<S::State> {
        self.1.observe(store)
    }

    fn close(&self, store: S::Store) -> Result<Ack> {
        self.1.close(store)
    }

    fn claims(&self) -> Claims {
        Claims::new().without(Fault::ALL).with(self.0.faults)
    }
}

type Test = fn(Column) -> Simulation;

const STORES: [(&str, Test); 5] = [
    ("fjall", |column| Simulation::on_path(Under(column, fjall::Fjall))),
    ("okaywal", |column| Simulation::on_path(Under(column, okaywal::OkayWal))),
    ("redb", |column| Simulation::on_path(Under(column, redb::Redb))),
    ("sled", |column| Simulation::on_path(Under(column, sled::Sled))),
    ("surrealkv", |column| Simulation::on_path(Under(column, surrealkv::SurrealKv))),
];

fn verdict(store: &str, test: Test, column: Column) -> &'static str {
    let simulation = test(column).name(store).profile(column.profile);
    let report = (column.scope)(simulation.max_failures(usize::MAX)).run();
    eprintln!("{store}, {}:\n{report}", column.name);
    match report.failures() {
        [] => "passes",
        all if all.iter().any(|failure| failure.invariant() == "harness") => "no verdict",
        _ => "fails",
    }
}

/// The cell in the manual's row for `store`, whose first cell also holds the release.
fn in_manual<'m>(manual: &'m str, store: &str, column: usize) -> Option<&'m str> {
    let (_, section) = manual.split_once("\n## Five Rust stores\n")?;
    let row = section.lines().find(|line| line.starts_with(&format!("| {store} ")))?;
    row.split('|').nth(2 + column)?.split_whitespace().next()
}

fn main() -> ExitCode {
    let manual = std::fs::read_to_string(MANUAL).unwrap_or_default();
    let (only_store, only_column) = (std::env::args().nth(1), std::env::args().nth(2));
    let stores = STORES.iter().filter(|it| only_store.as_ref().is_none_or(|name| name == it.0));
    let columns = COLUMNS.iter().chain(&OTHER_COLUMNS).enumerate().filter(|(at, it)| {
        only_column.as_ref().map_or(*at < COLUMNS.len(), |name| name == it.name)
    });
    let (mut cells, mut differences) = (0, 0);
    for &(store, test) in stores {
        for (at, &column) in columns.clone() {
            let found = verdict(store, test, column);
            let differs = at < COLUMNS.len() && in_manual(&manual, store, at) != Some(found);
            let remark = if differs { "  <- the manual differs" } else { "" };
            println!("{store}, {}: {found}{remark}", column.name);
            (cells, differences) = (cells + 1, differences + u32::from(differs));
        }
    }
    if cells == 0 {
        let columns: Vec<_> = COLUMNS.iter().chain(&OTHER_COLUMNS).map(|it| it.name).collect();
        let stores = STORES.map(|it| it.0);
        eprintln!("the stores are {}; the columns are {}", stores.join(", "), columns.join(", "));
        return ExitCode::from(2);
    }
    ExitCode::from(u8::from(differences > 0))
}
