//! Group commit: all who ask for a publication while one runs share the next.

use std::panic::{AssertUnwindSafe, catch_unwind};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::error::Error;
use crate::base::{self, Result};

/// Runs one round of some work at a time.
#[derive(Default)]
pub struct Rounds {
    state: Mutex<State>,
    ended: Condvar,
}

#[derive(Default)]
struct State {
    /// The number of the last round that has begun.
    begun: u64,
    is_running: bool,
    /// The last round that has ended well or with an error of the bucket, and which of those.
    shared: Option<(u64, Result<(), Error>)>,
}

impl Rounds {
    /// Returns the outcome of a round that began after this call did. If no other caller is faster,
    /// that round is `work`.
    pub fn share(&self, work: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut state = self.state.lock();
        let too_early = state.begun;
        loop {
            match &state.shared {
                Some((round, outcome)) if *round > too_early => return Ok(outcome.clone()?),
                _ if state.is_running => self.ended.wait(&mut state),
                _ => break,
            }
        }
        state.begun += 1;
        state.is_running = true;
        let outcome = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(work)));
        let outcome = outcome.unwrap_or(Err(base::Error::Bug));
        state.is_running = false;
        match outcome.as_ref().map_err(Error::within) {
            Ok(()) => state.shared = Some((state.begun, Ok(()))),
            // In an outage, each caller would otherwise wait for the attempts of all before it.
            Err(Some(error)) => state.shared = Some((state.begun, Err(error.clone()))),
            Err(None) => {}
        }
        self.ended.notify_all();
        outcome
    }
}
