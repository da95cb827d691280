//! The simulated disk, which knows no store.
//!
//! Every file has what a reader sees and what is durable. [`Disk::crash`] keeps some of what lies
//! between the two, by the rules of a [`Profile`].
//!
//! ```
//! use brownout_sim::disk::{Disk, Profile};
//!
//! let disk = Disk::new(Profile::Posix, 7);
//! let file = disk.create("log")?;
//! file.write_all_at(b"kept", 0)?;
//! file.sync()?;
//! disk.sync_dir("/")?;
//! file.write_all_at(b" perhaps", 4)?;
//!
//! disk.crash();
//! assert!(file.sync().is_err());
//! assert!(disk.read("log")?.starts_with(b"kept"));
//! # Ok::<(), std::io::Error>(())
//! ```

// From the bottom up: `content` holds bytes, `inode` a file's unsynced changes, and `image` the
// tree. `pending` lists what a crash must decide, `choice` picks, and `landing` builds the result.
// `machine` adds faults, power and the trace, and `handle`, `file` and `control` are its public face.
mod choice;
mod content;
mod control;
#[cfg(feature = "engine")]
mod engine;
mod fault;
mod file;
mod handle;
mod image;
mod inode;
mod landing;
mod machine;
mod names;
mod pending;
mod profile;
#[cfg(test)]
mod tests;
mod walk;

pub(crate) use choice::{Choice, Loss};
pub(crate) use content::Content;
pub(crate) use fault::Injection;
pub use fault::{Damage, Fault};
pub use file::File;
pub use handle::{Disk, Lock};
pub(crate) use image::{Image, Ino, Node};
pub(crate) use machine::{Aftermath, At, Hit, Machine, Plan, TooManyCalls, Trigger};
pub(crate) use names::{NameKind, NameOp};
pub(crate) use pending::{Effect, EffectKind, Pending};
pub use profile::{Profile, UnknownProfile};

/// The bytes that land, or fail to land, as one.
pub const SECTOR_BYTES: u64 = 512;
