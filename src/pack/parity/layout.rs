//! Which blocks of a pack are coded together, and where each part of a parity file lies.

use std::iter::StepBy;
use std::ops::Range;

pub const BLOCK: usize = 4096;
/// How many checksums one block of the index holds.
pub const SUMS_PER_BLOCK: usize = 1016;
/// The most blocks of a pack in one stripe. It bounds the time and memory of coding.
const STRIPE: usize = 2048;
/// Whatever its percentage, a pack survives one run of 8 KiB, and one of this many blocks three.
const LARGE_PACK: usize = 128;
const BLOCKS_OF_A_RUN: usize = 3;

/// The shape of one pack's parity.
///
/// Blocks are numbered through the pack and on through the parity. They are dealt to the stripes in
/// turn, so that a long run of damage is shared among all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// Above zero.
    pub pack_size: u64,
    /// From 1 to 100, with which the whole pack can be rebuilt.
    pub percent: u8,
}

/// The numbers of the blocks that are coded together.
pub struct Stripe {
    pub data: StepBy<Range<usize>>,
    pub parity: StepBy<Range<usize>>,
}

impl Layout {
    pub fn data_blocks(self) -> usize {
        (self.pack_size as usize).div_ceil(BLOCK)
    }

    fn stripe_count(self) -> usize {
        self.data_blocks().div_ceil(STRIPE)
    }

    pub fn parity_blocks(self) -> usize {
        let data = self.data_blocks();
        let runs = if data >= LARGE_PACK { 3 } else { 1 };
        let least = data.min(runs * BLOCKS_OF_A_RUN);
        let share = (data * usize::from(self.percent)).div_ceil(100);
        share.max(least).next_multiple_of(self.stripe_count())
    }

    pub fn all_blocks(self) -> usize {
        self.data_blocks() + self.parity_blocks()
    }

    pub fn stripes(self) -> impl Iterator<Item = Stripe> {
        let count = self.stripe_count();
        (0..count).map(move |first| Stripe {
            data: (first..self.data_blocks()).step_by(count),
            parity: (self.data_blocks() + first..self.all_blocks()).step_by(count),
        })
    }

    /// Of one copy of the index.
    pub fn index_blocks(self) -> usize {
        self.all_blocks().div_ceil(SUMS_PER_BLOCK)
    }

    /// The file holds the index, the parity, and the index again.
    pub fn file_size(self) -> u64 {
        ((2 * self.index_blocks() + self.parity_blocks()) * BLOCK) as u64
    }
}
