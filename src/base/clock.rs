//! The wall clock, which may be wrong now, or may have been when a time was stored.
//!
//! Work that waits for a stored time to age must not wait for one that [`is_in_the_future`]. If it
//! destroys nothing, it is due at once. Otherwise its wait starts again.

use std::time::SystemTime;

/// The seconds by which a clock, ours or another machine's, may be ahead and still count as right.
pub const SKEW: u32 = 3600;

/// In seconds since 1970.
pub fn now() -> u64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed();
    since_1970.map_or(0, |time| time.as_secs())
}

/// Whether a time, in seconds since 1970, shows that some clock is wrong or has been.
pub fn is_in_the_future(time: impl Into<i128>) -> bool {
    time.into() > i128::from(now()) + i128::from(SKEW)
}
