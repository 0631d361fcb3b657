//! Decides which of the FUSE threads listen for the kernel's next request.
//!
//! The kernel hands requests to sleeping threads in turn. For a program such as `tar`, which sends
//! one quick request after another, each then costs a wake-up and runs with cold caches. So while
//! one thread keeps up, it polls for the next request and the others stand by. They are called back
//! when requests queue up or may be slow, and come back by themselves when the answers stop.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crossbeam::atomic::AtomicCell;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::{Condvar, Mutex};

/// Long enough for a program to wake up with its answer and to ask again.
const POLL_FOR: Duration = Duration::from_micros(50);
/// A thread that stands by listens again once nothing has been answered for this long.
const PATIENCE: Duration = Duration::from_millis(1);
const MOST_TIMES_BEHIND: usize = 8;
/// A poll that ends this late has lost its core to other work. A sleeping thread gets a core back
/// sooner, so polling then pauses.
const LATE: Duration = Duration::from_micros(500);
const PAUSE: Duration = Duration::from_millis(10);

/// How long a request is expected to take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pace {
    /// About as long as waking another thread.
    Quick,
    Slow,
}

/// The threads that read from `/dev/fuse`.
pub struct Listeners {
    device: OnceLock<OwnedFd>,
    /// Those that neither answer nor stand by.
    listening: AtomicUsize,
    answered: AtomicU64,
    /// How many requests in a row were started with another waiting, and nobody to take it.
    times_behind: AtomicUsize,
    /// Held by the first of those that stand by, so that only one of them keeps waking up.
    first_in_line: Mutex<()>,
    is_called: Mutex<bool>,
    call: Condvar,
    polls_from: AtomicCell<Instant>,
}

impl Listeners {
    pub fn new(threads: usize) -> Listeners {
        Listeners {
            device: OnceLock::new(),
            listening: AtomicUsize::new(threads),
            answered: AtomicU64::new(0),
            times_behind: AtomicUsize::new(0),
            first_in_line: Mutex::default(),
            is_called: Mutex::default(),
            call: Condvar::new(),
            polls_from: AtomicCell::new(Instant::now()),
        }
    }

    pub fn connect(&self, device: OwnedFd) {
        let _ = self.device.set(device);
    }

    /// Runs a request that this thread has read, and returns when it should read the next.
    pub fn answer(&self, pace: Pace, request: impl FnOnce()) {
        let was_last = self.listening.fetch_sub(1, SeqCst) == 1;
        if was_last && (pace == Pace::Slow || self.is_falling_behind()) {
            *self.is_called.lock() = true;
            self.call.notify_one();
        }
        request();
        self.answered.fetch_add(1, SeqCst);

        let is_spare = self.listening.load(SeqCst) > 0;
        if pace == Pace::Quick && is_spare && !self.has_request() {
            self.stand_by();
        }
        self.listening.fetch_add(1, SeqCst);
        if pace == Pace::Quick && !is_spare {
            self.poll();
        }
    }

    /// A request or two often wait, since the kernel does not wait for the answer to each.
    fn is_falling_behind(&self) -> bool {
        if self.has_request() {
            self.times_behind.fetch_add(1, SeqCst) >= MOST_TIMES_BEHIND
        } else {
            self.times_behind.store(0, SeqCst);
            false
        }
    }

    /// Also true once the mount has ended.
    fn has_request(&self) -> bool {
        self.device.get().is_none_or(|device| {
            let mut device = [PollFd::new(device.as_fd(), PollFlags::POLLIN)];
            poll(&mut device, PollTimeout::ZERO) != Ok(0)
        })
    }

    fn stand_by(&self) {
        let _first = self.first_in_line.lock();
        let mut is_called = self.is_called.lock();
        while !std::mem::take(&mut *is_called) {
            let answered = self.answered.load(SeqCst);
            let waited = self.call.wait_for(&mut is_called, PATIENCE);
            if waited.timed_out() && self.answered.load(SeqCst) == answered {
                return;
            }
        }
    }

    fn poll(&self) {
        let start = Instant::now();
        if start < self.polls_from.load() {
            return;
        }
        while !self.has_request() && start.elapsed() < POLL_FOR {
            // The program may be waiting for this very core.
            std::thread::yield_now();
        }
        if start.elapsed() > LATE {
            self.polls_from.store(Instant::now() + PAUSE);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::sync::Barrier;

    use super::*;

    const THREADS: usize = 6;
    const QUICK: u8 = 0;
    /// Said to be quick, but ends only once every thread is in such a request.
    const STUCK: u8 = 1;

    /// A pipe stands for the device, and each byte for a request.
    #[test]
    fn no_request_is_left_waiting_behind_stuck_ones_and_every_thread_ends() {
        let (device, mut kernel) = std::io::pipe().unwrap();
        let listeners = Listeners::new(THREADS);
        listeners.connect(device.try_clone().unwrap().into());
        let all_stuck = Barrier::new(THREADS);
        let (reply, replies) = crossbeam::channel::unbounded();
        let listen = || {
            let mut request = [0];
            while (&device).read_exact(&mut request).is_ok() {
                listeners.answer(Pace::Quick, || {
                    if request == [STUCK] {
                        all_stuck.wait();
                    }
                    reply.send(request[0]).unwrap();
                });
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..THREADS {
                scope.spawn(listen);
            }
            for _ in 0..20 {
                for _ in 0..100 {
                    kernel.write_all(&[QUICK]).unwrap();
                    assert_eq!(replies.recv(), Ok(QUICK));
                }
                for _ in 0..THREADS {
                    kernel.write_all(&[STUCK]).unwrap();
                    std::thread::sleep(POLL_FOR);
                }
                assert!(replies.iter().take(THREADS).eq([STUCK; THREADS]));
            }
            drop(kernel);
        });
        assert_eq!(listeners.listening.load(SeqCst), THREADS);
    }
}
