//! Deleting the chunks, indexes and manifests that no checkpoint refers to.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, hash_map};
use std::sync::Arc;

use foldhash::fast::RandomState;
use xxhash_rust::xxh3::xxh3_128;

use super::objects::{manifest_key, prefix};
use super::{Catalog, Manifest, Objects};
use crate::env::{RarePath, Sometimes};
use crate::storage::WriteBatch;
use crate::{CrashPoint, Generation, Result};

/// Counts references to each object, so that a pass costs what changed since the last one.
#[derive(Default)]
pub(crate) struct Collector {
    /// The keys of each checkpoint that the last pass kept.
    kept: BTreeMap<Generation, Vec<Vec<u8>>>,
    /// By the hash of the key: two that collided would only keep each other. It is never iterated.
    references: HashMap<u128, usize, RandomState>,
    /// Keys that may have no reference, or `None` if only a scan can tell.
    suspects: Option<Vec<Vec<u8>>>,
    /// Manifests that need not be read again.
    at_hand: Vec<Arc<Manifest>>,
}

impl Collector {
    /// Notes a key that is about to be written.
    pub(super) fn note(&mut self, key: &[u8]) {
        if let Some(suspects) = &mut self.suspects {
            suspects.push(key.to_vec());
        }
    }

    pub fn remember(&mut self, manifest: &Arc<Manifest>) {
        self.at_hand.push(Arc::clone(manifest));
    }

    /// Deletes what `catalog`, which must be durable, does not reach. No checkpoint may be under way.
    /// The deletions are not flushed: what a crash brings back is collected again.
    pub fn collect(&mut self, objects: &Objects, catalog: &Catalog) -> Result<()> {
        let mut suspects =
            match self.suspects.take().filter(|_| !objects.env.buggify(RarePath::CollectorScans)) {
                Some(suspects) => suspects,
                None => objects.storage.scan_keys(&prefix()).collect::<Result<_, _>>()?,
            };
        self.count_new(objects, catalog)?;
        let is_gone =
            |id: &Generation, _: &mut _| catalog.manifests().all(|it| it.generation != *id);
        for key in self.kept.extract_if(.., is_gone).flat_map(|(_, keys)| keys) {
            if let hash_map::Entry::Occupied(mut count) = self.references.entry(xxh3_128(&key)) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                    suspects.push(key);
                }
            }
        }

        let mut batch = WriteBatch::new();
        let garbage =
            suspects.into_iter().filter(|key| !self.references.contains_key(&xxh3_128(key)));
        garbage.for_each(|key| batch.delete(key));
        if !batch.is_empty() {
            objects.env.reach(CrashPoint::CollectPreDelete);
            objects.storage.write_batch(batch)?;
            objects.env.reach(CrashPoint::CollectPostDelete);
        }
        self.suspects = Some(Vec::new());
        Ok(())
    }

    fn count_new(&mut self, objects: &Objects, catalog: &Catalog) -> Result<()> {
        let (env, mut at_hand) = (&objects.env, std::mem::take(&mut self.at_hand));
        if env.buggify(RarePath::CollectorRereads) {
            at_hand.clear();
        }
        for named in catalog.manifests() {
            let Entry::Vacant(slot) = self.kept.entry(named.generation) else { continue };
            let keys = match at_hand.iter().rfind(|it| it.generation == named.generation) {
                Some(manifest) => all_keys(manifest),
                None => match objects.manifest(named) {
                    Ok(manifest) => {
                        env.sometimes(Sometimes::CollectorReadsManifest, true);
                        all_keys(&manifest)
                    }
                    // Nothing can reach the chunks of a damaged manifest any more.
                    Err(error) if error.is_damage() => {
                        env.sometimes(Sometimes::CollectorMeetsDamage, true);
                        vec![manifest_key(named.generation)]
                    }
                    Err(error) => return Err(error),
                },
            };
            for key in slot.insert(keys) {
                *self.references.entry(xxh3_128(key)).or_default() += 1;
            }
        }
        Ok(())
    }
}

fn all_keys(manifest: &Manifest) -> Vec<Vec<u8>> {
    manifest.keys().chain(manifest.index_keys()).collect()
}
