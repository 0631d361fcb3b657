//! Truncating, punching holes and preallocating, a slice at a time.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::extents::{self, SLICE_WEIGHT, clear_slice, segment_numbers};
use crate::fs::inode::{Ino, Inode};
use crate::meta::{RowsExt, Txn};
use crate::pack::catalog;
use crate::store::{Store, descriptor};

/// What `fallocate` is to do.
#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    pub zeroes: bool,
    pub keeps_size: bool,
    /// Whether the caller means to write there, as it does unless it punches a hole.
    pub wants_space: bool,
}

/// Whether `bytes` of data that is not known yet have a chance to fit: if they repeat all that the
/// store has, take the place of what is dead, and otherwise compress to half.
pub(super) fn could_fit(store: &Store, bytes: u64) -> Result<bool> {
    if store.config().has_bucket {
        return Ok(true);
    }
    let rows = store.rows();
    let totals = rows.get(&descriptor::totals())?.unwrap_or_default();
    let known = totals.plain.size + totals.deltas.size + totals.snapshot_only.size;
    let packs = rows.get(&catalog::totals())?.unwrap_or_default().bytes;
    let dead = packs.saturating_sub(totals.described_bytes()) + totals.unused.stored;
    Ok(bytes.saturating_sub(known) / 2 <= store.capacity()?.free.saturating_add(dead))
}

/// Brings a file's size closer to `size`, and returns how close. A huge file shrinks from its end
/// in steps, so a crash leaves a shorter file and no hole.
pub(super) fn truncate_slice(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    size: u64,
    chunk_size: usize,
) -> Result<u64> {
    let step = chunk_size as u64 * 4 * SLICE_WEIGHT as u64;
    let end = if inode.mapped > step {
        start_of_last(txn, ino, size..inode.size, step)?
    } else {
        size
    };
    let mut rest = end..inode.size;
    while !rest.is_empty() {
        rest = clear_slice(txn, ino, inode, rest)?;
    }
    inode.size = end;
    Ok(end)
}

/// The start of a tail of `range` that holds data in at most `step` bytes. Empty stretches are
/// skipped by halving, so their size costs next to nothing.
fn start_of_last(txn: &Txn, ino: Ino, range: Range<u64>, step: u64) -> Result<u64> {
    let Range {
        start: mut low,
        end: mut high,
    } = range;
    while high.saturating_sub(low) > step.max(2 * extents::SEGMENT) {
        let middle = (low + (high - low) / 2).next_multiple_of(extents::SEGMENT);
        let has_data = !txn
            .first_numbers(
                &extents::segments_of(ino),
                segment_numbers(&(middle..high)),
                1,
            )?
            .is_empty();
        if has_data {
            low = middle
        } else {
            high = middle
        }
    }
    Ok(low)
}
