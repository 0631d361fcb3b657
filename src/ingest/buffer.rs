//! The memory that holds a batch's bytes.

use std::ops::{Deref, DerefMut};

use crate::gpu::PinnedBuffer;

/// Bytes that can grow. Pinned ones reach a GPU without the processor reading them.
pub enum Buffer {
    Heap(Vec<u8>),
    Pinned(PinnedBuffer),
}

impl Buffer {
    pub fn capacity(&self) -> usize {
        match self {
            Buffer::Heap(bytes) => bytes.capacity(),
            Buffer::Pinned(bytes) => bytes.capacity(),
        }
    }

    /// A pinned buffer that is outgrown moves to the heap.
    pub fn extend_from_slice(&mut self, more: &[u8]) {
        match self {
            Buffer::Heap(bytes) => bytes.extend_from_slice(more),
            Buffer::Pinned(bytes) if bytes.len() + more.len() <= bytes.capacity() => {
                bytes.extend_from_slice(more)
            }
            Buffer::Pinned(bytes) => *self = Buffer::Heap([bytes, more].concat()),
        }
    }
}

impl Default for Buffer {
    fn default() -> Buffer {
        Buffer::Heap(Vec::new())
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Buffer::Heap(bytes) => bytes,
            Buffer::Pinned(bytes) => bytes,
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match self {
            Buffer::Heap(bytes) => bytes,
            Buffer::Pinned(bytes) => bytes,
        }
    }
}
