//! Finding data and holes.

use nix::errno::Errno;

use crate::fs::error::{Result, require};
use crate::fs::view::View;
use crate::fs::{extents, inode};
use crate::ingest::BLOCK;

/// What `lseek` looks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// Answers in whole blocks, as programs expect: a block with any data in it is data.
pub(super) fn seek(rows: &View, offset: u64, seek: Seek) -> Result<u64> {
    let size = inode::load(&**rows, rows.ino)?.size;
    require(offset < size, Errno::ENXIO)?;
    let block_of = |offset: u64| offset - offset % BLOCK as u64;
    let mut data = None;
    let mut hole = block_of(offset);
    extents::visit(&**rows, rows.ino, &(block_of(offset)..size), |extent| {
        let start = *data.insert(block_of(extent.offset));
        let goes_on = seek == Seek::Hole && start <= hole;
        if goes_on {
            hole = extent.end().next_multiple_of(BLOCK as u64);
        }
        goes_on
    })?;
    let found = match seek {
        Seek::Data => data.ok_or(Errno::ENXIO)?,
        Seek::Hole => hole.min(size),
    };
    Ok(found.max(offset))
}
