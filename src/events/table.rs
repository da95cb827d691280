//! Delimited files: finding the header and the delimiter, then picking each row's cells.

use super::columns::{Cell, Cells, Column, FIELDS, Field, Likeness, likeness, list};
use super::lines::Lines;
use super::record::{Record, Split};
use super::text::{decode, quoted, trim};
use super::{Delimiter, Error, ErrorKind, MAX_COLUMNS, MAX_TITLE_LINES, Options, Quotes};

const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) struct Table {
    pub(super) delimiter: u8,
    /// Empty in a file with no header.
    header: Vec<String>,
    positions: [Option<usize>; FIELDS],
    /// How many fields the first row has.
    first_width: Option<usize>,
    quotes: Option<Quotes>,
    record: Record,
}

impl Table {
    /// Reads up to and including the header. `lines` is on the file's first line. `None` if
    /// what comes below the titles is JSON.
    pub(super) fn open(
        lines: &mut Lines,
        columns: &[Column],
        options: &Options,
    ) -> Result<Option<Self>, Error> {
        let mut delimiter = options.delimiter;
        let mut closest: Option<(Self, u64)> = None;
        let rank = |table: &Self| (table.positions.iter().flatten().count(), table.header.len());
        for _ in 0..=MAX_TITLE_LINES {
            if options.format.is_none() && starts_an_object(lines.row()) {
                lines.repeat();
                return Ok(None);
            } else if let Some(declared) = declared_delimiter(lines.row()) {
                delimiter.get_or_insert(declared);
            } else if options.no_header {
                let mut table = Self::numbered(lines.row(), delimiter, options.quotes, columns)?;
                let split = table.record.split(lines.row(), table.delimiter);
                if !table.is_comment(lines.row(), split) {
                    lines.repeat();
                    return Ok(Some(table));
                }
            } else {
                for &delimiter in &candidates(delimiter) {
                    let table = Self::named(lines, delimiter, options.quotes, columns)?;
                    if table.missing(columns).next().is_none() {
                        return table.without_twin_columns(columns).map(Some);
                    }
                    if closest.as_ref().is_none_or(|(closest, _)| rank(&table) > rank(closest)) {
                        closest = Some((table, lines.line()));
                    }
                }
            }
            if !lines.advance()? {
                break;
            }
        }
        Err(match closest {
            Some((table, line)) => table.no_header(columns).on_line(line),
            None if options.no_header => Error::malformed("the file starts with no row of events"),
            None => Error::malformed("the file has no header"),
        })
    }

    fn new(delimiter: u8, quotes: Option<Quotes>) -> Self {
        let (header, record) = (Vec::new(), Record::new(quotes));
        Self { delimiter, header, positions: [None; FIELDS], first_width: None, quotes, record }
    }

    /// Tries the current row as the header.
    fn named(
        lines: &mut Lines,
        delimiter: u8,
        quotes: Option<Quotes>,
        columns: &[Column],
    ) -> Result<Self, Error> {
        let mut table = Self::new(delimiter, quotes);
        let mut split = table.record.split(lines.row(), delimiter);
        // A heading may be wrapped over a few lines. A title that opens a quote has one field.
        for _ in 0..MAX_TITLE_LINES {
            if split != Split::OpenQuote || table.record.len() == 0 || !lines.extend()? {
                break;
            }
            split = table.record.resume(lines.row(), delimiter);
        }
        match split {
            Split::Complete => table.header = table.texts(lines.row()).collect(),
            Split::TooManyFields => return Err(too_many_fields()),
            Split::OpenQuote | Split::StrayQuote => {}
        }
        for column in columns {
            let position = table.best_matches(column).next();
            table.positions[column.field as usize] = position;
        }
        Ok(table)
    }

    fn numbered(
        row: &[u8],
        delimiter: Option<Delimiter>,
        quotes: Option<Quotes>,
        columns: &[Column],
    ) -> Result<Self, Error> {
        let mut record = Record::new(quotes);
        // Commas also turn up inside numbers, so any other delimiter that is there comes first.
        let splits = |&delimiter: &u8| {
            record.split(row, delimiter);
            record.len() > 1
        };
        let found = candidates(delimiter).into_iter().rev().find(splits);
        let mut table = Self::new(found.or(delimiter.map(|given| given.0)).unwrap_or(b','), quotes);
        for column in columns.iter().filter(|column| column.required) {
            let position = column.name.parse::<u16>().ok().and_then(|number| number.checked_sub(1));
            let Some(position) = position else {
                let flag = column.flag();
                let reason = format!("with --no-header, give {flag}, where COL counts from 1");
                return Err(Error::malformed(reason));
            };
            table.positions[column.field as usize] = Some(position.into());
        }
        Ok(table)
    }

    fn texts(&self, row: &[u8]) -> impl Iterator<Item = String> {
        (0..).map_while(|index| Some(trim(&self.record.field(row, index)?).to_owned()))
    }

    fn best_matches(&self, column: &Column) -> impl Iterator<Item = usize> {
        let all = self.header.iter().map(|name| likeness(&column.name, name));
        let best = all.clone().fold(Likeness::Respelled, Ord::max);
        all.enumerate().filter(move |&(_, likeness)| likeness == best).map(|(index, _)| index)
    }

    fn missing<'a>(&self, columns: &'a [Column]) -> impl Iterator<Item = &'a Column> {
        columns.iter().filter(|column| column.required && !self.has(column.field))
    }

    fn without_twin_columns(self, columns: &[Column]) -> Result<Self, Error> {
        for column in columns {
            if let [first, second, ..] = self.best_matches(column).collect::<Vec<_>>()[..] {
                return Err(Error::ambiguous(format!(
                    "columns {} and {} are both called {}. Rename one, or give its exact spelling \
                     with {}.",
                    first + 1,
                    second + 1,
                    quoted(&column.name),
                    column.flag(),
                )));
            }
        }
        Ok(self)
    }

    fn no_header(&self, columns: &[Column]) -> Error {
        if self.header.iter().any(|name| name.contains('\0')) {
            return Error::malformed(
                "this is not text. If it is UTF-16, give --encoding utf-16le.",
            );
        }
        let (names, flags): (Vec<_>, Vec<_>) =
            self.missing(columns).map(|column| (quoted(&column.name), column.flag())).unzip();
        let hint = if self.header.len() < 2 {
            " If the fields are not split rightly, give --delimiter."
        } else if self.header.iter().any(|name| name.parse::<f64>().is_ok()) {
            " If the file has no header, give --no-header and the columns' numbers."
        } else if !self.header.iter().all(|name| name.is_ascii()) {
            " If the names are garbled, give --encoding."
        } else {
            ""
        };
        Error::malformed(format!(
            "the header has no column {}; it has {}. Choose with {}.{hint}",
            names.join(" or "),
            list(&self.header),
            flags.join(", "),
        ))
    }

    pub(super) fn has(&self, field: Field) -> bool {
        self.positions[field as usize].is_some()
    }

    /// Where a field is, for a message.
    pub(super) fn label(&self, field: Field) -> Option<String> {
        self.positions[field as usize].map(|position| self.label_at(position))
    }

    fn label_at(&self, position: usize) -> String {
        match self.header.get(position) {
            Some(name) => format!("column {} ({})", position + 1, quoted(name)),
            None => format!("column {}", position + 1),
        }
    }

    /// Splits the current row, with any further lines that its quotes take in. False if it holds
    /// no data: every field is empty, or it is a `# comment`.
    pub(super) fn split(&mut self, lines: &mut Lines) -> Result<bool, Error> {
        let mut split = self.record.split(lines.row(), self.delimiter);
        if self.is_comment(lines.row(), split) {
            return Ok(false);
        }
        while split == Split::OpenQuote && lines.extend()? {
            split = self.record.resume(lines.row(), self.delimiter);
        }
        let error = match split {
            Split::Complete if self.record.is_blank_from(lines.row(), 0) => return Ok(false),
            Split::Complete if lines.spans_lines() && self.may_be_several_rows(lines.row()) => {
                return Err(Error::ambiguous(
                    "a quote spans several lines, each of which could be a row. Give --quotes none \
                     if quotes are only text, or --quotes standard if this is one row.",
                ));
            }
            Split::Complete => return self.check_width(lines.row()).map(|()| true),
            Split::TooManyFields => return Err(too_many_fields()),
            Split::StrayQuote if !lines.spans_lines() => Error::bad_row(
                "text follows the closing quote. Inside quotes, write a quote twice; if quotes are \
                 only text, give --quotes none.",
            ),
            // Skipping this row would skip every row that the quote has swallowed.
            _ => Error::malformed(
                "a quote opens this field, and none closes it. If quotes are only text, give \
                 --quotes none.",
            ),
        };
        Err(error.in_column(self.label_at(self.record.len())))
    }

    /// Whether the row just split is a `# comment` or a `sep=` line. One that could be an event
    /// never is, and nor is one that starts with a spreadsheet's `#N/A`.
    fn is_comment(&self, row: &[u8], split: Split) -> bool {
        if !row.starts_with(b"#") {
            return row.len() == b"sep=;".len() && row.starts_with(b"sep=");
        }
        let needed = self.positions.iter().flatten().max().map_or(0, |last| last + 1);
        let is_too_short = split == Split::Complete && self.record.len() < needed;
        if !row.starts_with(b"# ") {
            return is_too_short && self.record.len() == 1;
        }
        let is_first = |field: Field| self.positions[field as usize] == Some(0);
        is_too_short
            || [Field::Entity, Field::Signal, Field::Weight, Field::Time]
                .map(is_first)
                .contains(&true)
    }

    /// Many programs write tabs with no quoting, so that `"great` and `12"` are two rows' text.
    fn may_be_several_rows(&self, row: &[u8]) -> bool {
        let width = self.first_width.unwrap_or(0).max(self.header.len());
        let is_whole = |line: &[u8]| line.split(|&byte| byte == b'\t').count() >= width;
        let mut lines = row.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
        self.delimiter == b'\t' && self.quotes.is_none() && lines.all(is_whole)
    }

    /// An unquoted `2,5` shifts the fields after it, so a row may not be wider than the header,
    /// unless by the same empty fields as the first row.
    fn check_width(&mut self, row: &[u8]) -> Result<(), Error> {
        let width = self.record.len();
        let first_width = *self.first_width.get_or_insert(width);
        let (allowed, model) = match self.header.len() {
            0 => (first_width, "first row"),
            header_width => (header_width, "header"),
        };
        if width <= allowed || (width == first_width && self.record.is_blank_from(row, allowed)) {
            return Ok(());
        }
        let delimiter = char::from(self.delimiter);
        let reason = format!(
            "the row has {width} fields, and the {model} has {allowed}. \
             Put quotes around a value that holds {delimiter:?}."
        );
        Err(Error::bad_row(reason).in_column(self.label_at(allowed)))
    }

    pub(super) fn cells<'a>(&self, row: &'a [u8]) -> Cells<'a> {
        self.positions.map(|position| {
            Some(Cell { text: self.record.field(row, position?)?, is_json_number: false })
        })
    }

    /// Whether the row is the header again, as where files were joined.
    pub(super) fn repeats_header(&self, row: &[u8]) -> bool {
        let is_same = |(text, name): (String, &String)| likeness(name, &text) > Likeness::Different;
        self.record.len() == self.header.len() && self.texts(row).zip(&self.header).all(is_same)
    }
}

fn too_many_fields() -> Error {
    Error::new(ErrorKind::Limit, format!("the row is past the limit of {MAX_COLUMNS} columns"))
}

fn starts_an_object(row: &[u8]) -> bool {
    row.strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\""))
}

fn candidates(given: Option<Delimiter>) -> Vec<u8> {
    given.map_or(DELIMITERS.to_vec(), |delimiter| vec![delimiter.0])
}

/// Excel's `sep=;` line.
fn declared_delimiter(row: &[u8]) -> Option<Delimiter> {
    let line = decode(row).to_lowercase();
    let rest = line.trim_start_matches('"').strip_prefix("sep=")?;
    rest.parse().or_else(|_| rest.get(..1).unwrap_or_default().parse()).ok()
}
