//! What a launch costs, by the rules for compute capability 7.0 and later.

use super::kernel::StateSpace;
use super::shared::WORD;
use super::{Lanes, Mask, WARP, lanes_in};

/// The bytes of one transaction with global memory.
const SECTOR: u64 = 32;
const BANKS: usize = 32;

/// Totals over all the threads of a launch.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// One for each thread that reaches an instruction.
    pub instructions: usize,
    /// Those of them that load from global or shared memory.
    pub loads: usize,
    /// The sectors of global memory that each access of a warp touches.
    pub transactions: usize,
    /// The passes through shared memory that each access of a warp needs, beyond the fewest.
    pub bank_conflicts: usize,
}

impl Counts {
    /// Counts an access of the `active` lanes to `len` aligned bytes each.
    pub fn add_access(&mut self, space: StateSpace, addresses: &Lanes, active: Mask, len: usize) {
        match space {
            StateSpace::Global => self.transactions += sectors(addresses, active),
            StateSpace::Shared => {
                // One pass serves a word from each bank, so wide accesses go in groups of lanes.
                let group = BANKS * WORD / len.max(WORD);
                let first_group = Mask::MAX >> (WARP - group);
                for first in (0..WARP).step_by(group) {
                    self.bank_conflicts += conflicts(addresses, active & first_group << first);
                }
            }
        }
    }
}

fn sectors(addresses: &Lanes, active: Mask) -> usize {
    distinct(lanes_in(active).map(|lane| addresses[lane] / SECTOR)).len()
}

/// Lanes that ask for the same word share a pass. Two aligned accesses of one size meet in all
/// their banks or in none, so the first word of each tells.
fn conflicts(addresses: &Lanes, active: Mask) -> usize {
    let words = || lanes_in(active).map(|lane| addresses[lane] / WORD as u64);

    // The usual case is found without sorting.
    let mut first_in_bank = [None; BANKS];
    if words().all(|word| *first_in_bank[word as usize % BANKS].get_or_insert(word) == word) {
        return 0;
    }
    let mut passes = [0; BANKS];
    for word in distinct(words()) {
        passes[word as usize % BANKS] += 1;
    }
    passes.into_iter().fold(1, usize::max) - 1
}

fn distinct(numbers: impl Iterator<Item = u64>) -> Vec<u64> {
    let mut numbers: Vec<u64> = numbers.collect();
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}
