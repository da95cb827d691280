//! Resolves a tracee's path as the kernel is about to, a name at a time.

use std::ffi::{OsStr, OsString};
use std::fs::{self, Metadata};
use std::io;
use std::path::{Component, Path, PathBuf};

use crate::nodes::{FileId, inode};
use crate::tracee::{MAX_SYMLINKS, Tracee};

/// Tells `looks_up` each directory and the name that is sought in it. Returns where the path leads
/// and what is there. It follows a link at the end too, which at worst is more than the call sees.
pub(super) fn resolve(
    tracee: Tracee,
    path: &Path,
    mut looks_up: impl FnMut(FileId, &OsStr),
) -> io::Result<(PathBuf, Option<Metadata>)> {
    let mut ahead = Vec::new();
    push(&mut ahead, path.strip_prefix(tracee.proc("root")).unwrap_or(path));
    // Only what a name has led to is known. The top of the file system is in no copy.
    let (mut here, mut found, mut links) = (PathBuf::from("/"), None::<Metadata>, 0);
    while let Some(name) = ahead.pop() {
        if name == ".." {
            here.pop();
            found = fs::symlink_metadata(&here).ok();
            continue;
        }
        found.iter().for_each(|directory| looks_up(inode(directory), &name));
        let is_own = here == Path::new("/proc") && (name == "self" || name == "thread-self");
        here.push(if is_own { tracee.0.to_string().into() } else { name });
        match fs::symlink_metadata(&here) {
            Ok(link) if link.is_symlink() && links < MAX_SYMLINKS => {
                let target = fs::read_link(&here)?;
                here.pop();
                if target.is_absolute() {
                    (here, found) = ("/".into(), None);
                }
                push(&mut ahead, &target);
                links += 1;
            }
            Ok(metadata) => found = Some(metadata),
            Err(error) if ends_the_search(&error) => {
                here.extend(ahead.iter().rev());
                return Ok((here, None));
            }
            Err(error) => return Err(error),
        }
    }
    Ok((here, found))
}

/// Whether the tracee's own lookup fails there too.
fn ends_the_search(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENOTDIR | libc::EACCES))
}

fn push(ahead: &mut Vec<OsString>, path: &Path) {
    let is_name = |part: &Component| !matches!(part, Component::RootDir | Component::CurDir);
    ahead.extend(path.components().rev().filter(is_name).map(|part| part.as_os_str().to_owned()));
}
