//! One thread's means of making runs: the remote subject, and a fork server on loan.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use brownout_model::image::Choice;
use brownout_model::profile::Platform;
use brownout_tracer::directory;

use super::fork_server::ForkServer;
use super::process::Process;
use super::remote::Remote;
use super::session::{Session, Source};
use crate::case::CaseOf;
use crate::case::transcript::Transcript;
use crate::locks::locked;
use crate::minimise::workload::Rerun;
use crate::runner::Limits;
use crate::runner::driver::{Ran, RunOutcome, Runner};
use crate::runner::execution::Keep;
use crate::runner::exhaustive::{Explored, Search};
use crate::runner::origin::Origin;
use crate::runner::relaunch::Relaunch;
use crate::subject::{Hosted, Tally};

/// What all of a subject's rigs share.
pub(super) struct Setup {
    relaunch: Relaunch,
    limits: Limits,
    idle: Mutex<Vec<ForkServer>>,
}

impl Setup {
    /// Traces one process, so that a system that cannot is an error now, and no seed's failure.
    pub fn new(relaunch: Relaunch, limits: Limits) -> io::Result<Self> {
        let mut server = ForkServer::new(relaunch.clone())?;
        directory::write(&Default::default(), &server.root.path)?;
        Process::start(&mut server, Vec::new(), limits)?.end(&mut server)?;
        Ok(Self { relaunch, limits, idle: Mutex::new(vec![server]) })
    }

    fn idle(&self) -> MutexGuard<'_, Vec<ForkServer>> {
        locked(&self.idle)
    }
}

pub(super) struct Rig<'h, S: Hosted> {
    remote: Remote<S>,
    platform: Platform,
    setup: Option<&'h Setup>,
}

/// A run that has been made.
pub(super) struct Tried<S: Hosted> {
    pub outcome: RunOutcome,
    /// It does the same, and stops where the run did.
    pub case: Option<CaseOf<S>>,
    pub transcript: Arc<Transcript>,
}

impl<'h, S: Hosted> Rig<'h, S> {
    /// Without a `setup` it can only play transcripts.
    pub fn new(subject: Arc<S>, platform: Platform, setup: Option<&'h Setup>) -> Self {
        let server = match setup {
            Some(setup) => {
                let idle = setup.idle().pop();
                idle.map_or_else(|| ForkServer::new(setup.relaunch.clone()), Ok)
            }
            None => Err(io::Error::other("this program cannot start a store's process")),
        };
        let session = Session::new(server, setup.map(|it| it.limits).unwrap_or_default());
        Self { remote: Remote::new(subject, session), platform, setup }
    }

    fn runner(&self, source: Source) -> Runner<'_, Remote<S>> {
        self.remote.session().begin(source);
        Runner::new(&self.remote, self.platform)
    }

    /// Its digest is that of its workload, since its calls need not be the same twice.
    pub fn seed(&self, origin: Origin, trace: bool, tally: &mut Tally) -> Tried<S> {
        let keep = Keep { trace, steps: true, ..Keep::default() };
        let mut ran = self.runner(Source::Live).drive(origin, keep, tally);
        ran.outcome.digest = self.remote.session().digest;
        self.conclude(ran)
    }

    pub fn case(&self, case: &CaseOf<S>, source: Source, trace: bool) -> Tried<S> {
        let keep = Keep { trace, steps: true, ..Keep::default() };
        let mut tried = self.conclude(self.runner(source).case(case, keep, &mut Tally::default()));
        tried.outcome.notes.extend(tried.case.iter().flat_map(|happened| case.missed_in(happened)));
        tried
    }

    /// Also returns what each power loss took.
    pub fn attempt(&self, case: &CaseOf<S>, source: Source) -> (Tried<S>, Vec<(usize, Choice)>) {
        let keep = Keep { steps: true, ..Keep::default() };
        let mut ran = self.runner(source).case(case, keep, &mut Tally::default());
        let choices = std::mem::take(&mut ran.kept.choices);
        (self.conclude(ran), choices)
    }

    /// Also returns the transcript of the search's last run.
    pub fn exhaust(&self, seed: u64, search: Search) -> Option<(Explored, Arc<Transcript>)> {
        let mut explored = self.runner(Source::Live).exhaust(seed, search)?;
        let mut session = self.remote.session();
        explored.digest = session.digest;
        Some((explored, Arc::new(session.transcript())))
    }

    pub fn simplify(&self, op: &S::Op) -> Vec<S::Op> {
        Runner::new(&self.remote, self.platform).simplify(op)
    }

    fn conclude(&self, Ran { mut outcome, case, .. }: Ran<Remote<S>>) -> Tried<S> {
        let transcript = Arc::new(self.remote.session().transcript());
        if outcome.violation.is_some() && !transcript.output.is_empty() {
            let lines = transcript.output.join("\n");
            outcome.notes.push(format!("the store's last process printed:\n{lines}"));
        }
        Tried { outcome, case, transcript }
    }
}

impl<S: Hosted> Drop for Rig<'_, S> {
    fn drop(&mut self) {
        if let Some((setup, server)) = self.setup.zip(self.remote.session().give_up_server()) {
            setup.idle().push(server);
        }
    }
}
