//! Judges the files themselves: each is old or new, and what was acknowledged stays.
//!
//! `history` finds each path's settled versions, and `roles` the stores and replacements. From them
//! and the `promises` made so far comes an `expectation` of each file.

mod expectation;
mod fingerprint;
mod history;
mod promises;
mod roles;

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use brownout_model::data::FileData;
use brownout_model::states::{CrashState, Replay};
use brownout_model::text::{Bytes, shown};
use brownout_model::trace::{NodeId, NodeKind, Recording};
use brownout_model::tree::{Tree, TreeNode};

pub(crate) use self::expectation::{FileExpectation, Listing};
use self::expectation::{Replacement, Shape};
use self::fingerprint::Fingerprint;
use self::history::{DirectoryHistory, SettledVersion};
use self::promises::{Promises, Timing};
use super::acknowledgements::LATE;
use super::{Check, Rejection, Verdict};

pub(crate) struct FilesCheck<'a> {
    rules: Vec<FileRule>,
    promises: Promises<'a>,
    /// The files that are updated in place, and recovered. They are not judged.
    pub stores: Vec<String>,
}

struct FileRule {
    path: Vec<u8>,
    versions: Vec<FileVersion>,
    fate: FileOutcome,
    timing: Timing,
    torn_tail_seen: AtomicBool,
}

enum FileOutcome {
    Kept,
    New,
    /// Nothing replaces it.
    Deleted,
    /// With no replacements, the program failed before it had made any.
    Replaced(Vec<Replacement>),
}

struct FileVersion {
    settled: SettledVersion,
    /// What it was before any append. `None` if the path was absent.
    first: Option<Fingerprint>,
    /// Its bytes after the last append, if it had any.
    grown: Option<FileData>,
}

impl FileVersion {
    /// What a crash must leave of it, if all up to `point` had been acknowledged.
    fn shape(&self, point: usize) -> Shape {
        match (self.first, &self.grown) {
            (None, _) => Shape::Absent,
            (Some(first), None) => Shape::Whole(first),
            (Some(first), Some(_)) if point <= self.settled.since => Shape::Beginning(first),
            (_, Some(grown)) => {
                Shape::Beginning(Fingerprint::of_file(grown, self.settled.len_at(point)))
            }
        }
    }

    /// Whether it is a file that was made empty, and still was at `point`.
    fn is_unwritten(&self, point: usize) -> bool {
        self.grown.is_some() && self.settled.len_at(point) == 0
    }

    /// Whether `entry` is this with a part of an append at its end.
    fn has_torn_tail(&self, entry: &TreeNode) -> bool {
        let (Some(grown), TreeNode::File(file)) = (&self.grown, entry) else { return false };
        let mut lengths =
            self.settled.appends.iter().map(|&(_, len)| len).chain([self.settled.len]);
        !lengths.any(|len| len == file.len())
            || !Fingerprint::of_file(grown, file.len()).fits(entry, true)
    }
}

impl FileRule {
    fn name(&self) -> String {
        shown(&self.path)
    }

    /// The index of the version that the path had at `point`.
    fn current(&self, point: usize) -> usize {
        self.versions.iter().rposition(|version| version.settled.since <= point).unwrap_or(0)
    }

    /// The points at which it got data, in rising order.
    fn data_points(&self) -> Vec<usize> {
        let points = self.versions.iter().flat_map(|version| {
            let SettledVersion { node, since, ref appends, .. } = version.settled;
            let is_data = since > 0 && node.is_some() && !version.is_unwritten(since);
            is_data.then_some(since).into_iter().chain(appends.iter().map(|&(point, _)| point))
        });
        BTreeSet::from_iter(points).into_iter().collect()
    }

    /// All up to `point` has been acknowledged.
    fn expectation(&self, point: usize) -> FileExpectation {
        let current = self.current(point);
        let shapes = |from: usize, point| {
            self.versions[from..].iter().map(|version| version.shape(point)).collect()
        };
        let version = &self.versions[current];
        let (accepted, older, replacements) = match &self.fate {
            FileOutcome::Deleted => (vec![Shape::Anything], Vec::new(), Vec::new()),
            FileOutcome::Replaced(replacements) => (shapes(0, 0), Vec::new(), replacements.clone()),
            FileOutcome::New if version.first.is_none() || version.is_unwritten(point) => {
                (vec![Shape::Anything], Vec::new(), Vec::new())
            }
            FileOutcome::New | FileOutcome::Kept => {
                let older = self.versions[..=current].iter().map(|version| version.shape(0));
                (shapes(current, point), older.collect(), Vec::new())
            }
        };
        FileExpectation { path: Bytes(self.path.clone()), accepted, older, replacements }
    }
}

impl<'a> FilesCheck<'a> {
    /// The recording must have its `closes`. Paths that are `ignored` are not judged.
    pub fn new(replay: &mut Replay<'a>, ignored: impl Fn(&[u8]) -> bool) -> io::Result<Self> {
        let mut history = DirectoryHistory::of(replay.recording);
        let (mut stores, mut recovered) = (Vec::new(), HashSet::new());
        for (path, node) in
            history.paths.iter().filter_map(|(path, history)| Some((path, history.node?)))
        {
            if let Some(journals) = history.journals_of_store(node) {
                stores.extend((!ignored(path)).then(|| shown(path)));
                recovered.extend(journals.into_iter().chain([node]));
            }
        }
        let judged = history.paths.iter().filter(|(path, changes)| {
            let holds_data = match (changes.at_start(), changes.node) {
                (None, Some(end)) => !history.is_directory(end) || history.is_empty_directory(end),
                (Some(start), _) => !history.is_directory(start),
                (None, None) => false,
            };
            let mut nodes = changes.at_start().into_iter().chain(changes.node);
            changes.changed > 0
                && holds_data
                && !ignored(path)
                && !nodes.any(|node| recovered.contains(&node))
        });
        let judged: Vec<_> = judged.map(|(path, _)| path.clone()).collect();
        let remains = |path: &&[u8]| {
            history.paths[*path].node.is_some_and(|node| !history.is_directory(node))
        };
        let results: Vec<_> = judged.iter().map(Vec::as_slice).filter(remains).collect();
        let removed = judged.iter().filter(|path| history.paths[*path].node.is_none());
        let replaced: Vec<_> =
            removed.map(|path| (path, history.replacements(path, &results))).collect();

        let mut rules: Vec<_> =
            judged.iter().map(|path| FileRule::take(&mut history, path)).collect();
        fill_in_contents(&mut rules, replay)?;
        let index = |path: &[u8]| judged.partition_point(|other| &other[..] < path);
        for (path, results) in replaced.into_iter().filter(|(_, results)| !results.is_empty()) {
            let removal = history.paths[path].changed;
            let replacement =
                |&result: &&[u8]| rules[index(result)].as_replacement(&history, removal);
            rules[index(path)].fate =
                FileOutcome::Replaced(results.iter().map(replacement).collect());
        }
        let promises = Promises::of(replay.recording);
        let timings = promises.timings(&Vec::from_iter(rules.iter().map(FileRule::data_points)));
        rules.iter_mut().zip(timings).for_each(|(rule, timing)| rule.timing = timing);
        Ok(Self { rules, promises, stores })
    }

    /// The paths that exist only while the program runs, as calls show them.
    pub fn transient_paths(recording: &Recording) -> HashSet<String> {
        let paths = DirectoryHistory::of(recording).paths.into_iter();
        let transient = paths.filter(|(_, it)| it.at_start().is_none() && it.node.is_none());
        transient.map(|(path, _)| shown(path)).collect()
    }

    /// Whether there is no file to judge.
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// What `state` must hold at the path that is shown as `file`.
    pub fn expectation(&self, file: &str, state: &CrashState) -> Option<FileExpectation> {
        let rule = self.rules.iter().find(|rule| shown(&rule.path) == file)?;
        Some(rule.expectation(self.promises.point(state.acknowledgements(), rule.timing)))
    }

    /// That each judged file is exactly as in `result`, which is what the program left.
    pub fn results(&self, result: &Tree) -> Vec<FileExpectation> {
        let listing = Listing::of(result);
        let as_left = |rule: &FileRule| {
            let content = match listing.get(&rule.path)? {
                TreeNode::File(file) => Fingerprint::of_file(file, file.len()),
                TreeNode::Symlink(target) => Fingerprint::of_symlink(target),
                _ => Fingerprint::Directory,
            };
            Some(FileExpectation {
                path: Bytes(rule.path.clone()),
                accepted: vec![Shape::Whole(content)],
                older: rule.versions.iter().map(|version| version.shape(0)).collect(),
                replacements: Vec::new(),
            })
        };
        self.rules.iter().filter_map(as_left).collect()
    }

    /// The files that got data after the last line, for which only the exit vouches.
    pub fn trailing(&self) -> Vec<String> {
        let trailing = self.rules.iter().filter(|rule| rule.timing == Timing::Trailing);
        trailing.map(|rule| shown(&rule.path)).collect()
    }

    /// The logs that some accepted state had with a torn tail.
    pub fn torn_tails(&self) -> BTreeSet<String> {
        self.rules
            .iter()
            .filter(|rule| rule.torn_tail_seen.load(Relaxed))
            .map(|rule| shown(&rule.path))
            .collect()
    }
}

impl Check for FilesCheck<'_> {
    fn check(&self, state: &CrashState) -> io::Result<Verdict> {
        let (count, listing) = (state.acknowledgements(), Listing::of(&state.tree));
        let mut verdict = Vec::new();
        for rule in &self.rules {
            let point = self.promises.point(count, rule.timing);
            let expectation = rule.expectation(point);
            if let Some(rejection) = expectation.judge(&listing) {
                let so_far = self.promises.point(count, Timing::InTime);
                let is_late = so_far != point && rule.expectation(so_far).judge(&listing).is_none();
                verdict.push(match is_late {
                    true => Rejection { reason: format!("{}: {LATE}", rule.name()), ..rejection },
                    false => rejection,
                });
            } else if let ([Shape::Beginning(_)], Some(entry)) =
                (&expectation.accepted[..], listing.get(&rule.path))
                && !rule.torn_tail_seen.load(Relaxed)
                && rule.versions[rule.current(point)].has_torn_tail(entry)
            {
                rule.torn_tail_seen.store(true, Relaxed);
            }
        }
        Ok(verdict)
    }
}

impl FileRule {
    /// Takes the versions of `path` out of `history`. Their contents are still to be filled in.
    fn take(history: &mut DirectoryHistory, path: &[u8]) -> Self {
        let failed_call = history.recording.injected.map(|index| &history.recording.calls[index]);
        let not_made_again = failed_call
            .is_some_and(|call| call.path == shown(path) && !call.text.starts_with("unlink"));
        let gave_up = failed_call.is_some() && !history.exited_cleanly;
        let changes = history.paths.get_mut(path).expect("a judged path has a history");
        let fate = match (changes.at_start(), changes.node) {
            // It has no version, and so was better absent.
            (None, Some(node)) if history.files[node.0].is_published_incomplete() => {
                FileOutcome::Kept
            }
            (None, _) => FileOutcome::New,
            (Some(_), Some(_)) => FileOutcome::Kept,
            // It was not meant to stay removed, or not for nothing.
            (Some(node), None)
                if not_made_again || (gave_up && history.recording.consumed.contains(&node)) =>
            {
                FileOutcome::Replaced(Vec::new())
            }
            (Some(_), None) => FileOutcome::Deleted,
        };
        let versions = std::mem::take(&mut changes.versions).into_iter();
        let versions = versions.map(|settled| FileVersion { settled, first: None, grown: None });
        Self {
            path: path.to_vec(),
            versions: versions.collect(),
            fate,
            timing: Timing::InTime,
            torn_tail_seen: AtomicBool::new(false),
        }
    }

    /// What this file must hold for another to be safely gone from the point `removal` on.
    fn as_replacement(&self, history: &DirectoryHistory, removal: usize) -> Replacement {
        let node = history.paths[&self.path].node.unwrap_or(NodeId::ROOT);
        let file = &history.files[node.0];
        // If it had been neither closed nor synced by then, it was not finished.
        let written = file.writes.iter().copied().rfind(|&point| point < removal);
        let finished = written.is_some_and(|written| {
            file.flushes.iter().any(|point| (written..=removal).contains(point))
        });
        let first = self.versions.iter().position(|version| version.settled.node == Some(node));
        let (from, point) = match first {
            // It is the removed file itself, under a new name.
            Some(first) if self.versions[first].settled.since == removal => (first, removal),
            Some(first) if finished && self.versions[first].settled.since < removal => {
                (self.current(removal), removal)
            }
            _ => (self.versions.len() - 1, usize::MAX),
        };
        let versions = self.versions[from..].iter().filter(|version| version.first.is_some());
        let changed = versions.filter(|version| version.settled.until() > 0);
        Replacement {
            path: Bytes(self.path.clone()),
            whole: changed.map(|version| version.shape(point)).collect(),
        }
    }
}

/// Reads each version off the replay, in one pass.
fn fill_in_contents(rules: &mut [FileRule], replay: &mut Replay) -> io::Result<()> {
    let mut versions: Vec<_> = rules.iter_mut().flat_map(|rule| &mut rule.versions).collect();
    versions.sort_by_key(|version| version.settled.until());
    for version in versions {
        let Some(node) = version.settled.node else { continue };
        version.first = Some(match &replay.recording.nodes[node.0].kind {
            NodeKind::Directory => Fingerprint::Directory,
            NodeKind::Symlink(target) => Fingerprint::of_symlink(target),
            NodeKind::File => {
                let content = replay.content_at(version.settled.until(), node)?.frozen();
                version.grown = (!version.settled.appends.is_empty()).then(|| content.clone());
                Fingerprint::of_file(&content, version.settled.len)
            }
        });
    }
    Ok(())
}
