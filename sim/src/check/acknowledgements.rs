//! Where in a recording the acknowledgements are.

use brownout_model::trace::{CallKind, Recording};

pub(super) const LATE: &str = "data first shows after the last acknowledgement, so that came before the data \
                    was even written. If the line promises nothing, print it to standard error";

/// Each line printed is an acknowledgement, and so is a clean exit. A crash state says how many it
/// has had, and that number is all that a judge knows of where the crash came.
pub(crate) struct Acknowledgements<'a> {
    /// The number of the call that completed each. One call may print several lines.
    points: Vec<usize>,
    lines: Vec<&'a [u8]>,
    end: usize,
}

impl<'a> Acknowledgements<'a> {
    pub fn of(recording: &'a Recording) -> Self {
        let mut points = Vec::new();
        for (point, call) in (1..).zip(&recording.calls) {
            let count = match call.kind {
                CallKind::Print => recording.printed(call).iter().filter(|&&b| b == b'\n').count(),
                CallKind::Exit => 1,
                _ => 0,
            };
            points.extend(std::iter::repeat_n(point, count));
        }
        let mut lines: Vec<_> = recording.stdout.split(|&byte| byte == b'\n').collect();
        lines.pop();
        Self { points, lines, end: recording.calls.len() }
    }

    pub fn points(&self) -> &[usize] {
        &self.points
    }

    /// The printed ones, without their line ends.
    pub fn lines(&self) -> &[&'a [u8]] {
        &self.lines
    }

    /// Where acknowledgement number `count` was given: the start for 0, and the end if there is none.
    pub fn point(&self, count: usize) -> usize {
        count.checked_sub(1).map_or(0, |index| self.points.get(index).copied().unwrap_or(self.end))
    }
}
