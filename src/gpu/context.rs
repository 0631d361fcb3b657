//! A GPU's primary context, with the kernels loaded into it.

use cudarc::driver::sys::{CUcontext, CUctx_flags, CUdevice, CUmodule};

use super::api::{self, Api, Handle};
use super::{Description, Error};

const PTX: &str = concat!(include_str!("../../kernels/all.ptx"), "\0");
const OLDEST_CAPABILITY: (i32, i32) = (7, 0);

/// An open GPU. Whatever is made in it holds an `Arc` of it.
pub struct Context {
    primary: PrimaryContext,
    module: Handle<CUmodule>,
}

impl Context {
    pub fn open(description: &Description) -> Result<Context, Error> {
        if description.capability < OLDEST_CAPABILITY {
            return Err(Error::OldDevice(description.name.clone()));
        }
        let primary = PrimaryContext::retain(description.device)?;
        let module = api::call(primary.within(|api| {
            // SAFETY: the text ends in a NUL.
            Handle::create(|module| unsafe { api.cuModuleLoadData(module, PTX.as_ptr().cast()) })
        }))?;
        Ok(Context { primary, module })
    }

    /// It stays loaded for as long as this context lives.
    pub fn module(&self) -> Handle<CUmodule> {
        self.module
    }

    /// As [`api::call`], in this context.
    pub fn call<T: Send + 'static>(
        &self,
        calls: impl FnOnce(&Api) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        api::call(self.primary.within(calls))
    }

    /// As [`api::release`], in this context.
    pub fn release(&self, calls: impl FnOnce(&Api) -> Result<(), Error> + Send + 'static) {
        api::release(self.primary.within(calls));
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        let module = self.module;
        // SAFETY: every stream has ended, as each held this context.
        self.release(move |api| unsafe { api.cuModuleUnload(module.get()) });
    }
}

/// One reference to a device's primary context.
struct PrimaryContext {
    device: CUdevice,
    handle: Handle<CUcontext>,
}

impl PrimaryContext {
    fn retain(device: CUdevice) -> Result<PrimaryContext, Error> {
        // By default a thread spins while it waits, on a core that hashing could use.
        let flags = CUctx_flags::CU_CTX_SCHED_BLOCKING_SYNC as u32;
        // SAFETY: the driver named the device, and writes one pointer.
        let handle = api::call(move |api| unsafe {
            api.cuDevicePrimaryCtxSetFlags_v2(device, flags)?;
            Handle::create(|context| api.cuDevicePrimaryCtxRetain(context, device))
        })?;
        Ok(PrimaryContext { device, handle })
    }

    /// Has `calls` begin by making this the context of the thread that they run on.
    fn within<T, F>(&self, calls: F) -> impl FnOnce(&Api) -> Result<T, Error> + use<T, F>
    where
        F: FnOnce(&Api) -> Result<T, Error>,
    {
        let handle = self.handle;
        move |api| {
            // SAFETY: the caller holds the context while it waits, and a timeout leaks it.
            unsafe { api.cuCtxSetCurrent(handle.get()) }?;
            calls(api)
        }
    }
}

impl Drop for PrimaryContext {
    fn drop(&mut self) {
        let device = self.device;
        // SAFETY: this undoes the one `retain`.
        api::release(move |api| unsafe { api.cuDevicePrimaryCtxRelease_v2(device) });
    }
}
