//! Changes descriptors and their reference counts, with all that follows from them.
//!
//! Changing a row rewrites its whole page, so scattered changes of counts would cost a page each.
//! One that leaves its chunk's class as it is goes to a small table of *pending* changes instead,
//! which a job merges into the descriptors in the order of their ids.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::descriptor::{
    Class, Descriptor, base_only_chunks, damaged_chunks, deltas_near, descriptors, totals,
    unreferenced_pages, unused_chunks,
};
use crate::base::{ChunkId, Error, Result};
use crate::meta::{Key, List, Rows, RowsExt, State, Txn};
use crate::pack::catalog;

/// Changes count as scattered unless this many fall among the descriptors of about one page.
const DENSE: usize = 4;
const IDS_PER_PAGE: u64 = 48;
const MOST_PENDING: u64 = 256 << 10;

/// A change of a chunk's references that its descriptor does not show yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pending {
    count: i64,
    from_snapshots: i64,
}

/// Who makes a reference.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Referrer {
    /// An extent of a live file, or the metadata backup.
    Tree,
    /// A snapshot, one of its pages, or a transfer of one.
    Snapshot,
}

/// By id.
pub fn pending_counts() -> Key<Pending> {
    Key::list(List::PendingCounts)
}

/// How many rows that table has.
pub fn pending_total() -> Key<u64> {
    Key::state(State::PendingCounts)
}

/// How many rows it may have. It stays a small part of the database.
pub fn most_pending(rows: &dyn Rows) -> Result<u64> {
    Ok((rows.get(&totals())?.unwrap_or_default().data_chunks() / 16).min(MOST_PENDING))
}

/// A descriptor as it is stored, with its pending change applied.
pub fn exact(rows: &dyn Rows, id: ChunkId, mut descriptor: Descriptor) -> Result<Descriptor> {
    if let Some(pending) = rows.get(&pending_counts().at(id.0))? {
        pending.apply(id, &mut descriptor)?;
    }
    Ok(descriptor)
}

impl Pending {
    fn of(referrer: Referrer, change: i64) -> Pending {
        Pending {
            count: change,
            from_snapshots: if referrer == Referrer::Snapshot {
                change
            } else {
                0
            },
        }
    }

    pub fn apply(self, id: ChunkId, descriptor: &mut Descriptor) -> Result<()> {
        descriptor.count = changed(id, descriptor.count, self.count)?;
        descriptor.from_snapshots = changed(id, descriptor.from_snapshots, self.from_snapshots)?;
        Ok(())
    }
}

/// The changes that a transaction can make to descriptors. A chunk that a repair found to be lost
/// has none, and its files can still be changed and deleted.
pub trait Counts {
    /// Adds references to a chunk, or with a negative `change` drops them.
    fn adjust_refcount(&mut self, referrer: Referrer, id: ChunkId, change: i64) -> Result<()>;
    /// The same for many chunks.
    fn adjust_refcounts(
        &mut self,
        referrer: Referrer,
        changes: &BTreeMap<ChunkId, i64>,
    ) -> Result<()>;
    /// Changes the counts of the chunks that another chunk uses.
    fn adjust_dependents(&mut self, uses: &[ChunkId], change: i64) -> Result<()>;
    /// `change` sees the exact counts.
    fn change_descriptor(
        &mut self,
        id: ChunkId,
        change: impl FnOnce(&mut Descriptor) -> Result<()>,
    ) -> Result<()>;
    /// The one place where a descriptor's row changes, so that all that follows from it does too.
    fn replace_descriptor(
        &mut self,
        id: ChunkId,
        old: Option<&Descriptor>,
        new: Option<&Descriptor>,
    ) -> Result<()>;
}

impl Counts for Txn<'_> {
    fn adjust_refcount(&mut self, referrer: Referrer, id: ChunkId, change: i64) -> Result<()> {
        self.change_descriptor(id, |descriptor| {
            Pending::of(referrer, change).apply(id, descriptor)
        })
    }

    fn adjust_refcounts(
        &mut self,
        referrer: Referrer,
        changes: &BTreeMap<ChunkId, i64>,
    ) -> Result<()> {
        let changes: Vec<_> = changes.iter().filter(|(_, change)| **change != 0).collect();
        for near in changes.chunk_by(|a, b| a.0.0 / IDS_PER_PAGE == b.0.0 / IDS_PER_PAGE) {
            for &(&id, &change) in near {
                if near.len() >= DENSE || !try_defer(self, id, Pending::of(referrer, change))? {
                    self.adjust_refcount(referrer, id, change)?;
                }
            }
        }
        Ok(())
    }

    fn adjust_dependents(&mut self, uses: &[ChunkId], change: i64) -> Result<()> {
        for &id in uses {
            self.change_descriptor(id, |descriptor| {
                descriptor.count = changed(id, descriptor.count, change)?;
                descriptor.dependents = changed(id, descriptor.dependents, change)?;
                Ok(())
            })?;
        }
        Ok(())
    }

    fn change_descriptor(
        &mut self,
        id: ChunkId,
        change: impl FnOnce(&mut Descriptor) -> Result<()>,
    ) -> Result<()> {
        let pending = self.get(&pending_counts().at(id.0))?;
        set_pending(self, id, pending, None)?;
        let Some(old) = self.get(&descriptors().at(id.0))? else {
            return Ok(());
        };
        let mut new = old.clone();
        pending.unwrap_or_default().apply(id, &mut new)?;
        change(&mut new)?;
        self.replace_descriptor(id, Some(&old), Some(&new))
    }

    fn replace_descriptor(
        &mut self,
        id: ChunkId,
        old: Option<&Descriptor>,
        new: Option<&Descriptor>,
    ) -> Result<()> {
        self.set(&descriptors().at(id.0), new);
        update_lists(self, id, old, new)?;
        let place = |descriptor: &Descriptor| (descriptor.location.at.pack, descriptor.stored());
        let summed =
            |descriptor: &Descriptor| (descriptor.class(), descriptor.size, place(descriptor));
        if old.map(summed) == new.map(summed) {
            return Ok(());
        }
        if old.map(place) != new.map(place) {
            for (descriptor, sign) in [(old, -1), (new, 1)] {
                if let Some((pack, stored)) = descriptor.map(place) {
                    catalog::change_live_bytes(self, pack, sign * stored as i64)?;
                }
            }
        }
        self.update(&totals(), |totals| {
            if let Some(old) = old {
                totals.subtract(old);
            }
            if let Some(new) = new {
                totals.add(new);
            }
        })
    }
}

/// Adds to a chunk's pending change, unless the descriptor is to be changed itself.
fn try_defer(txn: &mut Txn, id: ChunkId, change: Pending) -> Result<bool> {
    let key = descriptors().at(id.0);
    if txn.is_dirty(&key) || txn.get(&pending_total())?.unwrap_or(0) >= most_pending(txn)? {
        return Ok(false);
    }
    let Some(stored) = txn.get(&key)?.filter(|stored| stored.kind.is_data()) else {
        return Ok(false);
    };
    let old = txn.get(&pending_counts().at(id.0))?;
    let mut sum = old.unwrap_or_default();
    sum.count += change.count;
    sum.from_snapshots += change.from_snapshots;
    let mut exact = stored.clone();
    sum.apply(id, &mut exact)?;
    if exact.class() != stored.class() {
        return Ok(false);
    }
    set_pending(
        txn,
        id,
        old,
        Some(sum).filter(|&sum| sum != Pending::default()),
    )?;
    Ok(true)
}

fn set_pending(
    txn: &mut Txn,
    id: ChunkId,
    old: Option<Pending>,
    new: Option<Pending>,
) -> Result<()> {
    if old != new {
        txn.set(&pending_counts().at(id.0), new.as_ref());
    }
    let added = i64::from(new.is_some()) - i64::from(old.is_some());
    if added != 0 {
        txn.update(&pending_total(), |total| {
            *total = total.saturating_add_signed(added)
        })?;
    }
    Ok(())
}

fn update_lists(
    txn: &mut Txn,
    id: ChunkId,
    old: Option<&Descriptor>,
    new: Option<&Descriptor>,
) -> Result<()> {
    let [was_unused, is_unused] =
        [old, new].map(|it| it.is_some_and(|it| it.class() == Class::Unused));
    txn.relist(&unused_chunks().at(id.0), was_unused, is_unused);
    let [was_unreferenced, is_unreferenced] =
        [old, new].map(|it| it.is_some_and(Descriptor::is_unreferenced_page));
    txn.relist(
        &unreferenced_pages().at(id.0),
        was_unreferenced,
        is_unreferenced,
    );

    if let Some((old, new)) = old.zip(new) {
        let is_new_base = old.class() == Class::Unused;
        if new.is_base_only()
            && !is_new_base
            && (!old.is_base_only() || new.dependents < old.dependents)
        {
            txn.put(&base_only_chunks().at(id.0), &());
        }
    }
    let [old_bases, new_bases] = [old, new].map(|it| it.map_or(&[][..], Descriptor::bases));
    if old_bases != new_bases {
        old_bases
            .iter()
            .for_each(|&base| txn.delete(&deltas_near(base).at(id.0)));
        new_bases
            .iter()
            .for_each(|&base| txn.put(&deltas_near(base).at(id.0), &()));
    }
    if new.is_none() && txn.get(&damaged_chunks().at(id.0))?.is_some() {
        txn.delete(&damaged_chunks().at(id.0));
    }
    Ok(())
}

fn changed(id: ChunkId, count: u64, change: i64) -> Result<u64> {
    let wrong = || Error::metadata(format!("the count of chunk {id} is too low"));
    count.checked_add_signed(change).ok_or_else(wrong)
}
