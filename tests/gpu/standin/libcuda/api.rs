//! The part of the CUDA driver API that the product calls. Handles and addresses are plain numbers,
//! and results are written through `Out`.
#![allow(non_snake_case, reason = "these are the driver's names")]

use std::ffi::{CStr, c_char, c_void};
use std::mem::MaybeUninit;
use std::time::Duration;

use crate::driver::{self, CURRENT, Code, Needs, RESUMED, SUCCESS, call};
use crate::ptx::{self, Launch};
use crate::settings;
use crate::work::{Transfer, Work};

/// A pointer to where a result goes.
type Out<'a, T> = &'a mut MaybeUninit<T>;

const INVALID_VALUE: Code = 1;
const NO_DEVICE: Code = 100;
/// The handle of the one module that a context can hold.
const MODULE: usize = 1;

#[unsafe(no_mangle)]
extern "C" fn cuGetErrorName(code: Code, name: Out<*const c_char>) -> Code {
    let known = match code {
        2 => c"CUDA_ERROR_OUT_OF_MEMORY",
        719 => c"CUDA_ERROR_LAUNCH_FAILED",
        // This came with CUDA 12.8.
        721 => c"CUDA_ERROR_TENSOR_MEMORY_LEAK",
        _ => {
            name.write(std::ptr::null());
            return INVALID_VALUE;
        }
    };
    name.write(known.as_ptr());
    SUCCESS
}

#[unsafe(no_mangle)]
extern "C" fn cuInit(flags: u32) -> Code {
    assert_eq!(flags, 0, "cuInit takes no flags");
    settings::trace(&format!("cuInit in {}", std::process::id()));
    if driver::lock().settings.devices == 0 {
        return NO_DEVICE;
    }
    call("cuInit", Needs::Nothing, |mut driver| {
        driver.is_initialised = true
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDriverGetVersion(version: Out<u32>) -> Code {
    call("cuDriverGetVersion", Needs::Nothing, |driver| {
        version.write(driver.settings.version);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetCount(count: Out<u32>) -> Code {
    call("cuDeviceGetCount", Needs::Init, |driver| {
        count.write(driver.settings.devices);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGet(device: Out<u32>, ordinal: u32) -> Code {
    call("cuDeviceGet", Needs::Init, |driver| {
        assert!(ordinal < driver.settings.devices, "the device exists");
        device.write(ordinal);
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuDeviceGetName(buffer: *mut u8, capacity: u32, device: u32) -> Code {
    call("cuDeviceGetName", Needs::Init, |_| {
        let name = format!("Stand-in {device}\0");
        assert!(name.len() <= capacity as usize, "the name fits");
        // SAFETY: the caller's buffer has `capacity` bytes.
        unsafe { buffer.copy_from(name.as_ptr(), name.len()) };
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDeviceGetAttribute(value: Out<u32>, attribute: u32, _device: u32) -> Code {
    const MAJOR: u32 = 75;
    const MINOR: u32 = 76;
    call("cuDeviceGetAttribute", Needs::Init, |driver| {
        value.write(match attribute {
            MAJOR => driver.settings.major,
            MINOR => 0,
            _ => panic!("the stand-in does not know attribute {attribute}"),
        });
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxSetFlags_v2(_device: u32, flags: u32) -> Code {
    call("cuDevicePrimaryCtxSetFlags_v2", Needs::Init, |_| {
        assert!(
            matches!(flags, 0 | 1 | 2 | 4),
            "at most one way of scheduling is chosen"
        );
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRetain(context: Out<usize>, _device: u32) -> Code {
    call("cuDevicePrimaryCtxRetain", Needs::Init, |mut driver| {
        if driver.retained == 0 {
            driver.context.handle += 1;
        }
        driver.retained += 1;
        context.write(driver.context.handle);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuDevicePrimaryCtxRelease_v2(_device: u32) -> Code {
    call("cuDevicePrimaryCtxRelease_v2", Needs::Init, |mut driver| {
        assert!(
            driver.retained > 0,
            "a context is retained before it is released"
        );
        driver.retained -= 1;
        if driver.retained == 0 {
            driver.end_context();
        }
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuCtxSetCurrent(context: usize) -> Code {
    call("cuCtxSetCurrent", Needs::Init, |driver| {
        assert!(
            driver.retained > 0 && context == driver.context.handle,
            "the context is alive"
        );
        CURRENT.set(context);
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleLoadData(module: Out<usize>, image: *const c_char) -> Code {
    // SAFETY: an image of PTX is a C string.
    let image = unsafe { CStr::from_ptr(image) }.to_string_lossy();
    call("cuModuleLoadData", Needs::Context, |mut driver| {
        let text = settings::replacement_ptx().unwrap_or_else(|| image.into());
        driver.context.kernels = match ptx::parse(&text) {
            Ok(kernels) => kernels,
            Err(error) => panic!("the PTX is refused: {error}"),
        };
        module.write(MODULE);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuModuleUnload(module: usize) -> Code {
    call("cuModuleUnload", Needs::Context, |mut driver| {
        assert!(
            module == MODULE && !driver.context.kernels.is_empty(),
            "the module is loaded"
        );
        driver.context.kernels.clear();
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuModuleGetFunction(
    function: Out<usize>,
    module: usize,
    name: *const c_char,
) -> Code {
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    call("cuModuleGetFunction", Needs::Context, |driver| {
        assert_eq!(module, MODULE, "the module is loaded");
        let position = driver
            .context
            .kernels
            .iter()
            .position(|kernel| kernel.name == name);
        function.write(position.expect("the module has the kernel") + 1);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemAlloc_v2(address: Out<u64>, len: usize) -> Code {
    call("cuMemAlloc_v2", Needs::Context, |mut driver| {
        address.write(driver.context.global.allocate(len));
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFree_v2(address: u64) -> Code {
    call("cuMemFree_v2", Needs::Context, |mut driver| {
        assert!(
            !driver.is_in_use(address),
            "device memory is not freed under queued work"
        );
        driver.context.global.free(address);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemHostAlloc(address: Out<u64>, len: usize, flags: u32) -> Code {
    call("cuMemHostAlloc", Needs::Context, |mut driver| {
        assert_eq!(flags, 0, "pinned memory is not write-combined");
        address.write(driver.context.pinned.allocate(len));
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemFreeHost(address: u64) -> Code {
    call("cuMemFreeHost", Needs::Context, |mut driver| {
        assert!(
            !driver.is_in_use(address),
            "pinned memory is not freed under queued work"
        );
        driver.context.pinned.free(address);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamCreate(stream: Out<usize>, flags: u32) -> Code {
    call("cuStreamCreate", Needs::Context, |mut driver| {
        assert_eq!(flags, 1, "streams do not wait for the default stream");
        let context = &mut driver.context;
        context.streams_created += 1;
        context.streams.insert(context.streams_created, Vec::new());
        stream.write(context.streams_created);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamDestroy_v2(stream: usize) -> Code {
    call("cuStreamDestroy_v2", Needs::Context, |mut driver| {
        let queue = driver
            .context
            .streams
            .remove(&stream)
            .expect("the stream is alive");
        assert!(queue.is_empty(), "a stream is idle when it is destroyed");
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamSynchronize(stream: usize) -> Code {
    call("cuStreamSynchronize", Needs::Context, |driver| {
        let mut driver = RESUMED
            .wait_while(driver, |driver| driver.is_paused)
            .unwrap();
        std::thread::sleep(Duration::from_millis(driver.settings.delay.into()));
        driver.finish(stream);
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyHtoDAsync_v2(device: u64, host: u64, len: usize, stream: usize) -> Code {
    call("cuMemcpyHtoDAsync_v2", Needs::Context, |mut driver| {
        driver.enqueue(stream, Work::ToDevice(Transfer { host, device, len }));
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuMemcpyDtoHAsync_v2(host: u64, device: u64, len: usize, stream: usize) -> Code {
    call("cuMemcpyDtoHAsync_v2", Needs::Context, |mut driver| {
        driver.enqueue(stream, Work::ToHost(Transfer { host, device, len }));
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn cuLaunchKernel(
    function: usize,
    blocks: u32,
    grid_y: u32,
    grid_z: u32,
    threads: u32,
    block_y: u32,
    block_z: u32,
    dynamic_shared_bytes: u32,
    stream: usize,
    pointers: *const *const c_void,
    extra: *const c_void,
) -> Code {
    call("cuLaunchKernel", Needs::Context, |mut driver| {
        let kernel = &driver.context.kernels[function - 1];
        assert!(
            (1..1 << 31).contains(&blocks),
            "the grid has from 1 to 2^31 - 1 blocks"
        );
        assert_eq!(
            threads, kernel.threads,
            "a block has the size that was compiled for"
        );
        assert_eq!(
            [grid_y, grid_z, block_y, block_z],
            [1; 4],
            "there is one dimension"
        );
        assert!(
            dynamic_shared_bytes == 0 && extra.is_null(),
            "shared memory is static"
        );

        // The caller may change its arguments once this call has returned.
        let mut arguments = Vec::new();
        for (at, &size) in kernel.parameter_sizes.iter().enumerate() {
            let mut bytes = [0; 8];
            // SAFETY: the caller passes a pointer to a value of each parameter's size.
            unsafe {
                bytes
                    .as_mut_ptr()
                    .copy_from(pointers.add(at).read().cast(), size)
            };
            arguments.push(u64::from_le_bytes(bytes));
        }
        driver.is_paused |= kernel.name == driver.settings.pause_at;
        driver.enqueue(
            stream,
            Work::Launch(function - 1, Launch { blocks, arguments }),
        );
    })
}
