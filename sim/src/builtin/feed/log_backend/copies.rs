//! The backend's checks on a copy of the disk.

use brownout::StorageEngine;
use brownout::env::Knob;

use super::{BackendConfig, BackendOp, DIR, read, space};
use crate::builtin::expect::{require, same};
use crate::builtin::feed::{misuse, restores};
use crate::builtin::harm::{self, Harm, HarmKind};
use crate::{Disk, Result};

/// A segment's first marker, and the start of its table. Opening reads both.
const FRONT_BYTES: usize = 37;

impl BackendConfig {
    /// `disk` is a copy.
    pub(super) fn try_out(&self, op: &BackendOp, disk: &Disk) -> Result<()> {
        match op {
            BackendOp::Harm(harms) => self.check_harm(disk, harms),
            BackendOp::Restore => restores::of_the_files(disk, DIR),
            BackendOp::Settle => {
                let storage = self.open(disk)?;
                while storage.maintain()? {}
                let (size, live) = space(&storage, disk)?;
                let step = self.file_bytes.min(self.knobs.get(Knob::CompactionStepBytes) as u64);
                let is_tidy = size <= 2 * live + step.max(512);
                require!("no-leak", is_tidy, "background work has left {size} bytes for {live}");
                let calls = disk.calls();
                let is_idle = !storage.maintain()? && disk.calls() == calls;
                require!("liveness", is_idle, "the backend compacts again at once");
                Ok(())
            }
            _ => misuse::of_the_backend(disk, &self.knobs.apply(disk.env()), DIR),
        }
    }

    /// The backend says what harm has cost, takes writes after it, and compacts it away.
    fn check_harm(&self, disk: &Disk, harms: &[Harm]) -> Result<()> {
        const INVARIANT: &str = "damage-is-confined";
        let before = read(&self.open(disk)?)?;
        let unharmed = harm::copy_of(disk);
        let hits = harm::inflict(disk, DIR, harms)?;
        disk.sync_all()?;
        let is_one_bit = matches!(hits[..], [(HarmKind::Flip, _)]);
        if !is_one_bit && hits.iter().any(|(_, path)| path.ends_with("head")) {
            return Ok(());
        }
        let storage = self.open(disk)?;
        let (mut found, has_lost, damage) =
            (read(&storage)?, storage.lost_writes(), storage.damage());
        let agrees = |(then, now): (&Option<_>, &Option<_>)| now.is_none() || now == then;
        let is_whole =
            before.keys().eq(found.keys()) && before.values().zip(found.values()).all(agrees);
        let unreadable = found.values().filter(|value| value.is_none()).count();
        let is_fair = match has_lost {
            true => !is_one_bit && !hits.is_empty() && !damage.is_empty(),
            false => is_whole && (unreadable <= 1 || !is_one_bit),
        };
        require!(
            INVARIANT,
            is_fair,
            "after harm to {hits:?} it is whole: {is_whole}, with {damage:?}"
        );

        if let [(kind, path)] = &hits[..] {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let is_named = damage.iter().any(|it| it.contains(&*name));
            let front = |disk: &Disk| disk.peek(path).ok()?.first_chunk::<FRONT_BYTES>().copied();
            let is_noticed = has_lost || (name != "head" && front(disk) != front(&unharmed));
            require!(
                INVARIANT,
                is_named || !is_noticed,
                "after {kind:?} of {path:?} the backend says {damage:?}"
            );
        }

        storage.put(&[0], b"later")?;
        found.insert(0, Some(b"later".to_vec()));
        let compacts = harms.len() % 2 == 1;
        if compacts {
            storage.compact()?;
        }
        storage.flush()?;
        disk.crash_losing_all();
        let reopened = self.open(disk)?;
        let is_clean = !compacts || (!reopened.lost_writes() && reopened.damage().is_empty());
        require!(INVARIANT, is_clean, "compaction has left {:?}", reopened.damage());
        let what = format_args!("after harm to {hits:?}, a write has changed other keys");
        same(INVARIANT, what, found, read(&reopened)?)
    }
}
