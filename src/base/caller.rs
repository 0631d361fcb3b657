//! The process that this thread is working for, so that a long wait can end when that is killed.
//!
//! The kernel lets no process die while its request is with us. Its own word of a signal will not do:
//! it comes once, for any signal, and a program that only has a timer expects no write to fail.

use std::cell::Cell;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, bounded};

use super::error::{Error, Result};

/// How often a wait looks at its caller.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The signals that ask a program to end. Any other that is fatal shows as `SIGKILL`.
const ENDING: [i32; 5] = [
    libc::SIGHUP,
    libc::SIGINT,
    libc::SIGQUIT,
    libc::SIGKILL,
    libc::SIGTERM,
];

thread_local! {
    /// Zero stands for none, as it does in the kernel's own requests.
    static CALLER: Cell<u32> = const { Cell::new(0) };
}

/// Runs `work` for the thread with this id.
pub fn serving<T>(thread: u32, work: impl FnOnce() -> T) -> T {
    CALLER.set(thread);
    let result = work();
    CALLER.set(0);
    result
}

/// Fails with [`Error::Interrupted`] if the caller has been asked to end. A wait calls this often.
pub fn check() -> Result<()> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", CALLER.get()));
    let signals = |name| {
        let mut lines = status.iter().flat_map(|status| status.lines());
        let mask = lines.find_map(|line| line.strip_prefix(name));
        mask.map_or(0, |mask| u64::from_str_radix(mask.trim(), 16).unwrap_or(0))
    };
    let pending = (signals("SigPnd:") | signals("ShdPnd:")) & !signals("SigBlk:");
    match ENDING.iter().any(|signal| pending >> (signal - 1) & 1 == 1) {
        true => Err(Error::Interrupted),
        false => Ok(()),
    }
}

/// Waits for `work`, or leaves it to finish by itself if the caller is asked to end.
pub fn wait_for(work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let (report, outcome) = bounded(1);
    blocking::unblock(move || drop(report.send(work()))).detach();
    loop {
        match outcome.recv_timeout(LOOK_EVERY) {
            Ok(result) => return result,
            Err(RecvTimeoutError::Timeout) => check()?,
            Err(RecvTimeoutError::Disconnected) => return Err(Error::Bug),
        }
    }
}
