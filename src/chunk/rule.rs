//! The algorithms by name, and the rule that each becomes at a given mean size.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::Error;
use super::mincdc::MinCdc;
use super::modk::ModK;
use super::rabin::Rabin;
use super::rolling::Rolling;
use super::seqcdc::{Direction, SeqCdc};

/// The mean chunk sizes that a store may have.
pub const MEAN_SIZES: RangeInclusive<usize> = 1 << 10..=1 << 20;

/// The blocks that [`Algorithm::Adaptive`] tries to match first.
pub const ADAPTIVE_BLOCK: usize = 128 << 10;

/// A way to choose cuts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[value(rename_all = "lower")]
pub enum Algorithm {
    /// Cut after a run of increasing bytes
    SeqCdc,
    /// Cut after a run of decreasing bytes
    #[serde(rename = "seqcdc-decreasing")]
    #[value(name = "seqcdc-decreasing")]
    SeqCdcDecreasing,
    /// Cut after the four bytes with the smallest hash
    MinCdc,
    /// Cut by the Rabin fingerprint of the last 48 bytes
    Rabin,
    /// Cut by the last 48 bytes modulo a prime
    ModK,
    /// Cut blocks of one size
    Fixed,
    /// Match 128K blocks, and halve those that find no match
    Adaptive,
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        super::write_choice(self, f)
    }
}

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
    pub(super) fn find_with(&self, unit: impl super::vector::Simd, data: &[u8]) -> Option<usize> {
        match self {
            Rule::SeqCdc(rule) => rule.find_with(unit, data),
            Rule::MinCdc(rule) => rule.find_with(unit, data),
            Rule::Rabin(rule) => rule.find_with(unit, data),
            Rule::ModK(rule) => rule.find_with(unit, data),
            Rule::Fixed(_) => None,
        }
    }
}
