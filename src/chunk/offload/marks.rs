//! The kernel for each rule, and how its marks turn into the cuts of the plain reference.
//!
//! A mark belongs to the last byte of a window or a run, so its cut comes just after that byte.

use std::iter::successors;
use std::ops::Range;

use crate::chunk::mincdc::{self, MinCdc};
use crate::chunk::seqcdc::{Direction, SeqCdc};
use crate::chunk::{Rule, rabin};
use crate::gpu::marks::{Kernel, STRIPE};

/// `None` if the rule reads no bytes.
pub fn kernel_for(rule: &Rule) -> Option<Kernel> {
    Some(match rule {
        Rule::SeqCdc(rule) => Kernel::SeqCdc {
            length: rule.length as u32,
            decreasing: rule.direction == Direction::Decreasing,
        },
        Rule::MinCdc(_) => Kernel::MinCdc {
            multiplier: mincdc::MULTIPLIER,
        },
        Rule::Rabin(rule) => Kernel::Rabin {
            threshold: rule.threshold,
            polynomial: rabin::POLYNOMIAL,
            leaving_factor: rabin::OUTGOING[1],
        },
        Rule::ModK(rule) => Kernel::ModK {
            threshold: rule.threshold,
        },
        Rule::Fixed(_) => return None,
    })
}

/// A batch up to the end of a stretch, and what the kernel for `rule` made of it.
pub struct Marks<'a> {
    pub rule: &'a Rule,
    pub data: &'a [u8],
    pub words: &'a [u64],
}

impl Marks<'_> {
    /// The offset of every cut that follows one at `start`, as far as the data settles them.
    pub fn cuts(&self, start: usize) -> impl Iterator<Item = usize> {
        successors(self.next_cut(start), |&cut| self.next_cut(cut))
    }

    /// The cut that follows one at `from`, or `None` if the buffer ends too soon to tell. Whatever
    /// the marks hold, the chunk is within the rule's sizes.
    fn next_cut(&self, from: usize) -> Option<usize> {
        let limit = from + self.rule.max_size();
        let end = limit.min(self.data.len());
        let last_byte = match self.rule {
            Rule::SeqCdc(rule) => self.first_run_end(rule, from, end),
            Rule::MinCdc(rule) if end == limit => self.smallest_window(rule, from),
            Rule::Rabin(rule) => self.first_set(from + rule.min - 1..end),
            Rule::ModK(rule) => self.first_set(from + rule.min - 1..end),
            Rule::MinCdc(_) | Rule::Fixed(_) => None,
        };
        (last_byte.map(|at| at + 1)).or((end == limit).then_some(limit))
    }

    fn first_set(&self, bytes: Range<usize>) -> Option<usize> {
        let found = (bytes.start / 64..bytes.end.div_ceil(64)).find_map(|word| {
            let bits = self.words[word] & bits_from(bytes.start, word);
            (bits != 0).then(|| word * 64 + bits.trailing_zeros() as usize)
        });
        found.filter(|at| bytes.contains(at))
    }

    /// The kernel has the best window of each whole stripe; the host hashes those at both ends.
    fn smallest_window(&self, rule: &MinCdc, from: usize) -> Option<usize> {
        let start = from + rule.min - 1;
        let end = from + rule.max;
        let whole = start.div_ceil(STRIPE)..end / STRIPE;
        let ends = (start..whole.start * STRIPE).chain(whole.end * STRIPE..end);
        let hashed = ends.filter_map(|at| {
            let window = self.data[..=at].last_chunk()?;
            Some((mincdc::hash(*window), at))
        });
        let marked = whole.map(|stripe| {
            let mark = self.words[stripe];
            let offset = mark as usize % STRIPE;
            ((mark >> 32) as i32, stripe * STRIPE + offset)
        });
        hashed.chain(marked).min().map(|(_, at)| at)
    }

    /// Follows the scan of the plain reference, skips included, a word of marks at a time.
    fn first_run_end(&self, rule: &SeqCdc, from: usize, end: usize) -> Option<usize> {
        // A run counts only if all its pairs come at or after the byte at which the scan resumed.
        let earliest_after = |resumed: usize| resumed + rule.length - 2;
        let mut at = from + rule.min + 1 - rule.length;
        let mut earliest = earliest_after(at);
        let mut until_skip = rule.skip_trigger;
        while at < end {
            let word = at / 64;
            let run_ends = self.words[2 * word] & bits_from(earliest, word);
            let opposing = self.words[2 * word + 1] & bits_from(at, word);
            let run_end = run_ends.trailing_zeros();
            let skip_at = nth_set_bit(opposing, until_skip);
            if run_end < skip_at {
                return Some(word * 64 + run_end as usize).filter(|&at| at < end);
            } else if skip_at < 64 {
                at = word * 64 + skip_at as usize + 1 + rule.skip_size;
                earliest = earliest_after(at);
                until_skip = rule.skip_trigger;
            } else {
                at = (word + 1) * 64;
                until_skip -= opposing.count_ones();
            }
        }
        None
    }
}

/// The bits of a bitmap's `word` that stand for the bytes from `start` on.
fn bits_from(start: usize, word: usize) -> u64 {
    u64::MAX.unbounded_shl(start.saturating_sub(word * 64) as u32)
}

/// The position of the `n`th set bit, counted from 1, or 64 if there are fewer.
fn nth_set_bit(bits: u64, n: u32) -> u32 {
    if bits.count_ones() < n {
        return 64;
    }
    let without_lowest = |bits: u64, _| bits & (bits - 1);
    (1..n).fold(bits, without_lowest).trailing_zeros()
}
