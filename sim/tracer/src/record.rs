//! One run of a program, from its start to its recording.

use std::ffi::{CString, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitStatus;
use std::thread;

use brownout_model::trace::Recording;

use crate::affinity::Affinity;
use crate::directory::Root;
use crate::effects::quote_prints;
use crate::inject::Injector;
use crate::lazy::LazyScan;
use crate::nodes::{self, FileId, Nodes};
use crate::observer::{Observer, RecordOptions, Scope};
use crate::spool::Spool;
use crate::tracer::Tracer;
use crate::{filter, proxy, sys};

/// Stands for the standard output of a server, which acknowledges nothing there.
const NO_FILE: FileId = (u64::MAX, u64::MAX);

/// Why a program has no recording.
#[derive(Debug)]
pub enum RecordError {
    /// The directory could not be read beforehand.
    Directory(io::Error),
    /// The system refused ptrace.
    Attach(io::Error),
    /// The program could not be started.
    Start(io::Error),
    /// Its calls could not be followed.
    Follow(io::Error),
}

/// Runs `command` to its end, and that of every process that it starts.
///
/// # Errors
/// If it cannot be started or followed. A program that fails is no error.
pub fn record(
    root: &Root,
    command: &[OsString],
    injector: Option<&mut Injector>,
    options: &RecordOptions,
) -> Result<(Recording, ExitStatus), RecordError> {
    // A tracer waits for every child of its thread, and the caller's may have others. When this
    // thread ends, the kernel also kills any tracee that an error has left behind.
    let ended =
        thread::scope(|scope| scope.spawn(|| trace(root, command, injector, options)).join());
    options.tracees.end();
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn trace(
    root: &Root,
    command: &[OsString],
    injector: Option<&mut Injector>,
    options: &RecordOptions,
) -> Result<(Recording, ExitStatus), RecordError> {
    use RecordError::{Attach, Directory, Follow, Start};

    let argv = command.iter().map(|word| CString::new(word.as_bytes()));
    let argv = argv.collect::<Result<Vec<_>, _>>().map_err(|error| Start(error.into()))?;
    if argv.is_empty() {
        return Err(Start(io::ErrorKind::InvalidInput.into()));
    }
    let (mut nodes, mut recording) =
        (Nodes::new(root.clone()).map_err(Directory)?, Recording::default());
    recording.store = Some(Spool::shared().map_err(Follow)?);
    let lazy = match options.scope {
        Scope::Whole => nodes.adopt_under("".as_ref(), &mut recording.setup).map(|_| None),
        _ => LazyScan::new(&mut nodes).map(Some),
    };
    let observer = Observer::new(options, lazy.map_err(Directory)?).map_err(Follow)?;
    let is_server = options.client.is_some();
    let (reader, writer) = io::pipe().map_err(Follow)?;
    let mut reader = File::from(OwnedFd::from(reader));
    let stdout =
        if is_server { NO_FILE } else { nodes::inode(&reader.metadata().map_err(Follow)?) };
    let (environment, filter) =
        (environment(root, options), filter::program(&options.extra_stops()));
    let start =
        CString::new(root.path.as_os_str().as_bytes()).ok().filter(|_| options.starts_inside);
    let (tid, mut failure) = {
        let _forking = proxy::without_copies();
        sys::spawn_traced(&argv, &environment, start.as_deref(), writer, is_server, &filter)
            .map_err(Attach)?
    };
    options.tracees.start(tid);
    let printer = thread::spawn(move || {
        let mut printed = Vec::new();
        reader.read_to_end(&mut printed).map(|_| printed)
    });

    let mut tracer = Tracer::new(nodes, recording, stdout, injector, observer);
    tracer.affinity = Some(Affinity::default());
    let status = tracer.follow(tid).map_err(Follow)?;
    let mut errno = [0; 4];
    if failure.read_exact(&mut errno).is_ok() {
        return Err(Start(io::Error::from_raw_os_error(i32::from_ne_bytes(errno))));
    }
    let stdout = printer.join().expect("reading a pipe does not panic").map_err(Follow)?;
    tracer.nodes.point = tracer.recording.calls.len();
    let nodes = tracer.nodes.finish().map_err(Follow)?;
    let mut recording = Recording { nodes, stdout, ..tracer.recording };
    if !is_server {
        quote_prints(&mut recording);
    }
    Ok((recording, status))
}

/// Ours, with `BROWNOUT_DIR` set, so that the program can find the directory as the checker does.
fn environment(root: &Root, options: &RecordOptions) -> Vec<CString> {
    let added = [root.variables(), options.environment.clone()].concat();
    std::env::vars_os()
        .filter(|(name, _)| added.iter().all(|(added, _)| added != name))
        .chain(added.iter().cloned())
        .flat_map(|(name, value)| CString::new([name.as_bytes(), b"=", value.as_bytes()].concat()))
        .collect()
}
