//! Tells a slow request from one that hangs: it is given up only when its bytes have stopped moving.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;

tokio::task_local! {
    /// That of the request which is being polled. The library has no other way down to its HTTP client.
    static CURRENT: Motion;
}

/// When one attempt is given up.
#[derive(Clone)]
pub struct Motion(Arc<Times>);

struct Times {
    start: Instant,
    /// From then on the attempt's patience counts.
    expected: AtomicCell<Instant>,
}

impl Motion {
    fn new() -> Motion {
        let start = Instant::now();
        let expected = start.into();
        Motion(Arc::new(Times { start, expected }))
    }

    /// The attempt that the caller is a part of.
    pub fn current() -> Motion {
        CURRENT.try_get().unwrap_or_else(|_| Motion::new())
    }

    pub fn note_received(&self) {
        self.0.expected.store(Instant::now());
    }

    /// What has been sent may still be in the system's buffers, which are given as long again as the
    /// upload has taken so far.
    pub fn note_sent(&self) {
        let drained = Instant::now() + self.0.start.elapsed();
        self.0.expected.store(drained);
    }

    /// The attempt's result, or `None` once it has stood still for `patience`.
    pub async fn unless_stalled<T>(
        patience: Duration,
        attempt: impl Future<Output = T>,
    ) -> Option<T> {
        let motion = Motion::new();
        let mut attempt = pin!(CURRENT.scope(motion.clone(), attempt));
        loop {
            let deadline = motion.0.expected.load() + patience;
            let left = deadline.checked_duration_since(Instant::now())?;
            if let Ok(result) = tokio::time::timeout(left, &mut attempt).await {
                return Some(result);
            }
        }
    }
}
