//! Which columns to read, and the settings that settle what a file leaves open.

use std::str::FromStr;

use super::calendar;

/// The text of an option is none of its values. The message lists them.
#[derive(Clone, Debug, thiserror::Error)]
#[error("expected {0}")]
pub struct ParseOptionError(&'static str);

macro_rules! choice {
    ($(#[$doc:meta])* $name:ident, $expected:literal {
        $($(#[$variant_doc:meta])* $variant:ident = $spelling:pat,)*
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl FromStr for $name {
            type Err = ParseOptionError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                match text.to_lowercase().as_str() {
                    $($spelling => Ok(Self::$variant),)*
                    _ => Err(ParseOptionError($expected)),
                }
            }
        }
    };
}

choice! {
    /// How a file's rows are written.
    Format, "csv, tsv or jsonl" {
        /// `csv` or `tsv`: fields with a [`Delimiter`] between them.
        Delimited = "csv" | "tsv",
        /// `jsonl`: one JSON object on each line.
        JsonLines = "jsonl" | "ndjson" | "json",
    }
}

choice! {
    /// What a quote at the start of a field means.
    Quotes, "standard or none" {
        /// `standard`: it opens a field that may hold delimiters, line breaks and doubled quotes.
        Standard = "standard",
        /// `none`: it is text, as in the TSV that databases write.
        None = "none",
    }
}

choice! {
    /// The mark before a number's fraction. The other one groups thousands.
    Decimal, "point or comma" {
        /// `point`: 1,234.5
        Point = "point" | "dot" | ".",
        /// `comma`: 1.234,5
        Comma = "comma" | ",",
    }
}

choice! {
    /// The order of the numbers in a date such as 03/04/2024.
    DateOrder, "dmy, mdy or ymd" {
        /// `dmy`
        DayMonthYear = "dmy",
        /// `mdy`
        MonthDayYear = "mdy",
        /// `ymd`, which also reads 20240301 as a date.
        YearMonthDay = "ymd",
    }
}

choice! {
    /// What a time that is a plain number counts.
    TimeUnit, "s, ms, us, ns, mixed or excel" {
        /// `s`: seconds since 1970.
        Seconds = "s" | "seconds",
        /// `ms`: milliseconds since 1970.
        Milliseconds = "ms" | "milliseconds",
        /// `us`: microseconds since 1970.
        Microseconds = "us" | "µs" | "μs" | "microseconds",
        /// `ns`: nanoseconds since 1970.
        Nanoseconds = "ns" | "nanoseconds",
        /// `mixed`: any of those four, told apart in each row by the number's size.
        Mixed = "mixed",
        /// `excel`: days since 1899-12-30, as spreadsheets count them.
        SpreadsheetDays = "excel",
    }
}

/// What separates fields: `comma`, `semicolon`, `tab`, `pipe`, `space` or a punctuation mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delimiter(pub(super) u8);

impl FromStr for Delimiter {
    type Err = ParseOptionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self(match text.to_lowercase().as_bytes() {
            b"comma" => b',',
            b"semicolon" => b';',
            b"tab" | b"\\t" | b"\t" => b'\t',
            b"pipe" => b'|',
            b"space" | b" " => b' ',
            &[mark] if mark.is_ascii_punctuation() && mark != b'"' => mark,
            _ => return Err(ParseOptionError("comma, semicolon, tab, pipe, space or one mark")),
        }))
    }
}

/// A character encoding, by its WHATWG label: `utf-8`, `utf-16le`, `windows-1251`, `shift_jis`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding(pub(super) &'static encoding_rs::Encoding);

impl FromStr for Encoding {
    type Err = ParseOptionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        encoding_rs::Encoding::for_label_no_replacement(text.as_bytes())
            .map(Self)
            .ok_or(ParseOptionError("an encoding such as utf-8, utf-16le or windows-1252"))
    }
}

/// A fixed distance from UTC, such as `+01:00`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UtcOffset {
    pub(super) seconds: i32,
}

impl FromStr for UtcOffset {
    type Err = ParseOptionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        calendar::offset_seconds(text)
            .map(|seconds| Self { seconds })
            .ok_or(ParseOptionError("an offset such as +01:00 or -05:00"))
    }
}

/// How to read an event file. Each method has the name of its command-line flag.
///
/// The columns are by default `entity`, `signal`, `weight` (1 where there is no such column) and
/// `time`. Their names match whatever the case, padding and punctuation. The rest is detected.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    pub(super) entity: Option<String>,
    pub(super) signal: Option<String>,
    pub(super) signal_name: Option<String>,
    pub(super) weight: Option<String>,
    pub(super) time: Option<String>,
    pub(super) id: Option<String>,
    pub(super) no_header: bool,
    pub(super) format: Option<Format>,
    pub(super) delimiter: Option<Delimiter>,
    pub(super) quotes: Option<Quotes>,
    pub(super) encoding: Option<Encoding>,
    pub(super) decimal: Option<Decimal>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) utc_offset: Option<UtcOffset>,
}

macro_rules! setters {
    (names { $($(#[$name_doc:meta])* $name:ident,)* }
     settings { $($(#[$doc:meta])* $setting:ident: $type:ty,)* }) => {
        $($(#[$name_doc])*
        pub fn $name<'a>(mut self, name: impl Into<Option<&'a str>>) -> Self {
            self.$name = name.into().map(str::to_owned);
            self
        })*
        $($(#[$doc])*
        pub fn $setting(mut self, value: impl Into<Option<$type>>) -> Self {
            self.$setting = value.into();
            self
        })*
    };
}

/// A setter takes a value, or an `Option` in which `None` stands for the default.
impl Options {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// The file has no header, and the columns are given by number, from 1.
    pub fn no_header(mut self, no_header: bool) -> Self {
        self.no_header = no_header;
        self
    }

    setters! {
        names {
            /// The column of entity ids. In JSON Lines, `item.id` reaches into a nested object.
            entity,
            /// The column of signal names.
            signal,
            /// One signal for every row, in place of a column.
            signal_name,
            /// The column of weights, which must then exist.
            weight,
            /// The column of times.
            time,
            /// A column of event ids, for [`Row::id`](super::Row::id).
            id,
        }
        settings {
            /// The format. By default a file that starts with `{` is JSON Lines.
            format: Format,
            /// The delimiter. By default, the one under which the header has the columns.
            delimiter: Delimiter,
            /// Whether fields are quoted, which settles a quote that spans rows between tabs.
            quotes: Quotes,
            /// The encoding of a file that has no byte-order mark.
            encoding: Encoding,
            /// The decimal mark, which settles `1,234`.
            decimal: Decimal,
            /// The order of dates, which settles `03/04/2024`.
            date_order: DateOrder,
            /// The unit of numeric times. By default their size tells, from 1973 to 2286.
            time_unit: TimeUnit,
            /// The offset of times that state none. By default they are in UTC.
            utc_offset: UtcOffset,
        }
    }
}
