//! Watches a checker, to learn what it reads and writes of its copy. Nothing is recorded or changed.
//!
//! `attach` puts a command under ptrace and the filter of `calls`, which also says what each call
//! does with its arguments. `follow` adds that to a `footprint`, and `paths` resolves the names.

mod attach;
mod calls;
mod follow;
mod footprint;
mod paths;

use std::collections::HashSet;
use std::io;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};

use self::follow::Follower;
pub use self::footprint::Footprint;
pub(crate) use self::footprint::WHOLE_FILE;
use crate::keeper::KeptCommand;
use crate::nodes::FileId;

/// Gathers one footprint from all the commands that it starts.
pub struct Watch {
    /// The files and directories whose reading matters. With `None`, only writes are watched.
    readable: Option<Arc<HashSet<FileId>>>,
    footprint: Arc<Mutex<Footprint>>,
    followers: Mutex<Vec<JoinHandle<()>>>,
}

impl Watch {
    pub(crate) fn new(readable: Option<HashSet<FileId>>) -> Self {
        Self {
            readable: readable.map(Arc::new),
            footprint: Arc::default(),
            followers: Mutex::default(),
        }
    }

    /// Like [`KeptCommand::spawn`]. Where ptrace is refused, the command runs unwatched.
    ///
    /// # Errors
    /// If it cannot be started.
    pub fn spawn(&self, command: Command) -> io::Result<KeptCommand> {
        let (gate, pass_gate) = attach::gate(calls::filter(self.readable.is_some()))?;
        let mut follower = Follower::new(self.readable.clone(), self.footprint.clone());
        locked(&self.followers).push(thread::spawn(move || follower.run(gate)));
        KeptCommand::spawn_with(command, pass_gate)
    }

    /// What the commands did. Each must have been dropped.
    pub fn finish(&self) -> Footprint {
        for follower in locked(&self.followers).drain(..) {
            follower.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        }
        std::mem::take(&mut locked(&self.footprint))
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
