//! What a restore from a backup does, to the stream or to some of the backend's files.

use std::path::Path;

use brownout::feed::{Follower, SnapshotStore};
use brownout::storage::{LogBackend, LogOptions};
use brownout::{Env, StorageEngine};

use super::stream::{Connection, Delivery, Stream};
use crate::builtin::expect::{refuses, require, same};
use crate::builtin::harm::{copy_of, files_under};
use crate::{Disk, Result};

/// A follower that connects again notices that the stream has gone back. `env` is that of a copy.
pub(super) fn of_the_stream(
    env: &Env,
    dir: &str,
    mut stream: Stream,
    lost: u8,
    others: u8,
) -> Result<()> {
    let (mut store, mut follower) =
        (SnapshotStore::builder().env(env.clone()).open(dir)?, Follower::new());
    let before = stream.feed(&mut follower, &mut store)?;
    let broken = Delivery { calls: Some(0), ..Delivery::FULL };
    refuses!(
        follower.step(&mut store, &mut Connection::new(&mut stream, broken, &[])),
        brownout::Error::Feed(_)
    );
    if !stream.go_back(lost, others.min(100)) {
        return Ok(());
    }
    let resyncs = stream.feed(&mut follower, &mut store)?.resyncs - before.resyncs;
    same("true-reply", "the follower miscounts its resynchronisations", 1, resyncs)?;
    let content = store.load()?;
    let is_mirror = stream.is_mirrored_by(&content);
    require!("feed-equals-source", is_mirror, "the stream has gone back, and the store has not");

    // A tick removes the old content. What is left is the state, and the pairs in one lane.
    store.tick()?;
    drop(store);
    let options = LogOptions::default().read_only(true);
    let backend = LogBackend::open(env.clone(), &Path::new(dir).join("data"), options)?;
    let keys = backend.scan_keys(&[]).collect::<std::result::Result<Vec<_>, _>>()?;
    let in_lane = |lane: u8| {
        let pairs = content.entries.keys().map(|key| [&[lane][..], key].concat());
        pairs.chain([b"m".to_vec()]).eq(keys.iter().cloned())
    };
    require!("no-leak", in_lane(b'a') || in_lane(b'b'), "the backend holds the keys {keys:?}");
    Ok(())
}

/// The backend notices a head from before its last segment, and a segment with other batches than it
/// committed. `disk` must be a copy.
pub(super) fn of_the_files(disk: &Disk, dir: &str) -> Result<()> {
    const INVARIANT: &str = "damage-is-confined";
    let (dir, options) = (Path::new(dir), LogOptions::default().file_bytes(0));
    let write = |disk: &Disk, value: u8| {
        let backend = LogBackend::open(disk.env(), dir, options)?;
        (0..2).try_for_each(|key| backend.put(&[key], &[value]))?;
        backend.flush()
    };
    let (head, twin) = (dir.join("head"), copy_of(disk));
    let old_head = disk.peek(&head)?;
    write(disk, 1)?;
    write(&twin, 2)?;

    let last =
        files_under(disk, dir).into_iter().filter(|it| *it != head).max().unwrap_or_default();
    twin.write(&last, disk.peek(&last)?)?;
    let mixed = LogBackend::open(twin.env(), dir, options)?;
    require!(INVARIANT, mixed.lost_writes(), "another store's segment has gone unnoticed");

    disk.write(&head, old_head)?;
    let damage = LogBackend::open(disk.env(), dir, options)?.damage();
    require!(
        INVARIANT,
        damage.iter().any(|it| it.contains("head")),
        "an old head gives {damage:?}"
    );
    Ok(())
}
