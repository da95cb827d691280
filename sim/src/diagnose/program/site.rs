//! Which calls come from the same place in a program.
//!
//! The innermost frame does not tell, as many programs make every write through one wrapper. Nor
//! does the whole stack, as one faulty function has many callers. Where a file is opened and
//! written in one go, the function that does both is the one that should sync it: a site is then
//! the lines from that function down to the call, whatever the file's name. For other calls it is
//! the innermost line, with the file's stable name if that line may be a wrapper's. Without symbols
//! it is that name alone.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::rc::Rc;
use std::sync::Arc;

use brownout_model::trace::{Call, CallKind, Frame, Recording};

use super::files::{FileHistories, kind_of};
use super::frames::{self, origin};
use crate::case::source::{Origin, SourceFrame};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SiteId(usize);

#[derive(Clone, PartialEq, Eq, Hash)]
struct Site {
    kind: &'static str,
    /// Innermost first.
    lines: Vec<Frame>,
    /// Only where the lines are not enough.
    name: Option<String>,
    /// With a name: the file gets it later. Building a file's replacement and appending to the file
    /// are the work of different code.
    staged: bool,
    /// A recovery is told apart from the program, whose calls before it differ from crash to crash.
    recovers: bool,
}

/// Calls are given by their numbers. Their stacks are symbolised when they are first asked about.
pub(super) struct Sites<'a> {
    calls: &'a [Call],
    /// The call that stands for the crash from which the later calls recover, if there is one.
    restart: Option<usize>,
    pub files: FileHistories,
    acknowledgements: Vec<usize>,
    /// The frames that are not a runtime's, by the address of their shared stack.
    stacks: HashMap<*const (), Rc<[Frame]>>,
    sites: Vec<Site>,
    ids: HashMap<Site, SiteId>,
    of_call: HashMap<usize, SiteId>,
}

impl<'a> Sites<'a> {
    pub fn new(Recording { calls, restarts, .. }: &'a Recording) -> Self {
        let restart = restarts.last().copied();
        let acknowledgements = (1..).zip(calls).filter(|(_, call)| call.kind.acknowledges());
        Self {
            calls,
            restart,
            files: FileHistories::new(calls, restart.unwrap_or(0)),
            acknowledgements: acknowledgements.map(|(number, _)| number).collect(),
            stacks: HashMap::new(),
            sites: Vec::new(),
            ids: HashMap::new(),
            of_call: HashMap::new(),
        }
    }

    pub fn of(&mut self, number: usize) -> SiteId {
        if let Some(&id) = self.of_call.get(&number) {
            return id;
        }
        let (kind, site) = (self.kind(number).name(), self.stack(number));
        let recovers = self.start(number) > 1;
        let owner = self.companion(number).and_then(|other| shared(&site, &self.stack(other)));
        let site = match owner {
            Some((depth, _)) => {
                Site { kind, lines: site[..=depth].to_vec(), name: None, staged: false, recovers }
            }
            None => {
                let named = site.first().filter(|frame| frame.function.is_some());
                let name = named
                    .is_none_or(may_be_wrapper)
                    .then(|| self.files.stable_name(number).to_owned());
                let staged = name.is_some() && self.files.is_staged(&self.calls[number - 1]);
                Site { kind, lines: named.into_iter().cloned().collect(), name, staged, recovers }
            }
        };
        let id = *self.ids.entry(site).or_insert_with_key(|site| {
            self.sites.push(site.clone());
            SiteId(self.sites.len() - 1)
        });
        self.of_call.insert(number, id);
        id
    }

    /// Whether two calls have one site. It symbolises neither if their kinds differ.
    pub fn same(&mut self, a: usize, b: usize) -> bool {
        self.kind(a) == self.kind(b) && self.of(a) == self.of(b)
    }

    /// Stands for a call's site in all recordings of one build.
    pub fn digest(&mut self, number: usize) -> u64 {
        let (site, mut hasher) = (self.of(number), xxhash_rust::xxh3::Xxh3::new());
        self.sites[site.0].hash(&mut hasher);
        hasher.finish()
    }

    /// The first call of the program, or of the recovery, that this call belongs to.
    fn start(&self, number: usize) -> usize {
        self.restart.filter(|&restart| restart < number).map_or(1, |restart| restart + 1)
    }

    fn kind(&self, number: usize) -> CallKind {
        kind_of(&self.calls[number - 1])
    }

    /// Words that tell a call's site from all others, and hold no line number, address or random
    /// name: its functions, its first file, and how many earlier sites have the same two.
    pub fn identity(&mut self, number: usize) -> String {
        let start = self.start(number);
        let first = (start..number).find(|&earlier| self.same(earlier, number)).unwrap_or(number);
        let (functions, name) = (self.functions(first), self.files.stable_name(first).to_owned());
        let mut namesakes = Vec::new();
        for earlier in start..first {
            if self.kind(earlier) == self.kind(first)
                && self.files.stable_name(earlier) == name
                && self.functions(earlier) == functions
                && !namesakes.contains(&self.of(earlier))
            {
                namesakes.push(self.of(earlier));
            }
        }
        let (stage, kind) = (if start > 1 { "recovery\n" } else { "" }, self.kind(first).name());
        format!("{stage}{kind}\n{functions}\n{name}\n{}", namesakes.len())
    }

    /// The identity of a failed call, if what it attempted does not count.
    pub fn identity_of_any_failure(&mut self, number: usize) -> String {
        format!("other\n{}\n{}\n0", self.functions(number), self.files.stable_name(number))
    }

    /// The frames at which to tell someone to put a call between these two. Either may be 0.
    pub fn between(&mut self, after: usize, before: usize) -> [Option<SourceFrame>; 2] {
        let (first, second) = (self.stack(after), self.stack(before));
        let site = (after > 0).then(|| self.of(after));
        let owner = site.map_or(0, |site| self.sites[site.0].lines.len().saturating_sub(1));
        // The second call is named in the same function, if that makes both.
        let common = shared(&first, &second).filter(|&(depth, _)| depth == owner);
        let named = |frames: &[Frame]| frames.iter().find_map(frames::reported);
        [named(&first[owner..]), named(&second[common.map_or(0, |(_, depth)| depth)..])]
    }

    fn functions(&mut self, number: usize) -> String {
        let site = self.of(number);
        let names = self.sites[site.0].lines.iter().filter_map(|frame| frame.function.as_deref());
        names.chain(self.sites[site.0].staged.then_some("(staged)")).collect::<Vec<_>>().join("\t")
    }

    /// Another call on the same file, if no acknowledgement comes between its opening and its last
    /// write.
    fn companion(&self, number: usize) -> Option<usize> {
        let file = self.files.of_call(number)?;
        let opening = file.opening?;
        let last = file.writes.last().map_or(number, |&last| number.max(last));
        let before = |call: usize| self.acknowledgements.partition_point(|&ack| ack < call);
        let other = match number == opening {
            true => *file.writes.iter().find(|&&write| write != number)?,
            false => opening,
        };
        let removes = self.kind(number) == CallKind::Remove;
        (before(opening) == before(last) && !removes).then_some(other)
    }

    fn stack(&mut self, number: usize) -> Rc<[Frame]> {
        let Some(call) = number.checked_sub(1).map(|index| &self.calls[index]) else {
            return Rc::default();
        };
        let key = call.stack.as_ref().map_or(std::ptr::null(), |stack| Arc::as_ptr(stack).cast());
        let frames = self.stacks.entry(key).or_insert_with(|| {
            let frames = frames::of_call(call).into_iter();
            // A compiler may copy a line to several addresses.
            let by_line = |f: Frame| Frame { address: f.line.map_or(f.address, |_| 0), ..f };
            frames.filter(|frame| origin(frame) != Origin::Runtime).map(by_line).collect()
        });
        frames.clone()
    }
}

/// The innermost function that both stacks are in, with the same callers: its depth in each.
fn shared(a: &[Frame], b: &[Frame]) -> Option<(usize, usize)> {
    (0..a.len()).filter(|&depth| a[depth].function.is_some()).find_map(|depth| {
        let is_same = |other: &usize| {
            (&a[depth].function, &a[depth].module) == (&b[*other].function, &b[*other].module)
                && a[depth + 1..].iter().zip(&b[other + 1..]).all(|(a, b)| a == b)
        };
        Some((depth, (0..b.len()).find(is_same)?))
    })
}

/// Whether a function seems only to make a call for others, as `write_all` and `xunlink` do.
fn may_be_wrapper(frame: &Frame) -> bool {
    const CALLS: [&str; 9] =
        ["write", "trunc", "open", "creat", "mkdir", "link", "rename", "remove", "delete"];
    let function = frame.function.as_deref().unwrap_or_default().to_ascii_lowercase();
    origin(frame) == Origin::Library || CALLS.iter().any(|call| function.contains(call))
}
