//! Dates what a client prints from the server's reply, and not from the moment of printing.
//!
//! The server stops before each reply. All that the client has printed by then came from an earlier
//! one, so the dates do not depend on how fast either of them runs.

use std::io::{self, PipeReader, Read};
use std::sync::{Mutex, MutexGuard, PoisonError};

use brownout_model::trace::{Call, Op, Recording};

use crate::effects;
use crate::tracee::Tracee;

/// What the client of a traced server has printed, and when.
#[derive(Default)]
pub struct ClientLog(Mutex<Dates>);

/// A date is the number of calls that the server had made.
#[derive(Default)]
struct Dates {
    /// The client's standard output, while it runs.
    pipe: Option<PipeReader>,
    now: usize,
    tcp_reply: Option<usize>,
    /// It counts only if the server sends nothing over TCP, as its threads may signal each other so.
    other_reply: Option<usize>,
    printed: Vec<u8>,
    acknowledgements: Vec<(usize, Call)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Transport {
    Tcp,
    Other,
}

impl Transport {
    /// `None` if the descriptor is no socket.
    pub fn of(tracee: Tracee, fd: u64) -> Option<Self> {
        let mut name = [0; 32];
        let len =
            rustix::fs::getxattr(tracee.descriptor(fd), "system.sockprotoname", &mut name).ok()?;
        Some(if name[..len].windows(3).any(|part| part == b"TCP") {
            Self::Tcp
        } else {
            Self::Other
        })
    }
}

impl ClientLog {
    /// The client is about to start, and will print to this pipe.
    ///
    /// # Errors
    /// If the pipe cannot be made non-blocking.
    pub fn begin(&self, pipe: PipeReader) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let mut dates = self.dates();
        *dates = Dates { pipe: Some(pipe), now: dates.now, ..Dates::default() };
        Ok(())
    }

    /// Empties the pipe, so that the client is not held up while the server is quiet.
    pub fn collect(&self) {
        self.dates().collect();
    }

    /// The client has ended. If it `acknowledges`, its exit is dated as a line would be.
    pub fn end(&self, acknowledges: bool) {
        let mut dates = self.dates();
        dates.collect();
        dates.pipe = None;
        if acknowledges {
            dates.add(Call::recorded(
                String::new(),
                "the client's exit".to_owned(),
                vec![Op::Exit],
            ));
        }
    }

    /// Puts the client's output among the server's calls, in place of the server's own output.
    pub fn merge_into(self, recording: &mut Recording) {
        let dates = self.0.into_inner().unwrap_or_else(PoisonError::into_inner);
        let moved =
            |point| point + dates.acknowledgements.partition_point(|(date, _)| *date < point);
        recording.injected = recording.injected.map(|index| moved(index + 1) - 1);
        recording.refused.iter_mut().for_each(|(point, _)| *point = moved(*point));
        recording.closes.iter_mut().for_each(|(point, _)| *point = moved(*point));
        recording.earlier_modes.iter_mut().for_each(|(point, ..)| *point = moved(*point));

        let mut acknowledgements = dates.acknowledgements.into_iter().peekable();
        for (made, call) in std::mem::take(&mut recording.calls).into_iter().enumerate() {
            while let Some((_, earlier)) = acknowledgements.next_if(|(date, _)| *date <= made) {
                recording.push(earlier);
            }
            recording.push(call);
        }
        acknowledgements.for_each(|(_, call)| recording.push(call));
        recording.stdout = dates.printed;
        effects::quote_prints(recording);
    }

    pub(crate) fn client_is_running(&self) -> bool {
        self.dates().pipe.is_some()
    }

    /// The server has made `calls` calls, and is about to send a `reply` if there is one.
    pub(crate) fn advance(&self, calls: usize, reply: Option<Transport>) {
        let mut dates = self.dates();
        dates.collect();
        dates.now = calls;
        match reply {
            Some(Transport::Tcp) => dates.tcp_reply = Some(calls),
            Some(Transport::Other) => dates.other_reply = Some(calls),
            None => {}
        }
    }

    fn dates(&self) -> MutexGuard<'_, Dates> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Dates {
    fn collect(&mut self) {
        let before = self.printed.len();
        // The read ends with `WouldBlock`, and keeps what it has got.
        let _ = self.pipe.as_mut().map(|pipe| pipe.read_to_end(&mut self.printed));
        if self.printed.len() > before {
            self.add(effects::print(self.printed.len() - before));
        }
    }

    fn add(&mut self, call: Call) {
        let date = self.tcp_reply.or(self.other_reply).unwrap_or(self.now);
        let last = self.acknowledgements.last_mut();
        let date = last.as_ref().map_or(date, |(earlier, _)| date.max(*earlier));
        // How the output was cut into reads is chance, so all that has one date is one call.
        if let Some((_, last)) = last.filter(|(earlier, _)| *earlier == date)
            && let ([Op::Print(len)], [Op::Print(more)]) = (&mut last.ops[..], &call.ops[..])
        {
            *len += more;
        } else {
            self.acknowledgements.push((date, call));
        }
    }
}
