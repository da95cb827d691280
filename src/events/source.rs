//! From a file's bytes to text that is compatible with ASCII: gzip, then the encoding.
//!
//! No step waits for more input than it needs, so a row from a pipe arrives when it is written.

use std::io::{self, Cursor, Read};

use encoding_rs::{Decoder, UTF_8, UTF_16BE, UTF_16LE};
use flate2::read::MultiGzDecoder;

use super::{Encoding, Error, ErrorKind, MAX_GZIP_RATIO};

const SIGNATURE_BYTES: usize = 6;
const GZIP_ALLOWANCE_BYTES: u64 = 16 << 20;
const CHUNK_BYTES: usize = 32 << 10;

/// Signatures of files that get taken for event files, and what to do with each.
const FOREIGN: [(&[u8], &str); 10] = [
    (b"PK\x03\x04", "a zip archive or a workbook. Unpack it, or save the sheet as CSV"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook. Save the sheet as CSV"),
    (b"PAR1\x15", "a Parquet file. Convert it to CSV or JSON Lines"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd. Pipe it through zstdcat"),
    (b"\xfd7zXZ\0", "compressed with xz. Pipe it through xzcat"),
    (b"BZh", "compressed with bzip2. Pipe it through bzcat"),
    (b"\x1f\x8b", "compressed twice. Pipe it through zcat"),
    (b"SQLite", "an SQLite database. Export the table as CSV"),
    (b"\xff\xfe\0\0", "in UTF-32. Save it as UTF-8"),
    (b"\0\0\xfe\xff", "in UTF-32. Save it as UTF-8"),
];

pub(super) type Source<'a> = Box<dyn Read + 'a>;

pub(super) fn open<'a>(input: Source<'a>, given: Option<Encoding>) -> Result<Source<'a>, Error> {
    let (mut start, mut rest) = split_signature(input)?;
    if start.starts_with(b"\x1f\x8b") {
        let compressed = Counted { inner: Box::new(Cursor::new(start).chain(rest)), bytes: 0 };
        let gunzip = Gunzip { decoder: MultiGzDecoder::new(compressed), output_bytes: 0 };
        (start, rest) = split_signature(Box::new(gunzip))?;
    }
    if let Some((_, advice)) = FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
        return Err(Error::malformed(format!("the file is {advice}.")));
    }
    let (encoding, mark_bytes) = encoding_rs::Encoding::for_bom(&start).unwrap_or_else(|| {
        let evident = match start[..] {
            [1..=255, 0, _, 0, ..] => UTF_16LE,
            [0, 1..=255, 0, ..] => UTF_16BE,
            _ => UTF_8,
        };
        (given.map_or(evident, |encoding| encoding.0), 0)
    });
    let bytes = Box::new(Cursor::new(start.split_off(mark_bytes)).chain(rest));
    if encoding == UTF_8 {
        return Ok(bytes);
    }
    let decoder = Some(encoding.new_decoder_without_bom_handling());
    Ok(Box::new(Transcode { inner: bytes, decoder, text: Cursor::default() }))
}

fn split_signature(mut input: Source<'_>) -> io::Result<(Vec<u8>, Source<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(SIGNATURE_BYTES as u64).read_to_end(&mut start)?;
    Ok((start, input))
}

struct Counted<'a> {
    inner: Source<'a>,
    bytes: u64,
}

impl Read for Counted<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.inner.read(buf).inspect(|&n| self.bytes += n as u64)
    }
}

struct Gunzip<'a> {
    decoder: MultiGzDecoder<Counted<'a>>,
    output_bytes: u64,
}

impl Read for Gunzip<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let n = self.decoder.read(buf).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof | io::ErrorKind::InvalidInput => {
                io::Error::other(format!("the gzip data is cut short or damaged ({error})"))
            }
            _ => error,
        })?;
        self.output_bytes += n as u64;
        let excess_bytes = self.output_bytes.saturating_sub(GZIP_ALLOWANCE_BYTES);
        if excess_bytes / MAX_GZIP_RATIO > self.decoder.get_ref().bytes {
            let reason = format!(
                "the gzip data expands past the limit of {MAX_GZIP_RATIO} times its size. \
                 If you trust the file, pipe it through zcat."
            );
            return Err(io::Error::other(Error::new(ErrorKind::Limit, reason)));
        }
        Ok(n)
    }
}

/// Turns another encoding into UTF-8. What does not decode becomes U+FFFD, which no number, time
/// or signal name accepts.
struct Transcode<'a> {
    inner: Source<'a>,
    /// `None` once the input has ended.
    decoder: Option<Decoder>,
    text: Cursor<String>,
}

impl Read for Transcode<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        loop {
            let n = self.text.read(buf)?;
            let (0, Some(decoder)) = (n, &mut self.decoder) else { return Ok(n) };
            let mut chunk = [0; CHUNK_BYTES];
            let n = self.inner.read(&mut chunk)?;
            self.text.set_position(0);
            let text = self.text.get_mut();
            text.clear();
            text.reserve(decoder.max_utf8_buffer_length(n).ok_or(io::ErrorKind::OutOfMemory)?);
            // With that much room the decoder takes the whole chunk.
            let _ = decoder.decode_to_string(&chunk[..n], text, n == 0);
            if n == 0 {
                self.decoder = None;
            }
        }
    }
}
