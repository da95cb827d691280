//! The directory beside a destination in which its content is built.
//!
//! For `DEST` that is `.DEST.brownout-staging`. The empty directory `.DEST.brownout-lock` is made
//! before it and removed after it. It keeps two transfers apart, and it shows that a staging
//! directory which a crash has left is ours to remove. A long `DEST` is replaced by a hash in both.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::env::{CrashPoint, FileKind, Knob, Sometimes};
use crate::error::IoContext;
use crate::storage::tree;
use crate::{Env, Error, Result};

/// Has `build` fill an empty directory, makes that durable, and renames it to `dest`. The crash points
/// are those before and after the rename.
pub(super) fn publish<T>(
    env: &Env,
    dest: &Path,
    [pre_rename, post_rename]: [CrashPoint; 2],
    build: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let staging = Staging::claim(env, dest)?;
    let (fs, dir) = (env.fs(), &staging.dir);
    let is_there = check_vacant(env, dest)?;
    env.sync_ancestors(dest)?;
    fs.create_dir(dir).at("create", dir)?;
    if is_there {
        env.sometimes(Sometimes::TransferFillsEmptyDirectory, true);
        // Now and not at the end, so that the data is never more open than the destination is.
        fs.copy_permissions(dest, dir).at("keep the permissions of", dest)?;
    }
    let built = build(dir)?;
    tree::sync(fs, dir)?;
    env.reach(pre_rename);
    fs.rename(dir, &dest.components().collect::<PathBuf>()).at("create", dest)?;
    env.sync_dir(crate::env::parent_dir(dest))?;
    env.reach(post_rename);
    Ok(built)
}

/// Fails unless `dest` is missing or an empty directory, and returns whether it is a directory.
fn check_vacant(env: &Env, dest: &Path) -> Result<bool> {
    let kind = env.fs().kind(dest).at("inspect", dest)?;
    let vacant = match kind {
        Some(FileKind::Directory) => env.fs().list(dest).at("list", dest)?.is_empty(),
        kind => kind.is_none(),
    };
    if vacant {
        return Ok(kind.is_some());
    }
    Err(Error::InvalidInput(format!(
        "{} exists and is not an empty directory. Choose a destination that is missing or empty.",
        dest.display()
    )))
}

struct Staging<'a> {
    env: &'a Env,
    dir: PathBuf,
    lock_dir: PathBuf,
    _lock: Box<dyn Send + Sync>,
}

impl<'a> Staging<'a> {
    /// Takes the lock, and removes what an earlier attempt left.
    fn claim(env: &'a Env, dest: &Path) -> Result<Self> {
        let (dir, lock_dir) = (sibling(env, dest, "staging")?, sibling(env, dest, "lock")?);
        for _ in 0..env.knob(Knob::TransferClaimAttempts) {
            check_ours(env, &dir, &lock_dir)?;
            env.create_dirs(&lock_dir)?;
            match env.fs().lock(&lock_dir) {
                Ok(lock) => {
                    let staging = Self { env, dir, lock_dir, _lock: lock };
                    return staging.discard().map(|()| staging);
                }
                // Its holder has just released it.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(source) => return Err(Error::Io { action: "lock", path: lock_dir, source }),
            }
        }
        Err(Error::Locked { path: dest.to_owned() })
    }

    fn discard(&self) -> Result<()> {
        if self.env.fs().kind(&self.dir).at("inspect", &self.dir)?.is_some() {
            self.env.sometimes(Sometimes::TransferDiscardsStaging, true);
            tree::remove(self.env.fs(), &self.dir)?;
        }
        Ok(())
    }

    fn release(&self) -> Result<()> {
        self.discard()?;
        // The staging directory must never outlive the proof that it is ours.
        self.env.sync_dir(crate::env::parent_dir(&self.dir))?;
        self.env.fs().remove_dir(&self.lock_dir).at("remove", &self.lock_dir)
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        // Whatever stays is removed by the next attempt.
        let _ = self.release();
    }
}

/// Fails if something that no transfer made has the name of the staging directory or of its lock.
fn check_ours(env: &Env, dir: &Path, lock_dir: &Path) -> Result<()> {
    let kind = |path| env.fs().kind(path).at("inspect", path);
    let mut in_the_way = dir;
    // A transfer that ends between the two looks seems to have left `dir` without its lock.
    for _ in 0..env.knob(Knob::TransferClaimAttempts) {
        in_the_way = match (kind(dir)?, kind(lock_dir)?) {
            (None, None) | (None | Some(FileKind::Directory), Some(FileKind::Directory)) => {
                return Ok(());
            }
            (Some(_), _) => dir,
            (None, _) => lock_dir,
        };
    }
    let path = in_the_way.display();
    Err(Error::InvalidInput(format!(
        "{path} is in the way, and brownout did not make it. Move it."
    )))
}

fn sibling(env: &Env, dest: &Path, role: &str) -> Result<PathBuf> {
    let Some(name) = dest.file_name() else {
        let dest = dest.display();
        return Err(Error::InvalidInput(format!("the destination \"{dest}\" must end in a name")));
    };
    let mut sibling = std::ffi::OsString::from(".");
    if name.len() <= env.knob(Knob::TransferNameBytes) {
        sibling.push(name);
    } else {
        sibling.push(&blake3::hash(name.as_encoded_bytes()).to_hex()[..32]);
    }
    sibling.push(format!(".brownout-{role}"));
    Ok(dest.with_file_name(sibling))
}
