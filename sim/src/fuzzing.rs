//! Entry points for the fuzz targets. Not a stable interface.

use std::sync::OnceLock;

use brownout_model::profile::{Platform, Profile, SectorSize};

use crate::builtin::{self, SubjectEntry};
use crate::case::{CaseFile, Expect};
use crate::report::{self, Summary, junit, pages};

pub use crate::case::exec::reencode as reencode_exec_case;

fn entry(name: &str) -> Result<&'static SubjectEntry, String> {
    static ENTRIES: OnceLock<Vec<SubjectEntry>> = OnceLock::new();
    let mut entries = ENTRIES.get_or_init(|| builtin::all(None)).iter();
    entries.find(|entry| entry.name == name).ok_or_else(|| format!("no subject is named {name:?}"))
}

/// Runs a built-in subject, and returns the run's digest, or a failure's message and case file.
///
/// The first byte picks the platform, and the next eight are a seed, little-endian. With no more,
/// this is the campaign's run of that seed. Each five bytes after them replace one of its random
/// numbers, so that a small change to them is a small change to the run.
pub fn run_bytes(subject: &str, bytes: &[u8]) -> Result<u64, String> {
    let [first, seed @ ..]: [u8; 9] = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    let (seed, edits) =
        (u64::from_le_bytes(seed), bytes.get(9..).unwrap_or_default().as_chunks().0);
    let profile = Profile::ALL[usize::from(first % 128) % Profile::ALL.len()];
    let sector_size = if first < 128 { SectorSize::Bytes512 } else { SectorSize::Bytes4096 };
    let platform = Platform { sector_size, ..profile.into() };
    let (outcome, case) = entry(subject)?.harness.play_edited(platform, seed, edits);
    let Some(violation) = outcome.violation else { return Ok(outcome.digest) };
    let file = case.map(|case| CaseFile {
        subject: subject.to_owned(),
        platform,
        seed,
        expect: Expect::Fail(violation.invariant.to_owned()),
        note: violation.message.clone(),
        case,
    });
    let file = file.map(|file| file.encode()).unwrap_or_default();
    Err(format!("{}: {}\n{file}", violation.invariant, violation.message))
}

/// Parses a case file as `replay` does, and writes it out again.
pub fn reencode_case(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let file = CaseFile::decode(bytes).map_err(|error| error.to_string())?;
    entry(&file.subject)?.harness.validate(&file.case).map_err(|error| error.to_string())?;
    Ok(file.encode().into_bytes())
}

/// Parses a summary, merges and renders it as `merge` does, and writes it out again.
pub fn reencode_summary(bytes: &[u8]) -> Result<Vec<u8>, String> {
    let summary: Summary = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
    if let Ok(merged) = report::merge(&[(String::new(), summary.clone())]) {
        std::hint::black_box([
            merged.to_string(),
            junit::render(&merged),
            pages::campaign_page(&merged, &[]),
        ]);
    }
    Ok(summary.to_json().into_bytes())
}
