//! The tracer of [`brownout-sim`](https://docs.rs/brownout-sim): it runs a Linux program once, under
//! ptrace and a seccomp filter, and records what it does to a directory. On any other system, and
//! on processors other than x86-64 and AArch64, this crate is empty.
//!
//! Depend on `brownout-sim`, and not on this crate: only the items that it re-exports are stable.
//!
//! A call passes through `filter` (does it stop?), `syscalls` (what does it ask for?), `intent`
//! (does it concern the directory?) and `effects` (what did it do?). `tracer` drives them, and
//! `stack` notes where in the program each call was made. `mappings` finds the stores that need no call.
//! `proxy` and `affinity` make a stop cheaper.
//! `observer` adds what only some recordings need. `keeper` runs the commands that are not traced.
//! `working_copy` holds crash states for them, and `watch` sees what they read and write of it.
//! `live` follows a process that already runs, and gives its calls to a `listener` as it goes.

#![cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
#![deny(unsafe_code)]

mod affinity;
mod arch;
mod attributes;
mod delays;
pub mod directory;
mod effects;
mod file_use;
mod filter;
mod inject;
mod intent;
mod keeper;
mod lazy;
mod listener;
pub mod live;
mod mappings;
mod nodes;
mod observer;
mod processes;
mod proxy;
mod record;
mod replies;
mod restore;
mod root;
mod spool;
mod stack;
mod sys;
mod syscalls;
mod tracee;
mod tracer;
mod watch;
mod working_copy;

pub use inject::{CallFault, Injector, ParseCallFaultError};
pub use keeper::KeptCommand;
pub use lazy::Extras;
pub use observer::{RecordOptions, Scope};
pub use processes::Tracees;
pub use record::{RecordError, record};
pub use replies::ClientLog;
pub use spool::{Spool, temp_dir_on_disk};
pub use sys::port_is_free;
pub use syscalls::REFUSED_INTERFACES;
pub use watch::{Footprint, Watch};
pub use working_copy::{CopySettings, RestoreWork, WorkingCopy, discard};
