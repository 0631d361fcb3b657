//! Decides how far to read ahead of a reader that goes from front to back.

use std::ops::Range;

/// What one worker reads ahead.
pub const STEP: u64 = 1 << 20;

/// The kernel's own requests for one stream may arrive this far out of order.
const SLACK: u64 = 4 << 20;

/// A file is read at random after this many jumps, and from then on one in so many is looked at.
const LEAST_JUMPS: u64 = 64;
const SAMPLED: u64 = 8;

/// Where one file's reader is, and how far it has been read ahead of.
#[derive(Default)]
pub struct ReadAhead {
    /// The end of the furthest read of this stream, and how much the stream has read.
    reached: u64,
    streak: u64,
    /// How far workers have been started.
    started: u64,
    /// How many short reads have started a new stream.
    jumps: u64,
}

impl ReadAhead {
    /// Whether the last read is one of a sample that shows the file to be read at random.
    pub fn is_random_sample(&self) -> bool {
        self.jumps >= LEAST_JUMPS && self.jumps.is_multiple_of(SAMPLED) && self.streak < 64 << 10
    }

    /// What to read ahead after this read. The window grows with the stream.
    pub fn after(&mut self, read: &Range<u64>, most: u64) -> Range<u64> {
        let len = read.end - read.start;
        let slack = if len >= 64 << 10 {
            SLACK.min(self.streak)
        } else {
            0
        };
        if read.start.abs_diff(self.reached) > slack {
            let jumps = self.jumps + u64::from(len < 64 << 10);
            *self = ReadAhead {
                jumps,
                ..ReadAhead::default()
            };
        }
        self.reached = self.reached.max(read.end);
        self.streak += len;
        let from = self.started.max(self.reached);
        let wanted = self
            .reached
            .saturating_add((self.streak.saturating_sub(len) * 4).min(most));
        self.started = from + wanted.saturating_sub(from) / STEP * STEP;
        from..self.started
    }
}
