//! Checkpoints. A generation is a manifest that lists compressed, content-addressed chunks, as a base
//! and deltas, in one of two lanes. It counts only once the log's catalog names it.
//!
//! This module stores and loads through [`StorageEngine`](crate::StorageEngine), and does not know
//! when or why.

pub(crate) mod catalog;
pub(crate) mod chunk;
mod collect;
pub mod flat;
pub(crate) mod index;
mod load;
mod lookup;
#[cfg(test)]
mod malformed;
pub(crate) mod manifest;
mod objects;
mod piece;
mod rescue;
mod write;

pub(crate) use catalog::{Catalog, Head, ManifestRef, Named};
pub use catalog::{CheckpointInfo, CheckpointKind};
pub(crate) use collect::Collector;
pub(crate) use load::{Gaps, Snapshot, load, salvage};
pub(crate) use lookup::load_entity;
pub(crate) use manifest::Manifest;
pub(crate) use objects::Objects;
pub(crate) use rescue::{copy, loose_entries, rescue};
pub(crate) use write::{CheckpointWriter, Cut, Stored};
