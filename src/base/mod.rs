//! What every other module builds on: ids, fingerprints, errors, memory shares, progress and text.

pub mod bytes;
pub mod caller;
pub mod clock;
mod error;
pub mod fingerprint;
mod id;
pub mod id_set;
pub mod memory;
pub mod parallel;
mod pool;
pub mod progress;
pub mod rate_limit;
pub mod sort;
pub mod text;

pub use clock::now;
pub use error::{Error, RemoteError, Result, ignore_no_space};
pub use id::ChunkId;
pub use pool::{Pool, cores};
