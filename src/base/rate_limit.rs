//! Keeps work to a number of bytes a second.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A pause earns no more credit than this.
const BURST: Duration = Duration::from_millis(100);

/// A rate that any number of threads share. It says how long to wait, and leaves that to them.
#[derive(Debug, Default)]
pub struct RateLimit {
    /// 0 is no limit.
    bytes_per_second: AtomicU64,
    /// When all that has been let through so far was due.
    due: Mutex<Option<Instant>>,
}

impl RateLimit {
    /// A rate of 0 is no limit.
    pub fn new(bytes_per_second: u64) -> RateLimit {
        RateLimit {
            bytes_per_second: bytes_per_second.into(),
            due: Mutex::default(),
        }
    }

    pub fn set(&self, bytes_per_second: u64) {
        self.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    /// How long these bytes take at the rate. It is zero if there is no limit.
    pub fn time_for(&self, bytes: u64) -> Duration {
        match self.bytes_per_second.load(Relaxed) {
            0 => Duration::ZERO,
            rate => Duration::from_secs_f64(bytes as f64 / rate as f64),
        }
    }

    /// Counts these bytes, and returns how long to wait before they pass.
    pub fn reserve(&self, bytes: u64) -> Duration {
        let now = Instant::now();
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let mut due = self.due.lock();
        let start = due.map_or(now, |due| due.max(earliest));
        due.insert(start + self.time_for(bytes)).duration_since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_add_up_and_no_limit_has_none() {
        let limit = RateLimit::new(10);
        let waits = [1000, 500].map(|bytes| limit.reserve(bytes).as_secs_f64());
        assert!(waits[0] == 100.0 && (140.0..=150.0).contains(&waits[1]));
        assert_eq!(RateLimit::default().reserve(u64::MAX), Duration::ZERO);
    }
}
