//! Decides how far to read ahead of a reader that goes from front to back.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::store::chunks::Access;

/// What one worker reads ahead.
pub const STEP: u64 = 1 << 20;

/// The kernel's own requests for one stream may arrive this far out of order.
const SLACK: u64 = 4 << 20;

/// A file is read at random after this many jumps, and from then on one in so many is looked at.
const LEAST_JUMPS: u64 = 64;
const SAMPLED: u64 = 8;

/// A shorter read is no part of a stream that the kernel reads ahead.
const LONG: u64 = 64 << 10;
/// A stream's share of all reads is taken over about this much of it.
const RECENT: u64 = 16 << 20;

/// Counts the bytes that are read from all files.
#[derive(Default)]
pub struct AllReads(AtomicU64);

/// Where one file's reader is, and how far it has been read ahead of.
#[derive(Clone, Copy, Default)]
pub struct ReadAhead {
    /// The end of the furthest read of this stream, and how much the stream has read.
    reached: u64,
    streak: u64,
    /// How far workers have been started.
    started: u64,
    /// How many short reads have started a new stream.
    jumps: u64,
    /// Whether the last read was one of those.
    has_jumped: bool,
    share: Share,
}

/// What a stream has read of late, and what all files have been read meanwhile.
#[derive(Clone, Copy, Default)]
struct Share {
    own: u64,
    all: u64,
    /// The count of [`AllReads`] after the stream's last read.
    last_count: Option<u64>,
}

impl Share {
    fn add(&mut self, len: u64, all: &AllReads) {
        let before = all.0.fetch_add(len, Relaxed);
        let others = before - self.last_count.replace(before + len).unwrap_or(before);
        self.own += len;
        // A stream that has paused for long is not to pay for that for long.
        self.all += len + others.min(16 * RECENT);
        if self.own > RECENT {
            self.own /= 2;
            self.all /= 2;
        }
    }

    /// About how many streams like this one there are.
    fn streams(&self) -> u64 {
        ((self.all + self.own / 2) / self.own.max(1)).max(1)
    }
}

impl ReadAhead {
    /// Whether the last read is one of a sample that shows the file to be read at random.
    pub fn is_random_sample(&self) -> bool {
        self.jumps >= LEAST_JUMPS && self.jumps.is_multiple_of(SAMPLED) && self.streak < LONG
    }

    pub fn access(&self) -> Access {
        match self.has_jumped {
            true => Access::Random,
            false if self.share.streams() > 1 => Access::Crowded,
            false => Access::InOrder,
        }
    }

    /// What to read ahead after this read. The window grows with the stream, and all streams share
    /// `most`: more would push out of the cache what the others are reading.
    pub fn after(&mut self, read: &Range<u64>, most: u64, all: &AllReads) -> Range<u64> {
        let len = read.end - read.start;
        let slack = if len >= LONG {
            SLACK.min(self.streak)
        } else {
            0
        };
        let jumps = self.jumps;
        let is_new = read.start.abs_diff(self.reached) > slack;
        if is_new {
            *self = ReadAhead::default();
        }
        self.has_jumped = is_new && len < LONG;
        self.jumps = jumps + u64::from(self.has_jumped);
        self.share.add(len, all);
        let most = most / self.share.streams();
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

#[cfg(test)]
mod tests {
    use super::*;

    /// How many steps the first of so many streams is ahead, once they have each read 100 in turns.
    fn lead(streams: usize) -> u64 {
        let (all, mut files) = (AllReads::default(), vec![ReadAhead::default(); streams]);
        for at in (0..100).map(|step| step * STEP) {
            for file in &mut files {
                file.after(&(at..at + STEP), 8 * STEP, &all);
            }
        }
        (files[0].started - files[0].reached) / STEP
    }

    #[test]
    fn streams_share_the_window() {
        assert_eq!([1, 2, 16].map(lead), [8, 4, 0]);
    }

    #[test]
    fn only_a_short_read_out_of_order_is_random() {
        let (all, mut file) = (AllReads::default(), ReadAhead::default());
        let mut access = |start, len| {
            file.after(&(start..start + len), 0, &all);
            file.access()
        };
        assert_eq!(access(0, 4096), Access::InOrder);
        assert_eq!(access(STEP, 4096), Access::Random);
        assert_eq!(access(STEP + 4096, 4096), Access::InOrder);
        assert_eq!(access(100 * STEP, STEP), Access::InOrder);
    }
}
