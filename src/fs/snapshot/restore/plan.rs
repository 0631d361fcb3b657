//! What a restore is going to do. Its lists spill to temporary files.

use serde::{Deserialize, Serialize};

use super::outdated::Outdated;
use super::steps::Step;
use crate::base::sort::Sorter;
use crate::fs::error::Result;
use crate::fs::extents::{Segment, segments_of};
use crate::fs::inode::{self, Ino, Part};
use crate::meta::{DirtyRanges, Key, Rows, RowsExt, Table, decode};

/// Something of the snapshot's inode `source` that the new inode `copy` gets.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CopyOrder {
    pub copy: Ino,
    pub source: Ino,
    pub what: Copied,
}

/// What is copied of an inode. Its entries never are.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Copied {
    Everything,
    AllButData,
    Segment(u64),
}

/// The copies to make, and the steps to take.
pub struct Plan {
    pub(super) copies: Sorter<CopyOrder>,
    /// Each after its position.
    pub(super) steps: Sorter<(u64, Step)>,
    step_count: u64,
    /// The copies get the numbers after the first of these, up to the second.
    last_live: Ino,
    pub(super) last_copy: Ino,
    /// The keys of the live rows that it changes or drops, without their table.
    pub lost_keys: DirtyRanges,
    pub outdated: Outdated,
}

impl Plan {
    /// An empty one for the tree of these rows. Each of its lists keeps about `memory` bytes.
    pub(super) fn new(live: &dyn Rows, memory: usize) -> Result<Plan> {
        let last = Ino(live.get(&inode::last_number())?.unwrap_or(0));
        Ok(Plan {
            copies: Sorter::new(memory),
            steps: Sorter::new(memory),
            step_count: 0,
            last_live: last,
            last_copy: last,
            lost_keys: DirtyRanges::default(),
            outdated: Outdated::new(memory),
        })
    }

    pub(super) fn copy_count(&self) -> u64 {
        self.last_copy.0 - self.last_live.0
    }

    /// Whether the inode is one that the restore makes.
    pub(super) fn is_copy(&self, ino: Ino) -> bool {
        ino > self.last_live
    }

    /// Returns the number that the copy will have.
    pub(super) fn copy(&mut self, source: Ino, what: Copied) -> Result<Ino> {
        self.last_copy.0 += 1;
        let copy = self.last_copy;
        self.copies.push(CopyOrder { copy, source, what })?;
        Ok(copy)
    }

    pub(super) fn add(&mut self, step: Step) -> Result<()> {
        for ino in step.inodes() {
            if !self.is_copy(ino) {
                self.lose(&ino.inode());
                self.outdated.inodes.push(ino)?;
            }
        }
        self.step_count += 1;
        Ok(self.steps.push((self.step_count, step))?)
    }

    /// Notes that a live row changes or goes.
    pub(super) fn lose<V>(&mut self, key: &Key<V>) {
        self.lost_keys.add(&key.raw()[1..]);
    }

    /// Notes that a live inode loses a name, and so perhaps all of its rows.
    pub(super) fn lose_inode(&mut self, live: &dyn Rows, ino: Ino) -> Result<()> {
        let all = Key::<()>::new(Table::Tree).at(ino.0);
        live.scan_all(&all, |rest, value| {
            self.lose(&all.with(rest));
            if rest.first() == Some(&(Part::Extents as u8)) {
                self.lose_if_shared(&decode(value)?);
            }
            Ok(true)
        })?;
        Ok(self.outdated.inodes.push(ino)?)
    }

    /// Notes that a live file lets go of this segment.
    pub(super) fn lose_if_shared(&mut self, segment: &Segment) {
        if let Segment::Shared(shared) = *segment {
            self.lose(&segments_of(Ino::COMMON).at(shared));
        }
    }
}
