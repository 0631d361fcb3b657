//! An open GPU, which its users share until it fails.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::context::Context;
use super::driver::{Description, list};
use super::error::Error;
use super::watchdog;

/// A GPU with the kernels loaded.
pub struct Gpu {
    pub(super) context: Arc<Context>,
    failed: AtomicBool,
}

impl Gpu {
    /// The first GPU that opens. All users share it, and it is closed when the last has gone.
    pub fn shared() -> Result<Arc<Gpu>, Error> {
        static SHARED: Mutex<Weak<Gpu>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock();
        if let Some(gpu) = shared.upgrade() {
            return Ok(gpu);
        }
        let gpu = Gpu::open_first()?;
        *shared = Arc::downgrade(&gpu);
        Ok(gpu)
    }

    fn open_first() -> Result<Arc<Gpu>, Error> {
        let mut opened = Err(Error::NoDevice);
        for description in list()? {
            opened = Gpu::open(&description);
            if opened.is_ok() || watchdog::has_expired() {
                break;
            }
        }
        opened
    }

    pub fn open(description: &Description) -> Result<Arc<Gpu>, Error> {
        Ok(Arc::new(Gpu {
            context: Arc::new(Context::open(description)?),
            failed: AtomicBool::new(false),
        }))
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed) || watchdog::has_expired()
    }

    /// Runs `work`, or returns `None` for the caller to do it on the CPU. Most CUDA errors spoil
    /// the whole context, so the first one disables the GPU for all its users.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<Option<T>, Error>) -> Option<T> {
        if self.has_failed() {
            return None;
        }
        match work() {
            Ok(result) => result,
            // The thread that met the timeout gives the warning.
            Err(Error::Abandoned) => None,
            Err(error) => {
                if !self.failed.swap(true, Relaxed) {
                    error.warn_no_longer_used();
                }
                None
            }
        }
    }
}
