//! Waiting for a server to be ready.

use std::io;
use std::process::ExitStatus;
use std::sync::atomic::AtomicBool;
use std::thread::sleep;
use std::time::{Duration, Instant};

use brownout_tracer::{KeptCommand, Tracees};

use super::port::accepts_connections;
use super::shell::{Surroundings, stop_if};
use crate::check::{FailureKind, Rejection, Symptom, ending};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// A server may accept connections while it still loads its data, so it gets this long to go idle.
const SETTLING_LIMIT: Duration = Duration::from_millis(500);

/// A server's processes, traced or not.
pub(crate) trait ServerProcesses {
    /// How it ended, if nothing of it runs. A daemon's first process may end, and leave the server.
    fn ended(&mut self) -> Option<ExitStatus>;
    fn is_busy(&self) -> bool;
}

impl ServerProcesses for KeptCommand {
    fn ended(&mut self) -> Option<ExitStatus> {
        self.gone(Duration::ZERO)
    }

    fn is_busy(&self) -> bool {
        KeptCommand::is_busy(self)
    }
}

impl ServerProcesses for &Tracees {
    fn ended(&mut self) -> Option<ExitStatus> {
        self.is_over().then(|| self.program_status().unwrap_or_default())
    }

    fn is_busy(&self) -> bool {
        Tracees::is_busy(self)
    }
}

/// Repeats `probe` until it succeeds or, with none, waits for the port to accept a connection. A
/// rejection's output is what the probe last printed.
pub(crate) fn await_ready(
    server: &mut dyn ServerProcesses,
    surroundings: &Surroundings,
    probe: Option<&str>,
    limit: Duration,
    cancelled: &AtomicBool,
) -> io::Result<Option<Rejection>> {
    let (started, mut pause, mut log) = (Instant::now(), FIRST_PAUSE, Vec::new());
    let reason = loop {
        stop_if(cancelled)?;
        if let Some(status) = server.ended() {
            return Ok(Some(Rejection {
                output: surroundings.log_text(&log),
                ..server_ended(status)
            }));
        }
        if let Some(probe) = probe {
            let mut running = surroundings.run(surroundings.template(probe), None)?;
            let status = running.wait(limit.saturating_sub(started.elapsed()), cancelled)?;
            log = running.finish();
            if status.is_some_and(|status| status.success()) {
                return Ok(None);
            }
        } else if surroundings.port.is_some_and(accepts_connections) {
            let accepted = Instant::now();
            while server.is_busy() && accepted.elapsed() < SETTLING_LIMIT {
                sleep(FIRST_PAUSE);
            }
            return Ok(None);
        }
        if started.elapsed() >= limit {
            let sign = if probe.is_some() {
                "--ready did not succeed"
            } else {
                "its port accepted no connection"
            };
            break format!("the server never became ready: {sign}");
        }
        sleep(pause);
        pause = LONGEST_PAUSE.min(pause * 3 / 2);
    };
    Ok(Some(rejection(Symptom::NeverReady, reason, surroundings.log_text(&log))))
}

pub(super) fn server_ended(status: ExitStatus) -> Rejection {
    let reason = format!("the server {} before it was ready", ending(Some(status)));
    rejection(Symptom::ServerEnded(status), reason, String::new())
}

fn rejection(symptom: Symptom, reason: String, output: String) -> Rejection {
    Rejection { symptom, kind: Some(FailureKind::Corrupts), file: None, reason, output }
}
