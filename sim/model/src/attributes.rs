//! What a copy keeps of a file besides its bytes and its mode.

use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::text::Bytes;

/// The time takes no part in comparing and hashing. It is the wall clock's, so it would make
/// states differ that hold the same data, and differently on each run.
#[derive(Clone, Debug, Default, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Attributes {
    /// Seconds since 1970, and nanoseconds. With none, a copy has the time of its making.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified: Option<(i64, u32)>,
    /// Names and values, in the order of the names.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub extended: Vec<(Bytes, Bytes)>,
}

impl Attributes {
    /// Whether a copy keeps the extended attribute of this name. Others can grant privileges, or
    /// belong to the file system.
    pub fn keeps(name: &[u8]) -> bool {
        name.starts_with(b"user.") || name.starts_with(b"system.posix_acl_")
    }

    pub fn is_empty(&self) -> bool {
        self.modified.is_none() && self.extended.is_empty()
    }

    /// Like `==`, with the times too.
    pub fn is_same(&self, other: &Self) -> bool {
        self.modified == other.modified && self == other
    }

    /// What is wrong with them, as the end of a sentence about their entry.
    pub(crate) fn defect(&self) -> Option<&'static str> {
        let is_kept = |(name, _): &(Bytes, _)| Self::keeps(&name.0) && !name.0.contains(&0);
        if self.modified.is_some_and(|(_, nanoseconds)| nanoseconds >= 1_000_000_000) {
            return Some("has a time with too many nanoseconds");
        }
        (!self.extended.iter().all(is_kept))
            .then_some("has an extended attribute that no copy keeps")
    }
}

impl PartialEq for Attributes {
    fn eq(&self, other: &Self) -> bool {
        self.extended == other.extended
    }
}

impl Hash for Attributes {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.extended.iter().for_each(|attribute| attribute.hash(hasher));
    }
}
