//! The size of a path, and what deleting it would free.
//!
//! It deletes on paper: a thing goes when all references to it have been seen. The references are
//! sorted before they are looked up, so memory is bounded and the database is read in order.

use serde::{Deserialize, Serialize};

use super::directory;
use super::error::Result;
use super::extents::{self, Segment};
use super::inode::{self, Ino};
use super::snapshot::{self, references};
use super::view::View;
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::sort::{Item, Sorter};
use crate::meta::{ALL, ReadView, Rows, RowsExt};
use crate::store::descriptor::descriptors;
use crate::store::{self, Store, counts};

/// What `du` says of one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub logical_bytes: u64,
    /// The stored bytes that nothing else needs.
    pub exclusive_bytes: u64,
}

/// A part of a snapshot cannot be deleted, and so would free nothing.
pub fn usage(store: &Store, top: Ino, progress: &dyn Progress) -> Result<Usage> {
    if top == Ino::SNAPSHOTS
        || top
            .snapshot()
            .is_some_and(|number| top == Ino::root_of(number))
    {
        let is_chosen = |number| top.snapshot().is_none_or(|top| top == number);
        return usage_of_snapshots(store, is_chosen, progress);
    }
    progress.begin("counting files", 0);
    let rows = store.committed_rows();
    let mut deletion = Deletion::new(store, &rows, progress);
    let logical_bytes = if top.snapshot().is_some() {
        let view = View::of(store, top)?;
        walk(store, &*view, view.ino, progress, |_| Ok(()))?
    } else {
        walk(store, &rows, top, progress, |ino| deletion.delete_file(ino))?
    };
    Ok(Usage {
        logical_bytes,
        exclusive_bytes: deletion.freed_bytes()?,
    })
}

/// Of the snapshots with the chosen numbers, together: what only they share would be freed too.
pub fn usage_of_snapshots(
    store: &Store,
    is_chosen: impl Fn(u64) -> bool,
    progress: &dyn Progress,
) -> Result<Usage> {
    let rows = store.committed_rows();
    let mut deletion = Deletion::new(store, &rows, progress);
    let mut logical_bytes = 0u64;
    for (number, snapshot) in snapshot::all(&rows)? {
        if is_chosen(number) {
            logical_bytes = logical_bytes.saturating_add(snapshot.tree_stats.logical_bytes);
            deletion.dropped.push((snapshot.root, By::Snapshot))?;
        }
    }
    Ok(Usage {
        logical_bytes,
        exclusive_bytes: deletion.freed_bytes()?,
    })
}

fn sorter<T: Item>(store: &Store) -> Sorter<T> {
    Sorter::new(store.options().memory.sort_buffer())
}

/// Goes down a level of directories at a time. Returns the bytes of all files, and calls `delete`
/// for each file with data that has no name outside `top`.
fn walk(
    store: &Store,
    rows: &dyn Rows,
    top: Ino,
    progress: &dyn Progress,
    mut delete: impl FnMut(Ino) -> Result<()>,
) -> Result<u64> {
    let mut bytes = 0;
    let mut linked = sorter(store);
    let mut below = sorter(store);
    below.push(top)?;
    while !below.is_empty() {
        let mut level = below.sorted()?;
        while let Some(ino) = level.pop()? {
            let inode = inode::load(rows, ino)?;
            if inode.is_dir() {
                rows.scan(&directory::entries(ino), ALL, |_, entry| {
                    below.push(entry.ino)?;
                    Ok(true)
                })?;
            } else if inode.mapped > 0 && inode.links > 1 {
                linked.push(ino)?;
            } else if inode.mapped > 0 {
                bytes += inode.mapped;
                delete(ino)?;
            }
            progress.advance(1).map_err(store::Error::from)?;
        }
    }
    let mut linked = linked.sorted()?;
    while let Some(&ino) = linked.peek() {
        let inode = inode::load(rows, ino)?;
        bytes += inode.mapped;
        if linked.pop_all(&ino)? >= inode.links.into() {
            delete(ino)?;
        }
    }
    Ok(bytes)
}

/// Whose reference to a chunk is dropped.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum By {
    Snapshot,
    Other,
}

/// How many of a chunk's references have been dropped so far.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Tally {
    id: ChunkId,
    count: u64,
    from_snapshots: u64,
}

/// The references that a deletion would drop.
struct Deletion<'a> {
    store: &'a Store,
    rows: &'a ReadView,
    progress: &'a dyn Progress,
    shared_segments: Sorter<u64>,
    /// Those that the next round takes off their chunks.
    dropped: Sorter<(ChunkId, By)>,
    /// The chunks that have outlived the rounds so far.
    survivors: Sorter<Tally>,
    freed: u64,
}

impl<'a> Deletion<'a> {
    fn new(store: &'a Store, rows: &'a ReadView, progress: &'a dyn Progress) -> Deletion<'a> {
        Deletion {
            store,
            rows,
            progress,
            shared_segments: sorter(store),
            dropped: sorter(store),
            survivors: sorter(store),
            freed: 0,
        }
    }

    fn delete_file(&mut self, ino: Ino) -> Result<()> {
        let rows = self.rows;
        rows.scan(&extents::segments_of(ino), ALL, |_, segment| {
            match segment {
                Segment::Shared(shared) => self.shared_segments.push(shared)?,
                own => self.drop_extents(&own)?,
            }
            Ok(true)
        })?;
        Ok(())
    }

    fn drop_extents(&mut self, segment: &Segment) -> store::Result<()> {
        for extent in segment.extents(self.rows, 0)? {
            self.dropped.push((extent.source.chunk, By::Other))?;
        }
        Ok(())
    }

    /// What goes in one round drops references for the next: from a snapshot's root to its branches,
    /// leaves, chunks and their bases.
    fn freed_bytes(mut self) -> store::Result<u64> {
        let mut segments = self.shared_segments.sorted()?;
        while let Some(&shared) = segments.peek() {
            let users = self.rows.get(&extents::shared_counts().at(shared))?;
            if Some(segments.pop_all(&shared)?) == users {
                self.drop_extents(&Segment::Shared(shared))?;
            }
        }
        drop(segments);
        self.progress.begin("counting chunks", 0);
        while !self.dropped.is_empty() {
            self.round()?;
        }
        Ok(self.freed)
    }

    fn round(&mut self) -> store::Result<()> {
        let mut dropped = self.dropped.sorted()?;
        let mut earlier = self.survivors.sorted()?;
        while let Some(&(id, _)) = dropped.peek() {
            while let Some(untouched) = earlier.pop_if(|tally| tally.id < id)? {
                self.survivors.push(untouched)?;
            }
            let before = earlier.pop_if(|tally| tally.id == id)?.unwrap_or_default();
            let by_snapshots = dropped.pop_all(&(id, By::Snapshot))?;
            let by_others = dropped.pop_all(&(id, By::Other))?;
            let tally = Tally {
                id,
                count: before.count + by_snapshots + by_others,
                from_snapshots: before.from_snapshots + by_snapshots,
            };
            self.settle(tally, by_snapshots > 0)?;
            self.progress.advance(1)?;
        }
        while let Some(untouched) = earlier.pop()? {
            self.survivors.push(untouched)?;
        }
        Ok(())
    }

    fn settle(&mut self, tally: Tally, has_lost_a_snapshot: bool) -> store::Result<()> {
        let Some(stored) = self.rows.get(&descriptors().at(tally.id.0))? else {
            return Ok(());
        };
        let descriptor = counts::exact(self.rows, tally.id, stored)?;
        let is_released = has_lost_a_snapshot && tally.from_snapshots == descriptor.from_snapshots;
        if is_released && descriptor.digest.is_some() {
            for named in references::referenced_by(self.store, tally.id, &descriptor)? {
                self.dropped.push((named, By::Snapshot))?;
            }
        }
        if tally.count < descriptor.count {
            return self.survivors.push(tally);
        }
        self.freed += descriptor.stored();
        for used in descriptor.uses {
            self.dropped.push((used, By::Other))?;
        }
        Ok(())
    }
}
