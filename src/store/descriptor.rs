//! A chunk's descriptor, and the counts and totals that change with it.

use serde::{Deserialize, Serialize};

use super::{Error, Result};
use crate::base::ChunkId;
use crate::base::fingerprint::Fingerprint;
use crate::index::Sketch;
use crate::meta::{Key, List, RowsExt, State, Table, Txn};
use crate::pack::record::{ChunkHead, Kind, Uses};
use crate::pack::{Location, PackId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Descriptor {
    pub fingerprint: Fingerprint,
    pub size: u32,
    pub kind: Kind,
    pub uses: Uses,
    pub place: Location,
    /// References from extents, from other chunks, from snapshots and from the second copy.
    pub count: u64,
    /// How many of those references are from other chunks.
    pub dependents: u64,
    /// How many are from snapshots, their pages, or a transfer of one.
    pub held: u64,
    /// A page has one while it holds what it names.
    pub digest: Option<Digest>,
    /// Only a plain chunk has one, because only it may be a base.
    pub sketch: Option<Sketch>,
    pub series: Series,
    /// With the adaptive chunker: a tag for each of the chunk's smallest blocks.
    pub parts: Vec<[u8; 8]>,
}

/// Names all that is in and below a frozen page, in the same way in every store.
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
    pub held_only: Tally,
    pub pages: Tally,
    pub unused: Tally,
}

pub fn descriptors() -> Key<Descriptor> {
    Key::new(Table::Chunks)
}

/// The chunks whose count is zero.
pub fn unused_chunks() -> Key<()> {
    Key::list(List::UnusedChunks)
}

/// The pages that hold others, and that nothing holds.
pub fn unreferenced_pages() -> Key<()> {
    Key::list(List::UnreferencedPages)
}

/// For each pack, the bytes that descriptors point at. A pack with none has no row.
pub fn live_bytes() -> Key<u64> {
    Key::new(Table::Packs)
}

pub fn totals() -> Key<Totals> {
    Key::state(State::Chunks)
}

/// No chunk has this id or a higher one.
pub fn next_id() -> Key<ChunkId> {
    Key::state(State::NextChunk)
}

impl Descriptor {
    /// The descriptor of a record that nothing refers to yet.
    pub fn new(head: &ChunkHead, place: Location) -> Descriptor {
        Descriptor {
            fingerprint: head.fingerprint,
            size: head.size,
            kind: head.kind,
            uses: head.uses.clone(),
            place,
            count: 0,
            dependents: 0,
            held: 0,
            digest: None,
            sketch: None,
            series: Series::default(),
            parts: Vec::new(),
        }
    }

    pub fn is_unreferenced(&self) -> bool {
        self.digest.is_some() && self.held == 0
    }

    pub fn is_base_only(&self) -> bool {
        self.kind.is_data() && self.count > 0 && self.count == self.dependents
    }
}

impl Totals {
    /// The stored bytes of the chunks that files use, in the live tree or a snapshot.
    pub fn data_bytes(&self) -> u64 {
        self.plain.stored + self.deltas.stored + self.held_only.stored
    }

    pub fn add(&mut self, descriptor: &Descriptor) {
        self.change(descriptor, u64::saturating_add);
    }

    fn change(&mut self, descriptor: &Descriptor, by: fn(u64, u64) -> u64) {
        let tally = match descriptor.kind {
            _ if descriptor.count == 0 => &mut self.unused,
            _ if descriptor.is_base_only() => &mut self.bases_only,
            Kind::Page | Kind::Root | Kind::ReceivedRoot => &mut self.pages,
            _ if descriptor.count == descriptor.dependents.saturating_add(descriptor.held) => {
                &mut self.held_only
            }
            Kind::Plain => &mut self.plain,
            Kind::Delta => &mut self.deltas,
        };
        tally.chunks = by(tally.chunks, 1);
        tally.size = by(tally.size, descriptor.size.into());
        tally.stored = by(tally.stored, descriptor.place.len.into());
    }
}

impl Txn<'_> {
    /// Changes a chunk's count. A chunk that a repair found to be lost has none, and its files can
    /// still be changed and deleted.
    pub fn count(&mut self, id: ChunkId, change: i64) -> Result<()> {
        self.change_descriptor(id, |descriptor| {
            descriptor.count = changed(id, descriptor.count, change)?;
            Ok(())
        })
    }

    /// The same, for a reference from a snapshot.
    pub fn hold(&mut self, id: ChunkId, change: i64) -> Result<()> {
        self.change_descriptor(id, |descriptor| {
            descriptor.count = changed(id, descriptor.count, change)?;
            descriptor.held = changed(id, descriptor.held, change)?;
            Ok(())
        })
    }

    /// Changes the counts of the chunks that another chunk uses.
    pub(crate) fn count_uses(&mut self, uses: &[ChunkId], change: i64) -> Result<()> {
        uses.iter().try_for_each(|&id| {
            self.change_descriptor(id, |descriptor| {
                descriptor.count = changed(id, descriptor.count, change)?;
                descriptor.dependents = changed(id, descriptor.dependents, change)?;
                Ok(())
            })
        })
    }

    pub fn change_descriptor(
        &mut self,
        id: ChunkId,
        change: impl FnOnce(&mut Descriptor) -> Result<()>,
    ) -> Result<()> {
        let Some(old) = self.get(&descriptors().at(id.0))? else {
            return Ok(());
        };
        let mut new = old.clone();
        change(&mut new)?;
        self.replace_descriptor(id, Some(&old), Some(&new))
    }

    /// The one place where a descriptor changes, so that all that follows from it does too.
    pub(crate) fn replace_descriptor(
        &mut self,
        id: ChunkId,
        old: Option<&Descriptor>,
        new: Option<&Descriptor>,
    ) -> Result<()> {
        self.set(&descriptors().at(id.0), new);
        let is_unused = |descriptor: Option<&Descriptor>| descriptor.is_some_and(|d| d.count == 0);
        if is_unused(old) != is_unused(new) {
            self.set(&unused_chunks().at(id.0), is_unused(new).then_some(&()));
        }
        let is_unreferenced = new.is_some_and(Descriptor::is_unreferenced);
        if old.is_some_and(Descriptor::is_unreferenced) != is_unreferenced {
            self.set(
                &unreferenced_pages().at(id.0),
                is_unreferenced.then_some(&()),
            );
        }
        if old.map(|old| old.place) != new.map(|new| new.place) {
            for (descriptor, sign) in [(old, -1), (new, 1)] {
                if let Some(&Descriptor { place, .. }) = descriptor {
                    self.change_live_bytes(place.at.pack, sign * i64::from(place.len))?;
                }
            }
        }
        self.update(&totals(), |totals| {
            old.inspect(|old| totals.change(old, u64::saturating_sub));
            new.inspect(|new| totals.add(new));
        })
    }

    fn change_live_bytes(&mut self, pack: PackId, change: i64) -> Result<()> {
        let key = live_bytes().at(pack.0);
        let live = self.get(&key)?.unwrap_or(0).checked_add_signed(change);
        let live = live.ok_or_else(|| Error::metadata(format!("{pack} is miscounted")))?;
        self.set(&key, (live > 0).then_some(&live));
        Ok(())
    }
}

fn changed(id: ChunkId, count: u64, change: i64) -> Result<u64> {
    let wrong = || Error::metadata(format!("the count of chunk {id} is too low"));
    count.checked_add_signed(change).ok_or_else(wrong)
}
