//! The host side of the CUDA kernels in `kernels/`.
//!
//! The driver is loaded at run time, so one binary serves machines with and without a GPU. This
//! module moves bytes and launches kernels. What their results mean, and the known-answer test of
//! each, is with its user: `chunk::offload` and `index::backref`.

mod api;
mod context;
mod device;
mod driver;
mod error;
pub mod fingerprints;
pub mod marks;
mod memory;
mod pinned;
mod policy;
pub mod ring;
mod stream;
pub mod tags;
mod watchdog;

pub use api::has_driver;
pub use device::Gpu;
pub use driver::{Description, list};
pub use error::Error;
pub use pinned::PinnedBuffer;
pub use policy::{Calibration, Policy};
