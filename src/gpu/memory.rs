//! Memory on the GPU, and the pinned host memory through which it is filled and read.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::Arc;

use cudarc::driver::sys::CUdeviceptr;

use super::Error;
use super::api::Handle;
use super::context::Context;

/// Memory on the GPU. Its owner waits for the work that uses it before dropping it.
pub struct DeviceBuffer {
    context: Arc<Context>,
    address: CUdeviceptr,
    len: usize,
}

impl DeviceBuffer {
    pub fn new(context: &Arc<Context>, len: usize) -> Result<DeviceBuffer, Error> {
        let address = context.call(move |api| {
            let mut address = 0;
            // SAFETY: the driver writes one address.
            unsafe { api.cuMemAlloc_v2(&mut address, len) }?;
            Ok(address)
        })?;
        Ok(DeviceBuffer {
            context: Arc::clone(context),
            address,
            len,
        })
    }

    /// The buffer in `slot`, which is replaced unless it has `len` bytes.
    pub fn fit<'a>(
        slot: &'a mut Option<DeviceBuffer>,
        context: &Arc<Context>,
        len: usize,
    ) -> Result<&'a DeviceBuffer, Error> {
        Ok(match slot.take().filter(|buffer| buffer.len >= len) {
            Some(buffer) => slot.insert(buffer),
            None => slot.insert(DeviceBuffer::new(context, with_headroom(len))?),
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Where `range` begins. It must be within the buffer.
    pub fn address(&self, range: Range<usize>) -> CUdeviceptr {
        assert!(range.start <= range.end && range.end <= self.len);
        self.address + range.start as u64
    }
}

impl Drop for DeviceBuffer {
    fn drop(&mut self) {
        let address = self.address;
        // SAFETY: its owner has waited for the work that uses it.
        self.context
            .release(move |api| unsafe { api.cuMemFree_v2(address) });
    }
}

/// Host memory that the GPU copies from and to without the processor's help. It starts as zeros.
pub struct PinnedMemory {
    context: Arc<Context>,
    start: Handle<*mut c_void>,
    len: usize,
}

impl PinnedMemory {
    pub fn new(context: &Arc<Context>, len: usize) -> Result<PinnedMemory, Error> {
        // Without flags it is not write-combined, which the host would read very slowly.
        let start = context.call(move |api| {
            // SAFETY: the driver writes one pointer.
            Handle::create(|start| unsafe { api.cuMemHostAlloc(start, len, 0) })
        })?;
        // SAFETY: these bytes have just been allocated.
        unsafe { start.get().cast::<u8>().write_bytes(0, len) };
        Ok(PinnedMemory {
            context: Arc::clone(context),
            start,
            len,
        })
    }

    /// Where `range` begins. It must be within the memory.
    pub fn address(&self, range: Range<usize>) -> Handle<*mut c_void> {
        assert!(range.start <= range.end && range.end <= self.len);
        self.start.byte_add(range.start)
    }

    /// Where `bytes` lie in this memory, if they do.
    pub fn range_of(&self, bytes: &[u8]) -> Option<Range<usize>> {
        let start = (bytes.as_ptr().addr()).checked_sub(self.start.get().addr())?;
        Some(start..start + bytes.len()).filter(|range| range.end <= self.len)
    }

    pub fn values<T: bytemuck::Pod>(&mut self) -> &mut [T] {
        let count = self.len / size_of::<T>();
        // SAFETY: the bytes are initialised, any bytes make a `T`, and the driver aligns what it
        // allocates for any type. A stream has ended its copies by the time it returns.
        unsafe { std::slice::from_raw_parts_mut(self.start.get().cast(), count) }
    }
}

impl Drop for PinnedMemory {
    fn drop(&mut self) {
        let start = self.start;
        // SAFETY: its owner has waited for the work that uses it.
        self.context
            .release(move |api| unsafe { api.cuMemFreeHost(start.get()) });
    }
}

/// Pinned host memory, and as much on the GPU.
pub struct StagingBuffer {
    pub host: PinnedMemory,
    pub device: DeviceBuffer,
}

impl StagingBuffer {
    pub fn new(context: &Arc<Context>, len: usize) -> Result<StagingBuffer, Error> {
        Ok(StagingBuffer {
            device: DeviceBuffer::new(context, len)?,
            host: PinnedMemory::new(context, len)?,
        })
    }

    /// The buffer in `slot`, which is replaced unless it has `len` bytes.
    pub fn fit<'a>(
        slot: &'a mut Option<StagingBuffer>,
        context: &Arc<Context>,
        len: usize,
    ) -> Result<&'a mut StagingBuffer, Error> {
        Ok(match slot.take().filter(|buffer| buffer.len() >= len) {
            Some(buffer) => slot.insert(buffer),
            None => slot.insert(StagingBuffer::new(context, with_headroom(len))?),
        })
    }

    pub fn len(&self) -> usize {
        self.device.len
    }
}

/// Freeing memory stops the whole GPU, so a buffer is made large enough to grow seldom.
fn with_headroom(len: usize) -> usize {
    (len + len / 4).next_multiple_of(64 << 10)
}
