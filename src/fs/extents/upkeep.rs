//! The segments that are worth rechunking: those written in pieces, and those that keep chunks alive
//! of which they show only a part.

use std::collections::{BTreeMap, HashSet};

use super::segment::{Extent, SEGMENT};
use crate::base::ChunkId;
use crate::fs::inode::{Ino, Time};
use crate::meta::{Key, List, RowsExt, State, Txn};
use crate::store::Result;
use crate::store::descriptor::descriptors;

/// A segment is rechunked once it is left alone, if its dead bytes are this part of its live ones.
const WORTH_IT_DIVISOR: u64 = 8;
/// With this many, it is rechunked while it is still being written.
const URGENT: u64 = SEGMENT / 2;

/// By inode and segment: when it was last found fragmented.
pub fn fragmented_segments() -> Key<i64> {
    Key::list(List::FragmentedSegments)
}

/// By inode and segment: the bytes that were cut out of chunks which it still uses. Other files may
/// use those bytes, so they are an estimate of what rechunking frees.
pub fn dead_parts() -> Key<u64> {
    Key::list(List::DeadParts)
}

/// The sum of that list.
pub fn dead_parts_total() -> Key<u64> {
    Key::state(State::DeadParts)
}

pub fn mark_fragmented(txn: &mut Txn, ino: Ino, number: u64, seconds: i64) {
    txn.put(&fragmented_segments().at(ino.0).at(number), &seconds);
}

/// Follows an edit that has left these extents, and has taken `removed` bytes of each chunk away.
pub(super) fn note_edit(
    txn: &mut Txn,
    (ino, number): (Ino, u64),
    extents: &[Extent],
    removed: &BTreeMap<ChunkId, i64>,
) -> Result<()> {
    if removed.values().all(|&bytes| bytes <= 0) {
        return Ok(());
    }
    let kept: HashSet<ChunkId> = extents.iter().map(|extent| extent.source.chunk).collect();
    let before = txn.get(&dead_parts().at(ino.0).at(number))?.unwrap_or(0);
    let mut gained = 0;
    let mut lost = 0;
    for (id, &bytes) in removed.iter().filter(|(_, bytes)| **bytes > 0) {
        if kept.contains(id) {
            gained += bytes as u64;
        } else if before > 0
            && let Some(gone) = txn.get(&descriptors().at(id.0))?
        {
            lost += u64::from(gone.size).saturating_sub(bytes as u64);
        }
    }
    let dead = if extents.is_empty() {
        0
    } else {
        before.saturating_sub(lost) + gained
    };
    let live: u64 = extents.iter().map(|extent| extent.len).sum();
    if dead >= URGENT {
        mark_fragmented(txn, ino, number, 0);
    } else if dead > live / WORTH_IT_DIVISOR {
        mark_fragmented(txn, ino, number, Time::now().seconds);
    }
    set_dead_bytes(txn, ino, number, dead)
}

pub fn set_dead_bytes(txn: &mut Txn, ino: Ino, number: u64, bytes: u64) -> Result<()> {
    let key = dead_parts().at(ino.0).at(number);
    let before = txn.get(&key)?.unwrap_or(0);
    if bytes != before {
        txn.set(&key, (bytes > 0).then_some(&bytes));
        txn.update(&dead_parts_total(), |total| {
            *total = (*total + bytes).saturating_sub(before)
        })?;
    }
    Ok(())
}
