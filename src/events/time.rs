//! Times: epoch numbers in any unit, and dates in any order.

use jiff::civil::{Date, DateTime};
use jiff::fmt::temporal::Pieces;

use super::calendar::{self, Part, Written};
use super::number::{Number, has_two_readings, is_digits, two_readings};
use super::text::{quoted, trim};
use super::{DateOrder, Decimal, Error, Options, TimeUnit};
use crate::Timestamp;

const NANOS_PER_SECOND: i128 = 1_000_000_000;
const SECONDS_PER_DAY: i128 = 86_400;
/// 1970-01-01, as spreadsheets number the days.
const SPREADSHEET_EPOCH_DAY: i128 = 25_569;

/// Reads one time, as it would be read from a file with these options.
pub fn parse_time(text: &str, options: &Options) -> Result<Timestamp, Error> {
    Times::new(options, true).parse(trim(text), false, 1)
}

/// Reads a file's times, and remembers the unit and the date order that they have shown.
pub(super) struct Times {
    unit: Option<TimeUnit>,
    order: Option<DateOrder>,
    decimal: Option<Decimal>,
    /// Whether `1.234` can be taken for a fraction.
    expect_point: bool,
    offset_seconds: i32,
    /// Each with the line that showed it.
    seen_unit: Option<(TimeUnit, u64)>,
    seen_order: Option<(DateOrder, u64)>,
}

impl Times {
    pub(super) fn new(options: &Options, expect_point: bool) -> Self {
        Self {
            unit: options.time_unit,
            order: options.date_order,
            decimal: options.decimal,
            expect_point,
            offset_seconds: options.utc_offset.unwrap_or_default().seconds,
            seen_unit: None,
            seen_order: None,
        }
    }

    pub(super) fn parse(
        &mut self,
        text: &str,
        is_json_number: bool,
        line: u64,
    ) -> Result<Timestamp, Error> {
        let nanos = if self.order == Some(DateOrder::YearMonthDay)
            && let Some(time) = undivided_date(text).or_else(|| self.undivided_hour(text))
        {
            self.since_epoch(time, None)
        } else if let Some(number) = self.number(text, is_json_number) {
            let is_settled = is_json_number
                || self.decimal.is_some()
                || (self.expect_point && text.contains('.'));
            if !is_settled && has_two_readings(text) {
                return Err(two_readings(text));
            }
            // A program writes every digit that a JSON number has; a spreadsheet may not.
            let scientific = number.scientific && !is_json_number;
            self.epoch(Number { scientific, ..number }, text, line)?
        } else if let Some(written) = calendar::parse(text) {
            let date = self.date(&written, text, line)?;
            self.since_epoch(date.to_datetime(written.time), written.offset_seconds)
        } else {
            self.iso_8601(text).ok_or_else(|| {
                refuse(
                    text,
                    "is not a time such as 2024-03-01T12:00:00Z, 2024-03-01 12:00:00 or 1709294400",
                )
            })?
        };
        u64::try_from(nanos)
            .map(Timestamp::from_nanos)
            .map_err(|_| refuse(text, "is out of range: times run from 1970 to July 2554"))
    }

    /// 2024030112, which as epoch seconds would lie in the 2030s.
    fn undivided_hour(&self, text: &str) -> Option<DateTime> {
        let is_candidate = self.unit.is_none() && text.len() == 10 && text >= "1970";
        is_candidate.then(|| undivided_date(&format!("{text}00")))?
    }

    fn number(&self, text: &str, is_json_number: bool) -> Option<Number> {
        if let Ok(digits) = text.parse::<u64>() {
            return Some(Number {
                negative: false,
                digits: digits.into(),
                exponent: 0,
                scientific: false,
            });
        }
        let mark = if is_json_number { Some(Decimal::Point) } else { self.decimal };
        if text.as_bytes().get(4) == Some(&b'-') { None } else { Number::parse_any(text, mark) }
    }

    fn epoch(&mut self, number: Number, text: &str, line: u64) -> Result<i128, Error> {
        if number.negative || number.scaled(0) > u64::MAX.into() {
            return Ok(-1);
        }
        let unit = match self.unit {
            None | Some(TimeUnit::Mixed) => self.infer_unit(number.scaled(0), text, line)?,
            Some(unit) => unit,
        };
        let power = match unit {
            TimeUnit::Nanoseconds => 0,
            TimeUnit::Microseconds => 3,
            TimeUnit::Milliseconds => 6,
            TimeUnit::Seconds | TimeUnit::Mixed => 9,
            TimeUnit::SpreadsheetDays => return Ok(self.spreadsheet_days(number)),
        };
        if number.scientific && number.exponent + power > 9 {
            let reason = "is in scientific notation with too few digits, as when a spreadsheet has \
                          rounded it. Export the column as text.";
            return Err(refuse(text, reason));
        }
        Ok(number.scaled(power) as i128)
    }

    fn spreadsheet_days(&self, days: Number) -> i128 {
        // A spreadsheet's fraction of a day is only good to about a millisecond.
        let millis = (days.scaled(12) as i128 * 864 + 5_000_000) / 10_000_000;
        let zero_seconds =
            SPREADSHEET_EPOCH_DAY * SECONDS_PER_DAY + i128::from(self.offset_seconds);
        millis * 1_000_000 - zero_seconds * NANOS_PER_SECOND
    }

    /// Between 1973 and 2286 the ranges of the four units do not meet, so a number's size tells.
    fn infer_unit(&mut self, whole: u128, text: &str, line: u64) -> Result<TimeUnit, Error> {
        const ADVICE: &str = "Give --time-unit s, ms, us or ns; --time-unit excel for a \
                              spreadsheet's day numbers; or --date-order ymd for dates such as 20240301.";
        let unit = match whole {
            100_000_000..10_000_000_000 => Some(TimeUnit::Seconds),
            // 202403011200 is more likely a date than a moment in 1976.
            199_000_000_000..210_000_000_000
                if self.seen_unit.is_none() && undivided_date(text).is_some() =>
            {
                None
            }
            100_000_000_000..10_000_000_000_000 => Some(TimeUnit::Milliseconds),
            100_000_000_000_000..10_000_000_000_000_000 => Some(TimeUnit::Microseconds),
            100_000_000_000_000_000..10_000_000_000_000_000_000 => Some(TimeUnit::Nanoseconds),
            _ => None,
        };
        match (unit, self.seen_unit) {
            (None, None) if self.unit.is_some() => Err(refuse(
                text,
                "is out of range: with --time-unit mixed, epoch times run from 1973 to 2286",
            )),
            (None, None) if whole < 100_000_000 || undivided_date(text).is_some() => {
                Err(Error::ambiguous(format!(
                    "the time {} is ambiguous: its size does not tell what it counts. {ADVICE}",
                    quoted(text)
                )))
            }
            (None, _) => Err(refuse(
                text,
                "is out of range: with no --time-unit, epoch times run from 1973 to 2286",
            )),
            (Some(unit), Some((seen, seen_line))) if unit != seen && self.unit.is_none() => {
                Err(Error::ambiguous(format!(
                    "the time {} looks like {}, but line {seen_line} has {}. Give --time-unit mixed \
                     to read each time by its size, or --time-unit s, ms, us or ns.",
                    quoted(text),
                    format!("{unit:?}").to_lowercase(),
                    format!("{seen:?}").to_lowercase(),
                )))
            }
            (Some(unit), _) => {
                self.seen_unit.get_or_insert((unit, line));
                Ok(unit)
            }
        }
    }

    fn date(&mut self, written: &Written, text: &str, line: u64) -> Result<Date, Error> {
        use DateOrder::{DayMonthYear, MonthDayYear, YearMonthDay};
        let order = match (written.date, self.order) {
            ([Part::Number { digits: 4, .. }, ..], _) => YearMonthDay,
            ([Part::Month(_), ..], _) => MonthDayYear,
            ([_, Part::Month(_), Part::Number { digits: 4, .. }], _)
            | ([_, Part::Month(_), _], Some(MonthDayYear)) => DayMonthYear,
            (_, Some(order)) => order,
            ([_, _, Part::Number { digits: 4, .. }], None) if written.dotted => DayMonthYear,
            ([_, _, Part::Number { digits: 4, .. }], None) => {
                self.infer_order(written, text, line)?
            }
            _ => {
                return Err(Error::ambiguous(format!(
                    "the date {} is ambiguous: it has no four-digit year. Give --date-order dmy, \
                     mdy or ymd.",
                    quoted(text)
                )));
            }
        };
        arrange(written.date, order).ok_or_else(|| no_such_date(text))
    }

    fn infer_order(
        &mut self,
        written: &Written,
        text: &str,
        line: u64,
    ) -> Result<DateOrder, Error> {
        let day_first = arrange(written.date, DateOrder::DayMonthYear);
        let month_first = arrange(written.date, DateOrder::MonthDayYear);
        let order = match (day_first, month_first, self.seen_order) {
            (None, None, _) => return Err(no_such_date(text)),
            (Some(_), None, _) => DateOrder::DayMonthYear,
            (None, Some(_), _) => DateOrder::MonthDayYear,
            (_, _, Some((seen, _))) => seen,
            (Some(one), Some(other), None) if one == other => return Ok(DateOrder::DayMonthYear),
            (Some(one), Some(other), None) => {
                return Err(Error::ambiguous(format!(
                    "the date {} is ambiguous: it is {one} with --date-order dmy, and {other} with \
                     --date-order mdy",
                    quoted(text)
                )));
            }
        };
        match *self.seen_order.get_or_insert((order, line)) {
            (seen, _) if seen == order => Ok(order),
            (_, seen_line) => Err(Error::ambiguous(format!(
                "the date {} has its day and month the other way round from line {seen_line}. Give \
                 --date-order dmy or --date-order mdy.",
                quoted(text)
            ))),
        }
    }

    /// The rarer forms, such as 20240301T120000Z.
    fn iso_8601(&self, text: &str) -> Option<i128> {
        let pieces = Pieces::parse(text).ok()?;
        let offset_seconds = pieces.to_numeric_offset().map(|offset| offset.seconds());
        if offset_seconds.is_none() && pieces.time_zone_annotation().is_some() {
            return None;
        }
        Some(self.since_epoch(pieces.date().to_datetime(pieces.time()?), offset_seconds))
    }

    fn since_epoch(&self, time: DateTime, offset_seconds: Option<i32>) -> i128 {
        let epoch = jiff::civil::datetime(1970, 1, 1, 0, 0, 0, 0);
        let offset_seconds = i128::from(offset_seconds.unwrap_or(self.offset_seconds));
        time.duration_since(epoch).as_nanos() - offset_seconds * NANOS_PER_SECOND
    }
}

fn arrange([first, second, third]: [Part; 3], order: DateOrder) -> Option<Date> {
    let (year, month, day) = match order {
        DateOrder::YearMonthDay => (first, second, third),
        DateOrder::DayMonthYear => (third, second, first),
        DateOrder::MonthDayYear => (third, first, second),
    };
    let year = match year {
        Part::Number { value, digits: 4 } => value,
        Part::Number { value, digits: 2 } => value + if value < 70 { 2000 } else { 1900 },
        _ => return None,
    };
    let (Part::Number { value: month, .. } | Part::Month(month)) = month;
    let Part::Number { value: day, .. } = day else { return None };
    // Checked here because the calendar's own error allocates, and the wrong order is tried often.
    if month > 12 || day > 31 { None } else { Date::new(year, month as i8, day as i8).ok() }
}

/// 20240301, 202403011200 or 20240301120000.
fn undivided_date(text: &str) -> Option<DateTime> {
    if !matches!(text.len(), 8 | 12 | 14) || !is_digits(text) {
        return None;
    }
    let pair = |at: usize| text.get(at..at + 2).and_then(|digits| digits.parse().ok()).unwrap_or(0);
    DateTime::new(text[..4].parse().ok()?, pair(4), pair(6), pair(8), pair(10), pair(12), 0).ok()
}

fn no_such_date(text: &str) -> Error {
    refuse(text, "has a date that does not exist")
}

fn refuse(text: &str, problem: &str) -> Error {
    Error::bad_row(format!("the time {} {problem}", quoted(text)))
}
