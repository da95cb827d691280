//! Thread bugs, which no change to one operator or statement would make. A single thread meets none
//! of them.

use anyhow::{Result, ensure};

use crate::find::{Form, Place};

/// A file under `src/engine/`, an expression that it has once, and what takes its place. There,
/// `SAME` stands for the expression.
type Edit = (&'static str, &'static str, &'static str);

const RECEIPT: &str = "self.receipts.get(index).copied()";
const RELOCK: &str = "drop(writer); writer = core.writer(); SAME";

pub const BUGS: [(&str, &[Edit]); 11] = [
    (
        "a follower is acknowledged although the leader's write failed",
        &[
            ("group_commit.rs", "write(group)", "crate::mutant::RECEIPTS.take(); SAME"),
            (
                "writer.rs",
                "events.append(request.events)",
                "crate::mutant::RECEIPTS.set(receipts.clone()); SAME",
            ),
            (
                "group_commit.rs",
                RECEIPT,
                "SAME.or(crate::mutant::RECEIPTS.with_borrow(|all| all.get(index).copied()))",
            ),
        ],
    ),
    (
        "a follower gets another's receipt",
        &[("group_commit.rs", RECEIPT, "self.receipts.first().copied()")],
    ),
    (
        "a leader wakes only one follower",
        &[("group_commit.rs", "self.queue.done.notify_all()", "self.queue.done.notify_one()")],
    ),
    (
        "readers see a commit before it is durable",
        &[(
            "writer.rs",
            "writer.log.append(records)?",
            "let mut changed = false; \
             for record in records { \
                 changed |= apply(&mut ledger.contents_mut(), &mut writer.bookmark, record)?; \
             } \
             SAME; \
             if changed { writer.changed_before = writer.log.end().group; } \
             return Ok(())",
        )],
    ),
    (
        "writers go on between a deletion and its automatic checkpoint",
        &[("destructive.rs", "core.objects.env.reach(CrashPoint::DeletePreCommit)", RELOCK)],
    ),
    (
        "writers go on between a rollback's checkpoints and its commit",
        &[("destructive.rs", "core.objects.env.reach(CrashPoint::RollbackPreCommit)", RELOCK)],
    ),
    (
        "writers go on before a rollback has replaced the ledger",
        &[(
            "destructive.rs",
            "std::mem::swap(&mut *core.ledger.contents_mut(), &mut restored)",
            "drop(writer); SAME; writer = core.writer();",
        )],
    ),
    (
        "checkpoints go on during an export",
        &[("export.rs", "drop(writer)", "SAME; drop(_checkpointer);")],
    ),
    (
        "a signal can be used before it is logged",
        &[(
            "checkpointer.rs",
            "self.publish(core, &mut core.writer(), catalog, &[], None)?",
            "core.ledger.contents_mut().schema = Arc::clone(&schema); SAME",
        )],
    ),
    (
        "status takes its locks in the other order",
        &[(
            "mod.rs",
            "self.core.checkpointer().newest().map(|(_, head)| head.manifest.generation)",
            "let _writer = self.core.writer(); SAME",
        )],
    ),
    (
        "a commit takes the ledger's read lock twice",
        &[(
            "mod.rs",
            "batch.resolve(&core.ledger.contents().schema)?",
            "let _contents = core.ledger.contents(); SAME",
        )],
    ),
];

/// The places in this file, each with its bug's index in [`BUGS`].
pub fn places(path: &str, source: &str) -> Result<Vec<(Place, usize)>> {
    let mut places = Vec::new();
    for (index, (bug, edits)) in BUGS.iter().enumerate() {
        for &(file, old, new) in *edits {
            if path.strip_prefix("src/engine/") != Some(file) {
                continue;
            }
            let found: Vec<_> = source.match_indices(old).map(|(at, _)| at).collect();
            ensure!(found.len() == 1, "to plant \"{bug}\", {path} must have `{old}` once");
            let place = Place {
                range: found[0]..found[0] + old.len(),
                form: Form::Expression,
                function: "planted".to_owned(),
                mutants: vec![(new.replace("SAME", old), (*bug).to_owned())],
            };
            places.push((place, index));
        }
    }
    Ok(places)
}
