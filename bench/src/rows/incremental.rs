//! A checkpoint after 1% of the entries changed, beside a full one, on each backend.
//!
//! The engine alternates two lanes, and a delta holds the changes since its own lane's last
//! checkpoint. So in the steady state, which is what is measured, it holds about 2% of the entries.
//! The series is long enough for each lane to be verified again and to be written again in full. The
//! target is for the median, and the mean shows what those add. The full checkpoint is the faster of
//! the two that filled the lanes. Bytes are those of the keys and values that are new in the backend.
//!
//! A stall is the longest that any one commit takes, its sync included, for a thread that commits
//! single events throughout some further checkpoints. After each, the same thread writes for as long
//! with no checkpoint, which shows the stalls that are the machine's own. At the end the store must
//! restore to the state that it had.

use std::collections::HashSet;
use std::sync::Barrier;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use brownout::Engine;

use crate::context::Context;
use crate::ledger::{self, BACKENDS, Ledger};
use crate::measure::{median, timed};
use crate::table::Figure::{self, Bytes, Seconds};
use crate::table::{Line, Target, count};

pub fn run(context: &Context) -> Result<Vec<Line>> {
    let mut lines = Vec::new();
    for backend in BACKENDS {
        let mut ledger = Ledger::fill(context, backend, context.entries())?;
        let [first, second] = ledger.full_seconds;
        let full = [first.min(second), ledger.stored_bytes(ledger.checkpoint_keys()?)?];
        let series = series(&mut ledger, context.size(110, 6))?;
        let [during, without] = stalls(&mut ledger, context.size(20, 2))?;
        ledger.close()?.restore()?;

        let entries = count(context.entries());
        let work = format!("Checkpoint after 1% of {entries} entries changed ({})", backend.name());
        let units = [("time", Seconds as fn(f64) -> Figure), ("bytes", Bytes)];
        for (cost, (name, unit)) in units.into_iter().enumerate() {
            let line = |average, value| {
                Line::new(format!("{work}: {average} {name}"), unit(value))
                    .beside("a full one", unit(full[cost]))
            };
            let mean = series.iter().map(|costs| costs[cost]).sum::<f64>() / series.len() as f64;
            lines.push(line("median", median(&series, |it| it[cost])).target(Target::Within(0.08)));
            lines.push(line("mean", mean));
        }
        lines.push(
            Line::new(format!("{work}: a writer's worst commit"), Seconds(during))
                .beside("no checkpoint", Seconds(without))
                .target(Target::Reach(Seconds(0.010))),
        );
    }
    Ok(lines)
}

/// The seconds and the new bytes of each checkpoint in the steady state.
fn series(ledger: &mut Ledger, checkpoints: usize) -> Result<Vec<[f64; 2]>> {
    // The keys of each lane's last checkpoint. They are known from the third step on, which is also
    // when a delta first spans two changes.
    let mut lanes = [HashSet::new(), HashSet::new()];
    let mut series = Vec::new();
    for step in 0..lanes.len() + checkpoints {
        ledger.change_one_percent()?;
        let seconds = ledger::checkpoint(&ledger.engine)?;
        let keys: HashSet<_> = ledger.checkpoint_keys()?.into_iter().collect();
        if step >= lanes.len() {
            let new = keys.difference(&lanes[step % 2]).cloned();
            series.push([seconds, ledger.stored_bytes(new)?]);
        }
        lanes[step % 2] = keys;
    }
    Ok(series)
}

/// The seconds of the worst commit during these checkpoints, and of the worst with none.
fn stalls(ledger: &mut Ledger, checkpoints: usize) -> Result<[f64; 2]> {
    let (mut during, mut without) = (0f64, 0f64);
    for _ in 0..checkpoints {
        ledger.change_one_percent()?;
        let (seconds, worst) = worst_commit(ledger, ledger::checkpoint)?;
        during = during.max(worst);
        let idle = |_: &Engine| {
            thread::sleep(Duration::from_secs_f64(seconds));
            Ok(())
        };
        without = without.max(worst_commit(ledger, idle)?.1);
    }
    Ok([during, without])
}

/// Runs `work` beside a writer, and also returns the seconds of the writer's worst commit.
fn worst_commit<T>(
    ledger: &mut Ledger,
    work: impl FnOnce(&Engine) -> Result<T>,
) -> Result<(T, f64)> {
    let (engine, events) = ledger.traffic();
    let (ready, done) = (Barrier::new(2), AtomicBool::new(false));
    thread::scope(|scope| {
        let writer = scope.spawn(|| -> Result<f64> {
            ready.wait();
            let mut worst = 0f64;
            for event in events {
                worst = worst.max(timed(|| ledger::commit(engine, [event]))?.1);
                if done.load(Relaxed) {
                    break;
                }
            }
            Ok(worst)
        });
        ready.wait();
        let outcome = work(engine);
        done.store(true, Relaxed);
        Ok((outcome?, writer.join().expect("the writer panicked")?))
    })
}
