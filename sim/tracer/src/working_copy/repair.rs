//! Turns a copy of one tree, with known changes, into a copy of another.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, lchown};

use brownout_model::tree::{LinkTarget, Tree, TreeEntry, TreeNode, parent};

use super::changes::Changes;
use super::patch::patch;
use super::spares::is_large;
use super::{EXT4, WorkingCopy, change_time, discard};
use crate::attributes::set_modified;
use crate::directory::{at, create, set_attributes};
use crate::nodes::inode;

/// Where an entry stands among those of its directory.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    AboveEarly,
    Early,
    Late,
}

struct Repair<'a> {
    copy: &'a mut WorkingCopy,
    tree: &'a Tree,
    changes: Changes,
    /// The entries that may differ from those of the last tree.
    wanted: HashMap<&'a [u8], &'a TreeEntry>,
    /// The paths that have been cleared.
    cleared: HashSet<Vec<u8>>,
    /// The entries whose times must be set. Those in `changes.attributes` get all the rest too.
    unsettled: BTreeSet<Vec<u8>>,
}

impl WorkingCopy {
    pub(super) fn repair(&mut self, tree: &Tree, changes: Changes) -> io::Result<()> {
        let old = std::mem::take(&mut self.tree);
        let same_base = old.base() == tree.base();
        let mut repair = Repair {
            copy: self,
            tree,
            wanted: candidates(tree, same_base).map(|entry| (&entry.path.0[..], entry)).collect(),
            cleared: HashSet::new(),
            unsettled: changes.inodes.keys().cloned().collect(),
            changes,
        };
        repair.clear_changed_names()?;
        for entry in candidates(&old, same_base) {
            if repair.entry(&entry.path.0).is_none_or(|new| !can_become(entry, new)) {
                repair.evict(&entry.path.0)?;
            }
        }
        repair.rewrite_files()?;
        repair.fill()?;
        repair.settle()
    }
}

/// The entries in which two trees may differ.
fn candidates(tree: &Tree, same_base: bool) -> impl Iterator<Item = &TreeEntry> {
    tree.varying().iter().chain(if same_base { &[] } else { tree.base().entries() })
}

fn can_become(old: &TreeEntry, new: &TreeEntry) -> bool {
    match (&old.content, &new.content) {
        (TreeNode::File(_), TreeNode::File(_)) => true,
        (old, new) => old == new,
    }
}

impl<'a> Repair<'a> {
    fn entry(&self, path: &[u8]) -> Option<&'a TreeEntry> {
        self.wanted.get(path).copied().or_else(|| self.tree.base().get(path))
    }

    /// Removes what is at each changed name. A directory comes before what it holds, so that no path
    /// leads through a link that has taken its place. From then on, all that is held is there.
    fn clear_changed_names(&mut self) -> io::Result<()> {
        let names = std::mem::take(&mut self.changes.names);
        let mut large = HashMap::new();
        for (path, held) in names.iter().filter_map(|path| self.copy.held.get_key_value(path)) {
            if let TreeNode::File(data) = &held.entry.content
                && is_large(data)
            {
                let unsure = self.changes.inodes.get(path).cloned().unwrap_or_default();
                large.insert(held.id, (data.clone(), unsure));
            }
        }
        let mut orphans = Vec::new();
        for path in &names {
            let real = self.copy.real(path);
            let found = (!large.is_empty()).then(|| fs::symlink_metadata(&real).ok()).flatten();
            let known = found.filter(|it| it.is_file()).and_then(|it| large.remove(&inode(&it)));
            if !known.is_some_and(|(data, unsure)| self.copy.spares.keep(&real, &data, unsure)) {
                discard(&real)?;
            }
            orphans.extend(self.forget(path));
        }
        orphans.iter().try_for_each(|link| self.evict(link))?;

        // A file that has been given a name elsewhere is not ours alone to write.
        for path in self.changes.attributes.clone() {
            if self
                .copy
                .held
                .get(&path)
                .is_some_and(|it| matches!(it.entry.content, TreeNode::File(_)))
            {
                let names = 1 + self.copy.links.get(&path).map_or(0, Vec::len) as u64;
                if fs::symlink_metadata(self.copy.real(&path))?.nlink() != names {
                    self.evict(&path)?;
                }
            }
        }
        Ok(())
    }

    /// The held paths at and under `path`.
    fn subtree(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let below = self.copy.held.range([path, b"/"].concat()..[path, b"0"].concat());
        self.copy.held.get_key_value(path).into_iter().chain(below).map(|it| it.0.clone()).collect()
    }

    /// Notes that nothing is at `path`. Returns the other names of the files that were there.
    fn forget(&mut self, path: &[u8]) -> Vec<Vec<u8>> {
        self.unsettled.insert(parent(path).to_vec());
        let mut orphans = Vec::new();
        for path in self.subtree(path) {
            if let Some(TreeNode::HardLink(first)) =
                self.copy.held.remove(&path).map(|held| held.entry.content)
                && let Some(links) = self.copy.links.get_mut(&first.0)
            {
                links.retain(|link| *link != path);
                self.unsettled.insert(first.0);
            }
            orphans.extend(self.copy.links.remove(&path).into_iter().flatten());
            self.copy.inside_links.remove(&path);
            self.cleared.insert(path);
        }
        orphans
    }

    /// Removes an entry if it is held, with all that it holds and all its other names.
    fn evict(&mut self, path: &[u8]) -> io::Result<()> {
        let subtree = self.subtree(path);
        if subtree.is_empty() {
            return Ok(());
        }
        for path in subtree {
            if let TreeNode::File(data) = &self.copy.held[&path].entry.content {
                let unsure = self.changes.inodes.get(&path).cloned().unwrap_or_default();
                let real = self.copy.real(&path);
                self.copy.spares.keep(&real, data, unsure);
            }
        }
        discard(&self.copy.real(path))?;
        self.forget(path).iter().try_for_each(|link| self.evict(link))
    }

    /// Brings the entries that have stayed up to date, all but their attributes.
    fn rewrite_files(&mut self) -> io::Result<()> {
        let changed = self.changes.inodes.keys().map(|path| &path[..]);
        let paths: BTreeSet<_> = changed.chain(self.wanted.keys().copied()).collect();
        for path in paths {
            let (entry, real) = (self.entry(path), self.copy.real(path));
            let (Some(entry), Some(held)) = (entry, self.copy.held.get_mut(path)) else { continue };
            let unsure = self.changes.inodes.get(path).map_or(&[][..], Vec::as_slice);
            if let (TreeNode::File(old), TreeNode::File(new)) =
                (&held.entry.content, &entry.content)
                && (old != new || !unsure.is_empty())
            {
                patch(&real, old, unsure, new, &mut self.copy.work).map_err(at(&real))?;
            }
            // To write a file, `patch` may have had to change its mode.
            let keeps_mode = held.entry.mode == entry.mode && entry.mode & 0o600 == 0o600;
            let same_attributes = keeps_mode && held.entry.attributes == entry.attributes;
            if held.entry != *entry
                || !held.entry.attributes.is_same(&entry.attributes)
                || self.changes.inodes.contains_key(path)
            {
                self.changes.attributes.extend((!same_attributes).then(|| path.to_vec()));
                held.entry = entry.clone();
                self.unsettled.insert(path.to_vec());
            }
        }
        Ok(())
    }

    /// Makes the entries that are missing. Most file systems list a directory in the order in which
    /// its names were made, and a reader may print them so. That order must not depend on what the
    /// copy held before, so a name that should come after a new one is made again.
    fn fill(&mut self) -> io::Result<()> {
        let cleared = self.cleared.iter().filter_map(|path| self.entry(path));
        let mut missing: Vec<_> = cleared.chain(self.wanted.values().copied()).collect();
        missing.retain(|entry| !self.copy.held.contains_key(&entry.path.0));
        // That one lists names by their hashes.
        let keeps_order = self.copy.file_system != EXT4;
        let entries = if keeps_order {
            self.with_siblings(&missing)
        } else {
            missing.sort_by_key(|entry| &entry.path.0);
            missing
        };
        // A hard link needs its file.
        for links in [false, true] {
            for entry in &entries {
                if matches!(entry.content, TreeNode::HardLink(_)) == links
                    && !self.copy.held.contains_key(&entry.path.0)
                {
                    self.make(entry)?;
                }
            }
        }
        let mut latest: HashMap<&[u8], u64> = HashMap::new();
        for entry in entries.into_iter().filter(|_| keeps_order) {
            let latest = latest.entry(parent(&entry.path.0)).or_default();
            if self.copy.held[&entry.path.0].serial < *latest {
                self.rename_again(entry)?;
            }
            *latest = self.copy.held[&entry.path.0].serial;
        }
        Ok(())
    }

    /// The `missing` entries, and at least those after them in their directories, in the order in
    /// which a new copy would make them.
    fn with_siblings(&self, missing: &[&'a TreeEntry]) -> Vec<&'a TreeEntry> {
        let (tree, early) = (self.tree, &self.copy.settings.early);
        let rank = |entry: &TreeEntry| match early.get(&entry.path.0) {
            Some(_) => Rank::Early,
            None if early.is_under(&entry.path.0) => Rank::AboveEarly,
            None => Rank::Late,
        };
        let directories: HashSet<_> = missing.iter().map(|entry| parent(&entry.path.0)).collect();
        let is_sibling = |entry: &&TreeEntry| directories.contains(parent(&entry.path.0));
        let is_late = |entry: &&TreeEntry| rank(entry) == Rank::Late;
        let mut entries: Vec<_> = match tree.base() == early && missing.iter().all(is_late) {
            true => tree.varying().iter().filter(is_sibling).filter(is_late).collect(),
            false => tree.iter().filter(is_sibling).collect(),
        };
        if !early.entries().is_empty() {
            entries.sort_by_cached_key(|entry| (rank(entry), &entry.path.0));
        }
        entries
    }

    fn rename_again(&mut self, entry: &TreeEntry) -> io::Result<()> {
        let path = &entry.path.0;
        let (real, aside) = (self.copy.real(path), self.copy.spares.unused_path());
        fs::rename(&real, &aside).and_then(|()| fs::rename(&aside, &real))?;
        self.copy.serials += 1;
        self.copy.held.get_mut(path).expect("it is held").serial = self.copy.serials;
        // A directory that gets another parent may get another time.
        self.unsettled.extend((entry.content == TreeNode::Directory).then(|| path.clone()));
        Ok(())
    }

    fn make(&mut self, entry: &TreeEntry) -> io::Result<()> {
        let (path, copy) = (&entry.path.0, &mut *self.copy);
        let real = copy.real(path);
        let mut spare = None;
        match &entry.content {
            TreeNode::File(data) => spare = copy.spares.take(data, &real)?.zip(Some(data)),
            TreeNode::HardLink(first) => {
                copy.links.entry(first.0.clone()).or_default().push(path.clone());
                self.unsettled.insert(first.0.clone());
            }
            TreeNode::Symlink(LinkTarget::Inside(_)) => _ = copy.inside_links.insert(path.clone()),
            _ => {}
        }
        match spare {
            Some((spare, data)) => patch(&real, &spare.data, &spare.unsure, data, &mut copy.work),
            None => {
                copy.work.created += 1;
                if let TreeNode::File(data) = &entry.content {
                    copy.work.written_bytes += data.max_stored_bytes();
                }
                create(entry, &copy.root)
            }
        }
        .map_err(at(&real))?;
        self.unsettled.extend([path, parent(path)].map(<[u8]>::to_vec));
        self.changes.attributes.insert(path.clone());
        copy.hold(entry)
    }

    /// Innermost first, since a directory's own bits may forbid looking into it.
    fn settle(self) -> io::Result<()> {
        let copy = self.copy;
        let (user, group) = copy.settings.owner.unwrap_or((copy.own.uid(), copy.own.gid()));
        for path in self.unsettled.iter().rev() {
            let real = copy.real(path);
            let Some(held) = copy.held.get_mut(path) else { continue };
            let set = match self.changes.attributes.contains(path) {
                true => lchown(&real, Some(user), Some(group))
                    .and_then(|()| set_attributes(&real, &held.entry)),
                false if matches!(held.entry.content, TreeNode::HardLink(_)) => Ok(()),
                false => set_modified(&real, held.entry.attributes.modified),
            };
            let settled = set.and_then(|()| fs::symlink_metadata(&real));
            held.changed = change_time(&settled.map_err(at(&real))?);
        }
        Ok(())
    }
}
