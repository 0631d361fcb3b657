//! Starts the NVIDIA driver and lists its GPUs.

use cudarc::driver::sys::{CUdevice, CUdevice_attribute};

use super::Error;
use super::api::{self, Api};

const OLDEST_DRIVER: i32 = 12_000;

/// A GPU as the driver lists it.
#[derive(Clone, Debug)]
pub struct Description {
    pub name: String,
    pub capability: (i32, i32),
    pub(super) device: CUdevice,
}

/// The GPUs that `CUDA_VISIBLE_DEVICES` lets this process see: at least one, or an error.
pub fn list() -> Result<Vec<Description>, Error> {
    api::call(|api| {
        // SAFETY: this takes no pointer.
        unsafe { api.cuInit(0) }?;
        let mut version = 0;
        // SAFETY: the driver writes one integer.
        unsafe { api.cuDriverGetVersion(&mut version) }?;
        if version < OLDEST_DRIVER {
            return Err(Error::OldDriver);
        }
        let mut count = 0;
        // SAFETY: the driver writes one integer.
        unsafe { api.cuDeviceGetCount(&mut count) }?;
        if count == 0 {
            return Err(Error::NoDevice);
        }
        (0..count).map(|ordinal| describe(api, ordinal)).collect()
    })
}

fn describe(api: &Api, ordinal: i32) -> Result<Description, Error> {
    let mut device = 0;
    // SAFETY: the driver writes one integer.
    unsafe { api.cuDeviceGet(&mut device, ordinal) }?;

    let mut name = [0u8; 256];
    // SAFETY: the driver writes at most as many bytes as it is told.
    unsafe { api.cuDeviceGetName(name.as_mut_ptr().cast(), name.len() as i32, device) }?;
    let len = name.iter().take_while(|&&byte| byte != 0).count();

    let attribute = |which| {
        let mut value = 0;
        // SAFETY: the driver writes one integer.
        unsafe { api.cuDeviceGetAttribute(&mut value, which, device) }.map(|()| value)
    };
    let major = attribute(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
    let minor = attribute(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
    Ok(Description {
        name: String::from_utf8_lossy(&name[..len]).into_owned(),
        capability: (major, minor),
        device,
    })
}
