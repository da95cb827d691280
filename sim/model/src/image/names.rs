//! Directory operations. Each is volatile until a directory that it touches is synced: fsync(2)
//! says that syncing a file does not make its entry durable.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::inode::{Inode, Stamp};
use super::{Image, Ino, Name, Node};
use crate::text::{is_separator, os_str};

const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NameKind {
    Create,
    CreateDir,
    Symlink,
    Link,
    Remove,
    Rename,
    Exchange,
}

/// One directory entry, before and after.
#[derive(Clone, Debug)]
pub struct DirEntry {
    pub dir: Ino,
    pub name: Name,
    pub old: Option<Ino>,
    pub new: Option<Ino>,
}

impl DirEntry {
    /// Whether both are the same name in the same directory.
    pub(super) fn is(&self, other: &Self) -> bool {
        self.dir == other.dir && self.name == other.name
    }
}

/// An unsynced directory operation. It lands whole or not at all.
#[derive(Clone, Debug)]
pub struct NameOp {
    pub(super) stamp: Stamp,
    pub kind: NameKind,
    /// What it names, moves or removes.
    pub ino: Ino,
    /// The entry that it makes or removes; for a rename, the destination.
    pub target: DirEntry,
    /// Where a rename or an exchange takes `ino` from.
    pub source: Option<DirEntry>,
    /// If it moves something between directories: the one that receives it, and those above.
    pub(super) above: Vec<Ino>,
    /// The order of an operation that btrfs had put in its log before this one.
    pub(super) follows: Option<u64>,
    /// Whether what it moves is a directory.
    pub(super) moves_dir: bool,
    /// It does not wait for a file that was only just created to leave the name.
    pub(super) overtakes: bool,
    /// It is durable, while earlier operations on its name are not.
    pub(super) committed: bool,
}

impl NameOp {
    pub(super) fn entries(&self) -> impl DoubleEndedIterator<Item = &DirEntry> {
        self.source.iter().chain([&self.target])
    }

    /// Whether it is a rename over an existing name.
    pub(super) fn replaces(&self) -> bool {
        self.kind == NameKind::Rename && self.target.old.is_some()
    }

    pub(super) fn touches(&self, dir: Ino) -> bool {
        self.entries().any(|entry| entry.dir == dir)
    }
}

/// Where `name` is among a directory's entries.
#[inline]
fn position(entries: &[(Name, Ino)], name: &[u8]) -> Option<usize> {
    if entries.len() > 16 {
        return entries.binary_search_by(|(other, _)| other.as_encoded_bytes().cmp(name)).ok();
    }
    // Most of a few names differ in length, which settles it. Logs use their last files most.
    entries.iter().rposition(|(other, _)| other.as_encoded_bytes() == name)
}

impl Image {
    /// A directory's entries, sorted by name.
    pub fn entries(&self, dir: Ino) -> io::Result<&[(Name, Ino)]> {
        match self.node(dir) {
            Node::Dir(entries) => Ok(entries),
            _ => Err(ErrorKind::NotADirectory.into()),
        }
    }

    pub fn child(&self, dir: Ino, name: &OsStr) -> io::Result<Option<Ino>> {
        self.child_by_bytes(dir, name.as_encoded_bytes())
    }

    #[inline]
    fn child_by_bytes(&self, dir: Ino, name: &[u8]) -> io::Result<Option<Ino>> {
        let entries = self.entries(dir)?;
        Ok(match name {
            b"" | b"." => Some(dir),
            b".." => Some(self.slots[dir.0 as usize].home.as_ref().map_or(dir, |home| home.0)),
            _ => position(entries, name).map(|at| entries[at].1),
        })
    }

    /// The directory that holds `path`, and its last name. Relative paths start at the root.
    fn locate<'p>(&self, path: &'p Path) -> io::Result<(Ino, &'p [u8])> {
        let (mut dir, mut last) = (Ino::ROOT, &b""[..]);
        for name in path.as_os_str().as_encoded_bytes().split(|&byte| is_separator(byte)) {
            if !name.is_empty() {
                dir = self.child_by_bytes(dir, last)?.ok_or(ErrorKind::NotFound)?;
                last = name;
            }
        }
        Ok((dir, last))
    }

    pub fn lookup(&self, path: &Path) -> io::Result<Ino> {
        let (dir, name) = self.locate(path)?;
        Ok(self.child_by_bytes(dir, name)?.ok_or(ErrorKind::NotFound)?)
    }

    pub fn create_file(&mut self, path: &Path) -> io::Result<Ino> {
        let file = Inode { created: Some(self.now.order + 1), ..Inode::default() };
        self.create(path, NameKind::Create, Node::File(file))
    }

    pub fn create_dir(&mut self, path: &Path) -> io::Result<Ino> {
        self.create(path, NameKind::CreateDir, Node::Dir(Vec::new()))
    }

    pub fn symlink(&mut self, target: &OsStr, path: &Path) -> io::Result<Ino> {
        self.create(path, NameKind::Symlink, Node::Symlink(target.into()))
    }

    fn create(&mut self, path: &Path, kind: NameKind, node: Node) -> io::Result<Ino> {
        let vacant = self.vacant(path)?;
        let ino = self.add(node);
        self.place(ino, self.volumes.of(vacant.dir));
        self.perform(kind, ino, DirEntry { new: Some(ino), ..vacant }, None);
        Ok(ino)
    }

    /// Gives `ino` one more name, or its first.
    pub fn link(&mut self, ino: Ino, path: &Path) -> io::Result<()> {
        if self.is_dir(ino) {
            return Err(ErrorKind::PermissionDenied.into());
        }
        let target = DirEntry { new: Some(ino), ..self.vacant(path)? };
        self.perform(NameKind::Link, ino, target, None);
        Ok(())
    }

    pub fn remove_file(&mut self, path: &Path) -> io::Result<()> {
        self.remove(path, false)
    }

    pub fn remove_dir(&mut self, path: &Path) -> io::Result<()> {
        self.remove(path, true)
    }

    fn remove(&mut self, path: &Path, as_dir: bool) -> io::Result<()> {
        let (target, ino) = self.occupied(path)?;
        self.check_removable(ino, as_dir)?;
        self.perform(NameKind::Remove, ino, target, None);
        Ok(())
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let (source, ino) = self.occupied(from)?;
        let target = DirEntry { new: Some(ino), ..self.entry(to)? };
        if target.old == Some(ino) {
            return Ok(());
        }
        self.check_outside(target.dir, ino)?;
        if let Some(old) = target.old {
            self.check_removable(old, self.is_dir(ino))?;
        }
        self.perform(NameKind::Rename, ino, target, Some(source));
        Ok(())
    }

    /// `renameat2` with `RENAME_EXCHANGE`.
    pub fn exchange(&mut self, from: &Path, to: &Path) -> io::Result<()> {
        let ((source, ino), (target, other)) = (self.occupied(from)?, self.occupied(to)?);
        self.check_outside(target.dir, ino)?;
        self.check_outside(source.dir, other)?;
        let source = DirEntry { new: Some(other), ..source };
        self.perform(NameKind::Exchange, ino, DirEntry { new: Some(ino), ..target }, Some(source));
        Ok(())
    }

    pub(super) fn is_dir(&self, ino: Ino) -> bool {
        matches!(self.node(ino), Node::Dir(_))
    }

    fn check_removable(&self, ino: Ino, as_dir: bool) -> io::Result<()> {
        match (as_dir, self.is_dir(ino)) {
            (false, true) => Err(ErrorKind::IsADirectory.into()),
            (true, _) if !self.entries(ino)?.is_empty() => Err(ErrorKind::DirectoryNotEmpty.into()),
            _ => Ok(()),
        }
    }

    /// A directory cannot move into itself.
    fn check_outside(&self, dir: Ino, moved: Ino) -> io::Result<()> {
        if self.is_dir(moved) && self.ancestry(dir).any(|(ino, _)| ino == moved) {
            return Err(ErrorKind::InvalidInput.into());
        }
        Ok(())
    }

    fn entry(&self, path: &Path) -> io::Result<DirEntry> {
        let (dir, name) = self.locate(path)?;
        let old = self.child_by_bytes(dir, name)?;
        match name {
            b"" | b"." | b".." => Err(ErrorKind::AlreadyExists.into()),
            name if name.len() > MAX_NAME_BYTES => Err(ErrorKind::InvalidFilename.into()),
            _ => Ok(DirEntry { dir, name: Name::from(&*os_str(name)), old, new: None }),
        }
    }

    fn vacant(&self, path: &Path) -> io::Result<DirEntry> {
        let entry = self.entry(path)?;
        if entry.old.is_some() { Err(ErrorKind::AlreadyExists.into()) } else { Ok(entry) }
    }

    fn occupied(&self, path: &Path) -> io::Result<(DirEntry, Ino)> {
        let entry = self.entry(path)?;
        let ino = entry.old.ok_or(ErrorKind::NotFound)?;
        Ok((entry, ino))
    }

    fn perform(&mut self, kind: NameKind, ino: Ino, target: DirEntry, source: Option<DirEntry>) {
        let (mut above, mut moves_dir) = (Vec::new(), false);
        if let Some(source) = source.as_ref().filter(|source| source.dir != target.dir) {
            for entry in [source, &target] {
                if let Some(moved) = entry.new {
                    above.extend(self.ancestry(entry.dir).map(|(dir, _)| dir));
                    moves_dir |= self.is_dir(moved);
                }
            }
        }
        let stamp = self.stamp();
        let follows = self.log_mut(self.volumes.of(ino)).add(kind, ino, stamp.order);
        let op = NameOp {
            stamp,
            kind,
            ino,
            target,
            source,
            above,
            follows,
            moves_dir,
            overtakes: false,
            committed: false,
        };
        // A power loss undoes the operation by putting `old` back.
        let is_current = |e: &DirEntry| self.child(e.dir, &e.name).is_ok_and(|now| now == e.old);
        assert!(op.entries().all(is_current), "an operation knows what it replaces");
        op.entries().for_each(|entry| self.set_entry(entry, entry.new));
        self.name_ops.push(op);
    }

    pub(super) fn set_entry(&mut self, entry: &DirEntry, value: Option<Ino>) {
        let Node::Dir(entries) = self.node_mut(entry.dir) else { return };
        match (entries.binary_search_by(|(name, _)| name.cmp(&entry.name)), value) {
            (Ok(at), Some(ino)) => entries[at].1 = ino,
            (Ok(at), None) => drop(entries.remove(at)),
            (Err(at), Some(ino)) => entries.insert(at, (entry.name.clone(), ino)),
            (Err(_), None) => {}
        }
        if let Some(ino) = value {
            self.slots[ino.0 as usize].home = Some((entry.dir, entry.name.clone()));
        }
    }
}
