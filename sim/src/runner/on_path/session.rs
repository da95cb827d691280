//! One run's processes, one after another, or the transcript that stands in for them.

use std::io;
use std::sync::Arc;

use brownout_tracer::directory;
use serde_json::value::RawValue;

use super::fork_server::ForkServer;
use super::mirror::Mirror;
use super::process::Process;
use super::protocol::{Reply, Request, Start};
use crate::case::transcript::{Answer, Exchange, Question, Transcript};
use crate::check::invariant::HARNESS;
use crate::runner::Limits;
use crate::{Disk, Error, Result, Run};

/// The operations that a model has been given, as JSON.
pub(super) type History = Vec<Arc<RawValue>>;

/// Where a run's answers come from.
#[derive(Clone, Default)]
pub(super) enum Source {
    #[default]
    Live,
    Transcript(Arc<Transcript>),
    /// The transcript, up to its last opening. The store itself then finds the same directory.
    UntilLastLife(Arc<Transcript>),
}

pub(super) struct Session {
    /// Without one, it can only play transcripts.
    server: io::Result<ForkServer>,
    limits: Limits,
    source: Source,
    process: Option<Process>,
    mirror: Option<Mirror>,
    /// The model that the process has.
    model: History,
    notes: serde_json::Value,
    /// Whether the disk halted in the step that last changed them.
    was_cut_short: bool,
    exchanges: Vec<Arc<Exchange>>,
    /// A failure that came where the runner takes none, and that the next question raises.
    pub postponed: Option<Error>,
    /// Whether the subject has accepted the last error.
    pub accepted: bool,
    /// Of the generated workload.
    pub digest: u64,
}

impl Session {
    pub fn new(server: io::Result<ForkServer>, limits: Limits) -> Self {
        Self {
            server,
            limits,
            source: Source::Live,
            process: None,
            mirror: None,
            model: Vec::new(),
            notes: serde_json::Value::Null,
            was_cut_short: false,
            exchanges: Vec::new(),
            postponed: None,
            accepted: false,
            digest: 0,
        }
    }

    /// Prepares for a run.
    pub fn begin(&mut self, source: Source) {
        (self.source, self.digest) = (source, 0);
        self.forget();
    }

    /// Starts the transcript afresh, as a run begins.
    pub fn forget(&mut self) {
        self.postponed = None;
        self.exchanges.clear();
    }

    pub fn give_up_server(&mut self) -> Option<ForkServer> {
        self.end_life();
        std::mem::replace(&mut self.server, Err(io::ErrorKind::NotConnected.into())).ok()
    }

    /// All that the run has asked, and been answered.
    pub fn transcript(&mut self) -> Transcript {
        let output = match (&self.source, &self.server) {
            (Source::Transcript(saved), _) => saved.output.clone(),
            (_, server) => server.iter().flat_map(ForkServer::output).collect(),
        };
        Transcript::new(std::mem::take(&mut self.exchanges), output)
    }

    /// Makes ready for the question `Open`: a process, in a directory that holds what the disk does.
    pub fn begin_life(&mut self, disk: &Disk, fresh: bool) -> io::Result<()> {
        self.end_life();
        let mut machine = disk.machine();
        let mirror = match &mut self.mirror {
            Some(mirror) if !fresh => mirror,
            mirror => {
                self.notes = serde_json::Value::Null;
                mirror.insert(Mirror::new(&mut machine.image)?)
            }
        };
        let contents = mirror.begin_life(&machine.image);
        self.model.clear();
        match &self.source {
            Source::Transcript(_) => return Ok(()),
            Source::UntilLastLife(saved) if self.exchanges.len() < saved.last_life() => {
                return Ok(());
            }
            _ => {}
        }
        let server = self.server.as_mut().map_err(|error| io::Error::other(error.to_string()))?;
        let tree = mirror.tree(&machine.image);
        tree.validate().map_err(io::Error::other)?;
        directory::remove(&server.root.path)?;
        directory::write(&tree, &server.root.path)?;
        self.process = Some(Process::start(server, contents, self.limits)?);
        Ok(())
    }

    pub fn end_life(&mut self) {
        if let Some((mut process, server)) = self.process.take().zip(self.server.as_mut().ok()) {
            let _ = process.end(server);
        }
    }

    /// Asks, and makes the calls that came before the answer on the run's disk. If that halts, the
    /// answer is an error.
    pub fn ask<Config>(
        &mut self,
        question: Question,
        data: Option<&RawValue>,
        model: Option<&History>,
        run: &Run<Config, ()>,
    ) -> Result<Reply> {
        self.postponed.take().map_or(Ok(()), Err)?;
        let (exchange, mut reply) = match self.ask_process(question, data, model, run) {
            Some(asked) => asked,
            None => self.look_up(question)?,
        };
        self.exchanges.push(exchange.clone());
        let mut machine = run.disk.machine();
        let played = self.mirror.as_mut().map(|mirror| mirror.play(&mut machine, &exchange));
        played.transpose().map_err(|error| Error::violation(HARNESS, error.to_string()))?;
        if let Some((notes,)) = reply.notes.take() {
            self.notes = notes;
            self.was_cut_short = machine.halted;
        }
        if machine.halted {
            return Err(Error::new("the simulated machine has crashed"));
        }
        self.accepted = matches!(reply.answer, Answer::Error { accepted: true, .. });
        Ok(reply)
    }

    fn ask_process<Config>(
        &mut self,
        question: Question,
        data: Option<&RawValue>,
        model: Option<&History>,
        run: &Run<Config, ()>,
    ) -> Option<(Arc<Exchange>, Reply)> {
        let (process, server) = self.process.as_mut().zip(self.server.as_mut().ok())?;
        let model = model.map(|model| {
            let kept = self.model.iter().zip(model).take_while(|(a, b)| Arc::ptr_eq(a, b)).count();
            self.model.truncate(kept);
            self.model.extend_from_slice(&model[kept..]);
            (kept, model[kept..].iter().map(|op| &**op).collect())
        });
        let start = matches!(question, Question::Create | Question::Open).then(|| Start {
            profile: run.profile,
            fresh: run.fresh,
            notes: self.notes.clone(),
            was_cut_short: self.was_cut_short,
        });
        let (faulted, in_epilogue) = (run.faulted, run.in_epilogue);
        let request = Request { question, data, start, model, faulted, in_epilogue };
        let faults = run.disk.machine().plan.waiting.iter().map(|waiting| waiting.0).collect();
        let (exchange, reply) = process.ask(server, &request, faults);
        Some((Arc::new(exchange), reply))
    }

    fn look_up(&self, question: Question) -> Result<(Arc<Exchange>, Reply)> {
        let (Source::Transcript(saved) | Source::UntilLastLife(saved)) = &self.source else {
            return Err(Error::violation(HARNESS, "the store has no process"));
        };
        match saved.exchanges.get(self.exchanges.len()) {
            Some(next) if next.question == question => {
                Ok((next.clone(), next.answer.clone().into()))
            }
            _ => Err(Error::violation(HARNESS, "the case's trace does not fit its steps")),
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end_life();
    }
}
