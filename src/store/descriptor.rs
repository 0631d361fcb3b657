//! A chunk's descriptor, and the rows that follow from the descriptors.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize};

use crate::base::fingerprint::Fingerprint;
use crate::base::{self, ChunkId};
use crate::index::Sketch;
use crate::meta::{Key, List, Rows, RowsExt, State, Table};
use crate::pack::Location;
use crate::pack::record::{ChunkHead, Head, Kind, Uses};

/// Where a chunk is, and how many references it has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub fingerprint: Fingerprint,
    pub size: u32,
    pub kind: Kind,
    pub uses: Uses,
    pub location: Location,
    /// References from extents, from other chunks, from snapshots and from the metadata backup.
    pub count: u64,
    /// How many of those references are from other chunks.
    pub dependents: u64,
    /// How many are from snapshots, their pages, or a transfer of one.
    pub from_snapshots: u64,
    /// A page has one while it counts as a reference to what it names.
    pub digest: Option<Digest>,
    /// Only a plain chunk has one, because only it may be a base.
    pub sketch: Option<Sketch>,
    pub series: Series,
    /// With the adaptive chunker: a tag for each of the chunk's smallest blocks.
    pub parts: Vec<[u8; 8]>,
    /// For a member of a group: how many of the record's bytes count as its own.
    #[serde(
        skip_serializing_if = "Option::is_none",
        deserialize_with = "if_any_is_left"
    )]
    pub share: Option<u32>,
}

/// Reads the last field of a row that may end before it.
pub fn if_any_is_left<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    rest: D,
) -> Result<Option<T>, D::Error> {
    Ok(Option::deserialize(rest).unwrap_or(None))
}

/// Names all that is in and below a page of a tree image, in the same way in every store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(kind: u8, bytes: &[u8]) -> Digest {
        Digest(
            blake3::Hasher::new()
                .update(&[kind])
                .update(bytes)
                .finalize()
                .into(),
        )
    }
}

/// The deltas that were ever stored with a chunk as their closest base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Series {
    pub deltas: u64,
    pub bytes: u64,
}

/// A number of chunks, with their bytes before and after encoding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub chunks: u64,
    pub size: u64,
    pub stored: u64,
}

/// Every descriptor is in exactly one of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub plain: Tally,
    pub deltas: Tally,
    /// Chunks that no file uses, but deltas do.
    pub bases_only: Tally,
    /// Chunks that no live file uses, but a snapshot or a transfer does.
    pub snapshot_only: Tally,
    pub pages: Tally,
    pub unused: Tally,
}

/// Which of the [`Totals`] a descriptor belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Plain,
    Delta,
    BaseOnly,
    SnapshotOnly,
    Page,
    Unused,
}

/// By id. A row always has the right [`Class`], but its counts may have a pending change: see
/// [`super::counts::exact`].
pub fn descriptors() -> Key<Descriptor> {
    Key::new(Table::Chunks)
}

/// The chunks whose count is zero.
pub fn unused_chunks() -> Key<()> {
    Key::list(List::UnusedChunks)
}

/// The pages that refer to others, and that no snapshot refers to.
pub fn unreferenced_pages() -> Key<()> {
    Key::list(List::UnreferencedPages)
}

/// Chunks that have become only bases, or lost a delta since. They may no longer pay.
pub fn base_only_chunks() -> Key<()> {
    Key::list(List::BaseOnlyChunks)
}

/// Neighbouring bases mostly have the same deltas, so this many share their list.
pub const BASES_PER_LIST: u64 = 64;

/// All lists of [`deltas_near`].
pub fn dependents() -> Key<()> {
    Key::list(List::Dependents)
}

/// By id: the deltas against this chunk or its neighbours.
pub fn deltas_near(base: ChunkId) -> Key<()> {
    dependents().at(base.0 / BASES_PER_LIST)
}

/// The ids whose descriptors are older than those two lists, and are not in them yet.
pub fn unlisted_ids() -> Key<std::ops::Range<u64>> {
    Key::state(State::Upgrade)
}

/// The chunks that a read has found damaged. None of them is matched or used as a base.
pub fn damaged_chunks() -> Key<()> {
    Key::list(List::DamagedChunks)
}

pub fn totals() -> Key<Totals> {
    Key::state(State::Chunks)
}

/// No chunk has this id or a higher one.
pub fn next_id() -> Key<ChunkId> {
    Key::state(State::NextChunk)
}

/// The chunks whose true record this is.
pub fn described_in(
    rows: &dyn Rows,
    head: &Head,
    location: Location,
) -> base::Result<Vec<(ChunkId, Descriptor)>> {
    let mut found = Vec::new();
    for chunk in head.chunks() {
        let descriptor = rows.get(&descriptors().at(chunk.id.0))?;
        found.extend(
            descriptor
                .filter(|it| it.location == location)
                .map(|it| (chunk.id, it)),
        );
    }
    Ok(found)
}

impl Descriptor {
    /// Those of a record's chunks, which nothing refers to yet.
    pub fn of_record(head: &Head, location: Location) -> Vec<(ChunkId, Descriptor)> {
        let shares = match head {
            Head::Group(group) => group.shares(location.len),
            _ => Vec::new(),
        };
        let describe = |(at, head): (usize, &ChunkHead)| {
            (
                head.id,
                Descriptor::new(head, location, shares.get(at).copied()),
            )
        };
        head.chunks()
            .into_iter()
            .enumerate()
            .map(describe)
            .collect()
    }

    fn new(head: &ChunkHead, location: Location, share: Option<u32>) -> Descriptor {
        Descriptor {
            fingerprint: head.fingerprint,
            size: head.size,
            kind: head.kind,
            uses: head.uses.clone(),
            location,
            count: 0,
            dependents: 0,
            from_snapshots: 0,
            digest: None,
            sketch: None,
            series: Series::default(),
            parts: Vec::new(),
            share,
        }
    }

    /// The bytes that it takes in its pack.
    pub fn stored(&self) -> u64 {
        self.share.unwrap_or(self.location.len).into()
    }

    /// What `size` bytes would take if they compressed as this chunk does.
    pub fn would_store(&self, size: usize) -> usize {
        size * self.stored() as usize / self.size.max(1) as usize
    }

    /// This descriptor with no references, as a rebuild starts from.
    pub(super) fn uncounted(&self) -> Descriptor {
        Descriptor {
            count: 0,
            dependents: 0,
            from_snapshots: 0,
            digest: None,
            ..self.clone()
        }
    }

    pub fn is_unreferenced_page(&self) -> bool {
        self.digest.is_some() && self.from_snapshots == 0
    }

    pub fn class(&self) -> Class {
        match self.kind {
            _ if self.count == 0 => Class::Unused,
            Kind::Page | Kind::Root | Kind::ReceivedRoot => Class::Page,
            _ if self.count == self.dependents => Class::BaseOnly,
            _ if self.count == self.dependents.saturating_add(self.from_snapshots) => {
                Class::SnapshotOnly
            }
            Kind::Plain => Class::Plain,
            Kind::Delta => Class::Delta,
        }
    }

    /// What the indexes find it by, apart from its sketch: its fingerprint, and the tags of its parts.
    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        let parts = self.parts.iter().map(|&tag| u64::from_le_bytes(tag));
        std::iter::once(self.fingerprint.prefix()).chain(parts)
    }

    /// The chunks that it is decoded against.
    pub fn bases(&self) -> &[ChunkId] {
        if self.kind == Kind::Delta {
            &self.uses
        } else {
            &[]
        }
    }

    /// Its bases and theirs, each with whether it is described. Only after a rebuild, which may fall
    /// back on old records, can a base have bases.
    pub fn all_bases(&self, rows: &dyn Rows) -> base::Result<BTreeMap<ChunkId, bool>> {
        let mut found = BTreeMap::new();
        let mut waiting = self.bases().to_vec();
        while let Some(id) = waiting.pop() {
            let base = rows.get(&descriptors().at(id.0))?;
            if found.insert(id, base.is_some()).is_none() {
                waiting.extend(base.iter().flat_map(Descriptor::bases));
            }
        }
        Ok(found)
    }

    pub fn is_base_only(&self) -> bool {
        self.class() == Class::BaseOnly
    }
}

impl Totals {
    /// The stored bytes of the chunks that files use, in the live tree or a snapshot.
    pub fn data_bytes(&self) -> u64 {
        self.plain.stored + self.deltas.stored + self.snapshot_only.stored
    }

    pub fn add(&mut self, descriptor: &Descriptor) {
        self.change(descriptor, u64::saturating_add);
    }

    pub fn subtract(&mut self, descriptor: &Descriptor) {
        self.change(descriptor, u64::saturating_sub);
    }

    /// The bytes of all records that have a descriptor.
    pub fn described_bytes(&self) -> u64 {
        self.data_bytes() + self.bases_only.stored + self.pages.stored + self.unused.stored
    }

    /// The number of all chunks but the pages.
    pub fn data_chunks(&self) -> u64 {
        [self.plain, self.deltas, self.bases_only, self.snapshot_only]
            .iter()
            .map(|tally| tally.chunks)
            .sum()
    }

    fn change(&mut self, descriptor: &Descriptor, by: fn(u64, u64) -> u64) {
        let tally = match descriptor.class() {
            Class::Plain => &mut self.plain,
            Class::Delta => &mut self.deltas,
            Class::BaseOnly => &mut self.bases_only,
            Class::SnapshotOnly => &mut self.snapshot_only,
            Class::Page => &mut self.pages,
            Class::Unused => &mut self.unused,
        };
        tally.chunks = by(tally.chunks, 1);
        tally.size = by(tally.size, descriptor.size.into());
        tally.stored = by(tally.stored, descriptor.stored());
    }
}
