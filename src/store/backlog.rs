//! The keys of the tree that have changed since the metadata backup was made.
//!
//! Each commit adds a row with its own. So they survive a crash, and the next backup costs what has
//! changed, whatever happened in between.

use serde_bytes::ByteBuf;

use crate::base::{Error, Result};
use crate::meta::{ALL, DirtyRanges, Key, List, Rows, RowsExt, Table, Txn};

/// The row that says that any key may have changed.
const EVERYTHING: u64 = 0;

/// By commit. Each key is written as how much it shares with the one before, and the rest.
pub fn backlog() -> Key<ByteBuf> {
    Key::list(List::BackupBacklog)
}

/// For the last transaction of a commit.
pub fn record(txn: &mut Txn, sequence: u64) -> Result<()> {
    let keys = txn.uncommitted().iter().map(|(key, _)| key);
    let mut encoded = Vec::new();
    let mut previous: &[u8] = &[];
    for key in keys.filter_map(|key| key.strip_prefix(&[Table::Tree as u8])) {
        let shared = key.iter().zip(previous).take_while(|(a, b)| a == b).count();
        let entry = (shared, serde_bytes::Bytes::new(&key[shared..]));
        encoded = postcard::to_extend(&entry, encoded).map_err(|_| Error::Bug)?;
        previous = key;
    }
    if encoded.is_empty() {
        return Ok(());
    }
    // A commit that has failed leaves its number to the next.
    txn.update(&backlog().at(sequence), |row| row.extend(encoded))
}

pub fn record_everything(txn: &mut Txn) {
    txn.put(&backlog().at(EVERYTHING), &ByteBuf::new());
}

/// The changed keys, without the byte that names their table.
pub fn load(rows: &dyn Rows) -> Result<DirtyRanges> {
    let mut dirty = DirtyRanges::default();
    rows.scan(&backlog(), ALL, |sequence, row| {
        if sequence == EVERYTHING || add_keys(&row, &mut dirty).is_none() {
            dirty = DirtyRanges::all();
        }
        Ok(!dirty.is_all())
    })?;
    Ok(dirty)
}

fn add_keys(mut row: &[u8], dirty: &mut DirtyRanges) -> Option<()> {
    let mut key = Vec::new();
    while !row.is_empty() {
        let ((shared, rest), left) = postcard::take_from_bytes::<(usize, &[u8])>(row).ok()?;
        key.truncate(shared);
        key.extend_from_slice(rest);
        dirty.add(&key);
        row = left;
    }
    Some(())
}
