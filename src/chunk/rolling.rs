//! Chunking by a rolling hash of the last 48 bytes, as Rabin and Modulo-K do: cut at the first
//! offset from the minimum size on where the hash reaches a threshold.
//!
//! Each hash needs the one before, so the vector form splits the bytes ahead into stripes and rolls
//! through one stripe in each lane.

use std::marker::PhantomData;

use super::vector::{ROW, Simd};

/// Bytes that one hash covers.
pub const WINDOW: usize = 48;

/// A hash of a sliding window. That of a window of zeros is 0.
pub trait RollingHash {
    /// Hashes are spread evenly below this.
    const RANGE: u64;

    /// Slides the window by one byte.
    fn roll(hash: u32, incoming: u8, outgoing: u8) -> u32;

    /// Stripes that [`Self::scan_stripes`] rolls through at once.
    fn stripes<U: Simd>() -> usize;

    /// The offset of the first byte whose window reaches `threshold`, in the stripes that follow
    /// the first [`WINDOW`] bytes of `data`. Each has `stripe` bytes, a multiple of [`ROW`].
    fn scan_stripes<U: Simd>(simd: U, data: &[u8], stripe: usize, threshold: u32) -> Option<usize>;

    /// The hash of one window.
    fn of(window: &[u8]) -> u32 {
        (window.iter()).fold(0, |hash, &byte| Self::roll(hash, byte, 0))
    }
}

/// The parameters of a rule that cuts by the rolling hash `H`.
#[derive(Clone, Copy, Debug)]
pub struct Rolling<H> {
    pub min: usize,
    pub max: usize,
    /// A chunk may end after a window whose hash is at least this.
    pub threshold: u32,
    hash: PhantomData<H>,
}

impl<H: RollingHash> Rolling<H> {
    pub fn new(mean: usize) -> Rolling<H> {
        // With these limits, this distance between candidates gives `mean` on noise.
        let spacing = mean as u64 * 17 / 32;
        Rolling {
            min: mean / 2,
            max: mean * 2,
            threshold: (H::RANGE - H::RANGE / spacing) as u32,
            hash: PhantomData,
        }
    }

    /// The plain reference.
    pub fn find(&self, data: &[u8]) -> Option<usize> {
        self.find_from(data, self.min)
    }

    fn find_from(&self, data: &[u8], mut cut: usize) -> Option<usize> {
        let data = &data[..data.len().min(self.max)];
        let mut hash = H::of(data.get(cut - WINDOW..cut)?);
        while hash < self.threshold {
            hash = H::roll(hash, *data.get(cut)?, data[cut - WINDOW]);
            cut += 1;
        }
        Some(cut)
    }

    /// The vector form.
    #[inline(always)]
    pub fn find_with<U: Simd>(&self, simd: U, data: &[u8]) -> Option<usize> {
        // Long stripes spend less on filling their windows, and short ones less past the cut. This
        // length balances the two, and an odd number of rows spreads the stripes over the cache.
        let stripes = H::stripes::<U>();
        let best_rows = ((2 * WINDOW * self.min / stripes).isqrt() / ROW) | 1;
        let end = data.len().min(self.max);
        let mut cut = self.min;
        loop {
            let stripe = ROW * best_rows.min((end + 1).saturating_sub(cut) / (stripes * ROW));
            if stripe == 0 {
                return self.find_from(data, cut);
            }
            let ahead = &data[cut - 1 - WINDOW..];
            if let Some(offset) = H::scan_stripes(simd, ahead, stripe, self.threshold) {
                return Some(cut + offset);
            }
            cut += stripe * stripes;
        }
    }
}

/// The earliest offset that a scan of stripes has found.
#[derive(Default)]
pub(super) struct Earliest(pub Option<usize>);

impl Earliest {
    /// Notes the stripes, a bit each in `hits`, that reached the threshold with byte number `step`.
    #[inline(always)]
    pub fn note(&mut self, hits: u64, stripe: usize, step: usize) {
        // The first steps only fill the window.
        if hits != 0 && step >= WINDOW {
            std::hint::cold_path();
            let offset = hits.trailing_zeros() as usize * stripe + step - WINDOW;
            self.0 = Some(self.0.map_or(offset, |earliest| earliest.min(offset)));
        }
    }
}
