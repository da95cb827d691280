//! Puts the real directory back as it was, so that a program can run on it again.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};

use brownout_model::text::shown;
use brownout_model::tree::{Tree, TreeEntry, TreeNode, join, parent};

use crate::directory::{Root, at, create, list, remove, set_attributes, under};

type ByPath<'a> = HashMap<&'a [u8], &'a TreeEntry>;

impl Root {
    /// Makes the directory, which has the paths of `known`, hold `wanted`. It touches only what
    /// differs, and no path that both lack. A file is replaced and never written over, as it may
    /// have another name outside the directory.
    ///
    /// # Errors
    /// If it cannot be read or written. If a folder that is to go holds something unknown, nothing
    /// is changed.
    pub fn restore(&self, known: &Tree, wanted: &Tree) -> io::Result<()> {
        let current = self.read_paths_of(known)?;
        let (have, want) = (by_path(&current), by_path(wanted));
        let stale = stale_paths(&have, &want);
        let is_stale = |entry: &&TreeEntry| stale.contains(&entry.path.0[..]);
        let real = |entry: &TreeEntry| under(&self.path, &entry.path.0);
        let is_ours = |entry: &TreeEntry| self.holds(OsStr::from_bytes(&entry.path.0).as_ref());
        let folders =
            || current.iter().filter(|it| it.content == TreeNode::Directory && is_ours(it));

        for folder in folders().filter(is_stale) {
            let paths = list(&real(folder))?.into_iter();
            let mut paths = paths.map(|(name, _)| join(&folder.path.0, name.as_bytes()));
            if let Some(unknown) = paths.find(|path| !have.contains_key(&path[..])) {
                return Err(io::Error::other(format!("{} was not recorded", shown(unknown))));
            }
        }
        let parents: HashSet<_> = stale.iter().map(|path| parent(path)).collect();
        for folder in folders().filter(|folder| parents.contains(&folder.path.0[..])) {
            if folder.mode & 0o700 != 0o700 {
                let (path, open) = (real(folder), Permissions::from_mode(folder.mode | 0o700));
                fs::set_permissions(&path, open).map_err(at(&path))?;
            }
        }
        let mut owners = HashMap::new();
        for entry in current.iter().rev().filter(is_stale) {
            let path = real(entry);
            owners.insert(&entry.path.0, fs::symlink_metadata(&path).map_err(at(&path))?);
            match entry.content {
                TreeNode::Directory => remove(&path)?,
                _ => fs::remove_file(&path).map_err(at(&path))?,
            }
        }
        let top = fs::metadata(&self.path).map_err(at(&self.path))?;
        for entry in wanted.iter().filter(is_stale) {
            let (path, owner) = (real(entry), owners.get(&entry.path.0).unwrap_or(&top));
            create(entry, &self.path).map_err(at(&path))?;
            // Only root can give a file away, and only root needs to.
            let _ = lchown(&path, Some(owner.uid()), Some(owner.gid()));
        }
        for entry in wanted.iter().rev() {
            let name = &entry.path.0[..];
            let is_same =
                |had: &&TreeEntry| *had == entry && had.attributes.is_same(&entry.attributes);
            let differs =
                is_stale(&entry) || parents.contains(name) || !have.get(name).is_some_and(is_same);
            if differs && is_ours(entry) {
                let path = real(entry);
                set_attributes(&path, entry).map_err(at(&path))?;
            }
        }
        Ok(())
    }
}

fn by_path(tree: &Tree) -> ByPath<'_> {
    tree.iter().map(|entry| (&entry.path.0[..], entry)).collect()
}

/// The paths whose contents differ, with all the other names of their files.
fn stale_paths<'a>(have: &ByPath<'a>, want: &ByPath<'a>) -> HashSet<&'a [u8]> {
    let differs = |path: &&[u8]| {
        have.get(path).map(|entry| &entry.content) != want.get(path).map(|entry| &entry.content)
    };
    let mut stale: HashSet<_> = have.keys().chain(want.keys()).copied().filter(differs).collect();
    let links = have.iter().chain(want).filter_map(|(&path, entry)| match &entry.content {
        TreeNode::HardLink(first) => Some([path, &first.0[..]]),
        _ => None,
    });
    let mut links: Vec<_> = links.collect();
    loop {
        let touched = |names: &mut [&[u8]; 2]| names.iter().any(|name| stale.contains(name));
        let names: Vec<_> = links.extract_if(.., touched).flatten().collect();
        if names.is_empty() {
            return stale;
        }
        stale.extend(names);
    }
}
