//! The working copies of crash states: one for each command that runs at a time.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use brownout_model::states::{CrashState, Observation};
use brownout_model::tree::Base;
use brownout_tracer::directory::at;
use brownout_tracer::{CopySettings, Footprint, RestoreWork, Watch, WorkingCopy, discard};

use super::scratch::ScratchSpace;
use crate::check::saved::TopFolder;
use crate::locks::locked;

const DIR: &str = "dir";
const PRINTED: &str = "stdout";
const PLACE_MODE: u32 = 0o755;

#[derive(Default)]
pub(super) struct Copies(Mutex<Pool>);

#[derive(Default)]
struct Pool {
    idle: Vec<StateCopy>,
    /// The first state's size decides where it is.
    space: Option<ScratchSpace>,
    uses: u64,
    /// That of the first state. With it, states of other recordings list their names in the same order.
    first_base: Option<Base>,
    /// How long it took to make the copies for the first time.
    making_time: Duration,
}

/// A folder with a state's directory and what the program had printed.
pub(super) struct StateCopy {
    place: PathBuf,
    place_id: (u64, u64),
    pub working: WorkingCopy,
    pub work: RestoreWork,
}

impl Copies {
    /// No two states get the same path, so nothing that a command keeps by path can be stale.
    pub fn take(&self, state: &CrashState, top: Option<TopFolder>) -> io::Result<StateCopy> {
        let idle = locked(&self.0).idle.pop();
        if let Some(mut copy) = idle {
            let place = self.next_place(state)?;
            // A copy that cannot be used again goes with the whole scratch space.
            if copy.move_to(place).and_then(|()| copy.fill(state)).is_ok() {
                return Ok(copy);
            }
        }
        let started = Instant::now();
        let early = locked(&self.0).first_base.get_or_insert(state.tree.base().clone()).clone();
        let mut copy = StateCopy::new(self.next_place(state)?, top, early)?;
        copy.fill(state)?;
        locked(&self.0).making_time += started.elapsed();
        Ok(copy)
    }

    pub fn making_time(&self) -> Duration {
        locked(&self.0).making_time
    }

    /// No process may still be using it.
    pub fn put_back(&self, copy: StateCopy) {
        locked(&self.0).idle.push(copy);
    }

    fn next_place(&self, state: &CrashState) -> io::Result<PathBuf> {
        let pool = &mut *locked(&self.0);
        let space = match &mut pool.space {
            Some(space) => space,
            none => none.insert(ScratchSpace::for_copies_of(&state.tree)?),
        };
        pool.uses += 1;
        // All paths are equally long, so that a column that holds one has the same width each time.
        Ok(space.path().join(format!("{:08}", pool.uses)))
    }
}

impl StateCopy {
    fn new(place: PathBuf, top: Option<TopFolder>, early: Base) -> io::Result<Self> {
        let made =
            fs::create_dir(&place).and_then(|()| fs::metadata(&place)).map_err(at(&place))?;
        let settings = CopySettings {
            early,
            mode: top.map_or(PLACE_MODE, |top| top.mode),
            owner: top.and_then(|top| top.owner).filter(|_| rustix::process::geteuid().is_root()),
        };
        let working = WorkingCopy::new(place.join(DIR), place.with_extension("aside"), settings)?;
        Ok(Self {
            place,
            place_id: (made.dev(), made.ino()),
            working,
            work: RestoreWork::default(),
        })
    }

    pub fn dir(&self) -> PathBuf {
        self.place.join(DIR)
    }

    pub fn printed(&self) -> PathBuf {
        self.place.join(PRINTED)
    }

    pub fn watch(&self, with_reads: bool) -> Watch {
        self.working.watch(with_reads, self.place_id)
    }

    /// What the commands of a watch with reads saw of the state.
    pub fn observations(&self, footprint: &Footprint) -> Vec<Observation> {
        let mut observations = vec![Observation::Base];
        observations.extend(self.working.observations(footprint));
        let saw_printed = footprint.has_looked_up(self.place_id, PRINTED.as_bytes());
        observations.extend(saw_printed.then_some(Observation::Printed));
        observations
    }

    fn move_to(&mut self, place: PathBuf) -> io::Result<()> {
        let found = fs::symlink_metadata(&self.place)?;
        if !found.is_dir() || (found.dev(), found.ino()) != self.place_id {
            return Err(io::ErrorKind::NotFound.into());
        }
        fs::rename(&self.place, &place)?;
        self.place = place;
        self.working.moved_to(self.dir());
        Ok(())
    }

    fn fill(&mut self, state: &CrashState) -> io::Result<()> {
        let prepare = || {
            fs::set_permissions(&self.place, Permissions::from_mode(PLACE_MODE))?;
            for entry in fs::read_dir(&self.place)?.collect::<io::Result<Vec<_>>>()? {
                if entry.file_name() != DIR {
                    discard(&entry.path())?;
                }
            }
            fs::write(self.printed(), state.stdout)
        };
        prepare().map_err(at(&self.place))?;
        self.work = self.working.restore(&state.tree)?;
        Ok(())
    }
}
