//! An export carries a store whole, and an import accepts nothing else.

use std::fs;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;

use brownout::feed::{SnapshotStore, Update};
use brownout::transfer::import;
use brownout::{Backend, Env, Error};
use tempfile::{TempDir, tempdir};

use crate::{BACKENDS, open, shown};

const CONTENT: &str = "a=1@1 c=3@3";

fn fill(mut store: SnapshotStore) -> SnapshotStore {
    store.apply([Update::put("a", "1", 1), Update::put("b", "2", 2)], 2).unwrap();
    store.apply([Update::put("c", "3", 3)], 3).unwrap();
    store.apply([Update::delete("b")], 4).unwrap();
    store
}

/// A directory with a store in `db` and its export in `export`.
fn exported() -> TempDir {
    let dir = tempdir().unwrap();
    fill(open(&dir.path().join("db"), Backend::Log)).export(dir.path().join("export")).unwrap();
    dir
}

fn names(dir: &Path) -> Vec<String> {
    let names = Env::real().fs().list(dir).unwrap();
    names.into_iter().map(|name| name.into_string().unwrap()).collect()
}

fn rewrite_manifest(export: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(export.join("EXPORT")).unwrap();
    let body = text[..text.find("checksum ").unwrap()].replacen(from, to, 1);
    let sealed = format!("{body}checksum {}\n", blake3::hash(body.as_bytes()));
    fs::write(export.join("EXPORT"), sealed).unwrap();
}

#[test]
fn a_live_store_is_exported_and_imported_on_every_backend() {
    for backend in BACKENDS.iter().copied().map(Some).chain([None]) {
        let dir = tempdir().unwrap();
        let [db, export, copy] = ["db", "deep/export/", "copy"].map(|name| dir.path().join(name));
        let mut store = fill(backend.map_or_else(SnapshotStore::in_memory, |it| open(&db, it)));
        let stamp = store.export(&export).unwrap();
        assert_eq!((stamp.cursor, stamp.digest), (4, store.summary().unwrap().digest));
        store.apply([Update::put("later", "", 5)], 5).unwrap();
        store.settle().unwrap();
        assert!(SnapshotStore::open(&export).is_err(), "opening would spoil the export");

        fs::create_dir(&copy).unwrap();
        let imported = import(&Env::real(), &export, &copy).unwrap();
        assert_eq!(imported.stamp, stamp);
        assert_eq!(imported.identity.backend, backend.unwrap_or(Backend::Log));
        let mut copy = SnapshotStore::open(&copy).unwrap();
        assert_eq!((copy.cursor(), shown(&copy)), (4, CONTENT.into()));
        copy.apply([Update::delete("a")], 5).unwrap();
        assert_eq!(names(&dir.path().join("deep")), ["export"]);
    }
}

#[test]
fn a_spoilt_export_is_refused_with_its_cause_and_leaves_nothing() {
    type Spoil = fn(&Path);
    let cases: [(&str, Spoil); 9] = [
        ("is missing", |it| fs::remove_file(it.join("data/head")).unwrap()),
        ("not in its manifest", |it| fs::write(it.join("data/extra"), "").unwrap()),
        ("does not match its hash", |it| fs::write(it.join("data/head"), [0; 608]).unwrap()),
        ("symbolic link", |it| {
            fs::remove_file(it.join("data/head")).unwrap();
            symlink("../../db/data/head", it.join("data/head")).unwrap();
        }),
        ("leaves the directory", |it| rewrite_manifest(it, "data/head", "../db/data/head")),
        ("leaves the directory", |it| rewrite_manifest(it, "dir data", "dir /data")),
        ("opens with cursor 4", |it| rewrite_manifest(it, "cursor 4", "cursor 5")),
        ("newer than this release", |it| rewrite_manifest(it, "export 1", "export 2")),
        ("is not an export", |it| fs::remove_file(it.join("EXPORT")).unwrap()),
    ];
    for (cause, spoil) in cases {
        let dir = exported();
        spoil(&dir.path().join("export"));
        let error = import(&Env::real(), dir.path().join("export"), dir.path().join("copy"));
        let error = error.unwrap_err().to_string();
        assert!(error.contains(cause), "{cause}: {error}");
        assert_eq!(names(dir.path()), ["db", "export"]);
    }
}

#[test]
fn no_changed_byte_of_the_manifest_goes_unnoticed() {
    let dir = exported();
    let (export, copy) = (dir.path().join("export"), dir.path().join("copy"));
    let original = fs::read(export.join("EXPORT")).unwrap();
    let file = fs::File::options().write(true).open(export.join("EXPORT")).unwrap();
    for (at, byte) in (0..).zip(original) {
        file.write_all_at(&[byte ^ (1 << (at % 8))], at).unwrap();
        assert!(import(&Env::real(), &export, &copy).is_err(), "byte {at}");
        file.write_all_at(&[byte], at).unwrap();
    }
}

#[test]
fn only_a_missing_or_empty_destination_is_accepted() {
    let dir = exported();
    let path = |name| dir.path().join(name);
    fs::write(path("file"), "mine").unwrap();
    for dest in ["db", "file", "export", "export/inside", "db/.."] {
        let refused = import(&Env::real(), path("export"), path(dest));
        assert!(matches!(refused, Err(Error::InvalidInput(_))), "{dest}: {refused:?}");
    }
    let store = open(&path("db"), Backend::Log);
    assert!(matches!(store.export(path("file")), Err(Error::InvalidInput(_))));
    assert_eq!(shown(&store), CONTENT);
    assert_eq!(names(dir.path()), ["db", "export", "file"]);
}

#[test]
fn staging_is_removed_only_if_a_transfer_left_it() {
    let dir = exported();
    let path = |name| dir.path().join(name);
    fs::create_dir(path(".copy.brownout-staging")).unwrap();
    fs::write(path(".copy.brownout-staging/file"), "").unwrap();
    assert!(import(&Env::real(), path("export"), path("copy")).is_err());
    assert!(path(".copy.brownout-staging/file").exists());

    fs::create_dir(path(".copy.brownout-lock")).unwrap();
    import(&Env::real(), path("export"), path("copy")).unwrap();
    assert_eq!(names(dir.path()), ["copy", "db", "export"]);
}

#[test]
fn the_golden_export_is_read_and_written_byte_for_byte() {
    let dir = exported();
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/golden/feed-export-v1");
    import(&Env::real(), &golden, dir.path().join("copy")).unwrap();
    assert_eq!(shown(&open(&dir.path().join("copy"), Backend::Log)), CONTENT);
    let manifest = |export: &Path| fs::read_to_string(export.join("EXPORT")).unwrap();
    assert_eq!(manifest(&dir.path().join("export")), manifest(&golden));
}
