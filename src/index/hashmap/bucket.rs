//! An unsorted list of entries, of which the older part may be on disk.

use std::io;

use super::spill::{Extent, Spill};
use crate::base::ChunkId;
use crate::index::{reserve_one, trim};

const FIELD_LEN: usize = ChunkId::BITS as usize / 8;
const ENTRY_LEN: usize = 2 * FIELD_LEN;

/// Forty bits of a fingerprint.
#[derive(Clone, Copy, PartialEq)]
pub struct Tag(u64);

impl Tag {
    pub fn new(bits: u64) -> Tag {
        Tag(bits & ((1 << (8 * FIELD_LEN)) - 1))
    }

    /// The tag's lowest bits, as a number below `count`, which is a power of two.
    pub fn below(self, count: usize) -> usize {
        self.0 as usize & (count - 1)
    }
}

/// A tag and then an id, five bytes each.
#[derive(Clone, Copy, PartialEq)]
pub struct Entry([u8; ENTRY_LEN]);

impl Entry {
    pub fn new(tag: Tag, id: ChunkId) -> Entry {
        let mut bytes = [0; ENTRY_LEN];
        bytes[..FIELD_LEN].copy_from_slice(&tag.0.to_le_bytes()[..FIELD_LEN]);
        bytes[FIELD_LEN..].copy_from_slice(&id.0.to_le_bytes()[..FIELD_LEN]);
        Entry(bytes)
    }

    pub fn tag(&self) -> Tag {
        let [word @ .., _, _] = self.0;
        Tag::new(u64::from_le_bytes(word))
    }

    fn id(&self) -> ChunkId {
        let [_, _, word @ ..] = self.0;
        ChunkId(u64::from_le_bytes(word) >> (u64::BITS - ChunkId::BITS))
    }
}

#[derive(Default)]
pub struct Bucket {
    entries: Vec<Entry>,
    spilled: Extent,
    /// The highest id in `spilled`, so that a search for recent ids need not go to disk.
    newest_spilled: ChunkId,
}

impl Bucket {
    pub fn push(&mut self, entry: Entry) {
        reserve_one(&mut self.entries);
        self.entries.push(entry);
    }

    /// Returns whether the entry was there.
    pub fn remove(&mut self, entry: Entry, spill: &Spill) -> io::Result<bool> {
        self.load(spill)?;
        let Some(at) = self.entries.iter().position(|other| *other == entry) else {
            return Ok(false);
        };
        self.entries.swap_remove(at);
        trim(&mut self.entries);
        Ok(true)
    }

    pub fn find(
        &self,
        tag: Tag,
        since: ChunkId,
        spill: &Spill,
        mut found: impl FnMut(ChunkId),
    ) -> io::Result<()> {
        let mut check = |entry: &Entry| {
            if entry.tag() == tag && entry.id() >= since {
                found(entry.id());
            }
        };
        self.entries.iter().for_each(&mut check);
        if !self.spilled.is_empty() && self.newest_spilled >= since {
            decode(&spill.read(self.spilled)?).for_each(|entry| check(&entry));
        }
        Ok(())
    }

    /// Moves the entries that `leaves` picks to a new bucket.
    pub fn split(&mut self, spill: &Spill, leaves: impl Fn(Tag) -> bool) -> io::Result<Bucket> {
        self.load(spill)?;
        let mut other = Bucket::default();
        (other.entries, self.entries) = self.entries.iter().partition(|entry| leaves(entry.tag()));
        self.entries.shrink_to_fit();
        other.entries.shrink_to_fit();
        Ok(other)
    }

    /// Takes over all the entries of `other`.
    pub fn absorb(&mut self, other: &mut Bucket, spill: &Spill) -> io::Result<()> {
        other.load(spill)?;
        self.entries.reserve_exact(other.entries.len());
        self.entries.extend(std::mem::take(&mut other.entries));
        Ok(())
    }

    /// Moves the entries to disk. If the disk refuses them, they stay in memory.
    pub fn unload(&mut self, spill: &Spill) {
        let Some(newest) = self.entries.iter().map(Entry::id).max() else {
            return;
        };
        if !spill.is_worth_trying() {
            return;
        }
        let bytes: Vec<_> = self.entries.iter().map(|entry| entry.0).collect();
        if let Some(extent) = spill.append(self.spilled, bytes.as_flattened()) {
            self.spilled = extent;
            self.newest_spilled = self.newest_spilled.max(newest);
            self.entries = Vec::new();
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.entries.capacity() * ENTRY_LEN
    }

    fn load(&mut self, spill: &Spill) -> io::Result<()> {
        if !self.spilled.is_empty() {
            let bytes = spill.read(self.spilled)?;
            self.entries.reserve_exact(bytes.len() / ENTRY_LEN);
            self.entries.extend(decode(&bytes));
            spill.release(std::mem::take(&mut self.spilled));
            self.newest_spilled = ChunkId::default();
        }
        Ok(())
    }
}

fn decode(bytes: &[u8]) -> impl Iterator<Item = Entry> {
    bytes.as_chunks().0.iter().copied().map(Entry)
}
