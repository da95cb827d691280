//! A case as text: one JSON object, with one step on each line.
//!
//! ```text
//! {
//!   "brownout_case": 2,            the format's version; always the first key
//!   "subject": "example",
//!   "profile": "posix",
//!   "sector_size": 512,
//!   "seed": 7,                     where it came from; replaying does not use it
//!   "expect": {"fail":"INV-CR-2"}, or "pass", once the bug is fixed
//!   "note": "...",
//!   "config": ...,                 the subject's own data, as are the operations
//!   "steps": [{"do":..., "faults":[...], "crash":...}],
//!   "epilogue": [...],
//!   "trace": {...}                 in version 3: what a store on a path did; see `transcript`
//! }
//! ```
//!
//! Version 1 has no sector size. It names losses by the rules of the first disk model, so it is
//! replayed under those, and saved again as version 1. Version 3 adds the trace, a step's
//! `rare` and a fault's `aim`. A case with none of them is saved as version 2.

use std::fmt::Write as _;
use std::io::Read;
use std::path::Path;

use brownout_model::profile::Platform;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};

use super::{Case, Step};
use crate::{Data, Profile, SectorSize};

const VERSION: u64 = 3;
const MAX_FILE_BYTES: u64 = 256 << 20;

type Raw = Box<RawValue>;

/// A case whose subject's types are not known here.
pub(crate) type RawCase = Case<Raw, Raw>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum CaseError {
    #[error("{0}")]
    Io(#[from] std::io::Error),
    #[error("it is larger than the 256 MiB that a case file may be")]
    TooLarge,
    #[error("it is not a case file: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("it is a case file of version {0}, and this release reads up to version {VERSION}")]
    Version(u64),
    #[error("its {place} does not suit the subject: {error}")]
    Foreign { place: String, error: serde_json::Error },
}

/// What replaying a case should give.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Expect {
    Pass,
    /// With this invariant.
    Fail(String),
}

#[derive(Clone, Debug)]
pub(crate) struct CaseFile {
    pub subject: String,
    pub platform: Platform,
    pub seed: u64,
    pub expect: Expect,
    pub note: String,
    pub case: RawCase,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Layout {
    #[serde(rename = "brownout_case")]
    _version: u64,
    subject: String,
    profile: Profile,
    #[serde(default)]
    sector_size: SectorSize,
    #[serde(default)]
    seed: u64,
    expect: Expect,
    #[serde(default)]
    note: String,
    config: Raw,
    steps: Vec<Step<Raw>>,
    #[serde(default)]
    epilogue: Vec<Raw>,
    #[serde(default)]
    trace: Option<Raw>,
}

impl CaseFile {
    pub fn load(path: &Path) -> Result<Self, CaseError> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_BYTES {
            Err(CaseError::TooLarge)
        } else {
            Self::decode(&bytes)
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, CaseError> {
        #[derive(Deserialize)]
        struct Versioned {
            brownout_case: u64,
        }
        let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        let Versioned { brownout_case } = serde_json::from_slice(bytes)?;
        if !(1..=VERSION).contains(&brownout_case) {
            return Err(CaseError::Version(brownout_case));
        }
        let Layout {
            subject,
            profile,
            sector_size,
            seed,
            expect,
            note,
            config,
            steps,
            epilogue,
            trace,
            ..
        } = serde_json::from_slice(bytes)?;
        if trace.is_some() && brownout_case < 3 {
            return Err(CaseError::Malformed(serde::de::Error::custom("a trace needs version 3")));
        }
        if brownout_case < 3 && steps.iter().any(Step::needs_version_3) {
            let why = "a rare path or an aimed fault needs version 3";
            return Err(CaseError::Malformed(serde::de::Error::custom(why)));
        }
        let first_model = brownout_case == 1 && has_first_model(profile, sector_size);
        let platform = Platform { profile, sector_size, first_model };
        let case = Case { config, steps, epilogue, trace };
        Ok(Self { subject, platform, seed, expect, note, case })
    }

    pub fn encode(&self) -> String {
        let Platform { profile, sector_size, first_model } = self.platform;
        let trace = self.case.trace.as_ref().map(|trace| ("trace", json(trace)));
        let is_new = trace.is_some() || self.case.steps.iter().any(Step::needs_version_3);
        let version = if first_model { 1 } else { 2 + u64::from(is_new) };
        let fields = [
            ("brownout_case", json(&version)),
            ("subject", json(&self.subject)),
            ("profile", json(&profile)),
            ("sector_size", json(&sector_size)),
            ("seed", json(&self.seed)),
            ("expect", json(&self.expect)),
            ("note", json(&self.note)),
            ("config", json(&self.case.config)),
            ("steps", lines(&self.case.steps)),
            ("epilogue", lines(&self.case.epilogue)),
        ];
        let fields =
            fields.iter().chain(&trace).filter(|(key, _)| !first_model || *key != "sector_size");
        let fields: Vec<_> = fields.map(|(key, value)| format!("  \"{key}\": {value}")).collect();
        format!("{{\n{}\n}}\n", fields.join(",\n"))
    }
}

fn has_first_model(profile: Profile, sector_size: SectorSize) -> bool {
    sector_size.is_default() && !matches!(profile, Profile::Xfs | Profile::Btrfs)
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("a case's parts are plain data, or are JSON already")
}

fn lines(items: &[impl Serialize]) -> String {
    let mut text = String::from("[");
    for (index, item) in items.iter().enumerate() {
        let _ = write!(text, "{}\n    {}", if index == 0 { "" } else { "," }, json(item));
    }
    text + if items.is_empty() { "]" } else { "\n  ]" }
}

impl RawCase {
    pub fn typed<Config: Data, Op: Data>(&self) -> Result<Case<Config, Op>, CaseError> {
        fn parse<T: Data>(raw: &Raw, place: impl FnOnce() -> String) -> Result<T, CaseError> {
            serde_json::from_str(raw.get())
                .map_err(|error| CaseError::Foreign { place: place(), error })
        }
        let steps = self.steps.iter().zip(1..);
        let steps = steps.map(|(step, n)| step.try_map(|op| parse(op, || format!("step {n}"))));
        let epilogue = self.epilogue.iter().map(|op| parse(op, || "epilogue".to_owned()));
        Ok(Case {
            config: parse(&self.config, || "config".to_owned())?,
            steps: steps.collect::<Result<_, _>>()?,
            epilogue: epilogue.collect::<Result<_, _>>()?,
            trace: None,
        })
    }
}

impl<Config: Data, Op: Data> Case<Config, Op> {
    /// An error if JSON cannot hold the subject's data, or does not give it back.
    pub fn raw(&self) -> Result<RawCase, serde_json::Error> {
        fn write<T: Data>(value: &T) -> Result<Raw, serde_json::Error> {
            let raw = to_raw_value(value)?;
            serde_json::from_str::<T>(raw.get()).map(|_| raw)
        }
        Ok(Case {
            config: write(&self.config)?,
            steps: self.steps.iter().map(|step| step.try_map(write)).collect::<Result<_, _>>()?,
            epilogue: self.epilogue.iter().map(write).collect::<Result<_, _>>()?,
            trace: None,
        })
    }
}
