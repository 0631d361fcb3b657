//! The functions of the CUDA driver API that the program calls.
//!
//! cudarc supplies the types. Its own functions return an enum of the codes of CUDA 12.0, so a newer
//! driver's code would be undefined behaviour. These take it as a number.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::LazyLock;

use cudarc::driver::sys::{
    self, CUcontext, CUdevice, CUdevice_attribute, CUdeviceptr, CUfunction, CUmodule, CUresult,
    CUstream,
};
use libloading::Library;

use super::{Error, watchdog};

/// A `CUresult` of any version of the driver.
type Code = c_uint;

const SUCCESS: Code = CUresult::CUDA_SUCCESS as Code;
const NO_DEVICE: Code = CUresult::CUDA_ERROR_NO_DEVICE as Code;
/// A toolkit without a driver has a stub of the library, for linking.
const STUB_LIBRARY: Code = CUresult::CUDA_ERROR_STUB_LIBRARY as Code;

/// The driver's own name. `libcuda.so` is for linking, and may be a toolkit's stub.
const LIBRARY: &str = "libcuda.so.1";

static API: LazyLock<Result<Api, Error>> = LazyLock::new(Api::load);

/// Whether there is a driver to load. This does not start it.
pub fn has_driver() -> bool {
    !matches!(*API, Err(Error::NoDriver))
}

/// Makes `calls` within the time limit. There is no other way to reach the driver.
pub fn call<T: Send + 'static>(
    calls: impl FnOnce(&Api) -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    let api = API.as_ref().map_err(Error::clone)?;
    watchdog::run(move || calls(api))
}

/// Makes `calls` that free something. After an error there is nothing better to do than to leak it.
pub fn release(calls: impl FnOnce(&Api) -> Result<(), Error> + Send + 'static) {
    if let Err(error @ Error::Timeout { .. }) = call(calls) {
        error.warn_no_longer_used();
    }
}

/// A pointer that the driver has handed out, on its way to or from a worker thread.
#[derive(Clone, Copy)]
pub struct Handle<P>(P);

// SAFETY: the driver's objects and pinned memory belong to no thread, and a handle reads nothing.
unsafe impl<T> Send for Handle<*mut T> {}
// SAFETY: as for `Send`.
unsafe impl<T> Sync for Handle<*mut T> {}

impl<T> Handle<*mut T> {
    /// The pointer that `create` writes.
    pub fn create(create: impl FnOnce(&mut *mut T) -> Result<(), Error>) -> Result<Self, Error> {
        let mut pointer = std::ptr::null_mut();
        create(&mut pointer)?;
        Ok(Handle(pointer))
    }

    pub fn get(self) -> *mut T {
        self.0
    }

    pub fn byte_add(self, bytes: usize) -> Self {
        Handle(self.0.wrapping_byte_add(bytes))
    }
}

/// Declares [`Api`], with a method for each function that turns its code into a `Result`.
macro_rules! functions {
    ($(fn $name:ident($($parameter:ident: $kind:ty),* $(,)?);)*) => {
        /// The loaded driver. Each method is as unsafe as NVIDIA's reference says of its function.
        #[allow(non_snake_case, reason = "these are the driver's names")]
        pub struct Api {
            cuGetErrorName: unsafe extern "C" fn(Code, *mut *const c_char) -> Code,
            $($name: unsafe extern "C" fn($($kind),*) -> Code,)*
        }

        // Each declaration must have the parameters of cudarc's, which is made from `cuda.h`.
        $(const _: unsafe fn($($kind),*) -> CUresult = sys::$name;)*

        #[allow(non_snake_case, clippy::too_many_arguments, reason = "the driver has them so")]
        impl Api {
            fn load() -> Result<Api, Error> {
                // SAFETY: loading the driver runs only its own initialisers.
                let library = unsafe { Library::new(LIBRARY) }.map_err(|_| Error::NoDriver)?;
                let library = Box::leak(Box::new(library));
                // SAFETY: each field has the type of its function.
                unsafe {
                    Ok(Api {
                        cuGetErrorName: function(library, "cuGetErrorName")?,
                        $($name: function(library, stringify!($name))?,)*
                    })
                }
            }

            $(pub unsafe fn $name(&self, $($parameter: $kind),*) -> Result<(), Error> {
                // SAFETY: the caller keeps the function's rules.
                let code = unsafe { (self.$name)($($parameter),*) };
                self.check(stringify!($name), code)
            })*
        }
    };
}

functions! {
    fn cuInit(flags: c_uint);
    fn cuDriverGetVersion(version: *mut c_int);
    fn cuDeviceGetCount(count: *mut c_int);
    fn cuDeviceGet(device: *mut CUdevice, ordinal: c_int);
    fn cuDeviceGetName(name: *mut c_char, capacity: c_int, device: CUdevice);
    fn cuDeviceGetAttribute(value: *mut c_int, attribute: CUdevice_attribute, device: CUdevice);
    fn cuDevicePrimaryCtxSetFlags_v2(device: CUdevice, flags: c_uint);
    fn cuDevicePrimaryCtxRetain(context: *mut CUcontext, device: CUdevice);
    fn cuDevicePrimaryCtxRelease_v2(device: CUdevice);
    fn cuCtxSetCurrent(context: CUcontext);
    fn cuModuleLoadData(module: *mut CUmodule, image: *const c_void);
    fn cuModuleUnload(module: CUmodule);
    fn cuModuleGetFunction(function: *mut CUfunction, module: CUmodule, name: *const c_char);
    fn cuMemAlloc_v2(address: *mut CUdeviceptr, len: usize);
    fn cuMemFree_v2(address: CUdeviceptr);
    fn cuMemHostAlloc(address: *mut *mut c_void, len: usize, flags: c_uint);
    fn cuMemFreeHost(address: *mut c_void);
    fn cuStreamCreate(stream: *mut CUstream, flags: c_uint);
    fn cuStreamDestroy_v2(stream: CUstream);
    fn cuStreamSynchronize(stream: CUstream);
    fn cuMemcpyHtoDAsync_v2(to: CUdeviceptr, from: *const c_void, len: usize, stream: CUstream);
    fn cuMemcpyDtoHAsync_v2(to: *mut c_void, from: CUdeviceptr, len: usize, stream: CUstream);
    fn cuLaunchKernel(
        function: CUfunction,
        grid_x: c_uint,
        grid_y: c_uint,
        grid_z: c_uint,
        block_x: c_uint,
        block_y: c_uint,
        block_z: c_uint,
        dynamic_shared_bytes: c_uint,
        stream: CUstream,
        arguments: *mut *mut c_void,
        extra: *mut *mut c_void,
    );
}

impl Api {
    fn check(&self, symbol: &'static str, code: Code) -> Result<(), Error> {
        match code {
            SUCCESS => Ok(()),
            STUB_LIBRARY => Err(Error::NoDriver),
            NO_DEVICE => Err(Error::NoDevice),
            _ => {
                let call = symbol.trim_end_matches("_v2");
                Err(Error::Driver {
                    call,
                    name: self.name_of(code),
                })
            }
        }
    }

    fn name_of(&self, code: Code) -> String {
        let mut name = std::ptr::null();
        // SAFETY: the driver writes one pointer.
        if unsafe { (self.cuGetErrorName)(code, &mut name) } != SUCCESS || name.is_null() {
            return format!("error {code}");
        }
        // SAFETY: the driver has pointed to a static C string.
        unsafe { CStr::from_ptr(name) }
            .to_string_lossy()
            .into_owned()
    }
}

/// # Safety
/// `F` must be a pointer to a function of the symbol's type.
unsafe fn function<F: Copy>(library: &'static Library, symbol: &str) -> Result<F, Error> {
    // SAFETY: the caller vouches for the type, and the library is never unloaded.
    let found = unsafe { library.get::<F>(symbol) };
    found
        .map(|function| *function)
        .map_err(|_| Error::OldDriver)
}
