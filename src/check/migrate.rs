//! What a store lacks that is older than the feature `log`, and that is no fault of it.

use std::ops::Range;

use crate::meta::{ALL, Rows, RowsExt};
use crate::store::Result;
use crate::store::descriptor::unlisted_ids;
use crate::store::journal::recovery::sequence_row;

/// Whether the store has its lists and its catalog, which it gains when first opened for writing.
pub fn is_upgraded(rows: &dyn Rows) -> Result<bool> {
    Ok(rows.get(&sequence_row())?.is_some())
}

/// The chunks that are older than the lists of deltas and bases, and may not be in them yet.
pub fn unlisted_chunks(rows: &dyn Rows) -> Result<Range<u64>> {
    if !is_upgraded(rows)? {
        return Ok(ALL);
    }
    Ok(rows.get(&unlisted_ids())?.unwrap_or_default())
}
