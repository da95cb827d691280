//! Harm to the chunks, manifests and index pages of checkpoints, wherever the backend keeps them.

use std::collections::BTreeSet;
use std::path::Path;

use brownout::{Engine, Generation, StorageEngine};

use super::{StoreCopy, WHOLE};
use crate::builtin::engine::copy_ops::{Fate, ObjectHarm};
use crate::builtin::engine::leaks::stored_checkpoints;
use crate::builtin::engine::scratch::DB;
use crate::builtin::harm::files_under;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Manifest,
    Chunk,
    IndexPage,
}

/// An object of one checkpoint. Several may share it.
#[derive(Debug)]
pub(super) struct Object {
    pub checkpoint: Generation,
    pub role: Role,
    pub key: Vec<u8>,
    value: Vec<u8>,
    fate: Option<Fate>,
    /// Whether the backend now has no such key.
    pub is_deleted: bool,
}

/// The objects that were harmed, once for each checkpoint that has them.
#[derive(Default)]
pub(super) struct Casualties(pub Vec<Object>);

impl Casualties {
    /// `engine` is open on the disk of which `copy` was just made.
    pub fn inflict(engine: &Engine, copy: &StoreCopy, harms: &[ObjectHarm]) -> Result<Self> {
        if harms.is_empty() || copy.run.scratch.has_harmed {
            return Ok(Self::default());
        }
        let mut all = copy.run.disk().undisturbed(|| objects_of(engine))?;
        let (backend, count) = (copy.backend()?, all.len());
        let mut destroyed = Vec::new();
        for harm in harms.iter().filter(|_| count > 0) {
            let objects = &all[usize::from(harm.checkpoint) % count];
            let other = usize::from(harm.object).checked_sub(1);
            let nth = other.and_then(|it| it.checked_rem(objects.len() - 1)).map_or(0, |it| it + 1);
            let (key, value) = (objects[nth].key.clone(), objects[nth].value.clone());
            match harm.fate {
                Fate::Overwritten => backend.put(&key, &value[1..])?,
                Fate::Deleted => backend.delete(&key)?,
                Fate::Destroyed => destroyed.push(value),
            }
            let namesakes = all.iter_mut().flatten().filter(|it| it.key == key);
            for object in namesakes {
                object.fate = Some(harm.fate);
                if harm.fate != Fate::Destroyed {
                    object.is_deleted = harm.fate == Fate::Deleted;
                }
            }
        }
        backend.flush()?;
        destroyed.iter().try_for_each(|value| destroy(copy, value))?;
        let twins = all.iter_mut().flatten().filter(|it| destroyed.contains(&it.value));
        twins.for_each(|it| it.fate = Some(Fate::Destroyed));
        Ok(Self(all.into_iter().flatten().filter(|it| it.fate.is_some()).collect()))
    }

    /// The distinct keys of this role whose bytes are gone for good.
    pub fn destroyed(&self, role: Role) -> usize {
        let gone = self.0.iter().filter(|it| it.role == role && it.is_destroyed());
        gone.map(|it| &it.key).collect::<BTreeSet<_>>().len()
    }
}

impl Object {
    pub fn is_destroyed(&self) -> bool {
        self.fate == Some(Fate::Destroyed)
    }
}

/// Each checkpoint's, newest first, with its manifest first.
fn objects_of(engine: &Engine) -> Result<Vec<Vec<Object>>> {
    let mut all = Vec::new();
    for (_, checkpoint) in stored_checkpoints(engine)?.into_iter().rev() {
        let keys = match engine.checkpoint_keys(checkpoint) {
            Err(brownout::Error::UnknownCheckpoint(_)) => continue,
            keys => keys?,
        };
        let roles = [Role::Manifest].into_iter().chain(std::iter::repeat(Role::Chunk));
        let pages = engine.checkpoint_index_keys(checkpoint)?.into_iter();
        let mut objects = Vec::new();
        for (key, role) in keys.into_iter().zip(roles).chain(pages.map(|it| (it, Role::IndexPage)))
        {
            let lacking = || Error::violation(WHOLE, "a sound checkpoint lacks an object");
            let value = engine.storage().get(&key)?.ok_or_else(lacking)?;
            objects.push(Object { checkpoint, role, key, value, fate: None, is_deleted: false });
        }
        all.push(objects);
    }
    Ok(all)
}

/// Flips a bit of each copy of `value` in the backend's files.
pub(super) fn destroy(copy: &StoreCopy, value: &[u8]) -> Result<()> {
    for path in files_under(&copy.disk, Path::new(DB).join("data")) {
        let bytes = copy.disk.peek(&path)?;
        let places = (0..).zip(bytes.windows(value.len()));
        for (start, _) in places.filter(|(_, it)| it[0] == value[0] && *it == value) {
            copy.disk.flip_bit(&path, start + value.len() as u64 / 2, 0)?;
        }
    }
    Ok(())
}
