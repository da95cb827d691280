//! Checkpoints that have a name, and can be rolled back to.

use super::checkpointer::{Checkpointer, Ready};
use super::{Core, Engine, Preview};
use crate::checkpoint::{Catalog, CheckpointInfo, Named};
use crate::env::{Knob, Sometimes};
use crate::{CrashPoint, Error, Generation, Result};

const MAX_NAME_BYTES: usize = 128;

impl Engine {
    /// Takes a checkpoint while writers go on, and applies the retention. The default name is
    /// `checkpoint-<time>`. A name has 1 to 128 bytes, no control characters, and no leading `#`.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// engine.record("view", film, 1.0, noon)?;
    /// let info = engine.create_checkpoint(Some("release-1"))?;
    /// assert_eq!(info.events, 1);
    /// assert_eq!(engine.checkpoints(), [info]);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::InvalidInput`] for a name that breaks those rules, or if the store would keep more
    /// than 10,000. Otherwise it fails as any write may: see [`Engine`](Engine#errors).
    pub fn create_checkpoint(&self, name: Option<&str>) -> Result<CheckpointInfo> {
        self.create_named(name, false)
    }

    /// Like [`create_checkpoint`](Self::create_checkpoint), but pinned from the start, so that it
    /// takes the place of no other.
    ///
    /// # Errors
    ///
    /// Those of [`create_checkpoint`](Self::create_checkpoint).
    pub fn create_pinned_checkpoint(&self, name: Option<&str>) -> Result<CheckpointInfo> {
        self.create_named(name, true)
    }

    fn create_named(&self, name: Option<&str>, pinned: bool) -> Result<CheckpointInfo> {
        let core = &*self.core;
        let name = match name {
            Some(name) => checked_name(name)?.to_owned(),
            None => format!(
                "checkpoint-{}",
                crate::Timestamp::from_secs(core.objects.env.now().as_secs())
            ),
        };
        let mut checkpointer = core.checkpointer();
        let lane = checkpointer.prepare(core)?;
        let pending = checkpointer.cut(core, &core.writer(), lane);
        let ready = checkpointer.store(core, None, pending)?;
        let mut catalog = checkpointer.catalog_to_change(core);
        let info = enlist(core, &mut catalog, &ready, name, None, pinned)?;
        checkpointer.publish_named(core, catalog, &[ready]).map(|()| info)
    }

    /// The named and automatic checkpoints, newest first.
    pub fn checkpoints(&self) -> Vec<CheckpointInfo> {
        self.core
            .checkpointer()
            .catalog
            .named
            .iter()
            .rev()
            .map(|named| named.info.clone())
            .collect()
    }

    /// The one checkpoint that `text` can mean: a name, an id, or `#` and an id. If it could mean
    /// several, that is an error which lists them.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// let first = engine.create_checkpoint(Some("nightly"))?;
    /// assert_eq!(engine.find_checkpoint("nightly")?, first);
    /// engine.create_checkpoint(Some("nightly"))?;
    /// assert!(matches!(engine.find_checkpoint("nightly"), Err(Error::AmbiguousCheckpoint { .. })));
    /// assert_eq!(engine.find_checkpoint(&format!("#{}", first.id))?, first);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::UnknownCheckpoint`] if the text means none, and [`Error::AmbiguousCheckpoint`] if
    /// it could mean several.
    pub fn find_checkpoint(&self, text: &str) -> Result<CheckpointInfo> {
        let id = text.strip_prefix('#').unwrap_or(text).parse().ok().map(Generation::new);
        let mut found = self.checkpoints();
        found.retain(|info| Some(info.id) == id || info.name == text);
        if found.len() > 1 {
            let ids: Vec<_> = found.iter().map(|info| format!("#{}", info.id)).collect();
            return Err(Error::AmbiguousCheckpoint {
                given: text.to_owned(),
                candidates: ids.join(", "),
            });
        }
        found.pop().ok_or_else(|| Error::UnknownCheckpoint(text.to_owned()))
    }

    /// Sets whether retention leaves a checkpoint alone.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// let id = engine.create_checkpoint(Some("release-1"))?.id;
    /// engine.pin_checkpoint(id, true)?;
    /// assert!(engine.checkpoints()[0].pinned);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::UnknownCheckpoint`]. Otherwise it fails as any write may: see
    /// [`Engine`](Engine#errors).
    pub fn pin_checkpoint(&self, id: Generation, pinned: bool) -> Result<()> {
        let core = &*self.core;
        let mut checkpointer = core.checkpointer();
        let mut catalog = checkpointer.catalog_to_change(core);
        let index = position(&catalog, id)?;
        catalog.named[index].info.pinned = pinned;
        checkpointer.publish_named(core, catalog, &[])
    }

    /// Deletes a checkpoint, pinned or not, once that is confirmed. The chunks that only it used are
    /// freed; what recovery needs stays.
    ///
    /// ```
    #[doc = include_str!("../doctest_prelude.txt")]
    /// let id = engine.create_checkpoint(None)?.id;
    /// engine.delete_checkpoint(id)?;
    /// assert_eq!(engine.checkpoints(), []);
    /// # Ok::<(), brownout::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::UnknownCheckpoint`], or [`Error::Refused`] if it is not confirmed. Otherwise it
    /// fails as any write may: see [`Engine`](Engine#errors).
    pub fn delete_checkpoint(&self, id: Generation) -> Result<()> {
        let core = &*self.core;
        let info = core.named(id)?.info;
        core.confirm(|| Preview {
            operation: format!("delete checkpoint #{id}"),
            count: 1,
            samples: vec![format!(
                "{:?}, taken {}, with {} events",
                info.name, info.created, info.events
            )],
        })?;
        let mut checkpointer = core.checkpointer();
        let mut catalog = checkpointer.catalog_to_change(core);
        catalog.named.remove(position(&catalog, id)?);
        checkpointer.publish_named(core, catalog, &[])
    }
}

impl Core {
    pub(super) fn named(&self, id: Generation) -> Result<Named> {
        let catalog = &self.checkpointer().catalog;
        position(catalog, id).map(|index| catalog.named[index].clone())
    }

    pub(super) fn confirm(&self, preview: impl FnOnce() -> Preview) -> Result<()> {
        self.writer().check()?;
        if !self.policy.confirm || self.confirmation.confirm(&preview()) {
            Ok(())
        } else {
            Err(Error::Refused)
        }
    }
}

impl Checkpointer {
    fn publish_named(&mut self, core: &Core, catalog: Catalog, heads: &[Ready]) -> Result<()> {
        core.objects.env.reach(CrashPoint::NamedPreCommit);
        self.publish(core, &mut core.writer(), catalog, heads, None)?;
        core.objects.env.reach(CrashPoint::NamedPostCommit);
        self.clean_or_warn(core);
        Ok(())
    }
}

pub(super) fn position(catalog: &Catalog, id: Generation) -> Result<usize> {
    let index = catalog.named.iter().position(|named| named.info.id == id);
    index.ok_or_else(|| Error::UnknownCheckpoint(format!("#{id}")))
}

/// Adds a stored checkpoint to the catalog's list, and applies the retention.
pub(super) fn enlist(
    core: &Core,
    catalog: &mut Catalog,
    ready: &Ready,
    name: String,
    trigger: Option<String>,
    pinned: bool,
) -> Result<CheckpointInfo> {
    let manifest = &ready.stored.manifest;
    let info = CheckpointInfo {
        id: manifest.generation,
        name,
        created: core.objects.env.now(),
        trigger,
        pinned,
        sequence: manifest.position.sequence,
        events: manifest.events,
        entries: manifest.entries,
        bytes: manifest.bytes(),
    };
    catalog.named.push(Named { info: info.clone(), hash: ready.stored.head.manifest.hash });
    catalog.apply_retention();
    let most = core.objects.env.knob(Knob::NamedCheckpoints);
    if catalog.named.len() > most {
        core.objects.env.sometimes(Sometimes::CheckpointIsOneTooMany, true);
        return Err(Error::InvalidInput(format!(
            "a store keeps at most {most} checkpoints; delete some"
        )));
    }
    Ok(info)
}

fn checked_name(name: &str) -> Result<&str> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len())
        || name.starts_with('#')
        || name.contains(char::is_control)
    {
        let shown: String = name.chars().take(MAX_NAME_BYTES).collect();
        return Err(Error::InvalidInput(format!(
            "{shown:?} cannot name a checkpoint: use 1 to {MAX_NAME_BYTES} bytes, with no control \
             character and no leading '#'"
        )));
    }
    Ok(name)
}
