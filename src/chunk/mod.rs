//! The chunkers: a plain reference for each, and its vector forms behind one dispatch.
//!
//! A [`Rule`] says where the first chunk of some bytes ends. [`Chunker`] applies one again and
//! again, on the chosen [`Device`]. Cuts are part of the disk format, and are the same everywhere.

mod algorithm;
mod choice;
mod chunker;
mod cpu;
mod device;
mod error;
pub mod mincdc;
pub mod modk;
pub mod offload;
mod parallel;
pub mod rabin;
pub mod rolling;
mod rule;
pub mod seqcdc;
mod stretch;
pub mod vector;

pub use algorithm::{ADAPTIVE_BLOCK, Algorithm, MEAN_SIZES};
pub use chunker::Chunker;
pub use cpu::Cpu;
pub use device::Device;
pub use error::Error;
pub use rule::Rule;
pub use stretch::{Chunks, Stretch};
