//! Reading a whole image.

use std::ffi::OsStr;
use std::path::PathBuf;

use xxhash_rust::xxh3::Xxh3;

use super::{Image, Ino, NameKind, NameOp, Node};
use crate::text::shown_from_root;

impl Image {
    /// Every name, parents first and in order. A file with hard links comes once for each.
    pub fn walk(&self) -> Vec<(PathBuf, Ino)> {
        let (mut found, mut ahead) = (Vec::new(), vec![(PathBuf::new(), Ino::ROOT)]);
        while let Some((path, ino)) = ahead.pop() {
            if let Node::Dir(entries) = self.node(ino) {
                ahead.extend(entries.iter().rev().map(|(name, ino)| (path.join(&**name), *ino)));
            }
            if ino != Ino::ROOT {
                found.push((path, ino));
            }
        }
        found
    }

    /// Whether each inode has a path from the root.
    pub(crate) fn reachable(&self) -> Vec<bool> {
        let mut reached = vec![false; self.slots.len()];
        let mut ahead = Vec::with_capacity(16);
        ahead.push(Ino::ROOT);
        while let Some(ino) = ahead.pop() {
            let seen = std::mem::replace(&mut reached[ino.0 as usize], true);
            if let (false, Node::Dir(entries)) = (seen, self.node(ino)) {
                ahead.extend(entries.iter().map(|entry| entry.1));
            }
        }
        reached
    }

    /// Equal for two images in which a reader sees the same names and bytes.
    pub fn digest(&self) -> u128 {
        let mut hasher = Xxh3::new();
        for (path, ino) in self.walk() {
            hasher.update(path.as_os_str().as_encoded_bytes());
            match self.node(ino) {
                Node::File(file) => {
                    hasher.update(b"\0f");
                    file.content().hash(&mut hasher);
                }
                Node::Symlink(target) => {
                    hasher.update(b"\0l");
                    hasher.update(target.as_encoded_bytes());
                    hasher.update(b"\0");
                }
                Node::Dir(_) | Node::Freed => hasher.update(b"\0d"),
            }
        }
        hasher.digest128()
    }

    /// `ino` and the directories above it, each with its latest name.
    pub(super) fn ancestry(&self, mut ino: Ino) -> impl Iterator<Item = (Ino, &OsStr)> {
        let up = move || {
            let (parent, name) = self.slots[ino.0 as usize].home.as_ref()?;
            Some((std::mem::replace(&mut ino, *parent), &**name))
        };
        // Directories that a crash has cut off from the root may form a ring.
        std::iter::from_fn(up).take(self.slots.len())
    }

    /// The latest path of `ino`, even if it is removed. Empty for the root and for unnamed files.
    pub fn path_of(&self, ino: Ino) -> PathBuf {
        let names: Vec<_> = self.ancestry(ino).map(|(_, name)| name).collect();
        names.iter().rev().collect()
    }

    /// Such as "rename of config.tmp to config".
    pub fn describe(&self, op: &NameOp) -> String {
        let mut paths = op.entries().map(|e| shown_from_root(&self.path_of(e.dir).join(&*e.name)));
        let (first, second) = (paths.next().unwrap_or_default(), paths.next().unwrap_or_default());
        match op.kind {
            NameKind::Create => format!("creation of {first}"),
            NameKind::CreateDir => format!("creation of directory {first}"),
            NameKind::Symlink => format!("creation of symbolic link {first}"),
            NameKind::Link => format!("hard link {first}"),
            NameKind::Remove => format!("removal of {first}"),
            NameKind::Rename => format!("rename of {first} to {second}"),
            NameKind::Exchange => format!("exchange of {first} and {second}"),
        }
    }
}
