//! An entry of the hashmap, in ten bytes.

use crate::base::ChunkId;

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

    pub fn id(&self) -> ChunkId {
        let [_, _, word @ ..] = self.0;
        ChunkId(u64::from_le_bytes(word) >> (u64::BITS - ChunkId::BITS))
    }
}
