//! A CUDA stream with its own buffers on both sides of the bus.
//!
//! Copies and kernels are only queued. The pinned buffers can be reached only through methods that
//! first wait for the stream, so the host never touches bytes that the GPU is still moving.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys::{CUdeviceptr, CUmodule, CUstream, CUstream_flags};

use super::Error;
use super::api::{Api, Handle};
use super::context::Context;
use super::memory::{DeviceBuffer, StagingBuffer};

/// The size of every block, as in `kernels/common.cuh`.
pub const THREADS: usize = 128;

/// The unit of every kernel's output.
const WORD: usize = size_of::<u64>();

/// The value of a kernel's parameter.
#[derive(Clone, Copy)]
pub enum Argument {
    U32(u32),
    /// Also an address.
    U64(u64),
}

/// One run of a kernel, with the copies before and after it.
pub struct Launch<'a> {
    pub kernel: &'static CStr,
    pub blocks: usize,
    /// What the kernel takes after the addresses of the stream's input and output.
    pub arguments: &'a [Argument],
    /// How much of the input goes to the GPU.
    pub input_bytes: usize,
    /// How much of the output goes there too, for a kernel that adds to it.
    pub preset_words: usize,
    /// How much of the output comes back.
    pub output_words: usize,
}

/// A queue of work on the GPU, for one thread at a time.
pub struct Stream {
    context: Arc<Context>,
    handle: Handle<CUstream>,
    /// Whether work may be queued.
    is_busy: bool,
    input: StagingBuffer,
    output: StagingBuffer,
}

impl Stream {
    pub fn new(
        context: &Arc<Context>,
        input_bytes: usize,
        output_words: usize,
    ) -> Result<Stream, Error> {
        let input = StagingBuffer::new(context, input_bytes)?;
        let output = StagingBuffer::new(context, output_words * WORD)?;
        let flags = CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
        let handle = context.call(move |api| {
            // SAFETY: the driver writes one pointer.
            Handle::create(|stream| unsafe { api.cuStreamCreate(stream, flags) })
        })?;
        Ok(Stream {
            context: Arc::clone(context),
            handle,
            is_busy: false,
            input,
            output,
        })
    }

    pub fn input(&mut self) -> Result<&mut [u8], Error> {
        self.wait()?;
        let len = self.input.device.len();
        // SAFETY: the bytes are initialised, and no copy can be queued while they are borrowed.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.input.host.get().cast(), len) })
    }

    pub fn output(&mut self) -> Result<&mut [u64], Error> {
        self.wait()?;
        let words = self.output.device.len() / WORD;
        // SAFETY: as for `input`; the driver aligns what it allocates for any type.
        Ok(unsafe { std::slice::from_raw_parts_mut(self.output.host.get().cast(), words) })
    }

    /// Copies the start of the input to a range of `to`, and waits for that.
    pub fn store_input(&mut self, to: &DeviceBuffer, range: Range<usize>) -> Result<(), Error> {
        let input = Transfer::new(&self.input, range.len());
        let transfer = Transfer {
            device: to.address(range),
            ..input
        };
        let stream = self.handle;
        self.is_busy = true;
        // SAFETY: both buffers are borrowed until the wait has ended.
        self.context
            .call(move |api| unsafe { transfer.upload(api, stream) })?;
        self.wait()
    }

    /// Queues a kernel and its copies.
    ///
    /// # Safety
    /// The arguments must have the types of the kernel's parameters, and with them and its blocks
    /// the kernel must stay within buffers that live until the stream is next waited for.
    pub unsafe fn launch(&mut self, launch: Launch) -> Result<(), Error> {
        let input = Transfer::new(&self.input, launch.input_bytes);
        let preset = Transfer::new(&self.output, launch.preset_words * WORD);
        let output = Transfer::new(&self.output, launch.output_words * WORD);
        let buffers = [Argument::U64(input.device), Argument::U64(output.device)];
        let kernel = KernelCall {
            module: self.context.module(),
            name: launch.kernel,
            blocks: launch.blocks as u32,
            arguments: [&buffers, launch.arguments].concat(),
        };
        let stream = self.handle;
        self.is_busy = true;
        // SAFETY: the caller vouches for the kernel, and `drop` waits before it frees the buffers.
        self.context.call(move |api| unsafe {
            input.upload(api, stream)?;
            if preset.len > 0 {
                preset.upload(api, stream)?;
            }
            kernel.enqueue(api, stream)?;
            output.download(api, stream)
        })
    }

    /// This is also where the error of a kernel or a copy comes out.
    fn wait(&mut self) -> Result<(), Error> {
        if self.is_busy {
            let stream = self.handle;
            // SAFETY: the stream lives until `drop`.
            self.context
                .call(move |api| unsafe { api.cuStreamSynchronize(stream.get()) })?;
            self.is_busy = false;
        }
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let stream = self.handle;
        let is_busy = self.is_busy;
        // SAFETY: nothing uses the stream after this.
        self.context.release(move |api| unsafe {
            // Destroying a stream does not wait for its work, and the buffers are freed next.
            if is_busy {
                api.cuStreamSynchronize(stream.get())?;
            }
            api.cuStreamDestroy_v2(stream.get())
        });
    }
}

/// The two ends of a copy, both known to have `len` bytes.
struct Transfer {
    host: Handle<*mut c_void>,
    device: CUdeviceptr,
    len: usize,
}

impl Transfer {
    /// The first `len` bytes of `buffer`.
    fn new(buffer: &StagingBuffer, len: usize) -> Transfer {
        Transfer {
            host: buffer.host,
            device: buffer.device.address(0..len),
            len,
        }
    }

    /// # Safety
    /// Both ends must live, and the host leave them alone, until `stream` has been waited for.
    unsafe fn upload(&self, api: &Api, stream: Handle<CUstream>) -> Result<(), Error> {
        // SAFETY: the caller vouches for both ends.
        unsafe { api.cuMemcpyHtoDAsync_v2(self.device, self.host.get(), self.len, stream.get()) }
    }

    /// # Safety
    /// As for [`Self::upload`].
    unsafe fn download(&self, api: &Api, stream: Handle<CUstream>) -> Result<(), Error> {
        // SAFETY: the caller vouches for both ends.
        unsafe { api.cuMemcpyDtoHAsync_v2(self.host.get(), self.device, self.len, stream.get()) }
    }
}

/// A kernel with all its arguments.
struct KernelCall {
    module: Handle<CUmodule>,
    name: &'static CStr,
    blocks: u32,
    arguments: Vec<Argument>,
}

impl KernelCall {
    /// # Safety
    /// As for [`Stream::launch`].
    unsafe fn enqueue(mut self, api: &Api, stream: Handle<CUstream>) -> Result<(), Error> {
        // SAFETY: the module is loaded, and the driver writes one pointer.
        let function = Handle::create(|function| unsafe {
            api.cuModuleGetFunction(function, self.module.get(), self.name.as_ptr())
        })?;
        let pointers = self.arguments.iter_mut().map(|argument| match argument {
            Argument::U32(value) => ptr::from_mut(value).cast(),
            Argument::U64(value) => ptr::from_mut(value).cast(),
        });
        let mut pointers: Vec<*mut c_void> = pointers.collect();
        // SAFETY: the caller vouches for the kernel, whose arguments the driver copies at once.
        unsafe {
            api.cuLaunchKernel(
                function.get(),
                self.blocks,
                1,
                1,
                THREADS as u32,
                1,
                1,
                0,
                stream.get(),
                pointers.as_mut_ptr(),
                ptr::null_mut(),
            )
        }
    }
}
