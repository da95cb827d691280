//! A directory of many files: each checker gets it unspoilt, and its cases share one base.

use std::fs;
use std::path::PathBuf;

use brownout_model::rng::Rng;

use crate::sandbox::{Run, Sandbox};

const NOISE_BYTES: u64 = 512 << 10;
const READ: &str = "cd {dir} && cat config && cat tables/* noise | cksum && ls -U tables";

fn sandbox() -> Sandbox {
    let (sandbox, mut rng) = (Sandbox::new(), Rng::new(0));
    fs::create_dir(sandbox.path("data/tables")).unwrap();
    for table in 0..80 {
        fs::write(sandbox.path(&format!("data/tables/{table}")), format!("{table}\n")).unwrap();
    }
    let noise: Vec<_> = (0..NOISE_BYTES / 8).flat_map(|_| rng.u64().to_le_bytes()).collect();
    fs::write(sandbox.path("data/noise"), noise).unwrap();
    sandbox
}

fn saved(run: &Run, field: &str) -> Vec<String> {
    let failures = run.json["failures"].as_array().unwrap();
    failures.iter().map(|failure| failure[field].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_reader_that_repairs_or_wrecks_its_copy_changes_no_verdict() {
    let wrecks = format!(
        "{READ} && [ ! -e {{dir}}.bak ] && mkdir {{dir}}.bak && echo new > config && rm tables/3 && \
         ln tables/5 ../five && echo x >> ../five && mv noise tables/n && mkfifo pipe && chmod 500 tables"
    );
    for (syncs, failures) in [("sync tmp", 0), (":", 1)] {
        let script = format!("echo new > tmp; {syncs}; mv tmp config; sync .; echo done");
        let run = sandbox().judge(&["--read", &wrecks, "--no-skip", "--jobs", "2"], &script);
        run.assert_exit(failures);
        assert_eq!(run.json["failures"].as_array().unwrap().len(), failures as usize);
    }
}

#[test]
fn cases_share_one_base_and_replay_from_it() {
    let sandbox = sandbox();
    let script =
        "printf x | dd of=noise bs=1 seek=300000 conv=notrunc 2>/dev/null; echo one; sync noise
                  echo new > tmp; mv tmp config; sync .; echo two";
    let run = sandbox.judge(&["--read", READ, "--out", "out"], script);
    run.assert_exit(1);
    fs::remove_dir_all(sandbox.path("data")).unwrap();
    let files = fs::read_dir(sandbox.path("out")).unwrap().map(|entry| entry.unwrap().path());
    let bases: Vec<PathBuf> =
        files.filter(|it| it.extension() == Some("exec-base".as_ref())).collect();
    let cases = saved(&run, "case_file");
    assert_eq!((bases.len(), cases.len()), (1, 2), "{:#}", run.json);

    for (case, crashed) in cases.iter().zip(saved(&run, "directory")) {
        assert!(fs::metadata(sandbox.path(case)).unwrap().len() < NOISE_BYTES / 6);
        sandbox.replay(case).assert_exit(1);
        let unpack =
            || sandbox.command().args(["replay", case, "--unpack", "copy"]).output().unwrap();
        Run::from(unpack()).assert_exit(0);
        for name in ["noise", "config", "tables/79"] {
            let [unpacked, saved] =
                ["copy", &crashed].map(|dir| fs::read(sandbox.path(dir).join(name)));
            assert!(unpacked.unwrap() == saved.unwrap(), "{name}");
        }
        Run::from(unpack()).assert_refused("exists");
        fs::remove_dir_all(sandbox.path("copy")).unwrap();
    }

    let (name, mut base) =
        (bases[0].file_name().unwrap().to_str().unwrap(), fs::read(&bases[0]).unwrap());
    base[NOISE_BYTES as usize / 2] ^= 1;
    fs::write(&bases[0], base).unwrap();
    sandbox.replay(&cases[0]).assert_refused(&format!("its base {name} cannot be read"));
    fs::remove_file(&bases[0]).unwrap();
    sandbox.replay(&cases[0]).assert_refused(&format!("it needs the file {name}"));
}

#[test]
fn the_golden_case_of_version_3_replays_from_its_base() {
    let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/../corpus/golden/exec-case-v3/case.exec");
    let sandbox = Sandbox::new();
    let run = sandbox.replay(golden);
    run.assert_exit(1);
    assert_eq!(run.json["failure"]["output"], "config: 0 bytes, 100 tables, row 20000");
    sandbox.command().args(["replay", golden, "--unpack", "copy"]).status().unwrap();
    let rows: String = (1..=20_000).map(|row| format!("{row}\n")).collect();
    assert!(fs::read_to_string(sandbox.path("copy/rows")).unwrap() == rows.replacen('1', "x", 1));
}
