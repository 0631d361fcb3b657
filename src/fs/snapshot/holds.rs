//! Holds: rows that keep a snapshot from being deleted.
//!
//! They lie behind the rows of the snapshots. So the metadata backup has them, and a snapshot's digest
//! leaves them out.

use std::collections::BTreeSet;

use crate::fs::inode::{Ino, Part};
use crate::meta::{ALL, Key, Rows, RowsExt, take_number};
use crate::store::Result;

/// Starts the key of a hold, where that of a snapshot has the length of its number.
const MARK: u8 = 16;

fn holds() -> Key<()> {
    Ino::COMMON.key(Part::Snapshots).with(&[MARK])
}

/// The hold on the snapshot with this number.
pub fn key(number: u64) -> Key<()> {
    holds().at(number)
}

pub fn is_held(rows: &dyn Rows, number: u64) -> Result<bool> {
    Ok(rows.get(&key(number))?.is_some())
}

/// The numbers of the held snapshots.
pub fn all(rows: &dyn Rows) -> Result<BTreeSet<u64>> {
    let numbers = rows.first_numbers(&holds(), ALL, usize::MAX)?;
    Ok(numbers.into_iter().collect())
}

/// Whether a row of [`Part::Snapshots`] is a sound hold. `rest` is what follows the part in its key.
pub fn is_hold(rest: &[u8], value: &[u8]) -> bool {
    let Some(mut number) = rest.strip_prefix(&[MARK]) else {
        return false;
    };
    take_number(&mut number).is_some() && number.is_empty() && value.is_empty()
}
