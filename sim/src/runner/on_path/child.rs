//! The other side: the fork server's loop, and the process in which a store lives.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{panic, thread};

use brownout_tracer::live::{self, Forked, exit_now};
use serde_json::value::RawValue;

use super::protocol::{self, Hello, MARKER, Reply, Request, STORE, Start};
use crate::case::transcript::{Answer, Question};
use crate::check::Violation;
use crate::check::invariant::{HARNESS, PANIC};
use crate::locks::locked;
use crate::runner::panics::{catch, install_hook};
use crate::subject::{Home, Hosted};
use crate::{Ack, Data, Disk, Error, Restart, Result, Run, RunOf};

const STACK_BYTES: usize = 16 << 20;

/// Gives the parent a process whenever it asks for one, until it goes away.
pub(super) fn serve<S: Hosted>(subject: &S, folder: &Path) -> ! {
    let Err(error) = fork_on_request(subject, folder);
    end_with(Err(error))
}

fn fork_on_request<S: Hosted>(subject: &S, folder: &Path) -> io::Result<Infallible> {
    loop {
        let mut socket = protocol::at_socket(folder, UnixStream::connect)?;
        socket.read_exact(&mut [0])?;
        let is_server = match live::fork()? {
            Forked::Parent => continue,
            Forked::Child => false,
            Forked::HasThreads => true,
        };
        // On a thread of its own, the store is outside any async runtime that the test has entered.
        thread::scope(|scope| {
            let store = thread::Builder::new().name("store".to_owned()).stack_size(STACK_BYTES);
            let host = move || end_with(host(subject, folder, socket, is_server));
            store.spawn_scoped(scope, host).map(drop)
        })?;
        exit_now(1);
    }
}

fn end_with(result: io::Result<()>) -> ! {
    if let Err(error) = &result {
        let _ = writeln!(io::stderr(), "{error}");
    }
    exit_now(result.is_err().into())
}

/// The way back to the parent.
struct Line {
    socket: UnixStream,
    marker: File,
}

impl Line {
    /// The mark tells the tracer which calls came before the reply.
    fn reply(&mut self, reply: &Reply, marked: bool) -> io::Result<()> {
        if marked {
            self.marker.write_all(b".")?;
        }
        protocol::send(&self.socket, reply)
    }
}

fn host<S: Hosted>(
    subject: &S,
    folder: &Path,
    socket: UnixStream,
    is_server: bool,
) -> io::Result<()> {
    let own = std::fs::read_link("/proc/thread-self")?;
    let thread = own.file_name().and_then(|id| id.to_str()?.parse().ok()).unwrap_or(0);
    let marker = File::options().write(true).open(folder.join(MARKER))?;
    let mut requests = BufReader::new(socket.try_clone()?);
    protocol::send(&socket, &Hello { process: std::process::id() as i32, thread, is_server })?;
    let line = Arc::new(Mutex::new(Line { socket, marker }));
    report_other_threads(line.clone());

    // The first request comes once the tracer is there.
    requests.fill_buf()?;
    live::confine()?;
    let (mut life, mut text) = (None, String::new());
    while requests.read_line(&mut text)? > 0 {
        let request: Request = serde_json::from_str(&text)?;
        let reply = answer(subject, &mut life, &request, folder);
        let mut line = locked(&line);
        line.reply(&reply, request.question.is_marked())?;
        text.clear();
    }
    Ok(())
}

/// A panic on any of the store's own threads answers the request that is under way, or the next.
fn report_other_threads(line: Arc<Mutex<Line>>) {
    install_hook();
    let (caller, previous) = (thread::current().id(), panic::take_hook());
    panic::set_hook(Box::new(move |info| {
        if thread::current().id() == caller {
            return previous(info);
        }
        let place = info.location().map(|place| format!(" at {place}")).unwrap_or_default();
        let text = info.payload_as_str().unwrap_or("(no message)");
        let message = format!("a thread of the store panicked{place}: {text}");
        let reply = Answer::broken(Violation::new(PANIC, message)).into();
        let mut line = locked(&line);
        end_with(line.reply(&reply, true));
    }));
}

/// A store from its opening on, and the model that it was last held against.
struct Life<S: Hosted> {
    run: RunOf<S>,
    store: Option<S::Store>,
    observed: Option<S::Observed>,
    model: S::Model,
    ops: Vec<S::Op>,
    /// As the parent has them.
    notes: serde_json::Value,
}

fn answer<S: Hosted>(
    subject: &S,
    life: &mut Option<Life<S>>,
    request: &Request,
    folder: &Path,
) -> Reply {
    let result = catch(|| {
        if let Some(start) = &request.start {
            *life = Some(Life::new(subject, parse(request.data)?, start, folder));
        }
        life.as_mut().ok_or_else(out_of_turn)?.answer(subject, request)
    });
    let answer = result.unwrap_or_else(|error| match Violation::raise(error) {
        Ok(error) => {
            let accepted = life.as_ref().is_some_and(|it| subject.accepts_error(&error, &it.run));
            Answer::Error { message: error.to_string(), accepted }
        }
        Err(violation) => Answer::broken(violation),
    });
    let Some(Life { run, notes, .. }) = life else { return answer.into() };
    let tally = std::mem::take(&mut run.tally);
    let owned = |(name, count): (&str, u64)| (name.to_owned(), count);
    let has_changed = *notes != run.scratch.notes;
    notes.clone_from(&run.scratch.notes);
    Reply {
        answer,
        notes: has_changed.then(|| (notes.clone(),)),
        counters: tally.counters.iter().map(owned).collect(),
        faults: tally.faults.iter().map(owned).collect(),
    }
}

impl<S: Hosted> Life<S> {
    fn new(subject: &S, config: S::Config, start: &Start, folder: &Path) -> Self {
        let model = subject.model(&config);
        let mut run = Run::new(config, Disk::new(start.profile, 0), start.profile);
        let (notes, was_cut_short) = (start.notes.clone(), start.was_cut_short);
        run.scratch = Home { dir: folder.join(STORE), notes: notes.clone(), was_cut_short };
        run.fresh = start.fresh;
        Self { run, store: None, observed: None, model, ops: Vec::new(), notes }
    }

    fn answer(&mut self, subject: &S, request: &Request) -> Result<Answer> {
        (self.run.faulted, self.run.in_epilogue) = (request.faulted, request.in_epilogue);
        if let Some((kept, more)) = &request.model {
            self.follow(subject, *kept, more)?;
        }
        let Self { run, store, observed, model, .. } = self;
        let mut ack = Ack::Buffered;
        match (request.question, store.as_mut(), observed.as_ref()) {
            (Question::Create, None, _) => subject.create(&run.scratch.dir)?,
            (Question::Open, None, _) => *store = Some(subject.open(run)?),
            (Question::Apply, Some(store), _) => {
                ack = subject.apply(store, &parse(request.data)?, run)?;
            }
            (Question::AfterApply, Some(store), _) => {
                subject.after_apply(store, &parse(request.data)?, model, run)?;
            }
            (Question::Observe, Some(store), _) => *observed = Some(subject.observe(store, run)?),
            (Question::Matches, _, Some(observed)) => {
                return Ok(Answer::Matches(subject.matches(model, observed, run)));
            }
            (Question::Mismatch, _, Some(observed)) => {
                let states = subject.mismatch(model, observed, run);
                return Ok(Answer::States(states.expected, states.found));
            }
            (Question::AfterRecovery, Some(store), Some(observed)) => {
                subject.after_recovery(store, model, observed, run)?;
            }
            (Question::Close, ..) => {
                ack = subject.close(store.take().ok_or_else(out_of_turn)?, run)?
            }
            (Question::Finish, ..) => subject.finish(store.take().ok_or_else(out_of_turn)?, run)?,
            _ => return Err(out_of_turn()),
        }
        Ok(match (run.requested.take(), ack) {
            (Some(Restart::PowerLoss), Ack::Durable) => Answer::DurableThenPowerLoss,
            (Some(Restart::PowerLossLosingAll), Ack::Durable) => Answer::DurableThenLossOfAll,
            (Some(_), _) => return Err(out_of_turn()),
            (None, Ack::Durable) => Answer::Durable,
            (None, Ack::Buffered) => Answer::Done,
        })
    }

    /// Makes the model that of its first `kept` operations, and `more`.
    fn follow(&mut self, subject: &S, kept: usize, more: &[&RawValue]) -> Result<()> {
        if kept < self.ops.len() {
            self.ops.truncate(kept);
            self.model = subject.model(&self.run.config);
            self.ops.iter().for_each(|op| subject.update(&mut self.model, op));
        }
        for &op in more {
            let op = parse(Some(op))?;
            subject.update(&mut self.model, &op);
            self.ops.push(op);
        }
        Ok(())
    }
}

fn parse<T: Data>(data: Option<&RawValue>) -> Result<T> {
    let text = data.map_or("null", RawValue::get);
    serde_json::from_str(text).map_err(|error| {
        let message = format!("an operation does not come back from its JSON, {text:.80}: {error}");
        Error::violation(HARNESS, message)
    })
}

fn out_of_turn() -> Error {
    Error::violation(HARNESS, "the store's process was asked for what it cannot do now")
}
