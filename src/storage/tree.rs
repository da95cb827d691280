//! Work on whole files and directory trees, with errors that name the path.

use std::io;
use std::path::{Path, PathBuf};

use super::StorageError;
use crate::env::{Env, File, FileKind, FileSystem, Knob, OpenMode};

/// Names the action and the path of a failed file system call.
pub(crate) trait Named<T> {
    fn named(self, action: &str, path: &Path) -> Result<T, StorageError>;
}

impl<T> Named<T> for io::Result<T> {
    fn named(self, action: &str, path: &Path) -> Result<T, StorageError> {
        self.map_err(|error| {
            let message = format!("cannot {action} {}: {error}", path.display());
            io::Error::new(error.kind(), message).into()
        })
    }
}

pub(crate) fn sync_dir(fs: &dyn FileSystem, dir: &Path) -> Result<(), StorageError> {
    fs.sync_dir(dir).named("sync", dir)
}

/// Everything under `root`, relative to it, each directory before its content.
pub(crate) fn walk(
    fs: &dyn FileSystem,
    root: &Path,
) -> Result<Vec<(PathBuf, FileKind)>, StorageError> {
    let mut found = Vec::new();
    let mut pending = vec![(root.to_owned(), PathBuf::new())];
    while let Some((dir, relative)) = pending.pop() {
        for name in fs.list(&dir).named("list", &dir)? {
            let (path, relative) = (dir.join(&name), relative.join(&name));
            let Some(kind) = fs.kind(&path).named("inspect", &path)? else { continue };
            if kind == FileKind::Directory {
                pending.push((path, relative.clone()));
            }
            found.push((relative, kind));
        }
    }
    Ok(found)
}

/// Makes everything under `root` durable, but not the name of `root` itself.
pub(crate) fn sync(fs: &dyn FileSystem, root: &Path) -> Result<(), StorageError> {
    for (relative, kind) in walk(fs, root)? {
        let path = root.join(relative);
        match kind {
            FileKind::Directory => sync_dir(fs, &path)?,
            _ => {
                fs.open(&path, OpenMode::Read).and_then(|file| file.sync()).named("sync", &path)?
            }
        }
    }
    sync_dir(fs, root)
}

/// Removes `root` and everything under it. Symbolic links are not followed.
pub(crate) fn remove(fs: &dyn FileSystem, root: &Path) -> Result<(), StorageError> {
    for (relative, kind) in walk(fs, root)?.into_iter().rev() {
        let path = root.join(relative);
        match kind {
            FileKind::Directory => fs.remove_dir(&path),
            _ => fs.remove_file(&path),
        }
        .named("remove", &path)?;
    }
    fs.remove_dir(root).named("remove", root)
}

/// Hands `visit` each block of a file with its offset, and returns the file's length.
pub(crate) fn read_blocks(
    env: &Env,
    path: &Path,
    visit: impl FnMut(&[u8], u64) -> Result<(), StorageError>,
) -> Result<u64, StorageError> {
    let file = env.fs().open(path, OpenMode::Read).named("open", path)?;
    let len = file.size().named("inspect", path)?;
    visit_blocks(env, (&*file, path), len, visit).map(|()| len)
}

fn visit_blocks(
    env: &Env,
    (file, path): (&dyn File, &Path),
    len: u64,
    mut visit: impl FnMut(&[u8], u64) -> Result<(), StorageError>,
) -> Result<(), StorageError> {
    let block_bytes = env.knob(Knob::CopyBlockBytes);
    let mut buffer = vec![0; len.min(block_bytes as u64) as usize];
    for offset in (0..len).step_by(block_bytes) {
        let block = &mut buffer[..(len - offset).min(block_bytes as u64) as usize];
        file.read_exact_at(block, offset).named("read", path)?;
        visit(block, offset)?;
    }
    Ok(())
}

/// Copies the first `len` bytes of an open file durably. The caller syncs the directory.
pub(crate) fn copy_file(
    env: &Env,
    from: (&dyn File, &Path),
    len: u64,
    to: &Path,
) -> Result<(), StorageError> {
    let copy = env.fs().open(to, OpenMode::Create).named("create", to)?;
    visit_blocks(env, from, len, |block, offset| {
        copy.write_all_at(block, offset).named("write", to)
    })?;
    copy.sync().named("sync", to)
}

/// Creates a file with durable content. The caller syncs the directory.
pub(crate) fn write_file(
    fs: &dyn FileSystem,
    path: &Path,
    bytes: &[u8],
) -> Result<Box<dyn File>, StorageError> {
    let file = fs.open(path, OpenMode::Create).named("create", path)?;
    file.write_all_at(bytes, 0).named("write", path)?;
    file.sync().named("sync", path)?;
    Ok(file)
}
