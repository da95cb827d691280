//! Moving a store: an export is a verified copy with a manifest, and [`import`] makes a store of it.
//!
//! Both build their result under another name beside the destination, and rename it once it is
//! verified and durable. A crash therefore leaves the destination untouched or whole.

mod export;
mod import;
pub(crate) mod manifest;
mod staging;

use std::path::Path;

pub(crate) use export::export;
pub use import::import;

use crate::{Env, Error, Identity, Result, StoreKind};

/// The manifest's name within an export.
pub(crate) const MANIFEST_FILE: &str = "EXPORT";

/// What a store held at one instant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stamp {
    /// A ledger's sequence number, or a feed's cursor.
    pub cursor: u64,
    /// The digest of the content, which is the same on every backend.
    pub digest: [u8; 32],
}

/// What an import made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Imported {
    /// The kind of store, and its backend.
    pub identity: Identity,
    /// What it holds.
    pub stamp: Stamp,
}

/// Opens the store in `dir`, and fails unless it holds what it should. `origin` names it to the user.
fn verify(env: &Env, dir: &Path, expected: Imported, origin: &Path) -> Result<()> {
    let stamp = match expected.identity.kind {
        StoreKind::Ledger => crate::engine::stamp(env, dir)?,
        StoreKind::Feed => crate::feed::stamp(env, dir)?,
    };
    if (Imported { identity: Identity::read(env, dir)?, stamp }) == expected {
        return Ok(());
    }
    let describe = |stamp: Stamp| {
        format!("cursor {} and digest {}", stamp.cursor, blake3::Hash::from_bytes(stamp.digest))
    };
    let Identity { kind, backend } = expected.identity;
    let detail = format!(
        "it should be a {} store on the {} backend with {}, but it opens with {}",
        kind.name(),
        backend.name(),
        describe(expected.stamp),
        describe(stamp)
    );
    Err(Error::damaged(origin.display(), detail))
}
