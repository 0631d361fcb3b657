//! What a leaf of a tree image says about chunks, and its form that is the same in every store.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::fs::extents::{self, Extent, Segment};
use crate::fs::inode::{Ino, Part};
use crate::meta::{decode, encode};
use crate::store::Result;
use crate::store::descriptor::Digest;
use crate::store::image::{RawRow, rows_of};

/// A leaf whose extents name chunks by their position in `chunks`. It has only the rows of the tree.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Portable {
    pub rows: Vec<RawRow>,
    /// Each once, in the order of first use.
    pub chunks: Vec<Fingerprint>,
}

/// The extents that a row holds itself. One that stands for a shared segment has none.
pub fn own_extents(key: &[u8], value: &[u8]) -> Result<Option<Vec<Extent>>> {
    if !matches!(Ino::parse_key(key), Some((_, Part::Extents, _))) {
        return Ok(None);
    }
    match decode(value)? {
        Segment::Own(packed) => extents::unpack(&packed, 0).map(Some),
        Segment::Shared(_) => Ok(None),
    }
}

/// The chunk of each extent in a leaf.
pub fn references(leaf: &[u8]) -> Result<Vec<ChunkId>> {
    let mut chunks = Vec::new();
    for (key, value) in rows_of(leaf)? {
        chunks.extend(
            own_extents(key, value)?
                .iter()
                .flatten()
                .map(|it| it.source.chunk),
        );
    }
    Ok(chunks)
}

/// A leaf's rows without those of snapshots, which are the store's own business.
pub fn rows_of_tree(leaf: &[u8]) -> Result<Vec<(&[u8], &[u8])>> {
    let mut rows = rows_of(leaf)?;
    rows.retain(|(key, _)| !matches!(Ino::parse_key(key), Some((_, Part::Snapshots, _))));
    Ok(rows)
}

/// The rows, with another number for the chunk of each extent.
pub fn renumber<'a>(
    rows: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    mut number: impl FnMut(&Extent) -> Result<ChunkId>,
) -> Result<Vec<RawRow>> {
    let mut renumbered = Vec::new();
    for (key, value) in rows {
        let value = match own_extents(key, value)? {
            Some(mut extents) => {
                for extent in &mut extents {
                    extent.source.chunk = number(extent)?;
                }
                encode(&Segment::pack(&extents))
            }
            None => value.to_vec(),
        };
        renumbered.push((key.to_vec().into(), value.into()));
    }
    Ok(renumbered)
}

impl Portable {
    /// Also returns the id of each of its chunks.
    pub fn of(
        leaf: &[u8],
        mut fingerprint: impl FnMut(&Extent) -> Result<Fingerprint>,
    ) -> Result<(Portable, Vec<ChunkId>)> {
        let mut chunks = Vec::new();
        let mut ids = Vec::new();
        let mut positions = HashMap::new();
        let rows = renumber(rows_of_tree(leaf)?, |extent| {
            let fingerprint = fingerprint(extent)?;
            Ok(*positions.entry(fingerprint).or_insert_with(|| {
                chunks.push(fingerprint);
                ids.push(extent.source.chunk);
                ChunkId(ids.len() as u64 - 1)
            }))
        })?;
        Ok((Portable { rows, chunks }, ids))
    }

    pub fn digest(&self) -> Digest {
        Digest::of(0, &encode(self))
    }
}
