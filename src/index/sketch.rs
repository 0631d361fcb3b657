//! A few numbers that similar chunks are likely to share.
//!
//! About one position in 64 is an anchor, chosen by the bytes there so that shifted data picks the
//! same ones. Each feature is the smallest value of one hash over the 16 bytes at every anchor. Two
//! chunks agree on a feature about as often as a window of one is also in the other.

use serde::{Deserialize, Serialize};
use wide::u8x16;

pub const FEATURES: usize = 4;
const WINDOW: usize = 16;
const BLOCK: usize = 64;
const STRETCH: usize = 64 * BLOCK;

/// Any odd numbers with well-mixed bits would do, but stored sketches depend on these.
const MULTIPLIERS: [u64; FEATURES] = [
    0x9e37_79b9_7f4a_7c15,
    0xc2b2_ae3d_27d4_eb4f,
    0xd6e8_feb8_6659_fd93,
    0xa076_1d64_78bd_642f,
];

/// The features of one chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sketch([[u8; 4]; FEATURES]);

impl Sketch {
    /// `None` if the chunk is too short or too uniform to have an anchor.
    pub fn of(chunk: &[u8]) -> Option<Sketch> {
        let mut minima = [u64::MAX; FEATURES];
        hash_anchors(chunk, |hash| {
            for (minimum, multiplier) in minima.iter_mut().zip(MULTIPLIERS) {
                *minimum = hash.wrapping_mul(multiplier).min(*minimum);
            }
        });
        // The high bits of a minimum are mostly zero, so the low ones name it.
        (minima[0] != u64::MAX).then(|| Sketch(minima.map(|least| (least as u32).to_le_bytes())))
    }

    pub fn features(&self) -> [u32; FEATURES] {
        self.0.map(u32::from_le_bytes)
    }

    /// How many features the two have in common.
    pub fn shared_with(&self, other: &Sketch) -> usize {
        self.0.iter().zip(other.0).filter(|(a, b)| *a == b).count()
    }
}

/// Visits the hash of the window at each anchor.
pub(super) fn hash_anchors(chunk: &[u8], mut visit: impl FnMut(u64)) {
    let mut places = [0; STRETCH + 4];
    for start in (0..chunk.len()).step_by(STRETCH) {
        let stretch = &chunk[start..chunk.len().min(start + STRETCH + WINDOW)];
        let count = list_anchors(stretch, &mut places);
        for &at in &places[..count] {
            let window = stretch[usize::from(at)..].first_chunk();
            visit(window.map_or(0, window_hash));
        }
    }
}

/// Writes the anchors' positions to the front of `places`, and returns how many there are. A block
/// nearly always has fewer than four. Taking three whether they are there or not avoids a branch
/// that no processor can predict, and which took half the time.
fn list_anchors(stretch: &[u8], places: &mut [u16; STRETCH + 4]) -> usize {
    let mut count = 0;
    let mut start = 0;
    while let Some(block) = stretch[start..].first_chunk() {
        let mut left = anchors(block);
        loop {
            for _ in 0..3 {
                places[count] = start as u16 + left.trailing_zeros() as u16;
                count += usize::from(left != 0);
                left &= left.wrapping_sub(1);
            }
            if left == 0 {
                break;
            }
        }
        start += BLOCK;
    }
    count
}

/// A bit for each anchor among the block's first 64 positions. The byte weights add up to an even
/// number and the target is odd, so a run of one value has no anchors.
fn anchors(block: &[u8; BLOCK + WINDOW]) -> u64 {
    let mut anchors = 0;
    for row in 0..BLOCK / 16 {
        let at = 16 * row;
        let a = load(&block[at..]);
        let b = load(&block[at + 1..]);
        let c = load(&block[at + 3..]);
        let mixed = (a + b + b + c + c + c) & u8x16::splat(63);
        anchors |= u64::from(mixed.simd_eq(u8x16::splat(37)).to_bitmask()) << at;
    }
    anchors
}

/// The first 16 bytes. Taken one by one, they do not reliably compile to a single load.
#[inline(always)]
fn load(bytes: &[u8]) -> u8x16 {
    let mut row = [0; 16];
    row.copy_from_slice(&bytes[..16]);
    u8x16::from_array(row)
}

fn window_hash(window: &[u8; WINDOW]) -> u64 {
    let words = u128::from_le_bytes(*window);
    let (low, high) = (words as u64, (words >> 64) as u64);
    let product = u128::from(low ^ MULTIPLIERS[0]) * u128::from(high ^ MULTIPLIERS[1]);
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(seed: u64) -> Vec<u8> {
        let mut bytes = vec![0; 50_000];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        bytes
    }

    #[test]
    fn a_shifted_and_edited_chunk_keeps_its_features() {
        let mut edited = noise(1)[3..].to_vec();
        edited[20_000] ^= 1;
        let sketch = Sketch::of(&noise(1)).unwrap();
        assert_eq!(sketch.shared_with(&Sketch::of(&edited).unwrap()), FEATURES);
        assert_eq!(sketch.shared_with(&Sketch::of(&noise(2)).unwrap()), 0);
    }

    #[test]
    fn the_anchors_are_those_that_the_rule_gives_byte_by_byte() {
        let bytes = noise(3);
        for len in [79, 80, 143, 144, 4111, 4112, 4176, 50_000] {
            let chunk = &bytes[..len];
            let is_anchor = |window: &&[u8; WINDOW]| {
                let [a, b, c] = [0, 1, 3].map(|at| u32::from(window[at]));
                (a + 2 * b + 3 * c) % 64 == 37
            };
            let windows = chunk.array_windows().take((len - WINDOW) / BLOCK * BLOCK);
            let expected: Vec<u64> = windows.filter(is_anchor).map(window_hash).collect();
            let mut found = Vec::new();
            hash_anchors(chunk, |hash| found.push(hash));
            assert_eq!(found, expected, "in {len} bytes");
        }
    }

    #[test]
    fn runs_and_crumbs_have_no_sketch() {
        assert!((0..=255).all(|byte| Sketch::of(&[byte; 1000]).is_none()));
        assert_eq!(Sketch::of(b"short"), None);
    }
}
