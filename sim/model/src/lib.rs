//! The disk model of [`brownout-sim`](https://docs.rs/brownout-sim). It does no I/O.
//!
//! Depend on `brownout-sim`, and not on this crate: only the items that it re-exports are stable.
//!
//! Each module uses only those above it:
//!
//! | Module | Holds |
//! | --- | --- |
//! | [`rng`], [`text`], [`profile`] | seeded numbers, text that is safe to print, the names of the rule sets |
//! | [`data`] | bytes that are known by their hashes, and need not be in memory |
//! | [`image`] | the files, what is unsynced in them, and what a power loss may leave |
//! | [`fault`] | what can go wrong apart from a crash |
//! | [`tree`], [`attributes`] | a directory as plain data |
//! | [`trace`] | the calls of a run, whoever recorded them |
//! | [`disk`] | an image that a store can call, with faults and crashes |
//! | [`states`] | the crash states of a recorded program |

#![forbid(unsafe_code)]

#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod attributes;
#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod data;
pub mod disk;
pub mod fault;
#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod image;
pub mod profile;
pub mod rng;
#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod states;
pub mod text;
#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod trace;
#[allow(missing_docs, reason = "internal to brownout-sim")]
pub mod tree;
