//! Writes the pages that have changed, from the store's rows up to the top of the manifest.

use std::ops::Range;

use super::entries::Manifest;
use super::page::{Level, encode_row, malformed};
use crate::base::Result;
use crate::meta::{DirtyRanges, RawKey, Rows};
use crate::s3::bundle::{Blob, Bundler};

/// Makes `manifest` list the pages of `rows`, which differ from those that it has only where they
/// are `dirty`. Returns its top page. After a failure the manifest is of no use.
pub fn write(
    manifest: &mut Manifest,
    rows: &dyn Rows,
    dirty: &DirtyRanges,
    bundler: &mut Bundler,
) -> Result<Blob> {
    write_level(manifest, Level::Rows, rows, dirty.clone(), bundler)?;
    for level in [Level::Leaves, Level::Branches, Level::Top] {
        let dirty = manifest.take_dirty();
        let entries = manifest.clone();
        write_level(manifest, level, &entries, dirty, bundler)?;
    }
    bundler.flush()?;
    // All that is dirty now is the top's own entry, which the root holds.
    manifest.take_dirty();
    let top = manifest.pages(Level::Top).next();
    Ok(top.ok_or_else(malformed)?.blob)
}

fn write_level(
    manifest: &mut Manifest,
    level: Level,
    rows: &dyn Rows,
    mut dirty: DirtyRanges,
    bundler: &mut Bundler,
) -> Result<()> {
    let old = manifest.clone();
    for first in old.pages_to_move(level) {
        dirty.add(first);
    }
    let mut cutter = PageCutter {
        level,
        old: &old,
        new: manifest,
        bundler,
        unfinished: None,
    };
    if old.has_pages(level) {
        return cutter.rewrite_dirty(rows, &dirty);
    }
    for table in level.tables() {
        cutter.rewrite(rows, &[table][..]..&[table + 1])?;
    }
    Ok(())
}

/// Cuts the rows of one level into pages.
struct PageCutter<'a> {
    level: Level,
    old: &'a Manifest,
    new: &'a mut Manifest,
    bundler: &'a mut Bundler,
    /// A page that was too small to end, and takes in the next one.
    unfinished: Option<OpenPage>,
}

struct OpenPage {
    first: RawKey,
    bytes: Vec<u8>,
}

impl PageCutter<'_> {
    fn rewrite_dirty(&mut self, rows: &dyn Rows, dirty: &DirtyRanges) -> Result<()> {
        let tables = self.level.tables();
        let mut done = RawKey::from_slice(&[tables.start]);
        loop {
            let next = match dirty.next_from(&done) {
                _ if self.unfinished.is_some() => &done[..],
                Some((first, _)) => first.max(&done[..]),
                None => return Ok(()),
            };
            if next >= &[tables.end][..] {
                return Ok(());
            }
            let page = self.old.page_at(self.level, next).ok_or_else(malformed)?;
            self.rewrite(rows, page.keys())?;
            done = page.end;
        }
    }

    /// Replaces the page with these keys by none, one or several.
    fn rewrite(&mut self, rows: &dyn Rows, keys: Range<&[u8]>) -> Result<()> {
        if self.unfinished.is_some() {
            self.new.set_page(self.level, keys.start, None);
        }
        let mut page = self.unfinished.take().unwrap_or_else(|| OpenPage {
            first: keys.start.into(),
            bytes: Vec::new(),
        });
        let size = self.level.page_size();
        let ends_table = keys.end.len() == 1;
        // The key and the offset at which the page is split, if it grows enough.
        let mut middle: Option<(RawKey, usize)> = None;
        rows.scan_raw(keys, &mut |key, value| {
            if middle.is_none() && page.bytes.len() >= size {
                middle = Some((key.into(), page.bytes.len()));
            }
            page.bytes.extend(encode_row(key, value));
            if page.bytes.len() >= 2 * size
                && let Some((first, offset)) = middle.take()
            {
                let bytes = page.bytes.split_off(offset);
                self.put(&page)?;
                page = OpenPage { first, bytes };
            }
            Ok(true)
        })?;
        if page.bytes.len() < size / 4 && !ends_table {
            self.unfinished = Some(page);
            return Ok(());
        }
        self.put(&page)
    }

    fn put(&mut self, page: &OpenPage) -> Result<()> {
        let old = self.old.page_at(self.level, &page.first);
        let blob = match old.map(|old| old.blob) {
            Some(old) if blake3::hash(&page.bytes) == old.hash && !self.old.must_move(&old) => old,
            _ => self.bundler.add(&page.bytes)?,
        };
        self.new.set_page(self.level, &page.first, Some(blob));
        Ok(())
    }
}
