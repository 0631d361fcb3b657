//! Keeps a restore's steps in the store, and takes them.
//!
//! Each batch of steps is an extended attribute of a file with no name. So the steps of a restore that
//! stops before its first batch are purged like its copies.

use std::ops::Range;

use super::steps::Step;
use crate::base::progress::{NoProgress, Progress};
use crate::fs::error::Result;
use crate::fs::inode::{self, Ino, Inode};
use crate::fs::snapshot_list::Snapshot;
use crate::fs::unfinished::{self, UnfinishedRestore};
use crate::fs::xattr;
use crate::meta::{RowsExt, Txn, decode, encode};
use crate::store::{Class, Store};

/// The steps of one transaction. With the longest names they still fit in an attribute.
pub const BATCH: usize = 128;
const STEPS: &[u8] = b"trusted.restore";

/// Stores a batch of steps in a new inode, and returns its number.
pub fn put_batch(txn: &mut Txn, steps: &[Step]) -> Result<u64> {
    let ino = Ino(inode::take_next_number(txn)?);
    let mut holder = Inode::new(libc::S_IFREG, 0, 0);
    xattr::set(txn, ino, &mut holder, STEPS, Some(&encode(&steps)))?;
    inode::replace(txn, ino, None, Some(&holder))?;
    Ok(ino.0)
}

/// Takes the steps that these inodes hold. The caller keeps all other changes out.
pub fn switch(
    store: &Store,
    batches: Range<u64>,
    before: &Snapshot,
    progress: &dyn Progress,
) -> Result<()> {
    progress.begin("restoring files", batches.end - batches.start);
    for number in batches.clone() {
        let rest = UnfinishedRestore {
            batches: number + 1..batches.end,
            before: before.clone(),
        };
        // Half a tree must not stay for want of space.
        store.change(Class::Freeing, |txn| {
            let has_more = !rest.batches.is_empty();
            txn.set(&unfinished::restore(), has_more.then_some(&rest));
            take_batch(txn, Ino(number), &store.salt())
        })?;
        // It is too late to stop.
        let _ = progress.advance(1);
    }
    Ok(())
}

/// Takes the steps that a crash has left, if any.
pub fn finish(store: &Store) -> Result<()> {
    let Some(rest) = store.rows().get(&unfinished::restore())? else {
        return Ok(());
    };
    switch(store, rest.batches, &rest.before, &NoProgress)?;
    Ok(store.commit()?)
}

fn take_batch(txn: &mut Txn, ino: Ino, salt: &[u8; 16]) -> Result<()> {
    let Some(holder) = txn.get(&ino.inode())? else {
        return Ok(());
    };
    if let Some(steps) = xattr::get(txn, ino, &holder, STEPS)? {
        for step in decode::<Vec<Step>>(&steps)? {
            step.take(txn, salt)?;
        }
    }
    txn.delete(&xattr::attributes(ino).with(STEPS));
    inode::replace(txn, ino, Some(&holder), None)
}
