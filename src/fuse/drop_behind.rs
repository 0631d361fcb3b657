//! Keeps a long streaming read from churning the page cache.
//!
//! Filling fresh pages costs a reader more than decoding does, and pushes out what others have
//! cached. So the pages behind a long stream are dropped, and the kernel uses them again. A file that
//! is read a second time, or may be mapped, stays cached.

use std::ops::Range;

use crate::fs::Ino;

/// A stream is left in the cache until it is this long.
const LONG: u64 = 32 << 20;
/// The kernel reads ahead of the program by less than this.
const MARGIN: u64 = 16 << 20;
/// This much is dropped at a time.
const STEP: u64 = 4 << 20;

/// What the kernel has read of one file.
#[derive(Clone, Copy, Default)]
pub struct DropBehind {
    /// The current stream. Its requests may come out of order.
    start: u64,
    end: u64,
    /// How many bytes it has asked for.
    read: u64,
    /// Pages before this have been dropped.
    dropped: u64,
    is_read_again: bool,
}

impl DropBehind {
    /// What to drop after this read.
    pub fn after(&mut self, read: &Range<u64>) -> Option<Range<u64>> {
        self.is_read_again |= read.start < self.dropped;
        if self.is_read_again {
            return None;
        }
        if read.start.abs_diff(self.end) > MARGIN / 2 {
            self.start = read.start;
            self.end = read.start;
            self.read = 0;
        }
        self.end = self.end.max(read.end);
        self.read += read.end - read.start;
        let behind = self.dropped.max(self.start)..self.end.saturating_sub(MARGIN);
        let is_dense = self.read >= (self.end - self.start) / 4 * 3;
        if self.read < LONG || !is_dense || behind.end < behind.start + STEP {
            return None;
        }
        self.dropped = behind.end;
        Some(behind)
    }
}

/// Whether the process of this thread has a file of this number mapped, or does not let us see.
pub fn may_map(thread: u32, ino: Ino) -> bool {
    let Ok(maps) = std::fs::read(format!("/proc/{thread}/maps")) else {
        return true;
    };
    let number = ino.0.to_string();
    let is_the_file = |line: &str| line.split(' ').nth(4) == Some(&number);
    String::from_utf8_lossy(&maps).lines().any(is_the_file)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn dropped_by(file: &mut DropBehind, starts: impl Iterator<Item = u64>) -> u64 {
        let ranges = starts.filter_map(|start| file.after(&(start * MIB..(start + 1) * MIB)));
        ranges.map(|range| range.end - range.start).sum::<u64>() / MIB
    }

    #[test]
    fn only_the_first_long_stream_is_dropped() {
        let mut file = DropBehind::default();
        assert_eq!(dropped_by(&mut file, 0..100), 84);
        assert_eq!(dropped_by(&mut file, 0..200), 0);
    }

    #[test]
    fn short_streams_and_scattered_reads_stay() {
        assert_eq!(dropped_by(&mut DropBehind::default(), 0..31), 0);
        assert_eq!(
            dropped_by(&mut DropBehind::default(), (0..1000).step_by(3)),
            0
        );
    }
}
