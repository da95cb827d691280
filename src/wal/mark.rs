//! How far the log is known to have got, as the name of an empty file:
//! `000000000012-000000000015.mark` says that segment 12 was begun and that every group before 15
//! was durable.
//!
//! A log that has lost its end is otherwise the same bytes as one that never got further. The name
//! is only ever a lower bound, so it needs no sync.

use super::Group;
use crate::env::FileName;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    pub segment: Group,
    pub end: Group,
}

impl Mark {
    pub fn name(self) -> String {
        self.file_name().as_str().to_owned()
    }

    pub fn file_name(self) -> FileName {
        let segment = FileName::new().number::<10>(self.segment.0, 12);
        segment.text("-").number::<10>(self.end.0, 12).text(".mark")
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (segment, end) = name.strip_suffix(".mark")?.split_once('-')?;
        Some(Self { segment: Group::parse(segment)?, end: Group::parse(end)? })
    }
}
