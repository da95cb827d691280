//! The points of a recording whose uncrashed states are references.

use std::collections::HashSet;

use brownout_model::trace::{CallKind, NodeId, Op, Recording};

/// The start, the acknowledgements, the completed syncs and the end, in order. Any other uncrashed
/// state may be the middle of a rewrite.
pub(super) fn points(recording: &Recording) -> Vec<usize> {
    let calls = &recording.calls;
    let exited_cleanly = calls.iter().any(|call| call.kind == CallKind::Exit);
    let mut points = vec![0];
    let (mut emptied, mut synced_empty) = (HashSet::new(), Vec::<(NodeId, usize)>::new());
    // Between an injected error and the next write, the program may have left its work half done.
    let mut after_error = false;
    for (point, call) in (1..).zip(calls) {
        let mut syncs = matches!(call.kind, CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll);
        // The crashes up to a trial's fault have been judged on a run that had none.
        if recording.tried_from > 0 && recording.injected == Some(point - 1) {
            points.push(point - 1);
        }
        after_error |= call.is_failed_write() || (call.fault.is_some() && !exited_cleanly);
        for op in &call.ops {
            match *op {
                Op::SetLen { node, len: 0 } => _ = emptied.insert(node),
                Op::Sync(node, _) if emptied.contains(&node) => synced_empty.push((node, point)),
                Op::Write { node, synchronous, .. } => {
                    (after_error, syncs) = (call.is_failed_write(), synchronous.is_some());
                    // The sync of an emptied file was only a step on the way to filling it.
                    if emptied.remove(&node) {
                        let steps: Vec<_> =
                            synced_empty.extract_if(.., |(synced, _)| *synced == node).collect();
                        points.retain(|point| steps.iter().all(|(_, step)| step != point));
                    }
                }
                // All was written, and would have been a reference had the sync succeeded.
                Op::FailedSync(_) if call.ops.iter().any(is_revert) => points.push(point - 1),
                Op::FailedSync(_) => points.push(point),
                Op::Revert { .. } => after_error = true,
                _ => {}
            }
        }
        let ends = point == calls.len() && exited_cleanly;
        let acknowledges = call.kind == CallKind::Exit
            || (call.kind == CallKind::Print && recording.printed(call).contains(&b'\n'));
        if (syncs || acknowledges || ends) && !after_error {
            points.push(point);
        }
    }
    points
}

fn is_revert(op: &Op) -> bool {
    matches!(op, Op::Revert { .. })
}
