//! What a subject makes in `create` is out of the crashes' reach.

use std::fs;
use std::path::Path;

use brownout_sim::{Ack, PathSubject, Result, Rng};

use crate::{failure, simulation};

/// A file that must hold its magic number, as a store's header does.
struct Header {
    is_created: bool,
}

impl PathSubject for Header {
    type Op = ();
    type Store = ();
    type State = ();

    fn generate(&self, _: &mut Rng) {}

    fn update(&self, (): &mut (), (): &()) {}

    fn create(&self, dir: &Path) -> Result<()> {
        if self.is_created { self.open(dir) } else { Ok(()) }
    }

    fn open(&self, dir: &Path) -> Result<()> {
        let path = dir.join("header");
        if !path.try_exists()? {
            fs::write(&path, "7")?;
        }
        Ok(fs::read_to_string(path)?.parse::<u8>().map(drop)?)
    }

    fn apply(&self, (): &mut (), (): &()) -> Result<Ack> {
        Ok(Ack::Durable)
    }

    fn observe(&self, (): &mut ()) -> Result<()> {
        Ok(())
    }
}

#[test]
fn creation_is_crashed_unless_the_subject_does_it_beforehand() {
    let report = simulation(Header { is_created: false }, 16).run();
    failure(&report, "liveness", &["header"]);
    simulation(Header { is_created: true }, report.runs() + 1).check();
}
