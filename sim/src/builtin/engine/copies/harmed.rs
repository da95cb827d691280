//! Whatever is done to a store, opening it gives the whole state or says that it does not.

use brownout::storage::{Tag, encode_key};
use brownout::{Engine, EntityId, StorageEngine};

use super::contents::{Contents, OwnKeys};
use super::objects::Casualties;
use super::{StoreCopy, WHOLE};
use crate::Result;
use crate::builtin::engine::compare::check_same_bits;
use crate::builtin::engine::copy_ops::{ObjectHarm, Trouble};
use crate::builtin::engine::damage::is_in_a_log;
use crate::builtin::engine::entity::OwnedEntry;
use crate::builtin::engine::scratch::{DB, EngineRun};
use crate::builtin::expect::{require, same, unexcused};
use crate::builtin::harm::{self, Harm, HarmKind, Hit, fingerprint};

/// What to do to a copy.
pub(crate) struct Harming<'a> {
    /// The engine has just taken a checkpoint.
    pub after_checkpoint: bool,
    /// How many keys of the caller's go into the backend first.
    pub own_keys: u8,
    pub objects: &'a [ObjectHarm],
    pub files: &'a [Harm],
    /// Whether it is verified and repaired too.
    pub repairs: bool,
    pub trouble: Option<Trouble>,
}

pub(super) struct HarmedCopy<'a> {
    pub copy: StoreCopy<'a>,
    pub hits: Vec<Hit>,
    pub casualties: Casualties,
    pub original: Contents,
    pub own_keys: OwnKeys,
    pub after_checkpoint: bool,
    /// Whether whatever it has lost can be noticed.
    pub must_tell: bool,
}

impl Harming<'_> {
    pub fn check(&self, engine: &Engine, run: &mut EngineRun) -> Result<()> {
        let Some(copy) = StoreCopy::of(run).filter(|_| !run.call_has_failed()) else {
            return Ok(());
        };
        let harmed = unexcused(WHOLE, "before the harm", self.inflict(engine, copy))?;
        let context = format_args!("after harm to {:?}", harmed.hits);
        let counter = unexcused(WHOLE, context, self.examine(&harmed))?;
        counter.into_iter().for_each(|name| run.count(name));
        Ok(())
    }

    fn inflict<'a>(&self, engine: &Engine, copy: StoreCopy<'a>) -> Result<HarmedCopy<'a>> {
        let own = |nth: u8| match nth % 3 {
            0 => (encode_key(EntityId::new(nth.into()), Tag::Meta, b"title"), vec![nth + 1; 40]),
            _ => (vec![b'k', nth], vec![nth; 300]),
        };
        let own_keys: OwnKeys = (0..self.own_keys.min(8)).map(own).collect();
        if !own_keys.is_empty() {
            let backend = copy.backend()?;
            own_keys.iter().try_for_each(|(key, value)| backend.put(key, value))?;
            backend.flush()?;
        }
        let casualties = Casualties::inflict(engine, &copy, self.objects)?;
        let hits = harm::inflict(&copy.disk, DB, self.files)?;
        // An end that was not sealed can go unnoticed, unless its whole segment goes. So can any end
        // together with the mark.
        let scratch = &copy.run.scratch;
        let is_sealed = self.after_checkpoint || scratch.sealed == scratch.commits;
        let must_tell = match hits.iter().filter(|it| is_in_a_log(&it.1)).collect::<Vec<_>>()[..] {
            [] => true,
            [(kind, _)] => is_sealed || *kind == HarmKind::Remove,
            _ => false,
        };
        let (original, after_checkpoint) = (Contents::of(engine), self.after_checkpoint);
        Ok(HarmedCopy { copy, hits, casualties, original, own_keys, after_checkpoint, must_tell })
    }

    /// Returns the counter for what came of a repair.
    fn examine(&self, harmed: &HarmedCopy) -> Result<Option<&'static str>> {
        let before = fingerprint(&harmed.copy.disk, DB)?;
        let opened = harmed.open()?;
        let mut repaired = None;
        if self.repairs {
            let verified = harmed.verify(opened.as_ref())?;
            repaired = harmed.repair(opened.is_some(), verified.as_ref(), self.trouble)?;
        }
        let after = fingerprint(&harmed.copy.disk, DB)?;
        same(WHOLE, "reading a damaged store has changed it", before, after)?;
        Ok(repaired)
    }
}

impl HarmedCopy<'_> {
    /// Whether the store was sound before this harm.
    pub fn was_sound(&self) -> bool {
        !self.copy.run.scratch.has_harmed
    }

    pub fn is_unharmed(&self) -> bool {
        self.hits.is_empty() && self.casualties.0.is_empty()
    }

    pub fn hit_only_the_log(&self) -> bool {
        self.casualties.0.is_empty() && self.hits.iter().all(|(_, path)| is_in_a_log(path))
    }

    /// Whether the only harm is to one sector of the log.
    pub fn hit_one_group(&self) -> bool {
        self.hit_only_the_log()
            && matches!(self.hits[..], [(HarmKind::Flip | HarmKind::ZeroSector, _)])
    }

    pub fn is_refusal(&self, error: &brownout::Error) -> bool {
        (error.is_damage() && !self.is_unharmed())
            || harm::explain(&self.hits, error)
            || (self.may_look_flat() && matches!(error, brownout::Error::Schema(_)))
    }

    /// An upgraded store that has lost all that the upgrade did is the flat store again.
    pub fn may_look_flat(&self) -> bool {
        self.copy.run.config.flat.is_some() && self.hits.iter().any(|it| it.1.ends_with("BROWNOUT"))
    }

    /// `None` if it is refused.
    fn open(&self) -> Result<Option<Engine>> {
        let opened = match self.copy.store(DB).read_only(true).open() {
            Err(error) if self.is_refusal(&error) => return Ok(None),
            opened => opened?,
        };
        let (original, hits) = (&self.original, &self.hits);
        if self.must_tell {
            let found = OwnedEntry::all_of(&opened);
            check_same_bits("those before the harm", &original.entries, &found)?;
        }
        require!(
            WHOLE,
            !(self.must_tell && self.after_checkpoint && self.hit_only_the_log())
                || original.status.checkpoint == opened.status().checkpoint,
            "after harm to {hits:?} the log ends before its last checkpoint, and opens"
        );
        let has_log = self.copy.end_of_log()?.is_some() || self.may_look_flat();
        require!(WHOLE, has_log, "after harm to {hits:?} it opens without a log");
        Ok(Some(opened))
    }
}
