//! The rule that each algorithm becomes at a given mean size.

use super::algorithm::{ADAPTIVE_BLOCK, Algorithm, MEAN_SIZES};
use super::error::Error;
use super::mincdc::MinCdc;
use super::modk::ModK;
use super::rabin::Rabin;
use super::rolling::Rolling;
use super::seqcdc::{Direction, SeqCdc};

/// An algorithm with all its parameters.
#[derive(Clone, Copy, Debug)]
pub enum Rule {
    SeqCdc(SeqCdc),
    MinCdc(MinCdc),
    Rabin(Rolling<Rabin>),
    ModK(Rolling<ModK>),
    Fixed(usize),
}

impl Rule {
    pub fn new(algorithm: Algorithm, mean: usize) -> Result<Rule, Error> {
        Ok(match algorithm {
            Algorithm::Adaptive => {
                let halves_to_mean = mean.is_power_of_two() && mean <= ADAPTIVE_BLOCK;
                if !halves_to_mean || !MEAN_SIZES.contains(&mean) {
                    return Err(Error::AdaptiveSize(mean));
                }
                Rule::Fixed(ADAPTIVE_BLOCK)
            }
            _ if !MEAN_SIZES.contains(&mean) => return Err(Error::SizeOutOfRange(mean)),
            Algorithm::SeqCdc => Rule::SeqCdc(SeqCdc::new(Direction::Increasing, mean)),
            Algorithm::SeqCdcDecreasing => Rule::SeqCdc(SeqCdc::new(Direction::Decreasing, mean)),
            Algorithm::MinCdc => Rule::MinCdc(MinCdc::new(mean)),
            Algorithm::Rabin => Rule::Rabin(Rolling::new(mean)),
            Algorithm::ModK => Rule::ModK(Rolling::new(mean)),
            Algorithm::Fixed => Rule::Fixed(mean),
        })
    }

    /// No chunk is longer.
    pub fn max_size(&self) -> usize {
        match self {
            Rule::SeqCdc(rule) => rule.max,
            Rule::MinCdc(rule) => rule.max,
            Rule::Rabin(rule) => rule.max,
            Rule::ModK(rule) => rule.max,
            Rule::Fixed(size) => *size,
        }
    }

    /// A good amount to cut and store at once: it stays in the processor's cache, and the tail
    /// that is left over is a small part of it.
    pub fn batch_size(&self) -> usize {
        (2 << 20).max(3 * self.max_size())
    }

    /// The first cut that the content of `data` calls for, by the plain reference. It is `None` if
    /// there is none up to the maximum size, or if `data` ends too soon to tell.
    pub(super) fn find(&self, data: &[u8]) -> Option<usize> {
        match self {
            Rule::SeqCdc(rule) => rule.find(data),
            Rule::MinCdc(rule) => rule.find(data),
            Rule::Rabin(rule) => rule.find(data),
            Rule::ModK(rule) => rule.find(data),
            Rule::Fixed(_) => None,
        }
    }

    /// The vector form of [`Self::find`].
    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    pub(super) fn find_with(&self, simd: impl super::vector::Simd, data: &[u8]) -> Option<usize> {
        match self {
            Rule::SeqCdc(rule) => rule.find_with(simd, data),
            Rule::MinCdc(rule) => rule.find_with(simd, data),
            Rule::Rabin(rule) => rule.find_with(simd, data),
            Rule::ModK(rule) => rule.find_with(simd, data),
            Rule::Fixed(_) => None,
        }
    }
}
