//! What one file must be in one crash state. It is plain data, so that a case can hold it.

use std::collections::HashMap;

use brownout_model::text::{Bytes, counted, shown};
use brownout_model::tree::{Tree, TreeNode};
use serde::{Deserialize, Serialize};

use super::fingerprint::Fingerprint;
use crate::check::{FailureKind, Rejection, Symptom};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Shape {
    Anything,
    Absent,
    Whole(Fingerprint),
    /// These bytes, and then any others.
    Beginning(Fingerprint),
}

impl Shape {
    fn fits(self, entry: Option<&TreeNode>) -> bool {
        match (self, entry) {
            (Self::Anything, _) | (Self::Absent, None) => true,
            (Self::Whole(content), Some(entry)) => content.fits(entry, true),
            (Self::Beginning(content), Some(entry)) => content.fits(entry, false),
            _ => false,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FileExpectation {
    pub path: Bytes,
    pub accepted: Vec<Shape>,
    /// What it has been, and may no longer be.
    pub older: Vec<Shape>,
    /// For a removed file: if all of these are whole, the file itself may be anything.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replacements: Vec<Replacement>,
}

/// A file that takes the place of a removed one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replacement {
    pub path: Bytes,
    pub whole: Vec<Shape>,
}

/// A crash state's entries by their paths, with hard links followed.
pub(crate) struct Listing<'a> {
    tree: &'a Tree,
    varying: HashMap<&'a [u8], &'a TreeNode>,
}

impl<'a> Listing<'a> {
    pub fn of(tree: &'a Tree) -> Self {
        let varying = tree.varying().iter().map(|entry| (&entry.path.0[..], &entry.content));
        Self { tree, varying: varying.collect() }
    }

    pub fn get(&self, path: &[u8]) -> Option<&'a TreeNode> {
        let at = |path: &[u8]| {
            let in_base = || self.tree.base().get(path).map(|entry| &entry.content);
            self.varying.get(path).copied().or_else(in_base)
        };
        match at(path)? {
            TreeNode::HardLink(first) => at(&first.0),
            content => Some(content),
        }
    }

    /// The data is safe under any name, such as a temporary one.
    fn holds(&self, Replacement { path, whole }: &Replacement) -> bool {
        let all = self.tree.iter().rev().map(|entry| &entry.content);
        let mut entries = self.get(&path.0).into_iter().chain(all);
        entries.any(|entry| whole.iter().any(|shape| shape.fits(Some(entry))))
    }
}

impl FileExpectation {
    /// What a rejection calls the file.
    pub fn name(&self) -> String {
        shown(&self.path.0)
    }

    pub fn judge(&self, listing: &Listing) -> Option<Rejection> {
        let (name, entry) = (self.name(), listing.get(&self.path.0));
        if self.accepted.iter().any(|shape| shape.fits(entry)) {
            return None;
        }
        let unfinished = self.replacements.iter().find(|replacement| !listing.holds(replacement));
        let older = self.older.iter().rev().find(|shape| shape.fits(entry));
        let (kind, reason) = match (unfinished, older) {
            (None, _) if !self.replacements.is_empty() => return None,
            (Some(Replacement { path, .. }), _) => {
                let (other, state) = (shown(&path.0), condition(listing.get(&path.0)));
                (
                    FailureKind::Corrupts,
                    format!("{name} {}, and {other}, which replaces it, {state}", condition(entry)),
                )
            }
            (_, Some(Shape::Absent)) => {
                (FailureKind::Loses, format!("{name} is missing, though it was acknowledged"))
            }
            (_, Some(Shape::Whole(_))) => (
                FailureKind::Loses,
                format!("{name} is an older version than the one acknowledged"),
            ),
            (_, Some(_)) => {
                (FailureKind::Loses, format!("{name} lacks bytes that were acknowledged"))
            }
            (_, None) => (
                FailureKind::Corrupts,
                format!("{name} {}, which is neither old nor new", condition(entry)),
            ),
        };
        let output = String::new();
        Some(Rejection {
            symptom: Symptom::WrongData,
            kind: Some(kind),
            file: Some(name),
            reason,
            output,
        })
    }
}

fn condition(entry: Option<&TreeNode>) -> String {
    match entry {
        None => "is missing".to_owned(),
        Some(TreeNode::File(file)) if file.is_empty() => "is empty".to_owned(),
        Some(TreeNode::File(file)) => {
            format!("is damaged or incomplete at {}", counted(file.len(), "byte"))
        }
        Some(TreeNode::Directory) => "is a directory".to_owned(),
        Some(_) => "is a link".to_owned(),
    }
}
