//! Fills the gaps that lost pages have left in the newest metadata backup, from an older tree.
//!
//! An inode goes back whole or not at all, since old bytes would otherwise stand among new ones.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::base::Result;
use crate::meta::{Key, RawKey, Rows, RowsExt, Table, Visit, take_number};

/// Gives `copy_row` the rows that `older` has of the inodes in the gap, less those inodes of which
/// `left` has a newer row. False if `older` cannot be read there either.
pub fn fill(
    gap: &Range<RawKey>,
    left: &dyn Rows,
    older: &dyn Rows,
    copy_row: &mut Visit<'_>,
) -> Result<bool> {
    let Ok(inodes) = inodes_within(gap, older) else {
        return Ok(false);
    };
    for inode in inodes {
        let rows = Key::<()>::new(Table::Tree).at(inode);
        if has_all_that_is_left(older, left, &rows).unwrap_or(false) {
            older.scan_raw(rows.raw()..&rows.end(), copy_row)?;
        }
    }
    Ok(true)
}

fn inodes_within(gap: &Range<RawKey>, rows: &dyn Rows) -> Result<BTreeSet<u64>> {
    let mut inodes = BTreeSet::new();
    rows.scan_raw(&gap.start..&gap.end, &mut |key, _| {
        inodes.extend(take_number(&mut &key[1..]));
        Ok(true)
    })?;
    Ok(inodes)
}

/// Fails unless all of the inode's rows in `older` can be read.
fn has_all_that_is_left(older: &dyn Rows, left: &dyn Rows, inode: &Key<()>) -> Result<bool> {
    older.scan_all(inode, |_, _| Ok(true))?;
    left.scan_raw(inode.raw()..&inode.end(), &mut |key, value| {
        Ok(older.get_raw(key)?.as_deref() == Some(value))
    })
}
