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

/// Pinned host memory, and as much on the GPU. Only a pinned copy overlaps other work.
pub struct StagingBuffer {
    pub host: Handle<*mut c_void>,
    pub device: DeviceBuffer,
}

impl StagingBuffer {
    /// The host's bytes start as zeros.
    pub fn new(context: &Arc<Context>, len: usize) -> Result<StagingBuffer, Error> {
        let device = DeviceBuffer::new(context, len)?;
        // Without flags it is not write-combined, which the host would read very slowly.
        let host = context.call(move |api| {
            // SAFETY: the driver writes one pointer.
            Handle::create(|host| unsafe { api.cuMemHostAlloc(host, len, 0) })
        })?;
        // SAFETY: these bytes have just been allocated.
        unsafe { host.get().cast::<u8>().write_bytes(0, len) };
        Ok(StagingBuffer { host, device })
    }
}

impl Drop for StagingBuffer {
    fn drop(&mut self) {
        let host = self.host;
        // SAFETY: its owner has waited for the work that uses it.
        self.device
            .context
            .release(move |api| unsafe { api.cuMemFreeHost(host.get()) });
    }
}
