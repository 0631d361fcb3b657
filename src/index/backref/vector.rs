//! The vector form of the scan's sieve.
//!
//! The wanted tags are dealt into eight buckets. For each of a tag's eight nibbles, a table of 16
//! bytes says which buckets have a tag with that nibble there, and one shuffle reads it for a
//! whole register of tags. A tag passes if some bucket has all its nibbles.

use crate::chunk::vector::{Avx2, Avx512, PREFETCH_DISTANCE, ROW, Simd, Sse, prefetch};

const TAG: usize = size_of::<u32>();
const NIBBLES: usize = 2 * TAG;
/// With this many in its buckets, a sieve lets one other tag in a thousand through.
const TAGS_FOR_A_SIEVE: usize = 48;

/// A table for each nibble, repeated for each row of the widest register.
type Sieve = [[u8; 4 * ROW]; NIBBLES];

/// Whether the sieves for that many wanted tags take less time than the plain one.
pub fn pays<U: Simd>(_: U, wanted: usize) -> bool {
    wanted <= U::LANES * TAGS_FOR_A_SIEVE / 2
}

#[target_feature(enable = "avx512f,avx512bw")]
pub fn sift_on_avx512(unit: Avx512, tags: &[u32], wanted: &[u32], passed: impl FnMut(usize)) {
    sift(unit, tags, wanted, passed);
}

#[target_feature(enable = "avx2")]
pub fn sift_on_avx2(unit: Avx2, tags: &[u32], wanted: &[u32], passed: impl FnMut(usize)) {
    sift(unit, tags, wanted, passed);
}

#[target_feature(enable = "sse4.1")]
pub fn sift_on_sse(unit: Sse, tags: &[u32], wanted: &[u32], passed: impl FnMut(usize)) {
    sift(unit, tags, wanted, passed);
}

/// A block has a tag for each byte of a register. Tags that fill no block all pass.
#[inline(always)]
fn sift<U: Simd>(unit: U, tags: &[u32], wanted: &[u32], mut passed: impl FnMut(usize)) {
    let sieves: Vec<Sieve> = wanted.chunks(TAGS_FOR_A_SIEVE).map(sieve_of).collect();
    // SAFETY: these are the bytes of `tags`, which has no padding.
    let bytes = unsafe { std::slice::from_raw_parts(tags.as_ptr().cast(), size_of_val(tags)) };
    for (number, block) in bytes.chunks_exact(U::BYTES * TAG).enumerate() {
        prefetch(block, PREFETCH_DISTANCE, block.len());
        let nibbles = nibbles_of(unit, block);
        let mut passing = 0;
        for sieve in &sieves {
            let mut buckets = unit.splat(u32::MAX);
            for (table, nibble) in sieve.iter().zip(nibbles) {
                buckets = unit.and(buckets, unit.shuffle(unit.load(table), nibble));
            }
            passing |= unit.greater(buckets, unit.splat(0));
        }
        while passing != 0 {
            std::hint::cold_path();
            passed(number * U::BYTES + passing.trailing_zeros() as usize);
            passing &= passing - 1;
        }
    }
    (tags.len() / U::BYTES * U::BYTES..tags.len()).for_each(passed);
}

fn sieve_of(wanted: &[u32]) -> Sieve {
    let mut sieve = [[0; 4 * ROW]; NIBBLES];
    for (number, &tag) in wanted.iter().enumerate() {
        for (nibble, table) in sieve.iter_mut().enumerate() {
            let entry = (tag >> (4 * nibble)) as usize % ROW;
            table
                .iter_mut()
                .skip(entry)
                .step_by(ROW)
                .for_each(|it| *it |= 1 << (number % 8));
        }
    }
    sieve
}

/// Byte `i` of register `j` gets nibble `j` of tag `i`.
#[inline(always)]
fn nibbles_of<U: Simd>(unit: U, block: &[u8]) -> [U::Words; NIBBLES] {
    let mut bytes = [unit.splat(0); TAG];
    for (index, rows) in bytes.iter_mut().enumerate() {
        *rows = unit.load_rows(&block[index * ROW..], TAG * ROW);
    }
    // Each round moves one bit of a tag's number from the register's number to the column's.
    for _ in 0..ROW.ilog2() {
        let [a, b, c, d] = bytes;
        bytes = [
            unit.zip_low_bytes(a, c),
            unit.zip_high_bytes(a, c),
            unit.zip_low_bytes(b, d),
            unit.zip_high_bytes(b, d),
        ];
    }
    let mut nibbles = [unit.splat(0); NIBBLES];
    for (index, nibble) in nibbles.iter_mut().enumerate() {
        let shifted = unit.shift_right(bytes[index / 2], index as u32 % 2 * 4);
        *nibble = unit.and(shifted, unit.splat_byte(0x0F));
    }
    nibbles
}
