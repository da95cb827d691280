//! Every input in `corpus/fuzz/` passes its target.
//!
//! `TARGET/` has the inputs that are worth a name, and `TARGET.base64` the others, one on each line.

use std::fs;
use std::panic::catch_unwind;
use std::path::Path;

use base64::prelude::{BASE64_STANDARD, Engine};

fn replay(name: &str, target: fn(&[u8])) {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("../corpus/fuzz").join(name);
    let named = dir.read_dir().into_iter().flatten().map(|entry| {
        let path = entry.unwrap().path();
        (path.display().to_string(), fs::read(path).unwrap())
    });
    let lines = fs::read_to_string(dir.with_extension("base64")).unwrap();
    assert!(!lines.is_empty(), "{name}.base64 holds no input");
    let packed = lines.lines().zip(1..).map(|(line, number)| {
        (format!("{name}.base64, line {number}"), BASE64_STANDARD.decode(line).unwrap())
    });
    let failed = named.chain(packed).filter(|(_, input)| catch_unwind(|| target(input)).is_err());
    let failed: Vec<_> = failed.map(|(place, _)| place).collect();
    assert!(failed.is_empty(), "these inputs fail: {failed:#?}");
}

/// The first seeds of each subject, with no edits, in the proportions of the target `simulation`.
#[test]
#[ignore = "`fuzz/measure-coverage` runs it, to see which lines the campaign reaches"]
fn campaign() {
    for seed in 0..1000u64 {
        for subject in ["engine", "engine-threads", "feed", "log-backend"] {
            if subject == "engine" || seed < 200 {
                let input = [&[0][..], &seed.to_le_bytes()].concat();
                brownout_sim::fuzzing::run_bytes(subject, &input).unwrap();
            }
        }
    }
}

macro_rules! corpora {
    ($($target:ident),*) => {$(
        #[test]
        fn $target() {
            replay(stringify!($target), brownout_fuzz::$target);
        }
    )*};
}

corpora! {
    case_file, chunk, command, events, flat, log_backend, manifest, recovery, simulation,
    small_formats, wal
}
