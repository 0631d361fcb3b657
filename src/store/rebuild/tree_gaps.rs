//! Fills the gaps that bad pages have left in a tree, from the metadata backup.
//!
//! A row that has changed since that backup is never taken from it, since old bytes would then stand
//! among new ones in a file. Either such rows are given up, or the whole tree goes back to the backup.

use super::salvage::{Gaps, WIDTH, scan_around};
use crate::base::Result;
use crate::meta::{DirtyRanges, RawKey, Rows, RowsExt, Table};
use crate::store::backlog;
use crate::store::chunks::ChunkReader;
use crate::store::image::{TreeImage, metadata_backup};

/// Going back gives a tree as it once was, which is worth the loss of this many more rows.
const WORTH_GOING_BACK: u64 = 1000;

/// What the metadata backup has for the gaps.
#[derive(Default)]
pub struct Filling {
    pub rows: Vec<(RawKey, Vec<u8>)>,
    /// Whether these are all that the gaps held.
    pub is_complete: bool,
    /// How many more it has there, which have changed since.
    outdated: u64,
}

/// `None` if going back to the backup loses less. `has_backup` says whether there is one to go to.
pub fn fill(
    gaps: &Gaps,
    rows: &dyn Rows,
    reader: &ChunkReader,
    has_backup: bool,
) -> Result<Option<Filling>> {
    if gaps.of(Table::Tree).next().is_none() {
        return Ok(Some(Filling {
            is_complete: true,
            ..Filling::default()
        }));
    }
    if !has_backup {
        return Ok(Some(Filling::default()));
    }
    let Ok(changed) = backlog::load(rows) else {
        return Ok(None);
    };
    let Some(filling) = unchanged_rows(gaps, rows, reader, &changed) else {
        return Ok(None);
    };
    let is_better =
        filling.is_complete || count_changed(rows, &changed)? > filling.outdated + WORTH_GOING_BACK;
    Ok(is_better.then_some(filling))
}

/// `None` if the backup that `changed` refers to cannot be read.
fn unchanged_rows(
    gaps: &Gaps,
    rows: &dyn Rows,
    reader: &ChunkReader,
    changed: &DirtyRanges,
) -> Option<Filling> {
    let image = TreeImage::open(reader, rows.get(&metadata_backup()).ok()??).ok()?;
    let mut filling = Filling {
        is_complete: true,
        ..Filling::default()
    };
    for gap in gaps.of(Table::Tree) {
        let end = gap.end.strip_prefix(&[Table::Tree as u8]);
        filling.is_complete &= !changed.touches(&gap.start[1..]..end.unwrap_or(&[u8::MAX; WIDTH]));
        let mut keep = |key: &[u8], value: &[u8]| {
            if has_changed(key, changed) {
                filling.outdated += 1;
            } else {
                filling.rows.push((key.into(), value.to_vec()));
            }
            Ok(true)
        };
        image.scan_raw(&gap.start..&gap.end, &mut keep).ok()?;
    }
    Some(filling)
}

/// Of the rows that can be read.
fn count_changed(rows: &dyn Rows, changed: &DirtyRanges) -> Result<u64> {
    let mut count = 0;
    scan_around(rows, Table::Tree, &mut Gaps::default(), &mut |key, _| {
        count += u64::from(has_changed(key, changed));
        Ok(true)
    })?;
    Ok(count)
}

fn has_changed(key: &[u8], changed: &DirtyRanges) -> bool {
    let key = &key[1..];
    changed.touches(key..&[key, &[0]].concat())
}
