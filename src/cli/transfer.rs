//! `export` and `import`.

use std::path::Path;

use brownout::{Engine, Env};

use crate::failure::Result;
use crate::{feed, output, store};

pub fn export(db: &Path, dest: &Path) -> Result {
    if store::is_feed(db) {
        feed::read(db)?.export(dest)?;
    } else {
        store::read(db)?.export(dest)?;
        if !Engine::builder(db).verify()?.findings.is_empty() {
            output::warning(format_args!(
                "the export has the whole state, and also the damage that \"brownout verify {}\" lists",
                db.display()
            ));
        }
    }
    output::line(format_args!("Exported {} to {}.", db.display(), dest.display()))
}

pub fn import(src: &Path, db: &Path) -> Result {
    let imported = brownout::transfer::import(&Env::real(), src, db)?;
    output::line(format_args!(
        "Imported {} to {}, a {} store with the state digest {}.",
        src.display(),
        db.display(),
        imported.identity.kind.name(),
        output::hex(&imported.stamp.digest),
    ))
}
