//! What the scheduler asks of a job.

use std::time::Duration;

use crate::fs::{Fs, Result};

/// How much work is worth how much gain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effort {
    /// Only what clearly pays.
    Routine,
    /// All that a user who waits for it would expect.
    Thorough,
    /// Also what costs far more than it gains.
    Exhaustive,
}

/// What one step has done.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// This many units of work, and more may be left.
    Did(u64),
    /// Nothing, because the disk is too full. The same step can be tried again.
    NeedsSpace,
    /// Nothing, because the pass is over.
    Done,
}

/// Background work, done in passes of small steps.
///
/// A job finds its work in lists that its own transactions shorten. So a pass costs what has
/// changed, and one that a restart cuts short leaves just its rest for the next.
pub trait Job: Send {
    /// What it does, as a progress bar shows it.
    fn name(&self) -> &'static str;

    /// How long a mount waits between passes.
    fn period(&self) -> Duration {
        // Chunks that lose their last user stay this long, for a file that is being written anew.
        Duration::from_secs(5)
    }

    /// Starts a pass. Returns how many units of work it has, or zero if that is not known.
    fn begin(&mut self, fs: &Fs, effort: Effort) -> Result<u64>;

    /// Does a bounded amount of work. After an error, the next step goes on past what has failed
    /// or ends the pass.
    fn step(&mut self, fs: &Fs, effort: Effort) -> Result<Step>;
}
