//! Where the directory under test is. It may be several, which then have a parent in common.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use brownout_model::image::{MAX_VOLUMES, Volume};
use brownout_model::text::Bytes;
use brownout_model::tree::LinkTarget;

/// The directory under test. A recording's paths start here, and so does a copy.
///
/// Of several, it is the nearest directory that has them all. **What else that holds is not ours**,
/// to read or to change.
#[derive(Clone)]
pub struct Root {
    /// Its path, free of symbolic links.
    pub path: PathBuf,
    /// The paths from there to the several, each a file system of its own. It is empty for one.
    pub parts: Vec<PathBuf>,
    /// Absolute paths as the user spelt them, each with the path from `path` to what it names.
    aliases: Vec<(PathBuf, PathBuf)>,
}

impl Root {
    /// `path` is free of symbolic links.
    pub fn new(path: PathBuf, parts: Vec<PathBuf>) -> Self {
        assert!(parts.len() <= MAX_VOLUMES, "each part is a volume");
        Self { path, parts, aliases: Vec::new() }
    }

    /// Of one or more directories: each one's real path, and its absolute path as the user spelt it.
    pub fn of(dirs: &[(PathBuf, PathBuf)]) -> Self {
        let has_all = |parent: &&Path| dirs.iter().all(|(dir, _)| dir.starts_with(parent));
        let path = dirs[0].0.ancestors().find(has_all).expect("the paths are absolute");
        let inside = |dir: &PathBuf| dir.iter().skip(path.iter().count()).collect::<PathBuf>();
        let parts = dirs.iter().filter(|_| dirs.len() > 1).map(|(dir, _)| inside(dir)).collect();
        let aliases = dirs.iter().map(|(dir, alias)| (alias.clone(), inside(dir))).collect();
        Self { aliases, ..Self::new(path.to_owned(), parts) }
    }

    /// The directories under test, in the order in which they were named.
    pub fn dirs(&self) -> Vec<PathBuf> {
        let dir = |part: &PathBuf| self.path.iter().chain(part).collect();
        if self.parts.is_empty() {
            vec![self.path.clone()]
        } else {
            self.parts.iter().map(dir).collect()
        }
    }

    /// What tells a command where they are: `BROWNOUT_DIR` for the first, and of several also
    /// `BROWNOUT_DIR_1`, `BROWNOUT_DIR_2` and so on.
    pub fn variables(&self) -> Vec<(OsString, OsString)> {
        let dirs = self.dirs();
        let numbered =
            (1..=self.parts.len()).map(|number| format!("BROWNOUT_DIR_{number}")).zip(&dirs);
        let all = numbered.chain([("BROWNOUT_DIR".to_owned(), &dirs[0])]);
        all.map(|(name, dir)| (name.into(), dir.into())).collect()
    }

    /// Whether a path from here is under test, and not just on the way to what is.
    pub fn holds(&self, inside: &Path) -> bool {
        self.volume(inside).is_some()
    }

    /// That of the innermost directory under test which holds a path from here.
    pub(crate) fn volume(&self, inside: &Path) -> Option<Volume> {
        let holders = (0..).map(Volume).zip(&self.parts).filter(|it| inside.starts_with(it.1));
        let innermost = holders.max_by_key(|(_, part)| part.as_os_str().len());
        innermost.map(|(volume, _)| volume).or(self.parts.is_empty().then(Volume::default))
    }

    /// The names in the directory at `inside` that lead on to one under test, in order.
    pub(crate) fn ways_on(&self, inside: &Path) -> Vec<&OsStr> {
        let next =
            self.parts.iter().filter_map(|part| part.strip_prefix(inside).ok()?.iter().next());
        let mut names: Vec<_> = next.collect();
        names.sort_unstable();
        names.dedup();
        names
    }

    /// Where a symbolic link that holds `target` points.
    pub(crate) fn target(&self, target: &Path) -> LinkTarget {
        let bytes = |path: &Path| Bytes(path.as_os_str().as_bytes().to_vec());
        let direct = target.strip_prefix(&self.path).ok().filter(|inside| self.holds(inside));
        let inside = direct.map(Path::to_owned).or_else(|| {
            let mut aliases = self.aliases.iter();
            aliases.find_map(|(alias, part)| Some(part.join(target.strip_prefix(alias).ok()?)))
        });
        inside.map_or_else(
            || LinkTarget::Literal(bytes(target)),
            |inside| LinkTarget::Inside(bytes(&inside)),
        )
    }
}
