//! Finds the NVIDIA driver and its GPUs, and owns a context with the kernels in it.

use std::ffi::CStr;
use std::sync::OnceLock;

use cudarc::driver::sys::{self, CUdevice_attribute::*};
use cudarc::driver::{DriverError, result};

use super::Error;

const PTX: &str = concat!(include_str!("../../kernels/all.ptx"), "\0");
const OLDEST_DRIVER: i32 = 12_000;
const OLDEST_CAPABILITY: (i32, i32) = (7, 0);

/// All that this folder calls. cudarc panics on the first use of one that is missing.
const FUNCTIONS: [&str; 24] = [
    "cuCtxSetCurrent",
    "cuDeviceGet",
    "cuDeviceGetAttribute",
    "cuDeviceGetCount",
    "cuDeviceGetName",
    "cuDevicePrimaryCtxRelease_v2",
    "cuDevicePrimaryCtxRetain",
    "cuDevicePrimaryCtxSetFlags_v2",
    "cuDriverGetVersion",
    "cuGetErrorName",
    "cuInit",
    "cuLaunchKernel",
    "cuMemAlloc_v2",
    "cuMemFreeHost",
    "cuMemFree_v2",
    "cuMemHostAlloc",
    "cuMemcpyDtoHAsync_v2",
    "cuMemcpyHtoDAsync_v2",
    "cuModuleGetFunction",
    "cuModuleLoadData",
    "cuModuleUnload",
    "cuStreamCreate",
    "cuStreamDestroy_v2",
    "cuStreamSynchronize",
];

/// Adds the name of the driver's function to its error.
pub trait During<T> {
    fn during(self, call: &'static str) -> Result<T, Error>;
}

impl<T> During<T> for Result<T, DriverError> {
    fn during(self, call: &'static str) -> Result<T, Error> {
        self.map_err(|error| match error.0 {
            // A toolkit without a driver has a stub of the library, for linking.
            sys::CUresult::CUDA_ERROR_STUB_LIBRARY => Error::NoDriver,
            sys::CUresult::CUDA_ERROR_NO_DEVICE => Error::NoDevice,
            code => {
                let name = match error.error_name() {
                    Ok(name) => name.to_string_lossy().into_owned(),
                    Err(_) => format!("error {}", code as u32),
                };
                Error::Driver { call, name }
            }
        })
    }
}

/// A GPU as the driver lists it.
#[derive(Clone, Debug)]
pub struct Description {
    pub name: String,
    pub capability: (i32, i32),
    device: sys::CUdevice,
}

/// The GPUs that `CUDA_VISIBLE_DEVICES` lets this process see: at least one, or an error.
pub fn list() -> Result<Vec<Description>, Error> {
    static LIBRARY: OnceLock<Result<(), Error>> = OnceLock::new();
    LIBRARY.get_or_init(load_library).clone()?;
    result::init().during("cuInit")?;
    let mut version = 0;
    // SAFETY: the driver writes one integer.
    unsafe { sys::cuDriverGetVersion(&mut version).result() }.during("cuDriverGetVersion")?;
    if version < OLDEST_DRIVER {
        return Err(Error::OldDriver);
    }
    match result::device::get_count().during("cuDeviceGetCount")? {
        0 => Err(Error::NoDevice),
        count => (0..count).map(describe).collect(),
    }
}

fn load_library() -> Result<(), Error> {
    // SAFETY: loading the driver runs only its own initialisers, and no symbol is called here.
    unsafe {
        if !sys::is_culib_present() {
            return Err(Error::NoDriver);
        }
        let has = |name: &&str| sys::culib().get::<*const ()>(name.as_bytes()).is_ok();
        FUNCTIONS
            .iter()
            .all(has)
            .then_some(())
            .ok_or(Error::OldDriver)
    }
}

fn describe(ordinal: i32) -> Result<Description, Error> {
    let device = result::device::get(ordinal).during("cuDeviceGet")?;
    // SAFETY: the driver has just named the device.
    let attribute = |which| unsafe {
        result::device::get_attribute(device, which).during("cuDeviceGetAttribute")
    };
    Ok(Description {
        name: result::device::get_name(device).during("cuDeviceGetName")?,
        capability: (
            attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?,
            attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?,
        ),
        device,
    })
}

/// A GPU's primary context. Whatever is made in it holds an `Arc` of it.
pub struct Context {
    device: sys::CUdevice,
    raw: sys::CUcontext,
    module: Option<sys::CUmodule>,
}

// SAFETY: any thread may use these handles once it has called `enter`; the driver does the locking.
unsafe impl Send for Context {}
// SAFETY: as for `Send`.
unsafe impl Sync for Context {}

impl Context {
    pub fn open(description: &Description) -> Result<Context, Error> {
        if description.capability < OLDEST_CAPABILITY {
            return Err(Error::OldDevice(description.name.clone()));
        }
        let device = description.device;
        // By default a thread spins while it waits, on a core that hashing could use.
        let sleep = sys::CUctx_flags::CU_CTX_SCHED_BLOCKING_SYNC as u32;
        // SAFETY: the driver named the device.
        let raw = unsafe {
            let flagged = sys::cuDevicePrimaryCtxSetFlags_v2(device, sleep).result();
            flagged.during("cuDevicePrimaryCtxSetFlags")?;
            result::primary_ctx::retain(device).during("cuDevicePrimaryCtxRetain")?
        };
        let mut context = Context {
            device,
            raw,
            module: None,
        };
        context.enter()?;
        // SAFETY: the text ends in a NUL.
        let module = unsafe { result::module::load_data(PTX.as_ptr().cast()) };
        context.module = Some(module.during("cuModuleLoadData")?);
        Ok(context)
    }

    /// Makes this the calling thread's context, which nearly every call of the driver needs.
    pub fn enter(&self) -> Result<(), Error> {
        // SAFETY: the context is retained until `drop`.
        unsafe { result::ctx::set_current(self.raw) }.during("cuCtxSetCurrent")
    }

    pub fn kernel(&self, name: &CStr) -> Result<sys::CUfunction, Error> {
        let module = self.module.unwrap_or(std::ptr::null_mut());
        // SAFETY: the module stays loaded until `drop`.
        unsafe { result::module::get_function(module, name.into()) }.during("cuModuleGetFunction")
    }

    /// Frees something. After an error there is nothing better to do than to let it leak.
    pub fn free(&self, free: impl FnOnce() -> Result<(), DriverError>) {
        if self.enter().is_ok() {
            let _ = free();
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        if let Some(module) = self.module {
            // SAFETY: every stream has ended, as each held this context.
            self.free(|| unsafe { result::module::unload(module) });
        }
        // SAFETY: this undoes the one `retain` of `open`.
        let _ = unsafe { result::primary_ctx::release(self.device) };
    }
}
