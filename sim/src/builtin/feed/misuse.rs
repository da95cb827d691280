//! A caller's mistakes are refused, each with its own error, and change nothing.

use std::path::Path;

use brownout::Error::{InvalidInput, Locked, NotAStore, ReadOnly};
use brownout::feed::{Follower, MAX_KEY_BYTES, SnapshotStore, Update};
use brownout::storage::{self, LogBackend, LogOptions, StorageError, WriteBatch};
use brownout::{Engine, Env, StorageEngine};

use super::stream::{Connection, Delivery, Stream, StreamEvent};
use crate::builtin::expect::{MISUSE, refuses, same};
use crate::builtin::harm::fingerprint;
use crate::builtin::tampering::Tampering;
use crate::{Disk, Result};

/// `disk` must be a copy.
pub(super) fn of_the_feed(disk: &Disk, env: &Env, dir: &str, mut stream: Stream) -> Result<()> {
    let builder = || SnapshotStore::builder().env(env.clone());
    let mut store = builder().open(dir)?;
    stream.happen(StreamEvent::Put { key: 0, len: 0 }, false);
    stream.feed(&mut Follower::new(), &mut store)?;
    let (cursor, longest) = (store.cursor(), vec![1; MAX_KEY_BYTES]);
    store.apply([Update::put(&longest, "long", cursor)], cursor)?;
    let (before, files) = (store.load()?, fingerprint(disk, "")?);
    same(
        MISUSE,
        "the longest key is not kept",
        before.entries.get(&longest),
        store.get(&longest)?.as_ref(),
    )?;

    refuses!(store.apply([Update::delete([0])], cursor - 1), InvalidInput(_));
    refuses!(store.apply([Update::delete(vec![1; MAX_KEY_BYTES + 1])], cursor), InvalidInput(_));
    refuses!(store.stage([Update::delete([0])]), InvalidInput(_));
    refuses!(store.finish_resync(0), InvalidInput(_));
    let mut other =
        Connection { name: "other", ..Connection::new(&mut stream, Delivery::FULL, &[]) };
    refuses!(Follower::new().step(&mut store, &mut other), InvalidInput(why) if why.contains(dir));
    refuses!(store.export(Path::new(dir).join("inside")), InvalidInput(_));
    refuses!(builder().open(dir), Locked { .. });
    refuses!(builder().create(false).open("missing"), NotAStore { .. });
    let mut reader = builder().read_only(true).open(dir)?;
    refuses!(reader.apply([Update::delete([0])], cursor), ReadOnly);
    refuses!(reader.begin_resync(), ReadOnly);
    refuses!(reader.settle(), ReadOnly);
    same(MISUSE, "a reader has background work", false, reader.tick()?)?;
    same(MISUSE, "a refused call has changed the store", &before, &store.load()?)?;
    drop(store);
    refuses!(Engine::builder(dir).env(env.clone()).open(), NotAStore { .. });
    refuses!(builder().repair(dir, dir), InvalidInput(_));
    same(MISUSE, "a refused call has changed files", files, fingerprint(disk, "")?)
}

/// A store on a backend of the caller's is exported on ours. `disk` must be a copy.
pub(super) fn export_from_memory(disk: &Disk, env: &Env, mut stream: Stream) -> Result<()> {
    let backend = std::sync::Arc::new(storage::InMemoryBackend::new());
    let mut store = SnapshotStore::builder().env(env.clone()).open_on(backend)?;
    stream.feed(&mut Follower::new(), &mut store)?;
    Tampering::Nothing.check(disk, env, |dest| store.export(dest))
}

/// `disk` must be a copy.
pub(super) fn of_the_backend(disk: &Disk, env: &Env, dir: &str) -> Result<()> {
    let open = |dir: &str, read_only| {
        LogBackend::open(env.clone(), Path::new(dir), LogOptions::default().read_only(read_only))
    };
    let (backend, longest) = (open(dir, false)?, vec![1; storage::MAX_KEY_BYTES]);
    backend.put(&longest, b"long").and_then(|()| backend.flush())?;
    let (reader, files) = (open(dir, true)?, fingerprint(disk, "")?);
    same(MISUSE, "the longest key is not kept", Some(b"long".to_vec()), reader.get(&longest)?)?;
    for key in [Vec::new(), vec![1; storage::MAX_KEY_BYTES + 1]] {
        let mut batch = WriteBatch::new();
        let was_empty = batch.is_empty();
        batch.put([0], "fine");
        batch.delete(key);
        same(
            MISUSE,
            "a batch has another size",
            (true, 2, false),
            (was_empty, batch.len(), batch.is_empty()),
        )?;
        refuses!(
            storage::InMemoryBackend::new().write_batch(batch.clone()),
            StorageError::Backend(_)
        );
        refuses!(backend.write_batch(batch), StorageError::Backend(_));
    }
    refuses!(reader.put(&[0], b""), StorageError::Backend(_));
    refuses!(reader.compact(), StorageError::Backend(_));
    refuses!(open("missing", true), StorageError::Io(_));
    backend.flush()?;
    same(MISUSE, "a refused call has changed files", files, fingerprint(disk, "")?)?;

    // A later release's head is no damage, which a repair would put right.
    let head = Path::new(dir).join("head");
    let mut bytes = disk.read(&head)?;
    for at in 0..bytes.len() {
        bytes[at] += u8::from(bytes[at..].starts_with(b"\x01brwnlog"));
    }
    disk.write(&head, bytes)?;
    refuses!(open(dir, true), StorageError::Backend(why) if why.contains("version 2"));
    Ok(())
}
