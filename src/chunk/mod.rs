//! The chunkers: a plain reference for each, and its vector forms behind one dispatch.
//!
//! A [`Rule`] says where the first chunk of some bytes ends. [`Chunker`] applies one again and
//! again, on the chosen [`Device`]. Cuts are part of the disk format, and are the same everywhere.

mod chunker;
mod device;
pub mod mincdc;
pub mod modk;
pub mod offload;
mod parallel;
pub mod rabin;
pub mod rolling;
mod rule;
pub mod seqcdc;
pub mod vector;

pub use chunker::Chunker;
pub use device::{Cpu, Device};
pub use rule::{ADAPTIVE_BLOCK, Algorithm, MEAN_SIZES, Rule};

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

/// Prints a choice as the command line spells it.
fn write_choice(choice: &impl clap::ValueEnum, f: &mut std::fmt::Formatter) -> std::fmt::Result {
    let value = choice.to_possible_value().ok_or(std::fmt::Error)?;
    f.pad(value.get_name())
}
