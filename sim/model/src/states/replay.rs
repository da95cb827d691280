//! Plays a recording on the simulated disk, and reads crash states off it.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;

use super::player::Player;
use super::untouched::Untouched;
use crate::attributes::Attributes;
use crate::image::{Choice, Content, Image, Ino, MAX_BYTES_IN_MEMORY, Pending};
use crate::profile::{Platform, Profile, SectorSize};
use crate::trace::{NodeId, Op, RecordedNode, Recording};
use crate::tree::{Base, Tree};

/// What a crash may do.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    pub profile: Profile,
    pub sector_size: SectorSize,
    /// Whether a sector can tear inside.
    pub torn_sectors: bool,
    /// Whether the garbage in a grown file is a deleted file's bytes, and not noise.
    pub stale_files: bool,
}

/// What a checker is given.
#[derive(Hash)]
pub struct CrashState<'a> {
    pub tree: Tree,
    pub stdout: &'a [u8],
    /// Whether a clean exit had acknowledged everything.
    pub exited: bool,
}

impl CrashState<'_> {
    /// How many acknowledgements had been given: each line printed is one, and so is a clean exit.
    pub fn acknowledgements(&self) -> usize {
        self.stdout.iter().filter(|&&byte| byte == b'\n').count() + usize::from(self.exited)
    }

    /// For telling states apart within one process.
    pub fn digest(&self) -> u128 {
        let mut hasher = xxhash_rust::xxh3::Xxh3::new();
        std::hash::Hash::hash(self, &mut hasher);
        hasher.digest128()
    }
}

/// The disk after some number of a recording's calls. If the last is a write, it has not returned.
#[derive(Clone)]
pub struct Replay<'a> {
    pub recording: &'a Recording,
    pub(super) rules: Rules,
    /// The replay at point 0, whose bytes every clone shares.
    start: Option<Arc<Self>>,
    /// What no call touches. It is not on the disk.
    base: Base,
    pub disk: Image,
    /// How many bytes have been written since the disk was last frozen.
    unfrozen_bytes: usize,
    /// What a crash here has to decide. Effects are tagged with call numbers, which count from 1.
    pub pending: Pending,
    /// Whether `pending` is that of an earlier point.
    outdated: bool,
    /// How many calls have been made.
    pub point: usize,
    printed: usize,
    exited: bool,
    player: Player,
}

impl<'a> Replay<'a> {
    pub fn new(recording: &'a Recording, rules: Rules) -> io::Result<Self> {
        let mut disk =
            Image::new(Platform { sector_size: rules.sector_size, ..rules.profile.into() });
        let player = Player::new(&mut disk)?;
        let untouched = Untouched::of(recording);
        let mut replay = Self {
            recording,
            rules,
            start: None,
            base: untouched.base.clone(),
            disk,
            unfrozen_bytes: 0,
            pending: Pending::default(),
            outdated: false,
            point: 0,
            printed: 0,
            exited: false,
            player,
        };
        let mut setup = recording.setup.iter().filter(|op| !untouched.covers(op));
        setup.try_for_each(|op| replay.apply(op))?;
        replay.disk.finish_write()?;
        replay.disk.settle_all();
        replay.freeze()?;
        Ok(Self { start: Some(Arc::new(replay.clone())), ..replay })
    }

    /// Goes to just after call number `point`. Going back means starting again.
    pub fn seek(&mut self, point: usize) -> io::Result<()> {
        self.advance(point)?;
        if std::mem::take(&mut self.outdated) {
            if !self.rules.stale_files {
                self.disk.forget_removed();
            }
            self.freeze()?;
            self.pending = self.disk.pending();
        }
        Ok(())
    }

    /// Like [`seek`](Self::seek), but leaves `pending` outdated.
    pub(super) fn advance(&mut self, point: usize) -> io::Result<()> {
        if let Some(start) = self.start.clone().filter(|_| point < self.point) {
            *self = Self { start: Some(start.clone()), ..Self::clone(&start) };
        }
        for call in &self.recording.calls[self.point..point] {
            self.point += 1;
            assert_eq!(call.number, self.point as u64, "calls are numbered in order");
            self.outdated = true;
            self.disk.finish_write()?;
            self.disk.set_call(self.point as u64);
            call.ops.iter().try_for_each(|op| self.apply(op)).map_err(|error| {
                let (number, text) = (self.point, &call.text);
                io::Error::other(format!("call {number}, {text}, cannot be replayed: {error}"))
            })?;
        }
        Ok(())
    }

    /// Whether a crash here can take any of what the call with this number did.
    pub(super) fn is_undecided(&self, call: usize) -> bool {
        let changed = self.recording.calls[call - 1].ops.last().and_then(|op| match op {
            Op::Write { node, .. }
            | Op::Zero { node, .. }
            | Op::SetLen { node, .. }
            | Op::Remap { node, .. } => self.player.find(*node),
            _ => None,
        });
        self.disk.is_undecided(call as u64, changed)
    }

    pub(super) fn len_of(&self, node: NodeId) -> u64 {
        self.player.find(node).and_then(|ino| self.disk.content(ino).ok()).map_or(0, Content::len)
    }

    /// What a file holds after `point` calls. [`seek`](Self::seek) must come before the next crash.
    pub fn content_at(&mut self, point: usize, node: NodeId) -> io::Result<Content> {
        self.advance(point)?;
        self.player
            .find(node)
            .map_or_else(|| Ok(Content::default()), |ino| self.disk.content(ino).cloned())
    }

    /// What a reader sees, with no crash.
    pub fn visible(&self) -> CrashState<'a> {
        self.read(&self.disk, &BTreeMap::new())
    }

    /// The directory before the first call.
    pub fn first_tree(&self) -> Tree {
        self.start.as_deref().unwrap_or(self).visible().tree
    }

    pub fn crashed(&self, choice: &Choice) -> CrashState<'a> {
        match self.rules.profile {
            Profile::ProcessKill if choice.lost.is_empty() => self.visible(),
            _ => self.read(
                &self.disk.crashed_in_part(&self.pending, choice),
                &self.pending.undone_since(choice),
            ),
        }
    }

    fn apply(&mut self, op: &Op) -> io::Result<()> {
        match op {
            Op::Exit => self.exited = true,
            Op::Print(len) => self.printed += len,
            Op::Write { bytes, .. } => self.unfrozen_bytes += bytes.len(),
            _ => {}
        }
        self.player.on(&mut self.disk, &self.recording.nodes).apply(op)?;
        if self.unfrozen_bytes > MAX_BYTES_IN_MEMORY { self.freeze() } else { Ok(()) }
    }

    fn freeze(&mut self) -> io::Result<()> {
        self.unfrozen_bytes = 0;
        self.disk.freeze(self.recording.store.as_ref())
    }

    pub fn rules(&self) -> Rules {
        self.rules
    }

    /// What has lost all its changes since some call, as `undone` says, has its time from before that.
    fn read(&self, disk: &Image, undone: &BTreeMap<Ino, u64>) -> CrashState<'a> {
        let later = self.recording.earlier_modes.iter().rev().take_while(|it| it.0 > self.point);
        let modes: HashMap<_, _> = later.map(|&(_, node, mode)| (node, mode)).collect();
        // The result has what was set after the last call too.
        let now = if self.point == self.recording.calls.len() { usize::MAX } else { self.point };
        let attributes = |ino, node: &RecordedNode| {
            let changed = undone.get(&ino).map_or(now, |&call| (call as usize).saturating_sub(1));
            let extended = node.attributes_at(now).extended.clone();
            Attributes { modified: node.attributes_at(changed).modified, extended }
        };
        let varying = self.player.entries(disk, &self.recording.nodes, &modes, attributes);
        let tree = Tree::new(self.base.clone(), varying);
        CrashState { tree, stdout: &self.recording.stdout[..self.printed], exited: self.exited }
    }
}
