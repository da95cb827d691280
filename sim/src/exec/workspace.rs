//! The directory under test: those named, the working directory, or a fresh one that `--setup` fills.

use std::collections::HashSet;
use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use brownout_model::text::shown_path;
use brownout_model::tree::Tree;
use brownout_tracer::directory::{Root, at};
use brownout_tracer::{Extras, Scope};

use super::error::ExecError;
use super::options::Exec;
use crate::check::command::{ReservedPort, RunningCommand, ScratchSpace, Surroundings};
use crate::check::saved::TopFolder;

pub(super) struct Workspace {
    pub root: Root,
    /// What messages call it.
    pub name: String,
    /// What the program, and each command that runs beside it, is told.
    pub surroundings: Surroundings,
    /// Whether it is the working directory by default, of which only a part is recorded.
    is_default: bool,
    _port: Option<ReservedPort>,
    _scratch: Option<ScratchSpace>,
}

impl Workspace {
    pub fn open(exec: &Exec) -> Result<Self, ExecError> {
        let scratch =
            exec.setup.as_ref().map(|_| ScratchSpace::under(&std::env::temp_dir())).transpose()?;
        let (dirs, name) = match (&scratch, &exec.dirs[..]) {
            (Some(scratch), named) => (
                fresh_dirs(&scratch.path().join("dir"), named)?,
                "the directory that --setup filled ($BROWNOUT_DIR)".to_owned(),
            ),
            (None, []) => (vec![PathBuf::from(".")], "the working directory".to_owned()),
            (None, named) => {
                let names: Vec<_> = named.iter().map(|dir| shown_path(dir)).collect();
                (named.to_vec(), names.join(" or "))
            }
        };
        let root = open_root(&dirs)?;
        let port = exec.client.as_ref().map(|_| ReservedPort::new()).transpose()?;
        let surroundings = Surroundings {
            parts: root.parts.clone(),
            ..Surroundings::of(&root.path, port.as_ref().map(|port| port.number))
        };
        if let Some(setup) = &exec.setup {
            let start = starts_in_scratch(exec, &root.path, setup).then(|| root.path.clone());
            let command = Surroundings { start, ..surroundings.clone() }.template(setup);
            let mut running = RunningCommand::start(command, None)?;
            let status = running.wait(Duration::MAX, &exec.cancelled)?;
            let output = surroundings.log_text(&running.finish());
            if let Some(status) = status.filter(|status| !status.success()) {
                return Err(ExecError::SetupFailed { status, output });
            }
        }
        let is_default = scratch.is_none() && exec.dirs.is_empty();
        Ok(Self { root, name, surroundings, is_default, _port: port, _scratch: scratch })
    }

    pub fn scope(&self, exec: &Exec) -> Scope {
        let Some(command) =
            exec.checker.as_ref().or(exec.reader.as_ref()).filter(|_| self.is_default)
        else {
            return if self.is_default { Scope::Touched } else { Scope::Whole };
        };
        // These commands start in the copy, where they must find their own scripts.
        let scripts = [command].into_iter().chain(&exec.ready);
        let words = scripts.flat_map(|script| words(script));
        let inside = |word: &str| {
            let prefixes = ["{dir}/", "$BROWNOUT_DIR/", "/"];
            self.root
                .path
                .join(prefixes.iter().find_map(|prefix| word.strip_prefix(prefix)).unwrap_or(word))
        };
        let server = exec
            .command
            .iter()
            .filter(|_| exec.client.is_some())
            .map(|word| self.root.path.join(word));
        let except = exec.out.as_ref().and_then(|out| out.canonicalize().ok());
        Scope::TouchedAnd(Extras { named: words.map(inside).chain(server).collect(), except })
    }

    /// What it really holds. Of the working directory, only the paths that `recorded` has are read.
    pub fn read(&self, recorded: &Tree) -> io::Result<Tree> {
        if self.is_default { self.root.read_paths_of(recorded) } else { self.root.read() }
    }

    /// Where in its copy the checker or reader starts, if it does not start where the user is.
    pub fn start_inside(&self, exec: &Exec, command: &str) -> Option<PathBuf> {
        if starts_in_scratch(exec, &self.root.path, command) && exec.client.is_none() {
            return Some(PathBuf::new());
        }
        std::env::current_dir()
            .ok()?
            .strip_prefix(&self.root.path)
            .ok()
            .filter(|inside| self.root.holds(inside))
            .map(PathBuf::from)
    }

    pub fn program_starts_inside(&self, exec: &Exec) -> bool {
        let words: Vec<_> = exec.command.iter().map(|word| word.to_string_lossy()).collect();
        starts_in_scratch(exec, &self.root.path, &words.join(" ")) && exec.client.is_none()
    }

    pub fn top_folder(&self) -> io::Result<TopFolder> {
        let first = &self.root.dirs()[0];
        let metadata = fs::metadata(first).map_err(at(first))?;
        let anothers = rustix::process::geteuid().is_root() && metadata.uid() != 0;
        Ok(TopFolder {
            mode: metadata.mode() & 0o777,
            owner: anothers.then(|| (metadata.uid(), metadata.gid())),
        })
    }
}

/// With `--setup` and no `--dir`, the `scratch` directory stands in for the working directory. But
/// a command that says where that is, or needs a file of the user's, starts where the user is.
fn starts_in_scratch(exec: &Exec, scratch: &Path, command: &str) -> bool {
    let is_users = |word: &str| Path::new(word).exists() && !scratch.join(word).exists();
    exec.setup.is_some()
        && exec.dirs.is_empty()
        && !["{dir}", "BROWNOUT_DIR"].iter().any(|name| command.contains(name))
        && !words(command).any(is_users)
}

/// The parts of a shell command that could be paths.
fn words(command: &str) -> impl Iterator<Item = &str> {
    command.split(|c: char| c.is_whitespace() || "\"';&|<>()=".contains(c))
}

/// Makes an empty directory under `top` for each that is `named`, or `top` itself. They lie beside
/// each other as those do, which need not exist, and have their permissions.
fn fresh_dirs(top: &Path, named: &[PathBuf]) -> Result<Vec<PathBuf>, ExecError> {
    let place = |dir: &PathBuf| {
        let mut real = PathBuf::new();
        for part in std::path::absolute(dir)?.components() {
            if part == Component::ParentDir {
                _ = real.pop()
            } else {
                real.push(part)
            }
            real = real.canonicalize().unwrap_or(real);
        }
        Ok((real, dir.clone()))
    };
    let places = distinct(named.iter().map(place).collect::<io::Result<_>>()?, named)?;
    let parts = if places.is_empty() { Vec::new() } else { Root::of(&places).parts };
    let dirs = Root::new(top.to_owned(), parts).dirs();
    dirs.iter().try_for_each(|dir| fs::create_dir_all(dir).map_err(at(dir)))?;
    for (dir, named) in dirs.iter().zip(named) {
        if let Ok(named) = fs::metadata(named) {
            fs::set_permissions(dir, named.permissions()).map_err(at(dir))?;
        }
    }
    Ok(dirs)
}

fn open_root(dirs: &[PathBuf]) -> Result<Root, ExecError> {
    let place = |dir: &PathBuf| {
        let missing = |source| ExecError::NoDirectory { path: dir.clone(), source };
        let path = dir.canonicalize().map_err(missing)?;
        if !path.is_dir() {
            return Err(ExecError::NotADirectory(dir.clone()));
        }
        Ok((path, std::path::absolute(dir)?))
    };
    Ok(Root::of(&distinct(dirs.iter().map(place).collect::<Result<_, _>>()?, dirs)?))
}

/// Refuses two `places` that have one real path. They are those of the directories `named`.
fn distinct(
    places: Vec<(PathBuf, PathBuf)>,
    named: &[PathBuf],
) -> Result<Vec<(PathBuf, PathBuf)>, ExecError> {
    let mut seen = HashSet::new();
    match places.iter().position(|(real, _)| !seen.insert(real)) {
        Some(again) => Err(ExecError::RepeatedDirectory(named[again].clone())),
        None => Ok(places),
    }
}
