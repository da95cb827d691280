//! The flags that say what to run, which `run`, `replay` and `shrink` share.

use std::sync::Arc;
use std::time::Duration;

use brownout_model::profile::Platform;

use super::events;
use super::output::{Problem, quoted};
use crate::case::CaseFile;
use crate::runner::relaunch::Relaunch;
use crate::runner::{Limits, Target};
use crate::{Profile, SectorSize, builtin};

#[derive(clap::Args, Debug)]
pub(super) struct Selection {
    /// What to test; `subjects` lists them [default: engine]
    #[arg(long, value_name = "NAME")]
    subject: Option<String>,
    /// The rules that crashes follow [default: posix]
    #[arg(long, value_name = "P")]
    profile: Option<Profile>,
    /// The bytes that the disk writes as one [default: 512]
    #[arg(long, value_name = "BYTES")]
    sector_size: Option<SectorSize>,
    /// How long one step may take before it counts as an endless loop [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = duration, hide_short_help = true)]
    step_timeout: Option<Duration>,
    /// How much one run may allocate [default: 1024]
    #[arg(long, value_name = "MIB", value_parser = clap::value_parser!(u64).range(1..1 << 40), hide_short_help = true)]
    memory_limit: Option<u64>,
    #[command(flatten)]
    events: events::EventArgs,
}

impl Selection {
    pub fn names_a_run(&self) -> bool {
        self.subject.is_some() || self.profile.is_some() || self.sector_size.is_some()
    }

    /// The subject, and the digest of its events. A `case` supplies what the flags leave out.
    /// `command` gives the start of the command that reproduces a seed.
    pub fn target(
        &self,
        case: Option<&CaseFile>,
        command: impl Fn(u64) -> String + Send + Sync + 'static,
    ) -> Result<(Target, Option<String>), Problem> {
        let (usual_name, usual) = case
            .map_or((builtin::DEFAULT, Platform::default()), |case| (&case.subject, case.platform));
        let name = self.subject.as_deref().unwrap_or(usual_name);
        let profile = self.profile.unwrap_or(usual.profile);
        let sector_size = self.sector_size.unwrap_or(usual.sector_size);
        let is_usual = (profile, sector_size) == (usual.profile, usual.sector_size);
        let platform =
            Platform { profile, sector_size, first_model: usual.first_model && is_usual };
        let (events, digest) = self.events.load()?.unzip();
        let entry = builtin::all(events.map(Arc::new)).into_iter().find(|entry| entry.name == name);
        let entry = entry.ok_or_else(|| {
            Problem(format!("no subject is named {name:?}; `brownout-sim subjects` lists them"))
        })?;
        if digest.is_some() && !entry.takes_events {
            return Err(Problem(format!(
                "the subject {name} makes its own workloads, and cannot use --events"
            )));
        }

        let mut limits = Limits::default();
        let mut flags = String::new();
        if name != usual_name {
            flags += &format!(" --subject {}", quoted(name));
        }
        if profile != usual.profile {
            flags += &format!(" --profile {profile}");
        }
        if sector_size != usual.sector_size {
            flags += &format!(" --sector-size {sector_size}");
        }
        if let Some(timeout) = self.step_timeout {
            limits.step_time = timeout;
            flags += &format!(" --step-timeout {}ms", timeout.as_millis().max(1));
        }
        if let Some(mib) = self.memory_limit {
            limits.memory_bytes = mib << 20;
            flags += &format!(" --memory-limit {mib}");
        }
        flags += &self.events.command_line();
        let way_back = || Ok(Relaunch { arguments: Vec::new(), briefing: name.to_owned() });
        entry.harness.prepare(limits, &way_back).map_err(Problem)?;
        let reproduce = Arc::new(move |seed| format!("brownout-sim {}{flags}", command(seed)));
        Ok((
            Target { name: entry.name, harness: entry.harness, platform, limits, reproduce },
            digest,
        ))
    }
}

/// Such as `90s`, `10m` or `1h30m`. A bare number is seconds.
pub(super) fn duration(text: &str) -> Result<Duration, String> {
    let parsed = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    match parsed {
        Ok(Duration::ZERO) => Err("it must be longer than zero".to_owned()),
        Ok(duration) => Ok(duration),
        Err(error) => Err(format!("{error}; write a time such as 30s, 10m or 1h30m")),
    }
}
