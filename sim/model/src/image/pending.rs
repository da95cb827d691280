//! What a power loss has to decide, and which decisions depend on which.
//!
//! Under every profile a sector's versions land in order, and an operation needs the one that made
//! it possible. Where there is a journal, names and sizes land in its order too.

use std::collections::BTreeMap;

use super::inode::{Edit, Stamp};
use super::pieces::Piece;
use super::prerequisites::Prerequisites;
use super::{Durability, Image, Ino, NameOp, Volume};
use crate::profile::{BLOCK_BYTES, Platform, Profile};

/// One thing that lands or does not.
#[derive(Clone, Debug)]
pub struct Effect {
    /// The I/O call that made it: see [`Image::set_call`].
    pub call: u64,
    /// The file that it changes, or what a directory operation names.
    pub ino: Ino,
    pub kind: EffectKind,
}

#[derive(Clone, Debug)]
pub enum EffectKind {
    /// The part of a write that lies in one sector, or in one block where the file system keeps
    /// that whole. If it `grows`, the size lands with it.
    Data {
        offset: u64,
        len: u64,
        grows: bool,
    },
    /// The size that a write gave its file, up to the end of one sector or block.
    Grow {
        to: u64,
    },
    /// A truncation or an extension.
    Resize {
        from: u64,
        to: u64,
    },
    /// Extents were moved or shared. What lies between these offsets is new, and what lies behind
    /// them may have moved.
    Remap {
        start: u64,
        end: u64,
    },
    Name(Box<NameOp>),
}

/// The undecided effects of an image, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Pending {
    pub effects: Vec<Effect>,
    /// `(later, earlier)`: the first cannot land without the second. Sorted by the first.
    pub(super) needs: Vec<(usize, usize)>,
    /// Whether a grown file may show bytes that it once had, or that were never written to it.
    pub(super) exposes_stale: bool,
}

impl Image {
    /// What a crash now would have to decide. Under `process-kill` that is nothing, but for the
    /// pages of a write that has not returned.
    pub fn pending(&self) -> Pending {
        let (platform, killed) = (self.platform, self.platform.profile == Profile::ProcessKill);
        let mut made: Vec<(Stamp, Ino, Piece)> = Vec::new();
        for (ino, file) in self.files().filter(|(_, file)| !file.changes.is_empty()) {
            if !killed || self.unfinished.is_some_and(|write| write.ino == ino) {
                let pieces = file.pieces(platform).into_iter().filter(|piece| !piece.committed);
                made.extend(pieces.map(|piece| (file.changes[piece.change].stamp, ino, piece)));
            }
        }
        for op in self.name_ops.iter().filter(|op| !killed && !op.committed) {
            made.push((op.stamp, op.ino, Piece::new(0, EffectKind::Name(Box::new(op.clone())))));
        }
        made.sort_by_key(|(stamp, ..)| stamp.order);
        assert!(made.is_sorted_by_key(|(stamp, ..)| stamp.call), "a call's effects lie together");

        let (mut needs, mut exposes_stale) = (Vec::new(), false);
        for volume in self.volumes.all() {
            let mut order = Order::new(platform, self.has_one_journal(volume));
            for (index, (_, ino, piece)) in made.iter().enumerate() {
                if self.volumes.of(*ino) == volume {
                    order.add(index, *ino, piece);
                }
            }
            exposes_stale |= self.exposes_stale(volume);
            if needs.is_empty() {
                needs = order.needs;
            } else {
                needs.extend(order.needs);
                needs.sort_by_key(|need| need.0);
            }
        }
        // `landed` follows the chains in one pass.
        assert!(needs.is_sorted_by_key(|need| need.0), "needs are in order");
        assert!(needs.iter().all(|(later, earlier)| earlier < later), "needs point back");
        let effect = |(Stamp { call, .. }, ino, Piece { kind, .. })| Effect { call, ino, kind };
        Pending { effects: made.into_iter().map(effect).collect(), needs, exposes_stale }
    }

    /// Whether a crash now can leave a grown file on `volume` with bytes that it should not have.
    pub(super) fn exposes_stale(&self, volume: Volume) -> bool {
        let profile = self.platform.profile;
        profile == Profile::Posix || (profile == Profile::Btrfs && !self.has_one_journal(volume))
    }

    /// Whether a crash now could take any of what this call did to `file`, or to a name.
    pub fn is_undecided(&self, call: u64, file: Option<Ino>) -> bool {
        if self.platform.profile == Profile::ProcessKill {
            return self.now.call == call
                && self.unfinished.is_some_and(|write| write.spans_pages());
        }
        let changes = file.and_then(|ino| self.file(ino).ok()).map_or(&[][..], |it| &it.changes);
        let changes = &changes[changes.partition_point(|change| change.stamp.call < call)..];
        let ops = &self.name_ops[self.name_ops.partition_point(|op| op.stamp.call < call)..];
        let mut changes = changes.iter().take_while(|change| change.stamp.call == call);
        changes.any(|change| change.durability == Durability::Undecided)
            || ops.iter().take_while(|op| op.stamp.call == call).any(|op| !op.committed)
    }

    /// The writes that a fault has kept from the disk, each whole. No crash has a say in them.
    pub fn dropped_writes(&self) -> impl Iterator<Item = Effect> {
        self.files().flat_map(|(ino, file)| {
            let changes = file.dropped.iter().chain(&file.changes);
            changes.filter_map(move |change| match change.edit {
                Edit::Write { offset, len, .. } if !change.is_sound() => {
                    let kind = EffectKind::Data { offset, len, grows: false };
                    Some(Effect { call: change.stamp.call, ino, kind })
                }
                _ => None,
            })
        })
    }
}

/// Works out the needs, from the latest effect on each thing whose changes land in order.
struct Order<'a> {
    platform: Platform,
    journaled: bool,
    needs: Vec<(usize, usize)>,
    journal: Option<usize>,
    size: BTreeMap<Ino, usize>,
    sector: BTreeMap<(Ino, u64), usize>,
    /// By block, for a file system that sets a file's size once a block's data is written.
    growth: BTreeMap<(Ino, u64), usize>,
    /// Effects that gave a range of a file other blocks, so that later data has nowhere else to go.
    remaps: BTreeMap<Ino, Vec<(u64, u64, usize)>>,
    names: Prerequisites<'a>,
}

impl<'a> Order<'a> {
    fn new(platform: Platform, journaled: bool) -> Self {
        Self {
            platform,
            journaled,
            needs: Vec::new(),
            journal: None,
            size: BTreeMap::new(),
            sector: BTreeMap::new(),
            growth: BTreeMap::new(),
            remaps: BTreeMap::new(),
            names: Prerequisites::default(),
        }
    }

    fn add(&mut self, index: usize, ino: Ino, piece: &'a Piece) {
        let Platform { profile, first_model, .. } = self.platform;
        let mut need = |earlier: Option<usize>| self.needs.extend(earlier.map(|e| (index, e)));
        let journal = self.journal.filter(|_| !first_model);
        match piece.kind {
            EffectKind::Data { offset, len, grows } => {
                let unit = self.platform.tear_bytes();
                for sector in offset / unit..(offset + len).div_ceil(unit) {
                    need(self.sector.insert((ino, sector), index));
                }
                let mut remaps = self.remaps.get(&ino).into_iter().flatten().rev();
                need(remaps.find(|remap| (remap.0..remap.1).contains(&offset)).map(|r| r.2));
                // btrfs writes to new blocks, which a transaction has to point to.
                need(journal.filter(|_| grows || profile == Profile::Btrfs));
                if profile == Profile::ProcessKill || (grows && !self.platform.is_linux()) {
                    need(self.size.insert(ino, index));
                } else if piece.fresh && !piece.precedes_growth {
                    // Without the size, nobody could tell whether these bytes had landed.
                    need(self.size.get(&ino).copied());
                }
            }
            EffectKind::Grow { .. } if piece.in_hole => need(journal),
            EffectKind::Grow { to } if profile == Profile::Xfs => {
                let (block, per_block) =
                    ((to - 1) / BLOCK_BYTES, BLOCK_BYTES / self.platform.tear_bytes());
                let sectors =
                    self.sector.range((ino, block * per_block)..(ino, (block + 1) * per_block));
                sectors.for_each(|(_, &data)| need(Some(data)));
                need(self.growth.insert((ino, block), index));
                need(journal);
            }
            EffectKind::Grow { .. } => {
                need(self.size.insert(ino, index));
                need(journal);
            }
            EffectKind::Resize { .. } | EffectKind::Remap { .. } => {
                let size = self.size.insert(ino, index);
                need(if self.journaled { self.journal.replace(index) } else { size });
                let (start, end) = match piece.kind {
                    EffectKind::Remap { start, end } => (start, end),
                    EffectKind::Resize { from, to } if to < from && self.platform.is_linux() => {
                        (to.next_multiple_of(BLOCK_BYTES), u64::MAX)
                    }
                    _ => return,
                };
                self.remaps.entry(ino).or_default().push((start, end, index));
                if profile == Profile::Ext4Ordered {
                    // It orders the zeros behind the new end ahead of the commit.
                    (index - piece.zeros_before..index).for_each(|zeros| need(Some(zeros)));
                }
            }
            EffectKind::Name(ref op) if self.journaled => {
                need(self.journal.replace(index));
                if first_model && op.replaces() {
                    let sectors = self.sector.range((ino, 0)..=(ino, u64::MAX));
                    sectors.for_each(|(_, &data)| need(Some(data)));
                }
            }
            EffectKind::Name(ref op) => self.names.add(index, op, first_model, need),
        }
    }
}
