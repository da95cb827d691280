//! Whatever is done to the files, `repair` gives the whole content or says that it does not.

use brownout::Env;
use brownout::feed::{Snapshot, SnapshotStore};

use crate::builtin::harm::{Harm, harmed_copy};
use crate::{Disk, Error, Mismatch, Result};

const INVARIANT: &str = "whole-or-refused";
const REPAIRED: &str = "repaired";

/// `content` is what the store in `dir` has flushed. Returns whether a repaired store was checked.
pub(super) fn check(
    disk: &Disk,
    dir: &str,
    content: &Snapshot,
    harms: &[Harm],
    adjust: impl Fn(Env) -> Env,
) -> Result<bool> {
    let (disk, hit) = harmed_copy(disk, dir, harms)?;
    let store = || SnapshotStore::builder().env(adjust(disk.env()));
    let is_hit = |name| hit.iter().any(|path| path.ends_with(name));
    let broken = |error| Error::violation(INVARIANT, format!("after harm to {hit:?}: {error}"));
    let report = match store().repair(dir, REPAIRED) {
        Err(error) if error.is_damage() && hit.len() > usize::from(content.cursor > 0) => {
            return Ok(false);
        }
        // The identity file is text, so one flipped bit can make it that of a later release.
        Err(brownout::Error::NewerFormat { .. }) if is_hit("BROWNOUT") => return Ok(false),
        Err(brownout::Error::NotAStore { .. }) if hit.len() > 1 => return Ok(false),
        report => report.map_err(broken)?,
    };
    let found = store().read_only(true).open(REPAIRED).and_then(|it| it.load()).map_err(broken)?;
    // The head says where the log ends, so harm to it and to the end together leaves no trace.
    let may_go_back = hit.len() > 1 && is_hit("head");
    let is_whole = report.losses.is_empty() && !may_go_back;
    if (found.entries.len() as u64, found.cursor) != (report.keys, report.cursor)
        || (is_whole && found != *content)
    {
        let message = format!("after harm to {hit:?}, the new store is not as in {report:?}");
        return Err(Error::mismatch(INVARIANT, message, Mismatch::between(content, &found)));
    }
    Ok(true)
}
