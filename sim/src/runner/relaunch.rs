//! Starting this program again, as the process in which a store on a path lives.

use std::cell::RefCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// Holds the parent's process id, a colon, and the folder that the two share.
pub(super) const VARIABLE: &str = "BROWNOUT_STORE_PROCESS";
pub(super) const BRIEFING_FILE: &str = "briefing";

thread_local! {
    /// The results of this thread's simulations so far, as JSON.
    static RESULTS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// How this program gets back to the subject that it is running now.
#[derive(Clone, Debug, Default)]
pub(crate) struct Relaunch {
    pub arguments: Vec<OsString>,
    /// What [`briefing`] then returns.
    pub briefing: String,
}

/// Works out a [`Relaunch`], which only a store on a path needs.
pub(crate) type WayBack<'a> = &'a dyn Fn() -> Result<Relaunch, String>;

/// The briefing of a test.
#[derive(Serialize, Deserialize)]
struct Place {
    thread: String,
    subject: String,
    earlier: Vec<String>,
}

/// The folder that this process shares with its parent, if it was relaunched. What it starts in turn
/// inherits the variable, but has another parent.
pub(super) fn folder() -> Option<PathBuf> {
    #[cfg(unix)]
    if let Some((parent, folder)) = std::env::var(VARIABLE).ok()?.split_once(':')
        && parent.parse() == Ok(std::os::unix::process::parent_id())
    {
        return Some(folder.into());
    }
    None
}

/// What this process was told, if it was relaunched.
pub(crate) fn briefing() -> Option<String> {
    std::fs::read_to_string(folder()?.join(BRIEFING_FILE)).ok()
}

/// Runs one of a test's simulations. A relaunched test is handed the results of those that came
/// before, and calls `serve` in place of the one that it was relaunched for.
pub(crate) fn in_turn<T: Serialize + DeserializeOwned>(
    subject: &str,
    serve: impl FnOnce(),
    run: impl FnOnce(WayBack) -> Result<T, String>,
) -> Result<T, String> {
    let thread = std::thread::current();
    let place = briefing().and_then(|text| serde_json::from_str::<Place>(&text).ok());
    let result = match place.filter(|place| thread.name() == Some(&place.thread)) {
        None => run(&|| way_back(thread.name(), subject)),
        Some(place) => match place.earlier.get(RESULTS.with_borrow(Vec::len)) {
            Some(result) => serde_json::from_str(result).map_err(|error| error.to_string())?,
            None => {
                (place.subject == subject).then(serve);
                Err(format!("this time the test came to {subject}, and not to {}", place.subject))
            }
        },
    };
    RESULTS.with_borrow_mut(|all| all.push(serde_json::to_string(&result).unwrap_or_default()));
    result
}

/// A relaunched test may look for the file that an earlier simulation saved at `path`, and in a
/// temporary `dir` of its own. This puts it there, and makes `path` name it.
pub(crate) fn restore_file(path: &mut String, dir: &Path, text: &str) {
    let Some(name) = Path::new(path).file_name().filter(|_| folder().is_some()) else { return };
    let own = dir.join(name);
    if !own.exists() {
        let _ = std::fs::create_dir_all(dir).and_then(|()| std::fs::write(&own, text));
    }
    *path = own.display().to_string();
}

fn way_back(thread: Option<&str>, subject: &str) -> Result<Relaunch, String> {
    let thread = thread.ok_or(
        "a store on a path runs in a second copy of its test, which is found by the name of its \
         thread. Start the simulation on the test's own thread",
    )?;
    // The test harness names each thread after its test.
    let arguments = match thread {
        "main" => std::env::args_os().skip(1).collect(),
        test => [test, "--exact", "--include-ignored", "--nocapture", "--test-threads=1"]
            .map(OsString::from)
            .into(),
    };
    let earlier = RESULTS.with_borrow(Clone::clone);
    let place = Place { thread: thread.to_owned(), subject: subject.to_owned(), earlier };
    Ok(Relaunch { arguments, briefing: serde_json::to_string(&place).unwrap_or_default() })
}
