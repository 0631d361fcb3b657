//! What every other module builds on: ids, fingerprints, errors, memory shares, progress and text.

pub mod bytes;
pub mod caller;
mod error;
pub mod fingerprint;
mod id;
pub mod memory;
pub mod parallel;
mod pool;
pub mod progress;
pub mod rate_limit;
pub mod sort;
pub mod text;

pub use error::{Error, RemoteError, Result, ignore_no_space};
pub use id::ChunkId;
pub use pool::{Pool, cores};

/// In seconds since 1970.
pub fn now() -> u64 {
    let since_1970 = std::time::SystemTime::UNIX_EPOCH.elapsed();
    since_1970.map_or(0, |time| time.as_secs())
}
