//! Learns what the directory held at the start one name at a time, just before a call first touches
//! that name. What the program leaves alone then costs nothing.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use brownout_model::trace::{NodeId, Op, Place};

use crate::directory::{at, holds_data};
use crate::intent::end_of_links;
use crate::nodes::{FileId, Nodes, inode};
use crate::syscalls::{CHANGING_OPEN, Request};
use crate::tracee::is_open_for_writing;

/// How much that the program left alone is added for a command to find. Every crash state has it all.
const MAX_EXTRA_ENTRIES: usize = 500;
const MAX_EXTRA_BYTES: u64 = 16 << 20;

/// Files that the program did not touch, and that a command run on a crash state may need.
#[derive(Default)]
pub struct Extras {
    /// These are added whatever else is.
    pub named: Vec<PathBuf>,
    /// This never is.
    pub except: Option<PathBuf>,
}

pub(crate) struct LazyScan {
    /// Builds what has been found so far.
    pub setup: Vec<Op>,
    /// The directories that were there at the start. Of any other, every entry is known.
    unlisted: HashSet<NodeId>,
    /// The names in them that have been looked up, whether or not they were there.
    seen: HashSet<(NodeId, Vec<u8>)>,
    /// The directories in which a name was looked up.
    visited: BTreeSet<PathBuf>,
    /// Where our own output goes, as with `2> log`. It is not the program's data.
    own_output: Vec<FileId>,
}

impl LazyScan {
    pub fn new(nodes: &mut Nodes) -> io::Result<Self> {
        let path = nodes.root.path.clone();
        let root = nodes.add(&path, &fs::metadata(&path).map_err(at(&path))?)?;
        let outputs = ["/proc/self/fd/1", "/proc/self/fd/2"].map(fs::metadata);
        Ok(Self {
            setup: Vec::new(),
            unlisted: HashSet::from([root]),
            seen: HashSet::new(),
            visited: BTreeSet::from([path]),
            own_output: outputs.iter().flatten().map(inode).collect(),
        })
    }

    /// `written` gives the path of a descriptor.
    pub fn before(
        &mut self,
        request: &Request,
        written: impl Fn(u64) -> PathBuf,
        nodes: &mut Nodes,
    ) -> io::Result<()> {
        match request {
            Request::Open { path, flags } if flags & CHANGING_OPEN != 0 => match path.exists() {
                true => self.file(path, nodes),
                false => self.name(&end_of_links(path.clone()), nodes),
            },
            Request::Write { fd, .. } => self.file(&written(*fd), nodes),
            Request::Map { file, .. } if is_open_for_writing(file) => self.file(file, nodes),
            Request::Truncate { file, .. }
            | Request::Allocate { file, .. }
            | Request::Clone { file, .. }
            | Request::SetMode { file, .. }
            | Request::SetTimes { file }
            | Request::SetExtended { file }
            | Request::Sync { file, .. }
            | Request::StartWriteback { file } => self.file(file, nodes),
            Request::Make { path } | Request::Remove { path } => self.name(path, nodes),
            Request::Link { from, to } => {
                self.file(from, nodes)?;
                self.name(from, nodes)?;
                self.name(to, nodes)
            }
            Request::Rename { from, to, .. } => {
                self.name(from, nodes)?;
                self.name(to, nodes)
            }
            Request::Open { .. }
            | Request::OpenHandle
            | Request::Map { .. }
            | Request::SyncMemory(_)
            | Request::ZeroMemory(_)
            | Request::SyncAll { .. }
            | Request::Memory(_)
            | Request::Bypass(_)
            | Request::Nothing => Ok(()),
        }
    }

    /// Adds what lies beside the touched files, nearest first. False if some had to be left out.
    pub fn add_extras(&mut self, extras: &Extras, nodes: &mut Nodes) -> bool {
        let mut ahead: VecDeque<_> = self.visited.iter().cloned().collect();
        let mut listed = HashSet::new();
        let mut complete = true;
        for path in extras.named.iter().filter(|path| path.is_file()) {
            complete &= self.name(path, nodes).and_then(|()| self.file(path, nodes)).is_ok();
        }
        let (mut entries_left, mut bytes_left) = (MAX_EXTRA_ENTRIES, MAX_EXTRA_BYTES);
        while let Some(directory) = ahead.pop_front() {
            if !listed.insert(directory.clone()) {
                continue;
            }
            let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
            let untouched =
                entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)));
            let mut entries: Vec<_> = untouched
                .filter(|(_, entry)| entry.is_dir() || nodes.find(entry).is_none())
                .filter(|(path, _)| Some(path) != extras.except.as_ref())
                .take(entries_left + 1)
                .collect();
            // Which of too many come first is chance, and a run should be repeatable.
            if entries.len() > entries_left {
                complete = false;
                continue;
            }
            entries_left -= entries.len();
            entries.sort_by_key(|(path, entry)| (entry.len(), path.clone()));
            for (path, entry) in entries {
                let left = bytes_left.checked_sub(entry.len().min(entry.blocks() * 512));
                complete &= left.is_some() && self.walk(&path, nodes).is_ok();
                bytes_left = left.unwrap_or(bytes_left);
                ahead.extend(entry.is_dir().then_some(path));
            }
        }
        complete
    }

    /// Looks up what `path` leads to.
    fn file(&mut self, path: &Path, nodes: &mut Nodes) -> io::Result<()> {
        let unknown =
            fs::metadata(path).is_ok_and(|file| holds_data(&file) && nodes.find(&file).is_none());
        match unknown.then(|| path.canonicalize()) {
            Some(Ok(real)) => self.walk(&real, nodes),
            _ => Ok(()),
        }
    }

    /// Looks up the last name of `path`, which may be a symbolic link or be about to be made.
    fn name(&mut self, path: &Path, nodes: &mut Nodes) -> io::Result<()> {
        match (path.parent().map(Path::canonicalize), path.file_name()) {
            (Some(Ok(parent)), Some(name)) => self.walk(&parent.join(name), nodes),
            _ => Ok(()),
        }
    }

    fn walk(&mut self, real: &Path, nodes: &mut Nodes) -> io::Result<()> {
        let (mut path, mut directory) = (nodes.root.path.clone(), NodeId::ROOT);
        for name in real.strip_prefix(&nodes.root.path).into_iter().flatten() {
            let place = Place { directory, name: name.as_bytes().to_vec() };
            let first_time = self.unlisted.contains(&directory)
                && self.seen.insert((directory, place.name.clone()));
            self.visited.extend(first_time.then(|| path.clone()));
            path.push(name);
            let Ok(entry) = fs::symlink_metadata(&path) else { break };
            if first_time && holds_data(&entry) && !self.own_output.contains(&inode(&entry)) {
                let node = match entry.is_dir() {
                    true => {
                        nodes.add(&path, &entry).inspect(|&node| _ = self.unlisted.insert(node))?
                    }
                    false => nodes.adopt(&path, &mut self.setup)?,
                };
                nodes.name(node, &place);
                self.setup.push(Op::Link(place, node));
            }
            let Some(node) = nodes.find(&entry) else { break };
            directory = node;
        }
        Ok(())
    }
}
