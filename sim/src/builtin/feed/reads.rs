//! Every way to read a feed store gives the same content.

use brownout::feed::{Snapshot, SnapshotStore, Summary};

use crate::Result;
use crate::builtin::expect::{require, same};

const INVARIANT: &str = "true-reply";

/// `content` is what the store has just loaded. `earlier` is what the last call returned.
pub(super) fn check(
    store: &SnapshotStore,
    content: &Snapshot,
    earlier: Option<&(Snapshot, Summary)>,
) -> Result<(Snapshot, Summary)> {
    for key in (0..=u8::MAX).take(17).map(|key| vec![key]) {
        let value = content.entries.get(&key).cloned();
        same(INVARIANT, format_args!("key {key:?} has another value"), &value, &store.get(&key)?)?;
        let pairs = Vec::from_iter(value.map(|value| (key.clone(), value)));
        same(INVARIANT, "a range has other keys", pairs, store.range(&key)?)?;
    }
    let mut visited = Vec::new();
    store.for_each_in_range([], |key, value| {
        visited.push((key.to_vec(), value));
        Ok::<_, brownout::Error>(())
    })?;
    same(INVARIANT, "a scan visits other keys", Vec::from_iter(content.entries.clone()), visited)?;

    let summary = store.summary()?;
    let sizes = (content.cursor, content.entries.len() as u64);
    same(INVARIANT, "the summary has other sizes", sizes, (summary.cursor, summary.keys))?;
    if let Some((then, earlier)) = earlier {
        let agrees = (then.entries == content.entries) == (earlier.digest == summary.digest);
        require!(INVARIANT, agrees, "the digest does not change just when the content does");
    }
    Ok((content.clone(), summary))
}

/// `loads` says whether all of the store could just be read.
pub(super) fn check_verdict(store: &SnapshotStore, loads: bool, is_damaged: bool) -> Result<()> {
    let damage = store.verify()?;
    let is_fair = if loads { is_damaged || damage.is_empty() } else { !damage.is_empty() };
    let is_named = damage.iter().all(|it| it.contains("db"));
    require!(
        INVARIANT,
        is_fair && is_named,
        "the store loads: {loads}, and verify says {damage:?}"
    );
    let refuses_all = store.get([u8::MAX]).is_err_and(|error| error.is_damage());
    same(
        INVARIANT,
        "the store is wrong about its need to resync",
        refuses_all,
        store.needs_resync(),
    )
}
