//! MinCDC: of all offsets from the minimum to the maximum size, cut after the four bytes with the
//! smallest hash. The earliest wins a tie.

use super::vector::{PREFETCH_DISTANCE, Simd, prefetch};

/// Bytes that one hash covers.
pub const WINDOW: usize = 4;

/// A prime near 2³² divided by the golden ratio, which spreads similar windows far apart.
pub const MULTIPLIER: u32 = 0x9E37_79B1;

/// Windows that the vector form reduces to one minimum before it compares that with the best.
const BLOCK: usize = 512;

/// The hash is signed, which puts zeros in mid-range, so that they do not win everywhere.
pub fn hash(window: [u8; WINDOW]) -> i32 {
    u32::from_le_bytes(window).wrapping_mul(MULTIPLIER) as i32
}

/// The least and the greatest size of a MinCDC chunk.
#[derive(Clone, Copy, Debug)]
pub struct MinCdc {
    pub min: usize,
    pub max: usize,
}

impl MinCdc {
    /// Only the bytes between the limits are read, so wider limits cost speed, and save little more.
    pub fn new(mean: usize) -> MinCdc {
        MinCdc {
            min: mean - mean / 4,
            max: mean + mean / 4,
        }
    }

    /// The plain reference. It needs `max` bytes, as the smallest hash may be the last.
    pub fn find(&self, data: &[u8]) -> Option<usize> {
        let windows = data.get(self.min - WINDOW..self.max)?.array_windows();
        let (offset, _) = windows
            .enumerate()
            .min_by_key(|&(_, window)| hash(*window))?;
        Some(self.min + offset)
    }

    /// The vector form: finds the first block with the smallest hash, then the hash within it.
    #[inline(always)]
    pub fn find_with<U: Simd>(&self, simd: U, data: &[u8]) -> Option<usize> {
        if data.len() < self.max {
            return None;
        }
        // Blocks are named by their first cut. The last one overlaps the one before.
        let last_block = self.max + 1 - BLOCK;
        let windows = |block: usize| &data[block - WINDOW..][..BLOCK + WINDOW - 1];
        let mut best = i32::MAX;
        let mut best_block = self.min;
        for block in (self.min..=self.max).step_by(BLOCK) {
            let block = block.min(last_block);
            // Past the maximum, fetch from where the next chunk's scan will start, as things stand.
            let ahead = block + PREFETCH_DISTANCE;
            let past_max = ahead.checked_sub(self.max);
            prefetch(
                data,
                past_max.map_or(ahead, |past| best_block + self.min + past),
                BLOCK,
            );
            let smallest = smallest_hash(simd, windows(block));
            if smallest < best {
                best = smallest;
                best_block = block;
            }
        }
        Some(best_block + position_of(simd, windows(best_block), best)?)
    }
}

/// The hashes of the windows at 0, 4, 8 and so on.
#[inline(always)]
fn hashes<U: Simd>(simd: U, bytes: &[u8]) -> U::Words {
    simd.mul(simd.load(bytes), simd.splat(MULTIPLIER))
}

#[inline(always)]
fn smallest_hash<U: Simd>(simd: U, block: &[u8]) -> i32 {
    let mut smallest = [simd.splat(i32::MAX as u32); WINDOW];
    for vector in 0..BLOCK / U::BYTES {
        for (shift, smallest) in smallest.iter_mut().enumerate() {
            let hashes = hashes(simd, &block[vector * U::BYTES + shift..]);
            *smallest = simd.min_signed(*smallest, hashes);
        }
    }
    let [a, b, c, d] = smallest;
    simd.smallest_signed(simd.min_signed(simd.min_signed(a, b), simd.min_signed(c, d)))
}

/// The first window of `block` that has the hash `wanted`.
#[inline(always)]
fn position_of<U: Simd>(simd: U, block: &[u8], wanted: i32) -> Option<usize> {
    let wanted = simd.splat(wanted as u32);
    for start in (0..BLOCK).step_by(U::BYTES) {
        let mut first = U::BYTES;
        for shift in 0..WINDOW {
            let lanes = simd.equal(hashes(simd, &block[start + shift..]), wanted);
            first = first.min(lanes.trailing_zeros() as usize * WINDOW + shift);
        }
        if first < U::BYTES {
            return Some(start + first);
        }
    }
    None
}
