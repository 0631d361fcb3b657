//! The algorithms by name, and the sizes that they take.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::choice::write_choice;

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
        write_choice(self, f)
    }
}
