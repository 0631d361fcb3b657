//! SeqCDC: cut after a run of strictly increasing (or decreasing) bytes, and skip ahead whenever
//! enough neighbouring bytes have gone the other way.

use std::cmp::Ordering;

use super::MEAN_SIZES;
use super::vector::{PREFETCH_DISTANCE, Simd, prefetch};

/// Pairs of neighbouring bytes that the vector form compares at once.
const PAIRS: usize = 64;

/// The length of a run and the size of a skip, for means of 1K, 2K, 4K and so on up to 1M, as found
/// by `tools/bench/seqcdc_search.rs`.
#[rustfmt::skip]
const INCREASING: [(usize, usize); 11] = [
    (5, 386), (6, 16), (6, 165), (6, 439), (7, 43), (7, 246),
    (7, 648), (7, 1553), (7, 3414), (8, 34), (8, 271),
];
#[rustfmt::skip]
const DECREASING: [(usize, usize); 11] = [
    (5, 149), (5, 431), (6, 16), (6, 124), (6, 484), (7, 16),
    (7, 125), (7, 427), (8, 16), (8, 132), (8, 449),
];

/// The paper's value. Half of all pairs in noise oppose, so twice as many lie between two skips.
const SKIP_TRIGGER: u32 = 50;

/// The way that the bytes of a run go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Increasing,
    Decreasing,
}

/// The parameters of SeqCDC for one mean size.
#[derive(Clone, Copy, Debug)]
pub struct SeqCdc {
    pub direction: Direction,
    pub min: usize,
    pub max: usize,
    /// Bytes in a run that ends a chunk.
    pub length: usize,
    /// Opposing pairs that set off a skip.
    pub skip_trigger: u32,
    /// Bytes that a skip passes over.
    pub skip_size: usize,
}

impl SeqCdc {
    /// `mean` must be within [`MEAN_SIZES`].
    pub fn new(direction: Direction, mean: usize) -> SeqCdc {
        let row = (mean / MEAN_SIZES.start()).ilog2();
        let (length, skip_size) = match direction {
            Direction::Increasing => INCREASING[row as usize],
            Direction::Decreasing => DECREASING[row as usize],
        };
        // Between two rows, stretch the stride from skip to skip in step with the mean.
        let scanned = 2 * SKIP_TRIGGER as usize;
        let stride = (scanned + skip_size) * mean / (MEAN_SIZES.start() << row);
        SeqCdc {
            direction,
            min: mean / 2,
            max: mean * 2,
            length,
            skip_trigger: SKIP_TRIGGER,
            skip_size: stride - scanned,
        }
    }

    /// The plain reference.
    pub fn find(&self, data: &[u8]) -> Option<usize> {
        self.resume(data, self.first_pair(), 0, 0)
    }

    /// A pair is named by its second byte. The first is that of a run which ends at the minimum.
    fn first_pair(&self) -> usize {
        self.min - self.length + 1
    }

    /// Scans from the pair at `at`. Before it came `favourable` pairs in a row, and `opposing`
    /// pairs since the last skip.
    fn resume(
        &self,
        data: &[u8],
        mut at: usize,
        mut favourable: usize,
        mut opposing: u32,
    ) -> Option<usize> {
        let data = &data[..data.len().min(self.max)];
        let wanted = match self.direction {
            Direction::Increasing => Ordering::Greater,
            Direction::Decreasing => Ordering::Less,
        };
        while at < data.len() {
            let slope = data[at].cmp(&data[at - 1]);
            at += 1;
            favourable = if slope == wanted { favourable + 1 } else { 0 };
            if favourable == self.length - 1 {
                return Some(at);
            }
            opposing += u32::from(slope == wanted.reverse());
            if opposing == self.skip_trigger {
                at += self.skip_size;
                opposing = 0;
            }
        }
        None
    }

    /// The vector form. Bit `i` of each mask stands for the pair at `at + i`.
    #[inline(always)]
    pub fn find_with(&self, simd: impl Simd, data: &[u8]) -> Option<usize> {
        let end = data.len().min(self.max);
        let mut at = self.first_pair();
        let mut opposing_so_far = 0;
        let mut favourable_before = 0;
        while at + PAIRS <= end {
            prefetch(data, at + PREFETCH_DISTANCE, PAIRS);
            let (first, second) = (&data[at - 1..][..PAIRS], &data[at..][..PAIRS]);
            let rising = simd.greater_bytes(second, first);
            let falling = simd.greater_bytes(first, second);
            let (favourable, opposing) = match self.direction {
                Direction::Increasing => (rising, falling),
                Direction::Decreasing => (falling, rising),
            };

            let run_end = self
                .run_ends(favourable_before, favourable)
                .trailing_zeros() as usize;
            let until_skip = self.skip_trigger - opposing_so_far;
            let skip_at = if opposing.count_ones() < until_skip {
                PAIRS
            } else {
                simd.nth_set_bit(opposing, until_skip - 1)
            };
            if run_end < skip_at {
                return Some(at + run_end + 1);
            } else if skip_at < PAIRS {
                // Later skips land anywhere, so short ones leave no gap in what is fetched.
                prefetch(
                    data,
                    at + PAIRS + PREFETCH_DISTANCE,
                    self.skip_size.min(512),
                );
                at += skip_at + 1 + self.skip_size;
                favourable_before = 0;
                opposing_so_far = 0;
            } else {
                at += PAIRS;
                favourable_before = favourable;
                opposing_so_far += opposing.count_ones();
            }
        }
        let in_a_row = favourable_before.leading_ones() as usize;
        self.resume(data, at, in_a_row, opposing_so_far)
    }

    /// The pairs of `favourable` that complete a run, which may begin in the mask `before` it.
    #[inline(always)]
    fn run_ends(&self, mut before: u64, favourable: u64) -> u64 {
        let mut ends = favourable;
        let mut earlier = favourable;
        for _ in 2..self.length {
            earlier = earlier << 1 | before >> 63;
            before <<= 1;
            ends &= earlier;
        }
        ends
    }
}
