//! Ending a store's life.

use super::Violation;
use super::case::{Action, Blow};
use super::execution::Execution;
use super::panics::catch;
use crate::disk::{Aftermath, At, Loss};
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
        let blow = match how {
            Restart::Close => return self.implied(Action::Close),
            Restart::Kill => Blow::Kill,
            Restart::PowerLossLosingAll => Blow::PowerLoss(Loss::All),
            Restart::PowerLoss => {
                let dice = self.run.disk.digest() as u32;
                Blow::PowerLoss(Loss::Random { dice, stale: false, garble: false })
            }
        };
        self.crash(&blow);
        Ok(())
    }

    pub fn crash(&mut self, blow: &Blow) -> Aftermath {
        self.run.disk.machine().halted = true;
        if let Some(store) = &mut self.store {
            // Like a destructor, the hook may well panic on a dead disk.
            let _ = catch(|| {
                self.subject.before_crash(store, &mut self.run);
                Ok(())
            });
        }
        self.drop_store();
        let loss = match blow {
            Blow::PowerLoss(loss) if self.run.profile != Profile::ProcessKill => Some(loss),
            _ => None,
        };
        let aftermath = self.run.disk.machine().restart(loss);
        let tally = &mut self.run.tally;
        tally.crashes += 1;
        tally.counters.add(if loss.is_some() { "power_losses" } else { "process_kills" }, 1);
        if aftermath.torn {
            tally.counters.add("torn_writes", 1);
        }
        for (fault, came) in
            [(Fault::StaleBytes, aftermath.stale), (Fault::GarbledSector, aftermath.garbled)]
        {
            if came {
                tally.faults.add(fault.name(), 1);
            }
        }
        aftermath
    }

    pub fn drop_store(&mut self) {
        let _ = catch(|| {
            self.store = None;
            Ok(())
        });
    }
}
