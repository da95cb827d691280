//! Bytes and numbers as text, for people and for case files.

use std::borrow::Cow;
use std::ffi::OsStr;
use std::fmt::Write;
use std::path::Path;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Bytes that are stored as a string: printable ASCII as it is, all else and `%` as `%XX`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Bytes(pub Vec<u8>);

fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for &byte in bytes {
        match byte {
            b' '..=b'~' if byte != b'%' => text.push(byte.into()),
            _ => _ = write!(text, "%{byte:02x}"),
        }
    }
    text
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut input = text.bytes();
    let mut bytes = Vec::with_capacity(text.len());
    while let Some(byte) = input.next() {
        let mut digit = || char::from(input.next()?).to_digit(16);
        bytes.push(if byte == b'%' { (digit()? * 16 + digit()?) as u8 } else { byte });
    }
    Some(bytes)
}

impl Serialize for Bytes {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&escape(&self.0))
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = unescape(&String::deserialize(deserializer)?);
        bytes.map(Self).ok_or_else(|| de::Error::custom("a % is not followed by two hex digits"))
    }
}

/// The name or path with these bytes.
#[cfg(unix)]
#[inline]
pub fn os_str(bytes: &[u8]) -> Cow<'_, OsStr> {
    Cow::Borrowed(std::os::unix::ffi::OsStrExt::from_bytes(bytes))
}

/// The name or path with these bytes. Those that are not UTF-8 are replaced.
#[cfg(not(unix))]
pub fn os_str(bytes: &[u8]) -> Cow<'_, OsStr> {
    match String::from_utf8_lossy(bytes) {
        Cow::Borrowed(text) => Cow::Borrowed(text.as_ref()),
        Cow::Owned(text) => Cow::Owned(text.into()),
    }
}

/// On Windows, `Path::join` puts a backslash between names.
#[inline]
pub(crate) fn is_separator(byte: u8) -> bool {
    byte == b'/' || (cfg!(windows) && byte == b'\\')
}

/// Whether a terminal would move its cursor for this character, or reorder the text around it.
pub fn steers_the_display(character: char) -> bool {
    let mark = matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}');
    // Line and paragraph separators, embeddings and overrides; and then isolates.
    let scope = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    character.is_control() || mark || scope
}

/// One line that is safe on a terminal.
pub fn shown(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            match steers_the_display(character) {
                true => text.extend(character.escape_default()),
                false => text.push(character),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// A path on one line that is safe on a terminal.
pub fn shown_path(path: &Path) -> String {
    shown(path.as_os_str().as_encoded_bytes())
}

/// `text` with its control and direction characters escaped, but for line breaks.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if steers_the_display(character) && character != '\n' {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// A simulated path, from the root, safe to print on one line.
pub fn shown_from_root(path: &Path) -> String {
    match shown_path(path).trim_start_matches("./").trim_start_matches('/') {
        "" | "." => "/".to_owned(),
        path => path.to_owned(),
    }
}

/// Such as "4,096".
pub fn thousands(number: u64) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", thousands(number / 1000), number % 1000),
    }
}

/// Such as "1 byte" or "4,096 bytes".
pub fn counted(number: impl TryInto<u64>, noun: &str) -> String {
    let number = number.try_into().unwrap_or(u64::MAX);
    format!("{} {noun}{}", thousands(number), if number == 1 { "" } else { "s" })
}
