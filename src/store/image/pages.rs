//! Single pages of tree images, for those who walk or build a tree page by page.

use serde_bytes::ByteBuf;

use super::{Listed, Root, rows_of};
use crate::base::ChunkId;
use crate::meta::{decode, encode};
use crate::store::{Compression, Error, Kind, NewChunk, Pins, Result, Store, Uses};

/// A key, without the byte that names its table, and a value.
pub type RawRow = (ByteBuf, ByteBuf);

/// A page below a root or a branch, and the range of keys that it covers.
#[derive(Clone, Debug)]
pub struct Child {
    pub start: Vec<u8>,
    pub end: Vec<u8>,
    pub page: ChunkId,
}

impl Store {
    /// The branches of a root, or the leaves of a branch.
    pub fn children(&self, page: ChunkId) -> Result<Vec<Child>> {
        let bytes = self.read(page)?;
        let child = |end: &[u8], listed: &[u8]| {
            decode(listed).map(|Listed { start, page }| Child {
                start,
                end: end.to_vec(),
                page,
            })
        };
        if self
            .descriptor(page)?
            .is_some_and(|found| found.kind == Kind::Page)
        {
            rows_of(&bytes)?
                .into_iter()
                .map(|(end, listed)| child(end, listed))
                .collect()
        } else {
            let branches = decode::<Root>(&bytes)?.branches;
            branches
                .iter()
                .map(|(end, listed)| child(end, listed))
                .collect()
        }
    }

    pub fn write_leaf(&self, rows: &[RawRow], pins: &mut Pins) -> Result<ChunkId> {
        self.write_page(&encode(&rows), Kind::Page, Uses::new(), pins)
    }

    pub fn write_branch(&self, leaves: &[Child], pins: &mut Pins) -> Result<ChunkId> {
        let (rows, uses) = list(leaves)?;
        self.write_page(&encode(&rows), Kind::Page, uses, pins)
    }

    /// The root of a tree that this store never had as its own.
    pub fn write_received_root(&self, branches: &[Child], pins: &mut Pins) -> Result<ChunkId> {
        let (branches, uses) = list(branches)?;
        let root = Root {
            sequence: 0,
            time: 0,
            first_newer: ChunkId(0),
            branches,
        };
        self.write_page(&encode(&root), Kind::ReceivedRoot, uses, pins)
    }

    pub(super) fn write_page(
        &self,
        bytes: &[u8],
        kind: Kind,
        uses: Uses,
        pins: &mut Pins,
    ) -> Result<ChunkId> {
        let compression = Compression::Zstd(Compression::DEFAULT_LEVEL);
        let page = NewChunk::plain(bytes, self.settings().hash.of(bytes), compression)?;
        self.publish_page(&NewChunk { kind, uses, ..page }, pins)
    }
}

/// There must be a child, because a page that uses no other is taken for a leaf.
fn list(children: &[Child]) -> Result<(Vec<RawRow>, Uses)> {
    let row = |Child { start, end, page }: &Child| {
        (
            end.clone().into(),
            encode(&Listed {
                start: start.clone(),
                page: *page,
            })
            .into(),
        )
    };
    let uses = children.iter().map(|child| child.page).collect();
    (!children.is_empty())
        .then(|| (children.iter().map(row).collect(), uses))
        .ok_or(Error::Bug)
}
