//! Puts the files' extents in the order of the packs, so that each record is read and decoded once.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::directories::DirectoryId;
use super::error::Result;
use crate::base::ChunkId;
use crate::base::sort::{Sorted, Sorter};
use crate::fs::Ino;
use crate::fs::extents::Extent;
use crate::pack::{PackId, Position};
use crate::repository::Repository;

/// The extents that are located at a time.
const LOCATED: usize = 16 << 10;
/// The most bytes of a run. Its records lie no further apart than that in their pack.
const LONGEST_RUN: u64 = 2 << 20;

/// A regular file to write.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Target {
    pub ino: Ino,
    pub directory: DirectoryId,
    pub name: ByteBuf,
}

/// Extents of one file that are stored together. Most files are one run, and an empty one has no extent.
#[derive(PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    at: Position,
    pub target: Target,
    pub extents: Vec<Extent>,
}

impl Run {
    pub fn len(&self) -> u64 {
        self.extents.iter().map(|extent| extent.len).sum()
    }
}

/// Gathers the runs.
pub struct Plan<'a> {
    repository: &'a dyn Repository,
    /// Files, or parts of them, whose chunks have not been located yet, and how many extents they have.
    waiting: Vec<(Target, Vec<Extent>)>,
    count: usize,
    runs: Sorter<Run>,
}

impl<'a> Plan<'a> {
    pub fn new(repository: &'a dyn Repository, memory: usize) -> Plan<'a> {
        Plan {
            repository,
            waiting: Vec::new(),
            count: 0,
            // Each run has more than as much again on the heap.
            runs: Sorter::new(memory / 4),
        }
    }

    /// Adds the next extents of a file, or with none a file that has no data.
    pub fn add(&mut self, target: Target, extents: Vec<Extent>) -> Result<()> {
        self.count += extents.len().max(1);
        self.waiting.push((target, extents));
        match self.count >= LOCATED {
            true => self.locate(),
            false => Ok(()),
        }
    }

    pub fn finish(mut self) -> Result<Sorted<Run>> {
        self.locate()?;
        Ok(self.runs.sorted()?)
    }

    fn locate(&mut self) -> Result<()> {
        let extents = self.waiting.iter().flat_map(|(_, extents)| extents);
        let ids: Vec<ChunkId> = extents.map(|extent| extent.source.chunk).collect();
        let mut places = self.repository.locate(&ids)?.into_iter();
        self.count = 0;
        for (target, extents) in self.waiting.drain(..) {
            let mut run = Run {
                at: PackId(0).start(),
                target,
                extents: Vec::new(),
            };
            let mut len = 0;
            for (extent, at) in extents.into_iter().zip(&mut places) {
                let is_near =
                    at.pack == run.at.pack && at.offset.abs_diff(run.at.offset) <= LONGEST_RUN;
                if len > 0 && !(is_near && len < LONGEST_RUN) {
                    let next = Run {
                        at,
                        target: run.target.clone(),
                        extents: Vec::new(),
                    };
                    self.runs.push(std::mem::replace(&mut run, next))?;
                    len = 0;
                }
                if len == 0 {
                    run.at = at;
                }
                len += extent.len;
                run.extents.push(extent);
            }
            self.runs.push(run)?;
        }
        Ok(())
    }
}
