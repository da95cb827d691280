//! Bugs that were written on purpose: behind a size, behind several faults, or between threads.

use anyhow::{Result, ensure};

use crate::find::{Form, Place};

/// A file under `src/`, an expression that it has once, and what takes its place. There,
/// `SAME` stands for the expression.
type Edit = (&'static str, &'static str, &'static str);

const RECEIPT: &str = "self.receipts.get(index).copied()";
const RELOCK: &str = "drop(writer); writer = core.writer(); SAME";
const SEAL: &str = "writer.with_log(|log| log.seal())?";
const SYNC: &str = "file.sync().at(\"sync\", path)?";

/// So many of the first bugs take several threads.
const THREAD_BUGS: usize = 11;

/// The subject whose campaign must catch the mutant with this number, if it is a planted one.
pub fn subject_of(number: usize) -> Option<&'static str> {
    (number < BUGS.len()).then_some(if number < THREAD_BUGS { "engine-threads" } else { "engine" })
}

pub const BUGS: [(&str, &[Edit]); 25] = [
    (
        "a follower is acknowledged although the leader's write failed",
        &[
            ("engine/group_commit.rs", "write(group)", "crate::mutant::RECEIPTS.take(); SAME"),
            (
                "engine/writer.rs",
                "events.append(request.events)",
                "crate::mutant::RECEIPTS.set(receipts.clone()); SAME",
            ),
            (
                "engine/group_commit.rs",
                RECEIPT,
                "SAME.or(crate::mutant::RECEIPTS.with_borrow(|all| all.get(index).copied()))",
            ),
        ],
    ),
    (
        "a follower gets another's receipt",
        &[("engine/group_commit.rs", RECEIPT, "self.receipts.first().copied()")],
    ),
    (
        "a leader wakes only one follower",
        &[(
            "engine/group_commit.rs",
            "self.queue.done.notify_all()",
            "self.queue.done.notify_one()",
        )],
    ),
    (
        "readers see a commit before it is durable",
        &[(
            "engine/writer.rs",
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
        &[("engine/destructive.rs", "core.objects.env.reach(CrashPoint::DeletePreCommit)", RELOCK)],
    ),
    (
        "writers go on between a rollback's checkpoints and its commit",
        &[(
            "engine/destructive.rs",
            "core.objects.env.reach(CrashPoint::RollbackPreCommit)",
            RELOCK,
        )],
    ),
    (
        "writers go on before a rollback has replaced the ledger",
        &[(
            "engine/destructive.rs",
            "std::mem::swap(&mut *core.ledger.contents_mut(), &mut restored)",
            "drop(writer); SAME; writer = core.writer();",
        )],
    ),
    (
        "checkpoints go on during an export",
        &[("engine/export.rs", "drop(writer)", "SAME; drop(_checkpointer);")],
    ),
    (
        "a signal can be used before it is logged",
        &[(
            "engine/checkpointer.rs",
            "self.publish(core, &mut core.writer(), catalog, &[], None)?",
            "core.ledger.contents_mut().schema = Arc::clone(&schema); SAME",
        )],
    ),
    (
        "status takes its locks in the other order",
        &[(
            "engine/mod.rs",
            "self.core.checkpointer().newest().map(|(_, head)| head.manifest.generation)",
            "let _writer = self.core.writer(); SAME",
        )],
    ),
    (
        "a commit takes the ledger's read lock twice",
        &[(
            "engine/mod.rs",
            "batch.resolve(&core.ledger.contents().schema)?",
            "let _contents = core.ledger.contents(); SAME",
        )],
    ),
    ("a large group skips its sync", &[("wal/append.rs", SYNC, "if is_small { SAME; }")]),
    (
        "a group of over 32 KiB skips its sync",
        &[("wal/append.rs", SYNC, "if self.frame.len() <= 32 << 10 { SAME; }")],
    ),
    (
        "loading drops the 33rd layer of a checkpoint",
        &[(
            "checkpoint/load.rs",
            "layer.chunks.chunks(chunks_in_flight(&objects.env))",
            "if depth == 32 { [].chunks(1) } else { SAME }",
        )],
    ),
    (
        "replay reads at most 32 segments",
        &[(
            "wal/replay.rs",
            "segments[start..].windows(2)",
            "segments[start..segments.len().min(start + 32)].windows(2)",
        )],
    ),
    (
        "verifying a lane stops after its first step",
        &[("engine/lane_state.rs", "chunks.len() == step_chunks", "false")],
    ),
    (
        "the second step of an index numbers its pages from 0",
        &[(
            "checkpoint/write.rs",
            "(first..).zip(self.index.drain(first..))",
            "(0..).zip(self.index.drain(first..))",
        )],
    ),
    ("the log is trimmed without being sealed", &[("engine/checkpointer.rs", SEAL, "()")]),
    (
        "the log is sealed only after it is trimmed",
        &[
            ("engine/checkpointer.rs", SEAL, "()"),
            (
                "engine/checkpointer.rs",
                "trim.run(&core.objects.env)?",
                "SAME; core.writer().with_log(|log| log.seal())?",
            ),
        ],
    ),
    ("closing does not seal the log", &[("wal/append.rs", "self.seal()?", "()")]),
    (
        "a damaged copy of the last group is taken for a torn write",
        &[(
            "wal/replay.rs",
            "segment.header.starts_with_copy && segment.frames.is_empty()",
            "false",
        )],
    ),
    (
        "a group behind a damaged one is taken for a torn write",
        &[("wal/replay.rs", "frame.position.group > end.group", "false")],
    ),
    ("the mark's last group is ignored", &[("wal/replay.rs", "end.group < mark.end", "false")]),
    (
        "the loss of the newest segment is ignored",
        &[(
            "wal/replay.rs",
            "dir.mark()",
            "Some(SAME).filter(|mark| mark.segment <= first).unwrap_or_default()",
        )],
    ),
    (
        "an export links a segment whose last sync may have failed",
        &[("wal/directory.rs", "!it.header.starts_with_copy", "true")],
    ),
];

/// The places in this file, each with its bug's index in [`BUGS`].
pub fn places(path: &str, source: &str) -> Result<Vec<(Place, usize)>> {
    let mut places = Vec::new();
    for (index, (bug, edits)) in BUGS.iter().enumerate() {
        for &(file, old, new) in *edits {
            if path.strip_prefix("src/") != Some(file) {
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
