//! Tree images: the rows of the tree at one moment, written into packs as pages.
//!
//! Leaves hold the rows of a range of keys. The list of leaves is itself rows, which branches hold
//! in the same way, and the root holds the list of branches. The newest tree image is the second
//! copy of the metadata. It counts its own pages and not the data, so it keeps no deleted file
//! alive; instead it is brought up to date before any pack is removed.

mod freeze;
mod pages;
mod stale;

use std::borrow::Cow;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Error, Result, Store};
use crate::base::ChunkId;
use crate::meta::{Key, List, Rows, State, Table, Visit, decode};
pub use pages::{Child, RawRow};
pub(super) use stale::Stale;

/// A page in the list of its level, where its key is the end of its range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    #[serde(with = "serde_bytes")]
    start: Vec<u8>,
    pub page: ChunkId,
}

#[derive(Serialize, Deserialize)]
struct Root {
    /// The commit that the tree is a copy of, and its time in seconds since 1970.
    sequence: u64,
    time: u64,
    /// The tree refers to no chunk from this one on.
    first_newer: ChunkId,
    branches: Vec<(ByteBuf, ByteBuf)>,
}

/// The lists of the newest tree image's leaves (level 0) and branches (level 1).
pub fn listed_pages() -> Key<Listed> {
    Key::list(List::Pages)
}

/// The root of the newest tree image.
pub fn metadata_backup() -> Key<ChunkId> {
    Key::state(State::MetadataBackup)
}

/// A tree image, read as the rows that it holds.
pub struct TreeImage<'a> {
    store: &'a Store,
    root: Root,
}

/// A page's bytes are a list of keys and values.
pub fn rows_of(page: &[u8]) -> Result<Vec<(&[u8], &[u8])>> {
    postcard::from_bytes(page).map_err(|_| Error::metadata("a frozen page is malformed"))
}

impl<'a> TreeImage<'a> {
    pub fn open(store: &'a Store, root: ChunkId) -> Result<TreeImage<'a>> {
        Ok(TreeImage {
            store,
            root: decode(&store.read(root)?)?,
        })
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
            let go_on = match self.store.read(decode::<Listed>(branch)?.page) {
                Ok(page) => {
                    let leaves = rows_of(&page)?.into_iter().filter(|(end, _)| *end > key);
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
            &mut |leaf| match leaf.and_then(|leaf| self.store.read(leaf.page)) {
                Ok(page) => visit_each(rows_of(&page)?, |(key, value)| visit(&in_tree(key), value)),
                Err(_) => {
                    lost += 1;
                    Ok(true)
                }
            },
        )?;
        Ok(lost)
    }
}

fn in_tree(key: &[u8]) -> crate::meta::RawKey {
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
            let page = self.store.read(leaf.page)?;
            let rows = rows_of(&page)?
                .into_iter()
                .skip_while(|(key, _)| *key < start);
            let rows = rows.take_while(|(key, _)| is_before_end(key));
            go_on = visit_each(rows, |(key, value)| visit(&in_tree(key), value))?;
            Ok(go_on)
        })?;
        Ok(go_on)
    }
}
