//! Which call is to fail, and how.

use std::fmt;
use std::str::FromStr;

use brownout_model::profile::Profile;

/// The kinds of call that can be made to fail.
const FAMILIES: [&str; 10] = [
    "write",
    "sync",
    "open",
    "truncate",
    "fallocate",
    "rename",
    "link",
    "unlink",
    "mkdir",
    "symlink",
];

const MANNERS: [(&str, Manner); 5] = [
    ("short", Manner::Short),
    ("full", Manner::Full),
    ("revert", Manner::Revert),
    ("late", Manner::Late),
    ("late-revert", Manner::LateRevert),
];

/// As [`CallFault`] describes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Manner {
    Plain,
    Short,
    Full,
    Revert,
    Late,
    LateRevert,
}

/// One call of a program that is to fail. It is parsed from `ERRNO[:KIND][:N][:HOW]`.
///
/// `EIO:12` is call 12, and `ENOSPC:write:3` the third write. With no number, the seed counts the
/// calls from 0. The kinds are `write`, `sync`, `open`, `truncate`, `fallocate`, `rename`, `link`,
/// `unlink`, `mkdir` and `symlink`.
///
/// | `HOW` | After | What happens |
/// | --- | --- | --- |
/// | `short` | `ENOSPC:write` | The write stores a part of its bytes, and returns that count |
/// | `full` | `ENOSPC:write`, `ENOSPC:fallocate` | The same, and later calls that need room fail |
/// | `revert` | `sync` | The unsynced pages go back to what the disk has |
/// | `late`, `late-revert` | `sync` | The sync seems to succeed, and the file's next one fails |
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallFault {
    /// `EIO` or `ENOSPC`.
    pub(super) errno: &'static str,
    pub(super) family: Option<&'static str>,
    /// With a family, the Nth call of that family. Without, the call that the trace numbers N.
    pub(super) number: Option<u64>,
    pub(super) manner: Manner,
}

/// Text that is no [`CallFault`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseCallFaultError {
    /// It does not start with an error that can be injected.
    #[error("the error must be EIO or ENOSPC, as in EIO:sync:2")]
    Errno,
    /// It names no kind of call.
    #[error("the kind of call must be one of {}", FAMILIES.join(", "))]
    Kind,
    /// Its number is zero, or is no number.
    #[error("calls are counted from 1")]
    Number,
    /// It has too many parts.
    #[error("the form is ERRNO[:KIND][:N][:HOW]")]
    Form,
    /// Its last part is no way in which that kind of call can fail.
    #[error(
        "ENOSPC:write may end in :short or :full, ENOSPC:fallocate in :full, and a sync in \
         :revert, :late or :late-revert"
    )]
    Manner,
}

impl FromStr for CallFault {
    type Err = ParseCallFaultError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.split(':').peekable();
        let errno = parts.next().unwrap_or_default();
        let errno = ["EIO", "ENOSPC"].into_iter().find(|name| name.eq_ignore_ascii_case(errno));
        let errno = errno.ok_or(ParseCallFaultError::Errno)?;
        let family = parts.next_if(|part| !part.starts_with(|c: char| c.is_ascii_digit()));
        let family = family.map(|name| {
            let name = if matches!(name, "fsync" | "fdatasync") { "sync" } else { name };
            let known = FAMILIES.into_iter().find(|family| *family == name);
            known.ok_or(ParseCallFaultError::Kind)
        });
        let number =
            parts.next_if(|part| !part.starts_with(char::is_alphabetic)).map(|number| match number
                .parse()
            {
                Ok(number @ 1..) => Ok(number),
                _ => Err(ParseCallFaultError::Number),
            });
        let (family, number) = (family.transpose()?, number.transpose()?);
        let named = |word| MANNERS.into_iter().find(|(name, _)| *name == word).map(|it| it.1);
        let manner = match (parts.next().map(named), errno, family) {
            (None, ..) => Manner::Plain,
            (Some(Some(it @ (Manner::Short | Manner::Full))), "ENOSPC", Some("write"))
            | (Some(Some(it @ Manner::Full)), "ENOSPC", Some("fallocate"))
            | (
                Some(Some(it @ (Manner::Revert | Manner::Late | Manner::LateRevert))),
                _,
                Some("sync"),
            ) => it,
            _ => return Err(ParseCallFaultError::Manner),
        };
        match parts.next() {
            None => Ok(Self { errno, family, number, manner }),
            Some(_) => Err(ParseCallFaultError::Form),
        }
    }
}

impl fmt::Display for CallFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.errno)?;
        self.family.iter().try_for_each(|family| write!(f, ":{family}"))?;
        self.number.iter().try_for_each(|number| write!(f, ":{number}"))?;
        let mut named = MANNERS.iter().filter(|(_, manner)| *manner == self.manner);
        named.try_for_each(|(name, _)| write!(f, ":{name}"))
    }
}

impl CallFault {
    /// Whether the sync that loses the data seems to succeed.
    #[doc(hidden)]
    pub fn is_late(&self) -> bool {
        matches!(self.manner, Manner::Late | Manner::LateRevert)
    }

    /// Whether a file system with this profile fails in this way. Btrfs goes back to the old bytes,
    /// and only ext4 with `data=journal`, which has no profile of its own, reports an error late.
    #[doc(hidden)]
    pub fn happens_under(&self, profile: Profile) -> bool {
        match profile {
            Profile::Ext4Ordered | Profile::Xfs => !self.is_late() && !self.reverts(),
            Profile::Btrfs => !self.is_late(),
            _ => true,
        }
    }

    pub(super) fn reverts(&self) -> bool {
        matches!(self.manner, Manner::Revert | Manner::LateRevert)
    }
}
