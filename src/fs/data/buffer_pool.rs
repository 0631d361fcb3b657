//! Batch buffers that are used again, because a fresh one costs a page fault for every 4 KiB.

use crossbeam::queue::ArrayQueue;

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

    pub fn take(&self) -> Vec<u8> {
        self.spare
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(self.size))
    }

    pub fn give_back(&self, mut buffer: Vec<u8>) {
        if buffer.capacity() == self.size {
            buffer.clear();
            let _ = self.spare.push(buffer);
        }
    }

    /// Makes space for `more` bytes, in a batch buffer if they are many.
    pub fn reserve(&self, bytes: &mut Vec<u8>, more: usize) {
        let needed = bytes.len() + more;
        if needed > bytes.capacity() && needed > STREAM {
            let mut larger = self.take();
            larger.extend_from_slice(bytes);
            *bytes = larger;
        }
    }
}
