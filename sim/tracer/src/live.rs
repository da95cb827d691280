//! Follows a process that is already running, and that waits for it.
//!
//! The process calls [`confine`] once [`Follower::follow`] has attached to it. From then on it writes a byte
//! to a marker file at each moment that matters, and a [`Listener`] is given the calls up to there.

use std::collections::BTreeSet;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;

use brownout_model::trace::Recording;
use rustix::process::{Pid, WaitOptions, waitpid};

use crate::affinity::{self, Affinity};
use crate::directory::{Root, at};
use crate::filter;
use crate::listener::Audience;
pub use crate::listener::{Batch, Listener, Upcoming};
use crate::nodes::{Nodes, inode};
use crate::observer::{Observer, RecordOptions, Scope};
use crate::processes::Tracees;
use crate::record::RecordError;
use crate::stack::Stacks;
pub use crate::sys::exit_now;
use crate::sys::{self, Tid};
use crate::tracer::Tracer;

/// A process to follow.
pub struct Process<'a> {
    /// Its id.
    pub id: i32,
    /// Its directory, which is node 0.
    pub root: &'a Root,
    /// One path for each file, directory and link in there, parents first. They are nodes 1 and up.
    pub contents: &'a [PathBuf],
    /// The file to which it writes its marks.
    pub marker: &'a Path,
    /// Follows its threads, and can end them.
    pub tracees: &'a Tracees,
}

/// Follows one process after another, and reads the code that they share only once.
#[derive(Default)]
pub struct Follower {
    stacks: Stacks,
}

impl Follower {
    /// Attaches to `process`, calls `attached`, and follows it to its end and that of all that it
    /// starts. The calling thread must have no children, and must end if this fails.
    ///
    /// # Errors
    /// If it cannot be attached to or followed.
    pub fn follow(
        &mut self,
        process: &Process,
        listener: &mut dyn Listener,
        attached: impl FnOnce(),
    ) -> Result<ExitStatus, RecordError> {
        use RecordError::{Attach, Directory, Follow};

        let nodes = nodes_of(process).map_err(Directory)?;
        let marker = fs::metadata(process.marker).map_err(at(process.marker)).map_err(Follow)?;
        let options = RecordOptions {
            scope: Scope::Whole,
            file_use: false,
            client: None,
            environment: Vec::new(),
            starts_inside: false,
            delays: None,
            granted: Vec::new(),
            tracees: process.tracees,
        };
        let observer = Observer::new(&options, None).map_err(Follow)?;
        seize_all(process.id).map_err(Attach)?;
        process.tracees.start(process.id);
        attached();

        let audience = Audience::new(listener, &nodes);
        let mut tracer = Tracer::new(nodes, Recording::default(), inode(&marker), None, observer);
        (tracer.audience, tracer.stacks) = (Some(audience), std::mem::take(&mut self.stacks));
        tracer.affinity = Some(Affinity::default());
        let status = tracer.follow(process.id);
        tracer.publish();
        self.stacks = tracer.stacks;
        process.tracees.end();
        status.map_err(Follow)
    }
}

fn nodes_of(Process { root, contents, .. }: &Process) -> io::Result<Nodes> {
    let mut nodes = Nodes::new((*root).clone())?;
    nodes.add(&root.path, &fs::metadata(&root.path).map_err(at(&root.path))?)?;
    for path in contents.iter().map(|path| root.path.join(path)) {
        let node = nodes.add(&path, &fs::symlink_metadata(&path).map_err(at(&path))?)?;
        nodes.place(&path).into_iter().for_each(|place| nodes.name(node, &place));
    }
    Ok(nodes)
}

/// A thread that is not yet traced may start another, so this goes on until it finds no new one.
fn seize_all(process: Tid) -> io::Result<()> {
    sys::seize(process)?;
    let mut seen = BTreeSet::from([process]);
    loop {
        let new: Vec<_> = threads(process)?.into_iter().filter(|&tid| seen.insert(tid)).collect();
        if new.is_empty() {
            return Ok(());
        }
        // One may have ended, or have been started by a traced thread, and so be traced already.
        new.into_iter().for_each(|tid| drop(sys::seize(tid)));
    }
}

fn threads(process: Tid) -> io::Result<Vec<Tid>> {
    let tasks = fs::read_dir(format!("/proc/{process}/task"))?.flatten();
    Ok(tasks
        .filter_map(|task| str::from_utf8(task.file_name().as_bytes()).ok()?.parse().ok())
        .collect())
}

/// Makes this process stop for its tracer at the calls of interest. With no tracer they would fail.
///
/// # Errors
/// If the system refuses a seccomp filter.
pub fn confine() -> io::Result<()> {
    sys::confine(&filter::program(affinity::CALLS))
}

/// Which process [`fork`] has returned in.
pub enum Forked {
    /// The copy.
    Child,
    /// The original, once the copy has ended.
    Parent,
    /// No copy was made, as it would lack a thread that this process has.
    HasThreads,
}

/// Copies this process if it has no thread but this one and the main one. The main one must only be
/// waiting, as that of a test harness does.
///
/// # Errors
/// If the system refuses.
pub fn fork() -> io::Result<Forked> {
    let (process, own) = (std::process::id() as Tid, fs::read_link("/proc/thread-self")?);
    if threads(process)?.into_iter().any(|tid| tid != process && !own.ends_with(tid.to_string())) {
        return Ok(Forked::HasThreads);
    }
    let Some(child) = Pid::from_raw(sys::fork()?) else { return Ok(Forked::Child) };
    while matches!(waitpid(Some(child), WaitOptions::empty()), Err(rustix::io::Errno::INTR)) {}
    Ok(Forked::Parent)
}
