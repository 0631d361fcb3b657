//! Takes apart the inodes that have no name and no user left.

use std::sync::Arc;
use std::time::Duration;

use crate::base::progress::Progress;
use crate::fs::data::OpenFiles;
use crate::fs::error::Result;
use crate::fs::extents::clear_slice;
use crate::fs::gate::Gate;
use crate::fs::inode::{self, Ino};
use crate::fs::{directory, xattr};
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::{self, Store};

/// One transaction takes up to this many orphans, and no more once it has changed this many rows.
const BATCH: usize = 32;
const BATCH_ROWS: usize = 256;

/// The inodes that have lost their last name.
pub struct Orphans {
    pub(in crate::fs) store: Arc<Store>,
    pub(in crate::fs) gate: Arc<Gate>,
    pub(in crate::fs) files: Arc<OpenFiles>,
}

/// How far a pass over the orphans is.
#[derive(Default)]
pub struct PurgeCursor {
    next: u64,
    /// Emptying a directory can make orphans behind the cursor.
    has_new_orphans: bool,
    /// After a batch has failed, the rest are taken singly.
    has_failed: bool,
}

impl Orphans {
    /// Releases some small ones, or a slice of a large one. False at the end of the pass.
    pub fn purge_step(&self, cursor: &mut PurgeCursor) -> Result<bool> {
        let most = if cursor.has_failed { 1 } else { BATCH };
        let rows = self.store.rows();
        let batch = rows.first_numbers(&inode::orphans(), cursor.next..ALL.end, most)?;
        drop(rows);
        let Some(&last) = batch.last() else {
            return Ok(std::mem::take(cursor).has_new_orphans);
        };
        let has_new_orphans = &mut cursor.has_new_orphans;
        let next = self.gate.change(|txn| {
            for &ino in &batch {
                let is_full = txn.changed_rows() >= BATCH_ROWS;
                if is_full || self.purge_slice(txn, Ino(ino), has_new_orphans)? {
                    return Ok(ino);
                }
            }
            Ok(last + 1)
        });
        match next {
            Ok(next) => cursor.next = next,
            Err(_) if batch.len() > 1 => cursor.has_failed = true,
            // One that cannot be purged must not keep the others from it.
            Err(error) => {
                cursor.next = last + 1;
                return Err(error);
            }
        }
        Ok(true)
    }

    pub fn purge(&self, progress: &dyn Progress) -> Result<()> {
        let mut cursor = PurgeCursor::default();
        while self.purge_step(&mut cursor)? {
            progress.advance(0).map_err(store::Error::from)?;
        }
        Ok(())
    }

    /// The kernel says a moment after `rm` has returned that it has let go of a file. This gives
    /// it that moment, so that a command which follows finds the file deleted.
    pub fn await_kernel_forget(&self) {
        let is_due = || {
            self.gate
                .lingering
                .lock()
                .iter()
                .any(|&ino| !self.files.is_open(ino))
        };
        for _ in (0..30).take_while(|_| is_due()) {
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// True if there is more to do.
    fn purge_slice(&self, txn: &mut Txn, ino: Ino, has_new_orphans: &mut bool) -> Result<bool> {
        let is_used = self.gate.is_lingering(ino) || self.files.is_open(ino);
        let Some(old) = txn
            .get(&ino.inode())?
            .filter(|inode| inode.links == 0 && !is_used)
        else {
            return Ok(false);
        };
        if old.is_dir() && old.size > 0 && drop_some_entries(txn, ino)? {
            *has_new_orphans = true;
            return Ok(true);
        }
        let mut new = old.clone();
        if old.mapped > 0 && !clear_slice(txn, ino, &mut new, 0..old.size)?.is_empty() {
            inode::replace(txn, ino, Some(&old), Some(&new))?;
            return Ok(true);
        }
        if old.attribute_names > 0 {
            xattr::names(txn, ino)?
                .iter()
                .for_each(|name| txn.delete(&xattr::attributes(ino).with(name)));
        }
        inode::replace(txn, ino, Some(&old), None)?;
        Ok(false)
    }
}

/// For a directory that a restore has left. False if it has no entries.
fn drop_some_entries(txn: &mut Txn, directory: Ino) -> Result<bool> {
    let entries = txn.first(&directory::entries(directory), ALL, 256)?;
    for (slot, entry) in &entries {
        txn.delete(&directory::entries(directory).at(*slot));
        inode::update(txn, directory, |_, inode| {
            directory::count(inode, entry, -1)
        })?;
        inode::update(txn, entry.ino, |_, inode| {
            inode.lose_name();
            Ok(())
        })?;
    }
    Ok(!entries.is_empty())
}
