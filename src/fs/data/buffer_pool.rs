//! Batch buffers that are used again, because a fresh one costs a page fault for every 4 KiB.

use crossbeam::queue::ArrayQueue;

use crate::ingest::{Buffer, Cutter};

/// A run that grows beyond this is taken to be a stream.
const STREAM: usize = 256 << 10;

/// A few empty buffers for the next batches.
pub struct BufferPool {
    size: usize,
    spare: ArrayQueue<Vec<u8>>,
}

impl BufferPool {
    pub fn new(size: usize, most: usize) -> BufferPool {
        BufferPool {
            size,
            spare: ArrayQueue::new(most.max(1)),
        }
    }

    /// A pinned one if `cutter` has any.
    pub fn take(&self, cutter: &Cutter) -> Buffer {
        let on_heap = || (self.spare.pop()).unwrap_or_else(|| Vec::with_capacity(self.size));
        (cutter.pinned_buffer()).unwrap_or_else(|| Buffer::Heap(on_heap()))
    }

    pub fn give_back(&self, buffer: Buffer) {
        if let Buffer::Heap(mut buffer) = buffer
            && buffer.capacity() == self.size
        {
            buffer.clear();
            let _ = self.spare.push(buffer);
        }
    }

    /// Makes space for `more` bytes, in a batch buffer if they are many.
    pub fn reserve(&self, bytes: &mut Buffer, more: usize, cutter: &Cutter) {
        let needed = bytes.len() + more;
        if needed > bytes.capacity() && needed > STREAM {
            let mut larger = self.take(cutter);
            larger.extend_from_slice(bytes);
            *bytes = larger;
        }
    }
}
