//! What can go wrong, apart from a crash.

use std::path::PathBuf;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::image::Ino;
use crate::profile::Profile;

macro_rules! faults {
    ($($(#[$doc:meta])* $variant:ident $name:literal,)*) => {
        /// A way in which the disk or the clock misbehaves.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum Fault {
            $($(#[$doc])* #[serde(rename = $name)] $variant,)*
        }

        impl Fault {
            /// Every fault.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)*];

            /// The name in summaries and case files.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

faults! {
    /// ENOSPC. A write may store its first pages, or some bytes past the file's end, and the disk stays full for the rest of the step.
    NoSpace "no_space",
    /// EIO from any call but a sync. The call changes nothing.
    IoError "io_error",
    /// A read returns fewer bytes than it could.
    ShortRead "short_read",
    /// A write takes fewer bytes than it was given. No crash comes between it and a write that
    /// goes on in the same page.
    ShortWrite "short_write",
    /// A sync fails. A file's unsynced sectors stay readable, and never land until they are written
    /// again. A directory's unsynced names stay undecided.
    FailedSync "failed_sync",
    /// The clock jumps ahead, by up to 25 days.
    ClockForward "clock_forward",
    /// The clock jumps back, by up to 25 days.
    ClockBackward "clock_backward",
    /// After a power loss, a sector that a file grew into holds a removed file's bytes, or noise.
    StaleBytes "stale_bytes",
    /// One durable bit changes.
    BitFlip "bit_flip",
    /// Reading one sector fails with EIO, until all of it is written again.
    UnreadableSector "unreadable_sector",
    /// A write and its sync succeed, but the bytes reach only the page cache.
    LostWrite "lost_write",
    /// A write lands on other sectors of its file.
    MisdirectedWrite "misdirected_write",
    /// A power loss turns a sector in flight into noise, with the bytes that were not being written.
    GarbledSector "garbled_sector",
    /// A power loss tears a sector in flight at any byte. Bytes that were not being written stay.
    TornSector "torn_sector",
}

impl Fault {
    /// What any store meets on healthy hardware. A subject claims these unless it says otherwise.
    pub const ORDINARY: &'static [Self] = &[
        Self::NoSpace,
        Self::IoError,
        Self::ShortRead,
        Self::ShortWrite,
        Self::FailedSync,
        Self::ClockForward,
        Self::ClockBackward,
        Self::StaleBytes,
    ];

    /// Damage to bytes that were synced. It takes checksums to notice.
    pub const MEDIA: &'static [Self] =
        &[Self::BitFlip, Self::UnreadableSector, Self::LostWrite, Self::MisdirectedWrite];

    /// Whether a call reports it, which gives the store a reason to fail too.
    #[doc(hidden)]
    pub fn is_error(self) -> bool {
        matches!(self, Self::NoSpace | Self::IoError | Self::FailedSync)
    }

    /// Whether it hits stored bytes and needs no call, so that an [`Aim`] applies to it.
    #[doc(hidden)]
    pub fn can_be_aimed(self) -> bool {
        matches!(self, Self::BitFlip | Self::UnreadableSector)
    }

    /// Whether it is part of a power loss, rather than an event of its own.
    #[doc(hidden)]
    pub fn comes_with_crash(self) -> bool {
        matches!(self, Self::StaleBytes | Self::GarbledSector | Self::TornSector)
    }

    #[doc(hidden)]
    pub fn shows_under(self, profile: Profile) -> bool {
        match self {
            Self::StaleBytes => profile == Profile::Posix,
            // btrfs never writes over the only copy of a block.
            Self::GarbledSector | Self::TornSector => {
                !matches!(profile, Profile::ProcessKill | Profile::Btrfs)
            }
            Self::LostWrite | Self::MisdirectedWrite => profile != Profile::ProcessKill,
            _ => true,
        }
    }

    pub(crate) fn error(self) -> io::Error {
        const EIO: i32 = 5;
        const ENOSPC: i32 = 28;
        io::Error::from_raw_os_error(if self == Self::NoSpace { ENOSPC } else { EIO })
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A fault planned for one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Injection {
    /// What goes wrong.
    pub fault: Fault,
    /// How many of the calls that it could hit go by first.
    #[serde(default)]
    pub skip: u32,
    /// Decides the details: which bit, how short, how far.
    #[serde(default, rename = "dice")]
    pub seed: u32,
    /// Where a flipped bit or an unreadable sector falls. Without one, that is any synced byte.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub aim: Option<Aim>,
}

/// The bytes that damage is aimed at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Aim {
    /// Those of the latest write that is on the disk, or of the one `skip` before it.
    Written,
    /// Those that the step is about to read, once `skip` of its reads have gone by.
    Read,
}

/// A place that a media fault has hit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// What happened.
    pub fault: Fault,
    /// The file's latest name, from the root and with no leading slash. It may be removed by now.
    pub path: PathBuf,
    /// The first byte hit.
    pub offset: u64,
    /// How many bytes were hit.
    pub len: u64,
}

/// One hit by a media fault.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "as in `Damage`")]
pub struct Hit {
    pub fault: Fault,
    pub ino: Ino,
    pub offset: u64,
    pub len: u64,
}
