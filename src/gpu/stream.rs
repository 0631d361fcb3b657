//! A CUDA stream: copies and kernels that run in order, while their thread sleeps.

use std::ffi::{CStr, c_void};
use std::ops::Range;
use std::ptr;
use std::sync::Arc;

use cudarc::driver::sys::{CUdeviceptr, CUmodule, CUstream, CUstream_flags};

use super::Error;
use super::api::{Api, Handle};
use super::context::Context;
use super::memory::{DeviceBuffer, PinnedMemory, StagingBuffer};

/// The size of every block, as in `kernels/common.cuh`.
pub const THREADS: usize = 128;

/// One piece of work for a stream.
pub enum Step {
    Upload(Transfer),
    Launch(Launch),
    Download(Transfer),
}

/// The two ends of a copy, both known to have `len` bytes.
#[derive(Clone, Copy)]
pub struct Transfer {
    host: Handle<*mut c_void>,
    device: CUdeviceptr,
    len: usize,
}

/// One run of a kernel.
pub struct Launch {
    pub kernel: &'static CStr,
    pub blocks: usize,
    pub arguments: Vec<Argument>,
}

/// The value of a kernel's parameter.
#[derive(Clone, Copy)]
pub enum Argument {
    U32(u32),
    /// Also an address.
    U64(u64),
}

impl Argument {
    /// The address of a buffer's first byte.
    pub fn start_of(buffer: &DeviceBuffer) -> Argument {
        Argument::U64(buffer.address(0..0))
    }
}

impl Transfer {
    /// Between a `range` of the host's memory, and as many bytes from `at` on in the GPU's.
    pub fn new(host: &PinnedMemory, range: Range<usize>, device: &DeviceBuffer, at: usize) -> Self {
        Transfer {
            device: device.address(at..at + range.len()),
            len: range.len(),
            host: host.address(range),
        }
    }

    /// Between the first `len` bytes of a buffer's two sides.
    pub fn within(buffer: &StagingBuffer, len: usize) -> Transfer {
        Transfer::new(&buffer.host, 0..len, &buffer.device, 0)
    }
}

/// A queue of work on the GPU, for one thread at a time. Its owner drops it before the buffers that
/// it has worked on.
pub struct Stream {
    context: Arc<Context>,
    handle: Handle<CUstream>,
    /// Whether a failure may have left work queued.
    is_busy: bool,
}

impl Stream {
    pub fn new(context: &Arc<Context>) -> Result<Stream, Error> {
        let flags = CUstream_flags::CU_STREAM_NON_BLOCKING as u32;
        let handle = context.call(move |api| {
            // SAFETY: the driver writes one pointer.
            Handle::create(|stream| unsafe { api.cuStreamCreate(stream, flags) })
        })?;
        Ok(Stream {
            context: Arc::clone(context),
            handle,
            is_busy: false,
        })
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.context
    }

    /// Does the steps in order, and returns once they have ended.
    ///
    /// # Safety
    /// Each kernel's arguments must have the types of its parameters. With them and its blocks it
    /// must stay within buffers that, like those of the copies, outlive this stream.
    pub unsafe fn run(&mut self, steps: Vec<Step>) -> Result<(), Error> {
        let stream = self.handle;
        let module = self.context.module();
        self.is_busy = true;
        // SAFETY: the caller vouches for the steps.
        self.context.call(move |api| unsafe {
            for step in steps {
                step.enqueue(api, module, stream.get())?;
            }
            // This is also where the error of a kernel or a copy comes out.
            api.cuStreamSynchronize(stream.get())
        })?;
        self.is_busy = false;
        Ok(())
    }

    /// Fails if an earlier run has, since its work may still be using the buffers.
    pub fn require_idle(&self) -> Result<(), Error> {
        match self.is_busy {
            true => Err(Error::Abandoned),
            false => Ok(()),
        }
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

impl Step {
    /// # Safety
    /// As for [`Stream::run`].
    unsafe fn enqueue(
        self,
        api: &Api,
        module: Handle<CUmodule>,
        stream: CUstream,
    ) -> Result<(), Error> {
        // SAFETY: the caller vouches for the step.
        unsafe {
            match self {
                Step::Upload(Transfer { host, device, len }) => {
                    api.cuMemcpyHtoDAsync_v2(device, host.get(), len, stream)
                }
                Step::Launch(launch) => launch.enqueue(api, module, stream),
                Step::Download(Transfer { host, device, len }) => {
                    api.cuMemcpyDtoHAsync_v2(host.get(), device, len, stream)
                }
            }
        }
    }
}

impl Launch {
    /// # Safety
    /// As for [`Stream::run`].
    unsafe fn enqueue(
        mut self,
        api: &Api,
        module: Handle<CUmodule>,
        stream: CUstream,
    ) -> Result<(), Error> {
        // SAFETY: the module is loaded, and the driver writes one pointer.
        let function = Handle::create(|function| unsafe {
            api.cuModuleGetFunction(function, module.get(), self.kernel.as_ptr())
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
                self.blocks as u32,
                1,
                1,
                THREADS as u32,
                1,
                1,
                0,
                stream,
                pointers.as_mut_ptr(),
                ptr::null_mut(),
            )
        }
    }
}
