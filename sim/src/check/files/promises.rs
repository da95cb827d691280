//! How much of a run each acknowledgement vouches for.
//!
//! As a rule that is all that came before it. But a line can come before the very data that it
//! promises, and a program that gives up after an error may say so in a line.

use brownout_model::trace::{CallKind, Recording};

use crate::check::acknowledgements::Acknowledgements;

pub(super) struct Promises<'a> {
    acknowledgements: Acknowledgements<'a>,
    /// The point of the clean exit, if there was one.
    exit: Option<usize>,
    /// The most acknowledgements that promise anything.
    max_count: usize,
    has_error: bool,
}

/// When a file's data came, beside the program's last line.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Timing {
    InTime,
    /// Some came after that line, which may not be about it.
    Trailing,
    /// Some came after that line, and the lines run ahead of the data.
    Late,
}

impl<'a> Promises<'a> {
    pub fn of(recording: &'a Recording) -> Self {
        let (acknowledgements, calls) = (Acknowledgements::of(recording), &recording.calls);
        let exit = calls.iter().position(|call| call.kind == CallKind::Exit).map(|at| at + 1);
        let error = calls.iter().rposition(|call| call.fault.is_some());
        let gave_up = error.filter(|&error| {
            let goes_on = calls[error + 1..].iter().any(|call| call.kind == CallKind::Write);
            exit.is_none() && !goes_on
        });
        let before = |error| acknowledgements.points().partition_point(|&point| point <= error);
        let max_count = gave_up.map_or(usize::MAX, before);
        Self { acknowledgements, exit, max_count, has_error: error.is_some() }
    }

    /// The point up to which a file must be kept after `count` acknowledgements.
    pub fn point(&self, count: usize, timing: Timing) -> usize {
        match self.exit {
            Some(exit) if timing == Timing::Late && count >= self.lines().len() => exit,
            _ => self.acknowledgements.point(count.min(self.max_count)),
        }
    }

    /// The timing of each file, from the points at which each got data, in rising order.
    pub fn timings(&self, files: &[Vec<usize>]) -> Vec<Timing> {
        let (lines, Some(exit), false) = (self.lines(), self.exit, self.has_error) else {
            return vec![Timing::InTime; files.len()];
        };
        let mut all = files.concat();
        all.sort_unstable();
        let has_data = |points: &[usize], from: usize, to: usize| {
            points.get(points.partition_point(|&point| point <= from)).is_some_and(|&it| it < to)
        };
        let starts = [0].into_iter().chain(lines.iter().copied());
        // Several lines of one write are one message.
        let is_ahead = starts.zip(lines).any(|(from, &to)| from < to && !has_data(&all, from, to));
        let timing = |points: &Vec<usize>| match (lines.first(), lines.last()) {
            (Some(&first), Some(&last)) if has_data(points, last, exit) => {
                // The file follows the earlier lines too, so each line comes before its record. Either
                // sign alone is as likely a greeting, or a last save at the exit.
                match is_ahead && has_data(points, first, last) {
                    true => Timing::Late,
                    false => Timing::Trailing,
                }
            }
            _ => Timing::InTime,
        };
        files.iter().map(timing).collect()
    }

    /// The points of the printed acknowledgements.
    fn lines(&self) -> &[usize] {
        let points = self.acknowledgements.points();
        &points[..self.acknowledgements.lines().len().min(points.len())]
    }
}
