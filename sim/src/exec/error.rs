//! Why a crash test of a program has no verdict.

use std::io;
use std::path::PathBuf;
use std::process::ExitStatus;

use brownout_model::text::{counted, shown_path};

use crate::check::ending;

pub(super) const STATE_HINT: &str = "each crash state is in $BROWNOUT_DIR";

/// Why there is no verdict. A program that fails its crash test is no error, but a report.
///
/// The messages are the command's, so they name its flags: `--dir` for [`Exec::dir`](super::Exec::dir).
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's fields are named in its message")]
pub enum ExecError {
    /// A setting is missing or out of range.
    #[error("{0}")]
    Setting(&'static str),
    /// The directory does not exist, or cannot be reached.
    #[error("--dir {}: {source}; create it first", shown_path(.path))]
    #[non_exhaustive]
    NoDirectory { path: PathBuf, source: io::Error },
    /// Its path names something else.
    #[error("--dir {}: it is not a directory", shown_path(.0))]
    NotADirectory(PathBuf),
    /// Two of the paths name one directory.
    #[error("--dir {}: that directory is already under test", shown_path(.0))]
    RepeatedDirectory(PathBuf),
    /// The program failed after a rename or a link from one directory under test to another had.
    #[error(
        "each --dir is a file system of its own, so the {call} failed with EXDEV. If they are on \
         one, name their parent instead. After that, {failure}"
    )]
    #[non_exhaustive]
    CrossedDirectories { call: String, failure: Box<ExecError> },
    /// What the directory holds could not be read.
    #[error("cannot read the directory: {0}")]
    UnreadableDirectory(#[source] io::Error),
    /// The system refused ptrace.
    #[error(
        "cannot trace {program}: {source}. exec needs ptrace, which a debugger, a container's \
         policy or kernel.yama.ptrace_scope above 1 can withhold"
    )]
    #[non_exhaustive]
    CannotTrace { program: String, source: io::Error },
    /// The program could not be started.
    #[error("cannot run {program}: {source}")]
    #[non_exhaustive]
    CannotStart { program: String, source: io::Error },
    /// The program's calls could not be followed, or are past a limit.
    #[error("cannot record {program}: {source}")]
    #[non_exhaustive]
    CannotRecord { program: String, source: io::Error },
    /// The program failed, and no error had been injected.
    #[error(
        "the program must succeed, but {program} {}{}",
        ending(Some(*.status)),
        .last_line.as_ref().map(|line| format!(". Its last line: {line}")).unwrap_or_default()
    )]
    #[non_exhaustive]
    ProgramFailed { program: String, status: ExitStatus, last_line: Option<String> },
    /// The program never made the call that was to fail.
    #[error(
        "nothing was injected: the program made {} that --inject could have chosen, and the one \
         asked for is not among them. --trace lists the calls",
        counted(*.candidates, "call")
    )]
    #[non_exhaustive]
    NothingInjected { candidates: u64 },
    /// The program wrote in a way that cannot be recorded.
    #[error(
        "the program used {what}, so some writes may not have been seen. If recovery does not \
         depend on them, add --allow-unseen '{name}'"
    )]
    #[non_exhaustive]
    UnseenWrites { what: String, name: String },
    /// The program was refused io_uring or `io_submit`, and then failed or did no work.
    #[error(
        "{interface} was refused, as writes through it cannot be seen, and the program may have no \
         fallback. Turn it off in the program or, if no data goes through it, add --allow-unseen \
         {interface}. After the refusal, {}",
        .failure.as_ref().map_or("the program wrote nothing".to_owned(), |it| format!("it failed: {it}"))
    )]
    #[non_exhaustive]
    NoFallback { interface: &'static str, failure: Option<Box<ExecError>> },
    /// The recorded calls do not add up to the directory that the program left.
    #[error(
        "the directory changed in a way that could not be recorded, so there is no verdict: \
         {difference}; {}",
        .unseen.as_ref().map_or("did another process write there?".to_owned(), ToString::to_string)
    )]
    #[non_exhaustive]
    IncompleteRecording { difference: String, unseen: Option<Box<ExecError>> },
    /// The checker wrote to the real directory.
    #[error("the checker changed the real directory ({difference}); {STATE_HINT}")]
    #[non_exhaustive]
    CheckerChangedDirectory { difference: String },
    /// The checker read the real directory, where every crash state would seem whole.
    #[error(
        "the checker opened the real directory and not its copy; {STATE_HINT}, and the checker's \
         own files belong outside --dir"
    )]
    CheckerIgnoredCopy,
    /// The checker rejects what the program left without any crash, and the states before it too.
    /// With no `status`, it ran out of time.
    #[error(
        "the checker {} on the program's result without any crash, and accepts no earlier \
         state either, so it cannot judge a crash\n{output}",
        ending(*.status)
    )]
    #[non_exhaustive]
    CheckerRejectsResult { status: Option<ExitStatus>, output: String },
    /// A pattern of [`Exec::ignore`](super::Exec::ignore) is malformed.
    #[error("--ignore {glob:?}: {reason}")]
    #[non_exhaustive]
    BadGlob { glob: String, reason: &'static str },
    /// The command that was to fill the directory failed.
    #[error("--setup {}\n{output}", ending(Some(*.status)))]
    #[non_exhaustive]
    SetupFailed { status: ExitStatus, output: String },
    /// The server did not start on the directory as it was, before any crash.
    #[error("{reason}, so the client did not run. It is to use {{dir}} and {{port}}\n{output}")]
    #[non_exhaustive]
    ServerNotReady { reason: String, output: String },
    /// The client failed, and no error had been injected.
    #[error("the client must succeed, but it {}\n{output}", ending(Some(*.status)))]
    #[non_exhaustive]
    ClientFailed { status: ExitStatus, output: String },
    /// The files were to be judged, and the program left none changed.
    #[error(
        "the program changed nothing in {dir} that could be judged, so there is no verdict. If it \
         writes somewhere else, name that with --dir"
    )]
    #[non_exhaustive]
    NothingChanged { dir: String },
    /// The files were to be judged, and some belong to a store that recovers after a crash.
    #[error(
        "no verdict on {}: a file that is updated in place, beside a journal or between syncs, is \
         a store that recovers, and only its own reader can judge it. Add --read with a command \
         that prints the data, such as --read 'sqlite3 {{dir}}/db .dump', or leave it out with --ignore",
        .files.join(", ")
    )]
    #[non_exhaustive]
    StoreNeedsReader { files: Vec<String> },
    /// The reader or the server used the real directory, where every crash state would seem whole.
    #[error(
        "the real directory was {} in place of a crash state's copy; --read, --ready and a \
         server's arguments find the copy at {{dir}}, and any command at $BROWNOUT_DIR",
        .difference.as_ref().map_or("opened".to_owned(), |how| format!("changed ({how})"))
    )]
    #[non_exhaustive]
    UsedRealDirectory { difference: Option<String> },
    /// The reader can read neither the start nor the end, with no crash.
    #[error("--read fails both before and after the program, with no crash: {reason}\n{output}")]
    #[non_exhaustive]
    ReaderFails { reason: String, output: String },
    /// The reader gave two outputs for one state.
    #[error(
        "--read printed two different outputs for the same uncrashed state, so outputs cannot be \
         compared. Leave out times and process ids, and sort what has no fixed order\n{difference}"
    )]
    #[non_exhaustive]
    ReaderVaries { difference: String },
    /// The reader cannot tell the program's result from what was there before.
    #[error(
        "--read prints the same before and after the program, so it sees nothing that the program does"
    )]
    ReaderSeesNothing,
    /// What the checker, the reader or the server did to a crash state could not be followed.
    #[error("--depth 2 cannot record the recovery: {reason}")]
    #[non_exhaustive]
    RecoveryNotRecorded { reason: String },
    /// One of the program's further runs has no verdict.
    #[error("{which}: {source}")]
    #[non_exhaustive]
    Repetition { which: String, source: Box<ExecError> },
    /// The directory could not be put back as it was, for the program's next run.
    #[error(
        "cannot put the directory back between two runs: {0}. With --setup, each run gets a fresh one"
    )]
    CannotRestore(#[source] io::Error),
    /// A saved case's checker was not found.
    #[error("the checker could not start; replay from where exec ran\n{output}")]
    #[non_exhaustive]
    CheckerDidNotStart { output: String },
    /// A failure was found, and could not be saved.
    #[error("cannot save a failure: {source}. The failure: {message}")]
    #[non_exhaustive]
    CannotSave { message: String, source: io::Error },
    /// A saved case is missing or malformed.
    #[error("cannot replay {}: {reason}", shown_path(.path))]
    #[non_exhaustive]
    UnreadableCase { path: PathBuf, reason: String },
    /// The flag of [`Exec::cancel_on`](super::Exec::cancel_on) was set.
    #[error("interrupted")]
    Cancelled,
    /// A crash state could not be built or written out, or the checker could not be run.
    #[error(transparent)]
    Io(#[from] io::Error),
}
