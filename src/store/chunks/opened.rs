//! From a record to the payload of one of its chunks.

use std::sync::Arc;

use super::cache::{Chunk, Group};
use crate::base::{ChunkId, Error, Result};
use crate::pack::codec::Codec;
use crate::pack::record::{ChunkHead, Head, Record};
use crate::store::descriptor::Descriptor;

/// Whether the neighbours of a chunk that is read are likely to be wanted too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    InOrder,
    /// The same, by one of many streams. The cache has no space for the rest of each base's group.
    Crowded,
    /// The chunk's group is decoded no further than it must be.
    Random,
}

/// The heads and payloads of a record's chunks.
pub enum Opened {
    Single((ChunkHead, Arc<Chunk>)),
    Group(Group),
}

pub fn damaged(id: ChunkId, why: impl ToString) -> Error {
    Error::Chunk(id, why.to_string())
}

impl Opened {
    /// A failure is blamed on the chunk `id`.
    pub fn of(id: ChunkId, record: Record, access: Access) -> Result<Opened> {
        let last = (access == Access::Random).then_some(id);
        match &record.head {
            Head::Chunk(head) => {
                let head = head.clone();
                let (buffer, payload) = record.into_payload();
                let payload = Arc::new(Chunk::within(Arc::new(buffer), payload));
                Ok(Opened::Single((head, payload)))
            }
            Head::Group(head) => Group::decompress(head, record.payload(), last)
                .map(Opened::Group)
                .ok_or_else(|| damaged(id, "its group does not decode")),
            Head::LogRecord { .. } | Head::Padding => Err(damaged(id, "another record is there")),
        }
    }

    pub fn payload(&self, id: ChunkId, descriptor: &Descriptor) -> Result<(Codec, Arc<Chunk>)> {
        match self {
            Opened::Single(only) => payload_of(Some(only), id, descriptor),
            Opened::Group(group) => payload_of(group.member(id), id, descriptor),
        }
    }
}

pub fn is_head_of(head: &ChunkHead, id: ChunkId, descriptor: &Descriptor) -> bool {
    head.id == id && head.fingerprint == descriptor.fingerprint
}

/// The payload that was found for a chunk, if it is that chunk's.
pub fn payload_of(
    found: Option<&(ChunkHead, Arc<Chunk>)>,
    id: ChunkId,
    descriptor: &Descriptor,
) -> Result<(Codec, Arc<Chunk>)> {
    match found {
        Some((head, payload)) if is_head_of(head, id, descriptor) => {
            Ok((head.codec, payload.clone()))
        }
        _ => Err(damaged(id, "another record is there")),
    }
}
