//! With no crash and no fault, the simulated disk answers as the operating system does.

#![cfg(feature = "engine")]

use std::io::ErrorKind;
use std::path::Path;

use brownout::env::{FileSystem, OpenMode, RealFileSystem};
use brownout_sim::{Disk, Profile};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const NAMES: [&str; 6] = ["a", "b", "c", "a/a", "a/b", "b/a"];

type Call = (u8, usize, usize, u64, usize);

fn answer(
    fs: &dyn FileSystem,
    root: &Path,
    (kind, a, b, offset, len): Call,
) -> std::io::Result<String> {
    let (a, b) = (root.join(NAMES[a]), root.join(NAMES[b]));
    match kind {
        0 | 1 => drop(fs.open(&a, OpenMode::Create)?),
        2 => fs.create_dir(&a)?,
        3 => fs.remove_dir(&a)?,
        4 => fs.remove_file(&a)?,
        5 => fs.rename(&a, &b)?,
        6 => fs.hard_link(&a, &b)?,
        7 => fs.open(&a, OpenMode::Write)?.set_len(offset)?,
        8..=10 => fs.open(&a, OpenMode::Write)?.write_all_at(&vec![kind; len], offset)?,
        11 => return Ok(format!("{:?}", fs.kind(&a)?)),
        12 => return Ok(format!("{:?}", fs.list(&a)?)),
        _ => return Ok(blake3::hash(&fs.read(&a)?).to_string()),
    }
    Ok(String::new())
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_calls_get_the_same_answers(
        calls in prop::collection::vec((0..15u8, 0..6usize, 0..6usize, 0..200_000u64, 0..70_000usize), 0..80),
    ) {
        let (real, disk) = (tempfile::tempdir().unwrap(), Disk::new(Profile::Posix, 0));
        for call in calls {
            let expected = answer(&RealFileSystem, real.path(), call).map_err(|error| error.kind());
            let found = answer(&disk, Path::new("/"), call).map_err(|error| error.kind());
            // Systems differ in the error that a bad unlink, rename or link gets.
            let plain = |result: Result<String, ErrorKind>| result.map_err(|kind| (!(4..=6).contains(&call.0)).then_some(kind));
            prop_assert_eq!(plain(found), plain(expected), "{:?}", call);
        }
    }
}
