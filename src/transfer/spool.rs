//! Holds the leaf lists of a snapshot's new branches until their leaves have come.
//!
//! The protocol sends all lists before the first leaf, and a large tree's do not fit in memory. The
//! rest go into the store as pages that nothing refers to, so they are swept after the transfer, or
//! after a crash.

use serde::{Deserialize, Serialize};

use crate::base::{ChunkId, Result};
use crate::fs::snapshot::references::PageSummary;
use crate::meta::{decode, encode};
use crate::store::descriptor::Digest;
use crate::store::image::{PageWriter, RawRow, rows_of};
use crate::store::{Class, Permit, Store};

/// Lists stay in memory up to this fraction of the store's limit.
const MEMORY_DIVISOR: usize = 64;

/// A leaf of a new branch.
#[derive(Serialize, Deserialize)]
pub(super) struct ListedLeaf {
    pub summary: PageSummary,
    /// `None` if it has to be sent.
    pub page: Option<ChunkId>,
}

/// The leaves of each new branch, in order.
pub(super) struct Spool<'a> {
    store: &'a Store,
    /// Pins the pages that hold lists.
    pages: PageWriter<'a>,
    lists: Vec<List>,
    spare_memory: usize,
}

/// The encoded leaves of one branch.
enum List {
    InMemory(Vec<u8>),
    /// The value of this page's one row.
    InPage(ChunkId),
}

impl<'a> Spool<'a> {
    pub fn new(store: &'a Store, permit: &Permit) -> Spool<'a> {
        Spool {
            store,
            pages: store.page_writer(permit),
            lists: Vec::new(),
            spare_memory: store.options().memory.total() / MEMORY_DIVISOR,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.lists.is_empty()
    }

    pub fn push(&mut self, leaves: Vec<ListedLeaf>) -> Result<()> {
        let mut bytes = encode(&leaves);
        if let Some(rest) = self.spare_memory.checked_sub(bytes.len()) {
            self.spare_memory = rest;
            bytes.shrink_to_fit();
            self.lists.push(List::InMemory(bytes));
            return Ok(());
        }
        let _room = self.store.admit(Class::Data, bytes.len() as u64)?;
        let row: RawRow = (Vec::new().into(), bytes.into());
        self.lists.push(List::InPage(self.pages.leaf(&[row])?));
        Ok(())
    }

    /// The leaves of one branch at a time.
    pub fn branches(&self) -> impl Iterator<Item = Result<Vec<ListedLeaf>>> {
        self.lists.iter().map(|list| match list {
            List::InMemory(bytes) => decode(bytes),
            List::InPage(page) => {
                let page = self.store.reader().read(*page)?;
                decode(rows_of(&page)?.first().map_or(&[], |&(_, value)| value))
            }
        })
    }

    /// The digest of each leaf that has to be sent.
    pub fn wanted_leaves(&self) -> impl Iterator<Item = Result<Digest>> {
        self.branches().flat_map(|branch| match branch {
            Ok(leaves) => {
                let wanted = leaves.iter().filter(|leaf| leaf.page.is_none());
                wanted.map(|leaf| Ok(leaf.summary.digest)).collect()
            }
            Err(error) => vec![Err(error)],
        })
    }
}
