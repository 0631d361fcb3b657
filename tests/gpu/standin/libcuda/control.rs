//! The functions through which a test steers the stand-in in its own process.

use std::ffi::{CStr, c_char};

use crate::driver::{self, RESUMED, SUCCESS};
use crate::settings::Settings;

/// Takes new settings and zeroes the counts.
#[unsafe(no_mangle)]
unsafe extern "C" fn standin_reset(settings: *const c_char) {
    // SAFETY: the caller passes a C string.
    let settings = unsafe { CStr::from_ptr(settings) }.to_string_lossy();
    let mut driver = driver::lock();
    driver.settings = Settings::parse(&settings);
    driver.counts.clear();
    driver.sticky_error = SUCCESS;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn standin_count(name: *const c_char) -> usize {
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    let driver = driver::lock();
    match &*name {
        "contexts" => driver.retained,
        "paused" => driver.is_paused.into(),
        name => driver.counts.get(name).copied().unwrap_or(0),
    }
}

/// While paused, no stream finishes.
#[unsafe(no_mangle)]
extern "C" fn standin_pause(is_paused: bool) {
    let mut driver = driver::lock();
    driver.is_paused = is_paused;
    driver.settings.pause_at.clear();
    RESUMED.notify_all();
}
