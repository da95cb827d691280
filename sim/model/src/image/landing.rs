//! Building the state that a power loss leaves.

use std::collections::BTreeMap;

use super::inode::{Edit, Inode};
use super::log::Log;
use super::{Choice, Content, Durability, EffectKind, Image, Ino, Node, Pending, Tear, Volume};
use crate::profile::{BLOCK_BYTES, Platform, Profile, SectorSize};
use crate::rng::SplitMix;

/// What becomes of one effect.
#[derive(Clone, Copy, PartialEq)]
enum Landing {
    Whole,
    Lost,
    Torn(Tear),
}

impl Image {
    /// The state after a power loss with this outcome. `pending` must be this image's.
    pub fn crashed(&self, pending: &Pending, choice: &Choice) -> Self {
        let mut image = self.clone();
        image.lose_power(pending, choice);
        image
    }

    /// Becomes that state. Returns the offsets of the sectors that were left with stale bytes.
    pub(crate) fn lose_power(&mut self, pending: &Pending, choice: &Choice) -> Vec<(Ino, u64)> {
        let landed = pending.landed(choice);
        let mut by_file: BTreeMap<Ino, Vec<Landing>> = BTreeMap::new();
        let mut by_name = Vec::new();
        for (index, (effect, &lands)) in pending.effects.iter().zip(&landed).enumerate() {
            let landing = match choice.torn {
                _ if !lands => Landing::Lost,
                Some(tear) if tear.effect == index => Landing::Torn(tear),
                _ => Landing::Whole,
            };
            match effect.kind {
                EffectKind::Name(_) => by_name.push(lands),
                _ => by_file.entry(effect.ino).or_default().push(landing),
            }
        }

        let undecided = self.name_ops.iter().filter(|op| !op.committed);
        assert!(
            self.platform.profile == Profile::ProcessKill || by_name.len() == undecided.count(),
            "the effects are those of this image"
        );

        let keeps_truncated = choice.stale && pending.exposes_stale && !self.platform.first_model;
        let spared = |volume: &Volume| keeps_truncated && !self.exposes_stale(*volume);
        let spared: Vec<_> = self.volumes.all().filter(spared).collect();
        let old_bytes = (choice.stale && self.platform.profile == Profile::Posix).then(|| {
            self.removed.and_then(|ino| self.content(ino).ok().cloned()).unwrap_or_default()
        });
        let mut stale = Vec::new();
        for (slot, ino) in self.slots.iter_mut().zip((0..).map(Ino)) {
            let Node::File(file) = &mut slot.node else { continue };
            if !file.changes.is_empty() || file.medium.is_some() {
                let lands = by_file.get(&ino).map_or(&[][..], Vec::as_slice);
                let keeps_truncated = keeps_truncated && !spared.contains(&self.volumes.of(ino));
                let sectors =
                    file.lose_power(self.platform, lands, old_bytes.as_ref(), keeps_truncated);
                stale.extend(sectors.into_iter().map(|sector| (ino, sector)));
            }
        }
        let sector_bytes = self.platform.sector_size.bytes();
        if let Some((ino, start)) = pending.garbled_sector(choice, sector_bytes)
            && let Ok(file) = self.file_mut(ino)
        {
            file.content.overwrite(start, &noise(start, sector_bytes));
        }

        let ops = std::mem::take(&mut self.name_ops);
        if by_name.contains(&false) {
            for entry in ops.iter().rev().flat_map(|op| op.entries().rev()) {
                self.set_entry(entry, entry.old);
            }
            let mut lands = by_name.into_iter();
            for op in ops.iter().filter(|op| op.committed || lands.next() == Some(true)) {
                op.entries().for_each(|entry| self.set_entry(entry, entry.new));
            }
        }
        assert!(self.files().all(|(_, file)| file.changes.is_empty()), "a power loss decides all");
        (self.log, self.unfinished) = Default::default();
        self.volumes.later_logs.fill(Log::default());
        self.free_nameless();
        stale
    }

    /// No handle outlives a crash, so what has no name and cannot get one back is garbage.
    pub(crate) fn free_nameless(&mut self) {
        if self.name_ops.is_empty() {
            let reachable = self.reachable();
            for ((slot, kept), ino) in self.slots.iter_mut().zip(reachable).zip((0..).map(Ino)) {
                assert!(!(kept && matches!(slot.node, Node::Freed)), "no name leads to garbage");
                if !kept && self.removed != Some(ino) {
                    slot.node = Node::Freed;
                }
            }
        }
    }
}

impl Pending {
    /// The file and the offset of the sector that `choice` garbles.
    pub fn garbled_sector(&self, choice: &Choice, sector_bytes: u64) -> Option<(Ino, u64)> {
        let effect = self.effects.get(choice.garbled?)?;
        let EffectKind::Data { offset, .. } = effect.kind else { return None };
        Some((effect.ino, offset - offset % sector_bytes))
    }
}

impl Inode {
    #[cold]
    pub(super) fn sync_to_medium(&mut self, sector_size: SectorSize) {
        let (visible, mut dropped) = (self.content.clone(), std::mem::take(&mut self.dropped));
        dropped.extend(self.changes.iter().filter(|change| !change.is_sound()).cloned());
        self.lose_power(Platform { sector_size, ..Profile::Posix.into() }, &[], None, false);
        self.dropped = dropped;
        self.medium = Some(Box::new(std::mem::replace(&mut self.content, visible)));
    }

    /// Goes back to the durable bytes, then applies each undecided piece that `lands`, or that lies
    /// past its end. Returns the sectors filled from `old_bytes`. If it `keeps_truncated`, an
    /// undecided truncation frees no block, so that a later size shows the old bytes again.
    fn lose_power(
        &mut self,
        platform: Platform,
        lands: &[Landing],
        old_bytes: Option<&Content>,
        keeps_truncated: bool,
    ) -> Vec<u64> {
        let unit = platform.tear_bytes();
        let mut content = std::mem::take(&mut self.content);
        let sectors = self.rewind(&mut content, unit);
        if let Some(medium) = self.medium.take() {
            content = *medium;
        }
        // `content` may run past `size`: a truncation leaves the rest of its block on the disk.
        let mut size = content.len();
        let (mut lands, mut stale) = (lands.iter().copied(), Vec::new());
        let mut lost_shifts = Vec::new();
        let pieces = self.pieces(platform);
        assert!(
            lands.len() == 0 || lands.len() == pieces.iter().filter(|p| !p.committed).count(),
            "the effects are those of this file"
        );
        for piece in pieces {
            let landing = if piece.committed { None } else { lands.next() };
            match (piece.kind, landing.unwrap_or(Landing::Whole), &self.changes[piece.change].edit)
            {
                (EffectKind::Data { offset, len, .. }, Landing::Lost, _) => {
                    let sector = offset - offset % unit;
                    let never_written = offset % unit == 0 || stale.last() == Some(&sector);
                    if let Some(old) =
                        old_bytes.filter(|_| piece.fresh && offset < size && never_written)
                    {
                        let held = offset + len <= old.len();
                        let bytes =
                            if held { old.slice(offset, offset + len) } else { noise(offset, len) };
                        content.overwrite(offset, &bytes);
                        stale.push(sector);
                    }
                }
                (_, Landing::Lost, &Edit::Remap { start, removed, inserted, .. }) => {
                    lost_shifts.push((start, removed, inserted));
                }
                (_, Landing::Lost, _) => {}
                (
                    EffectKind::Data { offset, len, grows },
                    landing,
                    &Edit::Write { offset: first, .. },
                ) => {
                    if grows || piece.committed {
                        size = size.max(offset + len);
                    }
                    let reach = if piece.precedes_growth { offset + len } else { 0 };
                    content.resize(content.len().max(size).max(reach));
                    // The page cache writes whole sectors, so earlier bytes in these land too.
                    let (mut from, mut to) =
                        (offset - offset % unit, (offset + len).next_multiple_of(unit));
                    if let Landing::Torn(Tear { at, keeps_front, .. }) = landing {
                        *(if keeps_front { &mut to } else { &mut from }) = offset + at.min(len);
                    }
                    let (written, base) = (&sectors[piece.change], first - first % unit);
                    let part =
                        &written[(from - base) as usize..written.len().min((to - base) as usize)];
                    // The bytes go to the block that held them, wherever a lost shift leaves that.
                    let unshift = |at: u64, &(start, removed, inserted): &(u64, u64, u64)| {
                        if at < start + inserted { at } else { at - inserted + removed }
                    };
                    content.overwrite(lost_shifts.iter().rev().fold(from, unshift), part);
                }
                (EffectKind::Grow { to }, ..) => size = size.max(to),
                (EffectKind::Resize { to, .. }, ..) => {
                    let block_end =
                        if platform.first_model { to } else { to.next_multiple_of(BLOCK_BYTES) };
                    if !keeps_truncated || piece.committed {
                        content.resize(content.len().min(block_end));
                    }
                    size = to;
                }
                (
                    EffectKind::Remap { start, mut end },
                    _,
                    Edit::Remap { removed, inserted, after, .. },
                ) => {
                    if removed != inserted {
                        content.resize(start);
                        (size, end) = (0, after.len());
                    }
                    content.copy(start, after, start, end - start);
                    size = size.max(end);
                }
                _ => {}
            }
            content.resize(content.len().max(size));
        }
        content.resize(size);
        for (change, sectors) in self.changes.iter().zip(&sectors) {
            if let Durability::Misdirected(offset) = change.durability {
                content.overwrite(offset, sectors);
            }
        }
        self.content = content;
        self.changes.clear();
        self.undo.clear();
        self.dropped.clear();
        stale
    }
}

fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut rng = SplitMix(seed);
    let words = std::iter::repeat_with(|| rng.u64().to_le_bytes());
    words.flatten().take(len as usize).collect()
}
