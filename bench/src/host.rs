//! What Linux says of this machine and this process.

use std::path::Path;
use std::{fs, thread};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// The resident memory of this process.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Memory {
    pub now_bytes: f64,
    pub peak_bytes: f64,
}

pub fn memory() -> Result<Memory> {
    let bytes = |name| -> Result<f64> {
        Ok(field("/proc/self/status", name)?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
    };
    Ok(Memory { now_bytes: bytes("VmRSS")?, peak_bytes: bytes("VmHWM")? })
}

/// The most that another process has had resident so far.
pub fn peak_bytes_of(process: u32) -> Result<f64> {
    let peak = field(&format!("/proc/{process}/status"), "VmHWM")?;
    Ok(peak.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}

/// The bytes that this process has fetched from a device, not from the page cache.
pub fn device_read_bytes() -> Result<u64> {
    Ok(field("/proc/self/io", "read_bytes")?.parse()?)
}

/// A paragraph on the machine, to stand above the figures.
pub fn describe(disk: &Path, tmpfs: &Path) -> Result<String> {
    let rocksdb =
        if cfg!(feature = "rocksdb") { "" } else { " RocksDB is absent from this build." };
    Ok(format!(
        "{} cores ({}), Linux {}. Stores on {}, files in memory on {}. SQLite {}.{rocksdb}",
        thread::available_parallelism()?,
        field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into()),
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
        file_system(disk)?,
        file_system(tmpfs)?,
        rusqlite::version(),
    ))
}

fn file_system(path: &Path) -> Result<String> {
    let (path, mounts) = (path.canonicalize()?, fs::read_to_string("/proc/self/mounts")?);
    let kinds = mounts.lines().filter_map(|mount| {
        let mut words = mount.split(' ').skip(1);
        let (point, kind) = (words.next()?, words.next()?);
        path.starts_with(point).then_some((point.len(), kind))
    });
    let innermost = kinds.max_by_key(|&(depth, _)| depth);
    Ok(innermost.map_or("an unknown file system", |(_, kind)| kind).to_owned())
}

/// The value of the first `name: value` line.
fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let mut pairs = text.lines().filter_map(|line| line.split_once(':'));
    let found = pairs.find(|(key, _)| key.trim() == name);
    Ok(found.with_context(|| format!("{file} has no {name}"))?.1.trim().to_owned())
}
