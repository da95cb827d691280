//! Sorts a program's unsynced changes into kinds, and loses and tears one of each.
//!
//! A database writes thousands of pages alike, and its header once. A sample that is drawn evenly
//! over the calls may never touch the header, which is where a crash does the most harm.

use std::collections::{BTreeMap, HashMap};
use std::io;

use serde::Serialize;

use super::{PlannedCrash, Replay};
use crate::image::{Choice, EffectKind, Tear};
use crate::rng::Rng;
use crate::trace::{Call, CallKind, NodeId, Op};

/// Below this offset each place in a file is a kind of its own, as headers live there.
const HEADER_BYTES: u64 = 16 << 10;
/// The most calls of one kind that are tried here. Other tiers of the sample draw on all of them.
const MAX_CALLS_PER_KIND: usize = 3;
/// Changed bytes of a sector that lie further apart belong to different fields.
const MIN_GAP_BYTES: u64 = 4;
/// The most places between fields at which one sector is torn.
const MAX_GAPS: usize = 8;
/// About how many states it takes to try one call in every way.
const STATES_PER_CALL: usize = 8;

/// How many kinds of unsynced change a program made, and how many a sample both lost and tore.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct KindCoverage {
    pub total: usize,
    pub covered: usize,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct ChangeKind {
    /// Whether the file gets other writes between the same two syncs. Those without come first: a
    /// write that stands alone tends to be a commit.
    in_company: bool,
    call: &'static str,
    /// The path, with `#` for each word that holds a digit.
    pattern: String,
    /// Of a write: whether it makes the file longer, the order of its length, and its offset if it
    /// overwrites a header.
    shape: Option<(bool, u32, Option<u64>)>,
}

/// The crashes for one kind.
#[derive(Default)]
pub(super) struct Trials {
    /// One that loses a change of the kind, and one that tears it if it can tear.
    pub first: Vec<PlannedCrash>,
    /// Other tears, other moments and other calls.
    pub more: Vec<PlannedCrash>,
}

/// The number of kinds, and the trials of up to `limit` of them, the rarest first.
pub(super) fn trials(
    replay: &mut Replay,
    limit: usize,
    seed: u64,
) -> io::Result<(usize, Vec<Trials>)> {
    let mut rng = Rng::stream(seed, 0);
    let mut kinds: Vec<_> = sort_into_kinds(replay)?.into_iter().collect();
    let total = kinds.len();
    kinds.sort_by_cached_key(|(kind, calls)| (kind.in_company, calls.len(), rng.u64()));
    kinds.truncate(limit);

    let each = (limit / (STATES_PER_CALL * kinds.len().max(1))).clamp(1, MAX_CALLS_PER_KIND);
    let mut chosen = BTreeMap::new();
    for (kind, (_, calls)) in kinds.iter_mut().enumerate() {
        for _ in 0..each.min(calls.len()) {
            chosen.insert(calls.swap_remove(rng.index(calls.len())), kind);
        }
    }

    // A loss shows best as late as it can come, and a tear before anything has covered it up.
    let mut visits = Vec::new();
    for (call, last) in last_points(replay, &chosen)? {
        let [first, last] = [call, last].map(|point| point.max(replay.recording.tried_from));
        visits.extend(
            [(first, call, false), (last, call, true)].into_iter().skip((first == last).into()),
        );
    }
    visits.sort_unstable();
    let mut found: Vec<[Vec<_>; 2]> = kinds.iter().map(|_| Default::default()).collect();
    let mut whole = (usize::MAX, 0);
    for (point, call, is_last) in visits {
        replay.seek(point)?;
        if whole.0 != point {
            whole = (point, replay.visible().digest());
        }
        let crash =
            |choice| PlannedCrash { point, digest: replay.crashed(&choice).digest(), choice };
        let [losses, tears] = &mut found[chosen[&call]];
        let loss =
            crash(replay.pending.losing(|at, _| replay.pending.effects[at].call == call as u64));
        for tear in tears_of(replay, call as u64, &loss.choice).into_iter().map(crash) {
            tears.push(([whole.1, loss.digest].contains(&tear.digest), is_last, tear));
        }
        losses.push((loss.digest == whole.1, !is_last, loss));
    }

    let split = |ways: [Vec<(bool, bool, PlannedCrash)>; 2]| {
        let mut trials = Trials::default();
        for mut crashes in ways {
            crashes
                .sort_by_key(|&(changes_nothing, second_best, _)| (changes_nothing, second_best));
            let mut crashes = crashes.into_iter().map(|(.., crash)| crash);
            trials.first.extend(crashes.next());
            trials.more.extend(crashes);
        }
        trials
    };
    Ok((total, found.into_iter().map(split).collect()))
}

/// The numbers of the calls that a crash can take something from, by kind.
fn sort_into_kinds(replay: &mut Replay) -> io::Result<BTreeMap<ChangeKind, Vec<usize>>> {
    let mut sorted: Vec<(ChangeKind, usize)> = Vec::new();
    // Each file's latest write since its last sync, as an index into `sorted`.
    let mut latest: HashMap<NodeId, usize> = HashMap::new();
    replay.advance(0)?;
    for (call, number) in replay.recording.calls.iter().zip(1..) {
        let written = match call.ops.last() {
            Some(&Op::Write { node, synchronous, .. }) => {
                Some((node, replay.len_of(node), synchronous))
            }
            Some(Op::Sync(node, _) | Op::SyncRange { node, .. }) => latest.remove(node).and(None),
            _ => None,
        };
        replay.advance(number)?;
        if !replay.is_undecided(number) {
            continue;
        }
        let mut kind = ChangeKind {
            in_company: false,
            call: call.kind.name(),
            pattern: pattern(call),
            shape: None,
        };
        if let Some((node, old_len, synchronous)) = written {
            let grows = call.offset + call.len > old_len;
            let header = Some(call.offset).filter(|&offset| !grows && offset < HEADER_BYTES);
            kind.shape = Some((grows, call.len.max(1).ilog2() / 2, header));
            if let Some(earlier) =
                synchronous.is_none().then(|| latest.insert(node, sorted.len())).flatten()
            {
                (kind.in_company, sorted[earlier].0.in_company) = (true, true);
            }
        }
        sorted.push((kind, number));
    }
    let first = replay.recording.tried_from;
    if first > 0 {
        replay.advance(first)?;
        sorted.retain(|&(_, number)| number > first || replay.is_undecided(number));
    }
    let mut kinds: BTreeMap<_, Vec<_>> = BTreeMap::new();
    sorted.into_iter().for_each(|(kind, number)| kinds.entry(kind).or_default().push(number));
    Ok(kinds)
}

pub(super) fn pattern(call: &Call) -> String {
    let words = call.target().split_inclusive(|letter: char| !letter.is_alphanumeric());
    let blank = |word: &str| match word.contains(|letter: char| letter.is_ascii_digit()) {
        true => format!("#{}", word.trim_start_matches(char::is_alphanumeric)),
        false => word.to_owned(),
    };
    words.map(blank).collect()
}

/// For each of the calls, the last point at which a crash can take something from it.
fn last_points(
    replay: &mut Replay,
    calls: &BTreeMap<usize, usize>,
) -> io::Result<Vec<(usize, usize)>> {
    let (mut open, mut last) = (Vec::new(), Vec::new());
    let recorded = &replay.recording.calls;
    for point in 1..=recorded.len() {
        replay.advance(point)?;
        let syncs = matches!(
            recorded[point - 1].kind,
            CallKind::Sync | CallKind::SyncDir | CallKind::SyncAll
        );
        if syncs || (point > 1 && recorded[point - 2].has_inside()) {
            let settled = open.extract_if(.., |call| !replay.is_undecided(*call));
            last.extend(settled.map(|call| (call, point - 1)));
        }
        open.extend(calls.contains_key(&point).then_some(point));
    }
    last.extend(open.into_iter().map(|call| (call, recorded.len())));
    Ok(last)
}

/// Choices that keep some of what the call changed. `loss` is the one that keeps none.
fn tears_of(replay: &Replay, call: u64, loss: &Choice) -> Vec<Choice> {
    let (pending, mut changed) = (&replay.pending, Vec::new());
    let before = replay.disk.crashed(pending, loss);
    for (index, effect) in pending.effects.iter().enumerate().filter(|(_, it)| it.call == call) {
        // Most of a rewritten page is as it was, and losing that part would tear nothing.
        if let EffectKind::Data { offset, len, .. } = effect.kind {
            let [old, new] = [&before, &replay.disk].map(|image| {
                image
                    .content(effect.ino)
                    .map(|it| it.slice(offset, offset + len))
                    .unwrap_or_default()
            });
            if old != new {
                changed.push((index, old, new));
            }
        }
    }
    let Some(((first, old, new), rest)) = changed.split_first() else { return Vec::new() };
    let losing = |lost| Choice { lost, ..Choice::default() };
    let mut tears = vec![losing(vec![*first])];
    if !rest.is_empty() {
        tears.push(losing(rest.iter().map(|part| part.0).collect()));
    }
    if replay.rules.torn_sectors && pending.tears().any(|tear| tear.effect == *first) {
        let differing: Vec<_> =
            (0..).zip(old.iter().zip(new)).filter(|(_, (a, b))| a != b).collect();
        let at = differing.get(differing.len() / 2).map_or(0, |(at, _)| *at);
        let torn = Some(Tear { effect: *first, at, keeps_front: true });
        tears.push(Choice { torn, ..Choice::default() });
        // A header's fields are each whole, and do not belong together, after a tear between them.
        let gaps = differing.windows(2).filter(|pair| pair[1].0 - pair[0].0 > MIN_GAP_BYTES);
        for at in gaps.map(|pair| pair[1].0).take(MAX_GAPS) {
            let torn = |keeps_front| Some(Tear { effect: *first, at, keeps_front });
            tears.extend([false, true].map(|it| Choice { torn: torn(it), ..Choice::default() }));
        }
    }
    tears
}
