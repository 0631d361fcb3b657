//! An open GPU, which its users share until it fails.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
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
    is_untrusted: AtomicBool,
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
            is_untrusted: AtomicBool::new(false),
        }))
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(SeqCst) || watchdog::has_expired()
    }

    /// Whether it has given a wrong fingerprint. Its earlier ones are then in doubt too.
    pub fn is_untrusted(&self) -> bool {
        self.is_untrusted.load(SeqCst)
    }

    /// Ends the use of the GPU for all its users, with one warning.
    pub fn fail(&self, error: &Error) {
        (self.is_untrusted).fetch_or(*error == Error::WrongFingerprint, SeqCst);
        if !self.failed.swap(true, SeqCst) {
            error.warn_no_longer_used();
        }
    }

    /// Runs `work`, or returns `None` for the caller to do it on the CPU. Most CUDA errors spoil
    /// the whole context, so the first one disables the GPU for all its users.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<Option<T>, Error>) -> Option<T> {
        if self.has_failed() {
            return None;
        }
        match work() {
            Ok(result) => result,
            // The thread that met the first failure gives the warning.
            Err(Error::Abandoned) => None,
            Err(error) => {
                self.fail(&error);
                None
            }
        }
    }
}
