//! Before a call runs: whether it concerns us, and the facts that it is about to destroy.

use std::fs::{self, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use brownout_model::image::{SyncKind, Volume};
use brownout_model::trace::{NodeId, Place};
use rustix::fs::{Mode, OFlags};

use crate::directory::{holds_data, kept_bits, mode};
use crate::mappings::{Mappings, MemoryCall};
use crate::nodes::{FileId, Nodes, inode};
use crate::proxy::CopiedFile;
use crate::syscalls::{Request, Source};
use crate::tracee::{MAX_SYMLINKS, Tracee, is_open_for_writing, own_descriptor};

/// One end of a call that changes names. It has a place if it is in the directory under test.
pub(crate) struct Endpoint {
    pub path: PathBuf,
    pub place: Option<Place>,
    /// What `path` leads through, since the call may move the directories that it was named by.
    _directory: Option<File>,
}

/// What a call will have done if it succeeds.
pub(crate) enum Intent {
    Print {
        source: Source,
    },
    Write {
        node: NodeId,
        file: PathBuf,
        source: Source,
        offset: u64,
        synchronous: Option<SyncKind>,
    },
    Truncate {
        node: NodeId,
        len: u64,
    },
    Allocate {
        node: NodeId,
        offset: u64,
        len: u64,
        zeroes: bool,
        old_len: u64,
        grows: bool,
    },
    /// An open with `O_TRUNC` of what seems to be another file. The descriptor will tell.
    MayTruncate,
    /// Collapses `removed` bytes, or inserts a hole of `inserted`.
    Shift {
        node: NodeId,
        offset: u64,
        removed: u64,
        inserted: u64,
    },
    Clone {
        node: NodeId,
        file: PathBuf,
        offset: u64,
        len: u64,
    },
    SetMode {
        node: NodeId,
        old: u32,
        new: u32,
    },
    SetExtended {
        node: NodeId,
        file: PathBuf,
    },
    /// An open that makes a file. `O_TMPFILE` gives it no name.
    Create {
        name: Option<Endpoint>,
        inside: bool,
    },
    Make(Endpoint),
    Link(Endpoint),
    Remove(Place),
    Rename {
        from: Endpoint,
        to: Endpoint,
        exchange: bool,
    },
    Sync(NodeId, SyncKind),
    /// Nodes, offsets and lengths. There is at least one.
    SyncRanges(Vec<(NodeId, u64, u64)>),
    /// Files elsewhere, and the offsets that are synced of each.
    SyncOutside(Vec<(FileId, Range<u64>)>),
    /// Holes, as nodes, offsets and lengths. There is at least one.
    ZeroRanges(Vec<(NodeId, u64, u64)>),
    SyncAll,
    /// `syncfs`, where there are several.
    SyncVolume(Volume),
    StartWriteback(NodeId),
    Memory(MemoryCall),
    Unseen(&'static str),
    /// The call is not to run, as it would open a way to write that cannot be followed.
    Refuse(&'static str),
    /// A rename or a link from one volume to another, in words. It is to fail.
    Cross(String),
}

/// Classifies requests against the directory as it is now.
pub(crate) struct Classifier<'a> {
    pub nodes: &'a mut Nodes,
    pub stdout: FileId,
    pub mappings: &'a mut Mappings,
    /// The interfaces that are not refused.
    pub granted: &'a [&'static str],
    /// What a write or a sync is about to go to, if that is at hand. To ask it is cheaper than to ask `/proc`.
    pub copy: Option<&'a CopiedFile>,
}

impl Classifier<'_> {
    /// `None` if the call does not concern us. An error means that the call will fail too.
    pub fn intent(&mut self, tracee: Tracee, request: Request) -> io::Result<Option<Intent>> {
        Ok(match request {
            Request::Open { path, flags } => self.open(path, flags)?,
            Request::Write { fd, source, offset, flags } => {
                self.write(tracee, fd, source, offset, flags)?
            }
            Request::Truncate { file, len } => {
                self.changed(&fs::metadata(file)?).map(|node| Intent::Truncate { node, len })
            }
            Request::Allocate { file, mode, offset, len } => {
                self.allocate(file, mode, offset, len)?
            }
            Request::Clone { file, offset, len } => {
                let node = self.changed(&fs::metadata(&file)?).filter(|_| len > 0);
                node.map(|node| Intent::Clone { node, file, offset, len })
            }
            Request::OpenHandle => Some(Intent::MayTruncate),
            Request::SetMode { file, mode: new } => {
                let metadata = fs::metadata(file)?;
                let (old, new) = (mode(&metadata), new & kept_bits(&metadata));
                self.nodes.find(&metadata).map(|node| Intent::SetMode { node, old, new })
            }
            Request::SetTimes { file } => {
                let both = [fs::symlink_metadata(&file), fs::metadata(&file)];
                both.iter().flatten().for_each(|metadata| _ = self.nodes.observe(metadata));
                None
            }
            Request::SetExtended { file } => {
                let node = self.nodes.observe(&fs::metadata(&file)?);
                node.map(|node| Intent::SetExtended { node, file })
            }
            Request::SyncMemory(addresses) => self.sync_memory(tracee, &addresses),
            Request::ZeroMemory(addresses) => {
                let parts = self.mappings.stored_at(tracee.0, &addresses)?;
                let holes = self.ours(&parts);
                (!holes.is_empty()).then_some(Intent::ZeroRanges(holes))
            }
            Request::Make { path } => Some(Intent::Make(self.name(path))),
            Request::Link { from, to } => {
                let to = self.name(to);
                let node = |found: io::Result<Metadata>| self.nodes.find(&found.ok()?);
                let source =
                    node(fs::symlink_metadata(&from)).or_else(|| node(fs::metadata(&from)));
                let crossing = self.crossing("link", source, &to);
                crossing.or(to.place.is_some().then_some(Intent::Link(to)))
            }
            Request::Remove { path } => {
                let metadata = fs::symlink_metadata(&path)?;
                self.nodes.observe(&metadata);
                holds_data(&metadata).then(|| self.name(path).place).flatten().map(Intent::Remove)
            }
            Request::Rename { from, to, exchange } => self.rename(from, to, exchange)?,
            Request::Sync { file, kind } => {
                let metadata = self.described(&file)?;
                match self.nodes.find(&metadata) {
                    Some(node) => Some(Intent::Sync(node, kind)),
                    None => Some(Intent::SyncOutside(vec![(inode(&metadata), 0..u64::MAX)])),
                }
            }
            Request::SyncAll { file: None } => Some(Intent::SyncAll),
            Request::SyncAll { file: Some(file) } => {
                let (volume, is_all) =
                    (self.nodes.volume_of(&fs::metadata(file)?), self.nodes.root.parts.is_empty());
                volume
                    .map(|volume| if is_all { Intent::SyncAll } else { Intent::SyncVolume(volume) })
            }
            Request::StartWriteback { file } => {
                self.nodes.find(&fs::metadata(file)?).map(Intent::StartWriteback)
            }
            Request::Map { file: path, len, offset, writable, over } => {
                let metadata = fs::metadata(&path)?;
                // Through a descriptor that is only for reading, not even `msync` does anything.
                let matters = metadata.is_file()
                    && (self.nodes.may_come_in(&metadata) || self.nodes.find(&metadata).is_some())
                    && is_open_for_writing(&path);
                self.nodes.observe(&metadata);
                let call = match matters {
                    true => MemoryCall::Map { path, file: inode(&metadata), len, offset, writable },
                    false => MemoryCall::Unmap(over),
                };
                self.mappings.concerns(tracee.0, &call).then_some(Intent::Memory(call))
            }
            Request::Memory(call) => Some(Intent::Memory(call)),
            Request::Bypass(interface) if self.granted.contains(&interface) => {
                Some(Intent::Unseen(interface))
            }
            Request::Bypass(interface) => Some(Intent::Refuse(interface)),
            Request::Nothing => None,
        })
    }

    /// The node of a file that is about to change, if it is ours.
    fn changed(&mut self, metadata: &Metadata) -> Option<NodeId> {
        if !metadata.is_file() {
            return None;
        }
        let node = self.nodes.observe(metadata);
        if node.is_none() {
            self.nodes.mark_unsynced(metadata);
        }
        node
    }

    fn name(&mut self, path: PathBuf) -> Endpoint {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory =
            path.parent().and_then(|it| rustix::fs::open(it, flags, Mode::empty()).ok());
        let (Some(directory), Some(name)) = (directory.map(File::from), path.file_name()) else {
            return Endpoint { path, place: None, _directory: None };
        };
        let path = own_descriptor(&directory).join(name);
        let place = directory.metadata().ok().and_then(|parent| {
            self.nodes.observe(&parent).or_else(|| {
                self.nodes.mark_unsynced(&parent);
                None
            })
        });
        let place = place.map(|directory| Place { directory, name: name.as_bytes().to_vec() });
        Endpoint { path, place, _directory: Some(directory) }
    }

    /// Of the file that the call's descriptor names, and that `path` leads to.
    fn described(&self, path: &Path) -> io::Result<Metadata> {
        self.copy.map_or_else(|| fs::metadata(path), |copy| copy.file.metadata())
    }

    fn open(&mut self, path: PathBuf, flags: i32) -> io::Result<Option<Intent>> {
        let has = |bits| flags & bits == bits;
        Ok(match fs::metadata(&path) {
            _ if has(libc::O_PATH) => None,
            Ok(directory) if has(libc::O_TMPFILE) => {
                Some(Intent::Create { name: None, inside: self.nodes.find(&directory).is_some() })
            }
            Ok(file) if has(libc::O_TRUNC) && !has(libc::O_CREAT | libc::O_EXCL) => Some(
                self.changed(&file)
                    .map_or(Intent::MayTruncate, |node| Intent::Truncate { node, len: 0 }),
            ),
            Err(error) if error.kind() == io::ErrorKind::NotFound && has(libc::O_CREAT) => {
                let name = self.name(end_of_links(path));
                Some(Intent::Create { inside: name.place.is_some(), name: Some(name) })
            }
            Err(error) if has(libc::O_TRUNC) && error.kind() == io::ErrorKind::NotFound => {
                Some(Intent::MayTruncate)
            }
            other => other.map(|_| None)?,
        })
    }

    fn write(
        &mut self,
        tracee: Tracee,
        fd: u64,
        source: Source,
        offset: Option<u64>,
        flags: i32,
    ) -> io::Result<Option<Intent>> {
        const RWF_NOAPPEND: i32 = 0x20;
        let file = tracee.descriptor(fd);
        let metadata = self.described(&file)?;
        if inode(&metadata) == self.stdout {
            return Ok(Some(Intent::Print { source }));
        }
        let was_unsynced = self.nodes.unsynced_outside.contains(&inode(&metadata));
        let node = self.changed(&metadata);
        if node.is_none() && (was_unsynced || !metadata.is_file()) {
            return Ok(None);
        }
        let open = self.copy.map_or_else(|| tracee.open_file(fd), CopiedFile::state)?;
        // `O_SYNC` includes the bit of `O_DSYNC`.
        let synchronous =
            if open.flags & libc::O_SYNC == libc::O_SYNC || flags & libc::RWF_SYNC != 0 {
                Some(SyncKind::Full)
            } else {
                (open.flags & libc::O_DSYNC != 0 || flags & libc::RWF_DSYNC != 0)
                    .then_some(SyncKind::Data)
            };
        let Some(node) = node else {
            if synchronous.is_some() {
                self.nodes.unsynced_outside.remove(&inode(&metadata));
            }
            return Ok(None);
        };
        // On Linux, `O_APPEND` overrides even the offset of a `pwrite`.
        let appends = flags & libc::RWF_APPEND != 0
            || (open.flags & libc::O_APPEND != 0 && flags & RWF_NOAPPEND == 0);
        let offset = if appends { metadata.len() } else { offset.unwrap_or(open.position) };
        Ok(Some(Intent::Write { node, file, source, offset, synchronous }))
    }

    fn allocate(
        &mut self,
        file: PathBuf,
        mode: i32,
        offset: u64,
        len: u64,
    ) -> io::Result<Option<Intent>> {
        let metadata = fs::metadata(&file)?;
        let Some(node) = self.changed(&metadata) else { return Ok(None) };
        if mode & libc::FALLOC_FL_COLLAPSE_RANGE != 0 {
            return Ok(Some(Intent::Shift { node, offset, removed: len, inserted: 0 }));
        } else if mode & libc::FALLOC_FL_INSERT_RANGE != 0 {
            return Ok(Some(Intent::Shift { node, offset, removed: 0, inserted: len }));
        }
        const FALLOC_FL_WRITE_ZEROES: i32 = 0x80;
        let zeroing =
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE | FALLOC_FL_WRITE_ZEROES;
        let (zeroes, grows) = (mode & zeroing != 0, mode & libc::FALLOC_FL_KEEP_SIZE == 0);
        Ok(Some(Intent::Allocate { node, offset, len, zeroes, old_len: metadata.len(), grows }))
    }

    /// `msync` is an `fdatasync` of the pages that the range maps, however they came to be dirty.
    fn sync_memory(&mut self, tracee: Tracee, addresses: &Range<u64>) -> Option<Intent> {
        let parts = self.mappings.at(tracee.0, addresses);
        match self.ours(&parts) {
            _ if parts.is_empty() => None,
            ours if ours.is_empty() => Some(Intent::SyncOutside(parts)),
            ours => Some(Intent::SyncRanges(ours)),
        }
    }

    /// The node, the offset and the length of those `parts` of files that are in the directory.
    fn ours(&self, parts: &[(FileId, Range<u64>)]) -> Vec<(NodeId, u64, u64)> {
        let part = |(file, at): &(FileId, Range<u64>)| {
            Some((self.nodes.find_inode(*file)?, at.start, at.end - at.start))
        };
        parts.iter().filter_map(part).collect()
    }

    /// The refusal of a call that would give `source` a name on another volume.
    fn crossing(&self, call: &str, source: Option<NodeId>, to: &Endpoint) -> Option<Intent> {
        let (nodes, source, to) = (&*self.nodes, source?, to.place.as_ref()?);
        (nodes.volume(source) != nodes.volume(to.directory)).then(|| {
            Intent::Cross(format!("{call} of {} to {}", nodes.path_of(source), nodes.path_at(to)))
        })
    }

    fn rename(&mut self, from: PathBuf, to: PathBuf, exchange: bool) -> io::Result<Option<Intent>> {
        let source = fs::symlink_metadata(&from)?;
        // Renaming one hard link over another of the same file does nothing.
        let target = fs::symlink_metadata(&to).ok();
        let same = target.as_ref().is_some_and(|target| inode(target) == inode(&source));
        target.iter().chain([&source]).for_each(|metadata| _ = self.nodes.observe(metadata));
        let (from, to) = (self.name(from), self.name(to));
        if let Some(crossing) = self.crossing("rename", self.nodes.find(&source), &to) {
            return Ok(Some(crossing));
        }
        let ours = from.place.is_some() || to.place.is_some();
        Ok((ours && holds_data(&source) && !same).then_some(Intent::Rename { from, to, exchange }))
    }
}

/// Creating a file through a dangling symbolic link creates what the link names.
pub(crate) fn end_of_links(mut path: PathBuf) -> PathBuf {
    for _ in 0..MAX_SYMLINKS {
        let Ok(target) = fs::read_link(&path) else { break };
        path = path.parent().unwrap_or(Path::new("/")).join(target);
    }
    path
}

impl Intent {
    /// Whether the call may wait for another traced thread, and so must not hold the others up.
    pub fn may_wait(&self) -> bool {
        matches!(
            self,
            Self::Print { source: Source::Pipe } | Self::Write { source: Source::Pipe, .. }
                // It may be opening a FIFO.
                | Self::MayTruncate
        )
    }

    /// The call's kind and what it acts on, if it is one that `--inject` can make fail.
    pub fn subject(&self, call: &'static str, nodes: &Nodes) -> Option<(&'static str, String)> {
        let at = |name: &Endpoint| name.place.as_ref().map(|place| nodes.path_at(place));
        Some(match self {
            Self::Write { node, .. } | Self::Clone { node, .. } | Self::Shift { node, .. } => {
                ("write", nodes.path_of(*node))
            }
            Self::Truncate { node, .. } if call == "open" => ("open", nodes.path_of(*node)),
            Self::Truncate { node, .. } => ("truncate", nodes.path_of(*node)),
            Self::Allocate { node, .. } => ("fallocate", nodes.path_of(*node)),
            Self::Create { name: None, inside: true } => ("open", "an unnamed file".to_owned()),
            Self::Create { name: Some(name), .. } => ("open", at(name)?),
            Self::Make(name) => (if call == "mknod" { "open" } else { call }, at(name)?),
            Self::Link(name) => ("link", at(name)?),
            Self::Remove(place) => ("unlink", nodes.path_at(place)),
            Self::Rename { from, to, .. } => ("rename", at(from).or_else(|| at(to))?),
            Self::Sync(node, _) => ("sync", nodes.path_of(*node)),
            Self::SyncRanges(ranges) => ("sync", nodes.path_of(ranges[0].0)),
            // `sync` itself has no way to report an error.
            Self::SyncAll | Self::SyncVolume(_) if call == "syncfs" => ("sync", ".".to_owned()),
            _ => return None,
        })
    }
}
