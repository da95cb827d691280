//! A report points at the real mistake, also where that is not a missing sync.

use std::collections::BTreeMap;
use std::io::{BufWriter, Write};
use std::time::Duration;

use brownout_sim::{Ack, Claims, Disk, Fault, File, Result, Rng, SimpleSubject, Simulation};

/// Counts its operations by the length of a file, beside a diary that nothing reads.
#[derive(Clone, Copy, PartialEq)]
enum Counter {
    NoSync,
    NoFlush,
    NoAcknowledgement,
    SleepsAndRetries,
    OpensAMissingFile,
}

impl SimpleSubject for Counter {
    type Op = ();
    type Store = (Disk, BufWriter<File>);
    type State = u64;

    fn claims(&self) -> Claims {
        Claims::new().without(Fault::ALL)
    }

    fn generate(&self, _: &mut Rng) {}

    fn update(&self, count: &mut u64, (): &()) {
        *count += 1;
    }

    fn open(&self, disk: &Disk) -> Result<Self::Store> {
        if *self == Self::OpensAMissingFile {
            disk.open("settings")?;
        }
        let file = disk.append("count")?;
        disk.sync_all()?;
        Ok((disk.clone(), BufWriter::new(file)))
    }

    fn apply(&self, (disk, file): &mut Self::Store, (): &()) -> Result<Ack> {
        disk.append("diary")?.write_all(b"counted")?;
        file.write_all(b"+")?;
        if *self != Self::NoFlush {
            file.flush()?;
        }
        while *self != Self::NoSync && file.get_ref().sync().is_err() {
            if *self != Self::SleepsAndRetries {
                return Err(brownout_sim::Error::new("no sync"));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(if *self == Self::NoAcknowledgement { Ack::Buffered } else { Ack::Durable })
    }

    fn observe(&self, (_, file): &mut Self::Store) -> Result<u64> {
        Ok(file.get_ref().size()?)
    }
}

#[track_caller]
fn report_of(subject: impl SimpleSubject) -> String {
    let report = Simulation::new(subject).seeds(20).run();
    assert!(!report.passed(), "{report}");
    report.to_string()
}

#[test]
fn only_the_loss_that_matters_is_named() {
    let text = report_of(Counter::NoSync);
    assert!(text.contains("a sync of count") && !text.contains("diary"), "{text}");
}

#[test]
fn no_sync_is_blamed_for_bytes_that_were_never_written() {
    let text = report_of(Counter::NoFlush);
    assert!(text.contains("no sync would have helped") && !text.contains("a sync of"), "{text}");
}

#[test]
fn an_error_is_shown_with_the_call_that_failed() {
    let text = report_of(Counter::OpensAMissingFile);
    assert!(text.contains("open settings: "), "{text}");
}

#[test]
fn a_store_that_waits_for_its_disk_dies_with_the_crash() {
    let report = Simulation::new(Counter::SleepsAndRetries).seeds(5).run();
    assert!(report.passed() && report.count("crashes_in_operation") > 0, "{report}");
}

/// Holds nothing. Its operations have keys that JSON cannot write.
struct Hollow {
    panics: bool,
}

impl SimpleSubject for Hollow {
    type Op = BTreeMap<(u8, u8), u8>;
    type Store = ();
    type State = ();

    fn generate(&self, _: &mut Rng) -> Self::Op {
        [((1, 2), 3)].into()
    }

    fn update(&self, (): &mut (), _: &Self::Op) {}

    fn open(&self, _: &Disk) -> Result<()> {
        Ok(())
    }

    fn apply(&self, (): &mut (), _: &Self::Op) -> Result<Ack> {
        assert!(!self.panics);
        Ok(Ack::Durable)
    }

    fn observe(&self, (): &mut ()) -> Result<()> {
        Ok(())
    }
}

#[test]
fn a_test_that_could_not_fail_does_not_pass() {
    assert!(report_of(Hollow { panics: false }).contains("vacuous: the store made no call"));
    assert!(report_of(Counter::NoAcknowledgement).contains("vacuous: the store never answered"));
}

#[test]
fn a_failure_that_cannot_be_saved_says_why() {
    assert!(report_of(Hollow { panics: true }).contains("neither shrunk nor saved"));

    let dir = tempfile::tempdir().unwrap();
    let cases = dir.path().join("cases");
    std::os::unix::fs::symlink("nowhere/at/all", &cases).unwrap();
    let text = Simulation::new(Counter::NoSync).cases(cases).run().to_string();
    assert!(text.contains("a sync of count") && text.contains("not saved: "), "{text}");
}
