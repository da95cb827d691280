//! Follows each file through a recording, whatever it is called at the time.

use std::collections::{BTreeMap, HashMap, HashSet};

use brownout_model::trace::{Call, CallKind, NodeId, Op};

use super::pattern::Patterns;

/// This many files that are treated alike are the work of one loop.
const MIN_SERIES: usize = 4;

/// A file or a directory, from when it is made or emptied until that happens again.
#[derive(Default)]
pub(super) struct FileHistory {
    /// The last that it had.
    name: String,
    /// The call that made or emptied it.
    pub opening: Option<usize>,
    /// The calls that changed its bytes or its length.
    pub writes: Vec<usize>,
    /// The kinds of its calls, less repeats in a row.
    kinds: Vec<CallKind>,
}

/// A call that was made to fail comes from the same place as one that succeeds.
pub(super) fn kind_of(call: &Call) -> CallKind {
    match call.attempted() {
        // A failed sync does not say what it was of.
        CallKind::SyncDir => CallKind::Sync,
        kind => kind,
    }
}

/// Calls are given by their numbers.
#[derive(Default)]
pub(super) struct FileHistories {
    files: Vec<FileHistory>,
    file_of_call: HashMap<usize, usize>,
    /// For each file, a name that is the same in every run.
    stable_names: Vec<String>,
}

impl FileHistories {
    /// The calls after number `restart` are another process's, which meets each file anew.
    pub fn new(calls: &[Call], restart: usize) -> Self {
        let mut all = Self::default();
        for numbers in [1..restart, restart + 1..calls.len() + 1] {
            let mut follower = Follower::default();
            for number in numbers.filter(|number| !calls[number - 1].kind.acknowledges()) {
                let file = all.files.len() + follower.follow(number, &calls[number - 1]);
                all.file_of_call.insert(number, file);
            }
            all.stable_names.extend(follower.stable_names());
            all.files.extend(follower.files);
        }
        all
    }

    pub fn of_call(&self, number: usize) -> Option<&FileHistory> {
        self.file_of_call.get(&number).map(|&file| &self.files[file])
    }

    /// Whether `call` works on a file under another name than the one that it ends with. Another
    /// number does not count, as a recycled log segment gets one.
    pub fn is_staged(&self, call: &Call) -> bool {
        let words = |name: &str| name.replace(|c: char| c.is_ascii_hexdigit(), "");
        let file = self.of_call(call.number as usize);
        file.is_some_and(|file| words(&file.name) != words(call.target()))
    }

    /// Empty for a call that concerns no file.
    pub fn stable_name(&self, number: usize) -> &str {
        self.file_of_call.get(&number).map_or("", |&file| &self.stable_names[file])
    }
}

#[derive(Default)]
struct Follower {
    files: Vec<FileHistory>,
    by_node: HashMap<NodeId, usize>,
    /// The names that exist now, of those that calls have used.
    by_path: BTreeMap<String, usize>,
    /// The names that existed at the start.
    initial: HashSet<String>,
}

impl Follower {
    /// Returns the call's file.
    fn follow(&mut self, number: usize, call: &Call) -> usize {
        let node = match call.ops.last() {
            Some(Op::Link(_, node) | Op::Write { node, .. } | Op::SetLen { node, .. }) => {
                Some(*node)
            }
            _ => None,
        };
        let by_node = node.and_then(|node| self.by_node.get(&node));
        let by_path = self.by_path.get(&call.path).filter(|_| call.kind != CallKind::Create);
        let known = by_node.or(by_path).copied();
        let creates = call.kind == CallKind::Create || call.ops.is_empty();
        if known.is_none() && !creates {
            self.initial.insert(call.path.clone());
        }
        let empties = call.kind == CallKind::SetLen && call.len == 0;
        let at = match known {
            Some(at) if !empties => at,
            // What is done to the new content is done to the same file, under the same name.
            _ => {
                let opening = (creates || empties).then_some(number);
                self.files.push(FileHistory { opening, ..FileHistory::default() });
                self.files.len() - 1
            }
        };
        self.by_node.extend(node.map(|node| (node, at)));
        if call.to.is_some() || call.kind == CallKind::Remove {
            self.by_path.remove(&call.path);
            self.move_contents(call);
        }
        let file = &mut self.files[at];
        if call.kind != CallKind::Remove {
            self.by_path.insert(call.target().to_owned(), at);
        }
        // A file that got a second name by a link keeps it when the first is removed.
        if call.kind != CallKind::Remove || file.name.is_empty() {
            call.target().clone_into(&mut file.name);
        }
        file.writes
            .extend(matches!(call.kind, CallKind::Write | CallKind::SetLen).then_some(number));
        let kind = kind_of(call);
        file.kinds.extend((file.kinds.last() != Some(&kind)).then_some(kind));
        at
    }

    /// Renames all that a renamed directory holds.
    fn move_contents(&mut self, call: &Call) {
        let (prefix, Some(to)) = (format!("{}/", call.path), &call.to) else { return };
        let inside = self.by_path.range(prefix.clone()..).map(|(path, &at)| (path.clone(), at));
        let inside: Vec<_> = inside.take_while(|(path, _)| path.starts_with(&prefix)).collect();
        for (path, at) in inside {
            self.by_path.remove(&path);
            self.files[at].name = format!("{to}/{}", &path[prefix.len()..]);
            self.by_path.insert(self.files[at].name.clone(), at);
        }
    }

    fn stable_names(&self) -> Vec<String> {
        let patterns = Patterns::new(self.files.iter().map(|file| &*file.name));
        let lasting = self.by_path.keys().chain(&self.initial);
        let lasting: HashSet<_> = lasting.map(|name| patterns.of(name)).collect();
        let mut names: Vec<_> = self.files.iter().map(|file| patterns.of(&file.name)).collect();
        // A name that exists only during the run may be random, in a way that no rule can tell.
        let temporary: HashSet<_> =
            names.iter().filter(|n| !lasting.contains(*n)).cloned().collect();
        for name in &mut names {
            let ends = name.match_indices('/').map(|(at, _)| at).chain([name.len()]);
            let parts = name.split('/').zip(ends);
            let part = |(part, end)| if temporary.contains(&name[..end]) { "*" } else { part };
            *name = parts.map(part).collect::<Vec<_>>().join("/");
        }

        let series_of = |file: &FileHistory, name: &str| {
            let kinds: Vec<_> = file.kinds.iter().map(|kind| kind.name()).collect();
            (series_name(name), kinds)
        };
        let mut series: HashMap<_, HashSet<_>> = HashMap::new();
        for (file, name) in self.files.iter().zip(&names) {
            series.entry(series_of(file, name)).or_default().insert(name);
        }
        let stable = self.files.iter().zip(&names).map(|(file, name)| {
            match series[&series_of(file, name)].len() >= MIN_SERIES {
                true => series_name(name),
                false => name.clone(),
            }
        });
        stable.collect()
    }
}

/// What the files of a series share: their extension, and else their directory.
fn series_name(path: &str) -> String {
    let (parent, name) = path.rsplit_once('/').unwrap_or((".", path));
    match name.rsplit_once('.') {
        Some((stem, extension)) if !stem.is_empty() => format!("*.{extension}"),
        _ => format!("{parent}/**"),
    }
}
