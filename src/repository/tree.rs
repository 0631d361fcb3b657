//! Reads the rows of an opened snapshot, many times and from many threads.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::{Opened, Repository};
use crate::base::ChunkId;
use crate::fs::snapshot::Snapshot;
use crate::fs::{self, Error::Store};
use crate::meta::{RawKey, Rows, Table, Visit};
use crate::store::image::{Child, rows_of};
use crate::store::{Chunk, Error, Result};

/// About what a leaf takes in memory.
const LEAF: usize = 24 << 10;
/// The most leaves that one call fetches from afar.
const MOST_AHEAD: usize = 256;

/// A snapshot's rows. It keeps the leaves that were used last taken apart, so a row costs a search.
pub struct SnapshotTree<'a> {
    pub repository: &'a dyn Repository,
    pub snapshot: Snapshot,
    leaves: Vec<Child>,
    /// By position in `leaves`.
    cache: Cache<usize, Arc<Leaf>, Weight>,
    /// From afar, each leaf comes ahead of need at most once, so reading at random wastes little.
    was_fetched: Mutex<Vec<bool>>,
}

/// A page, and where the key and the value of each row are in it.
struct Leaf {
    page: Arc<Chunk>,
    rows: Vec<[Range<u32>; 2]>,
}

#[derive(Clone)]
struct Weight;

impl Weighter<usize, Arc<Leaf>> for Weight {
    fn weight(&self, _: &usize, leaf: &Arc<Leaf>) -> u64 {
        (leaf.page.len() + size_of_val(&leaf.rows[..])) as u64
    }
}

impl Leaf {
    fn of(page: Arc<Chunk>) -> Result<Arc<Leaf>> {
        let place = |bytes: &[u8]| {
            let start = (bytes.as_ptr().addr() - page.as_ptr().addr()) as u32;
            start..start + bytes.len() as u32
        };
        let rows = rows_of(&page)?.into_iter();
        let rows = rows
            .map(|(key, value)| [place(key), place(value)])
            .collect();
        Ok(Arc::new(Leaf { page, rows }))
    }

    fn bytes(&self, range: &Range<u32>) -> &[u8] {
        &self.page[range.start as usize..range.end as usize]
    }

    fn rows_from(&self, start: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
        let first = self
            .rows
            .partition_point(|[key, _]| self.bytes(key) < start);
        (self.rows[first..].iter()).map(|[key, value]| (self.bytes(key), self.bytes(value)))
    }
}

impl<'a> SnapshotTree<'a> {
    /// It keeps about `memory` bytes of leaves.
    pub fn new(repository: &'a dyn Repository, opened: Opened, memory: usize) -> SnapshotTree<'a> {
        SnapshotTree {
            repository,
            snapshot: opened.snapshot,
            cache: Cache::with_weighter(memory / LEAF, memory as u64, Weight),
            was_fetched: Mutex::new(vec![false; opened.leaves.len()]),
            leaves: opened.leaves,
        }
    }

    /// The pages of the leaves, in order.
    pub fn pages(&self) -> impl Iterator<Item = ChunkId> {
        self.leaves.iter().map(|leaf| leaf.page)
    }

    /// Visits the rows of the leaf at this position. Their keys lack the byte that names the table.
    pub fn visit_leaf(
        &self,
        at: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        (self.leaf(at)?.rows_from(&[])).try_for_each(|(key, value)| visit(key, value))
    }

    fn leaf(&self, at: usize) -> Result<Arc<Leaf>> {
        if !self.repository.is_far() {
            return self.cache.get_or_insert_with(&at, || self.fetch(at, &[]));
        }
        if let Some(leaf) = self.cache.get(&at) {
            return Ok(leaf);
        }
        let mut was_fetched = self.was_fetched.lock();
        self.cache.get_or_insert_with(&at, || {
            let window = MOST_AHEAD.min(self.cache.capacity() as usize / LEAF / 4);
            was_fetched[at] = true;
            let mut ahead: Vec<usize> = (at..self.leaves.len().min(at + window)).collect();
            ahead.retain(|&next| !std::mem::replace(&mut was_fetched[next], true));
            self.fetch(at, &ahead)
        })
    }

    /// Reads one leaf, and puts some others into the cache.
    fn fetch(&self, at: usize, ahead: &[usize]) -> Result<Arc<Leaf>> {
        let ids: Vec<_> = (ahead.iter().chain([&at]))
            .map(|&at| self.leaves[at].page)
            .collect();
        let mut pages = self
            .repository
            .read(&ids)
            .map_err(|error: fs::Error| match error {
                Store(error) => error,
                error => Error::Refused(error.to_string()),
            })?;
        let wanted = pages.pop().flatten();
        for (&at, page) in ahead.iter().zip(pages) {
            if let Some(Ok(leaf)) = page.map(Leaf::of) {
                self.cache.insert(at, leaf);
            }
        }
        let damaged = || Error::Chunk(self.leaves[at].page, "it is a page of a snapshot".into());
        Leaf::of(wanted.ok_or_else(damaged)?)
    }

    fn first_leaf_for(&self, key: &[u8]) -> usize {
        self.leaves.partition_point(|leaf| leaf.end[..] <= *key)
    }
}

impl Rows for SnapshotTree<'_> {
    fn get_raw(&self, key: &[u8]) -> Result<Option<Cow<'_, [u8]>>> {
        let at = self.first_leaf_for(&key[1..]);
        if at == self.leaves.len() {
            return Ok(None);
        }
        let leaf = self.leaf(at)?;
        let row = leaf.rows_from(&key[1..]).next();
        Ok(row.and_then(|(found, value)| (*found == key[1..]).then(|| value.to_vec().into())))
    }

    fn scan_raw(&self, keys: Range<&[u8]>, visit: &mut Visit<'_>) -> Result<bool> {
        let (start, end) = (&keys.start[1..], &keys.end[1..]);
        let mut whole_key = RawKey::from_slice(&[Table::Tree as u8]);
        let leaves = self.first_leaf_for(start)..self.leaves.len();
        for at in leaves.take_while(|&at| self.leaves[at].start[..] < *end) {
            for (key, value) in self
                .leaf(at)?
                .rows_from(start)
                .take_while(|row| row.0 < end)
            {
                whole_key.truncate(1);
                whole_key.extend_from_slice(key);
                if !visit(&whole_key, value)? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}
