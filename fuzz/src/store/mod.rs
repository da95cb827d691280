//! Verifying, repairing and opening a valid store after damage.
//!
//! Opening gives the whole state, an earlier state and a report of a torn tail, or a typed error.
//! Sealed damage may hold any state, so there the checks are for panics, memory and the error's type.

mod grown;
mod harm;
mod history;

use arbitrary::{Result, Unstructured};
use brownout::{Engine, EntityId, Error, Timestamp};
use brownout_sim::{Disk, Fault, Rng};

use self::harm::{Harm, log_end};
use self::history::{ENTITIES, History, State};
use crate::files::Files;
use crate::memory::Allowance;

const STORE: &str = "db";
const REPAIRED: &str = "repaired";
/// It covers what the simulated disk holds of the files that are written meanwhile.
const RECOVERY: Allowance = Allowance { fixed_bytes: 256 << 10, per_input_byte: 32 };

struct Wreck {
    history: History,
    harm: Harm,
    files: Files,
    disk: Disk,
}

/// The input spells out a short history, and then the damage.
pub fn recover_small(u: &mut Unstructured) -> Result<()> {
    let history = History::build(u)?;
    recover(u, history)
}

/// The input is the seed of a long history, and then the damage. Where it ends, the seed goes on.
pub fn recover_grown(u: &mut Unstructured) -> Result<()> {
    let mut rng = Rng::new(u.arbitrary::<u32>()?.into());
    let history = grown::history(&mut rng)?;
    let damage = [u.bytes(u.len())?, &rng.bytes(256)].concat();
    recover(&mut Unstructured::new(&damage), history)
}

fn recover(u: &mut Unstructured, history: History) -> Result<()> {
    let mut files = history.files.clone();
    let harm = Harm::inflict(u, &mut files)?;
    let wreck = Wreck { disk: files.mount(), history, harm, files };

    let builder = || wreck.history.builder(&wreck.disk, STORE);
    let verified = wreck.attempt(|| builder().verify());
    if let Some(report) = &verified {
        let is_fatal = report.findings.iter().any(|finding| !finding.survivable);
        assert!(report.recovers || is_fatal, "verify gives no cause: {report:?}");
    }
    wreck.repair();
    let (entity, at) = (*u.choose(&ENTITIES)?, Timestamp::default());
    let looked_up = wreck.attempt(|| builder().lookup(entity, at)).map(|found| found.readings);
    assert!(
        Files::of(&wreck.disk, STORE) == wreck.files,
        "verify, repair or lookup changed the store"
    );

    wreck.disk.inject(Fault::IoError, u.int_in_range(0..=63)?);
    let despite_error = builder().read_only(true).open().map(|engine| State::of(&engine));
    wreck.disk.clear_faults();

    let opened = wreck.attempt(|| builder().open());
    if harm != Harm::Sealed {
        let foreseen = verified.is_some_and(|report| report.recovers);
        assert_eq!(foreseen, opened.is_some(), "verify and open disagree: {}", wreck.describe());
    }
    match opened {
        Some(engine) => {
            let agrees = looked_up == Some(engine.read_named(entity, at));
            assert!(
                agrees || harm == Harm::Sealed,
                "lookup and open disagree: {}",
                wreck.describe()
            );
            assert!(
                harm == Harm::Sealed
                    || despite_error.ok().is_none_or(|it| it == State::of(&engine)),
                "an I/O error gave a reader another state: {}",
                wreck.describe()
            );
            wreck.check_state(&State::of(&engine), engine.recovery_report().torn_tail.is_some());
            wreck.carry_on(engine);
        }
        None => assert_ne!(harm, Harm::OneObject, "one damaged object must cost nothing"),
    }
    Ok(())
}

impl Wreck {
    fn describe(&self) -> String {
        let History { closed, files, states, .. } = &self.history;
        let (end, changes) =
            (if *closed { "closed" } else { "killed" }, self.files.changes_since(files));
        format!("{:?} in a {end} store that held {:?}{changes}", self.harm, states.last())
    }

    /// The result of a call that may be refused, but only with an error that speaks of damage.
    fn attempt<T>(&self, call: impl FnOnce() -> brownout::Result<T>) -> Option<T> {
        match RECOVERY.enforce(self.files.bytes(), call) {
            Ok(value) => Some(value),
            Err(Error::NewerFormat { .. } | Error::NotAStore { .. }) => None,
            Err(error) if error.is_damage() || error.to_string().contains("is newer than") => None,
            Err(error) => panic!("damage is reported as {error:?}"),
        }
    }

    fn check_state(&self, found: &State, reports_a_loss: bool) {
        let states = &self.history.states;
        if self.harm == Harm::Sealed || states.last() == Some(found) {
            return;
        }
        assert!(states.contains(found), "{found:?} never was: {}", self.describe());
        let has_mark = self.files.0.keys().any(|path| path.extension() == Some("mark".as_ref()));
        assert!(
            !(self.history.closed && has_mark),
            "a closed store went back: {}",
            self.describe()
        );
        // Past its mark, a log whose end is blank is the same bytes as one that never got further.
        let is_erased = log_end(&self.files) < log_end(&self.history.files);
        assert!(reports_a_loss || is_erased, "silently back to {found:?}: {}", self.describe());
        if self.harm != Harm::Files {
            let before = states.iter().rfind(|&state| Some(state) != states.last());
            let is_last_commit = !self.history.closed && before == Some(found);
            assert!(
                self.harm == Harm::OneBit && is_last_commit,
                "too great a loss: {}",
                self.describe()
            );
        }
    }

    fn repair(&self) {
        let source = self.history.builder(&self.disk, STORE);
        let Some(report) = self.attempt(|| source.repair(REPAIRED)) else {
            assert_ne!(self.harm, Harm::OneObject, "one damaged object must cost nothing");
            return;
        };
        let repaired = self.history.builder(&self.disk, REPAIRED).read_only(true);
        let engine = repaired.open().expect("a repaired store opens");
        assert_eq!(engine.recovery_report().rejected, []);
        let status = engine.status();
        assert_eq!((status.events, status.entries), (report.events, report.entries));
        if report.losses.iter().all(|loss| loss.contains("stays behind")) {
            self.check_state(&State::of(&engine), false);
        }
    }

    /// A store that has opened can be read, written, rolled back and opened again.
    fn carry_on(&self, engine: Engine) {
        let (entity, now) = (EntityId::new(1), self.disk.env().now());
        let schema = engine.schema();
        let work = || {
            for signal in schema.signals() {
                engine.top(signal.name(), 3, Timestamp::default())?;
                engine.record(signal.name(), entity, 1.0, now)?;
            }
            assert_eq!(engine.read_entity(entity, now).len(), schema.signals().len());
            engine.checkpoint()?;
            if let Some(named) = engine.checkpoints().first() {
                self.attempt(|| engine.rollback(named.id));
            }
            let state = State::of(&engine);
            engine.close()?;
            Ok::<_, Error>((state, State::of(&self.history.builder(&self.disk, STORE).open()?)))
        };
        match work() {
            Ok((closed, reopened)) => assert_eq!(closed, reopened),
            Err(error) => assert_eq!(self.harm, Harm::Sealed, "the store cannot go on: {error}"),
        }
    }
}
