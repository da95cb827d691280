//! Building the paths of a store's files. Opening a store builds dozens, so each takes one
//! allocation, where `format!` and `Path::join` take up to five.

use std::path::{Path, PathBuf};

/// `dir.join(name)`.
pub(crate) fn child(dir: &Path, name: impl AsRef<Path>) -> PathBuf {
    let name = name.as_ref();
    let mut path = PathBuf::with_capacity(dir.as_os_str().len() + 1 + name.as_os_str().len());
    path.push(dir);
    path.push(name);
    path
}

/// A file's name that is made of numbers and short texts.
pub(crate) struct FileName {
    bytes: [u8; 48],
    len: usize,
}

impl FileName {
    pub fn new() -> Self {
        Self { bytes: [b'0'; 48], len: 0 }
    }

    /// Appends `value` in this radix, with zeros in front to make at least `width` digits.
    pub fn number<const RADIX: u64>(mut self, mut value: u64, width: usize) -> Self {
        self.len += width.max(value.checked_ilog(RADIX).map_or(1, |log| log as usize + 1));
        let mut at = self.len;
        while value > 0 {
            at -= 1;
            self.bytes[at] = b"0123456789abcdef"[(value % RADIX) as usize];
            value /= RADIX;
        }
        self
    }

    #[inline]
    pub fn text(mut self, text: &str) -> Self {
        self.bytes[self.len..][..text.len()].copy_from_slice(text.as_bytes());
        self.len += text.len();
        self
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).expect("it is made of digits and text")
    }
}

impl AsRef<Path> for FileName {
    fn as_ref(&self) -> &Path {
        Path::new(self.as_str())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_those_that_format_gives() {
        for value in [0, 9, 10, 0xfff, 999_999_999_999, 1_000_000_000_000, u64::MAX] {
            let name = FileName::new().number::<10>(value, 12).text("-").number::<16>(value, 16);
            assert_eq!(name.as_str(), format!("{value:012}-{value:016x}"));
        }
    }
}
