//! Single pages of tree images, for those who walk or build a tree page by page.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::base::fingerprint::Hash;
use crate::base::{ChunkId, Error, Result};
use crate::meta::{Key, List, State, decode, encode};
use crate::pack::record::{Kind, Uses};
use crate::store::chunks::{ChunkReader, ChunkStore, NewChunk, Pins};

/// A key, without the byte that names its table, and a value.
pub type RawRow = (ByteBuf, ByteBuf);

/// A page below a root or a branch, and the range of keys that it covers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Child {
    #[serde(with = "serde_bytes")]
    pub start: Vec<u8>,
    #[serde(with = "serde_bytes")]
    pub end: Vec<u8>,
    pub page: ChunkId,
}

/// A page in the list of its level, where its key is the end of its range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Listed {
    #[serde(with = "serde_bytes")]
    pub start: Vec<u8>,
    pub page: ChunkId,
}

/// The top page.
#[derive(Serialize, Deserialize)]
pub struct Root {
    /// The commit that the tree is a copy of, and its time in seconds since 1970.
    pub sequence: u64,
    pub time: u64,
    /// The tree refers to no chunk from this one on.
    pub first_newer: ChunkId,
    pub branches: Vec<(ByteBuf, ByteBuf)>,
}

/// The lists of the newest tree image's leaves (level 0) and branches (level 1).
pub fn listed_pages() -> Key<Listed> {
    Key::list(List::Pages)
}

/// The root of the newest tree image.
pub fn metadata_backup() -> Key<ChunkId> {
    Key::state(State::MetadataBackup)
}

/// A page's bytes are a list of keys and values.
pub fn rows_of(page: &[u8]) -> Result<Vec<(&[u8], &[u8])>> {
    postcard::from_bytes(page).map_err(|_| Error::metadata("a page of a tree image is malformed"))
}

/// The branches of a root, or the leaves of a branch.
pub fn children(reader: &ChunkReader, page: ChunkId) -> Result<Vec<Child>> {
    let bytes = reader.read(page)?;
    let child = |end: &[u8], listed: &[u8]| {
        decode(listed).map(|Listed { start, page }| Child {
            start,
            end: end.to_vec(),
            page,
        })
    };
    if reader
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

/// All leaves below a root.
pub fn leaves(reader: &ChunkReader, root: ChunkId) -> Result<Vec<Child>> {
    let mut leaves = Vec::new();
    for branch in children(reader, root)? {
        leaves.extend(children(reader, branch.page)?);
    }
    Ok(leaves)
}

/// Stores pages, which stay pinned while this exists.
pub struct PageWriter<'a> {
    chunks: &'a ChunkStore,
    hash: Hash,
    pins: Pins,
    /// What the pages so far take in their packs.
    pub added_bytes: u64,
}

impl<'a> PageWriter<'a> {
    pub fn new(chunks: &'a ChunkStore, hash: Hash) -> PageWriter<'a> {
        PageWriter {
            chunks,
            hash,
            pins: chunks.pins(),
            added_bytes: 0,
        }
    }

    pub fn leaf(&mut self, rows: &[RawRow]) -> Result<ChunkId> {
        self.page(&encode(&rows), Kind::Page, Uses::new())
    }

    pub fn branch(&mut self, leaves: &[Child]) -> Result<ChunkId> {
        let (rows, uses) = list(leaves)?;
        self.page(&encode(&rows), Kind::Page, uses)
    }

    /// The root of a tree that this store never had as its own, so that no rebuild takes it for that.
    pub fn received_root(&mut self, branches: &[Child]) -> Result<ChunkId> {
        let (branches, uses) = list(branches)?;
        let root = Root {
            sequence: 0,
            time: 0,
            first_newer: ChunkId(0),
            branches,
        };
        self.page(&encode(&root), Kind::ReceivedRoot, uses)
    }

    pub(super) fn page(&mut self, bytes: &[u8], kind: Kind, uses: Uses) -> Result<ChunkId> {
        let page = NewChunk::plain(bytes, self.hash.of(bytes));
        let page = NewChunk { kind, uses, ..page };
        let (id, descriptor) = self.chunks.insert_page(&page, &mut self.pins)?;
        self.added_bytes += descriptor.stored();
        Ok(id)
    }
}

/// There must be a child, because a page that uses no other is taken for a leaf.
pub(super) fn list(children: &[Child]) -> Result<(Vec<RawRow>, Uses)> {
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
