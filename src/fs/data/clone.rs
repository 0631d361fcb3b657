//! Copies a range by sharing its chunks, and whole segments where it can.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::extents::{
    self, Extent, MapEdit, SEGMENT, SLICE_SEGMENTS, SLICE_WEIGHT, clear_slice, segment_numbers,
    segment_range,
};
use crate::fs::inode::{Ino, Inode};
use crate::fs::view::View;
use crate::ingest::Piece;
use crate::meta::{RowsExt, Txn};

/// An offset in a file.
pub type At = (Ino, u64);

/// A snapshot's segments cannot be shared, nor read in a transaction.
pub struct SnapshotSlice {
    range: Range<u64>,
    extents: Vec<Extent>,
}

impl SnapshotSlice {
    /// Up to `len` bytes of a file in a snapshot: any hole at the front, and then one segment.
    pub(super) fn read(view: &View, start: u64, len: u64) -> Result<SnapshotSlice> {
        let mut range = start..start + len;
        let first =
            view.first_numbers(&extents::segments_of(view.ino), segment_numbers(&range), 1)?;
        if let Some(&number) = first.first() {
            range.end = range.end.min(segment_range(number).end);
        }
        Ok(SnapshotSlice {
            extents: extents::read(&**view, view.ino, &range)?,
            range,
        })
    }

    /// Returns how much of it was put: less than all if clearing the place took a slice of work.
    pub fn put(&self, txn: &mut Txn, inode: &mut Inode, to: At) -> Result<u64> {
        let Range { start, end } = self.range;
        let len = clear_slice(txn, to.0, inode, to.1..to.1 + (end - start))?.start - to.1;
        let mut edit = MapEdit::new(txn, to.0);
        for extent in self
            .extents
            .iter()
            .filter_map(|extent| extent.clip(&(start..start + len)))
        {
            edit.put(Piece {
                offset: extent.offset - start + to.1,
                ..extent.piece()
            })?;
        }
        edit.finish(inode)?;
        inode.size = inode.size.max(to.1 + len);
        Ok(len)
    }
}

/// Returns how many bytes it has copied.
pub fn copy_slice(txn: &mut Txn, inode: &mut Inode, from: At, to: At, len: u64) -> Result<u64> {
    let mut done = 0;
    let mut weight = 0;
    for _ in 0..SLICE_SEGMENTS {
        done += empty_in_both(
            txn,
            (from.0, from.1 + done),
            (to.0, to.1 + done),
            len - done,
        )?;
        if done == len || weight >= SLICE_WEIGHT {
            break;
        }
        let start = from.1 + done;
        let target = to.1 + done;
        let step = (len - done).min(SEGMENT - target % SEGMENT);
        let is_whole_segment = step == SEGMENT && start.is_multiple_of(SEGMENT);
        let copied = if is_whole_segment {
            Vec::new()
        } else {
            extents::read(txn, from.0, &(start..start + step))?
        };
        let mut edit = MapEdit::new(txn, to.0);
        if is_whole_segment {
            edit.share_segment(target / SEGMENT, from.0, start / SEGMENT)?;
        } else {
            edit.clear_in_segment(target / SEGMENT, &(target..target + step))?;
            for extent in copied {
                edit.put(Piece {
                    offset: extent.offset - start + target,
                    ..extent.piece()
                })?;
            }
        }
        weight += edit.weight();
        edit.finish(inode)?;
        done += step;
    }
    inode.size = inode.size.max(to.1 + done);
    Ok(done)
}

/// How far from here neither file has a segment.
fn empty_in_both(txn: &Txn, from: At, to: At, len: u64) -> Result<u64> {
    let empty = |(ino, offset): At| {
        let range: Range<u64> = offset..offset + len;
        let next = txn
            .first(&extents::segments_of(ino), segment_numbers(&range), 1)?
            .pop();
        Ok::<_, crate::fs::error::Error>(next.map_or(len, |(number, _)| {
            segment_range(number).start.saturating_sub(offset)
        }))
    };
    Ok(empty(from)?.min(empty(to)?))
}
