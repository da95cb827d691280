//! A log that a thread of its own writes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use brownout_sim::{Ack, Claims, Fault, PathSubject, Profile, Result, Rng};

use crate::{failure, simulation};

const RECORD_BYTES: usize = 300;
const HASH_BYTES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Bug {
    RepliesBeforeSync,
    NeverSyncs,
    ForgetsTheDirectory,
    IgnoresWriteErrors,
    RetriesFailedSync,
    RecoversInPlace,
    AppendsBehindTornRecord,
}

pub struct Journal(pub Option<Bug>);

pub struct Open {
    items: Vec<u8>,
    requests: Sender<(usize, u8)>,
    replies: Receiver<io::Result<()>>,
}

fn record(index: usize, item: u8) -> Vec<u8> {
    let mut bytes = vec![item; RECORD_BYTES - HASH_BYTES];
    bytes.extend(
        blake3::Hasher::new().update(&index.to_le_bytes()).update(&bytes).finalize().as_bytes(),
    );
    bytes
}

fn append_record(log: &mut File, bytes: &[u8], bug: Option<Bug>) -> io::Result<()> {
    log.write_all(bytes)
        .or_else(|e| if bug == Some(Bug::IgnoresWriteErrors) { Ok(()) } else { Err(e) })?;
    match bug {
        Some(Bug::NeverSyncs) => Ok(()),
        Some(Bug::RetriesFailedSync) => log.sync_data().or_else(|_| log.sync_data()),
        _ => log.sync_data(),
    }
}

impl PathSubject for Journal {
    type Op = u8;
    type Store = Open;
    type State = Vec<u8>;

    fn generate(&self, rng: &mut Rng) -> u8 {
        rng.range(1..=255) as u8
    }

    fn update(&self, items: &mut Vec<u8>, item: &u8) {
        items.push(*item);
    }

    fn open(&self, dir: &Path) -> Result<Open> {
        let (bug, path, draft) = (self.0, dir.join("log"), dir.join("draft"));
        let bytes = if path.try_exists()? { fs::read(&path)? } else { Vec::new() };
        let records = bytes.chunks(RECORD_BYTES).enumerate();
        let whole = records.take_while(|&(index, bytes)| bytes == record(index, bytes[0]));
        let items: Vec<u8> = whole.map(|(_, bytes)| bytes[0]).collect();
        let sound = &bytes[..items.len() * RECORD_BYTES];
        // After a failed sync, only writing the records again makes them durable.
        match bug {
            Some(Bug::AppendsBehindTornRecord) => {}
            Some(Bug::RecoversInPlace) => fs::write(&path, sound)?,
            _ => {
                fs::write(&draft, sound)?;
                File::open(&draft)?.sync_all()?;
                fs::rename(&draft, &path)?;
            }
        }
        let mut log = File::options().append(true).create(true).open(path)?;
        log.sync_all()?;
        if bug != Some(Bug::ForgetsTheDirectory) {
            File::open(dir)?.sync_all()?;
        }
        let ((requests, inbox), (outbox, replies)) = (channel(), channel());
        std::thread::spawn(move || {
            for (index, item) in inbox {
                let is_early = bug == Some(Bug::RepliesBeforeSync);
                if is_early {
                    let _ = outbox.send(Ok(()));
                    std::thread::sleep(Duration::from_micros(100));
                }
                let result = append_record(&mut log, &record(index, item), bug);
                let _ = (!is_early).then(|| outbox.send(result));
            }
        });
        Ok(Open { items, requests, replies })
    }

    fn apply(&self, open: &mut Open, item: &u8) -> Result<Ack> {
        open.requests.send((open.items.len(), *item))?;
        open.items.push(*item);
        open.replies.recv()??;
        Ok(Ack::Durable)
    }

    fn observe(&self, open: &mut Open) -> Result<Vec<u8>> {
        Ok(open.items.clone())
    }

    /// A bug that needs no error meets none, so that it is found for its own reason.
    fn claims(&self) -> Claims {
        match self.0 {
            None => Claims::new().with(&[Fault::TornSector]),
            Some(Bug::IgnoresWriteErrors | Bug::RetriesFailedSync) => Claims::new(),
            Some(_) => Claims::new().without(Fault::ALL),
        }
    }
}

#[test]
fn the_correct_journal_passes_and_meets_every_kind_of_trouble() {
    let report = simulation(Journal(None), 14).run();
    assert!(report.passed(), "{report}");
    for name in [
        "power_losses",
        "process_kills",
        "crashes_in_open",
        "crashes_in_operation",
        "no_space",
        "io_error",
        "failed_sync",
    ] {
        assert!(report.count(name) > 0, "no {name} in {report}");
    }
}

#[test]
fn a_missing_sync_is_shrunk_and_named_with_its_function() {
    let report = simulation(Journal(Some(Bug::NeverSyncs)), 16).run();
    let words = ["a sync of log after", "made in on_path::journal::append_record"];
    assert!(failure(&report, "INV-CR-2", &words).steps() <= Some(2), "{report}");
    // A kill loses nothing. This is also a second simulation in one test.
    simulation(Journal(Some(Bug::NeverSyncs)), 2).profile(Profile::ProcessKill).check();
}

#[test]
fn a_missing_sync_of_the_directory_is_found() {
    let report = simulation(Journal(Some(Bug::ForgetsTheDirectory)), 16).run();
    failure(&report, "INV-CR-2", &["a sync of directory"]);
}

#[test]
fn a_thread_that_replies_before_it_syncs_is_found() {
    failure(&simulation(Journal(Some(Bug::RepliesBeforeSync)), 64).run(), "INV-CR-2", &[]);
}

#[test]
fn an_ignored_error_is_found() {
    let report = simulation(Journal(Some(Bug::IgnoresWriteErrors)), 64).run();
    failure(&report, "INV-CR-2", &["write of log, made to fail"]);
}

#[test]
#[ignore = "slow"]
fn a_failed_sync_that_is_retried_is_found() {
    let report = simulation(Journal(Some(Bug::RetriesFailedSync)), 128).run();
    failure(&report, "INV-CR-2", &["the sync of log, failed"]);
}

#[test]
fn a_recovery_that_cannot_survive_a_crash_is_found() {
    let report = simulation(Journal(Some(Bug::RecoversInPlace)), 64).run();
    failure(&report, "INV-CR-2", &[": open\n"]);
}

#[test]
#[ignore = "slow"]
fn a_bug_that_needs_two_crashes_is_found() {
    let report = simulation(Journal(Some(Bug::AppendsBehindTornRecord)), 128).run();
    let text = failure(&report, "INV-CR-2", &[]).to_string();
    assert!(text.matches("  recovered ").count() >= 3, "{text}");
}

#[test]
#[ignore = "slow"]
fn a_search_tries_every_crash() {
    let report = simulation(Journal(Some(Bug::ForgetsTheDirectory)), 1).exhaustive(1).run();
    assert!(!report.passed(), "{report}");
    let search = |bug| simulation(Journal(bug), 1).exhaustive(1).max_states(2);
    // Only a second crash shows this one.
    search(Some(Bug::RecoversInPlace)).check();
    failure(&search(Some(Bug::RecoversInPlace)).kill_recoveries().run(), "INV-CR-2", &[]);
    search(None).kill_recoveries().check();
}

#[test]
fn a_test_that_has_threads_of_its_own_works_too() {
    let (_keep, wait) = channel::<()>();
    std::thread::spawn(move || wait.recv());
    simulation(Journal(None), 2).check();
    failure(&simulation(Journal(Some(Bug::NeverSyncs)), 2).run(), "INV-CR-2", &[]);
}
