//! Copies a snapshot's tree into new inodes of the live one, sharing its chunks.

use std::collections::HashMap;

use crate::base::progress::Progress;
use crate::fs::directory::{self, Entry, Name};
use crate::fs::error::{Error, Result};
use crate::fs::extents::{self, Segment, shared_counts};
use crate::fs::inode::{self, GENERATION, Ino, Inode};
use crate::fs::snapshot_list::Snapshot;
use crate::fs::xattr;
use crate::meta::{ALL, RowsExt, Txn};
use crate::store::image::TreeImage;
use crate::store::{self, Counts, Permit, Referrer, Store};

/// Rows read from the snapshot at a time.
const SLICE: usize = 256;

/// After each of its transactions the copy is a sound tree, only not a whole one.
pub struct TreeCopy<'a> {
    store: &'a Store,
    permit: &'a Permit,
    source: TreeImage<'a>,
    progress: &'a dyn Progress,
    /// From the snapshot's numbers to the new ones: of inodes with several names, and shared segments.
    linked: HashMap<Ino, Ino>,
    shared: HashMap<u64, u64>,
}

/// A directory that is being copied, and the place of its next entry.
struct Open {
    old: Ino,
    new: Ino,
    next: u64,
}

/// Returns the copy of the root. It has no name, so all of it is purged if the work stops. The
/// caller keeps that from happening meanwhile.
pub fn copy_tree(
    store: &Store,
    permit: &Permit,
    snapshot: &Snapshot,
    progress: &dyn Progress,
) -> Result<Ino> {
    progress.begin("restoring files", snapshot.tree_stats.inodes);
    TreeCopy::new(store, permit, snapshot, progress)?.copy_subtree(Ino::ROOT, None)
}

impl<'a> TreeCopy<'a> {
    pub fn new(
        store: &'a Store,
        permit: &'a Permit,
        snapshot: &Snapshot,
        progress: &'a dyn Progress,
    ) -> Result<TreeCopy<'a>> {
        Ok(TreeCopy {
            store,
            permit,
            source: TreeImage::open(store.reader(), snapshot.root)?,
            progress,
            linked: HashMap::new(),
            shared: HashMap::new(),
        })
    }

    /// Copies an inode and all below it. `at` is the directory and the entry that name the copy.
    pub fn copy_subtree(&mut self, old: Ino, at: Option<(Ino, &Entry)>) -> Result<Ino> {
        let top = self.copy_inode(old, at)?;
        let mut open = vec![Open {
            old,
            new: top,
            next: 0,
        }];
        while let Some(directory) = open.pop() {
            let from = directory.next..ALL.end;
            let entries = self
                .source
                .first(&directory::entries(directory.old), from, SLICE)?;
            let parent = directory.new;
            match entries.get(SLICE - 1) {
                Some((last, _)) => open.push(Open {
                    next: last + 1,
                    ..directory
                }),
                None if entries.is_empty() => continue,
                None => {}
            }
            for (_, entry) in entries {
                let new = self.copy_inode(entry.ino, Some((parent, &entry)))?;
                open.extend(entry.is_dir().then_some(Open {
                    old: entry.ino,
                    new,
                    next: 0,
                }));
            }
        }
        Ok(top)
    }

    fn step<T>(&self, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let store = self.store;
        self.progress.advance(0).map_err(store::Error::from)?;
        store.renew(self.permit)?;
        store.write(self.permit, change)
    }

    /// The same without the entries of a directory.
    pub fn copy_inode(&mut self, old: Ino, at: Option<(Ino, &Entry)>) -> Result<Ino> {
        if let Some((&new, (directory, entry))) = self.linked.get(&old).zip(at) {
            return self.step(|txn| {
                inode::update(txn, new, |_, inode| {
                    inode.links += 1;
                    Ok(())
                })?;
                self.name(txn, directory, entry, new).map(|()| new)
            });
        }
        let original = inode::load(&self.source, old)?;
        let (links, parent, size) = match (original.is_dir(), at) {
            (true, Some((directory, _))) => (2, directory, 0),
            (true, None) => (0, Ino::ROOT, 0),
            (false, _) => (1, Ino(0), original.size),
        };

        let empty = Inode {
            links,
            parent,
            size,
            mapped: 0,
            attribute_names: 0,
            generation: *GENERATION,
            ..original.clone()
        };
        let new = self.step(|txn| {
            let new = Ino(inode::take_next_number(txn)?);
            inode::replace(txn, new, None, Some(&empty))?;
            at.map_or(Ok(()), |(directory, entry)| {
                self.name(txn, directory, entry, new)
            })?;
            Ok(new)
        })?;
        if original.links > 1 && !original.is_dir() {
            self.linked.insert(old, new);
        }
        if original.attribute_names > 0 {
            self.copy_attributes((old, &original), new)?;
        }
        if original.mapped > 0 {
            self.copy_map(old, new)?;
        }
        self.progress.advance(1).map_err(store::Error::from)?;
        Ok(new)
    }

    /// Unlike making a name, this leaves the directory's times alone.
    fn name(&self, txn: &mut Txn, directory: Ino, entry: &Entry, ino: Ino) -> Result<()> {
        let entry =
            Name::new(&self.store.salt(), directory, &entry.name)?.put(txn, ino, entry.mode())?;
        inode::update(txn, directory, |_, inode| {
            directory::count(inode, &entry, 1)
        })
        .map(drop)
    }

    fn copy_attributes(&self, (old, original): (Ino, &Inode), new: Ino) -> Result<()> {
        for name in xattr::names(&self.source, old)? {
            let value = xattr::get(&self.source, old, original, &name)?;
            self.step(|txn| {
                inode::update(txn, new, |txn, it| {
                    xattr::set(txn, new, it, &name, value.as_deref())
                })
            })?;
        }
        Ok(())
    }

    fn copy_map(&mut self, old: Ino, new: Ino) -> Result<()> {
        let mut from = 0;
        loop {
            let rows = self
                .source
                .first(&extents::segments_of(old), from..ALL.end, SLICE / 16)?;
            for (number, segment) in &rows {
                self.copy_segment(new, *number, segment)?;
                from = number + 1;
            }
            if rows.len() < SLICE / 16 {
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
        let new_shared = self.step(|txn| {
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
        self.shared.extend(old_shared.zip(new_shared));
        Ok(())
    }
}
