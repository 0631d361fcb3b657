//! The host side of the CUDA kernels in `kernels/`.
//!
//! The driver is loaded at run time, so one binary serves machines with and without a GPU. This
//! folder moves bytes and launches kernels. What their results mean, and the known-answer test of
//! each, is with its user: `chunk::offload` and `index::backref`.

mod driver;
mod lane;
pub mod marks;
mod policy;
pub mod tags;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use driver::Context;
pub use driver::{Description, list};
pub use policy::{Policy, Race};

/// Why a GPU cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the NVIDIA driver (libcuda.so.1) is not installed")]
    NoDriver,
    #[error("the NVIDIA driver is too old for CUDA 12.0, which came with version 525")]
    OldDriver,
    #[error("the NVIDIA driver finds no GPU")]
    NoDevice,
    #[error("the {0} is older than compute capability 7.0")]
    OldDevice(String),
    #[error("{call} failed with {name}")]
    Driver { call: &'static str, name: String },
    #[error("the GPU gave a wrong answer in its self-test")]
    WrongAnswer,
}

impl Error {
    /// Warns that `--device auto` passes over a GPU, unless the machine simply has none.
    pub fn warn_unless_absent(&self) {
        if !matches!(self, Error::NoDriver | Error::NoDevice) {
            tracing::warn!("the GPU is not used, as {self}; see `dedupfs devices`");
        }
    }
}

/// A GPU with the kernels loaded.
pub struct Gpu {
    context: Arc<Context>,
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
        let mut opened = Err(Error::NoDevice);
        for description in list()? {
            opened = opened.or_else(|_| Gpu::open(&description));
        }
        opened.inspect(|gpu| *shared = Arc::downgrade(gpu))
    }

    pub fn open(description: &Description) -> Result<Arc<Gpu>, Error> {
        Ok(Arc::new(Gpu {
            context: Arc::new(Context::open(description)?),
            failed: AtomicBool::new(false),
        }))
    }

    pub fn has_failed(&self) -> bool {
        self.failed.load(Relaxed)
    }

    /// Runs `work`, or returns `None` for the caller to do it on the CPU. Most CUDA errors spoil
    /// the whole context, so the first one retires the GPU for all its users.
    pub fn attempt<T>(&self, work: impl FnOnce() -> Result<Option<T>, Error>) -> Option<T> {
        if self.has_failed() {
            return None;
        }
        work().unwrap_or_else(|error| {
            if !self.failed.swap(true, Relaxed) {
                tracing::warn!("the GPU is no longer used, as {error}; the CPU takes over");
            }
            None
        })
    }
}
