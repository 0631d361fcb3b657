//! Copies a range by sharing its chunks, and whole rows where it can.

use std::ops::Range;

use nix::errno::Errno;

use super::MAX_SIZE;
use super::resize::{SLICE_ROWS, SLICE_WEIGHT, clear_slice};
use crate::fs::error::require;
use crate::fs::extents::{self, Extent, MapEdit, ROW, row_numbers, row_range};
use crate::fs::inode::{Ino, Inode};
use crate::fs::view::require_tree;
use crate::fs::{Fs, Need, Result, setattr};
use crate::ingest::Piece;
use crate::meta::{RowsExt, Txn};

/// An offset in a file.
type At = (Ino, u64);

impl Fs {
    /// Returns how many bytes were copied: fewer than `len` only at the end of the source.
    pub fn copy_range(&self, from: At, to: At, len: u64, clear: u32) -> Result<u64> {
        self.flush(from.0)?;
        self.flush(to.0)?;
        let source = self.stat(from.0)?;
        let len = len.min(source.size.saturating_sub(from.1));
        require(
            source.is_file() && (from.0 != to.0 || from.1.abs_diff(to.1) >= len),
            Errno::EINVAL,
        )?;
        require(to.1.saturating_add(len) <= MAX_SIZE, Errno::EFBIG)?;
        let mut done = 0;
        while done < len {
            let (from, to, left) = ((from.0, from.1 + done), (to.0, to.1 + done), len - done);
            let frozen = from
                .0
                .snapshot()
                .map(|_| self.frozen_slice(from, left))
                .transpose()?;
            done += self.rework(to.0, Need::Space, |txn, inode| {
                setattr::note_write(txn, to.0, inode, clear)?;
                match frozen {
                    Some(slice) => {
                        require_tree(txn, from.0).and_then(|()| slice.put(txn, inode, to))
                    }
                    None => copy_slice(txn, inode, from, to, left),
                }
            })?;
        }
        Ok(len)
    }

    /// Up to `len` bytes of a file in a snapshot: any hole at the front, and then one row.
    fn frozen_slice(&self, (ino, start): At, len: u64) -> Result<FrozenSlice> {
        let (view, range) = (self.view(ino)?, start..start + len);
        let first = view
            .first(&extents::rows_of(view.ino), row_numbers(&range), 1)?
            .pop();
        let range = start..first.map_or(range.end, |(number, _)| {
            row_range(number).end.min(range.end)
        });
        Ok(FrozenSlice {
            extents: extents::read(&*view, view.ino, &range)?,
            range,
        })
    }
}

/// A snapshot's rows cannot be shared, nor read in a transaction.
struct FrozenSlice {
    range: Range<u64>,
    extents: Vec<Extent>,
}

impl FrozenSlice {
    /// Returns how much of it was put: less than all if clearing the place took a slice of work.
    fn put(&self, txn: &mut Txn, inode: &mut Inode, to: At) -> Result<u64> {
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

fn copy_slice(txn: &mut Txn, inode: &mut Inode, from: At, to: At, len: u64) -> Result<u64> {
    let (mut done, mut weight) = (0, 0);
    for _ in 0..SLICE_ROWS {
        done += empty_in_both(
            txn,
            (from.0, from.1 + done),
            (to.0, to.1 + done),
            len - done,
        )?;
        if done == len || weight >= SLICE_WEIGHT {
            break;
        }
        let (start, target) = (from.1 + done, to.1 + done);
        let step = (len - done).min(ROW - target % ROW);
        let is_whole_row = step == ROW && start % ROW == 0;
        let copied = if is_whole_row {
            Vec::new()
        } else {
            extents::read(txn, from.0, &(start..start + step))?
        };
        let mut edit = MapEdit::new(txn, to.0);
        if is_whole_row {
            edit.share_row(target / ROW, from.0, start / ROW)?;
        } else {
            edit.clear_in_row(target / ROW, &(target..target + step))?;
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

/// How far from here neither file has a row.
fn empty_in_both(txn: &Txn, from: At, to: At, len: u64) -> Result<u64> {
    let empty = |(ino, offset): At| {
        let range: Range<u64> = offset..offset + len;
        let next = txn
            .first(&extents::rows_of(ino), row_numbers(&range), 1)?
            .pop();
        Ok::<_, crate::fs::Error>(next.map_or(len, |(number, _)| {
            row_range(number).start.saturating_sub(offset)
        }))
    };
    Ok(empty(from)?.min(empty(to)?))
}
