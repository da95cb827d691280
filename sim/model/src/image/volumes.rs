//! Several file systems in one image. Each has a journal or a log of its own, so a sync on one makes
//! nothing durable on another, and a crash keeps no order between them.

use super::log::Log;
use super::{Image, Ino};

pub const MAX_VOLUMES: usize = 64;

/// One of the file systems. Most images have only the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume(pub u8);

/// It is empty for an image with one volume.
#[derive(Clone, Debug, Default)]
pub(super) struct Volumes {
    /// By inode. Those past the end are on the first.
    of: Vec<Volume>,
    /// Of each volume after the first.
    pub later_logs: Vec<Log>,
}

impl Volumes {
    #[inline]
    pub fn of(&self, ino: Ino) -> Volume {
        self.of.get(ino.0 as usize).copied().unwrap_or_default()
    }

    pub fn all(&self) -> impl Iterator<Item = Volume> + use<> {
        (0..=self.later_logs.len() as u8).map(Volume)
    }
}

impl Image {
    /// Puts an inode on `volume`. A new one is on that of its directory.
    #[inline]
    pub fn place(&mut self, ino: Ino, volume: Volume) {
        if self.volumes.of(ino) != volume {
            let Volumes { of, later_logs } = &mut self.volumes;
            of.resize(of.len().max(ino.0 as usize + 1), Volume::default());
            later_logs.resize(later_logs.len().max(volume.0.into()), Log::default());
            of[ino.0 as usize] = volume;
        }
    }

    pub(super) fn log(&self, volume: Volume) -> &Log {
        usize::from(volume.0).checked_sub(1).map_or(&self.log, |at| &self.volumes.later_logs[at])
    }

    #[inline]
    pub(super) fn log_mut(&mut self, volume: Volume) -> &mut Log {
        match usize::from(volume.0).checked_sub(1) {
            None => &mut self.log,
            Some(at) => &mut self.volumes.later_logs[at],
        }
    }
}
