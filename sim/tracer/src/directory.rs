//! Reads a real directory into a [`Tree`], and writes one out.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, Metadata, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use brownout_model::attributes::Attributes;
use brownout_model::data::{FileData, PAGE_BYTES, Page, Store, without_trailing_zeros};
use brownout_model::text::{Bytes, shown_path};
use brownout_model::tree::{LinkTarget, Tree, TreeEntry, TreeNode, join};
use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use crate::attributes;
pub use crate::root::Root;
use crate::spool::Spool;

/// A copy has a hole for each block of this size that holds only zeros.
pub(crate) const BLOCK_BYTES: usize = 4096;

/// Puts the path into an error's message.
pub fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", shown_path(path)))
}

impl Root {
    /// All that it holds.
    ///
    /// # Errors
    /// If a part of it cannot be read.
    pub fn read(&self) -> io::Result<Tree> {
        let mut entries = Vec::new();
        self.read_under(b"", &mut entries, &mut HashMap::new())?;
        Ok(entries.into())
    }

    /// What it holds at the paths that `like` has. Nothing else in it is looked at.
    ///
    /// # Errors
    /// If one of those is there, and cannot be read.
    pub fn read_paths_of(&self, like: &Tree) -> io::Result<Tree> {
        let (mut entries, mut first_names) = (Vec::new(), HashMap::new());
        for TreeEntry { path, .. } in like.iter() {
            if let Ok(metadata) = fs::symlink_metadata(self.path.join(OsStr::from_bytes(&path.0)))
                && holds_data(&metadata)
            {
                entries.push(self.read_entry(&path.0, &metadata, &mut first_names)?);
            }
        }
        Ok(entries.into())
    }

    fn read_under(
        &self,
        parent: &[u8],
        entries: &mut Vec<TreeEntry>,
        first_names: &mut HashMap<(u64, u64), Vec<u8>>,
    ) -> io::Result<()> {
        let (inside, real) = (Path::new(OsStr::from_bytes(parent)), under(&self.path, parent));
        let way =
            |name: &OsStr| Ok((name.to_owned(), fs::metadata(real.join(name)).map_err(at(&real))?));
        let children: io::Result<_> = match self.holds(inside) {
            true => list(&real),
            false => self.ways_on(inside).into_iter().map(way).collect(),
        };
        for (name, metadata) in children? {
            let path = join(parent, name.as_bytes());
            entries.push(self.read_entry(&path, &metadata, first_names)?);
            if metadata.is_dir() {
                self.read_under(&path, entries, first_names)?;
            }
        }
        Ok(())
    }

    fn read_entry(
        &self,
        path: &[u8],
        metadata: &Metadata,
        first_names: &mut HashMap<(u64, u64), Vec<u8>>,
    ) -> io::Result<TreeEntry> {
        let real = self.path.join(OsStr::from_bytes(path));
        let content = if metadata.is_dir() {
            TreeNode::Directory
        } else if metadata.is_symlink() {
            TreeNode::Symlink(self.target(&fs::read_link(&real).map_err(at(&real))?))
        } else {
            match first_names.entry((metadata.dev(), metadata.ino())).or_insert(path.to_vec()) {
                first if first == path => TreeNode::File(read_file(&real)?),
                first => TreeNode::HardLink(Bytes(first.clone())),
            }
        };
        let is_ours = self.holds(OsStr::from_bytes(path).as_ref());
        let attributes =
            if is_ours { attributes::read(&real, metadata) } else { Attributes::default() };
        Ok(TreeEntry { path: Bytes(path.to_vec()), mode: mode(metadata), content, attributes })
    }
}

pub(crate) fn mode(metadata: &Metadata) -> u32 {
    metadata.mode() & kept_bits(metadata)
}

/// A copy never runs as its owner. A directory's set-group and sticky bits do no such harm.
pub(crate) fn kept_bits(metadata: &Metadata) -> u32 {
    if metadata.is_dir() { 0o3777 } else { 0o777 }
}

/// Sockets, pipes and devices hold no data, and are in no crash state.
pub(crate) fn holds_data(metadata: &Metadata) -> bool {
    metadata.is_file() || metadata.is_dir() || metadata.is_symlink()
}

/// The entries of a directory that hold data, by name.
pub(crate) fn list(directory: &Path) -> io::Result<Vec<(OsString, Metadata)>> {
    let entries = fs::read_dir(directory).and_then(|entries| {
        entries.map(|entry| entry.and_then(|e| Ok((e.file_name(), e.metadata()?)))).collect()
    });
    let mut entries: Vec<_> = entries.map_err(at(directory))?;
    entries.retain(|(_, metadata)| holds_data(metadata));
    entries.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(entries)
}

/// The bytes go to the [`Spool`].
pub(crate) fn read_file(path: &Path) -> io::Result<FileData> {
    let spool: Arc<dyn Store> = Spool::shared()?;
    let read = || {
        let (file, mut pages) = (File::open(path)?, Vec::new());
        let len = file.metadata()?.len();
        read_pages(&file, len, |number, bytes| {
            Page::stored(number, bytes, &spool).map(|page| pages.extend(page))
        })?;
        Ok(FileData::new(len, pages))
    };
    read().map_err(at(path))
}

/// The `len` bytes at `offset` in a file, as a file of their own.
pub(crate) fn read_range(path: &Path, offset: u64, len: u64) -> io::Result<FileData> {
    let spool: Arc<dyn Store> = Spool::shared()?;
    let (file, mut pages, mut number) = (File::open(path)?, Vec::new(), 0);
    let end = file.metadata()?.len().min(offset + len);
    while let Some(data) =
        next_data(&file, offset + number * PAGE_BYTES)?.filter(|it| it.start < end)
    {
        number = (data.start - offset) / PAGE_BYTES;
        while offset + number * PAGE_BYTES < data.end.min(end) {
            let start = offset + number * PAGE_BYTES;
            let mut bytes = vec![0; PAGE_BYTES.min(end - start) as usize];
            file.read_exact_at(&mut bytes, start)?;
            pages.extend(Page::stored(number, &bytes, &spool)?);
            number += 1;
        }
    }
    Ok(FileData::new(len, pages))
}

/// Gives `visit` the number and the bytes of each page that is not all a hole.
pub(crate) fn read_pages(
    file: &File,
    end: u64,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let (mut offset, mut buffer) = (0, vec![0; PAGE_BYTES.min(end) as usize]);
    while offset < end {
        // The search for a hole can take as long as the file is, which a few pages are not worth.
        let few = end - offset <= 16 * PAGE_BYTES;
        let Some(data) = (if few { Some(offset..end) } else { next_data(file, offset)? }) else {
            break;
        };
        offset = data.start - data.start % PAGE_BYTES;
        while offset < data.end.min(end) {
            let page = &mut buffer[..PAGE_BYTES.min(end - offset) as usize];
            file.read_exact_at(page, offset)?;
            visit(offset / PAGE_BYTES, page)?;
            offset += PAGE_BYTES;
        }
    }
    Ok(())
}

/// The first range of `file` at or after `offset` that is not a hole.
pub(crate) fn next_data(file: &File, offset: u64) -> io::Result<Option<Range<u64>>> {
    match seek(file, SeekFrom::Data(offset)) {
        Ok(start) => Ok(Some(start..seek(file, SeekFrom::Hole(start))?)),
        Err(Errno::NXIO) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// Makes the directory `root` and fills it. The tree must be [valid](Tree::validate).
///
/// # Errors
/// If `root` exists, or cannot be written.
pub fn write(tree: &Tree, root: &Path) -> io::Result<()> {
    fs::create_dir(root).map_err(at(root))?;
    let path_of = |entry: &TreeEntry| under(root, &entry.path.0);
    for entry in tree.iter() {
        create(entry, root).map_err(at(&path_of(entry)))?;
    }
    // Last, and innermost first, since a directory's own bits may forbid filling it.
    for entry in tree.iter().rev() {
        let path = path_of(entry);
        set_attributes(&path, entry).map_err(at(&path))?;
    }
    Ok(())
}

/// Where a tree's `path` lies in the copy at `root`.
pub fn under(root: &Path, path: &[u8]) -> PathBuf {
    if path.is_empty() { root.to_owned() } else { root.join(OsStr::from_bytes(path)) }
}

/// Makes an entry in the copy at `root`, all but its [attributes](set_attributes).
pub(crate) fn create(entry: &TreeEntry, root: &Path) -> io::Result<()> {
    let path = under(root, &entry.path.0);
    match &entry.content {
        TreeNode::Directory => fs::create_dir(&path),
        TreeNode::File(data) => {
            let file = File::create_new(path)?;
            data.pages()
                .try_for_each(|page| write_into_hole(&file, page.offset(), &page.bytes()?))?;
            file.set_len(data.len())
        }
        TreeNode::HardLink(first) => fs::hard_link(under(root, &first.0), &path),
        TreeNode::Symlink(LinkTarget::Inside(rest)) => {
            std::path::absolute(root.join(OsStr::from_bytes(&rest.0)))
                .and_then(|target| symlink(target, &path))
        }
        TreeNode::Symlink(LinkTarget::Literal(target)) => {
            symlink(OsString::from_vec(target.0.clone()), &path)
        }
    }
}

/// Gives what is at `path` all that `entry` has besides its content. It may have had others before.
pub(crate) fn set_attributes(path: &Path, entry: &TreeEntry) -> io::Result<()> {
    match entry.content {
        TreeNode::HardLink(_) => return Ok(()),
        TreeNode::Symlink(_) => {}
        TreeNode::File(_) | TreeNode::Directory => {
            attributes::set_extended(path, &entry.attributes.extended)?;
            fs::set_permissions(path, Permissions::from_mode(entry.mode))?;
        }
    }
    attributes::set_modified(path, entry.attributes.modified)
}

/// Writes the blocks of `bytes` that are not all zeros.
pub(crate) fn write_into_hole(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let mut start = 0;
    for (at, block) in (0..).step_by(BLOCK_BYTES).zip(bytes.chunks(BLOCK_BYTES)) {
        if without_trailing_zeros(block).is_empty() {
            file.write_all_at(&bytes[start..at], offset + start as u64)?;
            start = at + block.len();
        }
    }
    file.write_all_at(&bytes[start..], offset + start as u64)
}

/// Removes a copy, whatever a checker has done to its permissions.
///
/// # Errors
/// If it is there, and cannot be removed.
pub fn remove(root: &Path) -> io::Result<()> {
    fn unlock(directory: &Path) -> io::Result<()> {
        fs::set_permissions(directory, Permissions::from_mode(0o700))?;
        let mut directories = list(directory)?.into_iter().filter(|(_, entry)| entry.is_dir());
        directories.try_for_each(|(name, _)| unlock(&directory.join(name)))
    }
    match fs::remove_dir_all(root) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(_) if fs::symlink_metadata(root).is_ok_and(|metadata| metadata.is_dir()) => {
            unlock(root).and_then(|()| fs::remove_dir_all(root))
        }
        result => result,
    }
    .map_err(at(root))
}
