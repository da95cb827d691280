//! A directory that holds one tree after another, and in which others may do as they like between.
//!
//! `changes` finds out what they did, from `events` or by looking at everything. `repair` then
//! rewrites only that, and what differs between the two trees. For a file, `patch` does so a page at
//! a time. `spares` keeps large files that have lost their names, for when they get one again.

mod changes;
mod events;
mod patch;
mod repair;
mod spares;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, Metadata, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use brownout_model::states::Observation;
use brownout_model::text::Bytes;
use brownout_model::tree::{Base, Tree, TreeEntry, TreeNode, join};

use self::changes::Changes;
use self::events::Events;
use self::spares::Spares;
use crate::directory::{self, at, under};
use crate::nodes::{FileId, inode};
use crate::watch::{Footprint, Watch};

/// A tree within both limits is quicker to write again than to watch.
const FEW_ENTRIES: usize = 32;
const FEW_BYTES: u64 = 256 << 10;

const EXT4: u32 = libc::EXT4_SUPER_MAGIC as u32;

/// What is the same in all the trees that a copy holds.
#[derive(Clone)]
pub struct CopySettings {
    /// Of the top folder.
    pub mode: u32,
    /// The user and the group, if they are not ours.
    pub owner: Option<(u32, u32)>,
    /// The paths that a directory lists first, as they seldom change. With none, the tree's order holds.
    pub early: Base,
}

/// An entry as it was left on the disk.
struct Held {
    entry: TreeEntry,
    id: FileId,
    /// When its inode last changed, in seconds and nanoseconds.
    changed: (i64, i64),
    /// Entries that got their names later have greater ones.
    serial: u64,
}

/// A directory that is brought to one state after another, by writing only what differs.
pub struct WorkingCopy {
    root: PathBuf,
    settings: CopySettings,
    tree: Tree,
    /// By path. The root has the empty one. With no entries, the next tree is written in full.
    held: BTreeMap<Vec<u8>, Held>,
    /// The other names of a file, by its first.
    links: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    /// The symbolic links that spell out the root's path, and whether that has changed.
    inside_links: HashSet<Vec<u8>>,
    moved: bool,
    serials: u64,
    events: Option<Events>,
    spares: Spares,
    /// Of the spares' folder, which shows whose a new file is.
    own: Metadata,
    file_system: u32,
    restored_at: SystemTime,
    footprint: Option<Footprint>,
    work: RestoreWork,
}

/// What bringing a tree into a copy took.
#[derive(Clone, Copy, Debug, Default)]
pub struct RestoreWork {
    /// Whether the copy was made anew.
    pub rebuilt: bool,
    /// Entries that were made.
    pub created: u64,
    /// Bytes of files that were written.
    pub written_bytes: u64,
    /// Bytes that were read, and entries that were looked at, as they might have been changed.
    pub compared_bytes: u64,
    /// See `compared_bytes`.
    pub inspected: u64,
    had_footprint: bool,
}

impl RestoreWork {
    /// About how long the search for changes took, if no footprint narrowed it.
    pub fn blind_search_time(&self) -> Option<Duration> {
        let time = Duration::from_nanos(self.compared_bytes / 2 + self.inspected * 3000);
        (!self.had_footprint).then_some(time)
    }
}

impl WorkingCopy {
    /// The copy will be at `root`. This makes the folder `aside`, which must be on the same file
    /// system, for what it keeps out of sight. The caller removes both.
    ///
    /// # Errors
    /// If `aside` cannot be made.
    pub fn new(root: PathBuf, aside: PathBuf, settings: CopySettings) -> io::Result<Self> {
        fs::create_dir(&aside).map_err(at(&aside))?;
        Ok(Self {
            root,
            settings,
            tree: Tree::default(),
            held: BTreeMap::new(),
            links: HashMap::new(),
            inside_links: HashSet::new(),
            moved: false,
            serials: 0,
            events: None,
            own: fs::metadata(&aside)?,
            file_system: rustix::fs::statfs(&aside)?.f_type as u32,
            spares: Spares::new(aside),
            restored_at: SystemTime::UNIX_EPOCH,
            footprint: None,
            work: RestoreWork::default(),
        })
    }

    /// Tells it that a directory above it has been renamed.
    pub fn moved_to(&mut self, root: PathBuf) {
        (self.root, self.moved) = (root, true);
    }

    /// Makes it hold `tree`, which must be [valid](Tree::validate). Nothing may be using it.
    ///
    /// # Errors
    /// If it can be neither repaired nor made anew.
    pub fn restore(&mut self, tree: &Tree) -> io::Result<RestoreWork> {
        self.work = RestoreWork { had_footprint: self.footprint.is_some(), ..Default::default() };
        // What stands in the way of a repair, such as a folder that its owner may not write, is rare.
        if self.held.is_empty()
            || is_small(&self.tree)
            || self.changes().and_then(|changes| self.repair(tree, changes)).is_err()
        {
            self.rebuild(tree).inspect_err(|_| self.held.clear())?;
        }
        self.events.iter_mut().for_each(Events::discard);
        (self.tree, self.footprint, self.moved) = (tree.clone(), None, false);
        self.restored_at = SystemTime::now();
        Ok(self.work)
    }

    /// A watch on what commands write to it, and if asked on what they read of the parts that vary.
    /// Of the directory `beside`, it notes the names that are looked up.
    pub fn watch(&self, with_reads: bool, beside: FileId) -> Watch {
        Watch::new(with_reads.then(|| self.varying().map(|(id, _)| id).chain([beside]).collect()))
    }

    /// What the commands of a [`watch`](Self::watch) with reads saw of the tree.
    pub fn observations(&self, footprint: &Footprint) -> Vec<Observation> {
        let paths: HashMap<_, _> = self.varying().collect();
        let entries = footprint
            .looked_up
            .iter()
            .filter_map(|(id, name)| Some(Observation::Entry(join(paths.get(id)?, name))));
        let listed = footprint.listed.iter().filter_map(|id| paths.get(id));
        let mut all: Vec<_> =
            entries.chain(listed.map(|path| Observation::Names(path.to_vec()))).collect();
        let timed = footprint.timed.iter().filter_map(|id| paths.get(id));
        all.extend(timed.map(|path| Observation::Time(path.to_vec())));
        for (id, ranges) in &footprint.read {
            let of_file = |path: &&[u8]| Observation::of_bytes(path, ranges.clone());
            all.extend(paths.get(id).into_iter().flat_map(of_file));
        }
        all
    }

    /// Narrows the next search for changes. The watch must have seen all that has used the copy.
    pub fn trust(&mut self, footprint: Footprint) {
        self.footprint = Some(footprint).filter(Footprint::is_complete);
    }

    fn varying(&self) -> impl Iterator<Item = (FileId, &[u8])> {
        let paths = self.tree.varying().iter().map(|entry| &entry.path.0[..]).chain([&[][..]]);
        paths.filter_map(|path| Some((self.held.get(path)?.id, path)))
    }

    fn rebuild(&mut self, tree: &Tree) -> io::Result<()> {
        self.work.rebuilt = true;
        discard(&self.root)?;
        self.spares.clear();
        self.held.clear();
        self.links.clear();
        self.inside_links.clear();
        self.tree = Tree::default();
        self.events = if is_small(tree) { None } else { Events::new() };
        fs::create_dir(&self.root).map_err(at(&self.root))?;
        fs::set_permissions(&self.root, Permissions::from_mode(0o700))?;
        // The copy's owner must be able to use it and to remove it.
        let mode = self.settings.mode & 0o777 | 0o700;
        let (path, attributes) = (Bytes(Vec::new()), Default::default());
        self.hold(&TreeEntry { path, mode, content: TreeNode::Directory, attributes })?;
        self.repair(tree, Changes::of_root())
    }

    /// Notes an entry that has just been given its name.
    fn hold(&mut self, entry: &TreeEntry) -> io::Result<()> {
        let real = self.real(&entry.path.0);
        let id = inode(&fs::symlink_metadata(&real)?);
        if self.events.as_mut().is_some_and(|events| events.watch(&real, entry, id).is_err()) {
            self.events = None;
        }
        self.serials += 1;
        let held = Held { entry: entry.clone(), id, changed: (0, 0), serial: self.serials };
        self.held.insert(entry.path.0.clone(), held);
        Ok(())
    }

    fn real(&self, path: &[u8]) -> PathBuf {
        under(&self.root, path)
    }
}

fn is_small(tree: &Tree) -> bool {
    tree.entry_count() <= FEW_ENTRIES && tree.max_stored_bytes() <= FEW_BYTES
}

fn change_time(metadata: &Metadata) -> (i64, i64) {
    (metadata.ctime(), metadata.ctime_nsec())
}

/// Removes whatever is at `path`, and follows no link there.
///
/// # Errors
/// If something is there, and cannot be removed.
pub fn discard(path: &Path) -> io::Result<()> {
    match fs::remove_file(path).map_err(|error| (error.kind(), error)) {
        Ok(()) | Err((io::ErrorKind::NotFound, _)) => Ok(()),
        Err((io::ErrorKind::IsADirectory, _)) => directory::remove(path),
        Err((_, error)) => Err(at(path)(error)),
    }
}
