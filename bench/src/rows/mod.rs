//! The rows, a module for each.

mod checkpoint;
mod durable;
pub mod feed;
mod file_cycle;
mod hardest;
mod incremental;
mod lookup;
mod names;
mod recording;
mod restore;
mod rollback;
mod runs;
mod size;
mod states;
mod threads;

use std::fmt;

use anyhow::Result;
use clap::ValueEnum;

use crate::context::Context;
use crate::table::Line;

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Row {
    /// Simulated runs of the engine, on one core and on two
    Runs,
    /// The time to find the ten hardest planted bugs
    Hardest,
    /// A log, a checkpoint and a crash on the simulated disk
    FileCycle,
    /// Programs under the recorder of `exec`, and alone
    Recording,
    /// A crash state of a PostgreSQL cluster, and of a 10 GB directory
    States,
    /// Durable events in batches of 1, 100 and 10,000
    Durable,
    /// 64 threads that commit single events
    Threads,
    /// A full checkpoint and a restore of 1M entries
    Checkpoint,
    /// A restore of 10M entries
    Restore,
    /// A checkpoint after 1% of the entries changed
    Incremental,
    /// A sparse entry on disk and in memory
    Size,
    /// A named checkpoint and a rollback
    Rollback,
    /// 10M names in memory
    Names,
    /// One entity of a closed store of 10M entries
    Lookup,
    /// Loading and reading a feed store of 10M keys
    Feed,
}

impl Row {
    pub fn run(self, context: &Context) -> Result<Vec<Line>> {
        match self {
            Self::Runs => runs::run(context),
            Self::Hardest => hardest::run(context),
            Self::FileCycle => file_cycle::run(context),
            Self::Recording => recording::run(context),
            Self::States => states::run(context),
            Self::Durable => durable::run(context),
            Self::Threads => threads::run(context),
            Self::Checkpoint => checkpoint::run(context),
            Self::Restore => restore::run(context),
            Self::Incremental => incremental::run(context),
            Self::Size => size::run(context),
            Self::Rollback => rollback::run(context),
            Self::Names => names::run(context),
            Self::Lookup => lookup::run(context),
            Self::Feed => feed::run(context),
        }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
