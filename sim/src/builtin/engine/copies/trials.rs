//! Short scenarios, each of which starts from whatever state the run has reached.

use brownout::Error::Poisoned;
use brownout::{AlwaysYes, Engine, EntityId, Selection};

use super::StoreCopy;
use super::contents::Contents;
use crate::builtin::engine::copy_ops::Trial;
use crate::builtin::engine::ops::{SIGNALS, schema};
use crate::builtin::engine::scratch::{DB, EngineRun};
use crate::builtin::expect::{MISUSE, refuses, require, same, unexcused};
use crate::builtin::harm::{self, Harm};
use crate::builtin::tampering::{self, Tampering};
use crate::{Fault, Result};

impl Trial {
    pub fn check(&self, run: &mut EngineRun) -> Result<()> {
        let Some(copy) = StoreCopy::of(run).filter(|_| !run.scratch.has_harmed) else {
            return Ok(());
        };
        let result = match self {
            Self::Misuse => copy.check_misuse(),
            Self::Reader => copy.check_reader(),
            Self::FailedSync { in_backend } => copy.check_failed_sync(*in_backend),
            Self::Background => copy.check_background(),
            Self::Closing => copy.check_closing(),
            Self::FailedClosing => copy.check_failed_closing(),
            Self::LaneLoss(loss) => copy.check_lane_loss(*loss),
            Self::DamageBeforeTear => copy.check_damage_before_a_tear(),
            Self::Cleaning => copy.check_cleaning(),
            Self::Rewriting => copy.check_rewriting(),
            Self::Scrubbing => copy.check_scrubbing(),
            Self::Removals => copy.check_removals(),
            Self::Export(tampering) => copy.check_export(tampering),
            Self::ExportOfDamage(harms) => copy.check_export_of_damage(harms),
        };
        unexcused("liveness", format_args!("on a copy of the store, {self:?} failed"), result)?;
        run.count("trials_on_a_copy");
        Ok(())
    }
}

impl StoreCopy<'_> {
    pub fn open(&self) -> Result<Engine> {
        Ok(self.store(DB).confirmation(AlwaysYes).open()?)
    }

    /// Commits one event.
    pub fn touch(&self, engine: &Engine) -> brownout::Result<()> {
        engine.record(SIGNALS[0].0, EntityId::new(1), 1.0, self.env.now()).map(drop)
    }

    /// The engine then refuses every change, and leaves the disk alone even when it is dropped.
    fn check_failed_sync(&self, in_backend: bool) -> Result<()> {
        const INVARIANT: &str = "failed-sync";
        let engine = self.open()?;
        let named = engine.create_checkpoint(None)?.id;
        self.touch(&engine)?;
        self.disk.inject(Fault::FailedSync, 0);
        let first = if in_backend { engine.checkpoint() } else { self.touch(&engine) };
        // A sync that only ends one of the backend's files closes the backend, as the next write finds.
        let second = engine.checkpoint();
        require!(INVARIANT, first.is_err() && second.is_err(), "a failed sync went unnoticed");

        let (before, calls) = (Contents::of(&engine), self.disk.calls());
        refuses!(self.touch(&engine), Poisoned(cause) if !cause.contains("panicked"));
        refuses!(engine.tick(), Poisoned(_));
        refuses!(engine.checkpoint(), Poisoned(_));
        refuses!(engine.create_checkpoint(None), Poisoned(_));
        refuses!(engine.pin_checkpoint(named, true), Poisoned(_));
        refuses!(engine.delete_checkpoint(named), Poisoned(_));
        refuses!(engine.delete(&Selection::Entity(EntityId::new(1))), Poisoned(_));
        refuses!(engine.rollback(named), Poisoned(_));
        if engine.schema().signals().len() < SIGNALS.len() {
            refuses!(engine.add_signals(&schema(SIGNALS.len())), Poisoned(_));
        }
        same(INVARIANT, "the engine has gone on using the disk", calls, self.disk.calls())?;
        before.check_all(MISUSE, "those before the refusals", &Contents::of(&engine))
    }

    fn check_export(&self, tampering: &Tampering) -> Result<()> {
        let engine = self.open()?;
        let mut has_mark = false;
        tampering.check(&self.disk, &self.env, |dest| {
            let stamp = engine.export(dest)?;
            let files = harm::files_under(&self.disk, dest);
            has_mark = files.iter().any(|path| path.extension().is_some_and(|it| it == "mark"));
            Ok(stamp)
        })?;
        require!(tampering::INVARIANT, has_mark, "an export does not say how far its log has got");
        Ok(())
    }

    /// No export is made that cannot be imported.
    fn check_export_of_damage(&self, harms: &[Harm]) -> Result<()> {
        let engine = self.open()?;
        let hits = harm::inflict(&self.disk, DB, harms)?;
        match engine.export("export") {
            Err(_) if !hits.is_empty() => {
                let is_there = self.disk.exists("export")?;
                require!(tampering::INVARIANT, !is_there, "an export has failed, and is there");
            }
            stamp => {
                let imported = brownout::transfer::import(&self.env, "export", "import")?;
                same(tampering::INVARIANT, "an import has another stamp", stamp?, imported.stamp)?;
            }
        }
        self.disk.halt();
        Ok(())
    }
}
