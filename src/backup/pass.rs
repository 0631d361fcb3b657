//! One pass over a backup's input.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::error::Result;
use super::lane::Output;
use super::report::Report;
use super::rows::NewRows;
use crate::base::memory::Memory;
use crate::fs::{Ino, Inode};
use crate::meta::{Rows, RowsExt};
use crate::repository::SnapshotTree;

/// What the threads of one pass over the input share.
pub struct Pass<'a> {
    pub previous: Option<&'a SnapshotTree<'a>>,
    pub salt: [u8; 16],
    pub next_ino: AtomicU64,
    /// `None` in a dry run.
    pub output: Option<&'a Output<'a>>,
    pub report: &'a Report,
    pub memory: Memory,
}

impl<'a> Pass<'a> {
    pub fn previous(&self) -> Option<&dyn Rows> {
        self.previous.map(|tree| tree as &dyn Rows)
    }

    /// The first of `count` inode numbers that no file has had.
    pub fn fresh_inos(&self, count: usize) -> Ino {
        Ino(self.next_ino.fetch_add(count as u64, Relaxed))
    }

    pub fn old_inode(&self, ino: Ino) -> Result<Option<Inode>> {
        Ok((self.previous()).map_or(Ok(None), |tree| tree.get(&ino.inode()))?)
    }

    pub fn gather(&self) -> Option<NewRows<'a>> {
        self.output.map(|output| output.rows.gather())
    }
}
