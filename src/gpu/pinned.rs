//! Buffers for batches that the GPU fetches by itself, so that the processor need not copy them.

use std::ops::{Deref, DerefMut, Range};
use std::sync::Arc;

use crossbeam::queue::ArrayQueue;

use super::Error;
use super::context::Context;
use super::memory::PinnedMemory;

/// A few buffers of one size, allocated once, as pinning memory takes milliseconds.
pub(super) struct PinnedPool {
    pub memory: PinnedMemory,
    free: ArrayQueue<Range<usize>>,
}

/// Bytes in a buffer of a pool, to which it goes back when it is dropped.
pub struct PinnedBuffer {
    pool: Arc<PinnedPool>,
    slot: Range<usize>,
    len: usize,
}

impl PinnedPool {
    pub fn new(context: &Arc<Context>, count: usize, size: usize) -> Result<PinnedPool, Error> {
        let free = ArrayQueue::new(count);
        for number in 0..count {
            let _ = free.push(number * size..(number + 1) * size);
        }
        Ok(PinnedPool {
            memory: PinnedMemory::new(context, count * size)?,
            free,
        })
    }

    /// An empty buffer, unless all are in use.
    pub fn take(self: &Arc<Self>) -> Option<PinnedBuffer> {
        Some(PinnedBuffer {
            slot: self.free.pop()?,
            pool: Arc::clone(self),
            len: 0,
        })
    }
}

impl PinnedBuffer {
    pub fn capacity(&self) -> usize {
        self.slot.len()
    }

    /// The bytes must fit within the capacity.
    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        let start = self.len;
        assert!(bytes.len() <= self.capacity() - start);
        self.len += bytes.len();
        self[start..].copy_from_slice(bytes);
    }

    fn start(&self) -> *mut u8 {
        self.pool.memory.address(self.slot.clone()).get().cast()
    }
}

impl Deref for PinnedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the slot is initialised and this buffer's alone, and the GPU only reads it.
        unsafe { std::slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for PinnedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`. What a failed upload still reads of it is never used.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl Drop for PinnedBuffer {
    fn drop(&mut self) {
        let _ = self.pool.free.push(self.slot.clone());
    }
}
