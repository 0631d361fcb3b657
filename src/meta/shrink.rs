//! Gives the database's free pages back to the disk.
//!
//! redb compacts in place only while nobody else uses it. Instead the rows are copied, in order,
//! into a new file. Checkpoints keep the copied part current, and at last the copy takes the name.

use std::sync::Arc;

use super::changes::Changes;
use super::database::{Database, Saved};
use super::key::{RawKey, Table};
use super::rows::Rows;
use crate::base::Result;
use crate::disk::{Disk, DiskFile};

pub const COPY: &str = "meta.redb.new";
/// Less waste than this is not worth a copy.
const SLACK: u64 = 128 << 10;
/// The memory of the rows that one step copies.
const STEP: usize = 4 << 20;

/// Whether more than `waste_percent` of the file is waste, and the disk has space for a copy.
pub fn pays(disk: &dyn Disk, name: &str, database: &Database, waste_percent: u64) -> Result<bool> {
    let usage = disk.usage(name)?;
    if usage <= SLACK {
        return Ok(false);
    }
    let needed = database.needed_bytes()? + SLACK;
    Ok(usage.saturating_sub(needed) * 100 > usage * waste_percent
        && disk.capacity()?.free >= 2 * needed)
}

/// A new database that has all rows before some key.
pub struct CompactCopy {
    file: Arc<dyn DiskFile>,
    database: Database,
    cache: usize,
    next: RawKey,
}

impl CompactCopy {
    pub fn begin(disk: &dyn Disk, cache: usize) -> Result<CompactCopy> {
        let file = disk.create(COPY)?;
        let database = Database::open(file.clone(), disk.cipher(), cache / 4)?;
        Ok(CompactCopy {
            file,
            database,
            cache,
            next: RawKey::from_slice(&[0]),
        })
    }

    /// Copies some rows. Returns their bytes, or `None` if they were the last.
    pub fn advance(&mut self, source: &Saved) -> Result<Option<u64>> {
        let mut batch = Changes::default();
        let mut bytes = 0;
        while usize::from(self.next[0]) < Table::ALL.len() && batch.memory() < STEP {
            let end = RawKey::from_slice(&[self.next[0] + 1]);
            let mut next = end.clone();
            source.scan_raw(&self.next[..]..&end[..], &mut |key, value| {
                if batch.memory() >= STEP {
                    next = key.into();
                    return Ok(false);
                }
                batch.set(key.into(), Some(value.into()));
                bytes += (key.len() + value.len()) as u64;
                Ok(true)
            })?;
            self.next = next;
        }
        self.database.save(&batch)?;
        Ok((usize::from(self.next[0]) < Table::ALL.len()).then_some(bytes))
    }

    /// Takes over what a checkpoint has changed among the copied rows.
    pub fn follow(&self, changes: &Changes) -> Result<()> {
        let mut copied = Changes::default();
        for (key, value) in changes.iter().take_while(|(key, _)| *key < &self.next[..]) {
            copied.set(key.into(), value.map(Arc::from));
        }
        self.database.save(&copied)
    }

    pub fn finish(self, disk: &dyn Disk) -> Result<Database> {
        // Closing trims the file, and it opens again with the full cache.
        drop(self.database);
        Database::open(self.file, disk.cipher(), self.cache)
    }
}
