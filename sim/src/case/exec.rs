//! The file in which a failure is saved.
//!
//! Its first line is `brownout-exec-case 2`. The rest is one JSON object, [`ExecCase`]. Bytes are
//! strings in which `%XX` stands for a byte. Files are stored as the extents that are not zeros.
//!
//! A case holds the crashed directory itself, so it replays alike whatever becomes of the disk
//! replay. The calls and losses are there for the reader.
//!
//! Version 2 only adds fields, such as the [`Explanation`]. A case that has none is version 1.
//!
//! Version 3 is for a large directory. After the first line comes a gzip stream: the JSON object on
//! one line, with an empty `directory`, and then the directory as [`packed`](super::packed) has it.

use std::io::{self, BufRead, Read, Write};
use std::path::{Component, Path};

use brownout_model::image::{Ino, MAX_VOLUMES};
use brownout_model::text::{Bytes, shown};
use brownout_model::trace::{
    At, Call, CallKind, ChangeFate, CrashOutcome, Event, Fate, FileFate, Trace,
};
use brownout_model::tree::{Tree, TreeNode};
use serde::{Deserialize, Serialize};

use super::packed::{Packed, Unpacker};
use super::source::SourceFrame;
use crate::check::saved::{SavedJudge, TopFolder};
use crate::check::{FailureKind, Rejection};
use crate::disk::Profile;

const MAGIC: &str = "brownout-exec-case ";
const VERSIONS: [&str; 2] = ["1", "2"];
const PACKED_VERSION: &str = "3";
/// No version has a longer first line.
const MAX_FIRST_LINE_BYTES: u64 = 40;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ExecCase {
    /// The program that was recorded. A replay does not run it.
    pub command: String,
    /// The checker or the reader. It is empty if the files were judged.
    pub check: String,
    pub timeout_ms: u64,
    /// Where inside its copy the checker starts, if it does not start where the user is.
    pub start_inside: Option<String>,
    /// How the state is judged, if not by `check` alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub judge: Option<SavedJudge>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub top_folder: Option<TopFolder>,
    /// If the command is given several directories, their paths in `directory`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub dirs: Vec<Bytes>,
    pub profile: Profile,
    pub seed: u64,
    pub failure: ExecFailure,
    /// The calls up to the crash, from number 1 on.
    pub calls: Vec<SavedCall>,
    /// The files that had unsynced sectors.
    pub files: Vec<SavedSectors>,
    pub stdout: Bytes,
    pub directory: Tree,
}

/// What went wrong. `--json` prints these fields too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ExecFailure {
    pub message: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<FailureKind>,
    /// The file that is wrong, if the files were judged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// The verdict in words, such as how the checker ended.
    pub checker: String,
    pub exit_code: Option<i32>,
    /// The end of what the checker printed.
    pub output: String,
    /// The number of the last call before the crash.
    pub crash_after: u64,
    pub lost: Vec<SavedLoss>,
    /// If the crash came in a recovery: the crash that this was recovering from.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub first_crash: Option<SavedFirstCrash>,
    /// The run's fault, as `--inject` takes it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub inject: Option<String>,
    /// Which of `--runs` it was, from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run: Option<usize>,
    #[serde(flatten)]
    pub explanation: Option<Explanation>,
}

/// Among a case's calls, the one after `crash_after` stands for it, and the recovery's follow.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedFirstCrash {
    pub crash_after: u64,
    /// False for a kill, which leaves what was unsynced for the second crash to lose.
    pub power_loss: bool,
    pub lost: Vec<SavedLoss>,
}

/// Which bug a failure is, where it is, and how to mend it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub id: String,
    pub fix: String,
    /// Whether the cause was gone with the sync in the trace. `None` if no sync can help.
    pub fix_verified: Option<bool>,
    pub profiles: Vec<Profile>,
    /// The lost call, and else the one that failed or left the wrong state. 0 is the start.
    pub source_call: u64,
    pub source: Vec<SourceFrame>,
    /// The executable or library that made it.
    pub made_by: Option<String>,
    /// The call that relied on it.
    pub early_call: Option<u64>,
    pub early_source: Vec<SourceFrame>,
}

impl ExecFailure {
    pub fn set_verdict(&mut self, rejection: &Rejection) {
        self.kind = rejection.kind.or(self.kind);
        self.file.clone_from(&rejection.file);
        self.checker.clone_from(&rejection.reason);
        self.exit_code = rejection.exit_code();
        self.output.clone_from(&rejection.output);
    }
}

/// A call that did not land.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedLoss {
    pub call: u64,
    pub path: String,
    pub what: String,
    /// Whether a part of it did land.
    pub torn: bool,
    /// What a sync would have had to name.
    pub sync: String,
}

/// A [`Call`] as the format has it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedCall {
    pub kind: SavedKind,
    pub path: String,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SavedKind {
    Create,
    Rename {
        from: String,
    },
    Remove,
    Write {
        offset: u64,
        len: u64,
    },
    SetLen {
        len: u64,
    },
    Sync,
    SyncDirectory,
    SyncAll,
    Print,
    Exit,
    /// It failed, or changed nothing.
    Other,
}

impl From<&Call> for SavedCall {
    fn from(call: &Call) -> Self {
        let &Call { offset, len, .. } = call;
        let kind = match call.kind {
            CallKind::Create => SavedKind::Create,
            CallKind::Rename => SavedKind::Rename { from: call.path.clone() },
            CallKind::Remove => SavedKind::Remove,
            CallKind::Write => SavedKind::Write { offset, len },
            CallKind::SetLen => SavedKind::SetLen { len },
            CallKind::Sync => SavedKind::Sync,
            CallKind::SyncDir => SavedKind::SyncDirectory,
            CallKind::SyncAll => SavedKind::SyncAll,
            CallKind::Print => SavedKind::Print,
            CallKind::Exit => SavedKind::Exit,
            _ => SavedKind::Other,
        };
        Self { kind, path: call.target().to_owned(), text: call.text.clone() }
    }
}

impl SavedCall {
    fn call(&self, number: u64) -> Call {
        let (path, text) = (self.path.clone(), self.text.clone());
        let call = |kind| Call { number, text, ..Call::new(kind, path) };
        match &self.kind {
            SavedKind::Create => call(CallKind::Create),
            SavedKind::Rename { from } => {
                Call { path: from.clone(), to: Some(self.path.clone()), ..call(CallKind::Rename) }
            }
            SavedKind::Remove => call(CallKind::Remove),
            &SavedKind::Write { offset, len } => Call { offset, len, ..call(CallKind::Write) },
            &SavedKind::SetLen { len } => Call { len, ..call(CallKind::SetLen) },
            SavedKind::Sync => call(CallKind::Sync),
            SavedKind::SyncDirectory => call(CallKind::SyncDir),
            SavedKind::SyncAll => call(CallKind::SyncAll),
            SavedKind::Print => call(CallKind::Print),
            SavedKind::Exit => call(CallKind::Exit),
            SavedKind::Other => call(CallKind::Other),
        }
    }
}

/// The trace of a program's calls, which are numbered from 1.
pub(crate) fn trace_of(calls: &[SavedCall]) -> Trace {
    Trace::of_calls(&(1..).zip(calls).map(|(number, call)| call.call(number)).collect::<Vec<_>>())
}

/// The numbers of a file's unsynced sectors, by what became of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct SavedSectors {
    pub path: String,
    pub len: u64,
    pub landed: Vec<u64>,
    pub lost: Vec<u64>,
    pub torn: Vec<u64>,
}

impl From<FileFate> for SavedSectors {
    fn from(file: FileFate) -> Self {
        let with = |fate| file.sectors.iter().filter(|s| *s.1 == fate).map(|s| *s.0).collect();
        let (landed, lost, torn) = (with(Fate::Landed), with(Fate::Lost), with(Fate::Torn));
        Self { path: file.path, len: file.len, landed, lost, torn }
    }
}

fn crash_after(call: u64, power_loss: bool, lost: &[SavedLoss]) -> CrashOutcome {
    let changes = lost.iter().map(|loss| ChangeFate {
        call: loss.call,
        what: loss.what.clone(),
        fate: if loss.torn { Fate::Torn } else { Fate::Lost },
        // That already says whether it is a directory.
        sync_target: loss.sync.clone(),
        ..ChangeFate::default()
    });
    let at = At::Point(format!("call {call}"));
    CrashOutcome { power_loss, changes: changes.collect(), ..CrashOutcome::of_kill(at) }
}

impl ExecCase {
    /// The calls, the crash that ended them, and any crash among them.
    pub fn trace(&self) -> Trace {
        let files = (0..).zip(&self.files).map(|(number, file)| {
            let lists =
                [(&file.landed, Fate::Landed), (&file.lost, Fate::Lost), (&file.torn, Fate::Torn)];
            let sectors =
                lists.into_iter().flat_map(|(list, fate)| list.iter().map(move |&at| (at, fate)));
            let (path, len) = (file.path.clone(), file.len);
            FileFate { ino: Ino(number), path, len, sectors: sectors.collect() }
        });
        let mut trace = trace_of(&self.calls);
        if let Some(first) = &self.failure.first_crash {
            let is_later =
                |it: &Event| matches!(it, Event::Call(c) if c.number > first.crash_after);
            let at = trace.events.iter().position(is_later).unwrap_or(trace.events.len());
            let crash = crash_after(first.crash_after, first.power_loss, &first.lost);
            trace.events.insert(at, Event::Crash(crash));
        }
        let power_loss = self.profile != Profile::ProcessKill;
        let last = crash_after(self.failure.crash_after, power_loss, &self.failure.lost);
        trace.push(Event::Crash(CrashOutcome { files: files.collect(), ..last }));
        trace
    }
}

pub(crate) fn encode(case: &ExecCase) -> Vec<u8> {
    let body = serde_json::to_string_pretty(case).expect("a case has only strings as keys");
    let version = VERSIONS[usize::from(case.failure.explanation.is_some())];
    format!("{MAGIC}{version}\n{body}\n").into_bytes()
}

/// The case on one line, without its directory.
pub(crate) fn head(case: &ExecCase) -> Vec<u8> {
    let bare = ExecCase { directory: Tree::default(), ..case.clone() };
    let mut line = serde_json::to_vec(&bare).expect("a case has only strings as keys");
    line.push(b'\n');
    line
}

/// Writes version 3. The `base` must be saved beside it.
pub(crate) fn encode_packed(
    case: &ExecCase,
    base: Option<&Packed>,
    mut out: impl Write,
) -> io::Result<()> {
    writeln!(out, "{MAGIC}{PACKED_VERSION}")?;
    Packed::new(&case.directory, base).write_after(&head(case), out)
}

fn decode(bytes: &[u8]) -> Result<ExecCase, String> {
    read(bytes, Unpacker::IN_MEMORY)
}

/// The result is safe to write out: see [`Tree::validate`].
pub(crate) fn read(mut input: impl BufRead, unpacker: Unpacker) -> Result<ExecCase, String> {
    let (mut first, unreadable) = (Vec::new(), |error: io::Error| error.to_string());
    input.by_ref().take(MAX_FIRST_LINE_BYTES).read_until(b'\n', &mut first).map_err(unreadable)?;
    let version = first.strip_prefix(MAGIC.as_bytes()).ok_or("it is not a case saved by exec")?;
    let parse = |json: &[u8]| serde_json::from_slice(json).map_err(|it| shown(it.to_string()));
    let case: ExecCase = match version.trim_ascii_end() {
        version if version == PACKED_VERSION.as_bytes() => {
            let (head, directory) = unpacker.read_after_line(input)?;
            ExecCase { directory, ..parse(&head)? }
        }
        version if VERSIONS.map(str::as_bytes).contains(&version) => {
            // With the first line's end, the parser's line numbers are the file's.
            let mut body = vec![b'\n'];
            input.read_to_end(&mut body).map_err(unreadable)?;
            parse(&body)?
        }
        version => {
            let version = shown(version);
            return Err(format!(
                "it has format version {version}, and this brownout-sim reads 1 to 3"
            ));
        }
    };
    case.directory.validate()?;
    let is_folder = |dir: &Bytes| {
        dir.0.is_empty()
            || case.directory.get(&dir.0).is_some_and(|it| it.content == TreeNode::Directory)
    };
    if case.dirs.len() > MAX_VOLUMES || !case.dirs.iter().all(is_folder) {
        return Err(format!("dirs must name at most {MAX_VOLUMES} folders of the directory"));
    }
    let plain =
        |path| Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
    match case.start_inside.as_deref().is_none_or(plain) {
        true => Ok(case),
        false => Err("start_inside leads out of the directory".to_owned()),
    }
}

/// Whether the file at `path` is such a case, of any version.
pub(crate) fn is_case(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    // Looking into a pipe would take its bytes from the next reader.
    path.is_file()
        && std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == MAGIC.as_bytes()
}

/// For the fuzz target: decodes a case and encodes it again. It runs nothing and touches no file.
pub fn reencode(bytes: &[u8]) -> Result<Vec<u8>, String> {
    decode(bytes).map(|case| encode(&case))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use serde_json::json;

    use super::*;

    fn golden() -> Vec<u8> {
        std::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/golden/exec-case-v1.exec"))
            .unwrap()
    }

    #[test]
    fn the_golden_case_keeps_its_bytes() {
        assert_eq!(reencode(&golden()).unwrap(), golden());
    }

    #[test]
    fn the_golden_case_with_frames_keeps_its_bytes() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/golden/exec-case-v2.exec");
        let golden = std::fs::read(path).unwrap();
        assert_eq!(reencode(&golden).unwrap(), golden);
        let explanation = decode(&golden).unwrap().failure.explanation.unwrap();
        assert_eq!(explanation.early_source[0].to_string(), "save (/src/save.c:8)");
    }

    #[test]
    fn a_newer_version_is_named() {
        assert!(decode(b"brownout-exec-case 4\n{}").unwrap_err().contains("version 4"));
    }

    #[test]
    fn no_entry_may_lead_out_of_the_copy() {
        let entry = |path, content| json!({"path": path, "mode": 0o644, "content": content});
        let file = |path| entry(path, json!({"file": {"len": 0, "extents": []}}));
        let link = || entry("l", json!({"symlink": {"literal": ".."}}));
        for (entries, reason) in [
            (json!([file("../x")]), "not inside a directory"),
            (json!([file("/x")]), "not inside a directory"),
            (json!([entry("..", json!("directory"))]), "plain name"),
            (json!([link(), file("l/x")]), "not inside a directory"),
            (json!([link(), file("l")]), "listed twice"),
            (json!([entry("x", json!({"hard_link": "../x"}))]), "hard link to no file"),
            (json!([link(), entry("x", json!({"hard_link": "l"}))]), "hard link to no file"),
            (
                json!([entry("x", json!({"file": {"len": 1, "extents": [[u64::MAX, "a"]]}}))]),
                "past its end",
            ),
        ] {
            let mut case = serde_json::to_value(decode(&golden()).unwrap()).unwrap();
            case["directory"] = entries;
            let error = decode(format!("{MAGIC}1\n{case}").as_bytes()).unwrap_err();
            assert!(error.contains(reason), "{error}");
        }
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), ..Config::default() })]

        #[test]
        fn any_bytes_round_trip(stdout: Vec<u8>) {
            let case = ExecCase { stdout: Bytes(stdout), ..decode(&golden()).unwrap() };
            prop_assert_eq!(decode(&encode(&case)), Ok(case));
        }

        #[test]
        fn damage_is_refused_or_round_trips(at: prop::sample::Index, byte: u8) {
            let mut bytes = golden();
            *at.get_mut(&mut bytes) = byte;
            if let Ok(again) = reencode(&bytes) {
                prop_assert_eq!(decode(&again), decode(&bytes));
            }
        }
    }
}
