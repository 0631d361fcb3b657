//! What every other module builds on: ids, fingerprints, memory shares, progress and text.

pub mod bytes;
pub mod fingerprint;
mod id;
pub mod memory;
pub mod progress;
pub mod text;

pub use id::ChunkId;
