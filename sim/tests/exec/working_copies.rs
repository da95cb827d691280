//! A working copy is as good as a new one, whatever was done to it, and costs only what differs.

use std::fs::{self, File, OpenOptions, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use brownout_model::data::{FileData, PAGE_BYTES, Page};
use brownout_model::rng::Rng;
use brownout_model::tree::{Base, Tree, TreeEntry, TreeNode};
use brownout_tracer::{CopySettings, RestoreWork, WorkingCopy, directory, discard};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::sandbox::Sandbox;

const MODE: u32 = 0o755;

fn entry(path: &str, content: Value) -> TreeEntry {
    let mode = if content == "directory" { 0o755 } else { 0o644 };
    let attributes = json!({"modified": [1000, 1]});
    serde_json::from_value(
        json!({"path": path, "mode": mode, "content": content, "attributes": attributes}),
    )
    .unwrap()
}

/// Each page starts with a few of its byte. The rest is a hole.
fn file(path: &str, pages: &[u8], tail: u64) -> TreeEntry {
    let len = (pages.len() as u64 - 1) * PAGE_BYTES + 8 + tail;
    let pages = (0..).zip(pages).map(|(at, &byte)| Page::in_memory(at, vec![byte; 8].into()));
    let content = TreeNode::File(FileData::new(len, pages.collect()));
    TreeEntry { content, ..entry(path, json!({"hard_link": ""})) }
}

fn base(byte: u8) -> Base {
    let mut entries = vec![file("big", &[byte; 20], 0), entry("d/e", json!("directory"))];
    entries.extend((0..36).map(|n| file(&format!("d/{}{n:02}", ["", "e/"][n % 2]), &[1], 0)));
    entries.push(entry("d/same", json!({"hard_link": "d/00"})));
    entries.push(entry("link", json!({"symlink": {"inside": "d/e"}})));
    entries.sort_by(|a, b| a.path.0.cmp(&b.path.0));
    Base::new(entries)
}

fn random_tree(base: &Base, rng: &mut Rng) -> Tree {
    let mut varying = vec![entry("d", json!("directory"))];
    let name = ["d/a", "d/z", "moved"][rng.index(3)];
    let pages: Vec<_> = (0..5 + rng.index(2)).map(|_| 1 + u8::from(rng.one_in(4))).collect();
    varying.push(file(name, &pages, rng.index(2) as u64 * 5000));
    varying.extend(rng.one_in(2).then(|| entry("other", json!({"hard_link": name}))));
    match rng.index(4) {
        0 => varying.extend([entry("x", json!("directory")), file("x/y", &[3], 0)]),
        1 => varying.push(TreeEntry { mode: 0o400, ..file("x", &[rng.index(2) as u8], 0) }),
        2 => varying.push(entry("x", json!({"symlink": {"literal": "big"}}))),
        _ => {}
    }
    varying[0].attributes.modified = Some((rng.index(2) as i64, 0));
    varying[1].attributes.modified = Some((rng.index(2) as i64, 0));
    Tree::new(base.clone(), varying)
}

/// Everything in the order in which it is listed.
fn paths(root: &Path) -> Vec<PathBuf> {
    let mut all = vec![root.to_owned()];
    if fs::symlink_metadata(root).unwrap().is_dir() {
        all.extend(fs::read_dir(root).unwrap().flat_map(|entry| paths(&entry.unwrap().path())));
    }
    all
}

#[track_caller]
fn assert_holds(root: &Path, tree: &Tree) {
    let new = root.with_file_name("new");
    directory::write(tree, &new).unwrap();
    fs::set_permissions(&new, Permissions::from_mode(MODE)).unwrap();
    let describe = |root: &Path| {
        let describe = |path: PathBuf| {
            let found = fs::symlink_metadata(&path).unwrap();
            let target =
                fs::read_link(&path).map(|it| it.strip_prefix(root).unwrap_or(&it).to_owned());
            let bytes = found.is_file().then(|| blake3::hash(&fs::read(&path).unwrap()));
            (
                path.strip_prefix(root).unwrap().to_owned(),
                found.mode(),
                found.nlink(),
                (path != root).then(|| found.modified().unwrap()),
                target.ok(),
                bytes,
            )
        };
        Vec::from_iter(paths(root).into_iter().map(describe))
    };
    let (found, wanted) = (describe(root), describe(&new));
    found.iter().zip(&wanted).for_each(|(found, wanted)| assert_eq!(found, wanted));
    assert_eq!(found.len(), wanted.len());
    discard(&new).unwrap();
}

/// One change, which may well fail.
fn vandalise(root: &Path, outside: &Path, rng: &mut Rng) -> std::io::Result<()> {
    let all: Vec<_> = paths(root).into_iter().skip(1).collect();
    let names = ["big", "d", "d/a", "d/00", "d/e", "d/same", "moved", "x", "fresh"];
    let mut pick = || match rng.one_in(3) && !all.is_empty() {
        true => all[rng.index(all.len())].clone(),
        false => root.join(names[rng.index(names.len())]),
    };
    let (path, other) = (pick(), pick());
    if [&path, &other].iter().any(|it| it.canonicalize().is_ok_and(|it| !it.starts_with(root)))
        || [&path, &other].iter().any(|it| it.parent().unwrap().is_symlink())
    {
        return Ok(());
    }
    let open = |path: &Path| OpenOptions::new().write(true).open(path);
    let offset = rng.index(7 * PAGE_BYTES as usize) as u64;
    match rng.index(10) {
        0 => open(&path)?.write_all_at(b"written", offset),
        1 => open(&path)?.set_len(offset),
        2 => fs::rename(path, other),
        3 => discard(&path),
        4 => discard(&path).and_then(|()| fs::write(path, "new")),
        5 => discard(&path).and_then(|()| symlink(outside, path)),
        6 => fs::set_permissions(path, Permissions::from_mode(0o711)),
        7 => fs::hard_link(path, other),
        8 => {
            let (link, time) = (root.with_file_name("hidden"), fs::metadata(&path)?.modified()?);
            fs::hard_link(&path, &link)?;
            let written = open(&link)
                .and_then(|file| file.write_all_at(b"x", 1).and_then(|()| file.set_modified(time)));
            fs::remove_file(link).and(written)
        }
        _ => {
            fs::rename(&path, root.join("away")).and_then(|()| fs::rename(root.join("away"), path))
        }
    }
}

/// In memory and on a disk, which differ in how they list names and reuse inodes.
fn places() -> impl Iterator<Item = (TempDir, PathBuf, WorkingCopy)> {
    ["/dev/shm", env!("CARGO_TARGET_TMPDIR")].into_iter().map(|parent| {
        let place = TempDir::new_in(Path::new(parent).canonicalize().unwrap()).unwrap();
        let root = place.path().join("dir");
        let settings = CopySettings { mode: MODE, owner: None, early: base(1) };
        let copy = WorkingCopy::new(root.clone(), place.path().join("aside"), settings).unwrap();
        (place, root, copy)
    })
}

#[test]
fn it_equals_a_new_copy_after_any_changes() {
    for (place, root, mut copy) in places() {
        let outside = place.path().join("outside");
        fs::create_dir_all(outside.join("e")).unwrap();
        fs::write(outside.join("00"), "not ours").unwrap();
        let (bases, mut rng) = ([base(1), base(2)], Rng::new(1));
        for round in 0..120 {
            let tree = random_tree(&bases[usize::from(round % 16 == 15)], &mut rng);
            // Another recording shares other entries, and has them in another order.
            let mut sorted: Vec<_> = tree.iter().cloned().collect();
            sorted.sort_by(|a, b| a.path.0.cmp(&b.path.0));
            let work = copy.restore(&if round % 9 == 8 { sorted.into() } else { tree.clone() });
            let work = work.unwrap();
            assert_eq!(work.rebuilt, round == 0, "round {round}");
            assert_holds(&root, &tree);
            (0..rng.index(5)).for_each(|_| _ = vandalise(&root, &outside, &mut rng));
        }
        assert_eq!(paths(&outside).len(), 3);
        assert_eq!(fs::read(outside.join("00")).unwrap(), b"not ours");
    }
}

#[test]
fn it_finds_the_changes_when_there_are_too_many_to_be_told_of() {
    let queue = fs::read_to_string("/proc/sys/fs/inotify/max_queued_events").unwrap();
    for (place, root, mut copy) in places() {
        let mut rng = Rng::new(2);
        let tree = random_tree(&base(1), &mut rng);
        copy.restore(&tree).unwrap();
        for floods in [true, false, true] {
            let files = ["d/02", "d/04"].map(|name| File::create(root.join(name)).unwrap());
            let events =
                if floods { queue.trim().parse::<usize>().unwrap().min(1 << 16) } else { 0 };
            (0..events).for_each(|n| files[n % 2].write_all_at(b"x", 0).unwrap());
            File::options()
                .write(true)
                .open(root.join("big"))
                .unwrap()
                .write_all_at(b"x", 1 << 20)
                .unwrap();
            fs::remove_file(root.join("d/06"))
                .and_then(|()| fs::write(root.join("d/06"), ""))
                .unwrap();
            fs::remove_dir_all(root.join("d/e"))
                .and_then(|()| symlink(place.path(), root.join("d/e")))
                .unwrap();
            drop(files);
            assert!(!copy.restore(&tree).unwrap().rebuilt);
            assert_holds(&root, &tree);
        }
    }
}

#[test]
fn a_copy_that_is_gone_is_made_again() {
    for (place, root, mut copy) in places() {
        let tree = random_tree(&base(1), &mut Rng::new(3));
        copy.restore(&tree).unwrap();
        fs::rename(&root, place.path().join("old")).unwrap();
        symlink("old", &root).unwrap();
        assert!(copy.restore(&tree).unwrap().rebuilt);
        assert_holds(&root, &tree);
        discard(&root).and_then(|()| fs::create_dir(&root)).unwrap();
        assert!(copy.restore(&tree).unwrap().rebuilt);
        assert_holds(&root, &tree);
    }
}

/// Each way to change `big`, and whether a watch can tell which of its pages that is.
const WRITERS: [(&str, bool); 11] = [
    ("OK(pwrite(fd, \"x\", 1, 700000))", true),
    ("lseek(fd, 700000, SEEK_SET); OK(write(fd, \"x\", 1))", true),
    ("struct iovec v[] = {{\"x\", 1}, {\"yz\", 2}}; OK(pwritev(fd, v, 2, 65534))", true),
    ("OK(write(open(\"big\", O_WRONLY | O_APPEND), \"x\", 1))", true),
    ("OK(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 655360, 4096))", true),
    ("OK(ftruncate(fd, 1180000)); OK(ftruncate(fd, 1245192))", true),
    ("OK(pwrite(fd, \"x\", 1, 0)); OK(truncate(\"big\", 9)); OK(ftruncate(fd, 1245192))", false),
    (
        "OK(pwrite(fd, \"x\", 1, 0)); OK(open(\"big\", O_RDWR | O_TRUNC)); OK(ftruncate(fd, 1245192))",
        false,
    ),
    (
        "OK(pwrite(fd, \"x\", 1, 0)); off_t to = 700000; OK(copy_file_range(open(\"d/00\", O_RDONLY), 0, fd, &to, 8, 0))",
        false,
    ),
    // On tmpfs, a store to a page that has been read changes no time.
    (
        "volatile char *m = mmap(0, 1 << 20, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0); m[700000] = m[700000] + 1",
        false,
    ),
    (
        "char *m = mmap(0, 1 << 20, PROT_READ, MAP_SHARED, fd, 0); OK(mprotect(m, 1 << 20, PROT_READ | PROT_WRITE)); m[700000] = 1",
        false,
    ),
];

#[test]
fn any_write_is_undone_and_a_watched_one_costs_only_its_pages() {
    let sandbox = Sandbox::new();
    let cases =
        WRITERS.iter().zip(0..).map(|((code, _), n)| format!("if (way == {n}) {{ {code}; }}"));
    let program = sandbox.c(&format!(
        "OK(chdir(getenv(\"COPY\"))); int way = atoi(getenv(\"WAY\")), fd = OK(open(\"big\", O_RDWR));
         OK(open(\"d/02\", O_RDWR)); {}",
        cases.collect::<String>()
    ));
    for (_place, root, mut copy) in places() {
        let tree = random_tree(&base(1), &mut Rng::new(4));
        copy.restore(&tree).unwrap();
        for (way, (code, is_narrow)) in WRITERS.into_iter().enumerate() {
            for watched in [false, true] {
                let mut command = Command::new(&program);
                command
                    .current_dir(sandbox.path(""))
                    .env("COPY", &root)
                    .env("WAY", way.to_string());
                if watched {
                    let watch = copy.watch(false, (0, 0));
                    let status = watch.spawn(command).unwrap().gone(Duration::from_secs(60));
                    assert!(status.unwrap().success(), "{code}");
                    copy.trust(watch.finish());
                } else {
                    assert!(command.status().unwrap().success(), "{code}");
                }
                let RestoreWork { rebuilt, created, compared_bytes, .. } =
                    copy.restore(&tree).unwrap();
                assert_holds(&root, &tree);
                assert_eq!((rebuilt, created), (false, 0), "{code}");
                assert!(!(watched && is_narrow) || compared_bytes <= 2 * PAGE_BYTES, "{code}");
            }
        }
    }
}

#[test]
fn a_large_file_is_moved_and_patched_and_not_written_again() {
    for (_place, root, mut copy) in places() {
        let base = base(1);
        let tree = |name, last| {
            let pages = [[7; 19].as_slice(), &[last]].concat();
            Tree::new(base.clone(), vec![entry("d", json!("directory")), file(name, &pages, 0)])
        };
        copy.restore(&tree("a", 1)).unwrap();
        let old = SystemTime::UNIX_EPOCH;
        File::open(root.join("d/02")).unwrap().set_modified(old).unwrap();
        fs::rename(root.join("big"), root.join("d/gone")).unwrap();
        let RestoreWork { created, written_bytes, compared_bytes, .. } =
            copy.restore(&tree("b", 2)).unwrap();
        assert_holds(&root, &tree("b", 2));
        // The page that differs, and the file whose time was set.
        assert_eq!((created, written_bytes, compared_bytes), (0, 8, 8));
    }
}
