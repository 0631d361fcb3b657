//! A store's choice of compression, as users write it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// Whether chunks are compressed, and at which level.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Compression {
    None,
    Zstd(i32),
}

impl Compression {
    /// What `zstd` means with no level.
    pub const DEFAULT_LEVEL: i32 = 3;
    pub const FASTEST: Compression = Compression::Zstd(1);
}

impl FromStr for Compression {
    type Err = String;

    fn from_str(text: &str) -> Result<Compression, String> {
        let text = text.trim().to_ascii_lowercase();
        // borg writes `zstd,9`, and ZFS `zstd-9`.
        let level = text
            .strip_prefix("zstd")
            .and_then(|rest| rest.strip_prefix([':', ',', '-']));
        match (text.as_str(), level.map(str::parse)) {
            ("none", _) => Ok(Compression::None),
            ("zstd", _) => Ok(Compression::Zstd(Compression::DEFAULT_LEVEL)),
            (_, Some(Ok(level @ 1..=22))) => Ok(Compression::Zstd(level)),
            _ => Err("write none, zstd, or zstd:LEVEL with a level from 1 to 22".into()),
        }
    }
}

impl fmt::Display for Compression {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Compression::None => f.write_str("none"),
            Compression::Zstd(level) => write!(f, "zstd:{level}"),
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
