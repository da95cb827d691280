//! Whatever happens to an export on its way, an import gives the same store or nothing.

use std::path::Path;

use brownout::Env;
use brownout::Error::{Damaged, InvalidInput, Locked, NewerFormat, NotAStore};
use brownout::transfer::{Stamp, import};
use serde::{Deserialize, Serialize};

use super::expect::{refuses, require, same};
use super::harm::{Harm, files_under, fingerprint, inflict};
use crate::{Disk, Result, Rng};

pub(crate) const INVARIANT: &str = "transfer";
const EXPORT: &str = "shipped";
const MANIFEST: &str = "shipped/EXPORT";
const COPY: &str = "arrived";
const CLUTTER: [&str; 4] = [".DS_Store", "data/thumbs.DB", "data_$folder$", "data/.nfs0001"];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Tampering {
    Nothing,
    Harm(Vec<Harm>),
    /// A file that other software leaves in any directory.
    Clutter(u8),
    /// A file that could be another store's.
    Stranger,
    /// A file has become a symbolic link to its bytes.
    Link(u8),
    /// The manifest has another line, under a checksum that fits.
    Forgery(u8),
    /// The export is sound, and the destination is not free.
    Obstacles,
}

impl Tampering {
    pub fn draw(rng: &mut Rng) -> Self {
        match rng.below(10) {
            0 => Self::Clutter(rng.u64() as u8),
            1 => Self::Stranger,
            2 => Self::Link(rng.u64() as u8),
            3..6 => Self::Forgery(rng.u64() as u8),
            6 => Self::Obstacles,
            _ => Self::Harm(Harm::draw_some(rng)),
        }
    }

    /// Exports, loses power, tampers and imports. `disk` must be a copy.
    pub fn check(
        &self,
        disk: &Disk,
        env: &Env,
        export: impl FnOnce(&str) -> brownout::Result<Stamp>,
    ) -> Result<()> {
        let stamp = export(EXPORT)?;
        disk.crash_losing_all();
        let is_spoilt = self.apply(disk)?;
        let (names, files) = (disk.read_dir("/")?, fingerprint(disk, EXPORT)?);
        match import(env, EXPORT, COPY) {
            Err(Damaged { .. } | NotAStore { .. } | NewerFormat { .. }) if is_spoilt => {
                same(INVARIANT, "a refused import left something", names, disk.read_dir("/")?)?;
            }
            imported => {
                same(INVARIANT, "an import has another stamp", stamp, imported?.stamp)?;
                require!(INVARIANT, !is_spoilt, "an export was imported after {self:?}");
            }
        }
        same(INVARIANT, "an import changed its export", files, fingerprint(disk, EXPORT)?)
    }

    /// Returns whether the export must now be refused.
    fn apply(&self, disk: &Disk) -> Result<bool> {
        match *self {
            Self::Nothing => return Ok(false),
            Self::Harm(ref harms) => {
                // Archives drop empty files, so an export does without them.
                let filled = || {
                    let all = fingerprint(disk, EXPORT)?.into_iter();
                    Ok::<Vec<_>, crate::Error>(all.filter(|&(_, len, _)| len > 0).collect())
                };
                let before = filled()?;
                inflict(disk, EXPORT, harms)?;
                return Ok(filled()? != before);
            }
            Self::Clutter(nth) => {
                let name = CLUTTER[usize::from(nth) % CLUTTER.len()];
                return Ok(disk.write(Path::new(EXPORT).join(name), "clutter").map(|()| false)?);
            }
            Self::Stranger => disk.write(Path::new(EXPORT).join("data/other.seg"), "")?,
            Self::Link(nth) => {
                let files = files_under(disk, EXPORT);
                let path = &files[usize::from(nth) % files.len()];
                disk.rename(path, "/elsewhere")?;
                disk.symlink("/elsewhere", path)?;
            }
            Self::Forgery(nth) => forge(disk, nth)?,
            Self::Obstacles => return check_obstacles(disk).map(|()| false),
        }
        Ok(true)
    }
}

fn forge(disk: &Disk, nth: u8) -> Result<()> {
    let text = String::from_utf8(disk.read(MANIFEST)?)?;
    let (lines, _) = text.rsplit_once("checksum ").unwrap_or_default();
    let edits = [
        ("export 1\n", "export 2\n"),
        ("backend log\n", "backend fjall\n"),
        ("cursor ", "cursor 1"),
        ("\nfile ", "\ndir ../outside\nfile "),
        ("\nfile ", "\ndir /outside\nfile "),
        ("\ndir data\n", "\ndir EXPORT\ndir data\n"),
        ("\ndir data\n", "\ndir a b\ndir data\n"),
    ];
    let (old, new) = edits[usize::from(nth) % edits.len()];
    let lines = lines.replacen(old, new, 1);
    Ok(disk.write(MANIFEST, format!("{lines}checksum {}\n", blake3::hash(lines.as_bytes())))?)
}

fn check_obstacles(disk: &Disk) -> Result<()> {
    // With the usual knobs, so that the destination's name is part of its siblings'.
    let env = &disk.env();
    for dir in ["taken", ".held.brownout-lock", ".blocked.brownout-staging"] {
        disk.create_dir(dir)?;
    }
    disk.write("taken/mine", "mine")?;
    disk.write(".blocked.brownout-staging/mine", "mine")?;
    let (_lock, before) = (disk.lock(".held.brownout-lock")?, fingerprint(disk, "")?);
    for dest in ["taken", "taken/mine", "blocked", "shipped/inside", ".."] {
        refuses!(import(env, EXPORT, dest), InvalidInput(_));
    }
    refuses!(import(env, EXPORT, "held"), Locked { .. });
    for src in ["taken", "taken/mine", "missing"] {
        refuses!(import(env, src, COPY), NotAStore { .. });
    }
    same(INVARIANT, "a refused import changed files", before, fingerprint(disk, "")?)
}
