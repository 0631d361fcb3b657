//! Truncating, punching holes and preallocating.

use std::ops::Range;

use nix::errno::Errno;

use super::MAX_SIZE;
use super::runs::Drain;
use crate::fs::error::require;
use crate::fs::extents::{self, MapEdit, row_numbers, row_range};
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::{Fs, Need, Result, setattr};
use crate::meta::{RowsExt, Txn};

/// One transaction changes about this many descriptors or rows, so that work on a huge file needs
/// little memory and lets commits and other writers in.
pub(super) const SLICE_WEIGHT: usize = 1024;
pub(super) const SLICE_ROWS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Allocate {
    pub zeroes: bool,
    pub keeps_size: bool,
}

/// Makes a hole of a slice at the front of `range`, and returns what is left of the range.
pub(in crate::fs) fn clear_slice(
    txn: &mut Txn,
    ino: Ino,
    inode: &mut Inode,
    range: Range<u64>,
) -> Result<Range<u64>> {
    let rows = txn.first_numbers(&extents::rows_of(ino), row_numbers(&range), SLICE_ROWS + 1)?;
    let mut edit = MapEdit::new(txn, ino);
    let mut rest = range.end..range.end;
    for (done, &number) in rows.iter().enumerate() {
        if done == SLICE_ROWS || edit.weight() >= SLICE_WEIGHT {
            rest.start = row_range(number).start;
            break;
        }
        edit.clear_in_row(number, &range)?;
    }
    edit.finish(inode)?;
    Ok(rest)
}

impl Fs {
    /// Changes a file's map while it has nothing buffered.
    pub(super) fn rework<T>(
        &self,
        ino: Ino,
        need: Need,
        change: impl FnOnce(&mut Txn, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        ino.require_live()?;
        let file = self.file(ino);
        let _operation = self.begin(need)?;
        self.require_current(ino)?;
        // A file that has lost writes can still be cut back to what it has.
        let _state = self
            .settle(&file, Drain::ForGood)
            .unwrap_or_else(|_| file.state.lock());
        self.store.meta.write(|txn| {
            let old = inode::load(txn, ino)?;
            require(
                old.is_file(),
                if old.is_dir() {
                    Errno::EISDIR
                } else {
                    Errno::EINVAL
                },
            )?;
            let mut new = old.clone();
            let value = change(txn, &mut new)?;
            inode::replace(txn, ino, Some(&old), Some(&new))?;
            Ok(value)
        })
    }

    /// A huge file shrinks from its end in steps, so a crash leaves a shorter file and no hole.
    pub(in crate::fs) fn truncate(&self, ino: Ino, size: u64, clear: u32) -> Result<()> {
        require(size <= MAX_SIZE, Errno::EFBIG)?;
        let step = self.store.settings().chunk_size as u64 * 4 * SLICE_WEIGHT as u64;
        let shrink = |txn: &mut Txn, inode: &mut Inode| {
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
            setattr::note_write(txn, ino, inode, clear)?;
            Ok(end)
        };
        while self.rework(ino, Need::Nothing, shrink)? != size {}
        Ok(())
    }

    /// No space can be set aside for data that is not known yet, so without `zeroes` this only sets
    /// the size.
    pub fn allocate(&self, ino: Ino, range: Range<u64>, how: Allocate, clear: u32) -> Result<()> {
        require(range.end <= MAX_SIZE, Errno::EFBIG)?;
        let mut rest = if how.zeroes { range.clone() } else { 0..0 };
        loop {
            rest = self.rework(
                ino,
                if how.zeroes {
                    Need::Nothing
                } else {
                    Need::Space
                },
                |txn, inode| {
                    setattr::note_write(txn, ino, inode, clear)?;
                    inode.size = inode.size.max(if how.keeps_size { 0 } else { range.end });
                    clear_slice(txn, ino, inode, rest)
                },
            )?;
            if rest.is_empty() {
                return Ok(());
            }
        }
    }
}

/// The start of a tail of `range` that holds data in at most `step` bytes. Empty stretches are
/// skipped by halving, so their size costs next to nothing.
fn start_of_last(txn: &Txn, ino: Ino, range: Range<u64>, step: u64) -> Result<u64> {
    let Range {
        start: mut low,
        end: mut high,
    } = range;
    while high.saturating_sub(low) > step.max(2 * extents::ROW) {
        let middle = (low + (high - low) / 2).next_multiple_of(extents::ROW);
        let has_data = !txn
            .first_numbers(&extents::rows_of(ino), row_numbers(&(middle..high)), 1)?
            .is_empty();
        if has_data {
            low = middle
        } else {
            high = middle
        }
    }
    Ok(low)
}
