//! A few bytes that stand for a file's content.

use brownout_model::data::FileData;
use brownout_model::tree::{LinkTarget, TreeNode};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{Xxh3, xxh3_64};

const BLOCK_BYTES: usize = 512;

/// Cases hold these, so how they are computed is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Fingerprint {
    Directory,
    Symlink {
        hash: u64,
    },
    /// Of a file's pages, whose hashes are known beforehand.
    Pages {
        len: u64,
        digest: u64,
    },
    /// Of a file's blocks, which takes reading them. Cases of version 2 have these.
    File {
        len: u64,
        hash: u64,
    },
}

impl Fingerprint {
    /// Of the first `len` bytes of a file.
    pub fn of_file(file: &FileData, len: u64) -> Self {
        Self::Pages { len, digest: file.resized(len).digest() as u64 }
    }

    fn of_blocks(file: &FileData, len: u64) -> Self {
        let mut hasher = Xxh3::new();
        for page in file.resized(len).pages() {
            let mut bytes = vec![0; page.used()];
            file.read(page.offset(), &mut bytes);
            let offsets = (page.offset()..).step_by(BLOCK_BYTES);
            for (offset, block) in offsets.zip(bytes.chunks(BLOCK_BYTES)) {
                if let Some(last) = block.iter().rposition(|&byte| byte != 0) {
                    hasher.update(&(offset + last as u64).to_le_bytes());
                    hasher.update(&block[..=last]);
                }
            }
        }
        Self::File { len, hash: hasher.digest() }
    }

    pub fn of_symlink(target: &LinkTarget) -> Self {
        let (LinkTarget::Literal(bytes) | LinkTarget::Inside(bytes)) = target;
        Self::Symlink { hash: xxh3_64(&bytes.0) }
    }

    /// Whether `entry` is this or, unless it must be `whole`, begins with it.
    pub fn fits(self, entry: &TreeNode, whole: bool) -> bool {
        match (self, entry) {
            (Self::Directory, TreeNode::Directory) => true,
            (Self::Symlink { .. }, TreeNode::Symlink(target)) => self == Self::of_symlink(target),
            (Self::Pages { len, .. } | Self::File { len, .. }, TreeNode::File(file)) => {
                let of =
                    if matches!(self, Self::File { .. }) { Self::of_blocks } else { Self::of_file };
                (file.len() == len || (file.len() > len && !whole)) && self == of(file, len)
            }
            _ => false,
        }
    }
}
