//! One thread's calls on the engine, and the record of what they returned.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use brownout::storage::{Tag, encode_key};
use brownout::transfer::import;
use brownout::{
    Batch, CheckpointInfo, Engine, EntityId, Env, Error, Event, Generation, Result, Selection,
    Window,
};

use super::coroutine::Request;
use super::history::{Effect, NEVER, Record};
use super::model::{Change, Fact, Listed, Reply, Row};
use super::ops::{
    Call, DB, EventSpec, FIRST_NAMED, MAX_THREADS, NOW, SIGNALS, ThreadsConfig, entity_text, schema,
};
use super::scheduler::request;
use crate::Disk;

/// What the threads of one life of the store share.
pub(crate) struct Shared {
    pub(super) engine: Engine,
    pub(super) disk: Disk,
    pub(super) config: ThreadsConfig,
    /// That of another process, which only reads.
    pub(super) reader: Env,
    pub(super) journal: RefCell<Journal>,
    /// Counts the exports of all lives, so that each has a name of its own.
    pub(super) exports: Rc<Cell<u32>>,
}

/// What has happened in this round, up to a crash.
#[derive(Default)]
pub(super) struct Journal {
    clock: u32,
    pub records: Vec<Record>,
    /// What the trace has yet to show.
    pub news: Vec<News>,
    /// Each failed call's error, and whether it was background work, which changes no state.
    pub errors: Vec<(Error, bool)>,
}

pub(super) enum News {
    /// A thread, and the index of its call.
    Began(usize, usize),
    /// The index of a record.
    Returned(usize),
    /// A thread, and the index of its error.
    Failed(usize, usize),
    Finished(usize),
}

impl Journal {
    fn now(&mut self) -> u32 {
        self.clock += 1;
        self.clock
    }
}

pub(super) struct Client {
    pub shared: Rc<Shared>,
    pub thread: usize,
}

impl Client {
    /// Makes the calls in turn. It stops at a crash, and after a call that leaves a change in doubt.
    pub fn run(&self, calls: &[Call]) {
        let Shared { disk, journal, .. } = &*self.shared;
        for (index, call) in calls.iter().enumerate() {
            if disk.is_halted() {
                return;
            }
            journal.borrow_mut().news.push(News::Began(self.thread, index));
            request(Request::Pause);
            let result = self.call(call);
            if disk.is_halted() {
                return;
            }
            let is_background =
                matches!(call, Call::Tick { .. } | Call::Checkpoint | Call::Compact);
            let Journal { news, errors, .. } = &mut *journal.borrow_mut();
            match result {
                Ok(()) if is_background => news.push(News::Finished(self.thread)),
                Ok(()) => {}
                Err(error) => {
                    news.push(News::Failed(self.thread, errors.len()));
                    errors.push((error, is_background));
                    if !is_background {
                        return;
                    }
                }
            }
        }
    }

    fn call(&self, call: &Call) -> Result<()> {
        let Shared { engine, config, reader, exports, .. } = &*self.shared;
        let done = |()| Reply::Done;
        match *call {
            Call::Commit { ref events, bookmark } => {
                let change = Change::Commit { events: events.clone(), bookmark };
                self.change(change, || commit(engine, events, bookmark))
            }
            Call::ReadAll => self.read(|| Ok(vec![rows(engine)])),
            Call::Read { entity } => self.read(|| Ok(vec![rows_of(engine, entity)])),
            Call::Status => self.read(|| Ok(vec![totals(engine)])),
            Call::Bookmark => self.read(|| Ok(vec![Fact::Bookmark(engine.bookmark())])),
            Call::Tick { steps } => (0..steps).try_for_each(|_| engine.tick().map(drop)),
            Call::Checkpoint => engine.checkpoint(),
            Call::Compact => Ok(engine.storage().compact()?),
            Call::Name { pinned } => self.change(Change::Name { pinned }, || {
                let create = if pinned {
                    Engine::create_pinned_checkpoint
                } else {
                    Engine::create_checkpoint
                };
                Ok(Reply::Named(listed(&create(engine, Some("named"))?)))
            }),
            Call::Pin { nth, pinned } => self.change_nth(
                nth,
                |id| Change::Pin { id, pinned },
                |id| engine.pin_checkpoint(id, pinned).map(done),
            ),
            Call::Forget { nth } => self.change_nth(
                nth,
                |id| Change::Forget { id },
                |id| engine.delete_checkpoint(id).map(done),
            ),
            Call::Rollback { nth } => self.change_nth(
                nth,
                |id| Change::Rollback { id },
                |id| Ok(Reply::RolledBack { undo: engine.rollback(id)?.undo.as_ref().map(listed) }),
            ),
            Call::Delete { entity } => self.change(Change::Delete { entity }, || {
                let one = |entity| Selection::Name(entity_text(entity));
                let applied =
                    engine.delete(&entity.map_or(Selection::KeyPrefix(Vec::new()), one))?;
                Ok(Reply::Deleted {
                    entries: applied.entries,
                    undo: applied.undo.as_ref().map(listed),
                })
            }),
            Call::AddSignals { signals } => self.change(Change::AddSignals { signals }, || {
                engine.add_signals(&schema(signals)).map(done)
            }),
            Call::Signals => self.read(|| Ok(vec![signals(engine)])),
            Call::Put { value } => {
                self.change(Change::Put { thread: self.thread, value }, || self.put(value))
            }
            Call::Export => self.read(|| {
                let number = exports.replace(exports.get() + 1);
                let [export, copy] = ["export", "import"].map(|name| format!("{name}{number}"));
                engine.export(&export)?;
                import(reader, &export, &copy)?;
                Ok(everything(&config.builder(copy, reader).read_only(true).open()?))
            }),
            // It sees a commit as soon as that is in the log, and so before the writer's own readers
            // do. Only its start bounds its instant.
            Call::OpenReadOnly => self.read_until(Some(NEVER), || {
                Ok(contents(&config.builder(DB, reader).read_only(true).open()?))
            }),
        }
    }

    fn read(&self, read: impl FnOnce() -> Result<Vec<Fact>>) -> Result<()> {
        self.read_until(None, read)
    }

    fn read_until(&self, end: Option<u32>, read: impl FnOnce() -> Result<Vec<Fact>>) -> Result<()> {
        let started = self.shared.journal.borrow_mut().now();
        let effect = Effect::Read(read()?);
        if !self.shared.disk.is_halted() {
            let journal = &mut *self.shared.journal.borrow_mut();
            let returned = end.unwrap_or_else(|| journal.now());
            journal.news.push(News::Returned(journal.records.len()));
            journal.records.push(Record { thread: self.thread, started, returned, effect });
        }
        Ok(())
    }

    fn change(&self, change: Change, call: impl FnOnce() -> Result<Reply>) -> Result<()> {
        let index = {
            let journal = &mut *self.shared.journal.borrow_mut();
            let (started, effect) = (journal.now(), Effect::Change(change, None));
            journal.records.push(Record { thread: self.thread, started, returned: NEVER, effect });
            journal.records.len() - 1
        };
        let reply = match call() {
            Err(Error::UnknownSignal(_) | Error::UnknownCheckpoint(_)) => Reply::Refused,
            other => other?,
        };
        // Whatever the engine does after a crash, a real process would not have lived to do.
        if !self.shared.disk.is_halted() {
            let journal = &mut *self.shared.journal.borrow_mut();
            journal.records[index].returned = journal.now();
            if let Effect::Change(_, slot) = &mut journal.records[index].effect {
                *slot = Some(reply);
            }
            journal.news.push(News::Returned(index));
        }
        Ok(())
    }

    /// Lists the checkpoints, and makes a change to one of them, which may be gone by then.
    fn change_nth(
        &self,
        nth: u8,
        change: impl FnOnce(u64) -> Change,
        call: impl FnOnce(Generation) -> Result<Reply>,
    ) -> Result<()> {
        let mut chosen = None;
        self.read(|| {
            let all = self.shared.engine.checkpoints();
            chosen = usize::from(nth).checked_rem(all.len()).map(|at| all[at].id);
            Ok(vec![Fact::Checkpoints(all.iter().map(listed).collect())])
        })?;
        let chosen = chosen.filter(|_| !self.shared.disk.is_halted());
        chosen.map_or(Ok(()), |id| self.change(change(id.get()), || call(id)))
    }

    fn put(&self, value: u8) -> Result<Reply> {
        let (storage, key) = (self.shared.engine.storage(), key_of(self.thread));
        storage.put(&key, &[value])?;
        storage.flush()?;
        // The model never refuses a put, so a value that does not read back fails the check.
        Ok(if storage.get(&key)? == Some(vec![value]) { Reply::Done } else { Reply::Refused })
    }
}

fn commit(engine: &Engine, events: &[EventSpec], bookmark: Option<u8>) -> Result<Reply> {
    let mut batch = Batch::new();
    for spec in events {
        let (signal, entity) = (SIGNALS[usize::from(spec.signal())], entity_text(spec.entity));
        let event = Event::named(signal, &entity, spec.weight.into(), NOW);
        batch.push(spec.id().map_or(event, |id| event.with_id(id.into())));
    }
    if let Some(bookmark) = bookmark {
        batch.set_bookmark([bookmark]);
    }
    let receipt = engine.commit(batch)?;
    Ok(Reply::Receipt {
        accepted: receipt.accepted as u64,
        duplicates: receipt.duplicates as u64,
        sequence: receipt.sequence.get(),
        events: receipt.total_events,
    })
}

fn key_of(thread: usize) -> Vec<u8> {
    encode_key(EntityId::new(thread as u64 + 1), Tag::Meta, b"value")
}

fn listed(info: &CheckpointInfo) -> Listed {
    let &CheckpointInfo { id, pinned, sequence, events, entries, .. } = info;
    Listed { id: Some(id.get()), pinned, sequence: sequence.get(), events, entries }
}

fn totals(engine: &Engine) -> Fact {
    let status = engine.status();
    let (sequence, events, entries) = (status.wal_sequence.get(), status.events, status.entries);
    Fact::Totals { sequence, events, entries }
}

fn signals(engine: &Engine) -> Fact {
    Fact::Signals(engine.schema().signals().len() as u8)
}

fn rows(engine: &Engine) -> Fact {
    let row = |entry: &brownout::Entry| Row {
        entity: entry.entity().get().checked_sub(1).map_or(FIRST_NAMED, |number| number as u8),
        signal: entry.signal().get() as u8,
        count: entry.count(Window::AllTime, NOW),
        sum: entry.scores()[0],
    };
    Fact::Rows(engine.entries().iter().map(row).collect())
}

fn rows_of(engine: &Engine, entity: u8) -> Fact {
    let row = |reading: &brownout::Reading| Row {
        entity,
        signal: SIGNALS.iter().take_while(|&&name| name != reading.signal).count() as u8,
        count: reading.counts.last().map_or(0, |&(_, count)| count),
        sum: reading.scores[0],
    };
    Fact::RowsOf(entity, engine.read_named(&entity_text(entity), NOW).iter().map(row).collect())
}

/// What events, deletions and rollbacks have made of an engine that no other thread is using.
fn contents(engine: &Engine) -> Vec<Fact> {
    vec![totals(engine), rows(engine), Fact::Bookmark(engine.bookmark())]
}

/// Its [`contents`], signals and checkpoints.
pub(super) fn everything(engine: &Engine) -> Vec<Fact> {
    let mut facts = contents(engine);
    facts.push(signals(engine));
    facts.push(Fact::Checkpoints(engine.checkpoints().iter().map(listed).collect()));
    facts
}

pub(super) fn values(engine: &Engine) -> Result<Fact> {
    let values = (0..MAX_THREADS).map(|thread| Ok(engine.storage().get(&key_of(thread))?));
    values.collect::<Result<_>>().map(Fact::Values)
}
