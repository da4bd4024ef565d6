//! How new data is compressed, as the labels record it and as people spell it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Those above it need more memory, and gain nothing on short frames.
const HIGHEST_LEVEL: u8 = 19;

/// A level of zstd, or 0 for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Compression(pub(super) u8);

impl Compression {
    pub(crate) fn level(self) -> Option<i32> {
        (self.0 > 0).then_some(self.0.min(HIGHEST_LEVEL).into())
    }
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Compression, String> {
        let level = match text {
            "none" => Some(0),
            "zstd" => Some(1),
            _ => {
                let level = text.strip_prefix("zstd:").and_then(|level| level.parse().ok());
                level.filter(|level| (1..=HIGHEST_LEVEL).contains(level))
            }
        };
        level
            .map(Compression)
            .ok_or_else(|| format!("expected none, zstd, or zstd:LEVEL from 1 to {HIGHEST_LEVEL}"))
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.level() {
            Some(level) => write!(f, "zstd:{level}"),
            None => f.write_str("none"),
        }
    }
}

impl TryFrom<String> for Compression {
    type Error = String;

    fn try_from(text: String) -> Result<Compression, String> {
        text.parse()
    }
}

impl From<Compression> for String {
    fn from(compression: Compression) -> String {
        compression.to_string()
    }
}
