//! The Rabin fingerprint: the window's bits as a polynomial over GF(2), the first bit highest,
//! modulo an irreducible polynomial of degree 32.
//!
//! The vector form gives each stripe one byte of a register, and spreads its fingerprint over four
//! registers. Shifting by a byte is then free, and each table becomes byte shuffles.

use super::rolling::{Earliest, RollingHash, WINDOW};
use super::vector::{ROW, Simd, prefetch};

/// The modulus without its term x³². It is that of CRC-32.
pub const POLYNOMIAL: u32 = 0x04C1_1DB7;

/// What a byte that is shifted out of the top of a fingerprint leaves in it.
pub static OVERFLOW: [u32; 256] = bytes_times_x_to_the(32);

/// What a byte that has just left the window still adds to the fingerprint.
pub static OUTGOING: [u32; 256] = bytes_times_x_to_the(8 * WINDOW);

const fn bytes_times_x_to_the(power: usize) -> [u32; 256] {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < 256 {
        let mut product = byte as u32;
        let mut done = 0;
        while done < power {
            product = (product << 1) ^ ((product >> 31) * POLYNOMIAL);
            done += 1;
        }
        table[byte] = product;
        byte += 1;
    }
    table
}

/// A table cut up for shuffles: for each byte of an entry, the lowest first, the 16 values for the
/// low half of an index and the 16 for its high half. Their XOR is the entry, as tables are linear.
type Sliced = [[[u8; 64]; 2]; 4];

static SLICED_OVERFLOW: Sliced = slice(&OVERFLOW);
static SLICED_OUTGOING: Sliced = slice(&OUTGOING);

/// Repeats each 16 values to fill the widest register.
const fn slice(table: &[u32; 256]) -> Sliced {
    let mut sliced = [[[0; 64]; 2]; 4];
    let mut done = 0;
    while done < 4 * 64 {
        let byte = done / 64;
        let at = done % 64;
        sliced[byte][0][at] = table[at % 16].to_le_bytes()[byte];
        sliced[byte][1][at] = table[at % 16 * 16].to_le_bytes()[byte];
        done += 1;
    }
    sliced
}

/// The rolling hash that takes a window as a polynomial, modulo an irreducible one.
#[derive(Clone, Copy, Debug)]
pub struct Rabin;

impl RollingHash for Rabin {
    const RANGE: u64 = 1 << 32;

    fn roll(hash: u32, incoming: u8, outgoing: u8) -> u32 {
        let shifted = hash << 8 | u32::from(incoming);
        shifted ^ OUTGOING[usize::from(outgoing)] ^ OVERFLOW[(hash >> 24) as usize]
    }

    fn stripes<U: Simd>() -> usize {
        U::BYTES
    }

    #[inline(always)]
    fn scan_stripes<U: Simd>(simd: U, data: &[u8], stripe: usize, threshold: u32) -> Option<usize> {
        let mut hash = [simd.splat(0); 4];
        let mut window = [[simd.splat(0); ROW]; WINDOW / ROW];
        let mut earliest = Earliest::default();
        for row in 0..(WINDOW + stripe) / ROW {
            prefetch(data, (stripe + row * ROW) * U::BYTES, ROW * U::BYTES);
            let incoming = simd.load_byte_stripes(&data[row * ROW..], stripe);
            let outgoing = &mut window[row % (WINDOW / ROW)];
            for step in 0..ROW {
                let shifted = [incoming[step], hash[0], hash[1], hash[2]];
                let rest = xor_entries(simd, shifted, &SLICED_OUTGOING, outgoing[step]);
                hash = xor_entries(simd, rest, &SLICED_OVERFLOW, hash[3]);
                outgoing[step] = incoming[step];
                earliest.note(reaching(simd, hash, threshold), stripe, row * ROW + step);
            }
        }
        earliest.0
    }
}

/// XORs each stripe's hash with the entry of `table` for its byte in `indexes`.
#[inline(always)]
fn xor_entries<U: Simd>(
    simd: U,
    mut hash: [U::Words; 4],
    table: &Sliced,
    indexes: U::Words,
) -> [U::Words; 4] {
    let low = simd.and(indexes, simd.splat_byte(0x0F));
    let high = simd.and(simd.shift_right(indexes, 4), simd.splat_byte(0x0F));
    for (byte, [for_low, for_high]) in hash.iter_mut().zip(table) {
        *byte = simd.xor(*byte, simd.shuffle(simd.load(for_low), low));
        *byte = simd.xor(*byte, simd.shuffle(simd.load(for_high), high));
    }
    hash
}

/// A bit for each stripe whose hash is at least `threshold`.
#[inline(always)]
fn reaching<U: Simd>(simd: U, hash: [U::Words; 4], threshold: u32) -> u64 {
    let threshold = threshold.to_le_bytes();
    // A threshold's top byte is all ones, so this rules out most steps with one comparison.
    debug_assert!(threshold[3] == 0xFF && threshold[2] > 0);
    if simd.greater(
        simd.and(hash[3], hash[2]),
        simd.splat_byte(threshold[2] - 1),
    ) == 0
    {
        return 0;
    }
    std::hint::cold_path();
    let mut reached = u64::MAX;
    for (byte, limit) in hash.into_iter().zip(threshold) {
        let limit = simd.splat_byte(limit);
        reached = simd.greater(byte, limit) | reached & !simd.greater(limit, byte);
    }
    reached & u64::MAX >> (64 - U::BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rolling_equals_long_division_of_the_window() {
        let mut data = [0; 500];
        fastrand::Rng::with_seed(1).fill(&mut data);
        let mut hash = Rabin::of(&data[..WINDOW]);
        for slide in data.windows(WINDOW + 1) {
            hash = Rabin::roll(hash, slide[WINDOW], slide[0]);
            let mut remainder = 0u64;
            for byte in &slide[1..] {
                for bit in (0..8).rev() {
                    remainder = remainder << 1 | u64::from(byte >> bit & 1);
                    if remainder >> 32 == 1 {
                        remainder ^= 0x1_04C1_1DB7;
                    }
                }
            }
            assert_eq!(u64::from(hash), remainder);
        }
    }
}
