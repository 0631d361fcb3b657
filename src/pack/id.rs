//! The numbers of packs, and places in them.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Of the packs, within a store's directory.
pub const DIRECTORY: &str = "packs";

/// The number of a pack. Numbers rise, and none that was committed is used again.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct PackId(pub u64);

impl PackId {
    /// Its name where packs have no subdirectories.
    pub fn file(self) -> String {
        format!("{DIRECTORY}/{:08}.pack", self.0)
    }

    pub fn start(self) -> Position {
        Position {
            pack: self,
            offset: 0,
        }
    }

    pub fn next(self) -> PackId {
        PackId(self.0 + 1)
    }
}

impl fmt::Display for PackId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file())
    }
}

/// A byte of a pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position {
    pub pack: PackId,
    pub offset: u64,
}

/// Where a record is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub at: Position,
    pub len: u32,
}

impl Location {
    pub fn end(self) -> Position {
        Position {
            offset: self.at.offset.saturating_add(self.len.into()),
            ..self.at
        }
    }
}
