//! Gathers every reference to a chunk.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::checker::Checker;
use crate::base::ChunkId;
use crate::base::sort::Sorter;
use crate::fs::extents::{self, Segment};
use crate::fs::inode::Part;
use crate::fs::snapshot::references::referenced_by;
use crate::fs::snapshot::{self, partial};
use crate::meta::{ALL, Rows, RowsExt, decode, take_number};
use crate::store::descriptor::{Descriptor, descriptors, totals};
use crate::store::image::{Listed, listed_pages, metadata_backup};
use crate::store::{Error, Result, Store};

/// Who makes a reference.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum By {
    /// An extent of a live file, or the metadata backup.
    Tree,
    Chunk,
    /// A snapshot, one of its pages, or a transfer of one.
    Snapshot,
}

/// What is known of a page. Each that is needed must also be counted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum PageIs {
    /// It counts as a reference to what it names.
    Counted,
    /// A snapshot or a counted page names it.
    Needed,
}

/// The references of a whole store.
pub struct References {
    pub all: Sorter<(ChunkId, By)>,
    pub pages: Sorter<(ChunkId, PageIs)>,
    /// The counted leaves whose references are lacking because they cannot be read, and why.
    pub unread: BTreeMap<ChunkId, String>,
}

impl References {
    pub fn gather(checker: &mut Checker) -> Result<References> {
        let mut references = References {
            all: checker.sorter(),
            pages: checker.sorter(),
            unread: BTreeMap::new(),
        };
        checker.scan_tree("reading extents", Part::Extents, |_, row| {
            // A shared segment counts once, as the row of `Ino::COMMON` that holds it.
            if let Ok(Segment::Own(packed)) = decode(row.value) {
                for extent in extents::unpack(&packed, 0).unwrap_or_default() {
                    references.all.push((extent.source.chunk, By::Tree))?;
                }
            }
            Ok(())
        })?;
        let rows = &checker.rows;
        visit_backup_pages(rows, |page| references.all.push((page, By::Tree)))?;
        for (_, snapshot) in snapshot::all(rows)? {
            references.all.push((snapshot.root, By::Snapshot))?;
            references.pages.push((snapshot.root, PageIs::Needed))?;
        }
        references.add_transfers(rows)?;
        begin_descriptors(checker, "reading descriptors")?;
        rows.scan(&descriptors(), ALL, |id, descriptor| {
            references.add_chunk(checker.store, ChunkId(id), &descriptor)?;
            checker.progress.advance(1)?;
            Ok(true)
        })?;
        Ok(references)
    }

    fn add_transfers(&mut self, rows: &dyn Rows) -> Result<()> {
        // Reading these rows is all that checks them.
        rows.scan(&partial::begun(), ALL, |_, _| Ok(true))?;
        rows.scan_all(&partial::received(), |mut key, _| {
            let id = take_number(&mut key).and_then(|_transfer| take_number(&mut key));
            let id = id.ok_or_else(|| Error::metadata("a key is malformed"))?;
            self.all.push((ChunkId(id), By::Snapshot))?;
            Ok(true)
        })
    }

    fn add_chunk(&mut self, store: &Store, id: ChunkId, descriptor: &Descriptor) -> Result<()> {
        for &used in &descriptor.uses {
            self.all.push((used, By::Chunk))?;
        }
        if descriptor.digest.is_none() {
            return Ok(());
        }
        self.pages.push((id, PageIs::Counted))?;
        for &below in &descriptor.uses {
            self.pages.push((below, PageIs::Needed))?;
        }
        match named_by(store, id, descriptor)? {
            Ok(named) => {
                for named in named {
                    self.all.push((named, By::Snapshot))?;
                }
            }
            Err(why) => {
                self.unread.insert(id, why);
            }
        }
        Ok(())
    }
}

/// What a page names, or why that cannot be known.
pub fn named_by(
    store: &Store,
    id: ChunkId,
    page: &Descriptor,
) -> Result<Result<Vec<ChunkId>, String>> {
    match referenced_by(store, id, page) {
        Err(Error::Chunk(_, why)) => Ok(Err(format!("is damaged ({why})"))),
        Err(Error::Unreadable(_, why)) => Ok(Err(format!("cannot be read ({why})"))),
        named => named.map(Ok),
    }
}

pub fn visit_backup_pages(
    rows: &dyn Rows,
    mut visit: impl FnMut(ChunkId) -> Result<()>,
) -> Result<()> {
    if let Some(root) = rows.get(&metadata_backup())? {
        visit(root)?;
    }
    rows.scan_all(&listed_pages(), |_, listed| {
        visit(decode::<Listed>(listed)?.page)?;
        Ok(true)
    })
}

/// Begins a stage that has a unit of work for each descriptor.
pub fn begin_descriptors(checker: &Checker, stage: &str) -> Result<()> {
    let totals = checker.rows.get(&totals())?.unwrap_or_default();
    let total = totals.data_chunks() + totals.pages.chunks + totals.unused.chunks;
    checker.progress.begin(stage, total);
    Ok(())
}
