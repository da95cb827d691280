//! The command's contract: flags, JSON fields and exit codes.

#![cfg(feature = "cli")]

use std::path::Path;
use std::process::{Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

/// A scratch directory to run the command in.
struct Shell(TempDir);

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_brownout-sim"));
        command.args(line.split_whitespace()).current_dir(self.0.path());
        command
    }

    /// Its stdout and stderr together.
    #[track_caller]
    fn text(&self, line: &str, code: i32) -> String {
        let Output { status, stdout, stderr } = self.command(line).output().unwrap();
        let text = String::from_utf8([stdout, stderr].concat()).unwrap();
        assert_eq!(status.code(), Some(code), "{line}\n{text}");
        text
    }

    #[track_caller]
    fn json(&self, line: &str, code: i32) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"), code)).unwrap()
    }

    fn write(&self, name: &str, text: impl ToString) {
        std::fs::write(self.0.path().join(name), text.to_string()).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn a_summary_has_its_fields_and_no_trace_of_the_job_count() {
    let shell = Shell::new();
    let [mut one, mut three] = [1, 3]
        .map(|jobs| shell.json(&format!("run --subject example --seeds 70 --jobs {jobs}"), 0));
    assert!(one["seconds"].take().is_f64() && three["seconds"].take().is_f64());
    assert_eq!(one, three);
    assert_eq!(one["runs"], 70);
    assert_eq!(one["failures"], serde_json::json!([]));
    for field in ["operations", "crashes", "invariant_checks", "fallback_checks"] {
        assert!(one[field].is_u64(), "{field}");
    }
    assert!(one["crash_points"]["AfterRename"].is_u64() && one["faults"]["no_space"].is_u64());
    assert_ne!(
        one["digest"],
        shell.json("run --subject example --seeds 70 --start 1", 0)["digest"]
    );
}

#[test]
fn merged_shards_equal_the_whole_and_misfits_are_named() {
    let shell = Shell::new();
    let run = |flags: &str| shell.json(&format!("run --subject example {flags}"), 0);
    for index in 1..=3 {
        shell.write(&index.to_string(), run(&format!("--seeds 50 --shard {index}/3")));
    }
    let (mut merged, mut whole) = (shell.json("merge 3 1 2", 0), run("--seeds 50"));
    merged["seconds"] = whole["seconds"].clone();
    assert_eq!(merged, whole);
    shell.write("next", run("--seeds 10 --start 50"));
    assert_eq!(shell.json("merge next 1 2 3", 0)["digest"], run("--seeds 60")["digest"]);

    shell.write("far", run("--seeds 10 --start 60"));
    shell.write("ext4", run("--seeds 50 --shard 3/3 --profile ext4-ordered"));
    shell.write("whole", &whole);
    whole["ending"] = "interrupted".into();
    shell.write("partial", &whole);
    shell.write("junk", "{");
    for (files, problem) in [
        ("1 3", "missing shards (1 of 3): 2/3"),
        ("1 2 2 3", "overlapping shards"),
        ("1 2 3 whole", "overlapping seeds"),
        ("1 2 ext4", "mismatched profile"),
        ("whole far", "missing seeds: 50 to 59"),
        ("partial", "was interrupted"),
        ("junk", "junk: it is not a summary"),
    ] {
        let text = shell.text(&format!("merge {files}"), 2);
        assert!(text.contains(problem), "{text}");
    }
}

#[test]
fn a_failure_leaves_its_reports_and_a_command_that_reproduces_it() {
    let shell = Shell::new();
    let line =
        "run --subject example-no-sync --profile ext4-ordered --out o --junit j.xml --html p.html";
    let summary = shell.json(line, 1);
    let failure = &summary["failures"][0];
    assert!(failure["seed"].is_u64() && failure["message"].is_string());
    assert_eq!(failure["invariant"], "INV-CR-2");
    let command = failure["reproduce"].as_str().unwrap().strip_prefix("brownout-sim").unwrap();
    let text = shell.text(command, 1);
    assert!(
        ["expected:", "found:", "a sync of list"].iter().all(|part| text.contains(part)),
        "{text}"
    );
    assert_eq!(
        shell.json(&format!("replay {}", failure["case_file"].as_str().unwrap()), 1)["passed"],
        false
    );
    assert!(shell.read("j.xml").contains("<failure") && shell.read("p.html").contains("INV-CR-2"));
    let meaning = failure["meaning"].as_str().unwrap();
    assert!(meaning.contains("all that it acknowledged"));
    assert!(shell.read("j.xml").contains(meaning) && shell.read("p.html").contains(meaning));
    assert_eq!(shell.json("merge o/summary.json", 1)["failures"], summary["failures"]);
}

#[test]
fn a_seed_replays_alike_with_and_without_a_trace() {
    let shell = Shell::new();
    let (plain, traced) = (
        shell.json("replay 9 --subject example", 0),
        shell.json("replay 9 --subject example --trace", 0),
    );
    assert!(plain["seed"] == 9 && plain["passed"] == true && plain["digest"] == traced["digest"]);
    let summary = shell.json("run --subject example --start 9 --seeds 1", 0);
    assert!(plain["operations"] == summary["operations"] && plain["crashes"] == summary["crashes"]);
    assert!(
        shell.text("replay 9 --subject example --trace", 0).contains("rename list.tmp to list")
    );
}

#[test]
fn a_shrunk_case_fails_and_passes_once_the_bug_is_gone() {
    let shell = Shell::new();
    shell.text("shrink 0 --subject example-no-sync --out a.case", 0);
    shell.text("shrink a.case --out b.case", 0);
    let case = shell.read("b.case");
    assert!(case.lines().count() < 20, "{case}");
    assert_eq!(shell.json("replay b.case", 1)["failure"]["invariant"], "INV-CR-2");
    shell.text("replay b.case --subject example", 0);
    assert!(shell.text("shrink 0 --subject example --out c.case", 2).contains("nothing to shrink"));

    for (from, to, problem) in [
        ("\"brownout_case\": 2", "\"brownout_case\": 99", "version 99"),
        ("\"op\":1", "\"op\":\"x\"", "step 1 does not suit"),
        ("\"steps\"", "\"stops\"", "line 10"),
        ("example-no-sync", "\\u001b", "no subject is named"),
    ] {
        shell.write("bad.case", case.replace(from, to));
        let text = shell.text("replay bad.case", 2);
        assert!(text.contains(problem) && !text.contains('\x1b'), "{text}");
    }
}

#[test]
fn real_events_may_have_text_ids_and_local_times() {
    let shell = Shell::new();
    let digest = |last: &str| {
        let rows = ["0", "007", "SKU-1", last].map(|id| format!("{id},view,01/03/24\n")).concat();
        shell.write("ids.csv", format!("entity,signal,time\n{rows}"));
        let line = "run --seeds 2 --events ids.csv --time-format %d/%m/%y --time-zone Asia/Tokyo";
        shell.json(&format!("{line} --entity-type text"), 0)["events"].clone()
    };
    assert_ne!(digest("SKU-2"), digest("SKU-3"));
    shell.write(
        "stray.csv",
        "entity,signal,time\noops,a,1700000000\n1,a,1700000000\n2,a,1700000000\n",
    );
    assert!(shell.text("run --events stray.csv", 2).contains("\"oops\" is not an integer"));
}

#[test]
fn bad_usage_exits_with_2_and_says_why() {
    let shell = Shell::new();
    shell.write("empty.csv", "entity,signal,time\n");
    shell.write("one.csv", "entity,signal,time\n1,view,1700000000\n");
    for (line, problem) in [
        ("run --seeds 0", "--seeds"),
        ("run --seeds 5 --duration 1s", "cannot be used with"),
        ("run --duration soon", "such as 30s"),
        ("run --shard 0/4", "from 1 to N"),
        ("run --shard 5/4", "from 1 to N"),
        ("run --profile zfs", "ext4-ordered"),
        ("run --subject nothing", "no subject is named"),
        ("run --start 18446744073709551615 --seeds 2", "past the last seed"),
        ("run --subject example --junit one.csv/j.xml", "one.csv/j.xml"),
        ("run --events missing.csv", "missing.csv"),
        ("run --events empty.csv", "no events"),
        ("run --events one.csv --entity film", "film"),
        ("run --events one.csv --subject example", "cannot use --events"),
        ("replay twelve", "neither a file nor a seed"),
    ] {
        let text = shell.text(line, 2);
        assert!(text.contains(problem), "{line}\n{text}");
    }
}

#[test]
fn subjects_help_and_completions_are_printed() {
    let shell = Shell::new();
    let subjects = shell.json("subjects", 0);
    let named =
        |name| subjects.as_array().unwrap().iter().find(|entry| entry["name"] == name).unwrap();
    assert!(
        named("example")["planted_bug"] == false && named("example-no-sync")["planted_bug"] == true
    );
    assert!(named("example")["description"].is_string());
    for command in ["", "run", "replay", "shrink", "merge"] {
        assert!(shell.text(&format!("{command} --help"), 0).contains("Example"));
    }
    assert!(shell.text("completions bash", 0).contains("--exhaustive"));
}

#[test]
fn every_subject_without_a_planted_bug_passes() {
    let shell = Shell::new();
    let subjects = shell.json("subjects", 0);
    let sound = subjects.as_array().unwrap().iter().filter(|entry| entry["planted_bug"] == false);
    for name in sound.map(|entry| entry["name"].as_str().unwrap()) {
        // Enough seeds for a subject that acknowledges nothing to be refused.
        assert_eq!(shell.json(&format!("run --subject {name} --seeds 20"), 0)["runs"], 20);
    }
}

#[test]
fn a_closed_pipe_leaves_the_verdict_in_the_exit_code() {
    for (line, code) in [("replay 0 --subject example-no-sync --trace", 1), ("completions zsh", 0)]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = Shell::new().command(line).stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), output.stderr), (Some(code), Vec::new()));
    }
}

#[test]
fn a_duration_ends_by_itself() {
    let summary = Shell::new().json("run --subject example --duration 200ms --shard 2/2", 0);
    assert!(summary["ending"] == "finished" && summary["seeds"].is_null());
}

#[test]
fn a_run_that_a_duration_cuts_short_counts_for_nothing() {
    let shell = Shell::new();
    let timed = shell.json("run --subject example --duration 300ms --jobs 2", 0);
    let counted = shell.json(&format!("run --subject example --seeds {}", timed["runs"]), 0);
    for field in ["digest", "operations", "crashes", "invariant_checks", "branch_checks"] {
        assert_eq!(timed[field], counted[field], "{field}");
    }
}

#[test]
fn a_duration_cuts_an_exhaustive_seed_short_and_that_is_no_pass() {
    let text = Shell::new().text("run --exhaustive --operations 1000 --duration 100ms", 2);
    assert!(text.contains("before the first seed was finished"), "{text}");
}

#[test]
fn merged_shards_fail_on_a_rare_branch_that_none_of_them_reached() {
    let shell = Shell::new();
    for (index, reached) in [(1, 0), (2, 3)] {
        let mut part =
            shell.json(&format!("run --subject example --seeds 20 --shard {index}/2"), 0);
        (part["seeds"], part["runs"]) = (50_000.into(), 25_000.into());
        for table in ["crash_points", "faults", "counters"] {
            part[table].as_object_mut().unwrap().values_mut().for_each(|count| *count = 1.into());
        }
        part["sometimes"] = serde_json::json!({ "once": reached, "never": 0 });
        part["rare_paths"] = serde_json::json!({ "taken": reached, "untaken": 0 });
        shell.write(&index.to_string(), part);
    }
    let merged = shell.json("merge 1 2", 1);
    let message = merged["failures"][0]["message"].as_str().unwrap();
    assert!(message.starts_with("50,000 runs never reached never, untaken;"), "{message}");
}

#[test]
fn merged_durations_still_know_which_seeds_they_have() {
    let shell = Shell::new();
    for (index, seeds) in [(1, 100), (2, 10)] {
        let mut part =
            shell.json(&format!("run --subject example --seeds {seeds} --shard {index}/2"), 0);
        part["seeds"].take();
        shell.write(&index.to_string(), part);
    }
    shell.write("both", shell.json("merge 1 2", 0));
    shell.write("next", shell.json("run --subject example --start 60 --seeds 2", 0));
    assert!(shell.text("merge both next", 2).contains("overlapping seeds"));
}

#[test]
fn a_replay_names_the_faults_that_did_not_come() {
    let shell = Shell::new();
    let case = r#"{"brownout_case":1,"subject":"example","profile":"posix","expect":"pass","config":null,
        "steps":[{"do":{"op":1},"faults":[{"fault":"short_write","skip":9}],
                  "crash":{"at":{"point":"AfterRenmae"},"by":"kill"}}]}"#;
    shell.write("a.case", case);
    let text = shell.text("replay a.case", 0);
    assert!(
        text.contains("its short_write could hit") && text.contains("at AfterRenmae"),
        "{text}"
    );
}

#[test]
fn an_interrupt_gives_the_summary_of_the_seeds_so_far() {
    let shell = Shell::new();
    let mut command =
        shell.command("run --subject example --seeds 1000000000 --jobs 1 --json --junit ready");
    let child = command.stdout(Stdio::piped()).spawn().unwrap();
    // The report's file appears once the handler is in place.
    while !Path::exists(&shell.0.path().join("ready")) {
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    // `timeout` signals twice.
    let kill = format!("kill -INT {0}; kill -TERM {0}", child.id());
    assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    let output = child.wait_with_output().unwrap();
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.code() == Some(2) && summary["ending"] == "interrupted");
    if summary["runs"] != 0 {
        let whole = shell.json(&format!("run --subject example --seeds {}", summary["runs"]), 0);
        assert_eq!(summary["digest"], whole["digest"]);
    }
}
