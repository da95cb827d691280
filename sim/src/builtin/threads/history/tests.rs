use super::super::ops::EventSpec;
use super::super::workload;
use super::*;
use crate::Rng;

/// A commit of one event, which is acknowledged with this sequence number or else in doubt.
fn commit(started: u32, returned: u32, sequence: Option<u64>) -> Record {
    let events = vec![EventSpec { entity: 0, signal: 0, weight: 1, id: None }];
    let receipt =
        |sequence| Reply::Receipt { accepted: 1, duplicates: 0, sequence, events: sequence };
    let effect = Effect::Change(Change::Commit { events, bookmark: None }, sequence.map(receipt));
    Record { thread: 0, started, returned, effect }
}

fn totals(events: u64) -> Vec<Fact> {
    vec![Fact::Totals { sequence: events, events, entries: events.min(1) }]
}

fn read(started: u32, returned: u32, events: u64) -> Record {
    Record { thread: 1, started, returned, effect: Effect::Read(totals(events)) }
}

/// The numbers of events that the store may hold afterwards.
fn ends(records: &[Record]) -> Vec<u64> {
    let config = workload::config(&mut Rng::new(0));
    let states = outcomes(&[State::default()], records, &config).unwrap_or_default();
    (0..4).filter(|&events| states.iter().any(|state| state.shows(&totals(events)))).collect()
}

#[test]
fn overlapping_commits_take_either_order_and_others_only_their_own() {
    assert_eq!(ends(&[commit(1, 3, Some(2)), commit(2, 4, Some(1))]), [2]);
    assert!(ends(&[commit(1, 2, Some(2)), commit(3, 4, Some(1))]).is_empty());
    assert!(ends(&[commit(1, 3, Some(1)), commit(2, 4, Some(1))]).is_empty());
}

#[test]
fn a_read_is_neither_stale_nor_early_and_never_goes_back() {
    assert_eq!(ends(&[commit(1, 6, Some(1)), read(2, 3, 0), read(4, 5, 1)]), [1]);
    assert!(ends(&[commit(1, 6, Some(1)), read(2, 3, 1), read(4, 5, 0)]).is_empty());
    assert!(ends(&[commit(1, 2, Some(1)), read(3, 4, 0)]).is_empty());
    assert!(ends(&[read(1, 2, 1), commit(3, 4, Some(1))]).is_empty());
}

#[test]
fn a_commit_in_doubt_may_be_lost_until_a_read_or_a_receipt_has_shown_it() {
    assert_eq!(ends(&[commit(1, NEVER, None), read(2, 3, 0)]), [0, 1]);
    assert_eq!(ends(&[commit(1, NEVER, None), read(2, 3, 1)]), [1]);
    assert_eq!(ends(&[commit(1, NEVER, None), commit(2, 3, Some(2))]), [2]);
}
