//! A directory tree as plain data: what a checker is given, and what a saved case holds.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::Xxh3;

use crate::attributes::Attributes;
use crate::data::FileData;
use crate::text::{Bytes, shown};

/// The entries that all the crash states of a recording share, and those of this state. To clone it
/// and to hash it cost nothing for the shared ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tree {
    base: Base,
    /// In depth-first order of their names, so that equal trees are equal values.
    varying: Vec<TreeEntry>,
}

/// Entries that no crash changes. A file's names are all among them, or none is. A directory that
/// holds some may itself vary, but it stays where it is.
#[derive(Clone, Debug, Default)]
pub struct Base(Arc<IndexedEntries>);

#[derive(Debug, Default)]
struct IndexedEntries {
    entries: Vec<TreeEntry>,
    by_path: HashMap<Vec<u8>, usize>,
    /// The directories above them, at any height.
    above: HashSet<Vec<u8>>,
    max_stored_bytes: u64,
    digest: u128,
}

impl Base {
    /// Each of `entries` comes after its directory, if that is among them.
    pub fn new(entries: Vec<TreeEntry>) -> Self {
        if entries.is_empty() {
            return Self::default();
        }
        let (mut hasher, mut above) = (Xxh3::new(), HashSet::new());
        entries.hash(&mut hasher);
        for entry in &entries {
            let mut directory = parent(&entry.path.0);
            while !above.contains(directory) {
                above.insert(directory.to_vec());
                directory = parent(directory);
            }
        }
        Self(Arc::new(IndexedEntries {
            by_path: entries.iter().map(|entry| entry.path.0.clone()).zip(0..).collect(),
            above,
            max_stored_bytes: max_stored_bytes(&entries),
            digest: hasher.digest128(),
            entries,
        }))
    }

    pub fn entries(&self) -> &[TreeEntry] {
        &self.0.entries
    }

    pub fn get(&self, path: &[u8]) -> Option<&TreeEntry> {
        self.0.by_path.get(path).map(|&index| &self.0.entries[index])
    }

    /// Whether some of its entries lie under the directory at `path`.
    pub fn is_under(&self, path: &[u8]) -> bool {
        self.0.above.contains(path)
    }
}

impl PartialEq for Base {
    fn eq(&self, other: &Self) -> bool {
        self.0.digest == other.0.digest
    }
}

impl Eq for Base {}

impl Hash for Base {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.digest.hash(hasher);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TreeEntry {
    /// Relative to the root, with `/` between names.
    pub path: Bytes,
    pub mode: u32,
    pub content: TreeNode,
    #[serde(default, skip_serializing_if = "Attributes::is_empty")]
    pub attributes: Attributes,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TreeNode {
    Directory,
    File(FileData),
    /// Another name for the file at this earlier path.
    HardLink(Bytes),
    Symlink(LinkTarget),
}

/// Where a symbolic link points.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkTarget {
    Literal(Bytes),
    /// An absolute path into the directory, given from its root. In a copy it leads into the copy,
    /// and so keeps the checker away from the original.
    Inside(Bytes),
}

/// `parent/name`, or `name` alone in the root.
pub fn join(parent: &[u8], name: &[u8]) -> Vec<u8> {
    if parent.is_empty() { name.to_vec() } else { [parent, b"/", name].concat() }
}

/// The directory that holds `path`. That of the root, and of what is in it, is empty.
pub fn parent(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

/// The last name of `path`.
pub fn file_name(path: &[u8]) -> &[u8] {
    &path[path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1)..]
}

fn max_stored_bytes(entries: &[TreeEntry]) -> u64 {
    let bytes = |entry: &TreeEntry| match &entry.content {
        TreeNode::File(file) => file.max_stored_bytes(),
        _ => 0,
    };
    entries.iter().map(bytes).fold(0, u64::saturating_add)
}

impl From<Vec<TreeEntry>> for Tree {
    fn from(entries: Vec<TreeEntry>) -> Self {
        Self::new(Base::default(), entries)
    }
}

impl Serialize for Tree {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

impl<'de> Deserialize<'de> for Tree {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(Self::from)
    }
}

impl Tree {
    pub fn new(base: Base, varying: Vec<TreeEntry>) -> Self {
        Self { base, varying }
    }

    pub fn base(&self) -> &Base {
        &self.base
    }

    /// The entries that are not in the base.
    pub fn varying(&self) -> &[TreeEntry] {
        &self.varying
    }

    /// Every entry, each after its directory: the varying directories above the base, the base, and
    /// then the rest. Copies are made in this order, in which what varies comes last.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &TreeEntry> {
        let is_above = |entry: &&TreeEntry| self.base.is_under(&entry.path.0);
        let rest = self.varying.iter().filter(move |entry| !is_above(entry));
        self.varying.iter().filter(is_above).chain(self.base.entries()).chain(rest)
    }

    /// It searches the varying entries one by one.
    pub fn get(&self, path: &[u8]) -> Option<&TreeEntry> {
        self.base.get(path).or_else(|| self.varying.iter().find(|entry| entry.path.0 == path))
    }

    pub fn entry_count(&self) -> usize {
        self.base.entries().len() + self.varying.len()
    }

    /// At least as many bytes as its files take up, less their holes.
    pub fn max_stored_bytes(&self) -> u64 {
        self.base.0.max_stored_bytes.saturating_add(max_stored_bytes(&self.varying))
    }

    /// Checks that writing the tree out can touch nothing but the root it is given: each entry is
    /// a plain, new name in a directory that the tree itself made, so no path leads through a
    /// symbolic link or `..`.
    pub fn validate(&self) -> Result<(), String> {
        let mut made: BTreeMap<&[u8], &TreeNode> = BTreeMap::new();
        for entry in self.iter() {
            let path = entry.path.0.as_slice();
            let refuse = |reason| Err(format!("the entry \"{}\" {reason}", shown(path)));
            let slash = path.iter().rposition(|&byte| byte == b'/');
            let name = &path[slash.map_or(0, |slash| slash + 1)..];
            if matches!(name, b"" | b"." | b"..") || name.contains(&0) {
                return refuse("does not end in a plain name");
            }
            if slash.is_some_and(|slash| made.get(&path[..slash]) != Some(&&TreeNode::Directory)) {
                return refuse("is not inside a directory listed before it");
            }
            match &entry.content {
                TreeNode::Directory if entry.mode > 0o3777 => {
                    return refuse("has a mode beyond 03777");
                }
                _ if entry.mode > 0o777 && entry.content != TreeNode::Directory => {
                    return refuse("has a mode beyond 0777");
                }
                TreeNode::HardLink(to) if !matches!(made.get(&*to.0), Some(TreeNode::File(_))) => {
                    return refuse("is a hard link to no file listed before it");
                }
                _ => {}
            }
            if let Some(defect) = entry.attributes.defect() {
                return refuse(defect);
            }
            if made.insert(path, &entry.content).is_some() {
                return refuse("is listed twice");
            }
        }
        Ok(())
    }

    /// How the real directory differs from this replayed one, if it does. The bytes of files whose
    /// path is `exempt` are not compared.
    pub fn difference(&self, real: &Self, exempt: impl Fn(&str) -> bool) -> Option<String> {
        let (replayed, real) = (self.by_path(), real.by_path());
        replayed.keys().chain(real.keys()).find_map(|path| {
            let name = shown(path);
            let how = match (replayed.get(path), real.get(path)) {
                (None, _) => "exists, but no recorded call made it".to_owned(),
                (_, None) => "is gone, but no recorded call removed it".to_owned(),
                (Some(TreeNode::File(ours)), Some(TreeNode::File(real)))
                    if ours.len() != real.len() =>
                {
                    format!("has {} bytes, but the recorded calls give {}", real.len(), ours.len())
                }
                (Some(TreeNode::File(_)), Some(TreeNode::File(_))) if exempt(&name) => return None,
                (ours, real) if ours == real => return None,
                _ => "holds something that no recorded call wrote".to_owned(),
            };
            Some(format!("{name} {how}"))
        })
    }

    fn by_path(&self) -> BTreeMap<&[u8], &TreeNode> {
        self.iter().map(|entry| (entry.path.0.as_slice(), &entry.content)).collect()
    }
}
