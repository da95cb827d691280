//! What can be read of a damaged log.

use std::collections::BTreeMap;

use crate::checkpoint::Catalog;
use crate::wal::{Group, LogDir, Position, Record, Tail, Version, record, segment};

#[derive(Default)]
pub(super) struct ReadableLog {
    /// Each sound group's position and payload.
    pub groups: BTreeMap<Group, (Position, Vec<u8>)>,
    /// The newest sound catalog.
    pub catalog: Option<Catalog>,
    pub has_names: bool,
    /// Whether no group can have followed the last sound one, or `last_start` if that is later.
    pub has_its_end: bool,
    /// Where the newest segment with a sound header starts. The log got that far.
    pub last_start: Position,
}

impl ReadableLog {
    pub fn read(log: &LogDir) -> Self {
        let mut found = Self::default();
        for &first in log.segments() {
            let bytes = log.read_around_errors(first);
            if let Ok((header, _)) = segment::decode_header(&bytes) {
                found.note_catalog(&header.catalog);
                found.last_start = header.first;
                found.has_names |= header.version == Version::Names;
            }
            found.has_its_end = false;
            for frame in segment::salvage_frames(&bytes) {
                let Some(payload) = frame.payload(&bytes) else { continue };
                if let Ok([Record::Catalog(bytes), ..]) = record::decode(payload).as_deref() {
                    found.note_catalog(bytes);
                }
                let group = frame.position.group;
                found.groups.insert(group, (frame.position, payload.to_vec()));
                // So ends a closed log, even if its last segment has lost its header.
                found.has_its_end = payload.is_empty()
                    && frame.end() >= bytes.len()
                    && (first, group) == (log.mark().segment, log.mark().end);
            }
        }
        found.has_its_end |=
            Tail::read(log).is_ok_and(|tail| tail.is_some_and(|it| it.torn.is_none()));
        found
    }

    fn note_catalog(&mut self, bytes: &[u8]) {
        self.catalog = Catalog::decode(bytes).ok().or(self.catalog.take());
    }

    pub fn last_group(&self) -> Group {
        self.groups.keys().next_back().copied().unwrap_or_default()
    }

    /// Whether no checkpoint was under way: none was due, and the store was not opened after its last
    /// group, which may have begun to replace a damaged one.
    pub fn is_at_rest(&self, catalog: &Catalog) -> bool {
        let newest = catalog.heads.iter().flatten().map(|head| head.position.group).max();
        let is_idle = |payload| record::decode(payload).is_ok_and(|it| record::changes(&it) == 0);
        self.has_its_end
            && self.last_start.group < self.last_group()
            && self.groups.values().next_back().is_some_and(|(_, payload)| payload.is_empty())
            && self.groups.range(newest.unwrap_or_default()..).all(|(_, (_, it))| is_idle(it))
    }

    /// Says whether replay can start at a group. It cannot cross a rollback.
    pub fn goes_on_from(&self) -> impl Fn(Group) -> bool {
        let is_rollback =
            |payload| matches!(record::decode(payload).as_deref(), Ok([.., Record::Rollback(_)]));
        let rollback = self.groups.iter().rfind(|(_, (_, payload))| is_rollback(payload));
        let rollback = rollback.map(|(&group, _)| group);
        move |group| self.groups.contains_key(&group) && rollback < Some(group)
    }
}
