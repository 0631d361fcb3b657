//! What can go wrong in choosing a chunker.

use super::device::Device;

/// Why a chunker cannot be made.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("a chunk size of {0} bytes is out of range; choose one from 1K to 1M")]
    SizeOutOfRange(usize),
    #[error(
        "the adaptive chunker cannot halve its blocks to {0} bytes; choose a power of two from 1K to 128K"
    )]
    AdaptiveSize(usize),
    #[error("this machine has no {0} device; leave out --device, or see `dedupfs devices`")]
    DeviceMissing(Device),
    #[error("no GPU can be used, as {0}; leave out --device, or see `dedupfs devices`")]
    Gpu(crate::gpu::Error),
}
