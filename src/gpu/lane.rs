//! A stream with its own buffers on both sides of the bus.
//!
//! Copies and kernels are only queued. The pinned buffers can be reached only through methods that
//! first wait for the stream, so the host never touches bytes that the GPU is still moving.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::sync::Arc;

use cudarc::driver::result::{self, stream::StreamKind};
use cudarc::driver::sys;

use super::Error;
use super::driver::{Context, During};

/// The size of every block, as in `kernels/common.cuh`.
pub const THREADS: usize = 128;

/// Memory on the GPU.
pub struct DeviceBuffer {
    context: Arc<Context>,
    address: sys::CUdeviceptr,
    len: usize,
}

impl DeviceBuffer {
    pub fn new(context: &Arc<Context>, len: usize) -> Result<DeviceBuffer, Error> {
        context.enter()?;
        Ok(DeviceBuffer {
            context: Arc::clone(context),
            // SAFETY: the host never reads through this address.
            address: unsafe { result::malloc_sync(len) }.during("cuMemAlloc")?,
            len,
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn address(&self, range: Range<usize>) -> sys::CUdeviceptr {
        assert!(range.start <= range.end && range.end <= self.len);
        self.address + range.start as u64
    }
}

impl Drop for DeviceBuffer {
    fn drop(&mut self) {
        // SAFETY: its owner has waited for the work that uses it.
        (self.context).free(|| unsafe { result::free_sync(self.address) });
    }
}

/// Page-locked host memory and as much on the GPU. Only with such memory does a copy overlap other
/// work. cudarc's own kind is write-combined, which the host reads very slowly.
struct Twin {
    host: *mut u8,
    device: DeviceBuffer,
}

impl Twin {
    fn new(context: &Arc<Context>, len: usize) -> Result<Twin, Error> {
        let device = DeviceBuffer::new(context, len)?;
        // SAFETY: the `len` bytes are zeroed before anything reads them.
        unsafe {
            let host: *mut u8 = result::malloc_host(len, 0).during("cuMemHostAlloc")?.cast();
            host.write_bytes(0, len);
            Ok(Twin { host, device })
        }
    }
}

impl Drop for Twin {
    fn drop(&mut self) {
        // SAFETY: the lane has waited for its stream.
        (self.device.context).free(|| unsafe { result::free_host(self.host.cast()) });
    }
}

/// What a kernel takes after the addresses of the lane's input and output.
#[derive(Clone, Copy)]
pub enum Argument {
    U32(u32),
    /// Also an address.
    U64(u64),
}

pub struct Lane {
    context: Arc<Context>,
    stream: sys::CUstream,
    /// Whether work may be queued.
    busy: bool,
    input: Twin,
    output: Twin,
}

// SAFETY: a lane alone owns its stream and buffers, and enters the context on each use.
unsafe impl Send for Lane {}

impl Lane {
    pub fn new(context: &Arc<Context>, input: usize, output_words: usize) -> Result<Lane, Error> {
        Ok(Lane {
            input: Twin::new(context, input)?,
            output: Twin::new(context, output_words * size_of::<u64>())?,
            context: Arc::clone(context),
            busy: false,
            stream: result::stream::create(StreamKind::NonBlocking).during("cuStreamCreate")?,
        })
    }

    pub fn input(&mut self) -> Result<&mut [u8], Error> {
        self.wait()?;
        // SAFETY: the bytes are initialised, and no copy can be queued while they are borrowed.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.input.host, self.input.device.len) })
    }

    pub fn output(&mut self) -> Result<&mut [u64], Error> {
        self.wait()?;
        let words = self.output.device.len / size_of::<u64>();
        // SAFETY: as for `input`; the driver aligns what it allocates for any type.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.output.host.cast(), words) })
    }

    /// Queues a copy of the first `len` bytes of the input to the GPU.
    pub fn send_input(&mut self, len: usize) -> Result<(), Error> {
        self.send(self.input.host, self.input.device.address(0..len), len)
    }

    /// Queues a copy of the start of the output to the GPU, for a kernel that adds to it.
    pub fn send_output(&mut self, words: usize) -> Result<(), Error> {
        let len = words * size_of::<u64>();
        self.send(self.output.host, self.output.device.address(0..len), len)
    }

    /// Copies the start of the input to a range of `to`, and waits for that.
    pub fn store_input(&mut self, to: &DeviceBuffer, range: Range<usize>) -> Result<(), Error> {
        assert!(range.len() <= self.input.device.len);
        self.send(self.input.host, to.address(range.clone()), range.len())?;
        self.wait()
    }

    /// Queues a kernel, and a copy of the first `output_words` that it writes back to the host.
    ///
    /// # Safety
    /// `arguments` must have the types of the kernel's parameters, and with them and `blocks` the
    /// kernel must stay within buffers that live until the lane is next waited for.
    pub unsafe fn launch(
        &mut self,
        kernel: &CStr,
        blocks: usize,
        arguments: &[Argument],
        output_words: usize,
    ) -> Result<(), Error> {
        self.begin()?;
        let kernel = self.context.kernel(kernel)?;
        let buffers = [&self.input, &self.output].map(|twin| Argument::U64(twin.device.address));
        let mut pointers: Vec<*mut c_void> = (buffers.iter().chain(arguments))
            .map(|argument| match argument {
                Argument::U32(value) => std::ptr::from_ref(value).cast_mut().cast(),
                Argument::U64(value) => std::ptr::from_ref(value).cast_mut().cast(),
            })
            .collect();
        let (grid, block) = ((blocks as u32, 1, 1), (THREADS as u32, 1, 1));
        let len = output_words * size_of::<u64>();
        let from = self.output.device.address(0..len);
        // SAFETY: the caller vouches for the kernel, whose arguments the driver copies at once.
        // `address` has checked the length, and the host's buffer is as long.
        unsafe {
            result::launch_kernel(kernel, grid, block, 0, self.stream, &mut pointers)
                .during("cuLaunchKernel")?;
            let copy = sys::cuMemcpyDtoHAsync_v2(self.output.host.cast(), from, len, self.stream);
            copy.result().during("cuMemcpyDtoHAsync")
        }
    }

    fn send(&mut self, from: *const u8, to: sys::CUdeviceptr, len: usize) -> Result<(), Error> {
        self.begin()?;
        // SAFETY: each caller has checked both ranges, and they outlive the copy.
        let copy = unsafe { sys::cuMemcpyHtoDAsync_v2(to, from.cast(), len, self.stream) };
        copy.result().during("cuMemcpyHtoDAsync")
    }

    fn begin(&mut self) -> Result<(), Error> {
        self.busy = true;
        self.context.enter()
    }

    /// This is also where the error of a kernel or a copy comes out.
    fn wait(&mut self) -> Result<(), Error> {
        if self.busy {
            self.context.enter()?;
            // SAFETY: the stream lives until `drop`.
            unsafe { result::stream::synchronize(self.stream) }.during("cuStreamSynchronize")?;
            self.busy = false;
        }
        Ok(())
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        // Destroying a stream does not wait for its work, and the buffers are freed next.
        let _ = self.wait();
        // SAFETY: nothing uses the stream after this.
        (self.context).free(|| unsafe { result::stream::destroy(self.stream) });
    }
}
