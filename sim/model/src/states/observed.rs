//! What a checker can see of a crash state, a fact at a time. A checker that runs alike on two states
//! for as long as they agree on all that it has seen gives both the same verdict.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;

use xxhash_rust::xxh3::Xxh3;

use super::CrashState;
use crate::data::FileData;
use crate::tree::{TreeEntry, TreeNode, parent};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Observation {
    /// All that the states of one recording share.
    Base,
    /// What the program had printed.
    Printed,
    /// Whether a path exists, and all about it but its time, a file's bytes and a directory's names.
    Entry(Vec<u8>),
    /// When it was last modified.
    Time(Vec<u8>),
    /// The names in a directory, and the type of each.
    Names(Vec<u8>),
    Bytes(Vec<u8>, Range<u64>),
}

impl Observation {
    /// As few as cover the `ranges` of a file.
    pub fn of_bytes(path: &[u8], mut ranges: Vec<Range<u64>>) -> Vec<Self> {
        ranges.retain(|range| !range.is_empty());
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, last| {
            let touches = next.start <= last.end;
            if touches {
                last.end = last.end.max(next.end);
            }
            touches
        });
        ranges.into_iter().map(|range| Self::Bytes(path.to_vec(), range)).collect()
    }
}

/// Answers observations of one state.
pub struct Observer<'a> {
    state: &'a CrashState<'a>,
    varying: OnceCell<HashMap<&'a [u8], Names<'a>>>,
}

/// An entry, and the other names of the file if this is its first.
struct Names<'a> {
    entry: &'a TreeEntry,
    links: Vec<&'a [u8]>,
}

impl<'a> Observer<'a> {
    pub fn new(state: &'a CrashState<'a>) -> Self {
        Self { state, varying: OnceCell::new() }
    }

    /// Equal for two states with one base if they agree on what is observed.
    pub fn digest(&self, observation: &Observation) -> u128 {
        let (tree, mut hasher) = (&self.state.tree, Xxh3::new());
        match observation {
            Observation::Base => tree.base().hash(&mut hasher),
            Observation::Printed => self.state.stdout.hash(&mut hasher),
            Observation::Entry(path) => {
                if let Some(Names { entry, links }) = self.inode(path) {
                    let mut entry = TreeEntry::clone(entry);
                    if let TreeNode::File(data) = &mut entry.content {
                        *data = FileData::new(data.len(), Vec::new());
                    }
                    // The call that sees a link's time is taken to have followed the link.
                    let is_link = matches!(entry.content, TreeNode::Symlink(_));
                    (entry.attributes.modified.filter(|_| is_link), entry, links).hash(&mut hasher);
                }
            }
            Observation::Time(path) => {
                self.inode(path).map(|it| it.entry.attributes.modified).hash(&mut hasher);
            }
            Observation::Names(path) => {
                for entry in tree.varying().iter().filter(|it| parent(&it.path.0) == &path[..]) {
                    (&entry.path, std::mem::discriminant(&entry.content)).hash(&mut hasher);
                }
            }
            Observation::Bytes(path, range) => {
                if let Some(TreeNode::File(data)) = self.inode(path).map(|it| &it.entry.content) {
                    data.len().hash(&mut hasher);
                    data.hash_range(range.clone(), &mut hasher);
                }
            }
        }
        hasher.digest128()
    }

    fn inode(&self, path: &[u8]) -> Option<&Names<'a>> {
        let varying = self.varying.get_or_init(|| {
            let mut all: HashMap<_, Names> = HashMap::new();
            for entry in self.state.tree.varying() {
                if let TreeNode::HardLink(first) = &entry.content {
                    all.entry(&first.0[..]).and_modify(|it| it.links.push(&entry.path.0));
                }
                all.insert(&entry.path.0[..], Names { entry, links: Vec::new() });
            }
            all
        });
        match varying.get(path)? {
            Names { entry: TreeEntry { content: TreeNode::HardLink(first), .. }, .. } => {
                varying.get(&first.0[..])
            }
            names => Some(names),
        }
    }
}
