//! A streaming reader for event files: CSV, TSV and JSON Lines, as people really save them.
//!
//! The reader detects what a file shows (gzip, the encoding, the delimiter, a title above the
//! header, decimal commas, the unit of epoch times). Where a value has two readings it stops, and
//! names the flag that settles it; each flag is a method of [`Options`]. It knows no engine.
//!
//! ```
//! use brownout::events::{Options, Reader};
//!
//! let file = "Ratings, March\nFilm;Stars;Time\n356;4,5;2024-03-01 12:00:00\n";
//! let options = Options::new().entity("film").signal_name("rating").weight("stars");
//! let mut reader = Reader::new(file.as_bytes(), "ratings.csv", &options)?;
//! while let Some(row) = reader.next_row()? {
//!     assert_eq!((row.entity.get(), row.signal, row.weight, row.line), (356, "rating", 4.5, 3));
//! }
//! # Ok::<(), brownout::events::Error>(())
//! ```

mod calendar;
mod columns;
mod error;
mod json;
mod lines;
mod number;
mod options;
mod reader;
mod record;
mod source;
mod table;
mod text;
mod time;

pub use columns::Field;
pub use error::{Error, ErrorKind};
pub use options::{
    DateOrder, Decimal, Delimiter, Encoding, Format, Options, ParseOptionError, Quotes, TimeUnit,
    UtcOffset,
};
pub use reader::{Reader, Row};
pub use time::parse_time;

/// The longest row, in bytes of UTF-8, with any line breaks inside its quoted fields.
pub const MAX_ROW_BYTES: usize = 1 << 20;
/// The most fields in a row: as many as a spreadsheet has columns.
pub const MAX_COLUMNS: usize = 16_384;
/// How deep the arrays and objects of a JSON row may nest.
pub const MAX_NESTING: usize = 64;
/// The most lines of text above the header.
pub const MAX_TITLE_LINES: usize = 100;
/// The most empty rows in succession: twice what a spreadsheet holds.
pub const MAX_EMPTY_ROWS: u32 = 1 << 21;
/// How many times its own size gzip data may expand to, beyond the first 16 MiB of output.
pub const MAX_GZIP_RATIO: u64 = 250;
