//! What the runner asks of a store's process, over a socket: one JSON value on each line.

use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::Profile;
use crate::case::transcript::{Answer, Question};

// The names in the folder that the two share.
pub(super) const STORE: &str = "store";
pub(super) const MARKER: &str = "marker";
pub(super) const SOCKET: &str = "socket";

/// What a process says once it waits to be traced.
#[derive(Serialize, Deserialize)]
pub(super) struct Hello {
    pub process: i32,
    /// The thread that calls the store.
    pub thread: i32,
    /// Whether this is the fork server itself, which could not fork.
    pub is_server: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Request<'a> {
    pub question: Question,
    /// The configuration to open with, or the operation.
    #[serde(borrow)]
    pub data: Option<&'a RawValue>,
    /// Comes with the questions `Create` and `Open`.
    pub start: Option<Start>,
    /// The model: so many of the operations in the last one that was sent, and then these.
    #[serde(borrow)]
    pub model: Option<(usize, Vec<&'a RawValue>)>,
    pub faulted: bool,
    pub in_epilogue: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Start {
    pub profile: Profile,
    pub fresh: bool,
    pub notes: serde_json::Value,
    pub was_cut_short: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Reply {
    pub answer: Answer,
    /// The subject's notes, if they have changed.
    pub notes: Option<(serde_json::Value,)>,
    pub counters: Vec<(String, u64)>,
    pub faults: Vec<(String, u64)>,
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        Self { answer, notes: None, counters: Vec::new(), faults: Vec::new() }
    }
}

pub(super) fn send(mut socket: impl Write, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    socket.write_all(&line)
}

/// Calls `use_path` with a name for the socket in `folder` that is short enough, however deep that is.
pub(super) fn at_socket<T>(
    folder: &Path,
    use_path: impl FnOnce(PathBuf) -> io::Result<T>,
) -> io::Result<T> {
    let folder = std::fs::File::open(folder)?;
    use_path(format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into())
}
