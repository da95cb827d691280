//! Ctrl-C and SIGTERM, for commands that can stop at a tidy point.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// `timeout` signals the command and then its whole group, which is one request and not two.
const ECHO: Duration = Duration::from_secs(1);

static REQUESTED: AtomicBool = AtomicBool::new(false);

/// From now on a signal only sets the flag. A later one ends the process, which is safe too.
pub fn catch() {
    let mut first = None;
    // If the handler cannot be installed, a signal ends the process, as it would have anyway.
    let _ = ctrlc::set_handler(move || {
        REQUESTED.store(true, Ordering::Relaxed);
        if first.get_or_insert_with(Instant::now).elapsed() > ECHO {
            std::process::exit(2);
        }
    });
}

pub fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
