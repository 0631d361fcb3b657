//! Makes a restore's copies, which share the snapshot's chunks, and stores its steps.

use std::collections::HashMap;
use std::ops::Range;

use nix::errno::Errno;

use super::plan::{Copied, CopyOrder, Plan};
use super::switch::{BATCH, put_batch};
use crate::base::progress::Progress;
use crate::fs::error::{Error, Result, require};
use crate::fs::extents::{self, Segment, shared_counts};
use crate::fs::inode::{self, GENERATION, Ino, Inode};
use crate::fs::snapshot_list::Snapshot;
use crate::fs::xattr;
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::image::TreeImage;
use crate::store::{self, Counts, Permit, Referrer, Store};

/// Segments read from the snapshot at a time.
const SLICE: usize = 16;

/// Copies inodes of a snapshot. Each is sound after every transaction, only not whole.
struct Stager<'a> {
    store: &'a Store,
    permit: &'a Permit,
    source: TreeImage<'a>,
    progress: &'a dyn Progress,
    /// From the snapshot's numbers of shared segments to the new ones, for as many as fit in memory.
    shared: HashMap<u64, u64>,
}

/// Returns the inodes that hold the steps. The caller keeps all other changes out, and with them the
/// purging of what is staged.
pub fn stage(
    store: &Store,
    permit: &Permit,
    snapshot: &Snapshot,
    plan: &mut Plan,
    progress: &dyn Progress,
) -> Result<Range<u64>> {
    progress.begin("copying files", plan.copy_count());
    let mut stager = Stager {
        store,
        permit,
        source: TreeImage::open(store.reader(), snapshot.root)?,
        progress,
        shared: HashMap::new(),
    };
    stager.write(|txn| {
        txn.put(&inode::last_number(), &plan.last_copy.0);
        require(plan.last_copy < Ino::SNAPSHOTS, Errno::ENOSPC)
    })?;
    let mut copies = plan.copies.sorted()?;
    while let Some(CopyOrder { copy, source, what }) = copies.pop()? {
        match what {
            Copied::Everything => stager.copy_inode(source, copy, ALL)?,
            Copied::AllButData => stager.copy_inode(source, copy, 0..0)?,
            Copied::Segment(number) => stager.copy_map(source, copy, number..number + 1)?,
        }
    }

    let mut steps = plan.steps.sorted()?;
    let mut batches: Option<Range<u64>> = None;
    let mut batch = Vec::new();
    while let Some((_, step)) = steps.pop()? {
        batch.push(step);
        if batch.len() == BATCH || steps.peek().is_none() {
            let number = stager.write(|txn| put_batch(txn, &batch))?;
            batches.get_or_insert(number..number).end = number + 1;
            batch.clear();
        }
    }
    Ok(batches.unwrap_or_default())
}

impl Stager<'_> {
    fn write<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.progress.advance(0).map_err(store::Error::from)?;
        self.store.renew(self.permit)?;
        self.store.write(self.permit, change)
    }

    /// Makes the inode `new`, with the extended attributes of `old` and these of its segments.
    fn copy_inode(&mut self, old: Ino, new: Ino, segments: Range<u64>) -> Result<()> {
        let original = inode::load(&self.source, old)?;
        let (parent, size, device) = match original.is_dir() {
            true => (Ino::ROOT, 0, 0),
            false => (Ino(0), original.size, original.device),
        };
        let empty = Inode {
            links: 0,
            parent,
            size,
            device,
            mapped: 0,
            attribute_names: 0,
            generation: *GENERATION,
            ..original.clone()
        };
        self.write(|txn| inode::replace(txn, new, None, Some(&empty)))?;
        if original.attribute_names > 0 {
            self.copy_attributes((old, &original), new)?;
        }
        if original.mapped > 0 {
            self.copy_map(old, new, segments)?;
        }
        Ok(self.progress.advance(1).map_err(store::Error::from)?)
    }

    fn copy_attributes(&self, (old, original): (Ino, &Inode), new: Ino) -> Result<()> {
        for name in xattr::names(&self.source, old)? {
            let value = xattr::get(&self.source, old, original, &name)?;
            self.write(|txn| {
                inode::update(txn, new, |txn, it| {
                    xattr::set(txn, new, it, &name, value.as_deref())
                })
            })?;
        }
        Ok(())
    }

    fn copy_map(&mut self, old: Ino, new: Ino, mut numbers: Range<u64>) -> Result<()> {
        loop {
            let rows = (self.source).first(&extents::segments_of(old), numbers.clone(), SLICE)?;
            for (number, segment) in &rows {
                self.copy_segment(new, *number, segment)?;
                numbers.start = number + 1;
            }
            if rows.len() < SLICE {
                return Ok(());
            }
        }
    }

    /// What clones shared in the snapshot, they share again.
    fn copy_segment(&mut self, ino: Ino, number: u64, segment: &Segment) -> Result<()> {
        let extents = segment.extents(&self.source, number)?;
        let old_shared = if let Segment::Shared(shared) = segment {
            Some(*shared)
        } else {
            None
        };
        let known = old_shared.and_then(|old| self.shared.get(&old).copied());
        let new_shared = self.write(|txn| {
            let mut shared = known;
            if known.is_none() {
                extents.iter().try_for_each(|extent| {
                    txn.adjust_refcount(Referrer::Tree, extent.source.chunk, 1)
                })?;
                shared = old_shared
                    .map(|_| inode::take_next_number(txn))
                    .transpose()?;
                let common = shared.map(|shared| extents::segments_of(Ino::COMMON).at(shared));
                txn.put(
                    &common.unwrap_or(extents::segments_of(ino).at(number)),
                    &Segment::pack(&extents),
                );
            }
            if let Some(shared) = shared {
                txn.update(&shared_counts().at(shared), |users| *users += 1)?;
                txn.put(
                    &extents::segments_of(ino).at(number),
                    &Segment::Shared(shared),
                );
            }
            inode::update(txn, ino, |_, inode| {
                inode.mapped += extents.iter().map(|extent| extent.len).sum::<u64>();
                Ok(())
            })?;
            Ok::<_, Error>(shared)
        })?;
        if self.shared.len() * size_of::<(u64, u64)>() < self.store.options().memory.sort_buffer() {
            self.shared.extend(old_shared.zip(new_shared));
        }
        Ok(())
    }
}
