//! Ending a store's life.

use brownout_model::disk::CrashStats;
use brownout_model::image::Loss;
use brownout_model::trace::At;

use super::execution::Execution;
use super::panics::catch;
use crate::case::{Action, CrashKind};
use crate::check::Violation;
use crate::{Fault, Profile, Restart, Subject};

impl<S: Subject> Execution<'_, S> {
    pub fn count_crash(&mut self, action: Action<&S::Op>, at: &At) {
        if let At::Point(name) = at {
            self.run.tally.crash_points.add(name.clone(), 1);
        }
        match (action, at) {
            (_, At::End) => {}
            (Action::Open, _) => self.run.count("crashes_in_open"),
            (Action::Close, _) => self.run.count("crashes_in_close"),
            _ => self.run.count("crashes_in_operation"),
        }
    }

    pub fn restart(&mut self, how: Restart) -> Result<(), Violation> {
        let kind = match how {
            Restart::Close => return self.implied(Action::Close),
            Restart::Kill => CrashKind::Kill,
            Restart::PowerLossLosingAll => CrashKind::PowerLoss(Loss::All),
            Restart::PowerLoss => {
                let seed = self.run.disk.digest() as u32;
                CrashKind::PowerLoss(Loss::Random {
                    seed,
                    stale: false,
                    garble: false,
                    tear: false,
                })
            }
        };
        self.crash(&kind);
        Ok(())
    }

    fn crash(&mut self, kind: &CrashKind) {
        self.end_life();
        self.begin_life(kind);
    }

    pub fn end_life(&mut self) {
        self.run.disk.machine().halted = true;
        if let Some(store) = &mut self.store {
            // Like a destructor, the hook may well panic on a dead disk.
            let _ = catch(|| {
                self.subject.before_crash(store, &mut self.run);
                Ok(())
            });
        }
        self.drop_store();
    }

    pub fn begin_life(&mut self, kind: &CrashKind) -> CrashStats {
        let loss = match kind {
            CrashKind::PowerLoss(loss) if self.run.profile != Profile::ProcessKill => Some(loss),
            _ => None,
        };
        let stats = self.run.disk.machine().restart(loss);
        let tally = &mut self.run.tally;
        tally.crashes += 1;
        tally.counters.add(if loss.is_some() { "power_losses" } else { "process_kills" }, 1);
        if stats.torn {
            tally.counters.add("torn_writes", 1);
        }
        for (fault, came) in [
            (Fault::StaleBytes, stats.stale),
            (Fault::GarbledSector, stats.garbled),
            (Fault::TornSector, stats.torn_sector),
        ] {
            if came {
                tally.faults.add(fault.name(), 1);
            }
        }
        stats
    }

    pub fn drop_store(&mut self) {
        let _ = catch(|| {
            self.store = None;
            Ok(())
        });
    }
}
