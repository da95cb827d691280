//! Bytes that need not be in memory: a file's content, and what a program wrote.
//!
//! A [`FileData`] is a list of hashed [`Page`]s, so two files compare without a byte being read. The
//! bytes of a page, or of a write's [`Payload`], may lie in a [`Store`], which the caller provides.

mod file;
mod page;
mod sparse;
mod store;

pub use self::file::FileData;
pub use self::page::{PAGE_BYTES, Page, without_trailing_zeros};
pub use self::store::{Payload, Source, Store};
