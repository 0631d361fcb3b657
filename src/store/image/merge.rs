//! Writes a tree image from an older one and the changes to it, with no rows in the database.
//!
//! New pages end where the old ones did, so a page whose rows have not changed is kept.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::backup::{PAGE, PAST_ALL, after, pages_in, rows_for_a_page, size_of_row};
use super::pages::{Child, PageWriter, RawRow, children, leaves, list, rows_of};
use crate::base::{ChunkId, Error, Result};
use crate::meta::{RawKey, encode};
use crate::pack::record::Kind;
use crate::store::chunks::ChunkReader;

/// The most bytes of the list of an image's leaves, which is in memory.
const LONGEST_LIST: usize = 128 << 20;

/// A part of the new image, from `key` on. What no edit names is left out.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Edit {
    /// Without the byte that names its table.
    pub key: RawKey,
    pub content: Content,
}

/// What an edit gives the new image.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Content {
    /// One row, with this value.
    Row(ByteBuf),
    /// The old image's rows before this key.
    OldUntil(RawKey),
}

/// Gives the page for these rows. It is told the old page that has just those, if there is one.
pub type PageFor<'a> = dyn FnMut(&[RawRow], Option<ChunkId>) -> Result<ChunkId> + 'a;

/// A tree image in the making. The old one must stay until the new one is counted.
pub struct Merge<'a> {
    leaves: Level<'a>,
    branches: Level<'a>,
    /// No further edit may start before this key.
    reached: RawKey,
}

impl<'a> Merge<'a> {
    pub fn new(reader: &'a ChunkReader, old_root: Option<ChunkId>) -> Result<Merge<'a>> {
        let (old_leaves, old_branches) = match old_root {
            Some(root) => (leaves(reader, root)?, children(reader, root)?),
            None => Default::default(),
        };
        Ok(Merge {
            leaves: Level::new(reader, old_leaves, &PAST_ALL[..1]),
            branches: Level::new(reader, old_branches, &PAST_ALL[..2]),
            reached: RawKey::new(),
        })
    }

    /// Edits come in the order of their keys, and do not overlap.
    pub fn apply(&mut self, Edit { key, content }: Edit, leaf: &mut PageFor) -> Result<()> {
        let end = match &content {
            Content::Row(_) => key.iter().copied().chain([0]).collect(),
            Content::OldUntil(end) => end.clone(),
        };
        if key < self.reached || end <= key || end[..] >= *self.leaves.end {
            return Err(Error::Refused("it was sent rows out of their order".into()));
        }
        match content {
            Content::Row(value) => self.leaves.put((key.to_vec().into(), value), leaf)?,
            Content::OldUntil(_) => self.leaves.keep(&key, &end, leaf)?,
        }
        self.reached = end;
        Ok(())
    }

    /// Writes the last leaf.
    pub fn end_leaves(self, leaf: &mut PageFor) -> Result<AllLeaves<'a>> {
        Ok(AllLeaves {
            leaves: self.leaves.finish(leaf)?,
            branches: self.branches,
        })
    }
}

/// An image that lacks only the pages above its leaves.
pub struct AllLeaves<'a> {
    leaves: Vec<Child>,
    branches: Level<'a>,
}

impl AllLeaves<'_> {
    /// Writes those pages, and returns the root.
    pub fn root(mut self, pages: &mut PageWriter) -> Result<ChunkId> {
        let branch = &mut |rows: &[RawRow], same: Option<ChunkId>| match same {
            Some(page) => Ok(page),
            None => pages.page(&encode(&rows), Kind::Page, pages_in(rows)?),
        };
        for row in list(&self.leaves)?.0 {
            self.branches.put(row, branch)?;
        }
        let branches = self.branches.finish(branch)?;
        pages.received_root(&branches)
    }
}

/// The leaves or the branches of the new image.
struct Level<'a> {
    reader: &'a ChunkReader,
    /// Past every key of this level.
    end: &'static [u8],
    /// The old pages whose ranges have not been passed, and the rows of the first, once they are read.
    old: VecDeque<Child>,
    old_rows: Option<Vec<RawRow>>,
    /// The rows of the next page, and their bytes.
    rows: Vec<RawRow>,
    size: usize,
    written: Vec<Child>,
    /// About the bytes that this list takes.
    written_size: usize,
}

impl<'a> Level<'a> {
    fn new(reader: &'a ChunkReader, old: Vec<Child>, end: &'static [u8]) -> Level<'a> {
        Level {
            reader,
            end,
            old: old.into(),
            old_rows: None,
            rows: Vec::new(),
            size: 0,
            written: Vec::new(),
            written_size: 0,
        }
    }

    fn put(&mut self, row: RawRow, page_for: &mut PageFor) -> Result<()> {
        self.advance_to(&row.0, page_for)?;
        self.push(row, page_for)
    }

    fn keep(&mut self, start: &[u8], end: &[u8], page_for: &mut PageFor) -> Result<()> {
        self.advance_to(start, page_for)?;
        loop {
            let old = self.take_old_rows()?;
            let first = old.partition_point(|(key, _)| key[..] < *start);
            for row in old[first..].iter().take_while(|(key, _)| key[..] < *end) {
                self.push(row.clone(), page_for)?;
            }
            self.old_rows = Some(old);
            if self.old.front().is_none_or(|page| *end <= page.end[..]) {
                return Ok(());
            }
            self.pass_old_page(page_for)?;
        }
    }

    fn finish(mut self, page_for: &mut PageFor) -> Result<Vec<Child>> {
        self.advance_to(self.end, page_for)?;
        if !self.rows.is_empty() {
            self.write(self.rows.len(), self.end.into(), None, page_for)?;
        }
        if let Some(last) = self.written.last_mut() {
            last.end = self.end.into();
        }
        Ok(self.written)
    }

    fn advance_to(&mut self, key: &[u8], page_for: &mut PageFor) -> Result<()> {
        while self.old.front().is_some_and(|page| page.end[..] <= *key) {
            self.pass_old_page(page_for)?;
        }
        Ok(())
    }

    /// Ends a page where the old one did. Too few rows for a page are left for the next.
    fn pass_old_page(&mut self, page_for: &mut PageFor) -> Result<()> {
        let is_same = !self.rows.is_empty() && self.take_old_rows()? == self.rows;
        self.old_rows = None;
        let old = self.old.pop_front().ok_or(Error::Bug)?;
        if is_same || self.size >= PAGE / 4 {
            let same = is_same.then_some(old.page);
            self.write(self.rows.len(), old.end, same, page_for)?;
        }
        Ok(())
    }

    fn take_old_rows(&mut self) -> Result<Vec<RawRow>> {
        match (self.old_rows.take(), self.old.front()) {
            (None, Some(old)) => {
                let page = self.reader.read(old.page)?;
                let owned =
                    |(key, value): (&[u8], &[u8])| (key.to_vec().into(), value.to_vec().into());
                Ok(rows_of(&page)?.into_iter().map(owned).collect())
            }
            (rows, _) => Ok(rows.unwrap_or_default()),
        }
    }

    /// Once there are rows for two pages, a further one splits the first off.
    fn push(&mut self, row: RawRow, page_for: &mut PageFor) -> Result<()> {
        while self.size >= 2 * PAGE {
            let count = rows_for_a_page(&self.rows);
            self.write(count, after(&self.rows[count - 1].0), None, page_for)?;
        }
        self.size += size_of_row(&row);
        self.rows.push(row);
        Ok(())
    }

    /// Makes a page of the first `count` rows.
    fn write(
        &mut self,
        count: usize,
        end: Vec<u8>,
        same: Option<ChunkId>,
        page_for: &mut PageFor,
    ) -> Result<()> {
        self.written_size += size_of::<Child>() + 2 * end.len();
        if self.written_size > LONGEST_LIST {
            return Err(Error::Refused("a snapshot can have about 200 million files; split the sources among several series".into()));
        }
        let page = page_for(&self.rows[..count], same)?;
        let start = self.written.last().map(|last| last.end.clone());
        self.written.push(Child {
            start: start.unwrap_or_default(),
            end,
            page,
        });
        self.size -= self
            .rows
            .drain(..count)
            .map(|row| size_of_row(&row))
            .sum::<usize>();
        Ok(())
    }
}
