//! Reads a tree image as the rows that it holds.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::pages::{Listed, Root, rows_of};
use crate::base::{ChunkId, Result};
use crate::meta::{Key, RawKey, Rows, Table, Visit, decode};
use crate::store::chunks::{Chunk, ChunkReader};

/// An image keeps this many pages parsed, since a walk makes many lookups in each.
const KEPT_PAGES: usize = 64;

/// A tree image, read as the rows that it holds.
pub struct TreeImage<'a> {
    reader: &'a ChunkReader,
    root: Root,
    parsed: Mutex<HashMap<ChunkId, Arc<ParsedPage>>>,
}

/// A leaf or a branch, with the places of each row's key and value.
struct ParsedPage {
    bytes: Arc<Chunk>,
    rows: Vec<(Range<usize>, Range<usize>)>,
}

impl ParsedPage {
    fn of(bytes: Arc<Chunk>) -> Result<ParsedPage> {
        let place = |part: &[u8]| {
            let start = part.as_ptr().addr() - bytes.as_ptr().addr();
            start..start + part.len()
        };
        let rows = rows_of(&bytes)?.into_iter();
        let rows = rows.map(|(key, value)| (place(key), place(value)));
        Ok(ParsedPage {
            rows: rows.collect(),
            bytes,
        })
    }

    /// The rows from the first on whose key is not passed over.
    fn rows_past(&self, is_passed: impl Fn(&[u8]) -> bool) -> impl Iterator<Item = (&[u8], &[u8])> {
        let part = |place: &Range<usize>| &self.bytes[place.clone()];
        let first = self.rows.partition_point(|(key, _)| is_passed(part(key)));
        (self.rows[first..].iter()).map(move |(key, value)| (part(key), part(value)))
    }
}

impl<'a> TreeImage<'a> {
    pub fn open(reader: &'a ChunkReader, root: ChunkId) -> Result<TreeImage<'a>> {
        Ok(TreeImage {
            reader,
            root: decode(&reader.read(root)?)?,
            parsed: Mutex::default(),
        })
    }

    fn page(&self, id: ChunkId) -> Result<Arc<ParsedPage>> {
        if let Some(page) = self.parsed.lock().get(&id) {
            return Ok(page.clone());
        }
        let page = Arc::new(ParsedPage::of(self.reader.read(id)?)?);
        let mut parsed = self.parsed.lock();
        if parsed.len() == KEPT_PAGES {
            parsed.clear();
        }
        parsed.insert(id, page.clone());
        Ok(page)
    }

    pub fn sequence(&self) -> u64 {
        self.root.sequence
    }

    pub fn time(&self) -> u64 {
        self.root.time
    }

    pub fn first_newer(&self) -> ChunkId {
        self.root.first_newer
    }

    /// Visits each leaf whose range ends after `key`, or the error that hides some of them.
    fn leaves_after(
        &self,
        key: &[u8],
        visit: &mut dyn FnMut(Result<Listed>) -> Result<bool>,
    ) -> Result<()> {
        for (_, branch) in self.root.branches.iter().filter(|(end, _)| end[..] > *key) {
            let go_on = match self.page(decode::<Listed>(branch)?.page) {
                Ok(page) => {
                    let leaves = page.rows_past(|end| end <= key);
                    visit_each(leaves, |(_, leaf)| visit(decode(leaf)))?
                }
                Err(error) => visit(Err(error))?,
            };
            if !go_on {
                break;
            }
        }
        Ok(())
    }

    /// Visits every row that can be read, and says how many pages could not.
    pub fn salvage(&self, visit: &mut Visit<'_>) -> Result<u64> {
        let mut lost = 0;
        self.leaves_after(
            &[],
            &mut |leaf| match leaf.and_then(|leaf| self.reader.read(leaf.page)) {
                Ok(page) => visit_each(rows_of(&page)?, |(key, value)| visit(&in_tree(key), value)),
                Err(error) if error.is_about_a_chunk() => {
                    lost += 1;
                    Ok(true)
                }
                Err(error) => Err(error),
            },
        )?;
        Ok(lost)
    }
}

fn in_tree(key: &[u8]) -> RawKey {
    Key::<()>::new(Table::Tree).with(key).raw().clone()
}

fn visit_each<T>(
    items: impl IntoIterator<Item = T>,
    mut visit: impl FnMut(T) -> Result<bool>,
) -> Result<bool> {
    for item in items {
        if !visit(item)? {
            return Ok(false);
        }
    }
    Ok(true)
}

impl Rows for TreeImage<'_> {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        let mut found = None;
        self.scan_raw(key..&[key, &[0]].concat(), &mut |_, value| {
            found = Some(value.to_vec().into());
            Ok(false)
        })?;
        Ok(found)
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        let Some(start) = keys.start.strip_prefix(&[Table::Tree as u8]) else {
            return Ok(true);
        };
        let is_before_end = |key: &[u8]| in_tree(key)[..] < *keys.end;
        let mut go_on = true;
        self.leaves_after(start, &mut |leaf| {
            let leaf = leaf?;
            if !is_before_end(&leaf.start) {
                return Ok(false);
            }
            let page = self.page(leaf.page)?;
            let rows = page.rows_past(|key| key < start);
            let rows = rows.take_while(|(key, _)| is_before_end(key));
            go_on = visit_each(rows, |(key, value)| visit(&in_tree(key), value))?;
            Ok(go_on)
        })?;
        Ok(go_on)
    }
}
