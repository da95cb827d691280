//! `--schema FILE`: signals in TOML.

use std::time::Duration;

use brownout::{Schema, Signal, Window};
use serde::Deserialize;
use toml::Spanned;

pub const MAX_BYTES: usize = 1 << 20;
pub const SYNTAX: &str = r#"Each signal is a [[signal]] table, with name = "view" and, if wanted, half_lives = ["1h", "7d"], windows = ["1h", "24h", "7d", "all"] and velocity = true."#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(alias = "signals")]
    signal: Vec<Declaration>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Declaration {
    name: Spanned<String>,
    half_lives: Option<Vec<HalfLife>>,
    windows: Option<Vec<WindowName>>,
    #[serde(default)]
    velocity: bool,
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct HalfLife(Duration);

impl TryFrom<String> for HalfLife {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        // To humantime, `M` is a month and `m` a minute.
        if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
            return Err(format!(
                "the half-life {text:?} is ambiguous: write \"min\" or \"months\""
            ));
        }
        let duration = humantime::parse_duration(&text.trim().to_lowercase());
        duration
            .map(Self)
            .map_err(|_| format!("{text:?} is not a half-life such as \"90s\", \"1h\" or \"7d\""))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct WindowName(Window);

impl TryFrom<String> for WindowName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let length = humantime::parse_duration(text.trim()).ok();
        let is_meant = |window: &&Window| {
            window.name().eq_ignore_ascii_case(text.trim())
                || (length.is_some() && window.length() == length)
        };
        let window = Window::ALL.iter().find(is_meant).copied().map(Self);
        window.ok_or(format!("{text:?} is not a window: use \"1h\", \"24h\", \"7d\" or \"all\""))
    }
}

/// An error starts with its line, where it has one.
pub fn parse(bytes: &[u8]) -> Result<Schema, String> {
    if bytes.len() > MAX_BYTES {
        return Err("it is past the limit of 1 MiB for a schema file".to_owned());
    }
    let text = decode(bytes);
    let at = |offset: usize, reason: &str| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("line {line}: {reason}")
    };
    let file: File = toml::from_str(&text)
        .map_err(|error| at(error.span().map_or(0, |span| span.start), error.message()))?;
    let mut schema = Schema::builder();
    for declared in file.signal {
        let mut signal =
            Signal::new(declared.name.get_ref().trim()).with_velocity(declared.velocity);
        if let Some(half_lives) = declared.half_lives {
            signal = signal.with_half_lives(half_lives.iter().map(|half_life| half_life.0));
        }
        if let Some(windows) = declared.windows {
            signal = signal.with_windows(windows.iter().map(|window| window.0));
        }
        signal.validate().map_err(|error| at(declared.name.span().start, &error.to_string()))?;
        schema = schema.signal(signal);
    }
    schema.build().map_err(|error| error.to_string())
}

/// TOML is UTF-8 with LF or CRLF, but editors also save UTF-16, Windows-1252 and CR, and text
/// pasted from a page has no-break spaces.
fn decode(bytes: &[u8]) -> String {
    let unmarked =
        if str::from_utf8(bytes).is_ok() { encoding_rs::UTF_8 } else { encoding_rs::WINDOWS_1252 };
    unmarked.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n").replace('\u{a0}', " ")
}
