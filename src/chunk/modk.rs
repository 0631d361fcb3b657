//! Incremental Modulo-K: the window as one big-endian number, modulo a prime K.

use super::rolling::{Earliest, RollingHash, WINDOW};
use super::vector::{ROW, Simd, prefetch};

/// 2³¹ is 1 modulo this prime, so multiplying by a power of two rotates the 31 bits.
pub const K: u32 = (1 << 31) - 1;

/// A byte that has just left the window weighs 256 to the power of `WINDOW`, which is 2 to this.
pub const OUTGOING_SHIFT: u32 = 8 * WINDOW as u32 % 31;

/// The rolling hash that takes a window as a number, modulo a prime.
#[derive(Clone, Copy, Debug)]
pub struct ModK;

impl RollingHash for ModK {
    const RANGE: u64 = K as u64;

    fn roll(hash: u32, incoming: u8, outgoing: u8) -> u32 {
        let change = u64::from(K) + u64::from(incoming) - (u64::from(outgoing) << OUTGOING_SHIFT);
        ((u64::from(hash) * 256 + change) % u64::from(K)) as u32
    }

    fn stripes<U: Simd>() -> usize {
        U::LANES
    }

    #[inline(always)]
    fn scan_stripes<U: Simd>(simd: U, data: &[u8], stripe: usize, threshold: u32) -> Option<usize> {
        let threshold = simd.splat(threshold);
        let mut hash = simd.splat(0);
        let mut window = [[simd.splat(0); ROW / 4]; WINDOW / ROW];
        let mut earliest = Earliest::default();
        for row in 0..(WINDOW + stripe) / ROW {
            prefetch(data, (stripe + row * ROW) * U::LANES, ROW * U::LANES);
            let incoming = simd.load_word_stripes(&data[row * ROW..], stripe);
            let outgoing = std::mem::replace(&mut window[row % (WINDOW / ROW)], incoming);
            for word in 0..ROW / 4 {
                for byte in 0..4 {
                    let incoming = simd.shift_right(incoming[word], 8 * byte as u32);
                    let outgoing = simd.shift_right(outgoing[word], 8 * byte as u32);
                    hash = roll_lanes(simd, hash, incoming, outgoing);
                    let hits = simd.equal(simd.min_unsigned(hash, threshold), threshold);
                    earliest.note(hits.into(), stripe, row * ROW + word * 4 + byte);
                }
            }
        }
        earliest.0
    }
}

/// [`ModK::roll`] in each lane, with the lowest byte of `incoming` and of `outgoing`.
#[inline(always)]
fn roll_lanes<U: Simd>(
    simd: U,
    hash: U::Words,
    incoming: U::Words,
    outgoing: U::Words,
) -> U::Words {
    let k = simd.splat(K);
    let byte = simd.splat(0xFF);
    let outgoing = simd.shift_left(simd.and(outgoing, byte), OUTGOING_SHIFT);
    let change = simd.sub(simd.and(incoming, byte), outgoing);
    // What falls below zero wraps around and is huge, so each minimum picks the value in 0..K.
    let change = simd.min_unsigned(change, simd.add(change, k));
    let rotated = simd.xor(
        simd.and(simd.shift_left(hash, 8), k),
        simd.shift_right(hash, 31 - 8),
    );
    let sum = simd.add(rotated, change);
    simd.min_unsigned(sum, simd.sub(sum, k))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rolling_equals_the_remainder_of_the_window() {
        let mut data = [0; 500];
        fastrand::Rng::with_seed(1).fill(&mut data);
        let mut hash = ModK::of(&data[..WINDOW]);
        for slide in data.windows(WINDOW + 1) {
            hash = ModK::roll(hash, slide[WINDOW], slide[0]);
            let digits = slide[1..].iter().map(|&byte| u64::from(byte));
            let remainder = digits.fold(0, |rest, digit| (rest * 256 + digit) % 0x7FFF_FFFF);
            assert_eq!(u64::from(hash), remainder);
        }
    }

    #[test]
    #[cfg(target_arch = "x86_64")]
    fn lanes_roll_alike_where_the_sum_wraps_past_zero_or_k() {
        let simd = crate::chunk::vector::Sse::detect().expect("this test needs SSE4.1");
        for hash in [0, 1, 1 << 23, K - (1 << 23), K - (255 << 23), K - 1] {
            for (incoming, outgoing) in (0..=255).flat_map(|byte| [(byte, 0), (byte, 255)]) {
                let [a, b, c] = [hash, incoming.into(), outgoing.into()].map(|x| simd.splat(x));
                let rolled = simd.smallest_signed(roll_lanes(simd, a, b, c));
                assert_eq!(rolled as u32, ModK::roll(hash, incoming, outgoing));
            }
        }
    }
}
